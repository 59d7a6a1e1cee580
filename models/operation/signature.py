"""The heat signature: daily mean power against the outdoor temperature, P = P_base + s·max(t_balance − t, 0)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..spec import Bools, Floats
from .figures import LEAST_SHARE, Figures

LEAST_DAYS = 7
LEAST_RANGE_K = 5.0
FURTHEST = 1.5  # beyond the days seen, the line is followed for this many times their range
# A few weeks do not show how the line drifts from month to month, nor that it steepens in the cold. These shares of the
# design power are fitted to eight heating seasons of two substations.
_DRIFT_DOWN, _DRIFT_UP, _STEEPENING_PER_K = 0.1, 0.2, 0.02
_LEAST_WARM_DAYS = 3
_WARMEST_HEATED_C = 30.0  # beyond this, figures without a unit are probably in °F
_BEND_F = 10.0  # a bend must explain this many times a day's variance; picking the best of many inflates F


class Signature(NamedTuple):
    """What the days do not support is None, and `refusal` says why."""

    days: list[tuple[float, float]]  # the outdoor temperature and the power of each
    refusal: str | None = None
    slope_kw_k: float | None = None  # per kelvin colder
    kw_at_0_c: float | None = None
    base_kw: float | None = None  # only if days above the balance temperature were seen
    balance_c: float | None = None
    design_outdoor_c: float | None = None
    design_kw: float | None = None
    design_u95_kw: float | None = None  # the wider side of the interval
    design_low_kw: float | None = None  # its ends, for the mean of one such day
    design_high_kw: float | None = None
    design_peak_kw: float | None = None  # the highest hour of a winter that gets so cold
    design_peak_low_kw: float | None = None
    design_peak_high_kw: float | None = None


def heat_signature(
    days: Iterable[Figures], design_outdoor_c: float | None, u95_share: float, is_unit_assumed: bool = True
) -> Signature | None:
    """None if there is no outdoor temperature and no question. `u95_share` is the heat's relative uncertainty."""
    days = [one for one in days if one.outdoor_s]
    if not days or sum(one.cooling_kwh - one.heat_kwh for one in days) > 0:
        refusal = "cooling" if days else "no outdoor temperature"
        return None if design_outdoor_c is None else Signature([], refusal, design_outdoor_c=design_outdoor_c)
    whole = [one for one in days if one.outdoor_s >= LEAST_SHARE * 86_400]
    found = Signature(
        [(one.outdoor_c_s / one.outdoor_s, 3600 * one.heat_kwh / one.measured_s) for one in whole],
        design_outdoor_c=design_outdoor_c,
    )
    if len(whole) < LEAST_DAYS:
        return found._replace(refusal="too few days")
    return _with_peak(_fitted(found, u95_share, is_unit_assumed), whole)


def _with_peak(found: Signature, days: list[Figures]) -> Signature:
    """The day's mean, plus what the highest hour has lain above it on the colder half of the days.

    That margin may stay as it is, like a morning's showers, or grow with the load, like heating up after the night.
    Or it may vanish, once the plant runs flat out. The range holds all three.
    No figure is less than an hour that was measured in milder weather.
    """
    mean_kw, low_kw, high_kw = found.design_kw, found.design_low_kw, found.design_high_kw
    rows = [
        (*own, max(day.hourly_kw)) for own, day in zip(found.days, days, strict=True) if day.hourly_kw and own[1] > 0
    ]
    if mean_kw is None or low_kw is None or high_kw is None or len(rows) < LEAST_DAYS:
        return found
    t_c, day_kw, hour_kw = np.transpose(rows)
    is_cold = t_c <= np.median(t_c)
    margins_kw = np.maximum(hour_kw - day_kw, 0)[is_cold]
    factor = 1 + float(margins_kw.sum() / day_kw[is_cold].sum())
    seen_kw = float(hour_kw[t_c >= found.design_outdoor_c].max(initial=0))
    return found._replace(
        design_peak_kw=max((mean_kw + float(margins_kw.mean()) + mean_kw * factor) / 2, seen_kw),
        design_peak_low_kw=max(low_kw, seen_kw),
        design_peak_high_kw=max(high_kw + float(margins_kw.max()), high_kw * factor, seen_kw),
    )


