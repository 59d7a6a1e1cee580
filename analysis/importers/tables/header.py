"""Find the table in the first rows of a file: its separator, title rows, column names and units.

A cell that looks like a number, a date or a time is called a value here. Rows of data have many values, and header rows
have none.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, groupby
from statistics import median

from ....common.numbers import parse_number
from .dates import WEEKDAY_PATTERN
from .unit_parser import parse_unit

Row = list[str]
BLANK_SEPARATOR = " "  # stands for any run of blanks

_NUMBER = r"[-+−]?(\d+([ \u00a0\u202f'’.,]\d{3})*([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?( ?[^\d\s;,|][^\s;,|]{0,4})?"
# Only to tell data from header rows. dates.py, which reads the times, also knows rarer spellings.
_DATE = WEEKDAY_PATTERN + r"(\d{1,4}|[^\W\d]{3,9})[./ -] ?(\d{1,2}|[^\W\d]{3,9})[./, -]+\d{2,4}\.?"
TIME_OF_DAY_PATTERN = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[A-Z]{1,4})?( ?[+-]\d\d?(:?\d\d)?)?"
_VALUE = re.compile(
    rf"{_NUMBER}|{_DATE}([T ,_-]+{TIME_OF_DAY_PATTERN})?|{TIME_OF_DAY_PATTERN}|\d{{8}}T\d{{6}}Z?", re.IGNORECASE
)
_MAX_CELL_LINES = 20
_MIN_STAMP_DIGITS = 6
_DIVISORS = r"divisors?|divider|teiler"
_FACTORS = r"(scal\w*|skal\w*)? ?(fa[ck]tor\w*)?|multipli\w+|gain"
# Words that may stand in a row of data without making it a header. Any cell that is no number counts as missing.
MISSING_VALUE_WORDS = {"nan", "na", "n/a", "null", "none", "-", "--", "---", "#n/a", "#nv", "err", "error"}


@dataclass(frozen=True)
class TableLayout:
    """Where a table's header and data are, and what its header rows say about each column."""

    names: list[str]  # "1", "2", … where the file has none
    groups: list[str]  # from a second header row; "" for none
    units: list[str]  # from a row of units; "" for none
    data_start: int  # the index of the first row of data
    has_header: bool
    header_index: int = 0  # the index of the row with the names
    skipped_rows: tuple[int, ...] = ()  # rows like data above the header, and rows of words below it
    note_rows: tuple[Row, ...] = ()  # those rows of words
    factor_row: tuple[str, ...] = ()  # a row that begins with "Divisors", "Scale" or the like

    def has_own_group(self, column: int) -> bool:
        """Return whether no other column is in this column's group."""
        return self.groups.count(self.groups[column]) == 1

    def factor(self, column: int) -> tuple[float, str]:
        """Return the factor for the column's numbers, and a doubt if the file leaves open whether it multiplies or
        divides.
        """
        try:
            number = parse_number(self.factor_row[column], may_have_thousands=False) or 1.0
        except (IndexError, ValueError):
            return 1.0, ""
        if re.fullmatch(_DIVISORS, self.factor_row[0].strip("#: ").lower()):
            return 1 / number, ""
        if 0 < number <= 1:
            return number, ""
        return 1.0, f'"{self.factor_row[0]} {number:g}" may multiply or divide'


@lru_cache(maxsize=4096)
def is_value_cell(cell: str) -> bool:
    """Return whether a cell looks like a number, a date or a time of day."""
    return len(cell) < 60 and bool(_VALUE.fullmatch(cell.strip()))


def split_line(line: str, separator: str) -> Row:
    """Split one line into its cells, observing quotes."""
    if separator == BLANK_SEPARATOR:
        line = re.sub(r"(?<=\d) (?=[AP]M\b)", "", " ".join(line.split()))
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def split_rows(lines: list[str], separator: str) -> Iterator[tuple[int, Row]]:
    """Yield each row with the index of its first line. A stray quote spoils its own line, but never those after it."""
    index = 0
    while index < len(lines):
        cells, line_count = split_line(lines[index], separator), 1
        if lines[index].count('"') % 2:
            reader = csv.reader(
                [f"{line}\n" for line in lines[index : index + _MAX_CELL_LINES]], delimiter=separator, strict=True
            )
            try:
                cells, line_count = [" ".join(cell.split()) for cell in next(reader)], reader.line_num
                # A cell may hold line breaks. But if it holds a whole row's separators, the quote was a stray one.
                if any(cell.count(separator) >= len(cells) - 1 for cell in cells) and line_count > 1:
                    raise csv.Error
            except csv.Error:
                cells, line_count = lines[index].split(separator), 1
        yield index, cells
        index += line_count


