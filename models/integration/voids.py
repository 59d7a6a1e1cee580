"""The account of void samples: how much time each flag has voided, and what a trapezoid across them may have missed.

A sample without a reading only lengthens a step, which the term for sampling covers. A rejected reading may have been
rejected because of what the plant did just then, so it adds to the uncertainty [ours]:

- A spike may have been real. The energy that it would have added or taken is the half-width of the term `rejected`.
  These add up linearly, since a plant that is misjudged once is misjudged each time.
- During other rejected readings, the power may have lain anywhere in the range of the last day or two. That range,
  times their time, is the half-width of an error that adds to the variance from sampling.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..arrays import all_true, highest, lowest
from ..flags import FLAG_BITS, VOIDING_BITS, flag_names
from ..installation import Installation
from ..screening.spikes import Rejection
from ..spec import Bools, Floats, Ints
from ..uncertainty.term import ROOT_3
from ..uncertainty.transient_terms import REJECTED_TERM
from .energy import IntegrationBatch
from .totals import RunningTotals

_RANGE_LASTS_S = 86_400.0
_NO_READING_BITS = sum(FLAG_BITS[name] for name in ("link_down", "no_reply", "bad_reply", "refused", "not_a_number"))


class PowerRange(NamedTuple):
    """The lowest and the highest valid power of one interval of `_RANGE_LASTS_S`."""

    number: float
    low_kw: float
    high_kw: float


@dataclass(frozen=True)
class VoidState:
    """What the account of void samples carries from one batch to the next."""

    time_s: float | None = None  # of the last sample
    valid_s: float | None = None  # the time of the last valid one
    rejected_s: float = 0.0  # the time of the rejected readings since then
    ranges: tuple[PowerRange, ...] = ()  # of the last two intervals with valid samples

    def interrupted(self) -> Self:
        """Return the state after downtime, across which nothing is integrated."""
        return replace(self, time_s=None, valid_s=None, rejected_s=0.0)


class VoidAccount(NamedTuple):
    """What the void samples of a batch add to the totals, as gains at each sample."""

    voided_s: dict[str, Floats]  # by flag
    rejected_kwh: Floats | None  # to the term `rejected`; a row for heat, and one for cooling
    bridging_kwh2: Floats | None  # to the variance from sampling, in the same rows
    state: VoidState | None  # for the next batch

    def add_to(self, running: RunningTotals) -> None:
        """Add the voided times and the term `rejected` to the running totals. The variance is `integrate`'s to add."""
        for flag, gains_s in self.voided_s.items():
            _add_in_order(running.voided_column(flag), gains_s)
        if self.rejected_kwh is not None:
            for is_cooling, gains_kwh in zip((False, True), self.rejected_kwh, strict=True):
                _add_in_order(running.term_column(REJECTED_TERM, is_cooling), gains_kwh)


NO_ACCOUNT = VoidAccount({}, None, None, None)  # of the editions before the fourth


def account_for_voids(
    installation: Installation, batch: IntegrationBatch, flags: Ints, rejections: Sequence[Rejection], state: VoidState
) -> VoidAccount:
    """Return what the void samples of a batch add to the totals.

    A void sample stands for the time since the sample before, and counts for the first of its flags. A spike counts
    only once the next sample has decided against it.
    """
    time_s = batch.time_s
    if all_true(batch.valid) and not (rejections or state.rejected_s):
        last_s = float(time_s[-1])
        ranges = _extended(state.ranges, time_s, batch.point.power_kw)
        return VoidAccount({}, None, None, VoidState(last_s, last_s, 0.0, ranges))

    steps_s = np.diff(time_s, prepend=time_s[0] if state.time_s is None else state.time_s)
    steps_s[steps_s > batch.max_gap_s] = 0.0  # that was a gap, whatever the sample's flags are
    bits = flags & (VOIDING_BITS & ~FLAG_BITS["spike"])
    first_bits = bits & -bits
    present = flag_names(int(np.bitwise_or.reduce(first_bits)))
    voided_s = {flag: steps_s * (first_bits == FLAG_BITS[flag]) for flag in present}
    rejected_kwh = None
    if rejections:
        voided_s["spike"], rejected_kwh = _spike_gains(installation, batch, rejections)
    is_rejected = (bits != 0) & (bits & _NO_READING_BITS == 0)
    return VoidAccount(voided_s, rejected_kwh, *_bridging_variances(batch, steps_s, is_rejected, state))


