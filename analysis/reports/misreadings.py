"""Differences from an inline meter that are no error of measurement, and so allow no verdict."""

from itertools import groupby
from typing import Literal, NamedTuple

from ...devices.units import UNITS
from ...models import Totals
from ...ui import Phrase, phrase
from .registers import Anchor, Display

Cause = Literal["unit", "standstill", "kind"]
_ON_DISPLAYS = ("kWh", "MWh", "GJ", "MJ", "Wh", "Gcal")
_NEAR = 0.15  # a wrong factor leaves the meter's own error and ours


class Misreading(NamedTuple):
    cause: Cause
    words: Phrase


def misreading(
    gain_kwh: float, ours: Totals, kind: str, kwh: float, anchors: list[Anchor], display: Display
) -> Misreading | None:
    """Of a register that would otherwise be condemned. `kwh` is what it should have gained."""
    other = "heat" if kind == "cooling" else "cooling"
    other_kwh = getattr(ours, f"{other}_kwh")
    for key, likely_kwh in (("other kind", other_kwh), ("both kinds", other_kwh + kwh)):
        if _is_near(gain_kwh, likely_kwh) and abs(gain_kwh - likely_kwh) < abs(gain_kwh - kwh) / 2:
            return Misreading("kind", phrase(key, kind=phrase(f"of {kind}"), other=phrase(f"of {other}")))
    if 0 < kwh - gain_kwh <= 2 * _most_while_standing_kwh(anchors, kind):
        return Misreading("standstill", phrase("stood still", other=phrase(f"of {other}")))
    if 0.5 < gain_kwh / kwh < 2:
        return None
    return Misreading("unit", _wrong_unit(gain_kwh, kwh, display) or phrase("factor of two"))


def _is_near(one: float, other: float) -> bool:
    return abs(one - other) < _NEAR * other


def _wrong_unit(gain_kwh: float, kwh: float, display: Display) -> Phrase | None:
    shown = gain_kwh / display.unit_kwh
    for name in _ON_DISPLAYS:
        if _is_near(shown * UNITS[name].scale, kwh):
            return phrase("other unit", unit=display.unit, other=name)
    for factor in (10, 100, 1000):
        if _is_near(gain_kwh * factor, kwh) or _is_near(gain_kwh / factor, kwh):
            return phrase("power of ten", factor=factor)
    return None


def _most_while_standing_kwh(anchors: list[Anchor], kind: str) -> float:
    """What we measured while the register did not move, in the longest such time."""
    runs = (list(same) for _, same in groupby(anchors, lambda one: one.register_kwh))
    return max((getattr(run[-1].totals - run[0].totals, f"{kind}_kwh") for run in runs), default=0.0)