def find_separator(lines: list[str]) -> str:
    """Return the separator that the file declares, or else the one that makes most cells look like values."""
    if declared := re.fullmatch(r'"?sep=(.)"?[;,\t]*', lines[0].strip(" "), re.IGNORECASE):
        return declared[1]

    def score(separator: str) -> float:
        rows = [row for line in lines[-100:] if len(row := split_line(line, separator)) > 1]
        cells = [cell for row in rows for cell in row if cell]
        return sum(map(is_value_cell, cells)) / len(cells) * len(rows) / len(lines[-100:]) if cells else -1

    scores = {separator: score(separator) for separator in "\t;|,"}
    best = max(scores, key=lambda separator: scores[separator])
    # A short table under a long list of settings scores badly, and is recognised by its rows of numbers alone.
    tab_rows = (split_line(line, "\t") for line in lines[-100:])
    rows = [row for row in tab_rows if sum(map(is_value_cell, row)) > 2]
    if len(rows) > 1 and len({len(row) for row in rows}) == 1 and all(map(is_value_cell, filter(None, rows[0][1:]))):
        return "\t"
    # Blanks also separate a date from its time, so they count only when nothing else fits.
    return (
        BLANK_SEPARATOR
        if best not in ";|" and scores[best] < 0.4 and score(BLANK_SEPARATOR) > scores[best] + 0.2
        else best
    )


def is_printout(lines: list[str]) -> bool:
    """Return whether times stand on lines of their own, with named readings on the lines between them."""
    filled = [line.strip() for line in lines if line.strip()]
    times = sum(bool(re.fullmatch(rf"(?i)([a-z ]+:? *)?{_DATE}[T ,]+{TIME_OF_DAY_PATTERN}", line)) for line in filled)
    readings = sum(bool(re.fullmatch(r"[^\W\d][\w .]{0,20}[ :=]+[-+]?\d[\d.,eE+-]* ?\S{0,8}", line)) for line in filled)
    return 3 <= times <= readings + 1 and times + readings > len(filled) / 2


def find_layout(rows: list[Row], is_split_by_blanks: bool = False) -> TableLayout | None:
    """Return the layout of a file's first rows, or None if no row looks like data."""
    factor_row = next((row for row in rows[:50] if _is_factor_row(row)), [])
    rows = [[] if row is factor_row else row for row in rows]
    if not any(is_value_cell(cell) for row in rows for cell in row):
        return None
    finder = _LayoutFinder(rows, is_split_by_blanks)
    header = finder.find_header()
    is_plain = is_split_by_blanks or (header is not None and finder.is_plain_header(header))
    if not is_plain and (layout := _layout_beside_notes(rows, factor_row, is_header_found=header is not None)):
        return layout
    return finder.layout_without_header() if header is None else finder.layout_with_header(header, factor_row)


def _layout_beside_notes(rows: list[Row], factor_row: Row, is_header_found: bool) -> TableLayout | None:
    """Return the layout of a table whose header is hidden by notes beside it, or None if there is no such header.

    The header is searched for in the table's main columns alone. The other columns keep their names.
    """
    main_columns = _main_value_columns(rows)
    if len(main_columns) < 2:
        return None
    narrow_rows = [[cell if column in main_columns else "" for column, cell in enumerate(row)] for row in rows]
    narrow_finder = _LayoutFinder(narrow_rows, is_split_by_blanks=False)
    header = narrow_finder.find_header()
    if header is None or sum(map(bool, narrow_rows[header])) < 0.75 * len(main_columns):
        return None
    data_start = narrow_finder.layout_with_header(header, factor_row).data_start
    if is_header_found and not any(is_value_cell(cell) for row in rows[header:data_start] for cell in row):
        return None
    without_values = [
        ["" if header <= index < data_start and is_value_cell(cell) else cell for cell in row]
        for index, row in enumerate(rows)
    ]
    return _LayoutFinder(without_values, is_split_by_blanks=False).layout_with_header(header, factor_row)


