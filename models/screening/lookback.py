"""Looking back from each sample of a batch, also into earlier batches and across downtime.

Its clocks run only while there are samples. How those are cut into batches changes nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..spec import Bools, Floats, Ints


class Began(NamedTuple):
    """A spell: the two clocks and another reading at its start."""

    seen_s: float
    flowing_s: float
    beside: float


class Window(NamedTuple):
    """The one in which a register is being held against the flow."""

    number: int
    register: float | None  # at its start; None if it has a gap
    passed: float  # the flow's sum at its start
    directions: tuple[int, int]  # in which the last two have differed


@dataclass(frozen=True)
class Signs:
    """What is remembered. Its size is fixed."""

    time_s: float | None = None
    seen_s: float = 0.0
    flowing_s: float = 0.0
    is_flowing: bool = False
    last: dict[str, float] = field(default_factory=dict)  # readings, by channel
    spells: dict[str, Began] = field(default_factory=dict)  # of those that did not end with the last sample
    latches: tuple[str, ...] = ()  # that are set
    holds_s: tuple[float, float] = (0.0, 0.0)  # the last two times between moves of the registers
    passed: float = 0.0
    window: Window | None = None

    def of_another_meter(self) -> "Signs":
        return Signs(self.time_s, self.seen_s, self.flowing_s, self.is_flowing)


class Spell(NamedTuple):
    """For each sample, what has passed since the last one at which something moved."""

    moved: Bools
    seen_s: Floats
    flowing_s: Floats
    beside_change: Floats


class Lookback:
    def __init__(self, time_s: Floats, flows: Bools, max_gap_s: float, before: Signs) -> None:
        self._time_s, self._flows, self._before = time_s, flows, before
        self._steps_s = time_s - _shifted(time_s, time_s[0] if before.time_s is None else before.time_s)
        self.follows_a_gap = self._steps_s > max_gap_s
        self._seen_steps_s = np.minimum(self._steps_s, max_gap_s)
        self._seen_s = _running(self._seen_steps_s, before.seen_s)
        self._flowing_s = _running(self._seen_steps_s * flows, before.flowing_s)
        self._readings: dict[str, Floats] = {}
        self._spells: dict[str, Began] = {}
        self._latches: list[str] = []
        self._usual_hold_s = np.zeros(len(time_s))
        self._holds_s, self._passed, self._window = before.holds_s, before.passed, before.window

    def signs(self) -> Signs:
        lasts = {name: float(values[-1]) for name, values in self._readings.items()}
        return Signs(
            time_s=float(self._time_s[-1]),
            seen_s=float(self._seen_s[-1]),
            flowing_s=float(self._flowing_s[-1]),
            is_flowing=bool(self._flows[-1]),
            last={name: value for name, value in lasts.items() if math.isfinite(value)},
            spells=self._spells,
            latches=tuple(self._latches),
            holds_s=self._holds_s,
            passed=self._passed,
            window=self._window,
        )

    @property
    def starts(self) -> Bools:
        """Where water has begun to flow."""
        return self._flows & ~_shifted(self._flows, self._before.is_flowing)

    def change(self, name: str) -> Floats:
        """Of a channel whose stillness has been asked for, since the sample before. NaN for the very first."""
        values = self._readings[name]
        return values - _shifted(values, self._before.last.get(name, np.nan))

    def stillness(self, name: str, values: Floats, beside: Floats | None = None) -> Spell | None:
        self._readings[name] = values
        before = self._before.last.get(name, np.nan)
        return self.spell(name, values != _shifted(values, before), beside)

    def spell(self, name: str, moved: Bools, beside: Floats | None = None) -> Spell | None:
        """None if it has moved at every sample. `beside` counts from the first sample that has not."""
        if moved.all():
            return None
        began = self._before.spells.get(name)
        earlier = began or Began(self._before.seen_s, self._before.flowing_s, 0.0)
        last = _last_of(moved)
        seen_s = _after(earlier.seen_s, self._seen_s)[last]
        flowing_s = _after(earlier.flowing_s, self._flowing_s)[last]
        first = beside_change = np.zeros(len(moved))
        if beside is not None:
            has_begun_here = ~moved & (last > 0) if began else ~moved
            first = _after(earlier.beside, beside)[last + has_begun_here]
            beside_change = beside - first
        if not moved[-1]:
            self._spells[name] = Began(float(seen_s[-1]), float(flowing_s[-1]), float(first[-1]))
        return Spell(moved, self._seen_s - seen_s, self._flowing_s - flowing_s, beside_change)

    def latched(self, name: str, sets: Bools, until: Bools) -> Bools:
        """From each sample that sets it, up to the next that ends it and does not set it."""
        was_set = name in self._before.latches
        if not (was_set or sets.any()):
            return sets
        is_set = _after(was_set, sets)[_last_of(sets | until)]
        if is_set[-1]:
            self._latches.append(name)
        return is_set

    def holds(self, name: str, moved: Bools) -> tuple[Floats, Floats]:
        """For how long water has flowed since it last moved, and the longer of its last two holds."""
        self.spell(name, moved)  # which remembers it
        began = self._before.spells.get(name) or self._before
        moved_at_s = np.maximum.accumulate(np.where(moved, self._flowing_s, began.flowing_s))
        holds_s = np.append(self._before.holds_s, np.diff(self._seen_s[moved], prepend=began.seen_s))
        self._holds_s = float(holds_s[-2]), float(holds_s[-1])
        self._usual_hold_s = np.maximum(holds_s[:-1], holds_s[1:])[moved.cumsum()]
        return self._flowing_s - moved_at_s, self._usual_hold_s

    def windows(
        self,
        per_hour: Floats,
        register: Floats,
        direction: Callable[[float, float, float], int | None],
        window_s: float,
        quick_s: float,
    ) -> Bools:
        """Whether the last two windows have differed alike. Call it after `holds`.

        `direction` gets what has passed in one, and the register at both its ends. A window is not judged if its
        samples lie over `quick_s` apart, or if the register is renewed too seldom.
        """
        passed = _running(per_hour * self._seen_steps_s / 3600, self._before.passed)
        numbers, is_slow = np.floor(self._time_s / window_s), self._steps_s > quick_s
        window = self._before.window or Window(-1, None, 0.0, (0, 0))
        differs = np.full(len(passed), _are_alike(window))
        is_new = numbers != _shifted(numbers, window.number)
        for at in np.flatnonzero(is_new | is_slow).tolist():
            if is_slow[at]:
                window = window._replace(register=None)
            if is_new[at]:
                found, value = None, float(register[at])
                if self._usual_hold_s[at] > window_s / 4:
                    found = 0
                elif window.register is not None:
                    found = direction(float(passed[at]) - window.passed, window.register, value)
                directions = window.directions if found is None else (window.directions[1], found)
                was_alike = _are_alike(window)
                window = Window(int(numbers[at]), value if np.isfinite(value) else None, float(passed[at]), directions)
                if _are_alike(window) != was_alike:
                    differs[at:] = not was_alike
        self._passed, self._window = float(passed[-1]), window
        return differs


def _are_alike(window: Window) -> bool:
    return window.directions[0] == window.directions[1] != 0


def _shifted(values: np.ndarray, first: float) -> np.ndarray:
    """Each one's predecessor."""
    shifted = np.empty_like(values)
    shifted[0], shifted[1:] = first, values[:-1]
    return shifted


def _running(steps: Floats, before: float) -> Floats:
    """Summed strictly in order."""
    steps = steps.copy()
    steps[0] += before
    return steps.cumsum()


def _after(first: float, values: np.ndarray) -> np.ndarray:
    return np.concatenate(([first], values))


def _last_of(marks: Bools) -> Ints:
    """For each sample, the last marked one up to it, counted from 1; 0 if there is none."""
    return np.maximum.accumulate(np.arange(1, len(marks) + 1) * marks)
