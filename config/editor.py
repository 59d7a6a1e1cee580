"""Reading the answers that a site file holds, and changing only those. Comments and all other keys stay."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import tomlkit

from ..common.errors import InputError
from ..common.toml_files import toml_key, toml_string
from ..devices.link import port_of
from ..devices.profile import BATTERY_INTERVAL_S, MIN_BATTERY_INTERVAL_S, Profile
from ..models.instruments.surface import MEASURED_CONTACT_KEYS
from ..models.materials.steel_tube import WALL_TOLERANCE_SHARE
from .answers import IMMERSED, Answers, choose_channels, needs_long_interval
from .key_paths import KeyChanges, KeyPath, set_key, table_at
from .site import Site

_SURFACE_TABLES = ("surface", "supply_surface", "return_surface")
_SURFACE_FIELDS = ("ambient_c", "insulation_mm", "mounting")
_PIPE_FIELDS = ("outer_diameter_mm", "wall_mm", "material", "inside", "wall_tolerance_mm", "diameter_tolerance_mm")
_OTHER_SIZE = 0.2  # a diameter that differs by more than this share is of another pipe, and no better survey
# By field, the keys in the same table that a new answer makes out of date, and which are then removed.
_OUTDATED_KEYS = {
    "outer_diameter_mm": ("circumference_mm", "oval_axes_mm"),
    "material": ("wall_conductivity_w_mk", "wall_heat_capacity_mj_m3k"),
    "mounting": MEASURED_CONTACT_KEYS,
}


class SiteEditor:
    """One point of an existing site file, seen as the answers that would give it."""

    def __init__(self, document: dict[str, Any], site: Site, point: str, is_mounted: bool = True) -> None:
        """Take one point. Without `is_mounted`, one that has no surface is still to be described, and not immersed."""
        self._point = point
        self._is_mounted = is_mounted
        self._settings = site.points[point].settings
        kit = site.points[point].kit
        self._meter = kit.flow_channel.rpartition(".")[0]
        thermometer = kit.supply_channel.rpartition(".")[0]
        self._has_module = thermometer != self._meter
        self._module = thermometer if self._has_module else unused_name("temperatures", site.devices)
        self._bus = site.devices[self._meter].bus
        is_bus_shared = any(name not in devices_moving_with(site, point) for name in _devices_on(site, self._bus))
        self._has_own_framing = is_bus_shared or site.devices[self._meter].framing is not None
        self._surfaces = [name for name in _SURFACE_TABLES if name in document["points"][point]] or ["surface"]
        self.current_answers = self._read_answers(document, site)

    def key_paths(self, flow_sensor_in: str | None = None) -> dict[str, list[KeyPath]]:
        """Return where each field's answer stands in the file. An answer for both sides stands in several places.

        The answers about the pipe are of the side that the flow sensor is in, by default the present one.
        """
        bus, meter, module = ("buses", self._bus), ("devices", self._meter), ("devices", self._module)
        point = "points", self._point
        pipes = self._pipe_tables(flow_sensor_in or self._settings.flow_sensor_in)
        by_table: dict[KeyPath, tuple[str, ...]] = {
            ("site",): ("name", "timezone"),
            bus: ("url",),
            meter: ("profile", "unit", "order"),
            point: ("straight_run_d", "flow_sensor_in"),
            (*point, "flow_meter"): ("accuracy_percent", "damping_s", "zero_stability_m_s"),
            ("influx",): ("api", "org", "bucket"),
        }
        return {field: [(*table, field)] for table, fields in by_table.items() for field in fields} | {
            "framing": [(*(meter if self._has_own_framing else bus), "framing")],
            "temperature_profile": [(*module, "profile")],
            "temperature_unit": [(*module, "unit")],
            "is_reversed": [(*point, "flow_meter", "reversed")],
            "tolerance": [(*point, f"{side}_sensor", "tolerance") for side in ("supply", "return")],
            "influx_url": [("influx", "url")],
            **{field: [(*point, name, field) for name in self._surfaces] for field in _SURFACE_FIELDS},
            **{field: [(*point, name, field) for name in pipes] for field in _PIPE_FIELDS},
        }

    def _pipe_tables(self, flow_sensor_in: str) -> list[str]:
        """Return the table of the flow sensor's pipe, and then that of the other side if it describes the same."""
        settings = self._settings
        sides = ["supply", "return"] if flow_sensor_in == "supply" else ["return", "supply"]
        tables = [f"{side}_pipe" if getattr(settings, f"{side}_pipe") else "pipe" for side in sides]
        pipes = settings.supply_side.pipe, settings.return_side.pipe
        sizes = {pipe and (pipe.outside_m, pipe.wall_mm, pipe.material) for pipe in pipes}
        return list(dict.fromkeys(tables)) if len(sizes) == 1 else tables[:1]

    def _read_answers(self, document: dict[str, Any], site: Site) -> Answers:
        """Return the answers that the file holds. A key that it leaves out gives the value that is then in force."""
        settings = self._settings
        pipe = settings.flow_pipe
        surface = settings.supply_side.surface or settings.return_side.surface
        values: dict[str, Any] = {"point": self._point, "timezone": site.general.timezone, "temperature_unit": 2}
        if pipe:
            values["outer_diameter_mm"] = round(1000 * pipe.outside_m, 3)
        if surface:
            values["insulation_mm"] = surface.insulation_mm
            values["ambient_c"] = None if isinstance(surface.ambient_c, str) else surface.ambient_c
        elif self._is_mounted:
            values["mounting"] = IMMERSED
        # Where the two sides differ, there is no answer, and any that is given goes to both.
        sides = settings.supply_side.surface, settings.return_side.surface
        if all(sides):
            values |= {key: None for key in _SURFACE_FIELDS if len({getattr(side, key) for side in sides}) > 1}
        if settings.supply_sensor.tolerance != settings.return_sensor.tolerance:
            values["tolerance"] = None
        if site.influx:
            values["org"] = site.influx.org
        if self._has_module:
            values["temperature_unit"] = site.devices[self._module].unit
        values["framing"] = site.devices[self._meter].framing or site.buses[self._bus].framing
        for field, (keys, *_) in self.key_paths().items():
            if field not in values and (value := table_at(document, keys[:-1]).get(keys[-1])) is not None:
                values[field] = value
        if pipe:  # the file may spell these in another letter case
            values |= {"material": pipe.material, "inside": pipe.inside}
        if surface and values.get("mounting"):
            values["mounting"] = surface.mounting
        values["flow_sensor_in"] = settings.flow_sensor_in
        return Answers(**values)

    def apply_answers(
        self, text: str, answers: Answers, meter: Profile, module: Profile | None, has_history: bool
    ) -> str:
        """Return the file's text with the answers that differ from the current ones put in.

        `has_history` says that the store has recorded the point, so that a new name must carry on its totals.
        """
        document: Any = tomlkit.parse(text)
        before = tomlkit.parse(text).unwrap()
        point = document["points"][self._point]
        answers = self._with_guesses_renewed(answers)
        cautious = answers.with_cautious_premises()
        needless = self._needless_tables(answers)
        gets_first_pipe = answers.outer_diameter_mm and not self._settings.flow_pipe
        for field, paths in self.key_paths(answers.flow_sensor_in).items():
            for *table, key in (keys for keys in paths if keys[:-1] not in needless):
                # A key left out means the best case, so a new table of these kinds gets all its keys.
                is_new_table = not table_at(before, tuple(table))
                is_premise_of_pipe = gets_first_pipe and field in ("straight_run_d", "zero_stability_m_s")
                if is_premise_of_pipe or (is_new_table and table[-1] in ("pipe", "surface", "influx", self._module)):
                    set_key(document, (*table, key), getattr(cautious, field))
                elif getattr(answers, field) != getattr(self.current_answers, field):
                    set_key(document, (*table, key), getattr(answers if field == "damping_s" else cautious, field))
                    for outdated in _OUTDATED_KEYS.get(field, ()):
                        set_key(document, (*table, outdated), None)
        if answers.contact_percent is not None and gets_first_pipe:
            set_key(document, ("points", self._point, "surface", "contact_percent"), answers.contact_percent)
            set_key(document, ("points", self._point, "surface", "mounting"), answers.mounting)
        old_diameter_mm = self.current_answers.outer_diameter_mm
        if old_diameter_mm and not math.isclose(answers.outer_diameter_mm or 0, old_diameter_mm, rel_tol=_OTHER_SIZE):
            set_key(document, ("points", self._point, "flow_meter", "inner_diameter_mm"), None)
        if answers.mounting == IMMERSED:
            for name in _SURFACE_TABLES:
                point.pop(name, None)
        if self.current_answers.influx_url and not answers.influx_url:
            document.pop("influx", None)
        has_other_meter = answers.profile != self.current_answers.profile
        has_other_module = answers.temperature_profile != self.current_answers.temperature_profile
        if has_other_meter or has_other_module:
            self._reassign_channels(document, answers, meter, module)
            if needs_long_interval(meter, module) and self._settings.interval_s < MIN_BATTERY_INTERVAL_S:
                point["interval_s"] = BATTERY_INTERVAL_S
                point.pop("max_gap_s", None)  # its default follows the interval
        if answers.is_swapped:
            point["supply"], point["return"] = str(point["return"]), str(point["supply"])
            _swap_sensors(point)
        self._rename_in_balances(document, answers)
        if answers.point != self._point:
            return self._with_point_renamed(document, answers.point, has_history)
        return tomlkit.dumps(document)

    def _with_guesses_renewed(self, answers: Answers) -> Answers:
        """Return the answers with new cautious values in place of those that followed from the old pipe."""
        old = self.current_answers
        guessed = replace(old, wall_tolerance_mm=None, diameter_tolerance_mm=None).with_cautious_premises()
        wall_guesses_mm = guessed.wall_tolerance_mm, round(WALL_TOLERANCE_SHARE * (old.wall_mm or 0), 3)
        outdated = {
            "wall_tolerance_mm": answers.wall_mm != old.wall_mm and answers.wall_tolerance_mm in wall_guesses_mm,
            "diameter_tolerance_mm": answers.outer_diameter_mm != old.outer_diameter_mm
            and answers.diameter_tolerance_mm == old.diameter_tolerance_mm == guessed.diameter_tolerance_mm,
            "inside": answers.material != old.material and answers.inside == old.inside,
        }
        fields = [field for field, is_outdated in outdated.items() if is_outdated]
        renewed = replace(answers, **dict.fromkeys(fields)).with_cautious_premises()
        return replace(answers, **{field: getattr(renewed, field) for field in fields})

    def _needless_tables(self, answers: Answers) -> list[KeyPath]:
        """Return the tables that these answers have no use for, so that no key is written to them."""
        point = "points", self._point
        has_pipe = answers.outer_diameter_mm or self._settings.surfaces
        is_needed = {
            (*point, "pipe"): answers.outer_diameter_mm,
            **{(*point, name): has_pipe and answers.mounting != IMMERSED for name in self._surfaces},
            ("devices", self._module): answers.temperature_profile,
            ("influx",): answers.influx_url,
        }
        return [table for table in is_needed if not is_needed[table]]

    def _reassign_channels(self, document: Any, answers: Answers, meter: Profile, module: Profile | None) -> None:
        """Point the flow and the temperatures at the channels of a profile that has changed."""
        point = document["points"][self._point]
        flow, *sensors = choose_channels(answers, meter, module)
        if answers.profile != self.current_answers.profile:
            point["flow"] = f"{self._meter}.{flow}"
        if module and not self._has_module:
            document["devices"][self._module]["bus"] = self._bus
        if not module or answers.temperature_profile != self.current_answers.temperature_profile:
            device = self._module if module else self._meter
            point["supply"], point["return"] = (f"{device}.{sensor}" for sensor in sensors)

    def _rename_in_balances(self, document: Any, answers: Answers) -> None:
        """Put the site's and the point's new names into the balances that name them."""

        def renamed(text: str) -> str:
            point = text.removeprefix(f"{self.current_answers.name}/")
            site = "" if point == text else f"{answers.name}/"
            return site + (answers.point if point == self._point else point)

        for balance in document.get("balances", {}).values():
            for key in balance:
                old = [str(balance[key])] if isinstance(balance[key], str) else list(map(str, balance[key]))
                if (new := list(map(renamed, old))) != old:
                    balance[key] = new

    def _with_point_renamed(self, document: Any, name: str, has_history: bool) -> str:
        """Return the file's text with the point renamed. With `has_history`, `renamed_from` carries on its totals."""
        if name in document["points"]:
            raise InputError(f"there is a point {name} already; choose another name")
        if has_history:
            document["points"][self._point]["renamed_from"] = self._point
        # The name is replaced in the text of the headers, since moving the tables would drop their comments.
        spellings = "|".join(map(re.escape, (self._point, toml_string(self._point), f"'{self._point}'")))
        header = rf"(?m)^([ \t#]*\[\s*(?:customer\.)?points\.)(?:{spellings})(?=\s*[.\]])"
        text = re.sub(header, lambda match: match[1] + toml_key(name), tomlkit.dumps(document))
        if self._point in tomlkit.parse(text).unwrap()["points"]:
            raise InputError(f"the file has no table [points.{self._point}], so rename the point in an editor")
        return text


