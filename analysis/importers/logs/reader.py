"""Read all channels of one meter in one pass, and report the assumptions, warnings and problems that it has shown."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from ....config import format_iso
from ....models import Installation
from ....models.rounding import format_count, format_duration
from ..channels import LogChannel
from ..series import flag_for_field
from ..tables import DataTable, NumberParser
from .interpolation import StreamInterpolator
from .stream import ChannelStream, has_same_rows
from .value_checks import COARSE_STEP_S, ValueChecks


class LogReader:
    """One pass through a meter's channels, which are grouped into streams. The first channel must be the flow."""

    def __init__(
        self, channels: dict[str, LogChannel], number_parsers: dict[DataTable, NumberParser], max_gap_s: float | None
    ) -> None:
        groups: list[list[LogChannel]] = []
        for channel in channels.values():
            # A register is never interpolated. Unless it shares the flow's rows, it is read separately.
            joinable = groups[:1] if channel.is_register else groups
            group = next((group for group in joinable if has_same_rows(group[0], channel)), None)
            if group is not None:
                group.append(channel)
            elif not channel.is_register:
                groups.append([channel])
        self.streams = [ChannelStream(group, number_parsers, max_gap_s, len(number_parsers) > 1) for group in groups]
        self.flow_stream = self.streams[0]
        self._checks = ValueChecks(channels["flow"], channels["supply"], channels["return"])
        self._interpolators: list[StreamInterpolator] = []
        self._row_count = 0

    def frames(self, needs_sorting: bool) -> Iterator[pl.DataFrame]:
        """Yield frames with all channels at the flow's times."""
        self._interpolators = [StreamInterpolator(stream, stream.frames(needs_sorting)) for stream in self.streams[1:]]
        for frame in self.flow_stream.frames(needs_sorting):
            for interpolator in self._interpolators:
                frame = frame.with_columns(**interpolator.interpolate(frame["time_ms"].to_numpy()))
            self._checks.sample_frame(frame)
            self._row_count += len(frame)
            yield frame
        for interpolator in self._interpolators:
            interpolator.finish()

    def _needed_interpolators(self) -> list[StreamInterpolator]:
        return [
            interpolator
            for interpolator in self._interpolators
            if any(channel.is_required for channel in interpolator.stream.channels)
        ]

    def assumptions(self, max_gap_s: float) -> Iterator[str]:
        """Yield what was assumed in this pass, as lines for the user."""
        gap_limit = self.flow_stream.gap_limit
        longest_s = gap_limit.longest_interval_s
        changes = f"; where the step is {format_duration(longest_s)}, the limit follows it" if longest_s else ""
        yield (
            f"a typical step of {format_duration(gap_limit.step_s)}, and a gap limit of "
            f"{format_duration(max_gap_s)}{changes}"
        )
        for stream in self.streams[1:]:
            step, gap = format_duration(stream.gap_limit.step_s), format_duration(stream.gap_limit.usual_s)
            yield f"{_role_names(stream)} interpolated to the flow's times, from a step of {step} and up to {gap}"
        if any(stream.anomalies.is_newest_first for stream in self.streams):
            yield "rows newest first"
        tables = dict.fromkeys(part.table for stream in self.streams for part in stream.parts)
        if count := sum(table.summary_row_count for table in tables):
            yield f"{format_count(count, 'row')} with a minimum, a maximum, a sum or the like, left out"
        if footers := self.flow_stream.anomalies.footer_count:
            yield f"a footer of {format_count(footers, 'row')}"

    def warnings(self, installation: Installation, is_zone_known: bool) -> Iterator[str]:
        """Yield the warnings of this pass."""
        yield from self._checks.warnings(
            max(self.flow_stream.gap_limit.step_s, self.flow_stream.gap_limit.longest_interval_s), installation
        )
        for interpolator in self._needed_interpolators():
            roles, step_s = _role_names(interpolator.stream), interpolator.stream.gap_limit.step_s
            if step_s > 2 * COARSE_STEP_S >= self.flow_stream.gap_limit.step_s:
                yield (
                    f"the log is coarse: it has {roles} only every {format_duration(step_s)}, "
                    "and U covers only what that shows"
                )
            if count := interpolator.outside_count + interpolator.in_gap_count:
                where = (
                    "before their first or after their last row"
                    if interpolator.outside_count > interpolator.in_gap_count
                    else "in their gaps"
                )
                yield (
                    f"{count} of the flow's {self._row_count} rows have no {roles}, and are left out; most lie {where}"
                )
        for stream in self.streams:
            yield from stream.anomalies.warnings()
            yield from self._clock_warnings(stream, is_zone_known)

    def _clock_warnings(self, stream: ChannelStream, is_zone_known: bool) -> Iterator[str]:
        is_local = any(parser.needs_zone for parser in stream.time_parsers)
        if is_local and not is_zone_known and stream.anomalies.has_clock_change:
            yield "the time jumps by an hour; if it is local time with daylight saving, give --timezone"
        remedy = "so the clock may keep winter time; if so, give --timezone with its offset, such as UTC+1"
        if any(parser.lacks_repeated_hour for parser in stream.time_parsers):
            yield f"the hour that autumn repeats is there only once, {remedy}"
        if any(parser.nonexistent_time_count for parser in stream.time_parsers):
            yield f"there are rows in the hour that spring skips, {remedy}"

    def fatal_problem(self) -> str:
        """Return why the result cannot stand, if that lies in how the files were read; otherwise "".

        A real outage is not such a problem.
        """
        for stream in self.streams:
            if cause := stream.anomalies.fatal_problem():
                return cause
        if not self._row_count:
            return "no row has a flow and a time that can be read; check --flow, --time and --time-format"
        for interpolator in self._needed_interpolators():
            if not interpolator.stream.anomalies.row_count:
                channel = next(channel for channel in interpolator.stream.channels if channel.is_required)
                return f"column {channel.series.name} has no values; check {flag_for_field(channel.role)}"
            if interpolator.outside_count >= self._row_count - (self._row_count > 1):
                cause = (
                    f"the flow ({_describe_start(self.flow_stream)}) and "
                    f"{_role_names(interpolator.stream)} ({_describe_start(interpolator.stream)}) share no time"
                )
                return f"{cause}; check the files, --timezone and --offset"
        for stream in self.streams:
            gap_limit = stream.gap_limit
            if (
                not gap_limit.is_given
                and gap_limit.gap_count >= max(3, gap_limit.step_count / 5)
                and 2 * gap_limit.missing_s > gap_limit.span_s
            ):
                cause = (
                    f"the rows of {_role_names(stream)} come so unevenly that most of the time is "
                    f"beyond the gap limit of {format_duration(gap_limit.usual_s)}"
                )
                return f"{cause}; give --max-gap with the longest step, in seconds, that may be bridged"
        return self._checks.fatal_problem()


def _role_names(stream: ChannelStream) -> str:
    return " and ".join(channel.role for channel in stream.channels if channel.is_required) or stream.channels[0].role


def _describe_start(stream: ChannelStream) -> str:
    time_ms = stream.channels[0].series.preview[0]
    return (
        f"from {format_iso(int(time_ms[0]))[:16].replace('T', ' ')} UTC"
        if len(time_ms) and np.isfinite(time_ms[0])
        else "no rows"
    )
