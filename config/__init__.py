"""The site file: its schema, loading it, and editing it.

`load_site` checks the file's tables against the schema in `settings.py` and `outputs.py`, and gives a `Site`. That has
a `PointSetup` for each point: all it takes to turn the point's raw records into results, in a form that the store keeps
beside them. The site's calendar, the periods that can be asked for, the kinds of alarm and the lock on the state
directory are here too.
"""

from .calendar import (
    DAY_MS,
    HOUR_MS,
    MAX_DAY_MS,
    AnySpan,
    CalendarSpan,
    Span,
    format_iso,
    iter_period_ends,
    period_bounds,
    to_datetime,
    to_epoch_ms,
    utc_offset_ms,
)
from .calibrations import CalibrationStatus, calibration_statuses, earliest_due, is_overdue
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
from .periods import FOREVER_MS, PERIOD_EXAMPLES, Window, calendar_window, parse_period, parse_time_ms, parse_window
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
    "FOREVER_MS",
    "HOUR_MS",
    "LOGGED_REFERENCE_CHANNELS",
    "MAX_BALANCE_POINTS",
    "MAX_DAY_MS",
    "PERIOD_EXAMPLES",
    "AnySpan",
    "BalanceSettings",
    "CalendarSpan",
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
    "Window",
    "build_site",
    "calendar_window",
    "calibration_statuses",
    "canonical_zone_name",
    "differing_keys",
    "earliest_due",
    "format_iso",
    "is_daemon_running",
    "is_overdue",
    "iter_period_ends",
    "load_site",
    "lock_state_dir",
    "may_have_steps",
    "ownership_problem",
    "parse_period",
    "parse_time_ms",
    "parse_window",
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
