"""The site file: its schema, loading it, and editing it.

`load_site` checks the file's tables against the schema in `settings.py` and `outputs.py`, and gives a `Site`. That has
a `PointSetup` for each point: all it takes to turn the point's raw records into results, in a form that the store keeps
beside them. The hours and days of the site's time zone, the kinds of alarm and the lock on the state directory are here
too.
"""

from .calendar import (
    DAY_MS,
    HOUR_MS,
    LONGEST_DAY_MS,
    AnySpan,
    Span,
    boundaries,
    iso,
    milliseconds,
    moment,
    period,
    utc_offset_ms,
)
from .calibrations import Calibration, calibrations_of
from .customer import Customer, Details
from .outputs import (
    InfluxSettings,
    ModbusServerSettings,
    MqttSettings,
    NotifySettings,
    OutputSettings,
    WebSettings,
    host_of,
)
from .point_channels import COLUMNS, LOGGED
from .settings import MAX_BALANCED, BalanceSettings, checked_name, zone_name
from .setup import Identity, Records, Setup
from .setup_diff import differences
from .setup_json import may_have_steps, setup_from_json, setup_to_json
from .site import Site, load_site, site_of, without_secrets
from .state_directory import exclusive, is_running, wrong_owner

__all__ = [
    "COLUMNS",
    "DAY_MS",
    "HOUR_MS",
    "LOGGED",
    "LONGEST_DAY_MS",
    "MAX_BALANCED",
    "AnySpan",
    "BalanceSettings",
    "Calibration",
    "Customer",
    "Details",
    "Identity",
    "InfluxSettings",
    "ModbusServerSettings",
    "MqttSettings",
    "NotifySettings",
    "OutputSettings",
    "Records",
    "Setup",
    "Site",
    "Span",
    "WebSettings",
    "boundaries",
    "calibrations_of",
    "checked_name",
    "differences",
    "exclusive",
    "host_of",
    "is_running",
    "iso",
    "load_site",
    "may_have_steps",
    "milliseconds",
    "moment",
    "period",
    "setup_from_json",
    "setup_to_json",
    "site_of",
    "utc_offset_ms",
    "without_secrets",
    "wrong_owner",
    "zone_name",
]
