"""The estimate of the heat in gaps, from the flow meter's own volume counter.

The counter goes on while heatclamp has no valid samples. The estimate is kept apart from the measured heat.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from ..corrections.power import OperatingPoint
from ..flags import FLAG_BITS
from ..spec import Bools, EmptyIsNone, Floats, Ints
from .totals import RunningTotals, Totals

# A meter in one of these states goes on counting with its last good flow, so its counter proves nothing.
_METER_BLIND_BITS = sum(
    FLAG_BITS[name]
    for name in ("no_signal", "poor_signal", "empty_pipe", "not_ready", "device_error", "flow_out_of_range")
) | FLAG_BITS["frozen"]  # fmt: skip
_MAX_TIMES_PEAK = 2.0  # in a gap, no more can have flowed than this many times the highest flow seen
_SLACK_M3 = 1.0  # between two samples, a coarse counter may tick by this much whatever the flow
_RELATIVE_HALF_WIDTH = 0.5  # relative, of k·Δt, which was not measured during the gap


class CounterSnapshot(NamedTuple):
    """The counter's reading and our own totals at a valid sample: a number each, or for a batch an array each."""

    counter_m3: Any
    time_s: Any
    volume_m3: Any
    missing_s: Any
    blind_samples: Any  # so far, with a flag of `_METER_BLIND_BITS`
    kwh_m3: Any  # k·Δt

    def plus(self, more: Totals) -> "CounterSnapshot":
        """Return the snapshot as it would be had the totals been this much higher."""
        return self._replace(volume_m3=self.volume_m3 + more.volume_m3, missing_s=self.missing_s + more.missing_s)


@dataclass(frozen=True)
class GapEstimateState:
    """What the estimate of gaps carries from one batch to the next."""

    # The last valid sample with a counter reading, and the last one that agreed with its predecessor.
    previous: Annotated[CounterSnapshot | None, EmptyIsNone] = None
    baseline: Annotated[CounterSnapshot | None, EmptyIsNone] = None
    blind_samples: int = 0
    peak_m3h: float = 0.0
    device: str = ""  # identifies the meter that the snapshots are of, where that is known

    def for_device(self, device: str) -> "GapEstimateState":
        """Return the state to go on with when this device gives the counter.

        Another meter's counter has another zero, so no gap is estimated from one to the other.
        """
        if not self.matches_device(device):
            return GapEstimateState(device=device)
        # Snapshots from before devices were named stay, but their peak may be that of a spike.
        return replace(self, peak_m3h=self.peak_m3h if self.device else 0.0, device=device)

    def matches_device(self, device: str) -> bool:
        """Return whether the snapshots may be of this device.

        A device is identified by facts that stand on a line each, and more of them may become known later.
        """
        return not self.device or set(self.device.split("\n")) <= set(device.split("\n"))

    def plus(self, more: Totals) -> "GapEstimateState":
        """Return the state as it would be had the totals been this much higher."""
        previous, baseline = (snapshot and snapshot.plus(more) for snapshot in (self.previous, self.baseline))
        return replace(self, previous=previous, baseline=baseline)


def estimate_gaps(
    time_s: Floats,
    counter_m3: Floats,
    flags: Ints,
    valid: Bools,
    point: OperatingPoint,
    running: RunningTotals,
    state: GapEstimateState,
) -> GapEstimateState:
    """Add each gap's estimate to `estimated_kwh` in `running`, and return the state for the next batch.

    The estimate is the volume counted in the gap times the mean k·Δt of its two ends. Only readings that agree with
    the one before are used, which drops glitches. A counter that went back (reset, rollover) or ran faster than water
    could have flowed gives no estimate. Either way, the gap stays missing time.
    """
    blind_counts = state.blind_samples + np.cumsum(flags & _METER_BLIND_BITS != 0)
    peak_m3h = np.maximum.accumulate(np.maximum(np.where(valid, point.flow_m3h, 0), state.peak_m3h))
    volume_m3, missing_s = running.column("volume_m3"), running.column("missing_s")
    kwh_m3 = point.heat_coefficient_kwh_m3k * point.delta_t_k
    with_reading = np.flatnonzero(valid & np.isfinite(counter_m3))
    snapshots = np.array(CounterSnapshot(counter_m3, time_s, volume_m3, missing_s, blind_counts, kwh_m3)).take(
        with_reading, axis=1
    )

    step = CounterSnapshot(*snapshots - _predecessors(snapshots, state.previous))
    limit_m3 = _MAX_TIMES_PEAK * peak_m3h[with_reading] * step.time_s / 3600 + _SLACK_M3
    # A reading that stands still while water flows is stuck, or coarse and about to tick. Exactly 0 is a glitch.
    moves = (step.counter_m3 > 0) | ((step.counter_m3 == 0) & (step.volume_m3 == 0) & (counter_m3[with_reading] != 0))
    agrees = (step.missing_s == 0) & moves & (step.counter_m3 <= limit_m3)
    confirmed = snapshots.compress(agrees, axis=1)
    confirmed_indices = with_reading[agrees]

    baselines = _predecessors(confirmed, state.baseline)
    for index in np.flatnonzero(CounterSnapshot(*confirmed).missing_s > CounterSnapshot(*baselines).missing_s):
        before, after = CounterSnapshot(*baselines[:, index]), CounterSnapshot(*confirmed[:, index])
        kwh, u95_kwh = _estimate_gap(before, after, float(peak_m3h[confirmed_indices[index]]))
        running.column("estimated_kwh")[confirmed_indices[index] :] += kwh
        running.column("estimated_u95_kwh")[confirmed_indices[index] :] += u95_kwh

    return GapEstimateState(
        previous=CounterSnapshot(*snapshots[:, -1].tolist()) if len(with_reading) else state.previous,
        baseline=CounterSnapshot(*confirmed[:, -1].tolist()) if len(confirmed_indices) else state.baseline,
        blind_samples=int(blind_counts[-1]),
        peak_m3h=float(peak_m3h[-1]),
        device=state.device,
    )


def _predecessors(snapshots: Floats, carried: CounterSnapshot | None) -> Floats:
    """Return each column's predecessor, with NaN where there is none."""
    shifted = np.empty_like(snapshots)
    shifted[:, 1:] = snapshots[:, :-1]
    shifted[:, :1] = np.array(carried)[:, None] if carried else np.nan
    return shifted


def _estimate_gap(before: CounterSnapshot, after: CounterSnapshot, peak_m3h: float) -> tuple[float, float]:
    """Return the heat of the gap between two snapshots and its U, or zeros if the counter proves nothing."""
    change = CounterSnapshot(*np.subtract(after, before))
    gap_m3 = change.counter_m3 - change.volume_m3
    is_possible = 0 < gap_m3 <= _MAX_TIMES_PEAK * peak_m3h * change.missing_s / 3600
    if not is_possible or change.blind_samples or min(before.kwh_m3, after.kwh_m3) <= 0:
        return 0.0, 0.0
    kwh = gap_m3 * (before.kwh_m3 + after.kwh_m3) / 2
    return kwh, 2 * math.hypot(_RELATIVE_HALF_WIDTH * kwh, gap_m3 * change.kwh_m3 / 2) / math.sqrt(3)
