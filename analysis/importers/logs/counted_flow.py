"""A flow from a volume register or from pulses. Its trapezoids add up to the volume that was counted."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from ....models.spec import Bools, Floats
from .gap_limit import GapLimit
from .row_anomalies import OddRows
from .row_order import with_neighbours

_LEAP = 30  # times the usual highest gain


def as_flow(frames: Iterable[pl.DataFrame], counts: str, limit: GapLimit, odd_rows: OddRows) -> Iterator[pl.DataFrame]:
    """`flow_m3h` comes in as m³: a running "total", or that of each "step"."""
    for rows, own in with_neighbours(frames):
        time_ms, volume_m3 = rows["time_ms"].to_numpy(), rows["flow_m3h"].to_numpy()
        steps_s = np.diff(time_ms) / 1000
        is_counted = steps_s <= rows["max_gap_s"].fill_null(limit.usual_s).to_numpy()[1:]
        with np.errstate(all="ignore"):
            if counts == "total":
                gains_m3 = np.diff(volume_m3)
                is_break = is_counted & _is_break(gains_m3 / steps_s)
                odd_rows.resets.add(rows["line"][own].filter(np.append(False, is_break)[own]))
                is_counted &= ~is_break
                flow_m3h = 3600 * _both_sides(gains_m3, is_counted) / _both_sides(steps_s, is_counted)
            else:
                flow_m3h = (
                    3600 * volume_m3 * _both_sides(np.ones(len(steps_s)), is_counted) / _both_sides(steps_s, is_counted)
                )
                flow_m3h[1:][~is_counted] = np.nan  # the row after a gap may hold all of it, or none
        yield rows[own].with_columns(flow_m3h=flow_m3h[own])


def _both_sides(of_steps: Floats, is_counted: Bools) -> Floats:
    """For each row, the sum of the step before it and the step after."""
    padded = np.pad(np.where(is_counted, of_steps, 0), 1)
    return padded[:-1] + padded[1:]


def _is_break(rates: Floats) -> Bools:
    """A register that is reset or runs over falls; after an exchange it may leap."""
    rising = rates[rates > 0]
    return (rates < 0) | (
        rates > _LEAP * np.quantile(rising, 0.99 if len(rising) > 500 else 0.9, method="lower")
        if len(rising)
        else False
    )
