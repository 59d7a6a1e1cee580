"""Compare a choice of flow and temperatures with a check series.

A check series is a power, an energy or a volume that the log has too. If the chosen columns and units are right, they
give about the same heat or volume as it does.
"""

from typing import NamedTuple

import numpy as np

from ....models import Installation
from ....models.materials.water import Liquid
from ....models.rounding import decimal_step
from ....models.spec import Bools, Floats
from ..series import Series
from ..tables import ScaledUnit
from .roles import rough_celsius

# Relative differences. A heat meter's own error lies between these two.
AGREEMENT_LIMIT = 0.03
DISAGREEMENT_LIMIT = 0.10
_MAX_STEP_SHARE = 0.02  # a register's step must be less than this share of its increase


class ScaledSeries(NamedTuple):
    """A series with the unit that it is being tried in."""

    series: Series
    unit: ScaledUnit
    count_mode: str | None = None  # as in `LogChannel`

    def interpolate(self, time_ms: Floats) -> Floats:
        """Interpolate the preview to these times, in the standard unit.

        A resistance becomes roughly its temperature.
        """
        series_ms, values = self.series.preview
        values = values * self.unit.scale + self.unit.offset
        if self.unit.quantity == "resistance":
            values = rough_celsius(values)
        return np.interp(time_ms, series_ms, values, np.nan, np.nan)

    def increments(self, time_ms: Floats) -> Floats:
        """Return the amount that passes in each step between these times. A rate is integrated over hours."""
        if self.count_mode == "step":
            series_ms, values = self.series.preview
            return np.diff(np.interp(time_ms, series_ms, (values * self.unit.scale).cumsum(), np.nan, np.nan))
        values = self.interpolate(time_ms)
        return np.diff(values) if self.count_mode else (values[1:] + values[:-1]) / 2 * np.diff(time_ms) / 3.6e6


class CheckSeriesResult(NamedTuple):
    """The result of comparing a check series with the chosen flow and temperatures."""

    ratio: float  # the check series' amount over the computed one, in the same time; NaN if it cannot tell
    is_proportional: bool = False  # the ratio is about the same at high and at low load


def find_check_series(unassigned: list[Series]) -> list[Series]:
    """Return up to six of these series that can serve as check series, those of heat first."""
    with_role = [
        series
        for role in ("power", "energy", "volume")
        for series in unassigned
        if series.meaning.role == role and series.unit
    ]
    return [
        series
        for series in with_role
        if has_times(series) and (series.meaning.role == "power" or _is_register(series.values))
    ][:6]


def _is_register(values: Floats) -> bool:
    """Return whether the values rise as a register does, which may be reset, or drop out, now and then."""
    return bool((np.diff(values) < 0).sum() <= min(max(2, len(values) // 50), len(values) // 10))


def _register_breaks(register: Series, time_ms: Floats) -> Bools:
    """Mark the steps between these times in which a register falls, comes back, or stays at 0 after a fall."""
    series_ms, values = register.preview
    falls = np.diff(values) < 0
    is_broken = (np.convolve(falls, [1, 1, 1], "same") > 0) | ((values[:-1] == 0) & (falls.cumsum() > 0))
    return np.diff(np.interp(time_ms, series_ms, np.append(0, is_broken.cumsum()))) > 0


def has_times(series: Series) -> bool:
    """Return whether the series' preview has enough rows with times for a comparison."""
    return len(series.values) > 3 and bool(np.isfinite(series.preview[0][0]))


def compare_with_check_series(
    check_series: Series, flow: ScaledSeries, pair: tuple[ScaledSeries, ScaledSeries] | None, installation: Installation
) -> CheckSeriesResult:
    """Compare a check series with what the flow gives and, for heat, the `pair` of supply and return."""
    assert check_series.unit
    time_ms = flow.series.preview[0]
    time_ms = time_ms[:: len(time_ms) // 2000 + 1]
    computed = flow.increments(time_ms)
    is_mass = flow.unit.quantity == "mass flow"
    if check_series.meaning.role == "volume":
        computed = computed * (3.65 if is_mass else 1)  # from kg/s to m³/h, for warm water
    elif pair is None:
        return CheckSeriesResult(np.nan)
    else:
        computed = computed * _kwh_per_unit(time_ms, flow, pair, installation)
    logged = ScaledSeries(
        check_series, check_series.unit, None if check_series.meaning.role == "power" else "total"
    ).increments(time_ms)
    steps_ms = np.diff(time_ms)
    usable = np.isfinite(computed + logged) & (steps_ms <= 5 * np.median(steps_ms)) & (steps_ms > 0)
    if flow.count_mode:  # a register may be reset
        usable &= ~(flow.increments(time_ms) < 0)
    if check_series.meaning.role != "power":
        usable &= ~_register_breaks(check_series, time_ms)
    computed, logged = computed[usable], logged[usable]
    computed_sum, logged_sum = abs(float(computed.sum())), abs(float(logged.sum()))
    if usable.sum() < 3 or not logged_sum:
        return CheckSeriesResult(np.nan)
    if (
        check_series.meaning.role != "power"
        and _register_step(check_series.values) * check_series.unit.scale > _MAX_STEP_SHARE * logged_sum
    ):
        return CheckSeriesResult(np.nan)
    if not computed_sum:
        return CheckSeriesResult(np.inf)
    high_load = np.argsort(np.abs(computed) / steps_ms[usable])[len(computed) // 2 :]
    computed_share, logged_share = (
        abs(computed[high_load].sum()) / computed_sum,
        abs(logged[high_load].sum()) / logged_sum,
    )
    ratio = logged_sum / computed_sum
    if any(part.is_mark_unproven for part in check_series.parts):
        ratio = min(ratio, ratio / 1000, ratio * 1000, key=lambda reading: abs(np.log(reading)))
    return CheckSeriesResult(ratio, bool(abs(logged_share - computed_share) < AGREEMENT_LIMIT * computed_share))


def _kwh_per_unit(
    time_ms: Floats, flow: ScaledSeries, pair: tuple[ScaledSeries, ScaledSeries], installation: Installation
) -> Floats:
    """Return the heat per unit of flow in each step.

    The temperatures at a step's ends are weighted by the flows there.
    """
    supply_c, return_c = (temperature.interpolate(time_ms) for temperature in pair)
    water = Liquid(installation.fluid_table.clipped_c(np.nan_to_num(return_c)), installation.fluid_table)
    kg = 1 if flow.unit.quantity == "mass flow" else water.density_kg_m3 / 3600
    kwh = kg * water.heat_capacity_kj_kgk * (supply_c - return_c)
    weights = np.ones(len(time_ms)) if flow.count_mode else np.abs(flow.interpolate(time_ms)) + 1e-12
    return ((kwh * weights)[1:] + (kwh * weights)[:-1]) / (weights[1:] + weights[:-1])


def _register_step(register: Floats) -> float:
    """Return a register's resolution, or its smallest increase if it is updated less often than it is logged."""
    rises = np.diff(register)
    return float(rises[rises > 0].min()) if (rises == 0).any() else decimal_step(register, 1000)