def _spike_gains(
    installation: Installation, batch: IntegrationBatch, rejections: Sequence[Rejection]
) -> tuple[Floats, Floats]:
    """Return the time of each rejected spike, and the standard uncertainty from the energy that it would have made."""
    point, count = batch.point, len(batch.time_s)
    max_gap_s = np.broadcast_to(batch.max_gap_s, count)
    voided_s, u_kwh = np.zeros(count), np.zeros((2, count))
    for index, before, spike in rejections:
        length_s = min(spike.time_s - before.time_s, float(batch.time_s[index]) - spike.time_s)
        if length_s > max_gap_s[index]:
            continue
        voided_s[index] = length_s
        if abs(spike.flow_m3h) > installation.highest_usual_m3h:
            continue  # such a reading says nothing of the true flow
        before_m3h, spike_m3h = max(before.flow_m3h, 0), max(spike.flow_m3h, 0)
        before_k, spike_k = before.supply_c - before.return_c, spike.supply_c - spike.return_c
        excess_kw = point.heat_coefficient_kwh_m3k[index] * (spike_m3h * spike_k - before_m3h * before_k)
        is_cooling = before_k < 0 and (before_m3h > 0 or spike_k < 0)
        u_kwh[int(is_cooling), index] = abs(excess_kw) * length_s / 3600 / ROOT_3
    return voided_s, u_kwh


def _bridging_variances(
    batch: IntegrationBatch, steps_s: Floats, is_rejected: Bools, state: VoidState
) -> tuple[Floats | None, VoidState]:
    """Return the variance of each trapezoid across rejected readings, at its end, and the state for the next batch."""
    time_s, power_kw = batch.time_s, batch.point.power_kw
    valid_indices = np.flatnonzero(batch.valid)
    # The rejected time before each valid sample, and after the last. The first sum goes on from the batch before.
    valid_counts = np.append(0, batch.valid.cumsum()[is_rejected])
    rejected_s = np.bincount(valid_counts, np.append(state.rejected_s, steps_s[is_rejected]), len(valid_indices) + 1)
    valid_times_s = np.append(np.nan if state.valid_s is None else state.valid_s, time_s[valid_indices])
    max_gap_s = np.broadcast_to(batch.max_gap_s, len(time_s))[valid_indices]
    is_bridged = (rejected_s[:-1] > 0) & (np.diff(valid_times_s) <= max_gap_s)

    ranges, seen_count = state.ranges, 0
    variances_kwh2 = np.zeros((2, len(time_s)))
    for count in np.flatnonzero(is_bridged).tolist():
        unseen, seen_count = valid_indices[seen_count : count + 1], count + 1
        ranges = _extended(ranges, time_s[unseen], power_kw[unseen])
        low_kw, high_kw = min(part.low_kw for part in ranges), max(part.high_kw for part in ranges)
        half_width_kwh = (high_kw - low_kw) * rejected_s[count] / 3600
        is_cooling = -low_kw > high_kw
        variances_kwh2[int(is_cooling), valid_indices[count]] = (half_width_kwh / ROOT_3) ** 2

    unseen = valid_indices[seen_count:]
    ranges = _extended(ranges, time_s[unseen], power_kw[unseen])
    valid_s = float(valid_times_s[-1]) if len(valid_indices) else state.valid_s
    next_state = VoidState(float(time_s[-1]), valid_s, float(rejected_s[-1]), ranges)
    return variances_kwh2 if is_bridged.any() else None, next_state


def _extended(ranges: tuple[PowerRange, ...], time_s: Floats, power_kw: Floats) -> tuple[PowerRange, ...]:
    """Return the last two ranges once these valid samples are taken in."""
    while len(time_s):
        number = float(time_s[0]) // _RANGE_LASTS_S
        end_s = (number + 1) * _RANGE_LASTS_S
        count = len(time_s) if time_s[-1] < end_s else int(np.searchsorted(time_s, end_s))
        low_kw, high_kw = lowest(power_kw[:count]), highest(power_kw[:count])
        if ranges and ranges[-1].number == number:
            low_kw, high_kw = min(low_kw, ranges[-1].low_kw), max(high_kw, ranges[-1].high_kw)
            ranges = ranges[:-1]
        ranges = (*ranges[-1:], PowerRange(number, low_kw, high_kw))
        time_s, power_kw = time_s[count:], power_kw[count:]
    return ranges


def _add_in_order(column: Floats, gains: Floats) -> None:
    """Turn a column that stands still into the running sum of these gains, with the same rounding in any batch."""
    gains[0] += column[0]
    gains.cumsum(out=column)
