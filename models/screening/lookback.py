"""The memory of the liveness rules: looking back from each sample, also into earlier batches and across downtime.

It keeps two clocks, which run only while there are samples: `seen_s` counts all that time, and `flowing_s` the part in
which water flowed. A spell is a time in which something has not changed. How samples are cut into batches changes
nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import all_true, any_true, predecessors, prepend, running_sum
from ..spec import Bools, Floats, Ints


class SpellStart(NamedTuple):
    """The two clocks, and the reading of a companion channel, at the start of a spell."""

    seen_s: float
    flowing_s: float
    companion: float


class Move(NamedTuple):
    """A sample at which a channel took a new value."""

    time_s: float
    value: float


class Pace(NamedTuple):
    """How a channel has moved up to each sample."""

    # The longer of the last two times for which it kept a value. It is NaN until the channel has moved twice, since
    # the first time may have begun before the first sample.
    hold_s: Floats
    change: Floats  # the larger of its last two changes, without their sign; NaN until it has moved


_MOVES_KEPT = 3  # which span two holds


class RegisterWindow(NamedTuple):
    """The window of time in which a register is being compared with the flow."""

    number: int
    register: float | None  # the register at its start; None if the window has a gap
    passed: float  # the flow's sum at its start
    directions: tuple[int, int]  # the directions in which the last two windows have differed


@dataclass(frozen=True)
class LivenessState:
    """What the liveness rules carry from one batch to the next. Its size is fixed."""

    time_s: float | None = None
    seen_s: float = 0.0
    flowing_s: float = 0.0
    is_flowing: bool = False
    last: dict[str, float] = field(default_factory=dict)  # the last reading, by channel
    spells: dict[str, SpellStart] = field(default_factory=dict)  # the spells that are still going on
    latches: tuple[str, ...] = ()  # the names of those that are set
    holds_s: tuple[float, float] = (0.0, 0.0)  # the last two times between moves of the registers, in edition 3
    passed: float = 0.0  # the flow's running sum, for `compare_windows`
    window: RegisterWindow | None = None
    moves: dict[str, tuple[Move, ...]] = field(default_factory=dict)  # the last ones, by channel
    sums: dict[str, float] = field(default_factory=dict)  # of `running_total`, by name

    def for_another_meter(self) -> "LivenessState":
        """Return the state for another flow meter, in which only the clocks go on."""
        return LivenessState(self.time_s, self.seen_s, self.flowing_s, self.is_flowing)


class Spell(NamedTuple):
    """The state of each sample relative to the last sample at which something changed."""

    moved: Bools
    seen_s: Floats
    flowing_s: Floats
    companion_change: Floats  # of the companion channel, since the spell began


class Lookback:
    """Answers the rules' questions about the past of one batch, and collects what the next batch needs.

    Only what has been asked for, by name, is carried on.
    """

    def __init__(self, time_s: Floats, is_flowing: Bools, max_gap_s: float, before: LivenessState) -> None:
        self._time_s, self._is_flowing = time_s, is_flowing
        self._before = before
        self._steps_s = time_s - predecessors(time_s, time_s[0] if before.time_s is None else before.time_s)
        self.follows_a_gap = self._steps_s > max_gap_s
        self._seen_steps_s = np.minimum(self._steps_s, max_gap_s)
        self._seen_s = running_sum(self._seen_steps_s, before.seen_s)
        self._flowing_s = running_sum(self._seen_steps_s * is_flowing, before.flowing_s)
        self._readings: dict[str, Floats] = {}
        self._spells: dict[str, SpellStart] = {}
        self._latches: list[str] = []
        self._sums: dict[str, float] = {}
        self._holds_s, self._passed, self._window = before.holds_s, before.passed, before.window

    def next_state(self) -> LivenessState:
        """Return the state for the next batch. Call it after all rules have run."""
        lasts = {name: float(values[-1]) for name, values in self._readings.items()}
        return LivenessState(
            time_s=float(self._time_s[-1]),
            seen_s=float(self._seen_s[-1]),
            flowing_s=float(self._flowing_s[-1]),
            is_flowing=bool(self._is_flowing[-1]),
            last={name: value for name, value in lasts.items() if math.isfinite(value)},
            spells=self._spells,
            latches=tuple(self._latches),
            holds_s=self._holds_s,
            passed=self._passed,
            window=self._window,
            moves={name: self._last_moves(name) for name in self._readings},
            sums=self._sums,
        )

    def running_total(self, name: str, per_hour: Floats) -> Floats:
        """Return the running sum of a rate per hour, over the time that had samples."""
        total = running_sum(per_hour * self._seen_steps_s / 3600, self._before.sums.get(name, 0.0))
        self._sums[name] = float(total[-1])
        return total

    def pace(self, name: str) -> Pace:
        """Return how a channel has moved so far. Call `stillness` for it first."""
        earlier, indices = self._before.moves.get(name, ()), self._move_indices(name)
        unknown = [Move(np.nan, np.nan)] * (_MOVES_KEPT - len(earlier))
        in_batch = [self._time_s[indices], self._readings[name][indices]]
        holds_s, changes = np.abs(np.diff(np.hstack((np.transpose([*unknown, *earlier]), in_batch))))
        move_counts = np.searchsorted(indices, np.arange(len(self._time_s)), side="right")
        return Pace(np.maximum(holds_s[:-1], holds_s[1:])[move_counts], np.fmax(changes[:-1], changes[1:])[move_counts])

    def ends_a_hold(self, name: str, longer_than_s: float) -> Bools:
        """Return where a channel has moved after several samples with one value, which lasted for longer than this."""
        earlier, indices = self._before.moves.get(name), self._move_indices(name)
        holds_s = np.diff(self._time_s[indices], prepend=earlier[-1].time_s if earlier else np.nan)
        ends = np.zeros(len(self._time_s), bool)
        ends[indices] = holds_s > np.maximum(longer_than_s, 2 * self._steps_s[indices])
        return ends

    def _move_indices(self, name: str) -> Ints:
        """Return the samples at which a channel took a new value. A sample without a value changes nothing."""
        values, earlier = self._readings[name], self._before.moves.get(name)
        indices = np.isfinite(values).nonzero()[0]
        if len(indices) < len(values):
            values = values[indices]
        if not len(values):
            return indices
        return indices[values != predecessors(values, earlier[-1].value if earlier else np.nan)]

    def _last_moves(self, name: str) -> tuple[Move, ...]:
        """Return a channel's last moves. Those of a channel that wavers are simply its last samples."""
        values = self._readings[name]
        last_values = values[-_MOVES_KEPT - 1 :].tolist()
        are_all_different = len(set(last_values)) == _MOVES_KEPT + 1
        has_wavered = are_all_different and all(map(math.isfinite, last_values))
        indices = slice(-_MOVES_KEPT, None) if has_wavered else self._move_indices(name)[-_MOVES_KEPT:]
        moves = map(Move, self._time_s[indices].tolist(), values[indices].tolist())
        return (*self._before.moves.get(name, ()), *moves)[-_MOVES_KEPT:]

    @property
    def flow_starts(self) -> Bools:
        """The samples at which water has begun to flow."""
        return self._is_flowing & ~predecessors(self._is_flowing, self._before.is_flowing)

    def change(self, name: str) -> Floats:
        """Return a channel's change since the sample before, NaN for the very first. Call `stillness` for it first."""
        values = self._readings[name]
        return values - predecessors(values, self._before.last.get(name, np.nan))

    def stillness(self, name: str, values: Floats, companion: Floats | None = None) -> Spell | None:
        """Return for how long a channel has kept its value, or None if it has changed at every sample."""
        self._readings[name] = values
        before = self._before.last.get(name, np.nan)
        return self.spell(name, values != predecessors(values, before), companion)

    def spell(self, name: str, moved: Bools, companion: Floats | None = None) -> Spell | None:
        """Return what has passed since `moved` was last true, or None if it is true at every sample.

        The change of `companion` counts from the first sample that has not moved.
        """
        if all_true(moved):
            return None
        carried = self._before.spells.get(name)
        earlier = carried or SpellStart(self._before.seen_s, self._before.flowing_s, 0.0)
        last_move = _last_marked(moved)
        seen_s = prepend(earlier.seen_s, self._seen_s)[last_move]
        flowing_s = prepend(earlier.flowing_s, self._flowing_s)[last_move]
        companion_start = companion_change = np.zeros(len(moved))
        if companion is not None:
            has_begun_here = ~moved & (last_move > 0) if carried else ~moved
            companion_start = prepend(earlier.companion, companion)[last_move + has_begun_here]
            companion_change = companion - companion_start
        if not moved[-1]:
            self._spells[name] = SpellStart(float(seen_s[-1]), float(flowing_s[-1]), float(companion_start[-1]))
        return Spell(moved, self._seen_s - seen_s, self._flowing_s - flowing_s, companion_change)

    def latched(self, name: str, sets: Bools, until: Bools) -> Bools:
        """Return a latch that is true from each sample that `sets` it, up to the next with `until` but not `sets`."""
        was_set = name in self._before.latches
        if not (was_set or any_true(sets)):
            return sets
        is_set = prepend(was_set, sets)[_last_marked(sets | until)]
        if is_set[-1]:
            self._latches.append(name)
        return is_set

    def hold_times_s(self, name: str, moved: Bools) -> tuple[Floats, Floats]:
        """Return for how long water has flowed since a register last moved, and the longer of its last two holds.

        A hold is the time between two moves.
        """
        self.spell(name, moved)  # only so that the spell is carried on
        began = self._before.spells.get(name) or self._before
        moved_at_s = np.maximum.accumulate(np.where(moved, self._flowing_s, began.flowing_s))
        holds_s = np.append(self._before.holds_s, np.diff(self._seen_s[moved], prepend=began.seen_s))
        self._holds_s = float(holds_s[-2]), float(holds_s[-1])
        return self._flowing_s - moved_at_s, np.maximum(holds_s[:-1], holds_s[1:])[moved.cumsum()]

    def compare_windows(
        self,
        per_hour: Floats,
        register: Floats,
        direction: Callable[[int, float, float], int | None],
        window_s: float,
        max_step_s: float,
    ) -> Bools:
        """Return for each sample whether flow and register have differed alike in the last two windows.

        `direction` gets the index of the sample that ends a window, what has passed in it, and the register at its
        start. A window is not judged if its samples lie over `max_step_s` apart.
        """
        passed = running_sum(per_hour * self._seen_steps_s / 3600, self._before.passed)
        numbers = np.floor(self._time_s / window_s)
        is_slow = self._steps_s > max_step_s
        window = self._before.window or RegisterWindow(-1, None, 0.0, (0, 0))
        differs = np.full(len(passed), _has_differed_twice(window))
        is_new = numbers != predecessors(numbers, window.number)
        for index in (is_new | is_slow).nonzero()[0].tolist():
            if is_slow[index]:
                window = window._replace(register=None)
            if is_new[index]:
                new_direction = None
                value = float(register[index])
                if window.register is not None:
                    new_direction = direction(index, float(passed[index]) - window.passed, window.register)
                directions = window.directions if new_direction is None else (window.directions[1], new_direction)
                had_differed = _has_differed_twice(window)
                start_value = value if np.isfinite(value) else None
                window = RegisterWindow(int(numbers[index]), start_value, float(passed[index]), directions)
                if _has_differed_twice(window) != had_differed:
                    differs[index:] = not had_differed
        self._passed, self._window = float(passed[-1]), window
        return differs


def _has_differed_twice(window: RegisterWindow) -> bool:
    return window.directions[0] == window.directions[1] != 0


def _last_marked(marks: Bools) -> Ints:
    """Return for each sample the last marked one up to it, counted from 1, or 0 if there is none."""
    return np.maximum.accumulate(np.arange(1, len(marks) + 1) * marks)
