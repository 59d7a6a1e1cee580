"""Writing a table as CSV, or as a workbook with real numbers and dates."""

import math
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, timedelta
from decimal import Decimal
from functools import cache, lru_cache
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from pydantic_core import to_json

from ..common.disk import watch_disk
from ..common.errors import InputError
from ..config import DAY_MS, to_datetime
from ..models.spec import Floats
from .tables import Batch, Table, TableFormat

if TYPE_CHECKING:
    from xlsxwriter import Workbook
    from xlsxwriter.format import Format
    from xlsxwriter.worksheet import Worksheet

MAX_WORKBOOK_ROWS = 1_048_575  # below the header; no spreadsheet opens more
_QUARTER_HOUR_MS = 900_000  # a zone's offset changes only on a multiple of this
_EXCEL_EPOCH_DAYS = 25_569  # the serial number of 1970-01-01
_FORMULA_STARTS = tuple("=+-@'\t\r")
_EXPONENT_FORM = re.compile(r"[\d.]+e[-+]?\d+")


class _LocalOffset(NamedTuple):
    """How far a zone's clocks are ahead of UTC at some time."""

    offset_ms: int
    text: str  # such as +01:00
    is_repeated: bool  # the clocks show this time twice, since they go back


@lru_cache(maxsize=256)
def _local_offset(quarter_hour: int, zone: ZoneInfo) -> _LocalOffset:
    local = to_datetime(quarter_hour * _QUARTER_HOUR_MS, zone)
    offset = local.utcoffset() or timedelta()
    is_repeated = local.replace(fold=1 - local.fold).utcoffset() != offset
    return _LocalOffset(offset // timedelta(milliseconds=1), local.isoformat()[19:], is_repeated)


def _on_the_clock(times_ms: Floats, zone: ZoneInfo | None) -> tuple[Floats, list[_LocalOffset]]:
    """Return the times as a zone's clocks show them, and the offset of each."""
    if zone is None:
        return times_ms, [_LocalOffset(0, "Z", False)] * len(times_ms)
    quarter_hours = (np.nan_to_num(times_ms) // _QUARTER_HOUR_MS).astype(int).tolist()
    offsets = [_local_offset(quarter_hour, zone) for quarter_hour in quarter_hours]
    return times_ms + [offset.offset_ms for offset in offsets], offsets


def write_csv(table: Table, form: TableFormat, file: BinaryIO) -> int:
    """Write a table as CSV, and return the number of its rows.

    In German it has semicolons, decimal commas and a byte order mark, as a German spreadsheet expects.
    """
    table = form.apply(table)
    separator, line_end, start = (";", "\r\n", "\ufeff") if form.language == "de" else (",", "\n", "")
    file.write(f"{start}{separator.join(table.kinds)}{line_end}".encode())
    count = 0
    for batch in table.batches:
        if len(next(iter(batch.values()))):
            lines = list(map(separator.join, zip(*_csv_columns(table, batch, form, separator), strict=True)))
            file.write(line_end.join([*lines, ""]).encode(errors="replace"))
            count += len(lines)
    return count


def _csv_columns(table: Table, batch: Batch, form: TableFormat, separator: str) -> Iterator[Sequence[str]]:
    """Yield the cells of each column as text. Neighbouring columns of numbers come as one, which is far quicker."""

    @cache
    def text_cell(text: str | None) -> str:
        cell = f"'{text}" if text and text.startswith(_FORMULA_STARTS) else text or ""  # so that it is not run
        needs_quotes = any(character in cell for character in (separator, '"', "\r", "\n"))
        return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell

    for kind, names in groupby(table.kinds, lambda name: table.kinds[name]):
        if kind == "number":
            yield _number_cells(np.column_stack([batch[name] for name in names]), form)
            continue
        for name in names:
            if kind == "time":
                yield _time_cells(batch[name], form, has_milliseconds=name == "time")
            elif kind == "boolean":
                yield ["" if value is None else form.booleans[value] for value in batch[name]]
            elif kind == "count":
                yield ["" if value is None else str(value) for value in batch[name]]
            else:
                yield list(map(text_cell, batch[name]))


def _number_cells(rows: Floats, form: TableFormat) -> list[str]:
    """Return each row's numbers in their shortest exact form, which pydantic's JSON writer finds fastest."""
    text = to_json(rows.tolist(), inf_nan_mode="null").decode()[2:-2].replace("null", "")
    if form.language == "en":
        return text.split("],[")
    if "e" in text:
        text = _EXPONENT_FORM.sub(lambda match: f"{Decimal(match[0]):f}", text)
    return f"{text},".replace(".0,", ",").replace(".0]", "]")[:-1].replace(",", ";").replace(".", ",").split("];[")


def _time_cells(times_ms: Floats, form: TableFormat, has_milliseconds: bool) -> list[str]:
    """Return times in ISO 8601, or in German form. There, those of the hour that comes twice get their offset."""
    local_ms, offsets = _on_the_clock(times_ms, form.zone)
    texts = np.datetime_as_string(np.nan_to_num(local_ms).astype("datetime64[ms]")).tolist()
    if form.language == "en":
        cells = [text + offset.text for text, offset in zip(texts, offsets, strict=True)]
    else:
        end = None if has_milliseconds else 19
        cells = [
            f"{text[8:10]}.{text[5:7]}.{text[:4]} {text[11:end].replace('.', ',')}"
            + (f" {offset.text}" if offset.is_repeated else "")
            for text, offset in zip(texts, offsets, strict=True)
        ]
    for index in np.flatnonzero(np.isnan(times_ms)):
        cells[index] = ""
    return cells


def write_xlsx(table: Table, form: TableFormat, file: BinaryIO) -> int:
    """Write a table as a workbook of one sheet, and return the number of its rows. Raise InputError if it is too long.

    A cell's time has no zone. So UTC is shown in its format, and local times get a last column with their offset.
    """
    table = form.apply(table)
    first_time = next((name for name, kind in table.kinds.items() if kind == "time"), None)
    offset_of = first_time if form.zone and not form.columns else None
    with _open_workbook(file) as workbook:
        sheet = workbook.add_worksheet("heatclamp")
        writer = _CellWriter(sheet, cache(lambda pattern: workbook.add_format({"num_format": pattern})), form)
        headers: list[str] = [*table.kinds, "utc_offset"] if offset_of else list(table.kinds)
        for column, name in enumerate(headers):
            width = 30 if table.kinds.get(name) == "time" else max(len(name) + 2, 18)
            sheet.set_column(column, column, width)
            sheet.write_string(0, column, name, workbook.add_format({"bold": True}))
        sheet.freeze_panes(1, 0)
        count = 0
        for batch in table.batches:
            columns = [writer.cells(kind, batch[name], name == "time") for name, kind in table.kinds.items()]
            if offset_of:
                offsets = _on_the_clock(batch[offset_of], form.zone)[1]
                columns.append(writer.cells("text", [offset.text for offset in offsets], False))
            require_fits_workbook(count + len(columns[0]))
            for cells in zip(*columns, strict=True):
                count += 1
                for column, (write, value, cell_format) in enumerate(cells):
                    is_known = value is not None and not (isinstance(value, float) and not math.isfinite(value))
                    if is_known:
                        write(count, column, value, cell_format)
    return count


@contextmanager
def _open_workbook(file: BinaryIO) -> Iterator["Workbook"]:
    """Give a workbook whose rows wait in a temporary folder, and write it to the file unless an error ends the work."""
    from xlsxwriter import Workbook  # the daemon loads it only for a download
    from xlsxwriter.exceptions import FileCreateError

    output: Any = _DetachableFile(file)
    with tempfile.TemporaryDirectory(prefix="heatclamp-") as folder, watch_disk(Path(folder).parent):
        workbook = Workbook(output, {"constant_memory": True, "tmpdir": folder})
        try:
            yield workbook
            workbook.close()
        except FileCreateError as error:
            raise error.args[0] from None  # the OSError that it wraps
        finally:
            output.detach()


class _DetachableFile:
    """A stand-in for a file, which can be cut off from it.

    After an error, xlsxwriter leaves its zip file open. That writes again when it is collected, and would print a
    traceback if it still reached the full disk.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file: BinaryIO | _NullFile = file

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def detach(self) -> None:
        """Let all that is written from now on go nowhere."""
        self._file = _NullFile()


class _NullFile:
    """A file that keeps only its position. Unlike those of `io`, it is not closed when it is collected."""

    def __init__(self) -> None:
        self._position = 0

    def write(self, data: bytes) -> int:
        self._position += len(data)
        return len(data)

    def seek(self, position: int) -> None:
        self._position = position

    def tell(self) -> int:
        return self._position

    def flush(self) -> None:
        pass


def require_fits_workbook(row_count: int) -> None:
    """Raise InputError if a sheet cannot hold so many rows."""
    if row_count > MAX_WORKBOOK_ROWS:
        raise InputError(
            f"a workbook holds at most {MAX_WORKBOOK_ROWS} rows; choose a shorter period or longer rows, or write CSV"
        )


_Cell = tuple[Callable[..., Any], Any, "Format | None"]  # the sheet's method that writes it, its value and its format


class _CellWriter:
    """Prepares the cells of a workbook's columns. Text is always written as text, and so never as a formula."""

    def __init__(self, sheet: "Worksheet", cell_format: Callable[[str], "Format"], form: TableFormat) -> None:
        self._sheet = sheet
        self._format = cell_format
        self._form = form
        self._date_pattern = "dd\\.mm\\.yyyy" if form.language == "de" else "yyyy\\-mm\\-dd"

    def cells(self, kind: str, values: Any, has_milliseconds: bool) -> list[_Cell]:
        """Return the cells of one column of a batch."""
        sheet, decimals = self._sheet, self._form.decimals
        if kind == "time":
            return self._time_cells(values, has_milliseconds)
        if kind == "date":
            return [
                (sheet.write_datetime, date.fromisoformat(text), self._format(self._date_pattern)) for text in values
            ]
        if kind == "number":
            cell_format = None if decimals is None else self._format(f"{0:.{decimals}f}")
            return [(sheet.write_number, value, cell_format) for value in values.tolist()]
        write = {"count": sheet.write_number, "boolean": sheet.write_boolean}.get(kind, sheet.write_string)
        return [(write, None if value == "" else value, None) for value in values]

    def _time_cells(self, times_ms: Floats, has_milliseconds: bool) -> list[_Cell]:
        local_ms, offsets = _on_the_clock(times_ms, self._form.zone)
        pattern = f"{self._date_pattern} hh:mm:ss{'.000' if has_milliseconds else ''}"
        cells: list[_Cell] = []
        for days, offset in zip((local_ms / DAY_MS + _EXCEL_EPOCH_DAYS).tolist(), offsets, strict=True):
            suffix = ' "UTC"' if self._form.zone is None else f' "{offset.text}"' if offset.is_repeated else ""
            cells.append((self._sheet.write_number, days, self._format(pattern + suffix)))
        return cells
