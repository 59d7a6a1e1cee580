"""Finding the table in the first rows of a file: separator, title rows, names and units."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from statistics import median

from .dates import WEEKDAY
from .unit_parser import read_unit

Row = list[str]
SPACES = " "  # as a separator, any run of blanks

_NUMBER = r"[-+−]?(\d+([ \u00a0\u202f'’.,]\d{3})*([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?( ?[^\d\s;,|][^\s;,|]{0,4})?"
DATE = WEEKDAY + r"(\d{1,4}|[^\W\d]{3,9})[./ -] ?(\d{1,2}|[^\W\d]{3,9})[./, -]+\d{2,4}"
CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[A-Z]{1,4})?( ?[+-]\d\d?(:?\d\d)?)?"
_VALUE = re.compile(rf"{_NUMBER}|{DATE}([T ,_-]+{CLOCK})?|{CLOCK}|\d{{8}}T\d{{6}}Z?", re.IGNORECASE)
_MAX_CELL_LINES = 20
_DIVISORS, _FACTORS = r"divisors?|divider|teiler", r"(scal\w*|skal\w*)? ?(fa[ck]tor\w*)?|multipli\w+|gain"
ABSENT = {"nan", "na", "n/a", "null", "none", "-", "--", "---", "#n/a", "#nv", "err", "error"}


@dataclass(frozen=True)
class Layout:
    names: list[str]  # "1", "2", … where the file has none
    groups: list[str]  # from a second header row; "" for none
    units: list[str]  # from a row of units; "" for none
    start: int  # the index of the first row of data
    has_header: bool
    header: int = 0  # the index of the row with the names
    passed_over: tuple[int, ...] = ()  # rows like data above the header, and rows of words below it
    notes: tuple[Row, ...] = ()  # those rows of words
    factors: tuple[str, ...] = ()  # a row that begins with "Divisors", "Scale" or the like

    def has_own_group(self, column: int) -> bool:
        return self.groups.count(self.groups[column]) == 1

    def factor(self, column: int) -> tuple[float, str]:
        """By which the column's numbers are to be multiplied; or a doubt, where the file leaves the direction open."""
        try:
            number = float(self.factors[column].replace(",", ".")) or 1.0
        except (IndexError, ValueError):
            return 1.0, ""
        if re.fullmatch(_DIVISORS, self.factors[0].strip("#: ").lower()):
            return 1 / number, ""
        return (number, "") if 0 < number <= 1 else (1.0, f'"{self.factors[0]} {number:g}" may multiply or divide')


@lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    return len(cell) < 60 and bool(_VALUE.fullmatch(cell.strip()))


def split(line: str, separator: str) -> Row:
    if separator == SPACES:
        line = re.sub(r"(?<=\d) (?=[AP]M\b)", "", " ".join(line.split()))
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def records(lines: list[str], separator: str) -> Iterator[tuple[int, Row]]:
    """Each row with the index of its first line. A stray quote costs its own line, never those after it."""
    index = 0
    while index < len(lines):
        cells, taken = split(lines[index], separator), 1
        if lines[index].count('"') % 2:
            reader = csv.reader(
                [f"{line}\n" for line in lines[index : index + _MAX_CELL_LINES]], delimiter=separator, strict=True
            )
            try:
                cells, taken = [" ".join(cell.split()) for cell in next(reader)], reader.line_num
                # A cell with line breaks is one thing; a quote that has swallowed whole rows is another.
                if any(cell.count(separator) >= len(cells) - 1 for cell in cells) and taken > 1:
                    raise csv.Error
            except csv.Error:
                cells, taken = lines[index].split(separator), 1
        yield index, cells
        index += taken


