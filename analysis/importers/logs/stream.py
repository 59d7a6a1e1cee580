"""Channels that share their rows, read together: from file to file, in the order of time, in standard units."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from ....common.errors import InputError
from ..channels import Channel
from ..series import Part, Timestamps
from ..tables import ABSENT, Numerals, Table, plain
from .counted_flow import as_flow
from .gap_limit import GapLimit
from .row_anomalies import FILE_LINES, OddRows, without_repeats, without_sentinels
from .row_order import as_they_come, sorted_on_disk

_DENSE = 0.8  # the share of rows that have a value, unless a channel is logged at times of its own
_BLANKS = ["", *sorted(ABSENT - {"err", "error"})]
_MOST_FOOTERS = 50


def share_rows(lead: Channel, other: Channel) -> bool:
    """Whether the other has its values in the rows of the lead."""
    if len(lead.series.parts) != len(other.series.parts):
        return False
    for own, part in zip(lead.series.parts, other.series.parts, strict=True):
        if own.rows != part.rows or lead.offsets_ms.get(own, 0) != other.offsets_ms.get(part, 0):
            return False
        has_lead, has_other = np.isfinite(own.values), np.isfinite(part.values)
        both = np.count_nonzero(has_lead & has_other)
        if both < _DENSE * np.count_nonzero(
            has_other if other.is_register else has_lead if lead.role == "flow" else has_lead | has_other
        ):
            return False
    return True


class Stream:
    """One pass through the files. The first channel leads: its rows are the stream's."""

    def __init__(
        self, channels: Sequence[Channel], numerals: dict[Table, Numerals], max_gap_s: float | None, names_files: bool
    ) -> None:
        self.channels, self.numerals = channels, numerals
        self.parts = channels[0].series.parts
        self._is_flow = channels[0].role == "flow"
        self.odd_rows = OddRows([part.table.path.name if names_files else "" for part in self.parts])
        self.limit = GapLimit(max_gap_s, is_binding=self._is_flow)
        self.clocks: list[Timestamps] = []
        self.share_read = 0.0

    def frames(self, needs_sorting: bool) -> Iterator[pl.DataFrame]:
        """`time_ms`, `line`, `max_gap_s`, and the channels. Unless it sorts, it may raise OutOfOrder."""
        order = sorted_on_disk if needs_sorting else as_they_come
        counts = self.channels[0].counts
        frames = without_repeats(order(self._of_all_files()), self.odd_rows, len(self.parts) > 1)
        if counts == "total":  # the next reading makes up for one that is lost
            frames = (frame.filter(pl.col("flow_m3h").is_finite()) for frame in frames)
        frames = self.limit.applied(frames)
        return as_flow(frames, counts, self.limit, self.odd_rows) if counts else frames

    def _of_all_files(self) -> Iterator[pl.DataFrame]:
        for place, lead in enumerate(self.parts):
            self.odd_rows.begin_file()
            for frame in self._of_file(place):
                self.share_read = (place + lead.table.share_read) / len(self.parts)
                yield frame
            if len(self.numerals) > 1:
                lead.table.rest()

    def _of_file(self, place: int) -> Iterator[pl.DataFrame]:
        parts = [channel.series.parts[place] for channel in self.channels]
        lead, odd_rows = parts[0], self.odd_rows
        assert lead.clock
        self.clocks.append(clock := lead.clock.fresh())
        used = sorted({*clock.columns, *(part.column for part in parts)})
        wanted = sorted({*used, *(column for part in parts for column in part.columns), *dict(lead.where)})
        is_sparse = not self._is_flow or np.count_nonzero(np.isfinite(lead.values)) < _DENSE * len(lead.values)
        needed = [channel.name for channel in self.channels if channel.is_needed] or [self.channels[0].name]
        footers = pl.Series(dtype=pl.Int64)
        for cells in lead.table.frames(wanted):
            cells = lead.selected(cells)
            cells = cells.filter(~_is_blank(lead.column, cells)) if is_sparse else cells
            if not len(cells):
                continue
            cells = cells.with_columns(pl.col("line").cast(pl.Int64) + place * FILE_LINES)
            frame = pl.DataFrame(
                {"time_ms": clock.read(cells) + self.channels[0].offsets_ms.get(lead, 0), "line": cells["line"]}
            )
            is_garbled = cells["spill"]
            for channel, part in zip(self.channels, parts, strict=True):
                numbers = part.numbers(cells, self.numerals[lead.table])
                if numbers.null_count() and channel.name in needed:
                    is_garbled = is_garbled | (part.quality_column is None) & (
                        numbers.is_null()
                        & cells[str(part.column)].cast(pl.String).str.contains(r"^\W*\d").fill_null(False)
                    )
                # Cells beyond the header mean that something has shifted, so none of the row is trusted.
                frame.insert_column(
                    frame.width, _standard(numbers, channel, part).set(cells["spill"], None).alias(channel.name)
                )
            is_bad = frame.select(
                ~pl.all_horizontal(pl.col("time_ms", *needed).is_finite().fill_null(False))
            ).to_series()
            if is_bad.any() or len(footers):
                bad = cells.with_columns(frame["time_ms"], garbled=is_garbled).filter(is_bad)
                frame = frame.drop_nulls("time_ms")
                footers = self._note(_but_headers(lead.table, bad, used), clock, footers, frame["line"].max())
            odd_rows.rows += len(frame)
            if self._is_flow and not self.channels[0].counts:
                odd_rows.note_spikes(frame[needed[0]], frame["line"])
            odd_rows.note_steps(frame["time_ms"])
            yield frame
        odd_rows.footers += len(footers)

    def _note(self, bad: pl.DataFrame, clock: Timestamps, footers: pl.Series, last_line: object) -> pl.Series:
        """Count the rows that cannot be read. Returns the lines of those that may yet turn out to be a footer."""
        odd_rows = self.odd_rows
        has_no_time = bad["time_ms"].is_null()
        is_words = has_no_time & ~bad[str(clock.columns[0])].cast(pl.String).str.contains(r"^\W*\d").fill_null(False)
        words = pl.concat([footers, bad["line"].filter(is_words)])
        is_last = words > (last_line if isinstance(last_line, int) else -1)
        is_last = is_last & (is_last.sum() <= _MOST_FOOTERS)
        odd_rows.unreadable.add(pl.concat([bad["line"].filter(~is_words), words.filter(~is_last)]).sort())
        timeless = pl.concat([bad["line"].filter(has_no_time & ~is_words), words.filter(~is_last)]).sort()
        odd_rows.timeless.add(timeless)
        odd_rows.rows += len(timeless)
        odd_rows.garbled.add(bad["line"].filter(bad["garbled"] & ~has_no_time))
        return words.filter(is_last)


