"""A `Site`, and loading one from a site file.

Loading checks what no single table can: that every name refers to something, and that no two devices or points clash.
So a mistake shows before anything starts.
"""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

from pydantic import SecretStr, ValidationError
from pydantic_settings import SettingsError

from ..common.alarms import Alarm, AlarmKind
from ..common.errors import InputError
from ..common.toml_files import Document, explain_validation_error, main_fault, read_toml, suggest_choices
from ..devices.link import BusSettings, FolderAddress, SerialAddress, port_of
from ..devices.profile import Profile, load_profile
from ..models.operation.figures import Contract
from .alarm_kinds import LIMIT_ALARMS, UNKNOWN_POINT
from .customer import CustomerSettings
from .outputs import InfluxSettings, OutputSettings, TableWithSecrets, WebSettings
from .point_channels import build_point_setup
from .settings import BalanceSettings, DeviceSettings, GeneralSettings, SiteFile
from .setup import PointSetup

_TableT = TypeVar("_TableT", bound=TableWithSecrets)
_MAX_MODBUS_UNIT = 247


@dataclass(frozen=True)
class Site:
    """A site file that has been checked, with its devices' profiles loaded and each point's setup built."""

    path: Path
    general: GeneralSettings  # the table [site]
    buses: dict[str, BusSettings]
    devices: dict[str, DeviceSettings]
    profiles: dict[str, Profile]  # by device
    points: dict[str, PointSetup]
    outputs: dict[str, OutputSettings]  # by table
    customer: CustomerSettings
    balances: dict[str, BalanceSettings]

    @property
    def influx(self) -> InfluxSettings | None:
        """The table [influx], if the file has it."""
        return cast(InfluxSettings | None, self.outputs.get("influx"))

    @property
    def web(self) -> WebSettings | None:
        """The table [web], if the file has it."""
        return cast(WebSettings | None, self.outputs.get("web"))

    @property
    def state_dir(self) -> Path:
        """The folder of the store. A relative path counts from the site file's folder."""
        return self.path.parent / os.path.expanduser(self.general.state_dir)  # noqa: PTH111 (this one never raises)

    def point(self, name: str | None) -> PointSetup:
        """Return the setup of the point that --point names, or without it of the only one. Raises InputError."""
        if name is None and len(self.points) > 1:
            raise InputError(f"{self.path}: has several points; give --point: {suggest_choices('', self.points)}")
        if name is not None and name not in self.points:
            raise InputError(f"{self.path}: has no point {name}; {suggest_choices(name, self.points)}")
        return self.points[name or next(iter(self.points))]

    def stale_after_s(self, point: str) -> float:
        """Return the age at which a point's latest sample counts as old.

        Three polls have failed by then, and a commit has had its time.
        """
        interval_s = self.points[point].settings.interval_s if point in self.points else 0
        return 3 * interval_s + 2 * self.general.commit_interval_s + 5

    @cached_property
    def modbus_units(self) -> dict[int, str]:
        """The points on our own Modbus server, by unit. Raises InputError if two have the same number."""
        units: dict[int, str] = {}
        for position, (name, setup) in enumerate(self.points.items(), 1):
            unit = setup.settings.modbus_unit or position
            if unit <= _MAX_MODBUS_UNIT and units.setdefault(unit, name) != name:
                raise InputError(
                    f"{self.path}: points.{name}.modbus_unit: {units[unit]} is unit {unit} too; "
                    "a point without that key has its place in the file, so give each its own"
                )
        return units

    def destinations(self) -> dict[AlarmKind, str]:
        """Describe where every output listens or sends, by the alarm for each place."""
        return {kind: where for output in self.outputs.values() for kind, where in output.destinations().items()}

    def can_clear(self, alarm: Alarm) -> bool:
        """Tell whether a reading or a delivery under this site file will clear the alarm once its fault is gone."""
        if alarm.kind.subject_type == "site":
            has_output = any(alarm.kind in output.raised_alarms for output in self.outputs.values())
            return alarm.kind.is_ended_by_success and has_output
        if not (points := self.points_of_alarm(alarm)) or alarm.kind is UNKNOWN_POINT:
            return False
        return alarm.kind.name not in LIMIT_ALARMS or self.points[points[0]].settings.limits is not None

    def points_of_alarm(self, alarm: Alarm) -> list[str]:
        """Return the names of the points that an alarm concerns. An alarm of the whole site has none."""
        if alarm.kind.subject_type == "point":
            return [alarm.subject] if alarm.subject in self.points else []
        if alarm.kind.subject_type == "bus":
            devices = (name for name, device in self.devices.items() if device.bus == alarm.subject)
            return list(dict.fromkeys(point for name in devices for point in self.points_of_device(name)))
        return self.points_of_device(alarm.subject) if alarm.kind.subject_type == "device" else []

    def points_on_ports(self, ports: Collection[str]) -> set[str]:
        """Return the points that use a device on any of these ports, each as `port_of` gives it."""
        buses = {name for name, bus in self.buses.items() if ports and port_of(bus.url) in ports}
        devices = (name for name, device in self.devices.items() if device.bus in buses)
        return {point for name in devices for point in self.points_of_device(name)}

    def points_of_device(self, device: str) -> list[str]:
        """Return the names of the points that use a device."""
        return self._points_by_device.get(device, [])

    @cached_property
    def _points_by_device(self) -> dict[str, list[str]]:
        points: dict[str, list[str]] = {}
        for name, setup in self.points.items():
            for device in setup.profiles:
                points.setdefault(device, []).append(name)
        return points

    def stated_identity(self, device: str) -> dict[str, dict[str, str]]:
        """Return what the site file says of a device, by the key of its identity that this bears on, and by point.

        The key "" stands for all keys, and the point "" for the device's own table.
        """
        settings = self.devices[device]
        address = settings.secondary or settings.path or settings.unit
        stated = {"": {"": f"{self.profiles[device].name} {address} {settings.kernel_name}"}}
        for name in self.points_of_device(device):
            setup = self.points[name]
            is_flow_meter = next(iter(setup.fields)) == device
            if is_flow_meter:
                meter, pipe = setup.settings.flow_meter, setup.settings.flow_pipe
                stated[""][name] = " ".join(filter(None, (str(meter.certificate), meter.serial)))
                if key := setup.bore_channel:
                    stated.setdefault(key, {})[name] = f"{pipe and pipe.bore_m} {meter.inner_diameter_mm}"
        return stated

    def contract(self, point: str) -> Contract | None:
        """Return a point's contract, or None if it has none or is not in the site file."""
        return self.points[point].settings.contract if point in self.points else None

    def polled_channels(self) -> dict[str, list[str]]:
        """Return the channels to poll, for each device in use."""
        wanted: dict[str, dict[str, None]] = {}
        for setup in self.points.values():
            for device, channels in setup.fields.items():
                wanted.setdefault(device, {}).update(
                    dict.fromkeys([*channels, *self.profiles[device].monitored_channels])
                )
        return {device: list(channels) for device, channels in wanted.items()}