def _devices_on(site: Site, bus: str) -> list[str]:
    return [name for name, device in site.devices.items() if device.bus == bus]


def devices_moving_with(site: Site, point: str) -> list[str]:
    """Return a point's flow meter, and the devices on its bus that no other point uses."""
    meter = next(iter(site.points[point].fields))
    on_bus = _devices_on(site, site.devices[meter].bus)
    return [name for name in on_bus if name == meter or set(site.points_of_device(name)) <= {point}]


def bus_on_port(site: Site, url: str) -> str | None:
    """Return the site's bus on the port of a URL, if it has one. Raise InputError if that is no URL of a bus."""
    try:
        port = port_of(url)
    except ValueError as error:
        raise InputError(f"{url}: {error}") from None
    return next((name for name, bus in site.buses.items() if port_of(bus.url) == port), None)


def keys_to_move_point(site: Site, point: str, url: str) -> KeyChanges:
    """Return the keys that put a point's devices on another port, and leave those of other points where they are.

    There are none if a new URL for the point's bus does that.
    """
    moving = devices_moving_with(site, point)
    old_bus = site.devices[moving[0]].bus
    is_shared = moving != _devices_on(site, old_bus)
    new_bus = bus_on_port(site, url)
    if url == site.buses[old_bus].url or new_bus == old_bus or not (is_shared or new_bus):
        return {}
    keys: KeyChanges = {}
    if new_bus is None:
        new_bus = unused_name(point, site.buses)
        settings = site.buses[old_bus].model_dump(exclude_unset=True) | {"url": url}
        keys |= {("buses", new_bus, key): value for key, value in settings.items()}
    keys |= {("devices", name, "bus"): new_bus for name in moving}
    return keys if is_shared else keys | {("buses", old_bus): None}


def unused_name(name: str, taken: Mapping[str, object]) -> str:
    """Return the name, with as many underscores behind it as make it a new one."""
    return name if name not in taken else unused_name(f"{name}_", taken)


def _swap_sensors(point: Any) -> None:
    """Exchange the two sensors' tables, since a sensor's calibration goes with its channel."""
    supply, return_ = (point[key].unwrap() if key in point else {} for key in ("supply_sensor", "return_sensor"))
    if supply != return_:
        point["supply_sensor"], point["return_sensor"] = return_, supply
