"""The table formats: delimited text (also with gzip), workbooks and Parquet. `open_table` chooses among them."""

import zipfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from ....common.errors import InputError
from ....common.text import ENCODING_NAMES
from ....common.toml_files import suggest_choices
from .header import BLANK_SEPARATOR, TableLayout, find_separator, is_printout, split_rows
from .input_files import InputFile, NoTableError, read_magic_bytes
from .number_parser import normalise_decimal_marks
from .table import HEAD_ROWS, DataTable
from .text_file import ENCODING_REMEDY, TextFile

MAX_WORKBOOK_BYTES = 2**30  # unpacked; a workbook is read whole
_FRAME_ROWS = 200_000
_PREVIEW_CHUNK_BYTES = 2**18
_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", BLANK_SEPARATOR: "blanks"}


class _TextTable(DataTable):
    """A table in delimited text, which is read again from the file for each pass."""

    usable_options = ("encoding",)

    def __init__(self, file: InputFile, decimal: str | None, encoding: str | None) -> None:
        self.path = file.path
        self.decimal_mark = decimal
        self._file = TextFile(file, encoding=encoding)
        lines = self._file.first_lines(HEAD_ROWS)
        self.separator = find_separator([line for line in lines if line.strip()] or [""])
        encoding_name = ENCODING_NAMES.get(self._file.encoding, self._file.encoding.upper())
        self.description = f"{encoding_name} text parted by {_SEPARATOR_NAMES.get(self.separator, self.separator)}"
        rows = dict(split_rows(lines, self.separator))
        if is_printout(lines):
            cause = "is a print-out with several lines for each record, not a table"
            raise InputError(f"{self.path}: {cause}; export the readings as CSV, with one row for each time")
        self._detect_layout([rows.get(index, []) for index in range(len(lines))])
        if not encoding and self._file.encoding != "utf_8":
            self.encoding_note = f"it was read as {encoding_name}, and if any letter is wrong, {ENCODING_REMEDY}"

    def _frames(self, columns: list[int]) -> Iterator[pl.DataFrame]:
        for frame in self._file.frames(self.separator, len(self.layout.names), self.layout.data_start, columns):
            self.share_read = self._file.share_read
            yield frame
        self.truncated_line = self._file.truncated_line

    def _first_rows(self, count: int) -> pl.DataFrame:
        width = len(self.layout.names)
        frames: list[pl.DataFrame] = []
        for frame in self._file.frames(
            self.separator, width, self.layout.data_start, list(range(width)), _PREVIEW_CHUNK_BYTES
        ):
            frames.append(frame)
            if sum(map(len, frames)) >= count or len(frames) >= 8:
                break
        return pl.concat(frames).head(count) if frames else self._empty_frame()

    def free_memory(self) -> None:
        super().free_memory()
        self._file.head = ""


