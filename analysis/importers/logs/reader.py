"""One pass through the channels of one meter, and what it has shown."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from ....config import iso
from ....models import Installation
from ....models.rounding import duration
from ..channels import Channel
from ..tables import Numerals, Table
from .interpolation import Follower
from .row_anomalies import in_rows
from .stream import Stream, share_rows
from .value_checks import COARSE_STEP_S, ValueChecks


class Reader:
    def __init__(self, channels: dict[str, Channel], numerals: dict[Table, Numerals], max_gap_s: float | None) -> None:
        groups: list[list[Channel]] = []
        for channel in channels.values():
            # A register is never interpolated. With times of its own, it is read apart.
            group = next(
                (one for one in groups[: 1 if channel.is_register else None] if share_rows(one[0], channel)), None
            )
            if group is not None:
                group.append(channel)
            elif not channel.is_register:
                groups.append([channel])
        self.streams = [Stream(group, numerals, max_gap_s, len(numerals) > 1) for group in groups]
        self.flow = self.streams[0]
        self._checks = ValueChecks(channels["flow"], channels["supply"], channels["return"])
        self._followers: list[Follower] = []
        self._rows = 0

    def frames(self, needs_sorting: bool) -> Iterator[pl.DataFrame]:
        """At the flow's times."""
        self._followers = [Follower(stream, stream.frames(needs_sorting)) for stream in self.streams[1:]]
        for frame in self.flow.frames(needs_sorting):
            for follower in self._followers:
                frame = frame.with_columns(**follower.at(frame["time_ms"].to_numpy()))
            self._checks.see(frame)
            self._rows += len(frame)
            yield frame
        for follower in self._followers:
            follower.finish()

    def _needed_followers(self) -> list[Follower]:
        return [one for one in self._followers if any(channel.is_needed for channel in one.stream.channels)]

    def assumed(self, max_gap_s: float) -> Iterator[str]:
        limit = self.flow.limit
        longest_s = limit.longest_interval_s
        changes = f"; where the step is {duration(longest_s)}, the limit follows it" if longest_s else ""
        yield f"a typical step of {duration(limit.step_s)}, and a gap limit of {duration(max_gap_s)}{changes}"
        for stream in self.streams[1:]:
            step, gap = duration(stream.limit.step_s), duration(stream.limit.usual_s)
            yield f"{_roles(stream)} interpolated to the flow's times, from a step of {step} and up to {gap}"
        if any(stream.odd_rows.is_newest_first for stream in self.streams):
            yield "rows newest first"
        tables = dict.fromkeys(part.table for stream in self.streams for part in stream.parts)
        if count := sum(table.summary_rows for table in tables):
            yield f"{in_rows(count)} with a minimum, a maximum, a sum or the like, left out"
        if footers := self.flow.odd_rows.footers:
            yield f"a footer of {in_rows(footers)}"

    def warnings(self, installation: Installation, is_zone_known: bool) -> Iterator[str]:
        yield from self._checks.warnings(max(self.flow.limit.step_s, self.flow.limit.longest_interval_s), installation)
        for follower in self._needed_followers():
            roles, step_s = _roles(follower.stream), follower.stream.limit.step_s
            if step_s > 2 * COARSE_STEP_S >= self.flow.limit.step_s:
                yield (
                    f"the log is coarse: it has {roles} only every {duration(step_s)}, "
                    "and U covers only what that shows"
                )
            if count := follower.outside + follower.unknown:
                where = (
                    "before their first or after their last row"
                    if follower.outside > follower.unknown
                    else "in their gaps"
                )
                yield f"{count} of the flow's {self._rows} rows have no {roles}, and are left out; most lie {where}"
        for stream in self.streams:
            yield from stream.odd_rows.warnings()
            yield from self._of_clocks(stream, is_zone_known)

    def _of_clocks(self, stream: Stream, is_zone_known: bool) -> Iterator[str]:
        is_local = any(clock.needs_zone for clock in stream.clocks)
        if is_local and not is_zone_known and stream.odd_rows.has_clock_change:
            yield "the time jumps by an hour; if it is local time with daylight saving, give --timezone"
        remedy = "so the clock may keep winter time; if so, give --timezone with its offset, such as UTC+1"
        if any(clock.lacks_repeated_hour for clock in stream.clocks):
            yield f"the hour that autumn repeats is there only once, {remedy}"
        if any(clock.skipped for clock in stream.clocks):
            yield f"there are rows in the hour that spring skips, {remedy}"

    def fault(self) -> str:
        """Why the result cannot stand, if that lies in how the files were read. A real outage is no fault."""
        for stream in self.streams:
            if cause := stream.odd_rows.fault():
                return cause
        if not self._rows:
            return "no row has a flow and a time that can be read; check --flow, --time and --time-format"
        for follower in self._needed_followers():
            if not follower.stream.odd_rows.rows:
                return (
                    f"column {follower.stream.channels[0].series.name} has no values; "
                    f"check --{_roles(follower.stream).split()[0]}"
                )
            if follower.outside >= self._rows - (self._rows > 1):
                cause = (
                    f"the flow ({_span(self.flow)}) and {_roles(follower.stream)} ({_span(follower.stream)}) "
                    "share no time"
                )
                return f"{cause}; check the files, --timezone and --offset"
        for stream in self.streams:
            limit = stream.limit
            if not limit.is_given and limit.gaps >= max(3, limit.steps / 5) and 2 * limit.missing_s > limit.span_s:
                cause = (
                    f"the rows of {_roles(stream)} come so unevenly that most of the time is beyond the gap limit of "
                    f"{duration(limit.usual_s)}"
                )
                return f"{cause}; give --max-gap with the longest step, in seconds, that may be bridged"
        return self._checks.fault()


def _roles(stream: Stream) -> str:
    return " and ".join(channel.role for channel in stream.channels if channel.is_needed) or stream.channels[0].role


def _span(stream: Stream) -> str:
    time_ms = stream.channels[0].series.sample[0]
    return (
        f"from {iso(int(time_ms[0]))[:16].replace('T', ' ')} UTC"
        if len(time_ms) and np.isfinite(time_ms[0])
        else "no rows"
    )
