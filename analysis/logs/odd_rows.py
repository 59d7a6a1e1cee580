"""A log's odd rows: unreadable, repeated, out of order, or holding a logger's code for "no reading"."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl

from ...daemon.site import HOUR_MS

_LINES_SHOWN = 5
# What loggers write for "no reading", whatever the unit.
_SENTINELS = [
    99.9,
    99.99,
    999,
    999.9,
    999.99,
    9999,
    9999.9,
    99_999,
    999_999,
    327.67,
    3276.7,
    32_767,
    655.35,
    6553.5,
    65_535,
]
_SPIKE = 30  # times the usual high flow


class OddRows:
    def __init__(self) -> None:
        self.unreadable = 0
        self.first_unreadable: list[int] = []
        self.spike_lines: list[int] = []
        self.repeats = self.conflicts = 0
        self.steps: Counter[str] = Counter()
        self.points: dict[str, None] = {}
        self._last_ms: list[int] = []

    def note_unreadable(self, lines: pl.Series) -> None:
        self.unreadable += len(lines)
        self.first_unreadable = (self.first_unreadable + lines.head(_LINES_SHOWN).to_list())[:_LINES_SHOWN]

    def note_spikes(self, flows: pl.Series, lines: pl.Series) -> None:
        some = flows.gather_every(1 + len(flows) // 1000).abs()
        usual = some.filter(some > 0).quantile(0.75, "lower")
        if isinstance(usual, float) and len(self.spike_lines) < _LINES_SHOWN:
            self.spike_lines += (
                lines.filter(flows.abs() > _SPIKE * usual).head(_LINES_SHOWN - len(self.spike_lines)).to_list()
            )

    def note_steps(self, time_ms: pl.Series) -> None:
        times_ms = np.concatenate((np.array(self._last_ms, np.int64), time_ms.to_numpy()))
        self._last_ms, steps_ms = times_ms[-1:].tolist(), np.diff(times_ms)
        if len(steps_ms):
            self.steps.update(forward=int(np.count_nonzero(steps_ms > 0)), back=int(np.count_nonzero(steps_ms < 0)))
            odd = np.flatnonzero(np.abs(steps_ms - np.median(steps_ms[:1000])) == HOUR_MS)
            months = times_ms[odd].astype("datetime64[ms]").astype("datetime64[M]").astype(int) % 12 + 1
            self.steps["an hour"] += int(np.isin(months, (3, 4, 9, 10, 11)).sum())

    @property
    def has_clock_change(self) -> bool:
        return self.steps["an hour"] > 0 and min(self.steps["forward"], self.steps["back"]) <= self.steps["an hour"]

    def warnings(self, is_newest_first: bool) -> list[str]:
        found = []
        if self.unreadable:
            lines = ", ".join(map(str, self.first_unreadable)) + (", …" if self.unreadable > _LINES_SHOWN else "")
            found.append(f"{_rows(self.unreadable)} could not be read, and left a gap: line {lines}")
        if self.spike_lines:
            lines = ", ".join(map(str, self.spike_lines))
            found.append(f"the flow is over {_SPIKE} times its usual; look at line {lines}")
        if jumbled := self.steps["forward" if is_newest_first else "back"]:
            found.append(f"{_rows(jumbled)} broke the order of time; all rows were sorted")
        if self.repeats:
            differing = f", {self.conflicts} with other values" if self.conflicts else ""
            found.append(f"{_rows(self.repeats)} repeated a time{differing}; the first of each was kept")
        return found


def _rows(count: int) -> str:
    return f"{count} row{'s' * (count != 1)}"


def without_repeats(frames: Iterator[pl.DataFrame], odd_rows: OddRows) -> Iterator[pl.DataFrame]:
    last = None
    for frame in frames:
        is_repeat = frame["time_ms"].diff() == 0
        if last is not None and len(frame):
            is_repeat[0] = frame["time_ms"][0] == last["time_ms"][0]
        if count := int(is_repeat.sum()):
            values = (frame if last is None else pl.concat([last, frame])).drop("line")
            odd_rows.repeats += count
            odd_rows.conflicts += values.n_unique() - values["time_ms"].n_unique()
            frame = frame.filter(~is_repeat.fill_null(False))
        if len(frame):
            last = frame.tail(1)
            yield frame


def without_sentinels(numbers: pl.Series, is_flow: bool) -> pl.Series:
    """Null for a flow of 9999 or the like far above the rest, and for exactly 0 among warm temperatures."""
    if is_flow and (suspect := numbers.abs().is_in([float(one) for one in _SENTINELS])).any():
        usual = numbers.filter(~suspect).abs().max()
        return (
            numbers.set(suspect & (numbers.abs() > 3 * usual), None) if isinstance(usual, float) and usual else numbers
        )
    if not is_flow and (suspect := numbers == 0).any() and not numbers.is_between(0, 10, closed="right").any():
        return numbers.set(suspect, None)
    return numbers
