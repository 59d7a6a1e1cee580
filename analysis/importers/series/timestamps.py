"""A log's time column as UTC, whether it holds dates, epoch time, spreadsheet days or elapsed time."""

import copy
import re
import time
from statistics import median
from typing import Any

import numpy as np
import polars as pl

from ....common.errors import InputError
from ....config import DAY_MS, HOUR_MS
from ..tables import ORDERS, ZONE_HOURS, Numerals, Table, parts_of, possible_orders, read_moments, stated
from .doubts import ORDER_WORDS, Candidate, Doubt
from .names import name_words
from .questions import OpenQuestions, Question, ask
from .time_columns import Clock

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
_ROW_NAMES = r"\b(step|index|row|nr|no|sample|record)\b|schritt"
_USUAL_STEPS_S = 60, 120, 180, 240, 300, 360, 600, 900, 1200, 1800, 3600, 7200, 86_400  # seldom those of milliseconds
_STEPS_MS = {"ms": 1, "s": 1000, "min": 60_000, "h": HOUR_MS, "d": DAY_MS}
_LATEST_MS = 2**42  # the year 2109


class Timestamps:
    def __init__(self, table: Table, columns: Clock, spelling: str | None, zone: str, is_zone_given: bool) -> None:
        self._table, self.columns, self._zone = table, columns, zone
        self._numerals = Numerals(table)
        self.is_local = False  # whether the zone has mattered
        self.warnings: list[str] = []
        self.orders: dict[str, tuple[int, int]] = {}  # if several fit, the first and the last time under each
        self.lacks_repeated_hour = False  # rows go straight through the hour that autumn repeats
        self._last: tuple[int, int] | None = None  # the last time as it is written, and in UTC
        self.shows_order = True  # as 1/1/2026 does not
        self.skipped = 0  # times that spring leaves out
        self._fold: tuple[int, bool] | None = None  # the last repeated local time seen, and if in its second pass
        self._direction = 0
        self._day: str | None = None
        cells = [row[columns[0]] for row in table.head if row[columns[0]]]
        self._example = cells[0] if cells else ""
        self._is_clock = any(re.fullmatch(r"\d+:\d\d(:[\d.,]+)?", cell) for cell in cells)
        self._in_fields = bool(columns[2:]) and all(cell.isdecimal() for cell in cells[:5]) and len(self._example) < 5
        self._clock_ms: tuple[int, int] | None = None  # the last time of day, and the days that have passed
        # The header may say "UTC", or "UTC+1".
        header = f"{table.label(columns[0])} {table.layout.units[columns[0]]}".upper().replace("_", " ")
        named = re.search(r"\b(?:UTC|GMT)(?: ?([+-])(\d\d?)(?::?(\d\d))?)?", header)
        self._offset_ms = None
        if named and not is_zone_given:
            self._offset_ms = (-1 if named[1] == "-" else 1) * (int(named[2] or 0) * 60 + int(named[3] or 0)) * 60_000
            self._zone = named[0]
        spelling = "elapsed" if self._is_clock and spelling in ("%H:%M:%S", "%H:%M") else spelling
        self.spelling = "ymd" if self._in_fields else spelling or self._guess(cells)
        if "%" in self.spelling:
            self.spelling = self._usable_pattern(self.spelling)
        elif self.spelling not in ORDERS and not _scale_of(self.spelling):
            known = ", ".join((*ORDERS, *_SCALES, "elapsed-5min"))
            raise InputError(f"--time-format: unknown; give a pattern such as '%d/%m/%Y %H:%M', or one of {known}")

    @property
    def is_elapsed(self) -> bool:
        return self.spelling.startswith("elapsed")

    @property
    def needs_zone(self) -> bool:
        return self.is_local and self._offset_ms is None

    @property
    def unknown_zone(self) -> str:
        """An abbreviation in the cells that names several zones, or none that is known."""
        last = self._table.head[0][self.columns[-1]] if self._table.head else ""
        found = re.search(r"(?i)(?<=[\d m])([a-z]{2,3}t)(?: \d{4})?$", last)
        return found[1] if found and found[1].lower() not in ZONE_HOURS else ""

    def is_like(self, other: "Timestamps") -> bool:
        """Whether both spell their dates in one way, as the files of one logger do."""
        return possible_orders(self._example) == possible_orders(other._example)

    def order_question(self) -> Question:
        days = {order: str(np.datetime64(first_ms, "ms"))[:10] for order, (first_ms, _) in self.orders.items()}
        candidates = tuple(Candidate(order, (ORDER_WORDS[order], day)) for order, day in days.items())
        return ask(Doubt.DAY_OR_MONTH, candidates=candidates, cell=self._example)

    @property
    def description(self) -> str:
        kind = (ORDER_WORDS | {"epoch": "epoch seconds", "elapsed": "elapsed seconds"}).get(
            self.spelling, self.spelling
        )
        return kind + (f", in {self._zone}" if self.is_local else "")

    def fresh(self) -> "Timestamps":
        """For one pass through the file. Several passes may run side by side."""
        other = copy.copy(self)
        other._fold = other._clock_ms = other._last = other._day = None
        return other

    def read(self, frame: pl.DataFrame) -> pl.Series:
        """Milliseconds since 1970; null where there is no time. Frames must come in the file's order."""
        moments = self._moments(frame, self.spelling)
        clock_ms, offset_ms = moments["clock_ms"], moments["offset_ms"]
        clock_ms = clock_ms.set(clock_ms.abs() > _LATEST_MS, None)
        time_ms = clock_ms - offset_ms
        if time_ms.null_count() > clock_ms.null_count():
            self.is_local = True
            time_ms = time_ms.fill_null(self._from_local(clock_ms))
        return time_ms

    def _moments(self, frame: pl.DataFrame, spelling: str) -> pl.DataFrame:
        cells = frame[str(self.columns[0])]
        if isinstance(cells.dtype, pl.Datetime) and len(self.columns) == 1:
            return _frame(cells.dt.epoch("ms"), cells.dtype.time_zone is None)
        if spelling == "elapsed" and self._is_clock:
            return _frame(self._elapsed_clock_ms(cells.cast(pl.String)), False)
        if self._in_fields:
            fields = [frame[str(column)].cast(pl.String).str.strip_chars().str.zfill(2) for column in self.columns]
            day = fields[0] + "-" + fields[1] + "-" + fields[2]
            hour, minute, second = (*fields[3:], *[pl.Series(["00"])] * 3)[:3]
            return read_moments(day + " " + hour + ":" + minute + ":" + second, "ymd")
        if numeric := _scale_of(spelling):
            scale, zero_ms, is_local = numeric
            numbers = self._numerals.read(self.columns[0], cells) * scale + zero_ms
            # Spreadsheets keep too few digits of a day for more than this.
            numbers = (numbers / 100).round() * 100 if spelling == "excel" else numbers.round()
            return _frame(numbers.cast(pl.Int64, strict=False), is_local)
        cells = cells.cast(pl.String)
        if self.columns[1:] and len(cells):  # some loggers write the date only when it changes
            cells = (
                cells.replace("", None).fill_null(strategy="forward").fill_null(pl.Series([self._day], dtype=pl.String))
            )
            self._day = cells[-1]
        for column in self.columns[1:]:  # a workbook adds midnight to a date, and a date to a time of day
            clock = frame[str(column)].cast(pl.String).str.replace(r"^\d{4}-\d\d-\d\d[ T]", "")
            day = cells.str.replace(r"[ T]00:00:00(\.0+)?$", "") if column == self.columns[1] else cells
            cells = day.str.strip_chars() + " " + clock.str.strip_chars()
        if spelling in ORDERS:
            return read_moments(cells, spelling)
        cells = cells.str.strip_chars()
        if spelling.endswith("%H"):  # polars reads no hour without its minutes
            cells, spelling = cells + "00", spelling + "%M"
        parsed = cells.str.to_datetime(spelling, time_unit="ms", strict=False)
        return _frame(parsed.dt.epoch("ms"), not re.search("%[:#]*z|%s|%[+]", spelling))

    def _elapsed_clock_ms(self, cells: pl.Series) -> pl.Series:
        """h:mm:ss with no date, or mm:ss if the header says so. Going back by over half a day is midnight."""
        parts = cells.str.extract_groups(r"^\s*(\d{1,6}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*$").struct.unnest()
        hours, minutes, seconds = (part.str.replace(",", ".").cast(pl.Float64) for part in parts)
        if re.search(r"(?i)(?<!h:)\bm+(in)?:s", self._table.label(self.columns[0])):
            hours, minutes, seconds = hours * 0, hours, minutes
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
        self.skipped += first.null_count() - clock.null_count()
        repeated = (first != second).arg_true()
        is_second = []
        for local_ms in clock_ms[repeated] * self._direction:
            last_ms, turned = self._fold if self._fold and abs(local_ms - self._fold[0]) < DAY_MS else (None, False)
            turned |= last_ms is not None and local_ms < last_ms
            is_second.append((turned or local_ms == last_ms) == (self._direction > 0))
            self._fold = local_ms, turned
        later = repeated.filter(pl.Series(is_second, dtype=pl.Boolean))
        time_ms = first.scatter(later, second[later])
        if len(repeated) or self._fold:
            self._look_for_jump(clock_ms.filter(time_ms.is_not_null()), time_ms.drop_nulls())
        return time_ms

    def _look_for_jump(self, clock_ms: pl.Series, time_ms: pl.Series) -> None:
        """A step that is no longer than the others as it is written, and an hour longer in UTC."""
        pairs_ms = np.array([clock_ms.to_numpy(), time_ms.to_numpy()])
        pairs_ms = pairs_ms if self._last is None else np.column_stack((self._last, pairs_ms))
        if pairs_ms.shape[1] > 1:
            self._last = tuple(pairs_ms[:, -1].tolist())
            written_ms, true_ms = np.diff(pairs_ms) * self._direction
            is_jump = (true_ms - written_ms == HOUR_MS) & (written_ms > 0) & (written_ms <= 2 * np.median(written_ms))
            self.lacks_repeated_hour |= bool(is_jump.any())

    def _guess(self, cells: list[str]) -> str:
        if cells and re.fullmatch(r"\d{8}T\d{6}Z?", cells[0]):
            return "%Y%m%dT%H%M%S%#z" if cells[0].endswith("Z") else "%Y%m%dT%H%M%S"
        text = pl.Series(cells, dtype=pl.String)
        dates = text.filter(parts_of(text)["a"].is_not_null())
        if 2 * len(dates) > len(cells):
            orders = possible_orders(dates[0])
            return orders[0] if len(orders) == 1 else self._order_by_data(orders)
        numbers = self._numerals.read(self.columns[0], text).drop_nulls().drop_nans()
        if 2 * len(numbers) <= len(cells) or len(self.columns) > 1:
            shown = f'"{cells[0][:40]}"' if cells else "an empty cell"
            raise self._question(Doubt.CLOCK_ALONE if self._is_clock else Doubt.UNREADABLE_TIME, cell=shown)
        return self._scale(numbers.to_numpy())

    def _scale(self, numbers: np.ndarray) -> str:
        """The spelling of a column of numbers: by their size, by the header, or by their step."""
        middle = float(np.median(numbers))
        step = float(np.median(np.abs(np.diff(numbers)))) if len(numbers) > 1 else 0
        if spelling := _date_in_digits(self._table.label(self.columns[0]), middle) or _calendar_or_epoch(middle):
            return spelling
        said = stated(self._table, self.columns[0])
        unit = str(said.unit or "") or next(iter(said.remarks), "")
        header = name_words(f"{self._table.label(self.columns[0])} {unit}")
        if said.doubt or re.search(r"\d", unit) or re.search(_ROW_NAMES, header):
            raise self._question(Doubt.ROW_NUMBERS)
        return _elapsed_unit(header, middle) or self._by_step(middle, step, unit)

    def _by_step(self, middle: float, step: float, unknown_unit: str) -> str:
        if 30_000 < middle < 75_000 and step <= 1:
            if step < 0.05 and abs(step * 100 - round(step * 100)) > 1e-4:
                return "excel"
            raise self._question(Doubt.DAYS_OR_SECONDS, usual=middle)
        if middle > 1e7 or unknown_unit:
            raise self._question(Doubt.UNKNOWN_TIME, usual=f"{middle:.0f} {unknown_unit}".strip())
        if 0 < step < 1 or (step >= 100 and step not in _USUAL_STEPS_S):
            raise self._question(Doubt.ODD_TIME_STEP, step=step)
        if step not in _USUAL_STEPS_S:
            label = self._table.label(self.columns[0])
            self.warnings.append(f"column {label} has no unit, and is taken as seconds; if not, give --time-format")
        return "elapsed"

    def _order_by_data(self, orders: list[str]) -> str:
        """A log that runs through midnight shows which number is the day. So does a number above 12."""
        scores = {order: np.zeros(2, int) for order in orders}
        differ = False
        last = None
        ends_ms = {}
        for piece in self._table.frames(list(self.columns)):
            frame = piece if last is None else pl.concat([last, piece])
            last = piece.tail(1)
            clocks_ms = {order: self._moments(frame, order)["clock_ms"].drop_nulls().to_numpy() for order in orders}
            for order, clock_ms in clocks_ms.items():
                steps_ms = np.abs(np.diff(clock_ms))
                if len(steps_ms):
                    is_short = steps_ms <= min(max(5 * median(steps_ms[:1000].tolist()), HOUR_MS), DAY_MS / 2)
                    scores[order][0] += np.count_nonzero(is_short & (np.diff(clock_ms // DAY_MS) != 0))
                scores[order][1] += len(clock_ms)
                if len(clock_ms):
                    seen_ms = [*ends_ms.get(order, ()), int(clock_ms.min()), int(clock_ms.max())]
                    ends_ms[order] = min(seen_ms), max(seen_ms)
            best, second, *_ = sorted(orders, key=lambda order: tuple(scores[order]), reverse=True)
            # One garbled date that happens to fit the wrong way round must not decide.
            if scores[best][0] > scores[second][0] or scores[best][1] > scores[second][1] + (len(frame) > 50):
                return best
            differ |= not np.array_equal(clocks_ms[best], clocks_ms[second])
        best = max(orders, key=lambda order: tuple(scores[order]))
        self.orders = ends_ms if differ else {}
        self.shows_order = False
        return best

    def _usable_pattern(self, pattern: str) -> str:
        """strptime's pattern as polars wants it; or, if it gives only the order of a date, that order."""
        pattern = pattern.replace(".%f", "%.f")
        if not re.search("%[HITRXs+]", pattern):
            order = "".join(re.findall("%([ymd])", pattern.lower()))
            if order in ORDERS and re.search(r"%\w[^\w%]", pattern):
                return order
        head = pl.DataFrame({str(column): [row[column] for row in self._table.head] for column in self.columns})
        try:
            if self._moments(head, pattern)["clock_ms"].count():
                return pattern
        except pl.exceptions.PolarsError:
            pass
        raise self._question(Doubt.PATTERN_MISFITS, cell=" ".join(head.row(0))[:60], pattern=pattern)

    def _question(self, doubt: Doubt, **facts: Any) -> OpenQuestions:
        return OpenQuestions(self._table.path, [ask(doubt, name=self._table.label(self.columns[0]), **facts)])


def _date_in_digits(label: str, middle: float) -> str | None:
    """As weather services write it. Without such a name, it could as well be a count of seconds."""
    if not re.search(r"\b(date|datum)\b", name_words(label)):
        return None
    if 1.99e7 < middle < 2.1e7:
        return "%Y%m%d"
    return "%Y%m%d%H" if 2e9 < middle < 2.1e9 and middle > time.time() + 86_400 else None


def _calendar_or_epoch(middle: float) -> str | None:
    if 1.99e13 < middle < 2.1e13:
        return "%Y%m%d%H%M%S"
    if 1.99e11 < middle < 2.1e11:
        return "%Y%m%d%H%M"
    latest_ms = 1000 * time.time() + 366 * DAY_MS
    epochs = "epoch-ns", "epoch-us", "epoch-ms", "epoch"
    return next((spelling for spelling in epochs if 6e11 < middle * _SCALES[spelling][0] < latest_ms), None)


def _elapsed_unit(header: str, middle: float) -> str | None:
    """So many days are those of a spreadsheet, and no elapsed time."""
    for spelling, names in _ELAPSED_UNITS.items():
        if re.search(rf"\b({names})\b", header) and not (spelling == "elapsed-d" and middle > 30_000):
            return spelling
    return None


def _scale_of(spelling: str) -> tuple[float, int, bool] | None:
    if steps := re.fullmatch(r"elapsed-(\d{1,6}(?:\.\d{1,6})?) ?(ms|s|min|h|d)", spelling):
        return float(steps[1]) * _STEPS_MS[steps[2]], 0, False
    return _SCALES.get(spelling)


def _frame(clock_ms: pl.Series, is_local: bool) -> pl.DataFrame:
    return pl.DataFrame({"clock_ms": clock_ms}).with_columns(offset_ms=pl.lit(None if is_local else 0, pl.Int64))