def _is_blank(column: int, cells: pl.DataFrame) -> pl.Series:
    """Nothing was logged. A word such as "unavailable" says that a reading failed."""
    own = cells[str(column)]
    if own.dtype.is_numeric():
        return own.cast(pl.Float64).is_nan().fill_null(True)
    return own.cast(pl.String).str.strip_chars().str.to_lowercase().is_in(_BLANKS).fill_null(True)


def _standard(numbers: pl.Series, channel: Channel, part: Part) -> pl.Series:
    if channel.role in ("flow", "supply", "return") and not channel.counts:
        numbers = without_sentinels(numbers, channel.role == "flow")
    unit = channel.units[part]
    return numbers if (unit.scale, unit.offset) == (1, 0) else numbers * unit.scale + unit.offset


def _but_headers(table: Table, bad: pl.DataFrame, used: list[int]) -> pl.DataFrame:
    """Less empty rows, and those that repeat the header. A header that differs would change what the rows mean."""
    layout = table.layout
    names = [name for name in layout.names if layout.has_header and not name.isdecimal()]
    cells = pl.col(map(str, used)).cast(pl.String).str.strip_chars().str.strip_prefix("\ufeff")
    bad = bad.filter(pl.any_horizontal(cells.fill_null("") != ""))
    headers = bad.filter(pl.any_horizontal(cells.is_in(names)))
    for line, *own in headers.select("line", cells).unique(list(map(str, used))).sort("line").iter_rows():
        if [plain(cell or "") for cell in own] != [plain(layout.names[column]) for column in used]:
            raise InputError(
                f"{table.path}: line {line % FILE_LINES} is another header, and differs; split the file there"
            )
    return bad.join(headers.select("line"), "line", "anti", maintain_order="left")
