"""Read channels that share their rows together: from file to file, in the order of time, and in standard units."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from ....common.errors import InputError
from ..channels import LogChannel
from ..series import SeriesPart, TimestampParser
from ..tables import MISSING_VALUE_WORDS, DataTable, NumberParser, normalise_name
from .counted_flow import volume_to_flow
from .gap_limit import GapLimit
from .row_anomalies import LINES_PER_FILE, RowAnomalies, without_repeats, without_sentinels
from .row_order import require_sorted, sorted_on_disk

_DENSE_SHARE = 0.8  # the share of rows that have a value, unless a channel is logged at times of its own
# In a column that is logged at times of its own, these mean "no reading here". "error" still means a failed one.
_BLANKS = ["", *sorted(MISSING_VALUE_WORDS - {"err", "error"})]
_MAX_FOOTER_ROWS = 50


def has_same_rows(lead: LogChannel, other: LogChannel) -> bool:
    """Return whether the other channel has its values in the rows of the lead, so that one stream can read both."""
    if len(lead.series.parts) != len(other.series.parts):
        return False
    for lead_part, other_part in zip(lead.series.parts, other.series.parts, strict=True):
        if lead_part.rows_key != other_part.rows_key or lead.offsets_ms.get(lead_part, 0) != other.offsets_ms.get(
            other_part, 0
        ):
            return False
        has_lead, has_other = np.isfinite(lead_part.values), np.isfinite(other_part.values)
        if other.is_register:
            expected = has_other
        elif lead.role == "flow":
            expected = has_lead
        else:
            expected = has_lead | has_other
        if np.count_nonzero(has_lead & has_other) < _DENSE_SHARE * np.count_nonzero(expected):
            return False
    return True


class ChannelStream:
    """One pass through the files of some channels. The first channel is the lead: its rows are the stream's."""

    def __init__(
        self,
        channels: Sequence[LogChannel],
        number_parsers: dict[DataTable, NumberParser],
        max_gap_s: float | None,
        shows_file_names: bool,
    ) -> None:
        self.channels = channels
        self.number_parsers = number_parsers
        self.parts = channels[0].series.parts
        self._is_flow = channels[0].role == "flow"
        self.anomalies = RowAnomalies([part.table.path.name if shows_file_names else "" for part in self.parts])
        self.gap_limit = GapLimit(max_gap_s, is_binding=self._is_flow)
        self.time_parsers: list[TimestampParser] = []
        self.share_read = 0.0

    def frames(self, needs_sorting: bool) -> Iterator[pl.DataFrame]:
        """Return the frames, with the columns `time_ms`, `line`, `max_gap_s` and one for each channel.

        Unless the rows are sorted here, reading them may raise OutOfOrderError.
        """
        order = sorted_on_disk if needs_sorting else require_sorted
        count_mode = self.channels[0].count_mode
        frames = without_repeats(order(self._read_all_files()), self.anomalies, len(self.parts) > 1)
        if count_mode == "total":  # the next reading makes up for one that is lost
            frames = (frame.filter(pl.col("flow_m3h").is_finite()) for frame in frames)
        frames = self.gap_limit.add_limits(frames)
        if not count_mode:
            return frames
        return volume_to_flow(frames, count_mode, self.channels[0].unit.scale, self.gap_limit, self.anomalies)

    def _read_all_files(self) -> Iterator[pl.DataFrame]:
        for file_index, lead in enumerate(self.parts):
            self.anomalies.begin_file()
            for frame in self._read_file(file_index):
                self.share_read = (file_index + lead.table.share_read) / len(self.parts)
                yield frame
            if len(self.number_parsers) > 1:
                lead.table.free_memory()

    def _read_file(self, file_index: int) -> Iterator[pl.DataFrame]:
        """Yield the rows of one file that have a time, in the file's order."""
        parts = [channel.series.parts[file_index] for channel in self.channels]
        lead = parts[0]
        anomalies = self.anomalies
        assert lead.time_parser
        time_parser = lead.time_parser.copy_for_pass()
        self.time_parsers.append(time_parser)
        main_columns = sorted({*time_parser.columns, *(part.column for part in parts)})
        all_columns = sorted(
            {*main_columns, *(column for part in parts for column in part.columns), *dict(lead.row_filter)}
        )
        is_sparse = not self._is_flow or np.count_nonzero(np.isfinite(lead.values)) < _DENSE_SHARE * len(lead.values)
        needed_names = [channel.name for channel in self.channels if channel.is_required] or [self.channels[0].name]
        footer_lines = pl.Series(dtype=pl.Int64)
        for cells in lead.table.frames(all_columns):
            cells = lead.select_rows(cells)
            cells = cells.filter(~_is_blank(lead.column, cells)) if is_sparse else cells
            if not len(cells):
                continue
            cells = cells.with_columns(pl.col("line").cast(pl.Int64) + file_index * LINES_PER_FILE)
            frame = pl.DataFrame(
                {"time_ms": time_parser.parse(cells) + self.channels[0].offsets_ms.get(lead, 0), "line": cells["line"]}
            )
            is_garbled = cells["spill"]
            for channel, part in zip(self.channels, parts, strict=True):
                numbers = part.parse_values(cells, self.number_parsers[lead.table])
                if numbers.null_count() and channel.name in needed_names:
                    has_digit = cells[str(part.column)].cast(pl.String).str.contains(r"^\W*\d").fill_null(False)
                    is_garbled = is_garbled | ((part.quality_column is None) & (numbers.is_null() & has_digit))
                # Cells beyond the header mean that something has shifted, so none of the row is trusted.
                values = _to_standard_unit(numbers, channel, part).set(cells["spill"], None)
                frame.insert_column(frame.width, values.alias(channel.name))
            is_complete = pl.all_horizontal(pl.col("time_ms", *needed_names).is_finite().fill_null(False))
            is_bad = frame.select(~is_complete).to_series()
            if is_bad.any() or len(footer_lines):
                bad = cells.with_columns(frame["time_ms"], garbled=is_garbled).filter(is_bad)
                frame = frame.drop_nulls("time_ms")
                bad = _without_headers(lead.table, bad, main_columns)
                footer_lines = self._count_bad_rows(bad, time_parser, footer_lines, frame["line"].max())
            anomalies.row_count += len(frame)
            if self._is_flow and not self.channels[0].count_mode:
                anomalies.count_spikes(frame[needed_names[0]], frame["line"])
            anomalies.count_steps(frame["time_ms"])
            yield frame
        anomalies.footer_count += len(footer_lines)

    def _count_bad_rows(
        self, bad: pl.DataFrame, time_parser: TimestampParser, footer_lines: pl.Series, last_line: object
    ) -> pl.Series:
        """Count the rows that cannot be read, and return the lines of those that may yet turn out to be a footer.

        A footer is a few rows of words after the last row with a time.
        """
        anomalies = self.anomalies
        has_no_time = bad["time_ms"].is_null()
        is_words = has_no_time & ~bad[str(time_parser.columns[0])].cast(pl.String).str.contains(r"^\W*\d").fill_null(
            False
        )
        word_lines = pl.concat([footer_lines, bad["line"].filter(is_words)])
        is_footer = word_lines > (last_line if isinstance(last_line, int) else -1)
        is_footer = is_footer & (is_footer.sum() <= _MAX_FOOTER_ROWS)
        anomalies.unreadable.add(pl.concat([bad["line"].filter(~is_words), word_lines.filter(~is_footer)]).sort())
        timeless = pl.concat([bad["line"].filter(has_no_time & ~is_words), word_lines.filter(~is_footer)]).sort()
        anomalies.without_time.add(timeless)
        anomalies.row_count += len(timeless)
        anomalies.garbled.add(bad["line"].filter(bad["garbled"] & ~has_no_time))
        return word_lines.filter(is_footer)


