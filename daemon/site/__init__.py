"""What a site file says: its tables, each point's setup, and the hours and days of its time zone.

It depends on no other package of the daemon.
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
from .comparing import differences
from .customer import Customer, Details
from .loading import Site, load_site, site_of, without_secrets
from .lock import exclusive, is_running
from .outputs import (
    InfluxSettings,
    ModbusServerSettings,
    MqttSettings,
    NotifySettings,
    OutputSettings,
    WebSettings,
    host_of,
)
from .ownership import wrong_owner
from .saving import may_have_steps, setup_from_json, setup_to_json
from .settings import MAX_BALANCED, BalanceSettings, checked_name, zone_name
from .setup import Identity, Records, Setup
from .wiring import COLUMNS, LOGGED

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
