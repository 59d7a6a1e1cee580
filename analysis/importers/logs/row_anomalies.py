"""A log's odd rows: unreadable, repeated, out of order, or holding a logger's code for "no reading"."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl

from ....config import DAY_MS, HOUR_MS

FILE_LINES = 2**40
_LINES_SHOWN = 5
# What loggers write for "no reading", whatever the unit.
_SENTINELS = [99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99_999, 999_999, 327.67, 3276.7, 32_767, 655.35, 6553.5]
_SENTINELS += [65_535]
_SPIKE = 30  # times the usual high flow


class Lines:
    """A count of rows, and where the first of them are."""

    def __init__(self) -> None:
        self.count = 0
        self.first: list[int] = []

    def add(self, lines: pl.Series) -> None:
        self.count += len(lines)
        self.first = (self.first + lines.head(_LINES_SHOWN).to_list())[:_LINES_SHOWN]

    def shown(self, files: list[str]) -> str:
        """A line's number has that of its file in its upper bits."""
        by_file: dict[str, list[str]] = {}
        for line in self.first:
            by_file.setdefault(files[line // FILE_LINES], []).append(str(line % FILE_LINES))
        places = (f"line {', '.join(lines)}" + (f" of {name}" if name else "") for name, lines in by_file.items())
        return "; ".join(places) + (", …" if self.count > _LINES_SHOWN else "")


class OddRows:
    def __init__(self, files: list[str]) -> None:
        """The names of the files in their order; "" if there is only one."""
        self._files = files
        self.unreadable, self.garbled, self.timeless, self.spikes, self.resets = (Lines() for _ in range(5))
        self.rows = self.footers = self.repeats = self.conflicts = self.high_flows = self.changes_of_file = 0
        self.steps: Counter[str] = Counter()
        # By channel, the sums of what it changes from row to row: where the time repeats, and where it moves on.
        self.within = self.between = np.zeros(1)
        self._last_ms: list[int] = []

    def begin_file(self) -> None:
        self._last_ms = []

    def note_spikes(self, flows: pl.Series, lines: pl.Series) -> None:
        """A pump that starts stays on for more than a row."""
        some = flows.gather_every(1 + len(flows) // 1000).abs()
        usual = some.filter(some > 0).quantile(0.75, "lower")
        if isinstance(usual, float) and (is_high := (flows.abs() > _SPIKE * usual).fill_null(False)).any():
            self.high_flows += int(is_high.sum())
            self.spikes.add(
                lines.filter(is_high & ~is_high.shift(1, fill_value=False) & ~is_high.shift(-1, fill_value=False))
            )

    def note_steps(self, time_ms: pl.Series) -> None:
        times_ms = np.concatenate((np.array(self._last_ms, np.int64), time_ms.to_numpy()))
        self._last_ms = times_ms[-1:].tolist()
        steps_ms = np.diff(times_ms)
        if len(steps_ms):
            self.steps.update(forward=int(np.count_nonzero(steps_ms > 0)), back=int(np.count_nonzero(steps_ms < 0)))
            odd = np.flatnonzero(np.abs(steps_ms - np.median(steps_ms[:1000])) == HOUR_MS)
            # Clocks change in the small hours of a Sunday, on which 4 January 1970 fell.
            odd = odd[(times_ms[odd] - 3 * DAY_MS + 2 * HOUR_MS) % (7 * DAY_MS) < 7 * HOUR_MS]
            months = times_ms[odd].astype("datetime64[ms]").astype("datetime64[M]").astype(int) % 12 + 1
            self.steps["an hour"] += int(np.isin(months, (3, 4, 9, 10, 11)).sum())

    @property
    def has_clock_change(self) -> bool:
        return self.steps["an hour"] > 0 and min(self.steps["forward"], self.steps["back"]) <= self.steps["an hour"]

    @property
    def is_newest_first(self) -> bool:
        return self.steps["back"] > self.steps["forward"]

    def warnings(self) -> Iterator[str]:
        if count := self.unreadable.count:
            yield (
                f"{in_rows(count)} could not be read, and {'is' if count == 1 else 'are'} left out: "
                f"{self.unreadable.shown(self._files)}"
            )
        if 0 < self.spikes.count == self.high_flows <= max(2, self.rows / 1000):
            yield f"the flow is over {_SPIKE} times its usual; look at {self.spikes.shown(self._files)}"
        if self.resets.count:
            yield (
                f"the register falls or leaps at {self.resets.shown(self._files)}; "
                "the flow there is that of the rows beside"
            )
        if jumbled := self.steps["forward" if self.is_newest_first else "back"]:
            yield f"{in_rows(jumbled)} broke the order of time; all rows were sorted"
        if self.conflicts or (self.repeats and len(self._files) == 1):  # exports often overlap
            differing = f", {self.conflicts} with other values" if self.conflicts else ""
            yield f"{in_rows(self.repeats)} repeated a time{differing}; the first of each was kept"

    def fault(self) -> str:
        """Why most rows are of no use, if that lies in how they were read."""
        if 2 * self.timeless.count > self.rows:
            return (
                f"most rows have no time that can be read: {self.timeless.shown(self._files)}; "
                "check --time and --time-format"
            )
        if 2 * self.garbled.count > self.rows:
            return (
                f"most rows have numbers that cannot be read: {self.garbled.shown(self._files)}; "
                "check --decimal and the columns"
            )
        # Rows of one meter whose seconds were cut off differ no more than those that follow each other.
        are_apart = (self.within / max(self.repeats, 1) > 3 * self.between / max(self.rows - self.repeats, 1)).any()
        if (4 * self.conflicts > self.rows and are_apart) or self.changes_of_file > max(
            self.rows / 5, 2 * len(self._files)
        ):
            return (
                "its rows tell of the same times with different values, as two meters would; give --meter-column, "
                "or name each channel with its file, or check --time and --time-format"
            )
        return ""


def in_rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count} rows"


def without_repeats(frames: Iterator[pl.DataFrame], odd_rows: OddRows, has_files: bool) -> Iterator[pl.DataFrame]:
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
            change = pl.exclude("time_ms", "line").diff().abs().fill_nan(None)
            odd_rows.within = odd_rows.within + values.select(change.filter(pl.col("time_ms").diff() == 0).sum()).row(0)
            odd_rows.between = odd_rows.between + frame.select(change.sum()).row(0)
        if len(frame):
            if has_files:
                odd_rows.changes_of_file += int(((frame["line"] // FILE_LINES).diff() != 0).sum())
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
