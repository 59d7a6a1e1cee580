"""The schema of a site file, as one pydantic model for each table. Those of the outputs are in `outputs.py`."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, Field, field_validator, model_validator
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from ..common.toml_files import OneOrMore, TomlTable, suggest_choices
from ..devices.link import BusSettings, DeviceAccess
from ..devices.profile import AnalogChannel, ByteOrder
from ..models import Installation
from ..models.key_scope import BoxKey, CustomerKey, KitKey, MountingKey
from ..models.operation.figures import Contract
from ..models.operation.limits import Limits
from ..models.spec import CHANGES_NO_FIGURE
from .billing_meter import BillingMeter
from .customer import CustomerSettings
from .outputs import InfluxSettings, ModbusServerSettings, MqttSettings, NotifySettings, WebSettings

MAX_POINTS = 10_000
MAX_BALANCE_POINTS = 1000


def validate_name(name: str) -> str:
    """Return the name of a site, point, device, bus or balance, or raise ValueError if it is not allowed."""
    # Line protocol has no safe way to carry these in a tag.
    if (
        not 0 < len(name) <= 100
        or re.search(r"[\\\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]", name)
        or name != name.strip()
    ):
        raise ValueError(
            "a name has 1 to 100 characters, with no backslash, control character or outer space; rename it"
        )
    return name


def canonical_zone_name(name: str) -> str:
    """Return the IANA spelling of a time zone's name, or raise ValueError."""
    if name == "UTC":
        return name
    zones = {zone.lower(): zone for zone in available_timezones()}
    if name.strip().lower() not in zones:
        raise ValueError(f"unknown time zone; {suggest_choices(name, ['Europe/Berlin', *sorted(zones.values())])}")
    return zones[name.strip().lower()]


Name = Annotated[str, AfterValidator(validate_name)]


class GeneralSettings(TomlTable):
    """The table [site]: the site's name, its time zone, and how its store is kept."""

    name: CustomerKey[Name]
    state_dir: BoxKey[Path] = Path("state")
    timezone: BoxKey[Annotated[str, AfterValidator(canonical_zone_name)]] = "UTC"  # where days begin
    commit_interval_s: BoxKey[float] = Field(default=5.0, ge=0.05, le=3600)
    keep_days: BoxKey[float] = Field(default=400.0, gt=0, le=1e5)  # of raw samples
    max_store_mib: BoxKey[float] = Field(default=4096.0, ge=1, le=1e9)
    trust_clock: BoxKey[bool] = False  # follow it at once, even when it steps or is behind the store

    @property
    def zone(self) -> ZoneInfo:
        """The site's time zone."""
        return ZoneInfo(self.timezone)


class DeviceSettings(DeviceAccess):
    """A table [devices.NAME]: where a device is, its profile, and what differs from that profile."""

    bus: str
    profile: str
    unit: int = Field(default=1, ge=0, le=0xFFFE)
    order: ByteOrder | None = None  # these three override the profile's
    function: Literal[3, 4] | None = None
    max_registers: int | None = Field(default=None, ge=4, le=125)
    analog: KitKey[dict[str, AnalogChannel]] = Field(default_factory=dict)
    # By channel, keys that override the profile's. A new name adds a channel.
    channels: dict[str, dict[str, Any]] = Field(default_factory=dict, max_length=100)
    mains_powered: bool = False  # an M-Bus or KMP meter that may be read as often as one likes
    signal_cutoff: float | None = Field(default=None, ge=0)  # under this the flow is void, as set in the meter
    kernel_name: str = Field(default="", max_length=100)  # on sysfs, what its file `name` must say
    reference_ohm: float | None = Field(default=None, ge=100, le=100_000)  # of a resistance converter


