"""List the series of all input files, and look them up by name.

A column that continues from file to file is one series.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from ....common.errors import InputError
from ....common.toml_files import suggest_choices
from ....config import HOUR_MS
from ....models.spec import Floats
from ..tables import (
    DATE_ORDERS,
    DataTable,
    InputFiles,
    NoTableError,
    ScaledUnit,
    join_names,
    match_names,
    normalise_name,
    open_table,
)
from .doubts import AnswerCandidate
from .log_file import LogFile
from .names import NameMeaning, interpret_name, name_words
from .options import LogOptions
from .part import SeriesPart
from .questions import LogQuestion
from .vocabulary import GENERIC_NAMES

_MAX_PREVIEW_ROWS = 10_000
_TOTAL_PREVIEW_ROWS = 100_000  # of all files together
_MIN_PREVIEW_ROWS = 100  # of each file, however many there are


@dataclass(eq=False)
class Series:
    """One measured quantity across all files, with a part for each file. Series compare by identity."""

    name: str
    parts: list[SeriesPart]  # in the order of time
    meaning: NameMeaning

    @property
    def unit(self) -> ScaledUnit | None:
        """The first unit that any of its parts states."""
        return next((part.stated.unit for part in self.parts if part.stated.unit), None)

    @cached_property
    def preview(self) -> tuple[Floats, Floats]:
        """The times and values of its first rows, in order and in `unit`. Times are NaN while they are in doubt."""
        unit = self.unit
        time_ms = np.concatenate([part.time_ms for part in self.parts])
        values = np.concatenate([_values_in_unit(part, unit) for part in self.parts])
        usable = np.flatnonzero((np.abs(values) < 1e15) & (np.isfinite(time_ms) | ~np.isfinite(time_ms).any()))
        usable = usable[np.argsort(time_ms[usable], kind="stable")]
        return time_ms[usable], values[usable]

    @property
    def values(self) -> Floats:
        """The values of the preview."""
        return self.preview[1]

    @property
    def range_text(self) -> str:
        """The range of the preview's values, for a message."""
        return f"{self.values.min():.6g} to {self.values.max():.6g}" if len(self.values) else "empty at first"


def series_candidates(offered: list[Series]) -> tuple[AnswerCandidate, ...]:
    """Return series as answers to a question.

    Each shows its column's number, the words that tell its circuit from the others', its unit and its range.
    """
    common_words = (
        frozenset.intersection(*(series.meaning.unknown_words for series in offered)) if offered else frozenset()
    )
    circuits = [
        [*sorted(series.meaning.circuits), *sorted(series.meaning.unknown_words - common_words)] for series in offered
    ]
    answers = []
    for series, words in zip(offered, circuits, strict=True):
        details = [str(series.unit or "no unit"), series.range_text]
        if any(circuits):
            details.insert(0, f"circuit {' '.join(words)[:40]}" if words else "")
        if len(series.parts) == 1 and not series.parts[0].row_filter:
            details.insert(0, f"column {series.parts[0].column + 1}")
        answers.append(AnswerCandidate(series.name, tuple(details)))
    return tuple(answers)


def _values_in_unit(part: SeriesPart, unit: ScaledUnit | None) -> Floats:
    part_unit = part.stated.unit
    if not (part_unit and unit and part_unit != unit):
        return part.values
    with np.errstate(all="ignore"):
        return (part.values * part_unit.scale + (part_unit.offset - unit.offset)) / unit.scale


