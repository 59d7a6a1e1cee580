"""One table of a campaign, and a first look at each series in it."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import polars as pl

from ....common.errors import InputError
from ..tables import Numerals, Stated, Table, UnsureMark, cell_unit, read_unit, stated, stated_in
from .key_columns import Keys, find_keys
from .names import meaning
from .options import LogOptions
from .part import Part, Where, key_text
from .questions import OpenQuestions, Question
from .time_columns import Clock, clock_of, find_clocks
from .timestamps import Timestamps

MAX_KEYS = 5000
_KEPT_ROWS = 200_000  # of all the series of a file together


class LogFile:
    def __init__(self, table: Table, options: LogOptions, zone: str) -> None:
        self.table, self._options = table, options
        self.questions: list[Question] = []
        self.misfit: Question | None = None  # how --time-format fails on this file
        self.meter_column: int | None = None
        self._only_meter = ""
        self._clocks: list[Clock] = []
        self.timestamps: dict[Clock, Timestamps] = {}
        try:
            self._clocks = find_clocks(table, options.time)
            self.timestamps = {clock: self._timestamps(clock, zone) for clock in self._clocks}
        except OpenQuestions as doubt:
            self.questions = doubt.questions

    def _timestamps(self, clock: Clock, zone: str) -> Timestamps:
        """--time-format may be meant for another file of the campaign."""
        options = self._options
        given = None
        if options.time_format:
            try:
                given = Timestamps(self.table, clock, options.time_format, zone, bool(options.timezone))
                if 2 * given.fresh().read(self.table.first_rows(20)).count() > min(len(self.table.head), 20):
                    return given
            except OpenQuestions as doubt:
                self.misfit = doubt.questions[0]
        try:
            return Timestamps(self.table, clock, None, zone, bool(options.timezone))
        except OpenQuestions:
            if given:
                return given
            raise

    def parts(self, row_count: int) -> list[Part]:
        rows = self.table.first_rows(row_count)
        times = {column for clock in self._clocks for column in clock}
        time_ms = self._times(self._clocks[0] if self._clocks else (), rows)
        keys = find_keys(self.table, rows, times, time_ms, self._options.meter_column)
        groups = self._groups(keys, rows, row_count)
        if not keys.is_meter_sure and keys.meter is not None and not self._overlap(groups):
            keys = keys._replace(meter=None)
            groups = {(): rows}
        self.meter_column = keys.meter
        others = times | {*keys.columns, *keys.units.values()}
        columns = (
            [one for one in range(len(self.table.labels)) if one not in others] if keys.value is None else [keys.value]
        )
        said = {column: stated(self.table, column) for column in columns}
        numerals = Numerals(self.table, small=[column for column, own in said.items() if _is_of_the_pair(own)])
        parts = [(part, cells) for where, cells in groups.items() for part in self._of_group(where, cells, said, keys)]
        if keys.value is not None:
            return self._of_long_file(parts, keys, numerals)
        for part, cells in parts:
            self._glance(part, cells, numerals)
        return [part for part, _ in parts]

    def _of_group(self, where: Where, cells: pl.DataFrame, said: dict[int, Stated], keys: Keys) -> Iterator[Part]:
        """One for each column of values, in the rows of one meter or series."""
        times_ms = {clock: self._times(clock, cells).cast(pl.Float64).to_numpy() for clock in self._clocks or [()]}
        for column, own in said.items():
            clock = clock_of(column, self._clocks, len(self.table.labels)) if self._clocks else ()
            yield Part(
                self.table,
                column,
                label=self.table.label(column),
                stated=own,
                clock=self.timestamps.get(clock),
                where=where,
                meter=self._only_meter if keys.meter is None or not where else dict(where)[keys.meter],
                unit_column=keys.units.get(column),
                quality_column=keys.qualities.get(column),
                time_ms=times_ms[clock],
            )

    def _of_long_file(self, parts: list[tuple[Part, pl.DataFrame]], keys: Keys, numerals: Numerals) -> list[Part]:
        """Series without values are left out. The others get a second look, since their names may state a unit."""
        filled = [(part, cells) for part, cells in parts if self._glance(part, cells, numerals)]
        return [part for part, cells in self._named(filled, keys) if self._glance(part, cells, numerals)]

    def _times(self, clock: Clock, cells: pl.DataFrame) -> pl.Series:
        if (timestamps := self.timestamps.get(clock)) is None or not len(cells):
            return pl.repeat(None, len(cells), dtype=pl.Int64, eager=True)
        time_ms = (reader := timestamps.fresh()).read(cells)
        timestamps.is_local |= reader.is_local
        return time_ms

    def _groups(self, keys: Keys, first: pl.DataFrame, row_count: int) -> dict[Where, pl.DataFrame]:
        """The first rows of each meter and series. Some may begin far down the file."""
        if not (names := list(map(str, keys.columns))) or not len(first):
            return {(): first}
        texts = [key_text(column) for column in keys.columns]
        if keys.value is None:
            seen = first.select(texts).unique()
            for frame in self.table.frames(keys.columns):
                if len(seen := pl.concat([seen, frame.select(texts)]).unique()) > MAX_KEYS:
                    break
            if len(seen := seen.filter(pl.nth(0) != "")) < 2 or (len(seen) > MAX_KEYS and not keys.is_meter_sure):
                self._only_meter = seen.item(0, 0) if len(seen) == 1 and keys.is_meter_sure else ""
                return {(): first}
        kept = first.clear().with_columns(texts)
        for frame in self.table.frames(list(range(len(self.table.labels)))):
            kept = pl.concat([kept, frame.with_columns(texts)])
            if (count := kept.select(names).n_unique()) > MAX_KEYS:
                raise InputError(f"{self.table.path}: holds over {MAX_KEYS} meters or series; export only those needed")
            kept = kept.filter(pl.int_range(pl.len()).over(names) < min(row_count, _KEPT_ROWS // count))
        return {
            tuple(zip(keys.columns, key, strict=True)): cells
            for key, cells in kept.partition_by(names, as_dict=True).items()
        }

    def _overlap(self, groups: dict[Where, pl.DataFrame]) -> bool:
        """A serial number that changes once is a meter exchanged, and no second one."""
        times_ms = (
            self._times(self._clocks[0] if self._clocks else (), cells).drop_nulls().to_numpy()
            for cells in groups.values()
        )
        spans = sorted((own.min(), own.max()) for own in times_ms if len(own))
        return any(one[1] > two[0] for one, two in pairwise(spans))

    def _named(self, parts: list[tuple[Part, pl.DataFrame]], keys: Keys) -> Iterator[tuple[Part, pl.DataFrame]]:
        """A long file's series go by their own name, with further cells only where these tell them apart."""
        cells_by_name: dict[tuple[str, str], list[dict[int, str]]] = {}
        for part, _ in parts:
            cells_by_name.setdefault((part.meter, dict(part.where)[keys.names[0]]), []).append(dict(part.where))
        for part, cells in parts:
            own = dict(part.where)
            alike = cells_by_name[part.meter, own[keys.names[0]]]
            part.label = " ".join(
                [*(own[one] for one in keys.names[1:] if len({each[one] for each in alike}) > 1), own[keys.names[0]]]
            )
            in_header = (
                [str(part.stated.unit)]
                if part.stated.unit and part.unit_column is None and not part.has_cell_units
                else []
            )
            part.stated = stated_in(part.label, in_header)
            part.has_cell_units = False
            yield part, cells

    def _glance(self, part: Part, cells: pl.DataFrame, numerals: Numerals) -> bool:
        """Fill in its first values, and a unit that its rows state. False if it has no values."""
        own = cells[str(part.column)]
        if not (own.dtype.is_numeric() or own.dtype in (pl.String, pl.Null, pl.Categorical)):
            part.values = np.full(len(own), np.nan)
            return False
        part.first_cells = own.drop_nulls().head(200)
        part.has_cell_units = own.dtype == pl.String and read_unit(cell_unit(part.first_cells.head(50))) is not None
        if part.unit_column is not None or part.has_cell_units:
            counts = Counter(text for text in part.unit_texts(cells) if text)
            part.row_units = tuple(unit for text in counts if (unit := read_unit(text)))
            if counts and not part.stated.unit and not part.stated.doubt:
                part.stated = part.stated._replace(
                    unit=next(iter(part.row_units), None), remarks=() if part.row_units else (*counts,)[:1]
                )
        try:
            numbers = part.numbers(cells, numerals)
        except UnsureMark:  # it is asked about if the column is used
            numerals.marks[part.column] = "."
            numbers = part.numbers(cells, numerals)
        part.values = numbers.set(cells["spill"], None).to_numpy()
        return bool(np.isfinite(part.values).any())


def _is_of_the_pair(said: Stated) -> bool:
    return meaning(said.name, said.unit and said.unit.quantity).role in ("supply", "return")