def _is_blank(column: int, cells: pl.DataFrame) -> pl.Series:
    """Mark the rows in which nothing was logged.

    A word such as "unavailable" is not blank: it says that a reading failed.
    """
    value_cells = cells[str(column)]
    if value_cells.dtype.is_numeric():
        return value_cells.cast(pl.Float64).is_nan().fill_null(True)
    return value_cells.cast(pl.String).str.strip_chars().str.to_lowercase().is_in(_BLANKS).fill_null(True)


def _to_standard_unit(numbers: pl.Series, channel: LogChannel, part: SeriesPart) -> pl.Series:
    if channel.role in ("flow", "supply", "return") and not channel.count_mode:
        numbers = without_sentinels(numbers, channel.role == "flow")
    unit = channel.units[part]
    return numbers if (unit.scale, unit.offset) == (1, 0) else numbers * unit.scale + unit.offset


def _without_headers(table: DataTable, bad: pl.DataFrame, columns: list[int]) -> pl.DataFrame:
    """Drop the empty rows, and those that repeat the header.

    A header that differs is refused, since it would change what the rows mean.
    """
    layout = table.layout
    columns = [column for column in columns if column not in table.added_columns]
    names = [name for name in layout.names if layout.has_header and not name.isdecimal()]
    cells = pl.col(map(str, columns)).cast(pl.String).str.strip_chars().str.strip_prefix("\ufeff")
    bad = bad.filter(pl.any_horizontal(cells.fill_null("") != ""))
    headers = bad.filter(pl.any_horizontal(cells.is_in(names)))
    for line, *header_cells in headers.select("line", cells).unique(list(map(str, columns))).sort("line").iter_rows():
        if [normalise_name(cell or "") for cell in header_cells] != [
            normalise_name(layout.names[column]) for column in columns
        ]:
            raise InputError(
                f"{table.path}: line {line % LINES_PER_FILE} is another header, and differs; split the file there"
            )
    return bad.join(headers.select("line"), "line", "anti", maintain_order="left")
