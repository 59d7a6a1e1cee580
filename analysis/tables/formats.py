"""Opening a table by its content: CSV, TSV, text, gzip, a workbook or Parquet."""

import zipfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from ...daemon.errors import InputError
from ...daemon.inputs import choices
from .header import SPACES, Layout, find_separator, records
from .numerals import with_points
from .table import HEAD_ROWS, Table
from .text_file import TextFile

MAX_WORKBOOK_BYTES = 2**30  # unpacked; a workbook is read whole
_FRAME_ROWS = 200_000
_ENCODINGS = {"utf-8-sig": "UTF-8", "cp1252": "Windows-1252"}
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", SPACES: "blanks"}


class _Text(Table):
    def __init__(self, path: Path, decimal: str | None) -> None:
        self.path, self.decimal, self._file = path, decimal, TextFile(path)
        lines = self._file.first_lines(HEAD_ROWS)
        self.separator = find_separator([line for line in lines if line.strip()] or [""])
        encoding = _ENCODINGS.get(self._file.encoding, self._file.encoding.upper())
        self.description = f"{encoding} text parted by {_SEPARATORS.get(self.separator, self.separator)}"
        rows = dict(records(lines, self.separator))
        self._settle([rows.get(index, []) for index in range(len(lines))])

    def frames(self, columns: list[int]) -> Iterator[pl.DataFrame]:
        for frame in self._file.frames(self.separator, len(self.layout.names), self.layout.start, columns):
            self.share_read = self._file.share_read
            yield frame
        self.cut_line = self._file.cut_line


class _Workbook(Table):
    def __init__(self, path: Path, sheet: str | None, decimal: str | None) -> None:
        import fastexcel

        self.path = path
        try:
            if zipfile.is_zipfile(path):
                with zipfile.ZipFile(path) as archive:
                    if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
                        raise InputError(f"{path}: unpacks to over 1 GiB; save the sheet as CSV")
            book = fastexcel.read_excel(path.read_bytes())
            if sheet is not None and sheet not in book.sheet_names:
                raise InputError(f"{path}: has no sheet {sheet}; check --sheet: {choices(sheet, book.sheet_names)}")
            sheets = {
                name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
                for name in ([sheet] if sheet else book.sheet_names)
            }
            name = max(sheets, key=lambda name: sheets[name].height * sheets[name].width)
            # Asked for truth values, fastexcel gives one for each number, and none for text.
            truths = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="boolean").to_polars()
        except (fastexcel.FastExcelError, zipfile.BadZipFile):
            raise InputError(f"{path}: not a workbook, or cut off or damaged; save it again, or unzip it") from None
        cells = with_points(sheets[name], truths.select(pl.all().is_null()), decimal) if truths.width else sheets[name]
        if cells is None:
            raise InputError(f'{path}: has text such as 1,234, which can be read two ways; give --decimal "." or ","')
        self._cells, self.decimal = cells, "."
        self.description = f"sheet {name} of a workbook" + (" (the largest; see --sheet)" if len(sheets) > 1 else "")
        self._settle([[(cell or "").strip() for cell in row] for row in self._cells.head(HEAD_ROWS).rows()])

    def frames(self, columns: list[int]) -> Iterator[pl.DataFrame]:
        cells = self._cells.select(
            *(pl.nth(column).alias(str(column)) for column in columns), line=pl.int_range(pl.len()) + 1, spill=False
        )
        for start in range(self.layout.start, len(cells), _FRAME_ROWS):
            self.share_read = start / len(cells)
            yield cells.slice(start, _FRAME_ROWS)


class _Parquet(Table):
    def __init__(self, path: Path) -> None:
        self.path, self.description = path, "Parquet"
        seconds = pl.selectors.duration().dt.total_milliseconds() / 1000
        self._scan = (
            pl.scan_parquet(path, glob=False).with_columns(seconds).drop(pl.selectors.nested() | pl.selectors.binary())
        )
        self._count = self._collect(self._scan.select(pl.len())).item()
        head = self._collect(self._scan.head(HEAD_ROWS))
        if not self._count:
            raise InputError(f"{path}: has no rows; export it again")
        self.layout = Layout(head.columns, [""] * head.width, [""] * head.width, 0, True)
        self.head = [["" if cell is None else str(cell) for cell in row] for row in head.rows()]

    def _collect(self, query: pl.LazyFrame) -> pl.DataFrame:
        try:
            return query.collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            raise InputError(f"{self.path}: the Parquet file is cut off or damaged; copy it again") from None

    def frames(self, columns: list[int]) -> Iterator[pl.DataFrame]:
        scan = self._scan.select(pl.nth(column).alias(str(column)) for column in columns)
        for start in range(0, self._count, _FRAME_ROWS):
            self.share_read = start / self._count
            frame = self._collect(scan.slice(start, _FRAME_ROWS))
            yield frame.with_columns(line=pl.int_range(len(frame)) + start + 1, spill=False)


def magic(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a regular file; save the data to a file first")
        with path.open("rb") as file:
            return file.read(64)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path and its permissions") from None


def open_table(path: Path, sheet: str | None = None, decimal: str | None = None) -> Table:
    """The format is told by the content, not the name."""
    start = magic(path)
    if start.startswith(b"PAR1"):
        return _Parquet(path)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _Workbook(path, sheet, decimal)
    return _Text(path, decimal)
