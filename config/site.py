"""Loading a site file: every name in it resolved, before anything starts."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

from pydantic import SecretStr, ValidationError
from pydantic_settings import SettingsError

from ..common.alarms import Alarm, Kind
from ..common.errors import InputError
from ..common.toml_files import choices, explain, read_toml
from ..devices.link import BusSettings, FolderAddress, SerialAddress
from ..devices.profile import Profile, load_profile
from ..models.operation.figures import Contract
from .alarm_kinds import OF_LIMIT, POINT
from .customer import Customer
from .outputs import InfluxSettings, OutputSettings, WebSettings, WithSecrets
from .point_channels import wire
from .settings import BalanceSettings, DeviceSettings, SiteFile, SiteTable
from .setup import Setup

Output = TypeVar("Output", bound=WithSecrets)
_MOST_MODBUS_UNITS = 247


@dataclass(frozen=True)
class Site:
    path: Path
    general: SiteTable  # the table [site]
    buses: dict[str, BusSettings]
    devices: dict[str, DeviceSettings]
    profiles: dict[str, Profile]  # by device
    points: dict[str, Setup]
    outputs: dict[str, OutputSettings]  # by table
    customer: Customer
    balances: dict[str, BalanceSettings]

    @property
    def influx(self) -> InfluxSettings | None:
        return cast(InfluxSettings | None, self.outputs.get("influx"))

    @property
    def web(self) -> WebSettings | None:
        return cast(WebSettings | None, self.outputs.get("web"))

    @property
    def state_dir(self) -> Path:
        return self.path.parent / os.path.expanduser(self.general.state_dir)  # noqa: PTH111 (this one never raises)

    def point(self, name: str | None) -> Setup:
        """The point that --point names; without it, the only one."""
        if name is None and len(self.points) > 1:
            raise InputError(f"{self.path}: has several points; give --point: {choices('', self.points)}")
        if name is not None and name not in self.points:
            raise InputError(f"{self.path}: has no point {name}; {choices(name, self.points)}")
        return self.points[name or next(iter(self.points))]

    def old_after_s(self, point: str) -> float:
        """Three polls have failed by then, and a commit has had its time."""
        interval_s = self.points[point].settings.interval_s if point in self.points else 0
        return 3 * interval_s + 2 * self.general.commit_interval_s + 5

    @cached_property
    def modbus_units(self) -> dict[int, str]:
        """The points on our own Modbus server. Raises InputError if two have the same number."""
        units: dict[int, str] = {}
        for place, (name, setup) in enumerate(self.points.items(), 1):
            unit = setup.settings.modbus_unit or place
            if unit <= _MOST_MODBUS_UNITS and units.setdefault(unit, name) != name:
                raise InputError(
                    f"{self.path}: points.{name}.modbus_unit: {units[unit]} is unit {unit} too; "
                    "a point without that key has its place in the file, so give each its own"
                )
        return units

    def destinations(self) -> dict[Kind, str]:
        return {kind: where for one in self.outputs.values() for kind, where in one.destinations().items()}

    def can_end(self, alarm: Alarm) -> bool:
        """Whether a reading or a delivery under this site file will show that it is mended."""
        if alarm.kind.of == "site":
            return alarm.kind.is_ended_by_success and any(alarm.kind in one.kinds for one in self.outputs.values())
        if not (points := self.points_of(alarm)) or alarm.kind is POINT:
            return False
        return alarm.kind.name not in OF_LIMIT or self.points[points[0]].settings.limits is not None

    def points_of(self, alarm: Alarm) -> list[str]:
        if alarm.kind.of == "point":
            return [alarm.subject] if alarm.subject in self.points else []
        if alarm.kind.of == "bus":
            devices = (name for name, one in self.devices.items() if one.bus == alarm.subject)
            return list(dict.fromkeys(point for name in devices for point in self.points_of_device(name)))
        return self.points_of_device(alarm.subject) if alarm.kind.of == "device" else []

    def points_of_device(self, device: str) -> list[str]:
        return self._points_by_device.get(device, [])

    @cached_property
    def _points_by_device(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name, setup in self.points.items():
            for device in setup.profiles:
                found.setdefault(device, []).append(name)
        return found

    def stated_of(self, device: str) -> dict[str, dict[str, str]]:
        """What the site file says of the device: by the key of its identity that this bears on, and by point.

        The key "" stands for all keys, and the point "" for the device's own table.
        """
        own = self.devices[device]
        stated = {"": {"": f"{self.profiles[device].name} {own.secondary or own.path or own.unit} {own.kernel_name}"}}
        for name in self.points_of_device(device):
            if next(iter((setup := self.points[name]).fields)) == device:
                meter, pipe = setup.settings.flow_meter, setup.settings.flow_pipe
                stated[""][name] = str(meter.certificate)
                if key := setup.bore_channel:
                    stated.setdefault(key, {})[name] = f"{pipe and pipe.bore_m} {meter.inner_diameter_mm}"
        return stated

    def contract(self, point: str) -> Contract | None:
        return self.points[point].settings.contract if point in self.points else None

    def channels_read(self) -> dict[str, list[str]]:
        """For each device in use, the channels to poll."""
        wanted: dict[str, dict[str, None]] = {}
        for setup in self.points.values():
            for device, channels in setup.fields.items():
                wanted.setdefault(device, {}).update(dict.fromkeys([*channels, *self.profiles[device].watched]))
        return {device: list(channels) for device, channels in wanted.items()}


def load_site(path: Path | str, is_to_serve: bool = False) -> Site:
    """Raises InputError, which names the file, the key and the remedy.

    Only the daemon has the tokens, so only with `is_to_serve` is it an error to lack one.
    """
    return site_of(read_toml(Path(path)), Path(path), is_to_serve)


def site_of(document: dict[str, Any], path: Path, is_to_serve: bool = False) -> Site:
    """As if it stood in that file."""
    file = _validated(path, document)
    try:
        _check_addresses(file)
        _check_renames(file)
        _check_named_points(file)
        profiles = _profiles(file, path.parent)
        _check_access(file, profiles)
        points = {name: wire(file.site, name, point, profiles, file.devices) for name, point in file.points.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    outputs = {key: _completed(one, path, key, is_to_serve) for key, one in file if isinstance(one, OutputSettings)}
    for one in outputs.values():
        if is_to_serve and (problem := one.why_not_ready()):
            raise InputError(f"{path}: {problem}")
    site = Site(path, file.site, file.buses, file.devices, profiles, points, outputs, file.customer, file.balances)
    if file.modbus_server:
        _ = site.modbus_units  # which checks them
    return site


def _check_named_points(file: SiteFile) -> None:
    named = [("customer.points", name) for name in file.customer.points]
    for balance, own in file.balances.items():
        for key, names in (("add", own.add), ("subtract", own.subtract)):
            local = (name.removeprefix(f"{file.site.name}/") for name in names)
            named += [(f"balances.{balance}.{key}", name) for name in local if "/" not in name]
    for key, name in named:
        if name not in file.points:
            other = "; write another site's as SITE/POINT" if key.startswith("balances") else ""
            raise InputError(f"{key}: there is no point {name}; {choices(name, file.points)}{other}")


def without_secrets(path: Path) -> dict[str, Any]:
    """The keys that a site file gives, with those that the environment replaces."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(inner) for key, inner in value.items() if not isinstance(inner, SecretStr)}
        return str(value) if isinstance(value, Path) else value

    file = _validated(path, read_toml(path))
    return plain(file.model_dump(by_alias=True, exclude_unset=True, exclude_none=True))


