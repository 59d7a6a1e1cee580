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
    format_iso,
    iter_period_ends,
    period_bounds,
    to_datetime,
    to_epoch_ms,
    utc_offset_ms,
)
from .calibrations import CalibrationStatus, calibration_statuses
from .customer import CustomerDetails, CustomerSettings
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
from .settings import MAX_BALANCE_POINTS, BalanceSettings, canonical_zone_name, validate_name
from .setup import DeviceIdentity, PointSetup, Records
from .setup_diff import differing_keys
from .setup_json import may_have_steps, setup_from_json, setup_to_json
from .site import Site, build_site, load_site, read_site_without_secrets
from .state_directory import is_daemon_running, lock_state_dir, ownership_problem

__all__ = [
    "COLUMNS_BY_ROLE",
    "DAY_MS",
    "HOUR_MS",
    "LOGGED_REFERENCE_CHANNELS",
    "MAX_BALANCE_POINTS",
    "MAX_DAY_MS",
    "AnySpan",
    "BalanceSettings",
    "CalibrationStatus",
    "CustomerDetails",
    "CustomerSettings",
    "DeviceIdentity",
    "InfluxSettings",
    "ModbusServerSettings",
    "MqttSettings",
    "NotifySettings",
    "OutputSettings",
    "PointSetup",
    "Records",
    "Site",
    "Span",
    "WebSettings",
    "build_site",
    "calibration_statuses",
    "canonical_zone_name",
    "differing_keys",
    "format_iso",
    "is_daemon_running",
    "iter_period_ends",
    "load_site",
    "lock_state_dir",
    "may_have_steps",
    "ownership_problem",
    "period_bounds",
    "public_host",
    "read_site_without_secrets",
    "setup_from_json",
    "setup_to_json",
    "to_datetime",
    "to_epoch_ms",
    "utc_offset_ms",
    "validate_name",
]