def column_blocks(rows: list[Row]) -> list[list[int]]:
    """Return the runs of columns that stand between wholly empty ones. The run with the most cells comes first."""
    cell_counts = Counter(column for row in rows for column, cell in enumerate(row) if cell)
    runs = groupby(range(max(cell_counts, default=0) + 1), key=lambda column: column in cell_counts)
    blocks = [list(columns) for is_filled, columns in runs if is_filled]
    return sorted(blocks, key=lambda block: -sum(cell_counts[column] for column in block))


def _main_value_columns(rows: list[Row]) -> set[int]:
    """Return the columns of the largest block that have a value in most of the last rows."""
    last_rows = [row for row in rows if any(map(is_value_cell, row))][-100:]
    value_counts = Counter(column for row in last_rows for column, cell in enumerate(row) if is_value_cell(cell))
    return {column for column in column_blocks(last_rows)[0] if 2 * value_counts[column] > len(last_rows)}


def _stamp_shapes(row: Row) -> set[tuple[int, str]]:
    """Return the column and the shape of each cell that may be a time in a rare spelling.

    In a shape, "9" stands for a run of digits and "a" for a run of letters.
    """
    return {
        (column, re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", " ".join(cell.split()))))
        for column, cell in enumerate(row)
        if _MIN_STAMP_DIGITS <= len(cell) < 60 and sum(map(str.isdecimal, cell)) >= _MIN_STAMP_DIGITS
    }


class _LayoutFinder:
    """The search for the header among a file's first rows, of which some are data. Rows are referred to by index."""

    def __init__(self, rows: list[Row], is_split_by_blanks: bool) -> None:
        self._value_counts = value_counts = [sum(map(is_value_cell, row)) for row in rows]
        usual_count = median([count for count in value_counts if count][-100:])
        self._data_rows = [index for index, count in enumerate(value_counts) if count > usual_count / 2]
        # An export's details may look like data, but have fewer values than these.
        self._full_rows = [index for index in self._data_rows if value_counts[index] >= 0.75 * usual_count]
        self._usual_count = usual_count
        self._stamp_shapes = {shape for index in self._data_rows[-3:] for shape in _stamp_shapes(rows[index])}
        self._rows = rows
        if is_split_by_blanks:
            last_data_row = rows[self._data_rows[-1]]
            self._rows = [
                row if count else _align_header(row, last_data_row)
                for row, count in zip(rows, value_counts, strict=True)
            ]

    def find_header(self) -> int | None:
        """Return the index of the fullest row of words above the data, or None if there is none."""
        rows = self._rows
        name_counts = {index: len(set(rows[index]) - {""}) for index in self._header_candidates()}
        if not name_counts:
            return None
        header = max(name_counts, key=lambda index: name_counts[index])
        # Of two adjacent rows that are equally full, the lower has the names.
        if name_counts.get(header + 1) == name_counts[header] and rows[header + 1] != rows[header]:
            return header + 1
        return header

    def is_plain_header(self, header: int) -> bool:
        """Return whether this row has a name for each value, and the data follows at once."""
        return self._word_count(header) >= self._usual_count and header + 1 in self._data_rows

    def layout_without_header(self) -> TableLayout:
        width = Counter(len(self._rows[index]) for index in self._data_rows).most_common(1)[0][0]
        start = next(index for index in self._data_rows if len(self._rows[index]) == width)
        names = [str(column + 1) for column in range(width)]
        return TableLayout(names, groups=[""] * width, units=[""] * width, data_start=start, has_header=False)

    def layout_with_header(self, header: int, factor_row: Row) -> TableLayout:
        rows = self._rows
        data_width = next((len(rows[index]) for index in self._full_rows if index > header), 0)
        width = max(len(rows[header]), data_width)
        below = self._rows_below(header)
        above = [header - 1] if header else []
        unit_row = next((index for index in above + below if _is_unit_row(rows[index])), None)
        skipped = [index for index in self._full_rows if index < header]
        skipped += [index for index in below if self._word_count(index) and not _is_unit_row(rows[index])]
        return TableLayout(
            names=_column_names(_pad_row(rows[header], width)),
            groups=_fill_merged_cells(_pad_row(self._group_row(header), width)),
            units=_pad_row([] if unit_row is None else rows[unit_row], width),
            data_start=header + 1 + len(below),
            has_header=True,
            header_index=header,
            skipped_rows=tuple(skipped),
            note_rows=tuple(_pad_row(rows[index], width) for index in below if index != unit_row),
            factor_row=tuple(factor_row),
        )

    def _word_count(self, index: int) -> int:
        """Count the words in a row. A row with any value, or with a time like the data's, counts as having none."""
        row = self._rows[index]
        if self._value_counts[index] or self._stamp_shapes & _stamp_shapes(row):
            return 0
        return sum(cell.lower() not in MISSING_VALUE_WORDS for cell in row if cell)

    def _header_candidates(self) -> list[int]:
        """Return the rows that could be the header.

        If some stand above the first full row of data, return only those.
        """
        filled_count = max(sum(map(bool, self._rows[index])) for index in self._data_rows)
        end = self._data_rows[min(len(self._data_rows) // 2, 20)]
        candidates = [index for index in range(end) if self._word_count(index) >= max(2, filled_count / 2)]
        candidates = [index for index in candidates if not _is_unit_row(self._rows[index])]
        # A table of one row, with an empty row and another header below it, only holds the export's details.
        details = [index for index in candidates if index + 3 in candidates and not any(self._rows[index + 2])]
        candidates = [index for index in candidates if not (index in details and self._value_counts[index + 1])]
        return [index for index in candidates if index < self._full_rows[0]] or candidates

    def _rows_below(self, header: int) -> list[int]:
        """Return up to three rows between the header and the data: of units, of words, or empty."""
        below = []
        for index, row in enumerate(self._rows[header + 1 : header + 4], header + 1):
            is_data = self._value_counts[index] or (any(row) and not self._word_count(index) and not _is_unit_row(row))
            if is_data:
                break
            below.append(index)
        return below

    def _group_row(self, header: int) -> Row:
        """Return the row above the header if it names groups of columns.

        A row that begins with # is a comment or one of InfluxDB's annotations.
        """
        if header == 0 or self._word_count(header - 1) < 2:
            return []
        above = self._rows[header - 1]
        return [] if _is_unit_row(above) or above[0].startswith("#") else above


def _column_names(header: Row) -> Row:
    """Return the header's names, with the column's number in place of an empty one."""
    cells = [header[0].lstrip("# "), *header[1:]]
    return [name or str(column + 1) for column, name in enumerate(cells)]


def _fill_merged_cells(groups: Row) -> Row:
    """Copy each group name into the empty cells to its right, since a merged cell names all columns under it."""
    return list(accumulate(groups, lambda previous, name: name or previous))


def _pad_row(row: Row, width: int) -> Row:
    return (row + [""] * width)[:width]


def _is_unit_row(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    units = [cell for cell in cells if _is_unit(cell)]
    return bool(units) and 2 * len(units) >= len(cells)


def _is_unit(cell: str) -> bool:
    unit = None if len(cell) > 20 else parse_unit(cell)
    return (unit is not None and unit.name not in ("a", "m")) or cell[0] in "[(" or cell in ("-", "unit")


def _is_factor_row(row: Row) -> bool:
    word = row[0].strip("#: ").lower() if row else ""
    return bool(word and re.fullmatch(f"{_DIVISORS}|{_FACTORS}", word)) and sum(map(is_value_cell, row)) > 1


def _align_header(header: Row, data: Row) -> Row:
    """Align a header with data that was split at blanks: "Flow [l/h]" is one name, and a time has two cells."""
    names: Row = []
    for cell in header[1:] if header[:1] == ["#"] else header:
        if names and cell[:1] in ("[", "(") and names[-1][:1] not in ("[", "("):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    time_column = next((column for column, cell in enumerate(data) if ":" in cell), None)
    if time_column and len(names) == len(data) - 1:
        names.insert(time_column, "")
    return names
