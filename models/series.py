"""`heat`, which computes a whole series of readings in one call."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .columns import as_readings, as_seconds
from .flags import FLAGS
from .installation import Installation
from .integration.gap_limits import GAP_STEPS, SIMILAR_STEP_RATIO, local_gap_limits_s
from .integration.totals import Totals
from .meter import BATCH_SAMPLES, Meter, State
from .rounding import format_duration
from .samples import Samples
from .spec import Floats

_MAX_TIME_S = 1e11  # the year 5138; a larger number is in milliseconds or a finer unit


class HeatWarning(UserWarning):
    """A result may not be what it seems, as when most of its time could not be integrated.

    Examples
    --------
    To make each such warning an error:

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=HeatWarning):
    ...     heat([0], 15, 90, 60)
    Traceback (most recent call last):
    heatclamp.models.series.HeatWarning: the times span no time, so there is no heat to integrate
    """


def heat(
    time_s: ArrayLike,
    flow_m3h: ArrayLike,
    t_supply_c: ArrayLike,
    t_return_c: ArrayLike,
    installation: Installation | None = None,
) -> Totals:
    """Return the totals of a whole series of readings.

    A step above `installation.max_gap_s` is missing time. If that is not stated and the usual step is longer than its
    default of 60 s, the limit is five usual steps, as in `heatclamp replay`.

    Parameters
    ----------
    time_s
        Seconds, durations or datetimes that do not decrease, as a list or as a column of numpy, pandas or polars.
    flow_m3h, t_supply_c, t_return_c
        The flow in m³/h and the two temperatures in °C. Each is such a column, or one number for all times.
    installation
        The point's settings. Without it, the sensors are in the water and the budget is the published one.

    Returns
    -------
    Totals
        The heat and the cooling in kWh with their uncertainties, the volume in m³, and the missing time in s.

    Raises
    ------
    ValueError
        If an argument is wrong. The message names it.

    Warns
    -----
    HeatWarning
        If most of the time was not integrated, with the cause.

    Examples
    --------
    >>> print(heat(range(0, 3601, 10), flow_m3h=15, t_supply_c=90, t_return_c=60))
    Heat 515 ± 10 kWh, volume 15.000 m³, from 361 samples
    """
    if not isinstance(installation, Installation | None):
        raise ValueError("installation must be an Installation; make one with Installation(...) or load_installation")
    installation = installation or Installation()
    times_s = np.atleast_1d(as_seconds("time_s", time_s))
    _require_usable_times(times_s)
    given = {"flow_m3h": flow_m3h, "t_supply_c": t_supply_c, "t_return_c": t_return_c}
    samples = Samples(times_s, **{name: as_readings(name, values) for name, values in given.items()})  # pyright: ignore[reportArgumentType]
    steps_s = np.diff(times_s, prepend=times_s[:1])
    if "max_gap_s" not in installation.model_fields_set and (step_s := _long_step_s(steps_s, installation.max_gap_s)):
        installation = installation.replace(max_gap_s=GAP_STEPS * step_s)
        samples = replace(samples, max_gap_s=local_gap_limits_s(steps_s, step_s)[0])
    meter, state = Meter(installation), State()
    for start in range(0, len(samples), BATCH_SAMPLES):
        state = meter.compute(samples[start : start + BATCH_SAMPLES], state).state
    if cause := _why_mostly_missing(state.totals, float(steps_s.sum()), installation.max_gap_s):
        warnings.warn(cause, HeatWarning, stacklevel=2)
    return state.totals


def _require_usable_times(time_s: Floats) -> None:
    if not np.isfinite(time_s).all():
        raise ValueError("time_s must be finite, and has missing times; drop those rows, and sort the samples")
    if len(falls := np.flatnonzero(np.diff(time_s) < 0)):
        remedy = "sort the samples first, and give local times their zone"
        raise ValueError(f"time_s must not decrease, and does at index {falls[0] + 1}; {remedy}")
    if len(time_s) and abs(time_s[-1]) > _MAX_TIME_S:
        raise ValueError("time_s is too large for seconds; divide milliseconds by 1000, or give datetimes")


def _long_step_s(steps_s: Floats, limit_s: float) -> float | None:
    """Return the usual step if it is above the limit, even if only by its jitter, and else None."""
    if not (steps_s := steps_s[steps_s > 0]).size:
        return None
    usual_s = float(np.median(steps_s))
    return usual_s if steps_s[steps_s <= SIMILAR_STEP_RATIO * usual_s].max() > limit_s else None


def _why_mostly_missing(totals: Totals, span_s: float, max_gap_s: float) -> str | None:
    """Return the warning for a series of which at most half was integrated, or None if more was."""
    if not span_s:
        return "the times span no time, so there is no heat to integrate"
    missing_s = totals.missing_s if totals.samples > 1 else span_s
    if missing_s < span_s / 2 and totals.invalid_samples <= totals.samples:
        return None
    if (totals.invalid_samples and sum(totals.voided_s.values()) >= missing_s / 2) or not totals.samples:
        flag = next(iter(totals.voided_s_by_rank), "not_a_number")
        cause = (
            f"{totals.invalid_samples} of {totals.count} samples are invalid, mostly as {flag}: {FLAGS[flag].meaning}"
        )
    else:
        cause = f"its steps are above the gap limit of {max_gap_s:g} s; state another with Installation(max_gap_s=...)"
    return f"{format_duration(missing_s)} of {format_duration(span_s)} were not integrated, since {cause}"
