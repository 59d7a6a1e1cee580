"""Convert a log's time columns to UTC, whether they hold dates, epoch time, spreadsheet days or elapsed time.

`clock_ms` is a time as it is written, which may be local. `time_ms` is always in UTC.
"""

import copy
import re
import time
from statistics import median
from typing import Any

import numpy as np
import polars as pl

from ....common.errors import InputError
from ....config import DAY_MS, HOUR_MS
from ..tables import (
    DATE_ORDERS,
    ZONE_OFFSETS_H,
    DataTable,
    NumberParser,
    find_stated_unit,
    parse_datetimes,
    possible_date_orders,
    split_datetimes,
)
from .doubts import ORDER_DESCRIPTIONS, AnswerCandidate, Doubt
from .names import name_words
from .questions import LogQuestion, OpenQuestions, make_question
from .time_columns import TimeColumns
from .time_patterns import has_date, has_zone, parse_by_pattern

# The formats for a column of numbers: milliseconds per unit, the time of its zero, and whether it is local time.
_NUMERIC_FORMATS = {
    "epoch": (1000, 0, False),
    "epoch-ms": (1, 0, False),
    "epoch-us": (1e-3, 0, False),
    "epoch-ns": (1e-6, 0, False),
    "excel": (DAY_MS, -25_569 * DAY_MS, True),
    "elapsed": (1000, 0, False),
    "elapsed-ms": (1, 0, False),
    "elapsed-min": (60_000, 0, False),
    "elapsed-h": (HOUR_MS, 0, False),
    "elapsed-d": (DAY_MS, 0, False),
}
_ELAPSED_UNITS = {
    "elapsed": "s|secs?|seconds?|sek|sekunden",
    "elapsed-ms": "ms|msecs?|millis(econds)?",
    "elapsed-min": "mins?|minutes?|minuten",
    "elapsed-h": "h|hrs?|hours?|std|stunden",
    "elapsed-d": "d|days?|tage",
}
_ROW_NUMBER_NAMES = r"\b(step|index|row|nr|no|sample|record)\b|schritt"
_USUAL_STEPS_S = 60, 120, 180, 240, 300, 360, 600, 900, 1200, 1800, 3600, 7200, 86_400  # rare as steps in ms
_STEPS_MS = {"ms": 1, "s": 1000, "min": 60_000, "h": HOUR_MS, "d": DAY_MS}
_MAX_TIME_MS = 2**42  # the year 2109


