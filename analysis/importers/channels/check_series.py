"""A power, energy or volume that the file has too, as evidence for a choice of columns and units."""

from typing import NamedTuple

import numpy as np

from ....models import Installation
from ....models.materials.water import Liquid
from ....models.rounding import decimal_step
from ....models.spec import Bools, Floats
from ..series import Series
from ..tables import Scale

AGREES, DISAGREES = 0.03, 0.10  # a heat meter's own error lies between these
_COARSEST = 0.02  # of a register's gain, its step must be less


class Reading(NamedTuple):
    series: Series
    unit: Scale
    counts: str | None = None  # as in `Channel`

    def at(self, time_ms: Floats) -> Floats:
        """In the standard unit; a resistance as about its temperature."""
        own_ms, values = self.series.sample
        values = values * self.unit.scale + self.unit.offset
        if self.unit.quantity == "resistance":
            values = (values / (1000 if np.median(values) > 500 else 100) - 1) / 0.00385
        return np.interp(time_ms, own_ms, values, np.nan, np.nan)

    def gains(self, time_ms: Floats) -> Floats:
        """What passes in each step between these times."""
        if self.counts == "step":
            own_ms, values = self.series.sample
            return np.diff(np.interp(time_ms, own_ms, (values * self.unit.scale).cumsum(), np.nan, np.nan))
        values = self.at(time_ms)
        return np.diff(values) if self.counts else (values[1:] + values[:-1]) / 2 * np.diff(time_ms) / 3.6e6


class Comparison(NamedTuple):
    ratio: float  # what the witness says, over what the readings give in the same time; NaN if it cannot tell
    is_in_step: bool = False  # that is about the same at high and at low load


def witnesses(free: list[Series]) -> list[Series]:
    """Those of heat first."""
    found = [one for role in ("power", "energy", "volume") for one in free if one.meaning.role == role and one.unit]
    return [one for one in found if has_times(one) and (one.meaning.role == "power" or _is_register(one.values))][:6]


def _is_register(values: Floats) -> bool:
    """It may be reset, or drop out, now and then."""
    return bool((np.diff(values) < 0).sum() <= min(max(2, len(values) // 50), len(values) // 10))


def _breaks(register: Series, time_ms: Floats) -> Bools:
    """The steps between these times in which it falls, comes back, or lies at 0 after a fall."""
    own_ms, values = register.sample
    falls = np.diff(values) < 0
    is_broken = (np.convolve(falls, [1, 1, 1], "same") > 0) | ((values[:-1] == 0) & (falls.cumsum() > 0))
    return np.diff(np.interp(time_ms, own_ms, np.append(0, is_broken.cumsum()))) > 0


def has_times(series: Series) -> bool:
    return len(series.values) > 3 and bool(np.isfinite(series.sample[0][0]))


def compare(
    witness: Series, flow: Reading, pair: tuple[Reading, Reading] | None, installation: Installation
) -> Comparison:
    assert witness.unit
    time_ms = flow.series.sample[0]
    time_ms = time_ms[:: len(time_ms) // 2000 + 1]
    ours, is_mass = flow.gains(time_ms), flow.unit.quantity == "mass flow"
    if witness.meaning.role == "volume":
        ours = ours * (3.65 if is_mass else 1)
    elif pair is None:
        return Comparison(np.nan)
    else:
        ours = ours * _kwh_per_unit(time_ms, flow, pair, installation)
    theirs = Reading(witness, witness.unit, None if witness.meaning.role == "power" else "total").gains(time_ms)
    steps_ms = np.diff(time_ms)
    kept = np.isfinite(ours + theirs) & (steps_ms <= 5 * np.median(steps_ms)) & (steps_ms > 0)
    if flow.counts:  # a register may be reset
        kept &= ~(flow.gains(time_ms) < 0)
    if witness.meaning.role != "power":
        kept &= ~_breaks(witness, time_ms)
    ours, theirs = ours[kept], theirs[kept]
    our_sum, their_sum = abs(float(ours.sum())), abs(float(theirs.sum()))
    if kept.sum() < 3 or not their_sum:
        return Comparison(np.nan)
    if witness.meaning.role != "power" and _step(witness.values) * witness.unit.scale > _COARSEST * their_sum:
        return Comparison(np.nan)
    if not our_sum:
        return Comparison(np.inf)
    high = np.argsort(np.abs(ours) / steps_ms[kept])[len(ours) // 2 :]
    our_share, their_share = abs(ours[high].sum()) / our_sum, abs(theirs[high].sum()) / their_sum
    return Comparison(their_sum / our_sum, bool(abs(their_share - our_share) < AGREES * our_share))


def _kwh_per_unit(time_ms: Floats, flow: Reading, pair: tuple[Reading, Reading], installation: Installation) -> Floats:
    """For each step. The temperatures at its ends count as the flows there do."""
    supply_c, return_c = (one.at(time_ms) for one in pair)
    water = Liquid(installation.fluid_table.clipped_c(np.nan_to_num(return_c)), installation.fluid_table)
    kg = 1 if flow.unit.quantity == "mass flow" else water.density_kg_m3 / 3600
    kwh = kg * water.heat_capacity_kj_kgk * (supply_c - return_c)
    weights = np.ones(len(time_ms)) if flow.counts else np.abs(flow.at(time_ms)) + 1e-12
    return ((kwh * weights)[1:] + (kwh * weights)[:-1]) / (weights[1:] + weights[:-1])


def _step(register: Floats) -> float:
    """Its resolution, or what it gains between updates."""
    rises = np.diff(register)
    return float(rises[rises > 0].min()) if (rises == 0).any() else decimal_step(register, 1000)
