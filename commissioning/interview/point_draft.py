"""A site file with one more point, while it is not saved yet."""

import tomllib
from dataclasses import replace
from itertools import count
from pathlib import Path

from ...common.errors import InputError
from ...common.toml_files import read_toml_text
from ...config import load_site
from ...config.answers import Answers, render_site_file, temperature_inputs
from ...config.editor import bus_on_port, unused_name
from ...config.key_paths import flatten_keys, with_keys
from .draft import SiteDraft


class NewPointDraft(SiteDraft):
    """A draft that adds a point, with devices of its own, to an existing site file."""

    def __init__(self, path: Path) -> None:
        """Raise InputError if there is no valid site file at `path`."""
        super().__init__(path, edits_existing=False)
        self.old_text, _ = read_toml_text(path)
        self._site = site = load_site(path)
        point = next(name for n in count(len(site.points) + 1) if (name := f"point{n}") not in site.points)
        self.initial_answers = Answers(name=site.general.name, timezone=site.general.timezone, point=point)

    def _render(self, answers: Answers) -> str:
        site = self._site
        if answers.point in site.points:
            raise InputError(f"there is a point {answers.point} already; choose another name")
        # The point is written as the only one of a first file, whose tables then get names that are free.
        alone = tomllib.loads(render_site_file(replace(answers, influx_url=None), *self._profiles(answers)))
        added: dict[str, dict[str, object]] = {"buses": {}, "devices": {}, "points": alone["points"]}
        if (bus := bus_on_port(site, answers.url)) is None:
            bus = unused_name(answers.point, site.buses)
            added["buses"][bus] = alone["buses"]["field"]
        names = {name: unused_name(f"{name}_{answers.point}"[:90], site.devices) for name in alone["devices"]}
        if shared := self._module_in_use(answers, bus):
            del alone["devices"]["temperatures"]
        has_own_framing = bus in site.buses and answers.framing not in (None, site.buses[bus].modbus_framing)
        for name, device in alone["devices"].items():
            added["devices"][names[name]] = device | {
                "bus": bus,
                "framing": answers.framing if has_own_framing else None,
            }
        point = alone["points"][answers.point]
        for key in ("flow", "supply", "return"):
            device, _, channel = point[key].partition(".")
            point[key] = f"{names[device]}.{channel}"
        if shared:
            point["supply"], point["return"] = shared[::-1] if answers.is_swapped else shared
        return with_keys(self.old_text or "", dict(flatten_keys(added)))

    def _module_in_use(self, answers: Answers, bus: str) -> list[str]:
        """Return two free inputs of the temperature module, if the site has that module already."""
        site, wanted = self._site, (bus, answers.temperature_profile, answers.temperature_unit)
        for name, device in site.devices.items():
            if (device.bus, device.profile, device.unit) == wanted:
                used = site.polled_channels().get(name, [])
                free = [f"{name}.{each}" for each in temperature_inputs(site.profiles[name]) if each not in used]
                return free[:2] if len(free) > 1 else []
        return []