class TimestampParser:
    """A parser for one set of time columns.

    Unless a time format is given, it is detected at construction, which raises OpenQuestions if that fails. Parsing
    carries state from frame to frame, so each pass through the file uses its own `copy_for_pass`.
    """

    def __init__(
        self, table: DataTable, columns: TimeColumns, time_format: str | None, zone: str, is_zone_given: bool
    ) -> None:
        self._table = table
        self.columns = columns
        self._zone = zone
        self._number_parser = NumberParser(table)
        self.warnings: list[str] = []
        self.spans_by_order_ms: dict[
            str, tuple[int, int]
        ] = {}  # if several date orders fit, the first and last time under each
        self.shows_order = True  # false if the dates do not show their order, as 1/1/2026 does not

        # What parsing has found so far.
        self.is_local = False  # some times have no zone of their own
        self.lacks_repeated_hour = False  # rows go straight through the hour that autumn repeats
        self.nonexistent_time_count = 0  # times within the hour that spring skips

        # What one frame hands to the next.
        self._previous_times_ms: tuple[int, int] | None = None  # the last time as it is written, and in UTC
        self._previous_date: str | None = None
        self._fold: tuple[int, bool] | None = None  # the last time in a repeated hour, and if that has begun again
        self._direction = 0  # 1 if the rows are oldest first, -1 if newest first
        self._elapsed_state: tuple[int, int] | None = None  # the last time of day, and the days that have passed

        cells = [row[columns[0]] for row in table.head if row[columns[0]]]
        self.example = cells[0] if cells else ""
        self._is_time_of_day = any(re.fullmatch(r"\d+:\d\d(:[\d.,]+)?", cell) for cell in cells)
        self._has_field_columns = (
            bool(columns[2:]) and all(cell.isdecimal() for cell in cells[:5]) and len(self.example) < 5
        )
        self.is_format_given = bool(time_format)
        # The header may say "UTC", or "UTC+1".
        header = f"{table.label(columns[0])} {table.layout.units[columns[0]]}".upper().replace("_", " ")
        header_zone = re.search(r"\b(?:UTC|GMT)(?: ?([+-])(\d\d?)(?::?(\d\d))?)?", header)
        self._offset_ms = None
        if header_zone and not is_zone_given:
            sign = -1 if header_zone[1] == "-" else 1
            self._offset_ms = sign * (int(header_zone[2] or 0) * 60 + int(header_zone[3] or 0)) * 60_000
            self._zone = header_zone[0]
        if self._is_time_of_day and time_format in ("%H:%M:%S", "%H:%M"):
            time_format = "elapsed"
        self.time_format = time_format or ("ymd" if self._has_field_columns else self._detect_format(cells))
        if "%" in self.time_format:
            self.time_format = self._usable_pattern(self.time_format)
        elif self.time_format not in DATE_ORDERS and not _numeric_format(self.time_format):
            formats = ", ".join((*DATE_ORDERS, *_NUMERIC_FORMATS, "elapsed-5min"))
            raise InputError(f"--time-format: unknown; give a pattern such as '%d/%m/%Y %H:%M', or one of {formats}")

    @property
    def is_elapsed(self) -> bool:
        """Whether the times count from the start of the log, and have no date."""
        return self.time_format.startswith("elapsed") or ("%" in self.time_format and not has_date(self.time_format))

    @property
    def needs_zone(self) -> bool:
        """Whether times were parsed whose zone neither the cells nor the header state."""
        return self.is_local and self._offset_ms is None

    @property
    def unknown_zone(self) -> str:
        """An abbreviation in the cells that names several zones or no known one; "" if there is none."""
        cell = self._table.head[0][self.columns[-1]] if self._table.head else ""
        match = re.search(r"(?i)(?<=[\d m])([a-z]{2,3}t)(?: \d{4})?$", cell)
        return match[1] if match and match[1].lower() not in ZONE_OFFSETS_H else ""

    def has_same_date_style(self, other: "TimestampParser") -> bool:
        """Return whether both spell their dates in the same way, as the files of one logger do."""
        return possible_date_orders(self.example) == possible_date_orders(other.example)

    def order_question(self) -> LogQuestion:
        """Return the question of which number is the day, showing the first date under each order."""
        days = {
            order: str(np.datetime64(first_ms, "ms"))[:10] for order, (first_ms, _) in self.spans_by_order_ms.items()
        }
        candidates = tuple(AnswerCandidate(order, (ORDER_DESCRIPTIONS[order], day)) for order, day in days.items())
        return make_question(Doubt.DAY_OR_MONTH, candidates=candidates, cell=self.example)

    @property
    def description(self) -> str:
        """The time format and the zone, in words for the user."""
        descriptions = ORDER_DESCRIPTIONS | {"epoch": "epoch seconds", "elapsed": "elapsed seconds"}
        kind = descriptions.get(self.time_format, self.time_format)
        return kind + (f", in {self._zone}" if self.is_local else "")

    def copy_for_pass(self) -> "TimestampParser":
        """Return a copy for one pass through the file. Several passes may run side by side."""
        parser = copy.copy(self)
        parser._fold = parser._elapsed_state = parser._previous_times_ms = parser._previous_date = None
        return parser

    def parse(self, frame: pl.DataFrame) -> pl.Series:
        """Return each row's time in ms since 1970, or null where it has none. Frames must come in the file's order."""
        as_written = self._parse_as_written(frame, self.time_format)
        clock_ms, offset_ms = as_written["clock_ms"], as_written["offset_ms"]
        clock_ms = clock_ms.set(clock_ms.abs() > _MAX_TIME_MS, None)
        time_ms = clock_ms - offset_ms
        if time_ms.null_count() > clock_ms.null_count():
            self.is_local = True
            time_ms = time_ms.fill_null(self._local_to_utc(clock_ms))
        return time_ms

    def _parse_as_written(self, frame: pl.DataFrame, time_format: str) -> pl.DataFrame:
        """Return the columns `clock_ms` and `offset_ms`. The offset is null for a local time."""
        cells = frame[str(self.columns[0])]
        if isinstance(cells.dtype, pl.Datetime) and len(self.columns) == 1:
            return _time_frame(cells.dt.epoch("ms"), cells.dtype.time_zone is None)
        if time_format == "elapsed" and self._is_time_of_day:
            return _time_frame(self._count_midnights(self._parse_time_of_day_ms(cells.cast(pl.String))), False)
        if self._has_field_columns and time_format in DATE_ORDERS:
            fields = [frame[str(column)].cast(pl.String).str.strip_chars().str.zfill(2) for column in self.columns]
            day = fields[0] + "-" + fields[1] + "-" + fields[2]
            hour, minute, second = (*fields[3:], *[pl.Series(["00"])] * 3)[:3]
            return parse_datetimes(day + " " + hour + ":" + minute + ":" + second, time_format)
        if numeric := _numeric_format(time_format):
            scale, zero_ms, is_local = numeric
            numbers = self._number_parser.parse(self.columns[0], cells) * scale + zero_ms
            # Spreadsheets keep too few digits of a day to resolve less than 100 ms.
            numbers = (numbers / 100).round() * 100 if time_format == "excel" else numbers.round()
            return _time_frame(numbers.cast(pl.Int64, strict=False), is_local)
        texts = self._column_texts(frame)
        if time_format in DATE_ORDERS:
            joined = texts[0]
            for text in texts[1:]:
                joined = joined.str.strip_chars() + " " + text.str.strip_chars()
            return parse_datetimes(joined, time_format)
        clock_ms = parse_by_pattern(texts, time_format)
        if not has_date(time_format):
            return _time_frame(self._count_midnights(clock_ms), False)
        return _time_frame(clock_ms, not has_zone(time_format))

    def _column_texts(self, frame: pl.DataFrame) -> list[pl.Series]:
        """Return the cells of each time column as text. Of several columns, the first is the date."""
        dates, *others = (frame[str(column)].cast(pl.String) for column in self.columns)
        if not others:
            return [dates]
        if len(dates):  # some loggers write the date only when it changes
            dates = (
                dates.replace("", None)
                .fill_null(strategy="forward")
                .fill_null(pl.Series([self._previous_date], dtype=pl.String))
            )
            self._previous_date = dates[-1]
        # A workbook adds midnight to a date, and a date to a time of day.
        dates = dates.str.replace(r"[ T]00:00:00(\.0+)?$", "")
        return [dates, *(cells.str.replace(r"^\d{4}-\d\d-\d\d[ T]", "") for cells in others)]

    def _parse_time_of_day_ms(self, cells: pl.Series) -> pl.Series:
        """Parse h:mm:ss with no date, or mm:ss if the header says so."""
        parts = cells.str.extract_groups(r"^\s*(\d{1,6}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*$").struct.unnest()
        hours, minutes, seconds = (part.str.replace(",", ".").cast(pl.Float64) for part in parts)
        if re.search(r"(?i)(?<!h:)\bm+(in)?:s", self._table.label(self.columns[0])):
            hours, minutes, seconds = hours * 0, hours, minutes
        return (((hours * 60 + minutes) * 60 + seconds.fill_null(0)) * 1000).round().cast(pl.Int64)

    def _count_midnights(self, clock_ms: pl.Series) -> pl.Series:
        """Add the days that have passed to times of day. Going back by over half a day is midnight."""
        rows_with_time = clock_ms.is_not_null().arg_true()
        if not len(rows_with_time):
            return clock_ms
        valid_ms = clock_ms[rows_with_time].to_numpy()
        last_ms, days = self._elapsed_state or (valid_ms[0], 0)
        days_passed = days + np.cumsum(np.diff(valid_ms, prepend=last_ms) < -DAY_MS / 2)
        self._elapsed_state = int(valid_ms[-1]), int(days_passed[-1])
        return clock_ms.scatter(rows_with_time, valid_ms + days_passed * DAY_MS)

    def _local_to_utc(self, clock_ms: pl.Series) -> pl.Series:
        """Convert local times to UTC.

        In the hour that autumn repeats, the order of the rows shows which of the two is meant. A time that spring skips
        becomes null.
        """
        if self._zone == "UTC" or self._offset_ms is not None:
            return clock_ms - (self._offset_ms or 0)
        local = clock_ms.cast(pl.Datetime("ms"))
        earliest_ms = local.dt.replace_time_zone(self._zone, ambiguous="earliest", non_existent="null").dt.epoch("ms")
        latest_ms = local.dt.replace_time_zone(self._zone, ambiguous="latest", non_existent="null").dt.epoch("ms")
        if not self._direction:
            self._direction = -1 if (clock_ms.drop_nulls().diff().sign().fill_null(0).sum() or 0) < 0 else 1
        self.nonexistent_time_count += earliest_ms.null_count() - local.null_count()
        repeated_rows = (earliest_ms != latest_ms).arg_true()
        is_later = []
        for local_ms in clock_ms[repeated_rows] * self._direction:
            if self._fold and abs(local_ms - self._fold[0]) < DAY_MS:
                last_ms, has_gone_back = self._fold
            else:
                last_ms, has_gone_back = None, False
            has_gone_back |= last_ms is not None and local_ms < last_ms
            is_later.append((has_gone_back or local_ms == last_ms) == (self._direction > 0))
            self._fold = local_ms, has_gone_back
        later_rows = repeated_rows.filter(pl.Series(is_later, dtype=pl.Boolean))
        time_ms = earliest_ms.scatter(later_rows, latest_ms[later_rows])
        if len(repeated_rows) or self._fold:
            self._detect_missing_repeated_hour(clock_ms.filter(time_ms.is_not_null()), time_ms.drop_nulls())
        return time_ms

    def _detect_missing_repeated_hour(self, clock_ms: pl.Series, time_ms: pl.Series) -> None:
        """Set `lacks_repeated_hour` if a step is of the usual length as it is written, but an hour longer in UTC."""
        pairs_ms = np.array([clock_ms.to_numpy(), time_ms.to_numpy()])
        pairs_ms = pairs_ms if self._previous_times_ms is None else np.column_stack((self._previous_times_ms, pairs_ms))
        if pairs_ms.shape[1] > 1:
            self._previous_times_ms = tuple(pairs_ms[:, -1].tolist())
            written_ms, true_ms = np.diff(pairs_ms) * self._direction
            is_jump = (true_ms - written_ms == HOUR_MS) & (written_ms > 0) & (written_ms <= 2 * np.median(written_ms))
            self.lacks_repeated_hour |= bool(is_jump.any())

    def _detect_format(self, cells: list[str]) -> str:
        """Return the time format that the column's first cells show."""
        if cells and re.fullmatch(r"\d{8}T\d{6}Z?", cells[0]):
            return "%Y%m%dT%H%M%S%#z" if cells[0].endswith("Z") else "%Y%m%dT%H%M%S"
        text = pl.Series(cells, dtype=pl.String)
        dates = text.filter(split_datetimes(text)["a"].is_not_null())
        if 2 * len(dates) > len(cells):
            orders = possible_date_orders(dates[0])
            return orders[0] if len(orders) == 1 else self._detect_date_order(orders)
        numbers = self._number_parser.parse(self.columns[0], text).drop_nulls().drop_nans()
        if 2 * len(numbers) <= len(cells) or len(self.columns) > 1:
            shown = f'"{cells[0][:40]}"' if cells else "an empty cell"
            raise self._question_error(
                Doubt.TIME_OF_DAY_ONLY if self._is_time_of_day else Doubt.UNREADABLE_TIME, cell=shown
            )
        return self._detect_numeric_format(numbers.to_numpy())

    def _detect_numeric_format(self, numbers: np.ndarray) -> str:
        """Return the format of a column of numbers, judging by their size, by the header, or by their step."""
        middle = float(np.median(numbers))
        step = float(np.median(np.abs(np.diff(numbers)))) if len(numbers) > 1 else 0
        if time_format := _digit_date_format(self._table.label(self.columns[0]), middle) or _format_by_magnitude(
            middle
        ):
            return time_format
        statement = find_stated_unit(self._table, self.columns[0])
        unit = str(statement.unit or "") or next(iter(statement.remarks), "")
        header = name_words(f"{self._table.label(self.columns[0])} {unit}")
        if statement.doubt or re.search(r"\d", unit) or re.search(_ROW_NUMBER_NAMES, header):
            raise self._question_error(Doubt.ROW_NUMBERS)
        if time_format := _elapsed_format(header, middle):
            return time_format
        if _is_clock_in_digits(numbers, step):
            raise self._question_error(Doubt.CLOCK_IN_DIGITS, cell=self.example)
        return self._format_by_step(middle, step, unit)

    def _format_by_step(self, middle: float, step: float, unknown_unit: str) -> str:
        """Tell a spreadsheet's days from elapsed seconds by the median value and step, or raise a question."""
        if 30_000 < middle < 75_000 and step <= 1:
            if step < 0.05 and abs(step * 100 - round(step * 100)) > 1e-4:
                return "excel"
            raise self._question_error(Doubt.DAYS_OR_SECONDS, usual=middle)
        if middle > 1e7 or unknown_unit:
            raise self._question_error(Doubt.UNKNOWN_TIME, usual=f"{middle:.0f} {unknown_unit}".strip())
        if 0 < step < 1 or (step >= 100 and step not in _USUAL_STEPS_S):
            raise self._question_error(Doubt.ODD_TIME_STEP, step=step)
        if step not in _USUAL_STEPS_S:
            label = self._table.label(self.columns[0])
            self.warnings.append(f"column {label} has no unit, and is taken as seconds; if not, give --time-format")
        return "elapsed"

    def _detect_date_order(self, orders: list[str]) -> str:
        """Return the order of year, month and day that fits the data, reading as much of the file as that takes.

        A log that runs through midnight shows which number is the day, and so does a number above 12. So an order
        scores first by its short steps across midnight, and then by how many cells it can parse.
        """
        scores = {order: np.zeros(2, int) for order in orders}
        do_orders_differ = False
        last_row = None
        spans_ms = {}
        for new_rows in self._table.frames(list(self.columns)):
            frame = new_rows if last_row is None else pl.concat([last_row, new_rows])
            last_row = new_rows.tail(1)
            clocks_ms = {
                order: self._parse_as_written(frame, order)["clock_ms"].drop_nulls().to_numpy() for order in orders
            }
            for order, clock_ms in clocks_ms.items():
                steps_ms = np.abs(np.diff(clock_ms))
                if len(steps_ms):
                    is_short = steps_ms <= min(max(5 * median(steps_ms[:1000].tolist()), HOUR_MS), DAY_MS / 2)
                    scores[order][0] += np.count_nonzero(is_short & (np.diff(clock_ms // DAY_MS) != 0))
                scores[order][1] += len(clock_ms)
                if len(clock_ms):
                    seen_ms = [*spans_ms.get(order, ()), int(clock_ms.min()), int(clock_ms.max())]
                    spans_ms[order] = min(seen_ms), max(seen_ms)
            best, second, *_ = sorted(orders, key=lambda order: tuple(scores[order]), reverse=True)
            # One garbled date that happens to fit the wrong way round must not decide.
            if scores[best][0] > scores[second][0] or scores[best][1] > scores[second][1] + (len(frame) > 50):
                return best
            do_orders_differ |= not np.array_equal(clocks_ms[best], clocks_ms[second])
        best = max(orders, key=lambda order: tuple(scores[order]))
        self.spans_by_order_ms = spans_ms if do_orders_differ else {}
        self.shows_order = False
        return best

    def _usable_pattern(self, pattern: str) -> str:
        """Return strptime's pattern as polars wants it or, if it gives only the order of a date, that order."""
        pattern = pattern.replace(".%f", "%.f")
        if not re.search("%-?[HITRXs+]", pattern):
            order = "".join(re.findall("%([ymd])", pattern.lower()))
            if order in DATE_ORDERS and re.search(r"%\w[^\w%]", pattern):
                return order
        head = pl.DataFrame({str(column): [row[column] for row in self._table.head] for column in self.columns})
        try:
            if self.copy_for_pass()._parse_as_written(head, pattern)["clock_ms"].count():
                return pattern
        except pl.exceptions.PolarsError:
            pass
        raise self._question_error(Doubt.PATTERN_MISMATCH, cell=" ".join(head.row(0))[:60], pattern=pattern)

    def _question_error(self, doubt: Doubt, **facts: Any) -> OpenQuestions:
        return OpenQuestions(self._table.path, [make_question(doubt, name=self._table.label(self.columns[0]), **facts)])


def _digit_date_format(label: str, middle: float) -> str | None:
    """Recognise a date such as 20260115, as weather services write it.

    Unless the column is named as a date, it could as well be a count of seconds.
    """
    if not re.search(r"\b(date|datum)\b", name_words(label)):
        return None
    if 1.99e7 < middle < 2.1e7:
        return "%Y%m%d"
    return "%Y%m%d%H" if 2e9 < middle < 2.1e9 and middle > time.time() + 86_400 else None


def _format_by_magnitude(middle: float) -> str | None:
    """Recognise a date and time in digits, or an epoch time, by the size of the median value."""
    if 1.99e13 < middle < 2.1e13:
        return "%Y%m%d%H%M%S"
    if 1.99e11 < middle < 2.1e11:
        return "%Y%m%d%H%M"
    latest_ms = 1000 * time.time() + 366 * DAY_MS
    epochs = "epoch-ns", "epoch-us", "epoch-ms", "epoch"
    return next(
        (time_format for time_format in epochs if 6e11 < middle * _NUMERIC_FORMATS[time_format][0] < latest_ms), None
    )


def _is_clock_in_digits(numbers: np.ndarray, step: float) -> bool:
    """Return whether numbers leap from just under 60 to the next hundred, as 1055 does to 1100, and never between."""
    leaps = np.diff(numbers // 100) != 0
    return bool(0 < step <= 30 and (numbers % 100 < 60).all() and (np.abs(np.diff(numbers))[leaps] >= 40).any())


def _elapsed_format(header: str, middle: float) -> str | None:
    """Return the format of elapsed time whose unit the header names. Over 30,000 days are a spreadsheet's date."""
    for time_format, names in _ELAPSED_UNITS.items():
        if re.search(rf"\b({names})\b", header) and not (time_format == "elapsed-d" and middle > 30_000):
            return time_format
    return None


def is_numeric_format(time_format: str) -> bool:
    """Return whether a time format is for a column of numbers, as "epoch" and "elapsed" are."""
    return _numeric_format(time_format) is not None


def is_step_format(time_format: str) -> bool:
    """Return whether a time format gives the length of a step, as "elapsed-5min" does."""
    return time_format not in _NUMERIC_FORMATS and is_numeric_format(time_format)


def _numeric_format(time_format: str) -> tuple[float, int, bool] | None:
    """Return the entry of `_NUMERIC_FORMATS`, or one like it for a step such as "elapsed-5min"."""
    if steps := re.fullmatch(r"elapsed-(\d{1,6}(?:\.\d{1,6})?) ?(ms|s|min|h|d)", time_format):
        return float(steps[1]) * _STEPS_MS[steps[2]], 0, False
    return _NUMERIC_FORMATS.get(time_format)


def _time_frame(clock_ms: pl.Series, is_local: bool) -> pl.DataFrame:
    return pl.DataFrame({"clock_ms": clock_ms}).with_columns(offset_ms=pl.lit(None if is_local else 0, pl.Int64))