def load_site(path: Path | str, for_daemon: bool = False) -> Site:
    """Read and check a site file. Raises InputError, which names the file, the key and the remedy.

    Only the daemon has the tokens, so only with `for_daemon` is it an error to lack one.
    """
    return build_site(read_toml(Path(path), names_in_site_file), Path(path), for_daemon)


def names_in_site_file(document: Document) -> Iterator[str]:
    """Yield the names in a site file that results will carry. It has not been checked yet, so it may have any shape."""
    for table_name, table in document.items():
        if not isinstance(table, dict):
            continue
        if table_name in ("site", "customer"):
            yield from (value for value in table.values() if isinstance(value, str))
        elif table_name in ("points", "devices", "buses", "balances"):
            yield from table


def build_site(document: dict[str, Any], path: Path, for_daemon: bool = False) -> Site:
    """Check a parsed TOML document as `load_site` does, as if it stood in the file at `path`."""
    file = validate_site_file(path, document)
    try:
        _check_addresses(file)
        _check_renames(file)
        _check_named_points(file)
        profiles = _load_profiles(file, path.parent)
        _check_access(file, profiles)
        points = {
            name: build_point_setup(file.site, name, point, profiles, file.devices)
            for name, point in file.points.items()
        }
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    outputs = {
        key: _resolve_table(table, path, key, for_daemon) for key, table in file if isinstance(table, OutputSettings)
    }
    for output in outputs.values():
        if for_daemon and (problem := output.why_not_ready()):
            raise InputError(f"{path}: {problem}")
    site = Site(path, file.site, file.buses, file.devices, profiles, points, outputs, file.customer, file.balances)
    if file.modbus_server:
        _ = site.modbus_units  # which checks them
    return site


def _check_named_points(file: SiteFile) -> None:
    """Check that the points exist which [customer] and [balances] name."""
    mentions = [("customer.points", name) for name in file.customer.points]
    for balance, settings in file.balances.items():
        for key, names in (("add", settings.add), ("subtract", settings.subtract)):
            local = (name.removeprefix(f"{file.site.name}/") for name in names)
            mentions += [(f"balances.{balance}.{key}", name) for name in local if "/" not in name]
    for key, name in mentions:
        if name not in file.points:
            hint = "; write another site's as SITE/POINT" if key.startswith("balances") else ""
            raise InputError(f"{key}: there is no point {name}; {suggest_choices(name, file.points)}{hint}")


