"""A power, energy or volume that the file has too, as evidence for a choice of columns and units."""

from typing import NamedTuple

import numpy as np

from ...models import Installation
from ...models.matter.water import Liquid
from ...models.rounding import decimal_step
from ...models.spec import Floats
from ..series import Series
from ..tables import Scale

AGREES, DISAGREES = 0.03, 0.10  # a heat meter's own error lies between these
_COARSEST = 0.02  # of a register's gain, its step must be less


class Reading(NamedTuple):
    series: Series
    unit: Scale

    def at(self, time_ms: Floats) -> Floats:
        own_ms, values = self.series.sample
        return np.interp(time_ms, own_ms, values * self.unit.scale + self.unit.offset, np.nan, np.nan)


def witnesses(free: list[Series]) -> list[Series]:
    """Those of heat first."""
    found = [one for role in ("power", "energy", "volume") for one in free if one.meaning.role == role and one.unit]
    return [
        one for one in found if has_times(one) and (one.meaning.role == "power" or (np.diff(one.values) >= 0).all())
    ][:6]


def has_times(series: Series) -> bool:
    return len(series.values) > 3 and bool(np.isfinite(series.sample[0][0]))


def ratio(witness: Series, flow: Reading, pair: tuple[Reading, Reading] | None, installation: Installation) -> float:
    """What the witness says, over what the readings give in the same time. NaN if it cannot tell."""
    assert witness.unit
    time_ms = flow.series.sample[0]
    time_ms = time_ms[:: len(time_ms) // 2000 + 1]
    ours, theirs = flow.at(time_ms), Reading(witness, witness.unit).at(time_ms)
    is_mass = flow.unit.quantity == "mass flow"
    if witness.meaning.role == "volume":
        ours = ours * (3.65 if is_mass else 1)
    elif pair is None:
        return np.nan
    else:
        supply_c, return_c = (one.at(time_ms) for one in pair)
        water = Liquid(installation.fluid_table.clipped_c(np.nan_to_num(return_c)), installation.fluid_table)
        ours = (
            ours * (1 if is_mass else water.density_kg_m3 / 3600) * water.heat_capacity_kj_kgk * (supply_c - return_c)
        )
    steps_h = np.diff(time_ms) / 3.6e6
    our_gains = (ours[1:] + ours[:-1]) / 2 * steps_h
    gains = (theirs[1:] + theirs[:-1]) / 2 * steps_h if witness.meaning.role == "power" else np.diff(theirs)
    kept = np.isfinite(our_gains + gains) & (steps_h <= 5 * np.median(steps_h))
    our_sum, their_sum = abs(float(our_gains[kept].sum())), abs(float(gains[kept].sum()))
    if kept.sum() < 3 or not their_sum:
        return np.nan
    if witness.meaning.role != "power" and _step(witness.values) * witness.unit.scale > _COARSEST * their_sum:
        return np.nan
    return their_sum / our_sum if our_sum else np.inf


def _step(register: Floats) -> float:
    """Its resolution, or what it gains between updates."""
    rises = np.diff(register)
    return float(rises[rises > 0].min()) if (rises == 0).any() else decimal_step(register, 1000)