def _fitted(found: Signature, u95_share: float, is_unit_assumed: bool) -> Signature:
    """A line through the heated days, and what it gives at the design temperature."""
    design_outdoor_c = found.design_outdoor_c
    all_c, all_kw = np.transpose(found.days)
    is_heated = _heated(all_c, all_kw)
    t_c, kw = all_c[is_heated], all_kw[is_heated]
    if (range_k := float(np.ptp(t_c))) < LEAST_RANGE_K:
        return found._replace(refusal="too narrow")

    count, spread_k2 = len(t_c), float(((t_c - t_c.mean()) ** 2).sum())
    slope_kw_k = float(-((t_c - t_c.mean()) * kw).sum() / spread_k2)
    at_0_kw = float(kw.mean() + slope_kw_k * t_c.mean())
    off_kw = kw - (at_0_kw - slope_kw_k * t_c)
    variance_kw2 = float(off_kw @ off_kw) / (count - 2)
    # Weather and habits last for days, so neighbouring days tell less than independent ones would.
    alike = min(max(float(off_kw[1:] @ off_kw[:-1]) / (float(off_kw @ off_kw) or 1), 0), 0.9)
    inflation = (1 + alike) / (1 - alike)
    factor = student_95(max(count / inflation - 2, 3))
    if slope_kw_k <= max(factor * math.sqrt(inflation * variance_kw2 / spread_k2), 1e-9 * abs(at_0_kw)):
        return found._replace(refusal="no dependence")

    if is_unit_assumed and t_c.max() > _WARMEST_HEATED_C:
        return found._replace(refusal="too warm")

    def is_in_reach(at_c: float) -> bool:
        return t_c.min() - FURTHEST * range_k <= at_c <= t_c.max() + FURTHEST * range_k

    base_kw = None if is_heated.all() else float(all_kw[~is_heated].mean())
    balance_c = (at_0_kw - (base_kw or 0)) / slope_kw_k
    found = found._replace(
        slope_kw_k=slope_kw_k,
        kw_at_0_c=at_0_kw,
        base_kw=base_kw,
        balance_c=balance_c if is_in_reach(balance_c) else None,
    )
    if design_outdoor_c is None:
        return found
    if not is_in_reach(design_outdoor_c):
        return found._replace(refusal="too far")
    design_kw = max(at_0_kw - slope_kw_k * design_outdoor_c, base_kw or 0)
    of_line = inflation * (1 / count + (design_outdoor_c - t_c.mean()) ** 2 / spread_k2)
    u95_kw = math.hypot(factor * math.sqrt(variance_kw2 * (1 + of_line)), u95_share * design_kw)
    below_kw = math.hypot(u95_kw, _DRIFT_DOWN * design_kw)
    beyond_k = max(float(t_c.min()) - design_outdoor_c, 0)
    above_kw = math.hypot(u95_kw, _DRIFT_UP * design_kw) + _STEEPENING_PER_K * beyond_k * design_kw
    ends = {"design_low_kw": max(design_kw - below_kw, 0), "design_high_kw": design_kw + above_kw}
    return found._replace(design_kw=design_kw, design_u95_kw=above_kw, **ends)


def _heated(t_c: Floats, kw: Floats) -> Bools:
    """The days below the bend, or all if a straight line does as well."""

    def squares_kw2(bend_c: float) -> float:
        below_k, off_kw = np.maximum(bend_c - t_c, 0), kw - kw.mean()
        below_k -= below_k.mean()
        return float(off_kw @ off_kw - max(below_k @ off_kw, 0) ** 2 / (below_k @ below_k or 1))

    in_order = np.sort(t_c)
    if len(t_c) >= LEAST_DAYS + _LEAST_WARM_DAYS:
        bend_c = min(np.linspace(in_order[LEAST_DAYS - 1], in_order[-_LEAST_WARM_DAYS], 200), key=squares_kw2)
        if squares_kw2(in_order[-1]) - squares_kw2(bend_c) > _BEND_F * squares_kw2(bend_c) / (len(t_c) - 3) + 1e-9:
            return t_c <= bend_c
    return np.ones(len(t_c), bool)


def student_95(freedom: float) -> float:
    """The two-sided 95 % point of Student's t (Abramowitz and Stegun, 26.7.5). Within 0.2 % from 3 degrees up."""
    return 1.959964 + 2.372272 / freedom + 2.822499 / freedom**2 + 2.555850 / freedom**3 + 1.589534 / freedom**4
