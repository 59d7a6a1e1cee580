"""Heat in gaps, estimated from the flow meter's own volume counter."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..corrections.power import OperatingPoint
from ..flags import BIT
from ..spec import Bools, Floats, Ints
from .totals import RunningTotals, Totals

# A meter in one of these states goes on counting with its last good flow, so its counter proves nothing.
_METER_BLIND = sum(
    BIT[name]
    for name in ("no_signal", "poor_signal", "empty_pipe", "not_ready", "device_error", "flow_out_of_range")
) | BIT["frozen"]  # fmt: skip
_HEADROOM = 2.0  # "what could have flowed" is this many times the highest flow seen
_SLACK_M3 = 1.0  # between two samples, a coarse counter may tick by this much whatever the flow
_HALF_WIDTH = 0.5  # of k·Δt, which nobody saw during the gap

# What is noted at each valid sample.
_COUNTER, _TIME, _VOLUME, _MISSING, _BLIND, _KWH_M3 = range(6)


@dataclass(frozen=True)
class Counter:
    """What the estimate remembers."""

    previous: tuple[float, ...] = ()  # the note of the last valid sample that had a counter reading
    baseline: tuple[float, ...] = ()  # and of the last one whose reading its predecessor confirmed
    blind_samples: int = 0
    peak_m3h: float = 0.0
    device: str = ""  # whose counter the notes are of, where that is known

    def of_device(self, device: str) -> "Counter":
        """Another meter's counter has another zero, so no gap is estimated from one to the other."""
        if device == self.device:
            return self
        # Notes from before devices were named stay, but their peak may be a spike's.
        return Counter(device=device) if self.device else replace(self, peak_m3h=0.0, device=device)

    def plus(self, more: Totals) -> "Counter":
        def moved(note: tuple[float, ...]) -> tuple[float, ...]:
            added = {_VOLUME: more.volume_m3, _MISSING: more.missing_s}
            return tuple(value + added.get(place, 0.0) for place, value in enumerate(note))

        return replace(self, previous=moved(self.previous), baseline=moved(self.baseline))


def estimate_gaps(
    time_s: Floats,
    counter_m3: Floats,
    flags: Ints,
    valid: Bools,
    point: OperatingPoint,
    running: RunningTotals,
    state: Counter,
) -> Counter:
    """Add to `estimated_kwh` in `running`: the volume counted in each gap times the k·Δt on both its sides.

    Only readings that the one before confirms are used, which drops glitches. A counter that went back
    (reset, rollover) or ran faster than water could have flowed gives no estimate. The gap stays missing.
    """
    blind = state.blind_samples + np.cumsum(flags & _METER_BLIND != 0)
    peak_m3h = np.maximum.accumulate(np.maximum(np.where(valid, point.flow_m3h, 0), state.peak_m3h))
    volume_m3, missing_s = running.column("volume_m3"), running.column("missing_s")
    kwh_m3 = point.heat_coefficient_kwh_m3k * point.delta_t_k
    read = np.flatnonzero(valid & np.isfinite(counter_m3))
    notes = np.array([counter_m3, time_s, volume_m3, missing_s, blind, kwh_m3])[:, read]

    step = notes - _before(notes, state.previous)
    limit_m3 = _HEADROOM * peak_m3h[read] * step[_TIME] / 3600 + _SLACK_M3
    # A reading that stands still while water flows is stuck, or coarse and about to tick. Exactly 0 is a glitch.
    moves = (step[_COUNTER] > 0) | ((step[_COUNTER] == 0) & (step[_VOLUME] == 0) & (notes[_COUNTER] != 0))
    agrees = (step[_MISSING] == 0) & moves & (step[_COUNTER] <= limit_m3)
    confirmed, at = notes[:, agrees], read[agrees]

    baselines = _before(confirmed, state.baseline)
    for index in np.flatnonzero(confirmed[_MISSING] > baselines[_MISSING]):
        kwh, u95_kwh = _estimate(baselines[:, index], confirmed[:, index], float(peak_m3h[at[index]]))
        running.column("estimated_kwh")[at[index] :] += kwh
        running.column("estimated_u95_kwh")[at[index] :] += u95_kwh

    return Counter(
        previous=tuple(notes[:, -1].tolist()) if len(read) else state.previous,
        baseline=tuple(confirmed[:, -1].tolist()) if len(at) else state.baseline,
        blind_samples=int(blind[-1]),
        peak_m3h=float(peak_m3h[-1]),
        device=state.device,
    )


def _before(notes: Floats, carried: tuple[float, ...]) -> Floats:
    """Each column's predecessor; NaN where there is none."""
    shifted = np.empty_like(notes)
    shifted[:, 1:] = notes[:, :-1]
    shifted[:, :1] = np.array(carried)[:, None] if carried else np.nan
    return shifted


def _estimate(before: Floats, after: Floats, peak_m3h: float) -> tuple[float, float]:
    change = after - before
    gap_m3 = change[_COUNTER] - change[_VOLUME]
    is_possible = 0 < gap_m3 <= _HEADROOM * peak_m3h * change[_MISSING] / 3600
    if not is_possible or change[_BLIND] or min(before[_KWH_M3], after[_KWH_M3]) <= 0:
        return 0.0, 0.0
    kwh = gap_m3 * (before[_KWH_M3] + after[_KWH_M3]) / 2
    return kwh, 2 * math.hypot(_HALF_WIDTH * kwh, gap_m3 * change[_KWH_M3] / 2) / math.sqrt(3)
