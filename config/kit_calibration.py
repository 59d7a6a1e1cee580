"""Giving a recorded setup the bench calibrations that a later site file has for the same instruments."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..common.errors import InputError
from ..common.toml_files import explain_validation_error, suggest_choices
from ..devices.profile import Profile
from ..models.assessment.recalibration import keys_before_new_curves
from ..models.edition import CURRENT_EDITION
from ..models.key_scope import Scope
from .key_paths import KeyChanges, table_at, with_changes
from .scoped_keys import keys_in_scope
from .settings import PointSettings
from .setup import PointSetup

_SENSORS = "supply_sensor", "return_sensor"
_CURVE_KEYS = "r0_ohm", "a", "b", "curve", "lead_ohm"


class KitCalibration:
    """The kit's keys of a site file, to be put into the setups of an earlier campaign."""

    def __init__(self, document: Mapping[str, Any], path: Path) -> None:
        self._document = document
        self._path = path
        self.warnings: dict[str, None] = {}  # a set that keeps its order
        self.site_changes: KeyChanges = {}  # what the campaign's own site file gets, by its latest setup

    def applied_to(self, setup: PointSetup) -> PointSetup:
        """Return the setup with the kit's keys in place of its own. Raise InputError if it had other instruments."""
        old = setup.settings.model_dump(by_alias=True, exclude_unset=True, exclude_none=True)
        kit = self._matching_point(setup, old)
        for instrument in (*_SENSORS, "flow_meter"):
            self._require_same(f"{setup.name}.{instrument}", table_at(old, (instrument,)), kit.get(instrument, {}))
        changes = dict.fromkeys(keys_in_scope(old, [Scope.KIT], PointSettings))
        changes |= keys_in_scope(kit, [Scope.KIT], PointSettings)
        changes = {path: value for path, value in changes.items() if value != {}}
        if _curves(self._validated(with_changes(old, changes))) != _curves(setup.settings):
            changes |= keys_before_new_curves(setup.settings)
        self.site_changes |= {("points", setup.name, *path): value for path, value in changes.items()}
        profiles = {name: self._with_transmitters(name, profile) for name, profile in setup.profiles.items()}
        settings = self._validated(with_changes(old, changes))
        return replace(setup, settings=settings, profiles=profiles, edition=CURRENT_EDITION, recorded=None)

    def _matching_point(self, setup: PointSetup, old: Mapping[str, Any]) -> dict[str, Any]:
        """Return the file's point with this point's sensors, each on the side where it was then."""
        points = self._document["points"]
        serials = _sensor_serials(old)
        with_sensors = [
            table for table in points.values() if any(serials) and set(_sensor_serials(table)) == set(serials)
        ]
        if with_sensors:
            kit = dict(with_sensors[0])
        elif setup.name in points or len(points) == 1:
            kit = dict(points.get(setup.name) or next(iter(points.values())))
        else:
            raise InputError(f"{self._path}: has no point {setup.name}; {suggest_choices(setup.name, points)}")
        if any(serials):
            are_distinct = serials[0] != serials[1]
            is_swapped = are_distinct and _sensor_serials(kit) == serials[::-1]
        else:
            is_swapped = (kit["supply"], kit["return"]) == (old["return"], old["supply"])
        if is_swapped:
            kit["supply_sensor"], kit["return_sensor"] = kit.get("return_sensor", {}), kit.get("supply_sensor", {})
        return kit

    def _require_same(self, name: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
        old_serial, new_serial = _serial(old), _serial(new)
        if old_serial and old_serial != new_serial:
            raise InputError(
                f"{self._path}: is of another kit, since {name} had the serial number {old_serial}, "
                f"and this file has {new_serial or 'none'}; give the site file of the kit that made the recording"
            )
        if not old_serial:
            self.warnings[f"{name} was recorded without a serial number, so nothing shows that it is the same"] = None

    def _with_transmitters(self, device: str, profile: Profile) -> Profile:
        """Return a device's profile with the file's calibration of each of its analog channels."""
        calibrated = table_at(self._document, ("devices", device, "analog"))
        analog = {name: calibrated[name] for name in profile.analog if name in calibrated}
        for name, channel in analog.items():
            self._require_same(f"{device}.{name}", profile.analog[name].model_dump(), channel)
            self.site_changes["devices", device, "analog", name] = channel
        if not analog:
            return profile
        return profile.replace(analog=profile.analog | analog)

    def _validated(self, settings: dict[str, Any]) -> PointSettings:
        try:
            return PointSettings.model_validate(settings)
        except ValidationError as error:
            raise explain_validation_error(self._path, PointSettings, error) from None


def _serial(instrument: Mapping[str, Any]) -> str:
    return str(instrument.get("serial") or "").strip()


def _sensor_serials(point: Mapping[str, Any]) -> list[str]:
    return [_serial(point.get(sensor, {})) for sensor in _SENSORS]


def _curves(settings: PointSettings) -> list[object]:
    return [getattr(getattr(settings, sensor), key) for sensor in _SENSORS for key in _CURVE_KEYS]