def _validated(path: Path, document: dict[str, Any]) -> SiteFile:
    for key in document:  # checked here, since BaseSettings takes some keywords as its own options
        if key not in SiteFile.model_fields:
            raise InputError(f"{path}: {key}: unknown table; {choices(key, SiteFile.model_fields)}")
    if document.get("web") == {}:
        document["web"] = {"listen": WebSettings().listen}
    try:
        return SiteFile(**document)
    except SettingsError:
        raise InputError(
            "a HEATCLAMP_… variable sets a whole table; name one key, as in HEATCLAMP_SITE__NAME"
        ) from None
    except ValidationError as error:
        problem = explain(path, SiteFile, error)
        variable = "__".join(map(str, error.errors()[0]["loc"])).upper()
        if f"HEATCLAMP_{variable}" in os.environ:
            raise InputError(f"{problem} (set by the variable HEATCLAMP_{variable})") from None
        raise problem from None


def _check_addresses(file: SiteFile) -> None:
    ports: dict[str, str] = {}
    for name, bus in file.buses.items():
        if isinstance(bus.address, SerialAddress) and ports.setdefault(bus.address.path, name) != name:
            raise InputError(
                f"buses.{name}.url: {ports[bus.address.path]} has that port too; use one bus for it, "
                "and give a device its own baud, format or framing"
            )
    for name, device in file.devices.items():
        if device.bus not in file.buses:
            raise InputError(f"devices.{name}.bus: there is no bus {device.bus}; {choices(device.bus, file.buses)}")