def read_site_without_secrets(path: Path) -> dict[str, Any]:
    """Return the keys that a site file gives, with what the environment overrides, and without secrets."""
    return without_secrets(read_toml(path), path)


def without_secrets(document: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return what `read_site_without_secrets` would, if the file at `path` held this document."""

    def strip_secrets(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strip_secrets(inner) for key, inner in value.items() if not isinstance(inner, SecretStr)}
        return str(value) if isinstance(value, Path) else value

    file = validate_site_file(path, document)
    return strip_secrets(file.model_dump(by_alias=True, exclude_unset=True, exclude_none=True))


def validate_site_file(path: Path, document: dict[str, Any]) -> SiteFile:
    """Check each table against its schema, with the environment's overrides applied."""
    for key in document:  # checked here, since BaseSettings takes some keywords as its own options
        if key not in SiteFile.model_fields:
            raise InputError(f"{path}: {key}: unknown table; {suggest_choices(key, SiteFile.model_fields)}")
    if document.get("web") == {}:
        document["web"] = {"listen": WebSettings().listen}
    try:
        return SiteFile(**document)
    except SettingsError:
        raise InputError(
            "a HEATCLAMP_… variable sets a whole table; name one key, as in HEATCLAMP_SITE__NAME"
        ) from None
    except ValidationError as error:
        problem = explain_validation_error(path, SiteFile, error)
        variable = "__".join(map(str, main_fault(error)["loc"])).upper()
        if f"HEATCLAMP_{variable}" in os.environ:
            raise InputError(f"{problem} (set by the variable HEATCLAMP_{variable})") from None
        raise problem from None


def _check_addresses(file: SiteFile) -> None:
    """Check that no two buses share a serial port, and that each device's bus exists."""
    ports: dict[str, str] = {}
    for name, bus in file.buses.items():
        if isinstance(bus.address, SerialAddress) and ports.setdefault(bus.address.path, name) != name:
            raise InputError(
                f"buses.{name}.url: {ports[bus.address.path]} has that port too; use one bus for it, "
                "and give a device its own baud, format or framing"
            )
    for name, device in file.devices.items():
        if device.bus not in file.buses:
            raise InputError(
                f"devices.{name}.bus: there is no bus {device.bus}; {suggest_choices(device.bus, file.buses)}"
            )


def _check_access(file: SiteFile, profiles: dict[str, Profile]) -> None:
    """Check that each key fits its device's bus and protocol, and that no two devices answer the same request."""
    devices_by_address: dict[tuple[object, ...], str] = {}
    for name, device in file.devices.items():
        bus, protocol = file.buses[device.bus], profiles[name].protocol
        if (protocol == "sysfs") != isinstance(bus.address, FolderAddress):
            remedy = 'give it a bus with url = "sysfs:///sys"' if protocol == "sysfs" else "give it a port or a gateway"
            raise InputError(f"devices.{name}.bus: the profile {device.profile} does not fit that bus; {remedy}")
        # By key, whether it fits this device, and what it is for.
        needs = dict.fromkeys(("baud", "format"), (bus.address.line, "a serial:// or rfc2217:// bus"))
        needs |= dict.fromkeys(("secondary", "wake", "accept_status"), (protocol == "mbus", "M-Bus"))
        needs |= dict.fromkeys(("path", "kernel_name"), (protocol == "sysfs", "a sysfs:// bus"))
        needs |= {"framing": (protocol == "modbus", "Modbus")}
        for key, (is_fitting, purpose) in needs.items():
            if getattr(device, key) and not is_fitting:
                raise InputError(f"devices.{name}.{key}: is only for {purpose}; remove it")
        if protocol == "sysfs" and not device.path and bus.url.rstrip("/").endswith("/sys"):
            raise InputError(f"devices.{name}.path: missing; {profiles[name].hint or 'name its folder'}")
        key = "secondary" if device.secondary else "unit"
        if protocol == "sysfs":
            key = "path"
        address = device.bus, protocol, getattr(device, key), device.kernel_name
        if (other := devices_by_address.setdefault(address, name)) != name:
            clash = f"is unit {device.unit}" if key == "unit" else f"has that {key}"
            raise InputError(
                f"devices.{name}.{key}: {other} {clash} on that bus too; "
                f"give each its own {'number' if key == 'unit' else key}"
            )


def _check_renames(file: SiteFile) -> None:
    """Check that each `renamed_from` names a point that is gone, and that no two name the same."""
    new_names: dict[str, str] = {}
    for name, point in file.points.items():
        if point.renamed_from in file.points:
            raise InputError(f"points.{name}.renamed_from: {point.renamed_from} is still a point; give the old name")
        if point.renamed_from and (other := new_names.setdefault(point.renamed_from, name)) != name:
            raise InputError(f"points.{name}.renamed_from: {other} takes over those totals too; keep one")


def _load_profiles(file: SiteFile, folder: Path) -> dict[str, Profile]:
    """Load each device's profile, and apply what the device's table overrides."""
    loaded: dict[str, Profile] = {}
    profiles = {}
    for name, device in file.devices.items():
        if device.profile not in loaded:
            try:
                loaded[device.profile] = load_profile(device.profile, folder).model_copy(update={"examples": ()})
            except InputError as error:
                raise InputError(f"devices.{name}.profile: {error}") from None
        profile = loaded[device.profile]
        if device.channels:
            channels = profile.model_dump(exclude_defaults=True)["channels"]
            channels |= {key: channels.get(key, {}) | table for key, table in device.channels.items()}
            profile = _overridden(name, profile, {"channels": channels})
        overrides = device.model_dump(
            include={"order", "function", "max_registers", "analog", "kernel_name"}, exclude_defaults=True
        )
        overrides |= _hardware_overrides(f"devices.{name}", device, profile)
        if overrides:
            profile = _overridden(name, profile, overrides)
        if profile.protocol != "fuji" and device.unit > 255:
            raise InputError(f"devices.{name}.unit: unit numbers go up to 255; check the device's address")
        profiles[name] = profile
    return profiles


def _overridden(device: str, profile: Profile, overrides: dict[str, Any]) -> Profile:
    """Return a profile with what a device's table overrides, or raise InputError."""
    try:
        return profile.replace(**overrides)
    except ValidationError as error:
        raise explain_validation_error(f"devices.{device}", Profile, error) from None


def _hardware_overrides(key: str, device: DeviceSettings, profile: Profile) -> dict[str, Any]:
    """Return the changes to a profile for what is set in the device, or soldered onto it."""
    changes: dict[str, Any] = {}
    ohm = device.reference_ohm
    needs_reference = any(channel.per_reference for channel in profile.channels.values())
    if needs_reference != bool(ohm):
        remedy = (
            "this profile has no use for it; remove it"
            if ohm
            else "missing; give the board's reference resistor, often 430"
        )
        raise InputError(f"{key}.reference_ohm: {remedy}")
    if ohm:
        changes["channels"] = {
            name: channel.model_copy(update={"scale": channel.scale * ohm, "per_reference": False})
            if channel.per_reference
            else channel
            for name, channel in profile.channels.items()
        }
    if device.signal_cutoff is not None:
        cutoffs = [
            rule for rule in profile.rules if rule.flag in ("no_signal", "poor_signal") and rule.below is not None
        ]
        if not cutoffs:
            raise InputError(
                f"{key}.signal_cutoff: this profile judges the signal by the meter's own status; remove it"
            )
        changes["rules"] = [
            rule.model_copy(update={"below": device.signal_cutoff}) if rule in cutoffs else rule
            for rule in profile.rules
        ]
    return changes


def _resolve_table(table: _TableT, site_path: Path, table_key: str, must_be_readable: bool) -> _TableT:
    """Return the table with its secrets filled in, and with paths that count from the site file's folder."""
    if isinstance(table, InfluxSettings) and table.token_file and not table.token:
        token_path = site_path.parent / table.token_file
        if os.access(token_path, os.R_OK):  # only the daemon must be able to
            table = _with_secret(table, "token", token_path)
    table, changes = _with_credentials(table), {}
    for key, value in table:
        if isinstance(value, TableWithSecrets):
            changes[key] = _resolve_table(value, site_path, f"{table_key}.{key}", must_be_readable)
        elif isinstance(value, Path):
            path = changes[key] = site_path.parent / value
            if must_be_readable and not os.access(path, os.R_OK):
                raise InputError(
                    f"{site_path}: {table_key}.{key}: cannot read {path}; check the path and its permissions"
                )
    return table.model_copy(update=changes)


def _with_credentials(table: _TableT) -> _TableT:
    """Fill the table's empty secrets from systemd's credentials, where there are any."""
    if not (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
        return table
    for key, name in table.credentials.items():
        if not getattr(table, key) and (path := Path(folder, name)).exists():
            table = _with_secret(table, key, path)
    return table


def _with_secret(table: _TableT, key: str, path: Path) -> _TableT:
    """Return the table with a key filled from a file."""
    try:
        secret = path.read_text("utf-8-sig").strip()
        return type(table).model_validate(table.model_dump(by_alias=True) | {key: secret})
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check token_file, or LoadCredential in the unit") from None
    except UnicodeDecodeError:  # a guess at a secret's encoding could not be checked by anyone
        raise InputError(f"{path}: is not UTF-8; save the secret again as UTF-8") from None
    except ValidationError as error:
        raise explain_validation_error(path, type(table), error) from None