def find_separator(lines: list[str]) -> str:
    """The one that leaves the largest share of cells looking like numbers or times."""
    if declared := re.fullmatch(r'"?sep=(.)"?[;,\t]*', lines[0].strip(" "), re.IGNORECASE):
        return declared[1]

    def score(separator: str) -> float:
        rows = [row for line in lines[-100:] if len(row := split(line, separator)) > 1]
        cells = [cell for row in rows for cell in row if cell]
        return sum(map(is_value, cells)) / len(cells) * len(rows) / len(lines[-100:]) if cells else -1

    scores = {separator: score(separator) for separator in "\t;|,"}
    best = max(scores, key=lambda separator: scores[separator])
    # A short table under a long list of settings shows by its rows of numbers alone.
    rows = [row for line in lines[-100:] if sum(map(is_value, row := split(line, "\t"))) > 2]
    if len(rows) > 1 and len({len(row) for row in rows}) == 1 and all(map(is_value, filter(None, rows[0][1:]))):
        return "\t"
    # Blanks also part a date from its time, so they count only when nothing else fits.
    return SPACES if best not in ";|" and scores[best] < 0.4 and score(SPACES) > scores[best] + 0.2 else best


def is_print_out(lines: list[str]) -> bool:
    """Whether times stand on lines of their own, with named readings on the lines between them."""
    filled = [line.strip() for line in lines if line.strip()]
    times = sum(bool(re.fullmatch(rf"(?i)([a-z ]+:? *)?{DATE}[T ,]+{CLOCK}", line)) for line in filled)
    readings = sum(bool(re.fullmatch(r"[^\W\d][\w .]{0,20}[ :=]+[-+]?\d[\d.,eE+-]* ?\S{0,8}", line)) for line in filled)
    return 3 <= times <= readings + 1 and times + readings > len(filled) / 2


def looks_garbled(header: str, is_guess: bool) -> bool:
    """Other alphabets, read as Windows-1252, give signs within words, or words with accents only."""
    if "\ufffd" in re.sub("\ufffd[CF]|m\ufffd", "", header) or re.search("[ÃÂ][\x80-¿]", header):
        return True
    return is_guess and bool(
        re.search(r"[^\W\d²³][¡-¯±¶-¹»-¿×÷]|(?<![mt])[²³][a-z]{2}|[¡-¯±¶-¹»-¿][^\W\d]|[À-ÿ]{3}", header)
    )


def find_layout(rows: list[Row], by_blanks: bool = False) -> Layout | None:
    """None if no row looks like data."""
    factors = next((row for row in rows[:50] if _is_factor_row(row)), [])
    rows = [[] if row is factors else row for row in rows]
    if not any(is_value(cell) for row in rows for cell in row):
        return None
    top = _Top(rows, by_blanks)
    if (header := top.header()) is None:
        return top.without_header()
    return top.with_header(header, factors)