class PointSettings(Installation):
    """A table [points.NAME]: an installation, and the channels that measure it, each as DEVICE.CHANNEL."""

    interval_s: BoxKey[Annotated[float, CHANGES_NO_FIGURE]] = Field(default=1.0, ge=0.02, le=3600)
    flow: BoxKey[str]
    supply: BoxKey[str]
    return_: BoxKey[str] = Field(alias="return")
    # By default, those that the profile lists with the flow; false for none.
    sound_speed: BoxKey[Annotated[str | Literal[False] | None, CHANGES_NO_FIGURE]] = None
    counter: BoxKey[str | Literal[False] | None] = None
    supply_check: BoxKey[Annotated[str | None, CHANGES_NO_FIGURE]] = None  # second sensors, to notice drift
    return_check: BoxKey[Annotated[str | None, CHANGES_NO_FIGURE]] = None
    outdoor: BoxKey[Annotated[str | None, CHANGES_NO_FIGURE]] = None  # the outdoor temperature, for the heat signature
    contract: CustomerKey[Annotated[Contract | None, CHANGES_NO_FIGURE]] = None
    limits: CustomerKey[Annotated[Limits | None, CHANGES_NO_FIGURE]] = None
    # The point's unit on heatclamp's own Modbus server.
    modbus_unit: BoxKey[Annotated[int | None, CHANGES_NO_FIGURE]] = Field(default=None, ge=1, le=247)
    reference: CustomerKey[Annotated[str | None, CHANGES_NO_FIGURE]] = None  # an inline meter's energy, for `verify`
    reference_volume: CustomerKey[Annotated[str | None, CHANGES_NO_FIGURE]] = None  # and its volume
    # The inline meter's plate, whether it is logged or not.
    billing_meter: CustomerKey[Annotated[BillingMeter | None, CHANGES_NO_FIGURE]] = None
    reference_interval_s: CustomerKey[Annotated[float, CHANGES_NO_FIGURE]] = Field(default=900.0, ge=0.1, le=86_400)
    # The point whose totals this one carries on.
    renamed_from: MountingKey[Annotated[Name | None, CHANGES_NO_FIGURE]] = None
    # The longest time between the readings of one sample.
    max_skew_s: BoxKey[Annotated[float, CHANGES_NO_FIGURE]] = Field(default=2.0, gt=0)

    @model_validator(mode="before")
    @classmethod
    def _default_gap(cls, data: Any) -> Any:
        """Let `max_gap_s` default to three intervals, and at least a minute."""
        try:
            return {"max_gap_s": max(60.0, 3 * min(float(data["interval_s"]), 3600.0))} | data
        except (KeyError, TypeError, ValueError, OverflowError):
            return data  # the fields' own checks say what is wrong

    @model_validator(mode="after")
    def _check_point(self) -> Self:
        if self.max_gap_s <= self.interval_s:
            raise ValueError("max_gap_s must be longer than interval_s, or every step would be a gap; raise it")
        if self.supply == self.return_:
            raise ValueError("supply and return name the same channel; give each its own")
        devices = [(channel or "").strip().rpartition(".")[0] for channel in (self.reference, self.reference_volume)]
        if self.reference_volume and devices[0] != devices[1]:
            raise ValueError("reference_volume must be a channel of the same device as reference; name both")
        if len(self._ambient_channels()) > 1:
            raise ValueError("supply and return name different ambient_c channels; use one for both")
        return self

    def _ambient_channels(self) -> set[str]:
        surfaces = (self.supply_side.surface, self.return_side.surface)
        return {surface.ambient_c for surface in surfaces if surface and isinstance(surface.ambient_c, str)}

    @property
    def ambient_channel(self) -> str | None:
        """The channel that gives the room's temperature, if a surface names one."""
        return next(iter(self._ambient_channels()), None)


class BalanceSettings(TomlTable):
    """A table [balances.NAME]. It has points of this site by their names, and those of others as SITE/POINT."""

    add: Annotated[list[str], OneOrMore] = Field(min_length=1, max_length=MAX_BALANCE_POINTS)
    subtract: Annotated[list[str], OneOrMore] = Field(default_factory=list, max_length=MAX_BALANCE_POINTS)


class SiteFile(BaseSettings):
    """The whole file. HEATCLAMP_TABLE__KEY in the environment overrides a key."""

    model_config = SettingsConfigDict(env_prefix="HEATCLAMP_", env_nested_delimiter="__", frozen=True)

    site: GeneralSettings
    customer: CustomerKey[CustomerSettings] = CustomerSettings()
    influx: BoxKey[InfluxSettings | None] = None
    web: BoxKey[WebSettings | None] = None
    modbus_server: BoxKey[ModbusServerSettings | None] = None
    mqtt: BoxKey[MqttSettings | None] = None
    notify: BoxKey[NotifySettings | None] = None
    buses: BoxKey[dict[Name, BusSettings]] = Field(max_length=MAX_POINTS)
    devices: BoxKey[dict[Name, DeviceSettings]] = Field(max_length=4 * MAX_POINTS)
    points: dict[Name, PointSettings] = Field(min_length=1, max_length=MAX_POINTS)
    balances: CustomerKey[dict[Name, BalanceSettings]] = Field(default_factory=dict, max_length=100)

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        """Let the environment override the file, and read nothing else."""
        return env_settings, init_settings

    @field_validator("influx", "web", "mqtt", "notify", mode="before")
    @classmethod
    def _ignore_lone_secrets(cls, data: Any) -> Any:
        """Drop a table that has only secrets, so that a token left in the environment does not turn an output on."""
        if not isinstance(data, dict) or not data:
            return data
        mail = data.get("mail")
        if isinstance(mail, dict) and set(mail) == {"password"}:
            data = {key: value for key, value in data.items() if key != "mail"}
        has_only_secrets = set(data) <= {"token", "proxy", "password"}
        return None if has_only_secrets else data