def _check_access(file: SiteFile, profiles: dict[str, Profile]) -> None:
    """Each key must fit the device's bus and protocol, and no two devices may answer the same request."""
    taken: dict[tuple[object, ...], str] = {}
    for name, device in file.devices.items():
        bus, protocol = file.buses[device.bus], profiles[name].protocol
        if (protocol == "sysfs") != isinstance(bus.address, FolderAddress):
            remedy = 'give it a bus with url = "sysfs:///sys"' if protocol == "sysfs" else "give it a port or a gateway"
            raise InputError(f"devices.{name}.bus: the profile {device.profile} does not fit that bus; {remedy}")
        needs = dict.fromkeys(("baud", "format"), (bus.address.line, "a serial:// or rfc2217:// bus"))
        needs |= dict.fromkeys(("secondary", "wake", "accept_status"), (protocol == "mbus", "M-Bus"))
        needs |= dict.fromkeys(("path", "kernel_name"), (protocol == "sysfs", "a sysfs:// bus"))
        needs |= {"framing": (protocol == "modbus", "Modbus")}
        for key, (fits, what) in needs.items():
            if getattr(device, key) and not fits:
                raise InputError(f"devices.{name}.{key}: is only for {what}; remove it")
        if protocol == "sysfs" and not device.path and bus.url.rstrip("/").endswith("/sys"):
            raise InputError(f"devices.{name}.path: missing; {profiles[name].hint or 'name its folder'}")
        key = "path" if protocol == "sysfs" else "secondary" if device.secondary else "unit"
        place = device.bus, protocol, getattr(device, key), device.kernel_name
        if (other := taken.setdefault(place, name)) != name:
            own = f"is unit {device.unit}" if key == "unit" else f"has that {key}"
            raise InputError(
                f"devices.{name}.{key}: {other} {own} on that bus too; "
                f"give each its own {'number' if key == 'unit' else key}"
            )


def _check_renames(file: SiteFile) -> None:
    heirs: dict[str, str] = {}
    for name, point in file.points.items():
        if point.renamed_from in file.points:
            raise InputError(f"points.{name}.renamed_from: {point.renamed_from} is still a point; give the old name")
        if point.renamed_from and (other := heirs.setdefault(point.renamed_from, name)) != name:
            raise InputError(f"points.{name}.renamed_from: {other} takes over those totals too; keep one")


def _profiles(file: SiteFile, folder: Path) -> dict[str, Profile]:
    loaded: dict[str, Profile] = {}
    profiles = {}
    for name, device in file.devices.items():
        if device.profile not in loaded:
            try:
                loaded[device.profile] = load_profile(device.profile, folder).model_copy(update={"examples": ()})
            except InputError as error:
                raise InputError(f"devices.{name}.profile: {error}") from None
        profile = loaded[device.profile]
        own = device.model_dump(
            include={"order", "function", "max_registers", "analog", "kernel_name"}, exclude_defaults=True
        )
        if own := own | _of_the_unit(f"devices.{name}", device, profile):
            try:
                profile = profile.replace(**own)
            except ValidationError as error:
                raise explain(f"devices.{name}", Profile, error) from None
        if profile.protocol != "fuji" and device.unit > 255:
            raise InputError(f"devices.{name}.unit: unit numbers go up to 255; check the device's address")
        profiles[name] = profile
    return profiles


def _of_the_unit(key: str, device: DeviceSettings, profile: Profile) -> dict[str, Any]:
    """Changes to the profile for what is set in the device, or soldered onto it."""
    changes: dict[str, Any] = {}
    if any(one.per_reference for one in profile.channels.values()) != bool(ohm := device.reference_ohm):
        remedy = (
            "this profile has no use for it; remove it"
            if ohm
            else "missing; give the board's reference resistor, often 430"
        )
        raise InputError(f"{key}.reference_ohm: {remedy}")
    if ohm:
        changes["channels"] = {
            name: one.model_copy(update={"scale": one.scale * ohm, "per_reference": False})
            if one.per_reference
            else one
            for name, one in profile.channels.items()
        }
    if device.signal_cutoff is not None:
        cutoffs = [one for one in profile.rules if one.flag in ("no_signal", "poor_signal") and one.below is not None]
        if not cutoffs:
            raise InputError(
                f"{key}.signal_cutoff: this profile judges the signal by the meter's own status; remove it"
            )
        changes["rules"] = [
            one.model_copy(update={"below": device.signal_cutoff}) if one in cutoffs else one for one in profile.rules
        ]
    return changes


def _completed(table: Output, site_path: Path, table_key: str, must_be_readable: bool) -> Output:
    """With its secrets, and with paths that count from the site file's folder."""
    table, changes = _with_credentials(table), {}
    for key, value in table:
        if isinstance(value, WithSecrets):
            changes[key] = _completed(value, site_path, f"{table_key}.{key}", must_be_readable)
        elif isinstance(value, Path):
            path = changes[key] = site_path.parent / value
            if must_be_readable and not os.access(path, os.R_OK):
                raise InputError(
                    f"{site_path}: {table_key}.{key}: cannot read {path}; check the path and its permissions"
                )
    return table.model_copy(update=changes)


def _with_credentials(table: Output) -> Output:
    if not (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
        return table
    for key, name in table.credentials.items():
        if not getattr(table, key) and (path := Path(folder, name)).exists():
            try:
                secret = path.read_text("utf-8-sig", errors="replace").strip()
                table = type(table).model_validate(table.model_dump(by_alias=True) | {key: secret})
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}; check LoadCredential in the unit") from None
            except ValidationError as error:
                raise explain(path, type(table), error) from None
    return table
