"""Derive a flow from a volume register or from pulses, such that its trapezoids add up to the counted volume."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from ....common.rollover import CounterFormat
from ....models.rounding import decimal_step
from ....models.spec import Bools, Floats
from .gap_limit import GapLimit
from .row_anomalies import RowAnomalies
from .row_order import with_neighbours

_LEAP_FACTOR = 30  # times the highest usual rate
_ROLLOVER_FACTOR = 4  # the rate across a rollover is within this factor of the rates beside it


def volume_to_flow(
    frames: Iterable[pl.DataFrame], count_mode: str, m3_per_unit: float, gap_limit: GapLimit, anomalies: RowAnomalies
) -> Iterator[pl.DataFrame]:
    """Convert the column `flow_m3h`, which comes in as m³, to a flow.

    The `count_mode` says whether it holds a running "total", or the volume of each "step". `m3_per_unit` is the
    size of the unit in which it was logged.
    """
    for rows, inner in with_neighbours(frames):
        time_ms, volume_m3 = rows["time_ms"].to_numpy(), rows["flow_m3h"].to_numpy()
        steps_s = np.diff(time_ms) / 1000
        is_counted = steps_s <= rows["max_gap_s"].fill_null(gap_limit.usual_s).to_numpy()[1:]
        with np.errstate(all="ignore"):
            if count_mode == "total":
                ranges_m3 = _rollover_ranges_m3(volume_m3, steps_s, m3_per_unit)
                increments_m3 = np.diff(volume_m3) + ranges_m3
                anomalies.rollovers.add(
                    rows["line"][inner].filter(np.append(False, is_counted & (ranges_m3 > 0))[inner])
                )
                is_break = is_counted & _is_break(increments_m3 / steps_s)
                anomalies.resets.add(rows["line"][inner].filter(np.append(False, is_break)[inner]))
                is_counted &= ~is_break
                flow_m3h = (
                    3600 * _sum_adjacent_steps(increments_m3, is_counted) / _sum_adjacent_steps(steps_s, is_counted)
                )
            else:
                step_counts = _sum_adjacent_steps(np.ones(len(steps_s)), is_counted)
                flow_m3h = 3600 * volume_m3 * step_counts / _sum_adjacent_steps(steps_s, is_counted)
                flow_m3h[1:][~is_counted] = np.nan  # the row after a gap may hold all the gap's volume, or none
        yield rows[inner].with_columns(flow_m3h=flow_m3h[inner])


def _rollover_ranges_m3(volume_m3: Floats, steps_s: Floats, m3_per_unit: float) -> Floats:
    """Return the register's range for each step in which it rolls over, and 0 for the others."""
    rates = np.diff(volume_m3) / steps_s
    ranges_m3 = np.zeros(len(rates))
    for index in np.flatnonzero(rates < 0):
        beside = rates[max(index - 1, 0) : index + 2]
        if len(beside := beside[beside >= 0]):
            step_m3 = m3_per_unit * decimal_step(volume_m3[max(index - 1, 0) : index + 3] / m3_per_unit)
            min_gain_m3 = beside.min() * steps_s[index] / _ROLLOVER_FACTOR - step_m3
            max_gain_m3 = beside.max() * steps_s[index] * _ROLLOVER_FACTOR + step_m3
            before_m3, after_m3 = volume_m3[index : index + 2]
            ranges_m3[index] = (
                CounterFormat([step_m3]).rollover_range(before_m3, after_m3, min_gain_m3, max_gain_m3) or 0
            )
    return ranges_m3


def _sum_adjacent_steps(per_step: Floats, is_counted: Bools) -> Floats:
    """Return for each row the sum of the step before it and the step after it, as far as they are counted."""
    padded = np.pad(np.where(is_counted, per_step, 0), 1)
    return padded[:-1] + padded[1:]


def _is_break(rates: Floats) -> Bools:
    """Mark the steps in which a register falls, as when it is reset, or leaps, as after an exchange."""
    rising = rates[rates > 0]
    if not len(rising):
        return rates < 0
    usual_highest = np.quantile(rising, 0.99 if len(rising) > 500 else 0.9, method="lower")
    return (rates < 0) | (rates > _LEAP_FACTOR * usual_highest)