class SeriesCatalogue:
    """The opened input files, and the parts of series that they hold.

    `questions` has the doubts about their time formats.
    """

    def __init__(self, input_files: InputFiles, options: LogOptions, zone: str) -> None:
        self.files: list[LogFile] = []
        self.warnings: list[str] = []
        errors = []
        for file in input_files.files:
            try:
                table = open_table(file, options.sheet, options.decimal, options.encoding)
                self.files.append(LogFile(table, options, zone))
            except NoTableError as error:
                # A folder may hold a note or an empty day. A log that is damaged or needs a flag must not slip by.
                if file.path in input_files.named_paths:
                    raise
                errors.append(error)
                self.warnings.append(f"{file.path} holds no table, and is left out")
            if len(input_files.files) > 1 and self.files:
                self.files[-1].table.free_memory()
        if not self.files:
            raise errors[0]
        self.questions = self._share_date_order()
        row_count = max(min(_MAX_PREVIEW_ROWS, _TOTAL_PREVIEW_ROWS // len(self.files)), _MIN_PREVIEW_ROWS)
        self.parts: list[SeriesPart] = []
        for file in self.files:
            self.parts += file.parts(row_count)
            if len(self.files) > 1:
                file.table.free_memory()
        if all(file.time_format_question for file in self.files):
            self.questions += [file.time_format_question for file in self.files if file.time_format_question]
        for flag, name in (*(("--time", name) for name in options.time), ("--meter-column", options.meter_column)):
            if name and not any(file.table.find_columns(name) for file in self.files):
                table = self.files[0].table
                raise InputError(f"{table.path}: has no column {name}; check {flag}: {table.missing_column_hint()}")

    def _share_date_order(self) -> list[LogQuestion]:
        """Settle the date order of files that do not show it, or return the question for it.

        A file of one day may fit several orders. Then another file may show the order, or the way in which the files
        follow each other.
        """
        parsers = [parser for file in self.files for parser in file.time_parsers.values()]
        unsure = [parser for parser in parsers if parser.spans_by_order_ms]
        if not unsure:
            return []
        fitting = {
            parser.time_format
            for parser in parsers
            if parser.shows_order and parser.time_format in DATE_ORDERS and parser.has_same_date_style(unsure[0])
        }
        fitting = fitting or {
            order
            for order in unsure[0].spans_by_order_ms
            if _has_midnight_continuation([parser.spans_by_order_ms.get(order) for parser in unsure])
        }
        if len(fitting) != 1 or not all(fitting <= parser.spans_by_order_ms.keys() for parser in unsure):
            return [unsure[0].order_question()]
        for parser in unsure:
            (parser.time_format,) = fitting
        return []

    @cached_property
    def meters(self) -> list[str]:
        """The meters to choose between, which each have a series of the same name.

        One device for the flow and another for the temperatures are not two meters.
        """
        filled = [part for part in self.parts if part.meter and np.isfinite(part.values).any()]
        filled = [part for part in filled if part.meaning.role in ("flow", "supply", "return")] or filled
        by_name: dict[str, dict[str, None]] = {}
        for part in filled:
            by_name.setdefault(normalise_name(part.stated.bare_name), {})[part.meter] = None
        return list({meter: None for meters in by_name.values() if len(meters) > 1 for meter in meters})

    @cached_property
    def parts_without_meter(self) -> set[SeriesPart]:
        """The parts with readings that could be any meter's, since their cell in the meter column is empty."""
        of_meters = {(part.table, part.label) for part in self.parts if part.meter in self.meters}
        return {
            part
            for part in self.parts
            if not part.meter and (part.table, part.label) in of_meters and np.isfinite(part.values).any()
        }

    def series(self, meters: Sequence[str] = ()) -> list[Series]:
        """Return the series of these meters, and those that belong to no meter."""
        parts = [part for part in self.parts if part.meter in meters or part.meter not in self.meters]
        parts = [part for part in parts if part not in self.parts_without_meter]
        parts = [part for part in parts if not part.row_filter or np.isfinite(part.values).any()]
        groups: dict[object, list[SeriesPart]] = {}
        for key, part in zip(_join_keys(parts), parts, strict=True):
            groups.setdefault(key, []).append(part)
        stems = _short_file_names([file.table for file in self.files])
        all_series = [series for group in groups.values() for series in self._join_parts(group, stems)]
        counts = Counter(series.name for series in all_series)
        for series in all_series:
            if counts[series.name] > 1:
                first_part = series.parts[0]
                number = first_part.column + 1
                series.name = f"{stems[first_part.table]}:{number}" if len(self.files) > 1 else str(number)
        return all_series

    def _join_parts(self, parts: list[SeriesPart], stems: dict[DataTable, str]) -> list[Series]:
        """Join parts of one name into one series, unless they conflict. A lone "value" is named after its file."""
        parts = sorted(parts, key=_start_ms)
        is_generic = name_words(parts[0].stated.bare_name) in GENERIC_NAMES and len(self.files) > 1
        if any(_has_conflicting_values(earlier, later) for earlier, later in pairwise(parts)) or (
            is_generic and len(parts) == 1
        ):
            return [_series_of_one_file(part, stems[part.table], is_generic) for part in parts]
        with_unit = next((part for part in parts if part.stated.unit), parts[0])
        return [Series(parts[0].label, parts, with_unit.meaning)]

    def describe_series(self, all_series: list[Series]) -> str:
        """Return a phrase that lists the columns of the only file, or else these series."""
        if len(self.files) == 1 and all(part.label == part.table.label(part.column) for part in self.parts):
            return self.files[0].table.describe_columns()
        return f"the series are {join_names([series.name for series in all_series])}"

    @property
    def encoding_note(self) -> str:
        """Which encoding was taken for the first file that is not UTF-8, or "" if there is none."""
        return next((file.table.encoding_note for file in self.files if file.table.encoding_note), "")

    def find(self, all_series: list[Series], wanted: str, flag: str) -> Series:
        """Return the series that the user means by `wanted`, or raise InputError that names the `flag`.

        `wanted` is a name or a column's number, with FILE: before it if need be. A|B joins two series, and * stands for
        any text.
        """
        matches = _series_called(all_series, wanted)
        if len(matches) > 1:
            names = " or ".join(series.name for series in matches)
            raise InputError(f"{self.files[0].table.path}: several columns fit {wanted}; give {flag} {names}")
        if not matches:
            for name in wanted.split("|"):
                name_matches = _series_called(all_series, name) or [
                    series
                    for series in all_series
                    if fnmatchcase(series.name.casefold(), name.casefold().replace("[", "[[]"))
                ]
                if not name_matches:
                    raise self._missing_column_error(all_series, name, flag)
                matches += name_matches
        if len(matches) == 1:
            return matches[0]
        parts = sorted({part: None for series in matches for part in series.parts}, key=_start_ms)
        return Series(wanted, parts, parts[0].meaning)

    def _missing_column_error(self, all_series: list[Series], name: str, flag: str) -> InputError:
        table = self.files[0].table
        names = [series.name for series in all_series]
        remedies = [f"check {flag}: {self.describe_series(all_series)}"]
        if self.encoding_note:
            remedies.append(self.encoding_note)
        if get_close_matches(name.lower(), [known_name.lower() for known_name in names]):
            remedies.append(suggest_choices(name, names))
        return InputError(f"{table.path}: has no column {name}; {'; '.join(remedies)}")


def _start_ms(part: SeriesPart) -> float:
    return float(np.nanmin(part.time_ms, initial=np.inf))


def _series_called(all_series: list[Series], wanted: str) -> list[Series]:
    if "*" in wanted or "|" in wanted:
        return [series for series in all_series if series.name == wanted]
    if indexes := match_names(wanted, [series.name for series in all_series]):
        return [all_series[index] for index in indexes]
    stem, _, name = wanted.rpartition(":")
    owners = {part: series for series in all_series for part in series.parts}
    parts = [part for part in owners if not stem or stem in (part.table.path.stem, part.table.path.name)]
    return list(dict.fromkeys(owners[part] for part in _parts_called(name, parts)))


def _parts_called(name: str, parts: list[SeriesPart]) -> list[SeriesPart]:
    """Match parts by label, name without unit, column number, or the last word of a name such as sensor.flow."""
    indexes = match_names(name, [part.label for part in parts]) or match_names(
        name, [part.stated.bare_name for part in parts]
    )
    if indexes:
        return [parts[index] for index in indexes]
    return [part for part in parts if name in (str(part.column + 1), part.label.rpartition(".")[2])]


def _has_midnight_continuation(spans_ms: list[tuple[int, int] | None]) -> bool:
    """Return whether any span begins within an hour after the one before it, and on the next day."""
    ordered = sorted(span for span in spans_ms if span)
    return any(
        0 < later[0] - earlier[1] <= HOUR_MS and earlier[1] // (24 * HOUR_MS) != later[0] // (24 * HOUR_MS)
        for earlier, later in pairwise(ordered)
    )


def _join_keys(parts: list[SeriesPart]) -> list[object]:
    """Return for each part what identifies its series in every file.

    That is the widest of its possible keys that no two parts of one table and meter share.
    """
    possible_keys = [_possible_join_keys(part) for part in parts]
    counts = Counter(
        (part.table, part.meter, key) for part, keys in zip(parts, possible_keys, strict=True) for key in keys
    )
    shared = {key for (_, _, key), count in counts.items() if count > 1}
    return [next(key for key in keys if key not in shared) for keys in possible_keys]


def _possible_join_keys(part: SeriesPart) -> list[object]:
    """Return a part's keys, widest first: its role, its name without the unit, its label, and its place."""
    role = part.meaning.role
    keys: list[object] = [
        (normalise_name(part.stated.bare_name), role),
        (part.label,),
        (part.label, part.column, part.row_filter),
    ]
    return [role, *keys] if part.meaning.is_fully_understood and role in ("flow", "supply", "return") else keys


def _has_conflicting_values(first: SeriesPart, second: SeriesPart) -> bool:
    """Return whether two parts have different values for the same time. Exports that merely overlap agree."""
    first_valid, second_valid = (np.isfinite(part.time_ms + part.values) for part in (first, second))
    if not (first_valid.any() and second_valid.any()):
        return False
    time_ms = second.time_ms[second_valid]
    within = (time_ms > first.time_ms[first_valid].min()) & (time_ms < first.time_ms[first_valid].max())
    if within.sum() < min(max(len(time_ms) / 2 - 1, 1), 20):
        return False
    _, first_rows, second_rows = np.intersect1d(first.time_ms[first_valid], time_ms[within], return_indices=True)
    is_same = np.isclose(
        first.values[first_valid][first_rows],
        _values_in_unit(second, first.stated.unit)[second_valid][within][second_rows],
        rtol=1e-3,
    )
    return is_same.sum() < 0.8 * within.sum()


def _short_file_names(tables: list[DataTable]) -> dict[DataTable, str]:
    """Return each file's stem, or its folder and name where several have the same stem."""
    counts = Counter(table.path.stem for table in tables)
    return {
        table: table.path.stem if counts[table.path.stem] == 1 else str(Path(*table.path.parts[-2:]))
        for table in tables
    }


def _series_of_one_file(part: SeriesPart, stem: str, is_generic: bool) -> Series:
    """Make a series of one part. The file's name tells it from others, and says what a column called "value" is."""
    if is_generic:
        return Series(
            f"{stem}:{part.label}", [part], interpret_name(stem, part.stated.unit and part.stated.unit.quantity)
        )
    return Series(
        f"{stem}:{part.label}", [part], part.meaning._replace(unknown_words=part.meaning.unknown_words | {stem})
    )
