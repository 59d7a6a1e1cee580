"""The site file: its schema, loading it, and editing it.

`load_site` checks the file's tables against the schema in `settings.py` and `outputs.py`, and gives a `Site`. That has
a `PointSetup` for each point: all it takes to turn the point's raw records into results, in a form that the store keeps
beside them. The hours and days of the site's time zone, the kinds of alarm and the lock on the state directory are here
too.
"""

from .calendar import (
    DAY_MS,
    HOUR_MS,
    MAX_DAY_MS,
    AnySpan,
    Span,
    iter_period_ends,
    format_iso,
    to_epoch_ms,
    to_datetime,
    period_bounds,
    utc_offset_ms,
)
from .calibrations import CalibrationStatus, calibration_statuses
from .customer import CustomerSettings, CustomerDetails
from .outputs import (
    InfluxSettings,
    ModbusServerSettings,
    MqttSettings,
    NotifySettings,
    OutputSettings,
    WebSettings,
    public_host,
)
from .point_channels import COLUMNS_BY_ROLE, LOGGED_REFERENCE_CHANNELS
from .settings import MAX_BALANCE_POINTS, BalanceSettings, validate_name, canonical_zone_name
from .setup import DeviceIdentity, Records, PointSetup
from .setup_diff import differing_keys
from .setup_json import may_have_steps, setup_from_json, setup_to_json
from .site import Site, load_site, build_site, read_site_without_secrets
from .state_directory import lock_state_dir, is_daemon_running, ownership_problem

__all__ = [
    "COLUMNS_BY_ROLE",
    "DAY_MS",
    "HOUR_MS",
    "LOGGED_REFERENCE_CHANNELS",
    "MAX_DAY_MS",
    "MAX_BALANCE_POINTS",
    "AnySpan",
    "BalanceSettings",
    "CalibrationStatus",
    "CustomerSettings",
    "CustomerDetails",
    "DeviceIdentity",
    "InfluxSettings",
    "ModbusServerSettings",
    "MqttSettings",
    "NotifySettings",
    "OutputSettings",
    "Records",
    "PointSetup",
    "Site",
    "Span",
    "WebSettings",
    "iter_period_ends",
    "calibration_statuses",
    "validate_name",
    "differing_keys",
    "lock_state_dir",
    "public_host",
    "is_daemon_running",
    "format_iso",
    "load_site",
    "may_have_steps",
    "to_epoch_ms",
    "to_datetime",
    "period_bounds",
    "setup_from_json",
    "setup_to_json",
    "build_site",
    "utc_offset_ms",
    "read_site_without_secrets",
    "ownership_problem",
    "canonical_zone_name",
]
