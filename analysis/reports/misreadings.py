"""Differences from an inline meter that are not errors of measurement, and so allow no verdict.

The register may have been read in the wrong unit, may count the other kind of energy, or may have stood still.
"""

from itertools import groupby
from typing import Literal, NamedTuple

from ...devices.units import UNITS
from ...models import Totals
from ...ui import Phrase, phrase
from .registers import MeterDisplay, PairedReading

MisreadingCause = Literal["unit", "standstill", "kind"]
_DISPLAY_UNITS = ("kWh", "MWh", "GJ", "MJ", "Wh", "Gcal")
_TOLERANCE = 0.15  # once a wrong factor is removed, the meter's own error and ours still remain


class Misreading(NamedTuple):
    """The likely cause of a large difference, and its explanation for the user."""

    cause: MisreadingCause
    explanation: Phrase


def find_misreading(
    gain_kwh: float, ours: Totals, kind: str, kwh: float, readings: list[PairedReading], display: MeterDisplay
) -> Misreading | None:
    """Look for a harmless explanation before a meter is failed. `kwh` is what its register should have gained."""
    other = "heat" if kind == "cooling" else "cooling"
    other_kwh = getattr(ours, f"{other}_kwh")
    for key, likely_kwh in (("other kind", other_kwh), ("both kinds", other_kwh + kwh)):
        if _is_near(gain_kwh, likely_kwh) and abs(gain_kwh - likely_kwh) < abs(gain_kwh - kwh) / 2:
            return Misreading("kind", phrase(key, kind=phrase(f"of {kind}"), other=phrase(f"of {other}")))
    if 0 < kwh - gain_kwh <= 2 * _max_during_standstill_kwh(readings, kind):
        return Misreading("standstill", phrase("stood still", other=phrase(f"of {other}")))
    if 0.5 < gain_kwh / kwh < 2:
        return None
    return Misreading("unit", _explain_by_unit(gain_kwh, kwh, display) or phrase("factor of two"))


def _is_near(value: float, expected: float) -> bool:
    return abs(value - expected) < _TOLERANCE * expected


def _explain_by_unit(gain_kwh: float, kwh: float, display: MeterDisplay) -> Phrase | None:
    """Return the explanation if another unit, or a power of ten, would make the register agree."""
    shown = gain_kwh / display.unit_kwh
    for name in _DISPLAY_UNITS:
        if _is_near(shown * UNITS[name].scale, kwh):
            return phrase("other unit", unit=display.unit, other=name)
    for factor in (10, 100, 1000):
        if _is_near(gain_kwh * factor, kwh) or _is_near(gain_kwh / factor, kwh):
            return phrase("power of ten", factor=factor)
    return None


def _max_during_standstill_kwh(readings: list[PairedReading], kind: str) -> float:
    """Return the most energy that we measured while the register did not move."""
    runs = (list(same) for _, same in groupby(readings, lambda reading: reading.register_kwh))
    return max((getattr(run[-1].totals - run[0].totals, f"{kind}_kwh") for run in runs), default=0.0)
