"""Split one table into its series, and preview the first rows of each."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import polars as pl

from ....common.errors import InputError
from ..tables import (
    AmbiguousDecimalMark,
    DataTable,
    NumberedTable,
    NumberParser,
    UnitStatement,
    common_unit_suffix,
    find_stated_unit,
    parse_stated_unit,
    parse_unit,
)
from .key_columns import MAX_UNSURE_METERS, KeyColumns, find_key_columns
from .names import interpret_name
from .options import LogOptions
from .part import RowFilter, SeriesPart, key_text
from .questions import LogQuestion, OpenQuestions
from .time_columns import TimeColumns, find_time_columns, has_no_time, time_columns_for
from .timestamps import TimestampParser, is_numeric_format, is_step_format

_MAX_KEYS = 5000  # meters or series in one file
_MAX_PREVIEW_ROWS = 200_000  # of all the series of a file together


class LogFile:
    """One table with its time columns.

    Doubts about its times are kept in `questions`, since the file may not be used.
    """

    def __init__(self, table: DataTable, options: LogOptions, zone: str) -> None:
        is_step_given = options.time_format and is_step_format(options.time_format)
        is_time_named = any(table.find_columns(name) for name in options.time)
        if is_step_given and not is_time_named and has_no_time(table):
            table = NumberedTable(table)
        self.table = table
        self._options = options
        self.questions: list[LogQuestion] = []
        self.time_format_question: LogQuestion | None = None  # how --time-format fails on this file
        self.meter_column: int | None = None
        self._only_meter = ""  # its name, if the meter column names just one
        self._time_column_sets: list[TimeColumns] = []
        self.time_parsers: dict[TimeColumns, TimestampParser] = {}
        try:
            if isinstance(table, NumberedTable):
                self._time_column_sets = [(table.number_column,)]
            else:
                self._time_column_sets = find_time_columns(table, options.time)
            self.time_parsers = {
                time_columns: self._make_parser(time_columns, zone) for time_columns in self._time_column_sets
            }
        except OpenQuestions as error:
            self.questions = error.questions

    def _make_parser(self, time_columns: TimeColumns, zone: str) -> TimestampParser:
        """Return the parser for these time columns.

        --time-format may be meant for another file. So it is used only if it fits most of the first rows, or if the
        format cannot be detected.
        """
        options = self._options
        with_given_format = None
        if options.time_format and self._can_take_format(time_columns, options.time_format):
            try:
                with_given_format = TimestampParser(
                    self.table, time_columns, options.time_format, zone, bool(options.timezone)
                )
                if 2 * with_given_format.copy_for_pass().parse(self.table.first_rows(20)).count() > min(
                    len(self.table.head), 20
                ):
                    return with_given_format
            except OpenQuestions as error:
                self.time_format_question = error.questions[0]
        try:
            return TimestampParser(self.table, time_columns, None, zone, bool(options.timezone))
        except OpenQuestions:
            if with_given_format:
                return with_given_format
            raise

    def _can_take_format(self, time_columns: TimeColumns, time_format: str) -> bool:
        """Return whether a format can apply at all.

        One for a number reads only one column, and the times that Parquet stores as such need none.
        """
        first_column, *others = time_columns
        if others:
            return not is_numeric_format(time_format)
        return not isinstance(self.table.first_rows(1)[str(first_column)].dtype, pl.Datetime)

    def parts(self, row_count: int) -> list[SeriesPart]:
        """Return a part for each series in the file, with a preview of up to `row_count` rows."""
        rows = self.table.first_rows(row_count)
        all_time_columns = {column for time_columns in self._time_column_sets for column in time_columns}
        time_ms = self._parse_times(self._time_column_sets[0] if self._time_column_sets else (), rows)
        keys = find_key_columns(self.table, rows, all_time_columns, time_ms, self._options)
        if keys.value is not None and not keys.is_meter_sure and not self._has_several_meters(keys):
            keys = keys._replace(meter=None)
        groups = self._group_rows(keys, rows, row_count)
        if not keys.is_meter_sure and keys.meter is not None and not self._has_overlapping_groups(groups):
            keys = keys._replace(meter=None)
            groups = self._group_rows(keys, rows, row_count)
        if isinstance(self.table, NumberedTable) and len(groups) > 1:
            cause = "has no time, and its rows are of several meters or series"
            raise InputError(f"{self.table.path}: {cause}; add a column with the time")
        self.meter_column = keys.meter
        non_value_columns = all_time_columns | {*keys.columns, *keys.units.values()}
        if keys.value is None:
            columns = [column for column in range(len(self.table.labels)) if column not in non_value_columns]
        else:
            columns = [keys.value]
        stated_units = {column: find_stated_unit(self.table, column) for column in columns}
        number_parser = NumberParser(
            self.table, small_columns=[column for column, unit in stated_units.items() if _is_supply_or_return(unit)]
        )
        parts = [
            (part, cells)
            for row_filter, cells in groups.items()
            for part in self._parts_of_group(row_filter, cells, stated_units, keys)
        ]
        if keys.value is not None:
            return self._finish_long_file(parts, keys, number_parser)
        for part, cells in parts:
            self._fill_preview(part, cells, number_parser)
        return [part for part, _ in parts]

    def _parts_of_group(
        self, row_filter: RowFilter, cells: pl.DataFrame, stated_units: dict[int, UnitStatement], keys: KeyColumns
    ) -> Iterator[SeriesPart]:
        """Yield a part for each column of values, in the rows of one meter or series."""
        times_ms = {
            time_columns: self._parse_times(time_columns, cells).cast(pl.Float64).to_numpy()
            for time_columns in self._time_column_sets or [()]
        }
        for column, unit in stated_units.items():
            time_columns = (
                time_columns_for(column, self._time_column_sets, len(self.table.labels))
                if self._time_column_sets
                else ()
            )
            yield SeriesPart(
                self.table,
                column,
                label=self.table.label(column),
                stated=unit,
                time_parser=self.time_parsers.get(time_columns),
                row_filter=row_filter,
                meter=self._only_meter if keys.meter is None or not row_filter else dict(row_filter)[keys.meter],
                unit_column=keys.units.get(column),
                quality_column=keys.qualities.get(column),
                time_ms=times_ms[time_columns],
            )

    def _finish_long_file(
        self, parts: list[tuple[SeriesPart, pl.DataFrame]], keys: KeyColumns, number_parser: NumberParser
    ) -> list[SeriesPart]:
        """Name a long file's parts, and leave out those without values.

        The preview is made twice, since the names may state a unit.
        """
        filled = [(part, cells) for part, cells in parts if self._fill_preview(part, cells, number_parser)]
        return [
            part
            for part, cells in self._name_long_parts(filled, keys)
            if self._fill_preview(part, cells, number_parser)
        ]

    def _parse_times(self, time_columns: TimeColumns, cells: pl.DataFrame) -> pl.Series:
        """Return the times of these rows, or nulls while the time is in doubt."""
        if (parser := self.time_parsers.get(time_columns)) is None or not len(cells):
            return pl.repeat(None, len(cells), dtype=pl.Int64, eager=True)
        pass_parser = parser.copy_for_pass()
        time_ms = pass_parser.parse(cells)
        parser.is_local |= pass_parser.is_local
        return time_ms

    def _group_rows(self, keys: KeyColumns, first_rows: pl.DataFrame, row_count: int) -> dict[RowFilter, pl.DataFrame]:
        """Return the first rows of each meter and series. Some may begin far down the file, so all of it is read."""
        names = list(map(str, keys.columns))
        if not names or not len(first_rows):
            return {(): first_rows}
        texts = [key_text(column) for column in keys.columns]
        if keys.value is None:
            meters = self._meter_names(keys.columns[0])
            if len(meters) < 2 or (len(meters) > _MAX_KEYS and not keys.is_meter_sure):
                self._only_meter = meters.pop() if len(meters) == 1 and keys.is_meter_sure else ""
                return {(): first_rows}
        preview = first_rows.clear().with_columns(texts)
        for frame in self.table.frames(list(range(len(self.table.labels)))):
            preview = pl.concat([preview, frame.with_columns(texts)])
            key_count = preview.select(names).n_unique()
            if key_count > _MAX_KEYS:
                raise InputError(
                    f"{self.table.path}: holds over {_MAX_KEYS} meters or series; export only those needed"
                )
            preview = preview.filter(
                pl.int_range(pl.len()).over(names) < min(row_count, _MAX_PREVIEW_ROWS // key_count)
            )
        return {
            tuple(zip(keys.columns, key, strict=True)): cells
            for key, cells in preview.partition_by(names, as_dict=True).items()
        }

    def _meter_names(self, column: int) -> set[str]:
        """Return the different cells of a column in the whole file, or the first of them if there are too many."""
        names: set[str] = set()
        for frame in self.table.frames([column]):
            names.update(frame.select(key_text(column).unique()).to_series())
            if len(names - {""}) > _MAX_KEYS:
                break
        return names - {""}

    def _has_several_meters(self, keys: KeyColumns) -> bool:
        """Return whether a long file's meter column has more than one name, but not so many that it counts rows."""
        return keys.meter is not None and 1 < len(self._meter_names(keys.meter)) <= MAX_UNSURE_METERS

    def _has_overlapping_groups(self, groups: dict[RowFilter, pl.DataFrame]) -> bool:
        """Return whether the groups of any two meters cover the same time with the same series.

        A serial number that changes once shows an exchanged meter, and not a second one.
        """
        time_columns = self._time_column_sets[0] if self._time_column_sets else ()
        spans_by_series: dict[RowFilter, list[tuple[int, int]]] = {}
        for row_filter, cells in groups.items():
            time_ms = self._parse_times(time_columns, cells).drop_nulls().to_numpy()
            if len(time_ms):  # the meter comes first in a row filter
                spans_by_series.setdefault(row_filter[1:], []).append((time_ms.min(), time_ms.max()))
        return any(
            earlier[1] > later[0] for spans in spans_by_series.values() for earlier, later in pairwise(sorted(spans))
        )

    def _name_long_parts(
        self, parts: list[tuple[SeriesPart, pl.DataFrame]], keys: KeyColumns
    ) -> Iterator[tuple[SeriesPart, pl.DataFrame]]:
        """Label a long file's parts by their series' name, adding other key cells only where these tell them apart."""
        cells_by_name: dict[tuple[str, str], list[dict[int, str]]] = {}
        for part, _ in parts:
            cells_by_name.setdefault((part.meter, dict(part.row_filter)[keys.names[0]]), []).append(
                dict(part.row_filter)
            )
        for part, cells in parts:
            key_cells = dict(part.row_filter)
            same_name = cells_by_name[part.meter, key_cells[keys.names[0]]]
            differing = [column for column in keys.names[1:] if len({other[column] for other in same_name}) > 1]
            part.label = " ".join([*(key_cells[column] for column in differing), key_cells[keys.names[0]]])
            has_header_unit = part.stated.unit and part.unit_column is None and not part.has_cell_units
            in_header = [str(part.stated.unit)] if has_header_unit else []
            part.stated = parse_stated_unit(part.label, in_header)
            part.has_cell_units = False
            yield part, cells

    def _fill_preview(self, part: SeriesPart, cells: pl.DataFrame, number_parser: NumberParser) -> bool:
        """Fill in a part's first values, and a unit that its rows state. Return whether it has any value."""
        value_cells = cells[str(part.column)]
        if not (value_cells.dtype.is_numeric() or value_cells.dtype in (pl.String, pl.Null, pl.Categorical)):
            part.values = np.full(len(value_cells), np.nan)
            return False
        part.first_cells = value_cells.drop_nulls().head(200)
        part.has_cell_units = (
            value_cells.dtype == pl.String and parse_unit(common_unit_suffix(part.first_cells.head(50))) is not None
        )
        if part.unit_column is not None or part.has_cell_units:
            counts = Counter(text for text in part.unit_texts(cells) if text)
            part.row_units = tuple(unit for text in counts if (unit := parse_unit(text)))
            if counts and not part.stated.unit and not part.stated.doubt:
                part.stated = part.stated._replace(
                    unit=next(iter(part.row_units), None), remarks=() if part.row_units else (*counts,)[:1]
                )
        try:
            numbers = part.parse_values(cells, number_parser)
        except AmbiguousDecimalMark:  # the user is asked later, if the column is used
            number_parser.decimal_marks[part.column] = "."
            numbers = part.parse_values(cells, number_parser)
        part.is_mark_unproven = part.column in number_parser.unproven_columns
        part.values = numbers.set(cells["spill"], None).to_numpy()
        return bool(np.isfinite(part.values).any())


def _is_supply_or_return(statement: UnitStatement) -> bool:
    return interpret_name(statement.bare_name, statement.unit and statement.unit.quantity).role in ("supply", "return")