class _Top:
    """The first rows of a file, of which some are data. Rows go by their index."""

    def __init__(self, rows: list[Row], by_blanks: bool) -> None:
        self._values = values = [sum(map(is_value, row)) for row in rows]
        usual = median([count for count in values if count][-100:])
        self._data = [index for index, count in enumerate(values) if count > usual / 2]
        # An export's details may look like data, but have fewer values than these.
        self._full = [index for index in self._data if values[index] >= 0.75 * usual]
        self._rows = rows
        if by_blanks:
            last = rows[self._data[-1]]
            self._rows = [row if count else _regrouped(row, last) for row, count in zip(rows, values, strict=True)]

    def header(self) -> int | None:
        """The fullest row of words above the data."""
        rows = self._rows
        name_counts = {index: len(set(rows[index]) - {""}) for index in self._rows_of_words()}
        if not name_counts:
            return None
        header = max(name_counts, key=lambda index: name_counts[index])
        # Of two adjacent rows that are equally full, the lower has the names.
        if name_counts.get(header + 1) == name_counts[header] and rows[header + 1] != rows[header]:
            return header + 1
        return header

    def without_header(self) -> Layout:
        width = Counter(len(self._rows[index]) for index in self._data).most_common(1)[0][0]
        start = next(index for index in self._data if len(self._rows[index]) == width)
        names = [str(column + 1) for column in range(width)]
        return Layout(names, groups=[""] * width, units=[""] * width, start=start, has_header=False)

    def with_header(self, header: int, factors: Row) -> Layout:
        rows = self._rows
        data_width = next((len(rows[index]) for index in self._full if index > header), 0)
        width = max(len(rows[header]), data_width)
        below = self._rows_below(header)
        above = [header - 1] if header else []
        unit_row = next((index for index in above + below if _is_unit_row(rows[index])), None)
        passed_over = [index for index in self._full if index < header]
        passed_over += [index for index in below if self._words(index) and not _is_unit_row(rows[index])]
        return Layout(
            names=_names(_padded(rows[header], width)),
            groups=_filled_in(_padded(self._groups(header), width)),
            units=_padded([] if unit_row is None else rows[unit_row], width),
            start=header + 1 + len(below),
            has_header=True,
            header=header,
            passed_over=tuple(passed_over),
            notes=tuple(_padded(rows[index], width) for index in below if index != unit_row),
            factors=tuple(factors),
        )

    def _words(self, index: int) -> int:
        return 0 if self._values[index] else sum(cell.lower() not in ABSENT for cell in self._rows[index] if cell)

    def _rows_of_words(self) -> list[int]:
        """Those that could be the header. If some stand above the first full row of data, only these."""
        filled = max(sum(map(bool, self._rows[index])) for index in self._data)
        end = self._data[min(len(self._data) // 2, 20)]
        wordy = [index for index in range(end) if self._words(index) >= max(2, filled / 2)]
        wordy = [index for index in wordy if not _is_unit_row(self._rows[index])]
        # A table of one row, with an empty row and another header below it, only holds the export's details.
        details = [index for index in wordy if index + 3 in wordy and not any(self._rows[index + 2])]
        wordy = [index for index in wordy if not (index in details and self._values[index + 1])]
        return [index for index in wordy if index < self._full[0]] or wordy

    def _rows_below(self, header: int) -> list[int]:
        """Up to three rows between the header and the data: of units, of words, or empty."""
        below = []
        for index, row in enumerate(self._rows[header + 1 : header + 4], header + 1):
            is_data = self._values[index] or (any(row) and not self._words(index) and not _is_unit_row(row))
            if is_data:
                break
            below.append(index)
        return below

    def _groups(self, header: int) -> Row:
        """The row above the header, if it names groups of columns. A comment or InfluxDB's annotation begins with #."""
        if header == 0 or self._words(header - 1) < 2:
            return []
        above = self._rows[header - 1]
        return [] if _is_unit_row(above) or above[0].startswith("#") else above


def _names(header: Row) -> Row:
    cells = [header[0].lstrip("# "), *header[1:]]
    return [name or str(column + 1) for column, name in enumerate(cells)]


def _filled_in(groups: Row) -> Row:
    """A merged cell names all the columns under it."""
    return list(accumulate(groups, lambda before, own: own or before))


def _padded(row: Row, width: int) -> Row:
    return (row + [""] * width)[:width]


def _is_unit_row(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    units = [cell for cell in cells if _is_unit(cell)]
    return bool(units) and 2 * len(units) >= len(cells)


def _is_unit(cell: str) -> bool:
    unit = None if len(cell) > 20 else read_unit(cell)
    return (unit is not None and unit.name not in ("a", "m")) or cell[0] in "[(" or cell in ("-", "unit")


def _is_factor_row(row: Row) -> bool:
    word = row[0].strip("#: ").lower() if row else ""
    return bool(word and re.fullmatch(f"{_DIVISORS}|{_FACTORS}", word)) and sum(map(is_value, row)) > 1


def _regrouped(header: Row, data: Row) -> Row:
    """Line up a header with data that blanks have parted: "Flow [l/h]" is one name, and a time has two cells."""
    names: Row = []
    for cell in header[1:] if header[:1] == ["#"] else header:
        if names and cell[:1] in ("[", "(") and names[-1][:1] not in ("[", "("):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    clock = next((column for column, cell in enumerate(data) if ":" in cell), None)
    if clock and len(names) == len(data) - 1:
        names.insert(clock, "")
    return names
