"""Find and count a log's odd rows: unreadable, repeated, out of order, or holding a logger's code for "no reading"."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl

from ....config import DAY_MS, HOUR_MS
from ....models.rounding import format_count
from .shared_times import SharedTimes

# The column `line` holds the index of a row's file, times this, plus its line number in that file.
LINES_PER_FILE = 2**40
_LINES_SHOWN = 5
# What loggers write for "no reading", whatever the unit.
_SENTINELS = [99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99_999, 999_999, 327.67, 3276.7, 32_767, 655.35, 6553.5]
_SENTINELS += [65_535]
_SPIKE_FACTOR = 30  # times the usual high flow


class _LineTally:
    """A count of rows, and where the first of them are."""

    def __init__(self) -> None:
        self.count = 0
        self.first: list[int] = []

    def add(self, lines: pl.Series) -> None:
        """Count the rows that have these lines."""
        self.count += len(lines)
        self.first = (self.first + lines.head(_LINES_SHOWN).to_list())[:_LINES_SHOWN]

    def describe(self, files: list[str]) -> str:
        """Return a phrase that says where the first rows are, given the files' names."""
        by_file: dict[str, list[str]] = {}
        for line in self.first:
            by_file.setdefault(files[line // LINES_PER_FILE], []).append(str(line % LINES_PER_FILE))
        places = (f"line {', '.join(lines)}" + (f" of {name}" if name else "") for name, lines in by_file.items())
        return "; ".join(places) + (", …" if self.count > _LINES_SHOWN else "")


class RowAnomalies:
    """The counts of one stream's odd rows, and the warnings that follow from them."""

    def __init__(self, files: list[str]) -> None:
        """Take the names of the files in their order. The name is "" if there is only one file."""
        self._files = files
        self.unreadable = _LineTally()  # rows that lack a time or a needed value
        self.garbled = _LineTally()  # those with a time, whose numbers cannot be read
        self.without_time = _LineTally()  # those without a time
        self.conflicts = _LineTally()  # those that share a time with the row before in their file, and differ
        self.spikes = _LineTally()  # single rows of a very high flow
        self.resets = _LineTally()  # where a volume register falls or leaps
        self.rollovers = _LineTally()  # where it rolls over
        self.row_count = self.footer_count = 0
        self.repeat_count = 0  # rows that repeat a time
        self.conflict_count = 0  # those of them that have other values
        self.shared_times = SharedTimes()
        self.high_flow_count = 0
        self.file_switch_count = 0  # how often, in the order of time, the next row is from another file
        self.step_counts: Counter[str] = Counter()  # "forward", "back", and "an hour" for a clock change
        # By channel, the sum of its changes from row to row: where the time repeats, and where it moves on.
        self.change_at_repeats = self.change_at_steps = np.zeros(1)
        self._last_ms: list[int] = []

    def begin_file(self) -> None:
        """Start a new file, so that the step from the last one is not counted."""
        self._last_ms = []

    def count_spikes(self, flows: pl.Series, lines: pl.Series) -> None:
        """Count the very high flows, and those that last a single row. A pump that starts stays on for longer."""
        sampled = flows.gather_every(1 + len(flows) // 1000).abs()
        usual = sampled.filter(sampled > 0).quantile(0.75, "lower")
        if not isinstance(usual, float):
            return
        is_high = (flows.abs() > _SPIKE_FACTOR * usual).fill_null(False)
        if is_high.any():
            self.high_flow_count += int(is_high.sum())
            is_spike = is_high & ~is_high.shift(1, fill_value=False) & ~is_high.shift(-1, fill_value=False)
            self.spikes.add(lines.filter(is_spike))

    def count_steps(self, time_ms: pl.Series) -> None:
        """Count the steps forward and back in the file, and those that look like a change of daylight saving."""
        times_ms = np.concatenate((np.array(self._last_ms, np.int64), time_ms.to_numpy()))
        self._last_ms = times_ms[-1:].tolist()
        steps_ms = np.diff(times_ms)
        if len(steps_ms):
            self.step_counts.update(
                forward=int(np.count_nonzero(steps_ms > 0)), back=int(np.count_nonzero(steps_ms < 0))
            )
            hour_jumps = np.flatnonzero(np.abs(steps_ms - np.median(steps_ms[:1000])) == HOUR_MS)
            # Clocks change in the small hours of a Sunday, on which 4 January 1970 fell.
            hour_jumps = hour_jumps[(times_ms[hour_jumps] - 3 * DAY_MS + 2 * HOUR_MS) % (7 * DAY_MS) < 7 * HOUR_MS]
            months = times_ms[hour_jumps].astype("datetime64[ms]").astype("datetime64[M]").astype(int) % 12 + 1
            self.step_counts["an hour"] += int(np.isin(months, (3, 4, 9, 10, 11)).sum())

    @property
    def has_clock_change(self) -> bool:
        """Whether the time jumps by an hour when daylight saving changes, and is otherwise in order."""
        return (
            self.step_counts["an hour"] > 0
            and min(self.step_counts["forward"], self.step_counts["back"]) <= self.step_counts["an hour"]
        )

    @property
    def is_newest_first(self) -> bool:
        """Whether the time goes back in most steps."""
        return self.step_counts["back"] > self.step_counts["forward"]

    def warnings(self) -> Iterator[str]:
        """Yield a warning for each kind of odd row that was seen."""
        if count := self.unreadable.count:
            yield (
                f"{format_count(count, 'row')} could not be read, and {'is' if count == 1 else 'are'} left out: "
                f"{self.unreadable.describe(self._files)}"
            )
        if 0 < self.spikes.count == self.high_flow_count <= max(2, self.row_count / 1000):
            yield f"the flow is over {_SPIKE_FACTOR} times its usual; look at {self.spikes.describe(self._files)}"
        if self.rollovers.count:
            yield f"the register rolls over at {self.rollovers.describe(self._files)}, and was unwrapped"
        if self.resets.count:
            yield (
                f"the register falls or leaps at {self.resets.describe(self._files)}; "
                "the flow there is that of the rows beside"
            )
        if out_of_order := self.step_counts["forward" if self.is_newest_first else "back"]:
            yield f"{format_count(out_of_order, 'row')} broke the order of time; all rows were sorted"
        if self.conflict_count or (self.repeat_count and len(self._files) == 1):  # exports often overlap
            differing = f", {self.conflict_count} with other values" if self.conflict_count else ""
            yield f"{format_count(self.repeat_count, 'row')} repeated a time{differing}; the first of each was kept"

    def fatal_problem(self) -> str:
        """Return why most rows are of no use, if that lies in how they were read; otherwise ""."""
        if 2 * self.without_time.count > self.row_count:
            return (
                f"most rows have no time that can be read: {self.without_time.describe(self._files)}; "
                "check --time and --time-format"
            )
        if 2 * self.garbled.count > self.row_count:
            return (
                f"most rows have numbers that cannot be read: {self.garbled.describe(self._files)}; "
                "check --decimal and the columns"
            )
        # Rows of one meter whose seconds were cut off differ no more than those that follow each other.
        mean_at_repeats = self.change_at_repeats / max(self.repeat_count, 1)
        do_repeats_differ = (
            mean_at_repeats > 3 * self.change_at_steps / max(self.row_count - self.repeat_count, 1)
        ).any()
        are_files_interleaved = self.file_switch_count > max(self.row_count / 5, 2 * len(self._files))
        are_most_conflicts = 4 * self.conflict_count > self.row_count and do_repeats_differ
        if are_most_conflicts or are_files_interleaved or self.shared_times.are_of_several_meters:
            place = f" ({self.conflicts.describe(self._files)})" if self.conflicts.count else ""
            return (
                f"its rows have the same times with different values{place}, as two meters would; "
                "give --meter-column, "
                "or name each channel with its file, or check --time and --time-format"
            )
        return ""


def without_repeats(
    frames: Iterator[pl.DataFrame], anomalies: RowAnomalies, has_several_files: bool
) -> Iterator[pl.DataFrame]:
    """Keep only the first row of each time in sorted frames, and count the others in `anomalies`."""
    last_row = None
    for frame in frames:
        is_repeat = frame["time_ms"].diff() == 0
        if last_row is not None and len(frame):
            is_repeat[0] = frame["time_ms"][0] == last_row["time_ms"][0]
        if count := int(is_repeat.sum()):
            rows = frame if last_row is None else pl.concat([last_row, frame])
            is_same_file = (rows["line"] // LINES_PER_FILE).diff() == 0
            values = rows.drop("line")
            anomalies.conflicts.add(rows["line"].filter(anomalies.shared_times.add(values, is_same_file)))
            anomalies.repeat_count += count
            anomalies.conflict_count += values.n_unique() - values["time_ms"].n_unique()
            frame = frame.filter(~is_repeat.fill_null(False))
            change = pl.exclude("time_ms", "line").diff().abs().fill_nan(None)
            anomalies.change_at_repeats = anomalies.change_at_repeats + values.select(
                change.filter(pl.col("time_ms").diff() == 0).sum()
            ).row(0)
            anomalies.change_at_steps = anomalies.change_at_steps + frame.select(change.sum()).row(0)
        if len(frame):
            anomalies.shared_times.time_count += len(frame)
            if has_several_files:
                anomalies.file_switch_count += int(((frame["line"] // LINES_PER_FILE).diff() != 0).sum())
            last_row = frame.tail(1)
            yield frame


def without_sentinels(numbers: pl.Series, is_flow: bool) -> pl.Series:
    """Set the codes for "no reading" to null.

    These are a flow of 9999 or the like far above the rest, and exactly 0 among warm temperatures.
    """
    if is_flow:
        suspect = numbers.abs().is_in([float(sentinel) for sentinel in _SENTINELS])
        if suspect.any():
            highest = numbers.filter(~suspect).abs().max()
            if isinstance(highest, float) and highest:
                return numbers.set(suspect & (numbers.abs() > 3 * highest), None)
        return numbers
    suspect = numbers == 0
    if suspect.any() and not numbers.is_between(0, 10, closed="right").any():
        return numbers.set(suspect, None)
    return numbers
