"""Heat in gaps, estimated from the flow meter's own volume counter."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from ..corrections.power import OperatingPoint
from ..flags import BIT
from ..spec import Bools, EmptyIsNone, Floats, Ints
from .totals import RunningTotals, Totals

# A meter in one of these states goes on counting with its last good flow, so its counter proves nothing.
_METER_BLIND = sum(
    BIT[name]
    for name in ("no_signal", "poor_signal", "empty_pipe", "not_ready", "device_error", "flow_out_of_range")
) | BIT["frozen"]  # fmt: skip
_HEADROOM = 2.0  # "what could have flowed" is this many times the highest flow seen
_SLACK_M3 = 1.0  # between two samples, a coarse counter may tick by this much whatever the flow
_HALF_WIDTH = 0.5  # of k·Δt, which nobody saw during the gap


class Note(NamedTuple):
    """What is noted at a valid sample: a number each, or for a batch an array each."""

    counter_m3: Any
    time_s: Any
    volume_m3: Any
    missing_s: Any
    blind_samples: Any
    kwh_m3: Any

    def plus(self, more: Totals) -> "Note":
        return self._replace(volume_m3=self.volume_m3 + more.volume_m3, missing_s=self.missing_s + more.missing_s)


@dataclass(frozen=True)
class Counter:
    """What the estimate remembers."""

    previous: Annotated[Note | None, EmptyIsNone] = None  # of the last valid sample that had a counter reading
    baseline: Annotated[Note | None, EmptyIsNone] = None  # and of the last that its predecessor confirmed
    blind_samples: int = 0
    peak_m3h: float = 0.0
    device: str = ""  # whose counter the notes are of, where that is known

    def of_device(self, device: str) -> "Counter":
        """Another meter's counter has another zero, so no gap is estimated from one to the other."""
        if not self.is_of(device):
            return Counter(device=device)
        # Notes from before devices were named stay, but their peak may be a spike's.
        return replace(self, peak_m3h=self.peak_m3h if self.device else 0.0, device=device)

    def is_of(self, device: str) -> bool:
        """Its marks stand a line each, and more of them may become known."""
        return not self.device or set(self.device.split("\n")) <= set(device.split("\n"))

    def plus(self, more: Totals) -> "Counter":
        previous, baseline = (note and note.plus(more) for note in (self.previous, self.baseline))
        return replace(self, previous=previous, baseline=baseline)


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
    notes = np.array(Note(counter_m3, time_s, volume_m3, missing_s, blind, kwh_m3)).take(read, axis=1)

    step = Note(*notes - _before(notes, state.previous))
    limit_m3 = _HEADROOM * peak_m3h[read] * step.time_s / 3600 + _SLACK_M3
    # A reading that stands still while water flows is stuck, or coarse and about to tick. Exactly 0 is a glitch.
    moves = (step.counter_m3 > 0) | ((step.counter_m3 == 0) & (step.volume_m3 == 0) & (counter_m3[read] != 0))
    agrees = (step.missing_s == 0) & moves & (step.counter_m3 <= limit_m3)
    confirmed, at = notes.compress(agrees, axis=1), read[agrees]

    baselines = _before(confirmed, state.baseline)
    for index in np.flatnonzero(Note(*confirmed).missing_s > Note(*baselines).missing_s):
        kwh, u95_kwh = _estimate(Note(*baselines[:, index]), Note(*confirmed[:, index]), float(peak_m3h[at[index]]))
        running.column("estimated_kwh")[at[index] :] += kwh
        running.column("estimated_u95_kwh")[at[index] :] += u95_kwh

    return Counter(
        previous=Note(*notes[:, -1].tolist()) if len(read) else state.previous,
        baseline=Note(*confirmed[:, -1].tolist()) if len(at) else state.baseline,
        blind_samples=int(blind[-1]),
        peak_m3h=float(peak_m3h[-1]),
        device=state.device,
    )


def _before(notes: Floats, carried: Note | None) -> Floats:
    """Each column's predecessor; NaN where there is none."""
    shifted = np.empty_like(notes)
    shifted[:, 1:] = notes[:, :-1]
    shifted[:, :1] = np.array(carried)[:, None] if carried else np.nan
    return shifted


def _estimate(before: Note, after: Note, peak_m3h: float) -> tuple[float, float]:
    change = Note(*np.subtract(after, before))
    gap_m3 = change.counter_m3 - change.volume_m3
    is_possible = 0 < gap_m3 <= _HEADROOM * peak_m3h * change.missing_s / 3600
    if not is_possible or change.blind_samples or min(before.kwh_m3, after.kwh_m3) <= 0:
        return 0.0, 0.0
    kwh = gap_m3 * (before.kwh_m3 + after.kwh_m3) / 2
    return kwh, 2 * math.hypot(_HALF_WIDTH * kwh, gap_m3 * change.kwh_m3 / 2) / math.sqrt(3)