class _WorkbookTable(DataTable):
    """One sheet of a workbook: the given one, or else the largest.

    It is held in memory, with a point as the decimal mark.
    """

    usable_options = ("sheet",)

    def __init__(self, file: InputFile, sheet: str | None, decimal: str | None) -> None:
        self.path = file.path
        self.decimal_mark = "."
        self._location = file.location
        self._given_decimal_mark = decimal
        self._sheet = sheet
        self._cells = None
        self._detect_layout([[(cell or "").strip() for cell in row] for row in self._load().head(HEAD_ROWS).rows()])

    def _load(self) -> pl.DataFrame:
        """Return the sheet's cells as text, reading the workbook if they are not in memory."""
        import fastexcel

        if self._cells is not None:
            return self._cells
        path, sheet = self.path, self._sheet
        try:
            if zipfile.is_zipfile(self._location):
                with zipfile.ZipFile(self._location) as archive:
                    if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
                        raise InputError(f"{path}: unpacks to over 1 GiB; save the sheet as CSV")
            book = fastexcel.read_excel(self._location.read_bytes())
            if sheet is not None and sheet not in book.sheet_names:
                raise InputError(
                    f"{path}: has no sheet {sheet}; check --sheet: {suggest_choices(sheet, book.sheet_names)}"
                )
            sheets = {
                name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
                for name in ([sheet] if sheet else book.sheet_names)
            }
            name = max(sheets, key=lambda name: sheets[name].height * sheets[name].width)
            # Asked for truth values, fastexcel gives one for each number, and none for text.
            as_booleans = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="boolean").to_polars()
        except (fastexcel.FastExcelError, zipfile.BadZipFile):
            raise InputError(f"{path}: not a workbook or zip file, or cut off or damaged; save it again") from None
        sheet_cells = sheets.pop(name)
        if as_booleans.width:
            is_text = as_booleans.select(pl.all().is_null())
            self._cells = normalise_decimal_marks(sheet_cells, is_text, self._given_decimal_mark)
        else:
            self._cells = sheet_cells
        if self._cells is None:
            raise InputError(f'{path}: has text such as 1,234, which can be read two ways; give --decimal "." or ","')
        if not self.description:
            self.description = f"sheet {name} of a workbook" + (" (the largest; see --sheet)" if sheets else "")
            self.similar_sheets = [
                other for other, cells in sheets.items() if cells.width == sheet_cells.width and len(cells) > 5
            ]
        self._sheet = name
        return self._cells

    def _frames(self, columns: list[int]) -> Iterator[pl.DataFrame]:
        cells = self._load().select(
            *(pl.nth(column).alias(str(column)) for column in columns), line=pl.int_range(pl.len()) + 1, spill=False
        )
        for start in range(self.layout.data_start, len(cells), _FRAME_ROWS):
            self.share_read = start / len(cells)
            yield cells.slice(start, _FRAME_ROWS)

    def free_memory(self) -> None:
        super().free_memory()
        self._cells = None


class _ParquetTable(DataTable):
    """A Parquet file, whose columns keep their types.

    Durations become seconds; nested and binary columns are dropped.
    """

    def __init__(self, file: InputFile, decimal: str | None) -> None:
        self.path = file.path
        self.decimal_mark = decimal
        self.description = "Parquet"
        seconds = pl.selectors.duration().dt.total_milliseconds() / 1000
        self._scan = (
            pl.scan_parquet(file.location, glob=False)
            .with_columns(seconds)
            .drop(pl.selectors.nested() | pl.selectors.binary())
        )
        self._row_count = self._collect(self._scan.select(pl.len())).item()
        head = self._collect(self._scan.head(HEAD_ROWS))
        if not self._row_count:
            raise NoTableError(f"{self.path}: has no rows; export it again")
        self.layout = TableLayout(head.columns, [""] * head.width, [""] * head.width, 0, True)
        self.head = [["" if cell is None else str(cell) for cell in row] for row in head.rows()]

    def _collect(self, query: pl.LazyFrame) -> pl.DataFrame:
        try:
            return query.collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            raise InputError(f"{self.path}: the Parquet file is cut off or damaged; copy it again") from None

    def _frames(self, columns: list[int]) -> Iterator[pl.DataFrame]:
        scan = self._scan.select(pl.nth(column).alias(str(column)) for column in columns)
        for start in range(0, self._row_count, _FRAME_ROWS):
            self.share_read = start / self._row_count
            frame = self._collect(scan.slice(start, _FRAME_ROWS))
            yield frame.with_columns(line=pl.int_range(len(frame)) + start + 1, spill=False)


def open_table(
    file: Path | InputFile, sheet: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> DataTable:
    """Open a file as a table. The format is recognised by the content, not by the file's name."""
    file = file if isinstance(file, InputFile) else InputFile.from_path(file)
    magic_bytes = read_magic_bytes(file.location)
    if magic_bytes.startswith(b"PAR1"):
        return _ParquetTable(file, decimal)
    if magic_bytes.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _WorkbookTable(file, sheet, decimal)
    return _TextTable(file, decimal, encoding)
