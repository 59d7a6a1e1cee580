"""The questions, once for the terminal and the phone. Their words are under "ask" in the pages' TOML files."""

import math
import re
from collections.abc import Callable
from typing import Literal, NamedTuple

from ...common.toml_files import choices
from ...config.answers import IMMERSED, Answers
from ...devices.profile import shipped_profiles
from ...models.materials.pipe import WALL_CONDUCTIVITY_W_MK
from ...ui import Phrase, phrase

Value = str | float | bool | None
# The outer diameter and the usual wall of steel district-heating pipes, in mm.
NOMINAL_SIZES = {
    15: (21.3, 2.6), 20: (26.9, 2.6), 25: (33.7, 2.6), 32: (42.4, 2.6), 40: (48.3, 2.6), 50: (60.3, 2.9),
    65: (76.1, 2.9), 80: (88.9, 3.2), 100: (114.3, 3.6), 125: (139.7, 3.6), 150: (168.3, 4.0), 200: (219.1, 4.5),
    250: (273.0, 5.0), 300: (323.9, 5.6),
}  # fmt: skip
_LONGEST = 500


class Wrong(ValueError):
    def __init__(self, words: Phrase) -> None:
        super().__init__(words)
        self.words = words


class Question(NamedTuple):
    field: str  # of Answers
    screen: str
    kind: Literal["text", "number", "whole", "switch"] = "text"
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] = (0, 1e6)
    applies: Callable[[Answers], object] = lambda _: True
    is_rare: bool = False  # the terminal has only a flag for it, and the phone folds it away

    def read(self, typed: str) -> Value:
        """None if it is empty. Raises Wrong."""
        if not (text := typed.strip()):
            return None
        if len(text) > _LONGEST:
            raise Wrong(phrase("wrong long", most=_LONGEST))
        if self.kind == "switch":
            return text == "true"
        if self.kind != "text":
            return self._number(text)
        if not self.choices:
            return text
        if found := [one for one in self.choices if one.lower() == re.sub("[ -]", "_", text.lower())]:
            return found[0]
        raise Wrong(phrase("wrong choice", choices_name=choices(text, self.choices)))

    def _number(self, text: str) -> float:
        try:
            value = float(re.sub(r" ?(mm|s|%|°?C|D)$", "", text).replace(",", ".").replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or (self.kind == "whole" and not value.is_integer()):
            raise Wrong(phrase(f"wrong {self.kind}", typed_name=text))
        if not self.limits[0] <= value <= self.limits[1]:
            raise Wrong(phrase("wrong range", low=f"{self.limits[0]:g}", high=f"{self.limits[1]:g}"))
        return int(value) if self.kind == "whole" else value


def _has_pipe(given: Answers) -> object:
    return given.outer_diameter_mm


def _is_on_the_pipe(given: Answers) -> object:
    return given.outer_diameter_mm and given.mounting != IMMERSED


def _has_influx(given: Answers) -> object:
    return given.influx_url


_PROFILES = tuple(shipped_profiles())
# In the terminal's order.
QUESTIONS = (
    Question("name", "names"),
    Question("url", "meter"),
    Question("framing", "meter", choices=("tcp", "rtu", "ascii")),
    Question("profile", "meter", choices=_PROFILES),
    Question("temperature_profile", "meter", choices=_PROFILES),
    Question("outer_diameter_mm", "pipe", "number", limits=(1, 10_000)),
    Question("wall_mm", "pipe", "number", limits=(0.01, 1000), applies=_has_pipe),
    Question("straight_run_d", "pipe", "number"),
    Question("influx_url", "influx"),
    Question("tolerance", "sensors", choices=("calibrated", "AA", "A", "B")),
    Question("accuracy_percent", "pipe", "number", limits=(0, 50)),
    Question("wall_tolerance_mm", "pipe", "number", limits=(0, 100), applies=_has_pipe),
    Question("mounting", "sensors", choices=("foil", "paste", "dry", "bare", IMMERSED), applies=_has_pipe),
    Question("damping_s", "pipe", "number", limits=(0, 1000)),
    Question("material", "pipe", choices=tuple(WALL_CONDUCTIVITY_W_MK), applies=_has_pipe),
    Question("flow_sensor_in", "pipe", choices=("return", "supply")),
    Question("insulation_mm", "sensors", "number", limits=(0, 1000), applies=_is_on_the_pipe),
    Question("ambient_c", "sensors", "number", limits=(-50, 80), applies=_is_on_the_pipe),
    Question("unit", "meter", "whole", limits=(0, 0xFFFE)),
    Question("temperature_unit", "meter", "whole", limits=(0, 0xFFFE), applies=lambda given: given.temperature_profile),
    Question("point", "names"),
    Question("timezone", "names"),
    Question("api", "influx", choices=("v2", "v1"), applies=_has_influx),
    Question("org", "influx", applies=lambda given: given.influx_url and given.api == "v2"),
    Question("bucket", "influx", applies=_has_influx),
    Question("order", "meter", choices=("ABCD", "CDAB", "BADC", "DCBA"), is_rare=True),
    Question("is_swapped", "live", "switch", is_rare=True),
    Question("is_reversed", "live", "switch", is_rare=True),
)
