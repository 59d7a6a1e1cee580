"""The answers that a site file holds, and changing only those in it. Comments and all other keys stay."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import tomlkit

from ..common.errors import InputError
from ..common.toml_files import toml_key, toml_text
from ..devices.profile import Profile
from .answers import IMMERSED, Answers, channels_of
from .site import Site

Keys = tuple[str, ...]
_SURFACES = ("surface", "supply_surface", "return_surface")
_OF_THE_SURFACE = ("ambient_c", "insulation_mm", "mounting")
# What another answer has outdated in the same table.
_OUTDATED = {
    "outer_diameter_mm": ("circumference_mm", "oval_axes_mm"),
    "material": ("wall_conductivity_w_mk", "wall_heat_capacity_mj_m3k"),
    "mounting": ("loss_percent", "loss_u_percent", "loss_at_c", "loss_correlation", "loss_reference"),
}


class Editor:
    def __init__(self, document: dict[str, Any], site: Site, point: str) -> None:
        self._point, self._settings = point, site.points[point].settings
        kit = site.points[point].kit
        self._meter, thermometer = (channel.rpartition(".")[0] for channel in (kit.flow_channel, kit.supply_channel))
        self._has_module = thermometer != self._meter
        self._module = thermometer if self._has_module else _unused("temperatures", site.devices)
        self._bus = site.devices[self._meter].bus
        self._has_own_framing = site.devices[self._meter].framing is not None
        self._surfaces = [name for name in _SURFACES if name in document["points"][point]] or ["surface"]
        self.given = self._answers(document, site)

    def _places(self) -> dict[str, list[Keys]]:
        """By field, where its answer stands."""
        bus, meter, module = ("buses", self._bus), ("devices", self._meter), ("devices", self._module)
        point = "points", self._point
        by_table: dict[Keys, tuple[str, ...]] = {
            ("site",): ("name", "timezone"),
            bus: ("url",),
            meter: ("profile", "unit", "order"),
            point: ("straight_run_d", "flow_sensor_in"),
            (*point, "pipe"): ("outer_diameter_mm", "wall_mm", "material", "wall_tolerance_mm"),
            (*point, "flow_meter"): ("accuracy_percent", "damping_s"),
            ("influx",): ("api", "org", "bucket"),
        }
        return {field: [(*table, field)] for table, fields in by_table.items() for field in fields} | {
            "framing": [(*(meter if self._has_own_framing else bus), "framing")],
            "temperature_profile": [(*module, "profile")],
            "temperature_unit": [(*module, "unit")],
            "is_reversed": [(*point, "flow_meter", "reversed")],
            "tolerance": [(*point, f"{side}_sensor", "tolerance") for side in ("supply", "return")],
            "influx_url": [("influx", "url")],
            **{field: [(*point, name, field) for name in self._surfaces] for field in _OF_THE_SURFACE},
        }

    def _answers(self, document: dict[str, Any], site: Site) -> Answers:
        """A key that the file leaves out has the value that is then in force."""
        own, pipe, surface = (
            self._settings,
            self._settings.pipe,
            self._settings.supply_side.surface or self._settings.return_side.surface,
        )
        found: dict[str, Any] = {"point": self._point, "timezone": site.general.timezone, "temperature_unit": 2}
        if pipe:
            found["outer_diameter_mm"] = round(1000 * pipe.outside_m, 3)
        if surface:
            found["insulation_mm"] = surface.insulation_mm
            found["ambient_c"] = None if isinstance(surface.ambient_c, str) else surface.ambient_c
        elif pipe and not own.surfaces:
            found["mounting"] = IMMERSED
        # Where the two sides differ, there is no answer, and any that is given goes to both.
        sides = own.supply_side.surface, own.return_side.surface
        found |= {key: None for key in _OF_THE_SURFACE if all(sides) and len({getattr(one, key) for one in sides}) > 1}
        if own.supply_sensor.tolerance != own.return_sensor.tolerance:
            found["tolerance"] = None
        if site.influx:
            found["org"] = site.influx.org
        if self._has_module:
            found["temperature_unit"] = site.devices[self._module].unit
        for field, (keys, *_) in self._places().items():
            if field not in found and (value := _table(document, keys[:-1]).get(keys[-1])) is not None:
                found[field] = value
        return Answers(**found)

    def edited(self, text: str, given: Answers, meter: Profile, module: Profile | None, has_past: bool) -> str:
        """`has_past` says that the store knows the point."""
        document: Any = tomlkit.parse(text)
        point, before = document["points"][self._point], tomlkit.parse(text).unwrap()
        old_guess_mm = replace(self.given, wall_tolerance_mm=None).with_cautious_premises().wall_tolerance_mm
        if given.wall_mm != self.given.wall_mm and given.wall_tolerance_mm == old_guess_mm:
            given = replace(given, wall_tolerance_mm=None)  # it was only a share of the old wall
        cautious, needless = given.with_cautious_premises(), self._needless(given)
        for field, places in self._places().items():
            for *table, key in (keys for keys in places if keys[:-1] not in needless):
                # A key left out means the best case, so a new table of the survey gets all of them.
                if not _table(before, tuple(table)) and table[-1] in ("pipe", "surface", "influx", self._module):
                    _set(document, table, key, getattr(cautious, field))
                elif getattr(given, field) != getattr(self.given, field):
                    _set(document, table, key, getattr(given if field == "damping_s" else cautious, field))
                    for outdated in _OUTDATED.get(field, ()):
                        _set(document, table, outdated, None)
        if given.mounting == IMMERSED:
            for name in _SURFACES:
                point.pop(name, None)
        if self.given.influx_url and not given.influx_url:
            document.pop("influx", None)
        if (given.profile, given.temperature_profile) != (self.given.profile, self.given.temperature_profile):
            self._wire_anew(document, given, meter, module)
        if given.is_swapped:
            point["supply"], point["return"] = str(point["return"]), str(point["supply"])
            _swap_sensors(point)
        self._rename_in_balances(document, given)
        if given.point != self._point:
            return self._renamed(document, given.point, has_past)
        return tomlkit.dumps(document)

    def _needless(self, given: Answers) -> list[Keys]:
        point = "points", self._point
        has = {
            (*point, "pipe"): given.outer_diameter_mm,
            **{(*point, name): given.outer_diameter_mm and given.mounting != IMMERSED for name in self._surfaces},
            ("devices", self._module): given.temperature_profile,
            ("influx",): given.influx_url,
        }
        return [table for table in has if not has[table]]

    def _wire_anew(self, document: Any, given: Answers, meter: Profile, module: Profile | None) -> None:
        point, (flow, *sensors) = document["points"][self._point], channels_of(given, meter, module)
        if given.profile != self.given.profile:
            point["flow"] = f"{self._meter}.{flow}"
        if module and not self._has_module:
            document["devices"][self._module]["bus"] = self._bus
        if not module or given.temperature_profile != self.given.temperature_profile:
            point["supply"], point["return"] = (f"{self._module if module else self._meter}.{one}" for one in sensors)

    def _rename_in_balances(self, document: Any, given: Answers) -> None:
        def renamed(text: str) -> str:
            point = text.removeprefix(f"{self.given.name}/")
            site = "" if point == text else f"{given.name}/"
            return site + (given.point if point == self._point else point)

        for balance in document.get("balances", {}).values():
            for key in balance:
                old = [str(balance[key])] if isinstance(balance[key], str) else list(map(str, balance[key]))
                if (new := list(map(renamed, old))) != old:
                    balance[key] = new

    def _renamed(self, document: Any, name: str, has_past: bool) -> str:
        """Its totals go on."""
        if name in document["points"]:
            raise InputError(f"there is a point {name} already; choose another name")
        if has_past:
            document["points"][self._point]["renamed_from"] = self._point
        # In the tables' headers, since moving the tables would drop their comments.
        spellings = "|".join(map(re.escape, (self._point, toml_text(self._point), f"'{self._point}'")))
        header = rf"(?m)^([ \t#]*\[\s*(?:customer\.)?points\.)(?:{spellings})(?=\s*[.\]])"
        text = re.sub(header, lambda found: found[1] + toml_key(name), tomlkit.dumps(document))
        if self._point in tomlkit.parse(text).unwrap()["points"]:
            raise InputError(f"the file has no table [points.{self._point}], so rename the point in an editor")
        return text


def _unused(name: str, taken: Mapping[str, object]) -> str:
    return name if name not in taken else _unused(f"{name}_", taken)


def _table(document: Mapping[str, Any], keys: Keys) -> Mapping[str, Any]:
    for key in keys:
        document = document.get(key, {})
    return document


def _set(document: Any, table: list[str], key: str, value: object) -> None:
    """None removes the key."""
    if value is None and key not in _table(document, tuple(table)):
        return
    for at, name in enumerate(table):
        if name not in document:
            # In one step: where a table's parts lie apart in the file, tomlkit loses what is put into it afterwards.
            document[name] = reduce(lambda inner, outer: {outer: inner}, reversed(table[at + 1 :]), {key: value})
            return
        document = document[name]
    if value is None:
        del document[key]
    else:
        document[key] = value


def _swap_sensors(point: Any) -> None:
    """A sensor's calibration goes with its channel."""
    supply, return_ = (point[key].unwrap() if key in point else {} for key in ("supply_sensor", "return_sensor"))
    if supply != return_:
        point["supply_sensor"], point["return_sensor"] = return_, supply
