"""The heat signature: daily mean power against the outdoor temperature, P = P_base + s·max(t_balance − t, 0)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..spec import Bools, Floats
from .figures import MIN_COVERED_SHARE, Figures

MIN_SIGNATURE_DAYS = 7
MIN_OUTDOOR_RANGE_K = 5.0
MAX_EXTRAPOLATION_RATIO = 1.5  # beyond the days seen, the line is followed for this many times their range
# A few weeks do not show how the line drifts from month to month, nor that it steepens in the cold. These shares of the
# design power are fitted to eight heating seasons of two substations.
_DRIFT_DOWN, _DRIFT_UP, _STEEPENING_PER_K = 0.1, 0.2, 0.02
_MIN_WARM_DAYS = 3
_MAX_HEATED_C = 30.0  # beyond this, figures without a unit are probably in °F
_BEND_F = 10.0  # a bend must explain this many times a day's variance; picking the best of many inflates F


class HeatSignature(NamedTuple):
    """A point's heat signature, and the power that it predicts at the design temperature.

    What the days do not support is None, and `refusal` says why. The field names are keys of JSON output.
    """

    days: list[tuple[float, float]]  # the outdoor temperature and the power of each
    refusal: str | None = None
    slope_kw_k: float | None = None  # per kelvin colder
    kw_at_0_c: float | None = None
    base_kw: float | None = None  # only if days above the balance temperature were seen
    balance_c: float | None = None
    design_outdoor_c: float | None = None
    design_kw: float | None = None
    design_u95_kw: float | None = None  # the wider side of the interval
    design_low_kw: float | None = None  # the interval's ends, for the mean of one such day
    design_high_kw: float | None = None
    design_peak_kw: float | None = None  # the highest hour of a winter that gets so cold
    design_peak_low_kw: float | None = None
    design_peak_high_kw: float | None = None
    design_delta_t_k: float | None = None  # the mean of the colder half of the days
    design_flow_m3h: float | None = None  # what carries the design peak at that Δt
    design_flow_low_m3h: float | None = None
    design_flow_high_m3h: float | None = None


def heat_signature(
    days: Iterable[Figures], design_outdoor_c: float | None, u95_share: float, is_unit_assumed: bool = True
) -> HeatSignature | None:
    """Fit the heat signature to a point's days. `u95_share` is the heat's relative uncertainty.

    Return None if the days allow no signature at all (no outdoor temperature, or cooling) and no design temperature is
    asked about.
    """
    days = [day for day in days if day.outdoor_s]
    if not days or sum(day.cooling_kwh - day.heat_kwh for day in days) > 0:
        refusal = "cooling" if days else "no outdoor temperature"
        return None if design_outdoor_c is None else HeatSignature([], refusal, design_outdoor_c=design_outdoor_c)
    full_days = [day for day in days if day.outdoor_s >= MIN_COVERED_SHARE * 86_400]
    signature = HeatSignature(
        [(day.outdoor_c_s / day.outdoor_s, 3600 * day.heat_kwh / day.measured_s) for day in full_days],
        design_outdoor_c=design_outdoor_c,
    )
    if len(full_days) < MIN_SIGNATURE_DAYS:
        return signature._replace(refusal="too few days")
    signature = _add_design_peak(_fit_line(signature, u95_share, is_unit_assumed), full_days)
    return _add_design_flow(signature, full_days)


def _add_design_flow(signature: HeatSignature, days: list[Figures]) -> HeatSignature:
    """Add the flows that carry the design peak and its range, at the water per kWh of the colder half of the days."""
    median_c = np.median([t_c for t_c, _ in signature.days])
    cold = Figures.merge(day for day, (t_c, _) in zip(days, signature.days, strict=True) if t_c <= median_c)
    if signature.design_peak_kw is None or not cold.m3_per_mwh:
        return signature
    m3_per_kwh = cold.m3_per_mwh / 1000
    return signature._replace(
        design_delta_t_k=cold.delta_t_mean_k,
        design_flow_m3h=m3_per_kwh * signature.design_peak_kw,
        design_flow_low_m3h=m3_per_kwh * (signature.design_peak_low_kw or 0),
        design_flow_high_m3h=m3_per_kwh * (signature.design_peak_high_kw or 0),
    )


def _add_design_peak(signature: HeatSignature, days: list[Figures]) -> HeatSignature:
    """Add the design peak: the day's mean, plus the highest hour's margin over it on the colder half of the days.

    That margin may stay as it is, like a morning's showers, or grow with the load, like heating up after the night.
    Or it may vanish, once the plant runs flat out. The range holds all three.
    No figure is less than an hour that was measured in milder weather.
    """
    mean_kw, low_kw, high_kw = signature.design_kw, signature.design_low_kw, signature.design_high_kw
    rows = [
        (*means, max(day.hourly_kw))
        for means, day in zip(signature.days, days, strict=True)
        if day.hourly_kw and means[1] > 0
    ]
    if mean_kw is None or low_kw is None or high_kw is None or len(rows) < MIN_SIGNATURE_DAYS:
        return signature
    t_c, day_kw, hour_kw = np.transpose(rows)
    is_cold = t_c <= np.median(t_c)
    margins_kw = np.maximum(hour_kw - day_kw, 0)[is_cold]
    factor = 1 + float(margins_kw.sum() / day_kw[is_cold].sum())
    measured_kw = float(hour_kw[t_c >= signature.design_outdoor_c].max(initial=0))
    return signature._replace(
        design_peak_kw=max((mean_kw + float(margins_kw.mean()) + mean_kw * factor) / 2, measured_kw),
        design_peak_low_kw=max(low_kw, measured_kw),
        design_peak_high_kw=max(high_kw + float(margins_kw.max()), high_kw * factor, measured_kw),
    )


def _fit_line(signature: HeatSignature, u95_share: float, is_unit_assumed: bool) -> HeatSignature:
    """Fit a line through the heated days, and extrapolate it to the design temperature."""
    design_outdoor_c = signature.design_outdoor_c
    all_c, all_kw = np.transpose(signature.days)
    is_heated = _find_heated_days(all_c, all_kw)
    t_c, kw = all_c[is_heated], all_kw[is_heated]
    if (range_k := float(np.ptp(t_c))) < MIN_OUTDOOR_RANGE_K:
        return signature._replace(refusal="too narrow")

    count = len(t_c)
    spread_k2 = float(((t_c - t_c.mean()) ** 2).sum())
    slope_kw_k = float(-((t_c - t_c.mean()) * kw).sum() / spread_k2)
    at_0_kw = float(kw.mean() + slope_kw_k * t_c.mean())
    residuals_kw = kw - (at_0_kw - slope_kw_k * t_c)
    variance_kw2 = float(residuals_kw @ residuals_kw) / (count - 2)
    # Weather and habits last for days, so neighbouring days tell less than independent ones would.
    autocorrelation = min(
        max(float(residuals_kw[1:] @ residuals_kw[:-1]) / (float(residuals_kw @ residuals_kw) or 1), 0), 0.9
    )
    inflation = (1 + autocorrelation) / (1 - autocorrelation)
    student_t = student_t_95(max(count / inflation - 2, 3))
    slope_u95_kw_k = student_t * math.sqrt(inflation * variance_kw2 / spread_k2)
    if slope_kw_k <= max(slope_u95_kw_k, 1e-9 * abs(at_0_kw)):
        return signature._replace(refusal="no dependence")

    if is_unit_assumed and t_c.max() > _MAX_HEATED_C:
        return signature._replace(refusal="too warm")

    def is_in_reach(at_c: float) -> bool:
        return t_c.min() - MAX_EXTRAPOLATION_RATIO * range_k <= at_c <= t_c.max() + MAX_EXTRAPOLATION_RATIO * range_k

    base_kw = None if is_heated.all() else float(all_kw[~is_heated].mean())
    balance_c = (at_0_kw - (base_kw or 0)) / slope_kw_k
    signature = signature._replace(
        slope_kw_k=slope_kw_k,
        kw_at_0_c=at_0_kw,
        base_kw=base_kw,
        balance_c=balance_c if is_in_reach(balance_c) else None,
    )
    if design_outdoor_c is None:
        return signature
    if not is_in_reach(design_outdoor_c):
        return signature._replace(refusal="too far")
    design_kw = max(at_0_kw - slope_kw_k * design_outdoor_c, base_kw or 0)
    leverage = inflation * (1 / count + (design_outdoor_c - t_c.mean()) ** 2 / spread_k2)
    u95_kw = math.hypot(student_t * math.sqrt(variance_kw2 * (1 + leverage)), u95_share * design_kw)
    below_kw = math.hypot(u95_kw, _DRIFT_DOWN * design_kw)
    beyond_k = max(float(t_c.min()) - design_outdoor_c, 0)
    above_kw = math.hypot(u95_kw, _DRIFT_UP * design_kw) + _STEEPENING_PER_K * beyond_k * design_kw
    ends = {"design_low_kw": max(design_kw - below_kw, 0), "design_high_kw": design_kw + above_kw}
    return signature._replace(design_kw=design_kw, design_u95_kw=above_kw, **ends)


def _find_heated_days(t_c: Floats, kw: Floats) -> Bools:
    """Return which days lie below the bend, or all days if a straight line fits as well."""

    def squares_kw2(bend_c: float) -> float:
        below_k, centred_kw = np.maximum(bend_c - t_c, 0), kw - kw.mean()
        below_k -= below_k.mean()
        return float(centred_kw @ centred_kw - max(below_k @ centred_kw, 0) ** 2 / (below_k @ below_k or 1))

    sorted_c = np.sort(t_c)
    if len(t_c) >= MIN_SIGNATURE_DAYS + _MIN_WARM_DAYS:
        bend_c = min(np.linspace(sorted_c[MIN_SIGNATURE_DAYS - 1], sorted_c[-_MIN_WARM_DAYS], 200), key=squares_kw2)
        if squares_kw2(sorted_c[-1]) - squares_kw2(bend_c) > _BEND_F * squares_kw2(bend_c) / (len(t_c) - 3) + 1e-9:
            return t_c <= bend_c
    return np.ones(len(t_c), bool)


def student_t_95(degrees: float) -> float:
    """Return the two-sided 95 % point of Student's t for these degrees of freedom.

    The series is from Abramowitz and Stegun, 26.7.5, and is within 0.2 % from 3 degrees up.
    """
    return 1.959964 + 2.372272 / degrees + 2.822499 / degrees**2 + 2.555850 / degrees**3 + 1.589534 / degrees**4
