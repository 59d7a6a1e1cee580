"""A log's time column as UTC, whether it holds dates, epoch time, spreadsheet days or elapsed time."""

import re
import time
from statistics import median

import numpy as np
import polars as pl

from ...daemon.errors import InputError
from ...daemon.site import DAY_MS, HOUR_MS
from ..tables import MOMENT, ORDERS, Numerals, Table, possible_orders, read_moments, stated_unit
from .columns import name_words

# For a column of numbers: milliseconds a unit, where its zero lies, and whether it counts local time.
_SCALES = {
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
_ORDER_WORDS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}
_LATEST_MS = 2**42  # the year 2109


class Timestamps:
    def __init__(
        self, table: Table, columns: list[int], numerals: Numerals, spelling: str | None, zone: str, is_zone_given: bool
    ) -> None:
        """`columns` is the time, or the date and the time of day."""
        self._table, self._columns, self._numerals, self._zone = table, columns, numerals, zone
        self.is_local = False  # whether the zone has mattered
        self._fold: tuple[int, bool] | None = None  # the last repeated local time seen, and if in its second pass
        self._direction = 0
        cells = [row[columns[0]] for row in table.head if row[columns[0]]]
        self._is_clock = any(re.fullmatch(r"\d+:\d\d(:[\d.,]+)?", cell) for cell in cells)
        self._clock_ms: tuple[int, int] | None = None  # the last time of day, and the days that have passed
        # The header may say "UTC", or "UTC+1".
        named = re.search(
            r"\b(?:UTC|GMT)(?: ?([+-])(\d\d?)(?::?(\d\d))?)?", table.label(columns[0]).upper().replace("_", " ")
        )
        self._offset_ms = None
        if named and not is_zone_given:
            self._offset_ms = (-1 if named[1] == "-" else 1) * (int(named[2] or 0) * 60 + int(named[3] or 0)) * 60_000
            self._zone = named[0]
        spelling = "elapsed" if self._is_clock and spelling in ("%H:%M:%S", "%H:%M") else spelling
        self._spelling = spelling or self._guess(cells)
        if "%" in self._spelling:
            self._spelling = self._usable_pattern(self._spelling)
        elif self._spelling not in (*_SCALES, *ORDERS):
            known = ", ".join((*ORDERS, *_SCALES))
            raise InputError(f"--time-format: unknown; give a pattern such as '%d/%m/%Y %H:%M', or one of {known}")

    @property
    def description(self) -> str:
        kind = _ORDER_WORDS.get(self._spelling, self._spelling) + (
            " seconds" * (self._spelling in ("epoch", "elapsed"))
        )
        return kind + (f", in {self._zone}" if self.is_local else "")

    def rewind(self) -> None:
        self._fold = self._clock_ms = None

    def read(self, frame: pl.DataFrame) -> pl.Series:
        """Milliseconds since 1970; null where there is no time. Frames must come in the file's order."""
        moments = self._moments(frame, self._spelling)
        clock_ms, offset_ms = moments["clock_ms"], moments["offset_ms"]
        clock_ms = clock_ms.set(clock_ms.abs() > _LATEST_MS, None)
        time_ms = clock_ms - offset_ms
        if time_ms.null_count() > clock_ms.null_count():
            self.is_local = True
            time_ms = time_ms.fill_null(self._from_local(clock_ms))
        return time_ms

    def _moments(self, frame: pl.DataFrame, spelling: str) -> pl.DataFrame:
        cells = frame[str(self._columns[0])]
        if isinstance(cells.dtype, pl.Datetime) and len(self._columns) == 1:
            return _frame(cells.dt.epoch("ms"), cells.dtype.time_zone is None)
        if spelling == "elapsed" and self._is_clock:
            return _frame(self._elapsed_clock_ms(cells.cast(pl.String)), False)
        if spelling in _SCALES:
            scale, zero_ms, is_local = _SCALES[spelling]
            numbers = self._numerals.read(self._columns[0], cells) * scale + zero_ms
            # Spreadsheets keep too few digits of a day for more than this.
            numbers = (numbers / 100).round() * 100 if spelling == "excel" else numbers.round()
            return _frame(numbers.cast(pl.Int64, strict=False), is_local)
        cells = cells.cast(pl.String)
        for column in self._columns[1:]:  # a workbook adds midnight to a date, and a date to a time of day
            clock = frame[str(column)].cast(pl.String).str.replace(r"^\d{4}-\d\d-\d\d[ T]", "")
            day = cells.str.replace(r"[ T]00:00:00(\.0+)?$", "") if column == self._columns[1] else cells
            cells = day.str.strip_chars() + " " + clock.str.strip_chars()
        if spelling in ORDERS:
            return read_moments(cells, spelling)
        parsed = cells.str.strip_chars().str.to_datetime(spelling, time_unit="ms", strict=False)
        return _frame(parsed.dt.epoch("ms"), not re.search("%[:#]*z|%s|%[+]", spelling))

    def _elapsed_clock_ms(self, cells: pl.Series) -> pl.Series:
        """h:mm:ss with no date. Going back by over half a day is midnight."""
        parts = cells.str.extract_groups(r"^\s*(\d{1,6}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*$").struct.unnest()
        hours, minutes, seconds = (part.str.replace(",", ".").cast(pl.Float64) for part in parts)
        clock_ms = (((hours * 60 + minutes) * 60 + seconds.fill_null(0)) * 1000).round().cast(pl.Int64)
        if not len(known := clock_ms.is_not_null().arg_true()):
            return clock_ms
        known_ms = clock_ms[known].to_numpy()
        last_ms, days = self._clock_ms or (known_ms[0], 0)
        passed = days + np.cumsum(np.diff(known_ms, prepend=last_ms) < -DAY_MS / 2)
        self._clock_ms = int(known_ms[-1]), int(passed[-1])
        return clock_ms.scatter(known, known_ms + passed * DAY_MS)

    def _from_local(self, clock_ms: pl.Series) -> pl.Series:
        """A time that autumn repeats is told by the order of the rows. One that spring skips is no time."""
        if self._zone == "UTC" or self._offset_ms is not None:
            return clock_ms - (self._offset_ms or 0)
        clock = clock_ms.cast(pl.Datetime("ms"))
        first = clock.dt.replace_time_zone(self._zone, ambiguous="earliest", non_existent="null").dt.epoch("ms")
        second = clock.dt.replace_time_zone(self._zone, ambiguous="latest", non_existent="null").dt.epoch("ms")
        if not self._direction:
            self._direction = -1 if (clock_ms.drop_nulls().diff().sign().fill_null(0).sum() or 0) < 0 else 1
        repeated = (first != second).arg_true()
        is_second = []
        for local_ms in clock_ms[repeated] * self._direction:
            last_ms, turned = self._fold if self._fold and abs(local_ms - self._fold[0]) < DAY_MS else (None, False)
            turned |= last_ms is not None and local_ms < last_ms
            is_second.append((turned or local_ms == last_ms) == (self._direction > 0))
            self._fold = local_ms, turned
        later = repeated.filter(pl.Series(is_second, dtype=pl.Boolean))
        return first.scatter(later, second[later])

    def _guess(self, cells: list[str]) -> str:
        if cells and re.fullmatch(r"\d{8}T\d{6}Z?", cells[0]):
            return "%Y%m%dT%H%M%S" + "%#z" * cells[0].endswith("Z")
        dates = [cell for cell in cells if re.match(MOMENT.replace("[[:alpha:]ä]", r"[^\W\d]"), cell)]
        if 2 * len(dates) > len(cells):
            orders = possible_orders(dates[0])
            return orders[0] if len(orders) == 1 else self._order_by_data(orders, dates[0])
        numbers = self._numerals.read(self._columns[0], pl.Series(cells, dtype=pl.String)).drop_nulls().drop_nans()
        if 2 * len(numbers) <= len(cells) or len(self._columns) > 1:
            shown = f'"{cells[0][:40]}"' if cells else "an empty cell"
            raise self._refusal(
                f"{shown} is no date and time that can be read",
                "--time (twice if split), or --time-format (elapsed for a time with no date)",
            )
        return self._scale(numbers.to_numpy())

    def _scale(self, numbers: np.ndarray) -> str:
        middle, step = float(np.median(numbers)), float(np.median(np.abs(np.diff(numbers)))) if len(numbers) > 1 else 0
        if 1.99e13 < middle < 2.1e13:
            return "%Y%m%d%H%M%S"
        for spelling in ("epoch-ns", "epoch-us", "epoch-ms", "epoch"):
            if 6e11 < middle * _SCALES[spelling][0] < 1000 * time.time() + 366 * DAY_MS:
                return spelling
        column = self._columns[0]
        unit = stated_unit(self._table, column)[1]
        header = f"{name_words(self._table.label(column))} {unit.lower()}"
        for spelling, names in _ELAPSED_UNITS.items():
            if re.search(rf"\b({names})\b", header) and not (spelling == "elapsed-d" and middle > 30_000):
                return spelling
        if 30_000 < middle < 75_000 and step <= 1:
            if step < 0.05 and abs(step * 100 - round(step * 100)) > 1e-4:
                return "excel"
            raise self._refusal(f"{middle:g} may be a spreadsheet's day or seconds", "--time-format excel or elapsed")
        if middle > 1e7 or unit:
            raise self._refusal(f"{f'{middle:.0f} {unit}'.strip()} is no known kind of time", "--time-format")
        return "elapsed"

    def _order_by_data(self, orders: list[str], example: str) -> str:
        """A log that runs through midnight shows which number is the day. So does a number above 12."""
        scores = {order: np.zeros(2, int) for order in orders}
        differ, last = False, None
        for frame in self._table.frames(self._columns):
            frame, last = frame if last is None else pl.concat([last, frame]), frame.tail(1)
            clocks_ms = {order: self._moments(frame, order)["clock_ms"].drop_nulls().to_numpy() for order in orders}
            for order, clock_ms in clocks_ms.items():
                steps_ms = np.abs(np.diff(clock_ms))
                if len(steps_ms):
                    is_short = steps_ms <= min(max(5 * median(steps_ms[:1000].tolist()), HOUR_MS), DAY_MS / 2)
                    scores[order][0] += np.count_nonzero(is_short & (np.diff(clock_ms // DAY_MS) != 0))
                scores[order][1] += len(clock_ms)
            best, second, *_ = sorted(orders, key=lambda order: tuple(scores[order]), reverse=True)
            # One garbled date that happens to fit the wrong way round must not decide.
            if scores[best][0] > scores[second][0] or scores[best][1] > scores[second][1] + (len(frame) > 50):
                return best
            differ |= not np.array_equal(clocks_ms[best], clocks_ms[second])
        if not differ:
            return max(orders, key=lambda order: tuple(scores[order]))
        raise self._refusal(
            f'the data does not show which is the day and which the month in "{example}"',
            f"--time-format {' or '.join(orders)}",
        )

    def _usable_pattern(self, pattern: str) -> str:
        """strptime's pattern as polars wants it; or, if it gives only the order of a date, that order."""
        pattern = pattern.replace(".%f", "%.f")
        if not re.search("%[HITRXs+]", pattern):
            order = "".join(re.findall("%([ymd])", pattern.lower()))
            if order in ORDERS and re.search(r"%\w\W", pattern):
                return order
        head = pl.DataFrame({str(column): [row[column] for row in self._table.head] for column in self._columns})
        try:
            if self._moments(head, pattern)["clock_ms"].count():
                return pattern
        except pl.exceptions.PolarsError:
            pass
        raise self._refusal(
            f'"{" ".join(head.row(0))[:60]}" does not fit the pattern {pattern}', "another --time-format"
        )

    def _refusal(self, cause: str, flag: str) -> InputError:
        table = self._table
        return InputError(
            f"{table.path}: column {table.label(self._columns[0])}: {cause}; give {flag}; {table.listing()}"
        )


def _frame(clock_ms: pl.Series, is_local: bool) -> pl.DataFrame:
    return pl.DataFrame({"clock_ms": clock_ms}).with_columns(offset_ms=pl.lit(None if is_local else 0, pl.Int64))
