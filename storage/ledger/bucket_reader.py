"""Reading one point from InfluxDB, for the ledger. The bucket has only closed hours and days."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from ...config import FOREVER_MS, HOUR_MS, MAX_DAY_MS, Site, Span, Window, canonical_zone_name, period_bounds
from ...models import Totals
from ...models.operation.balance import Kit
from ...models.operation.figures import Contract
from ..accounting import (
    ESTIMATE_SHARED_FLAG,
    GapEstimates,
    Slice,
    estimate_adjustment,
    fill_holes,
    merge_slices,
    share_estimates,
)
from ..balances import BalanceHour, PointName, is_fully_measured
from ..influx import InfluxConnection, QueryRow, totals_from_fields
from .bucket_estimates import find_gap_estimates
from .bucket_lines import (
    COUNTS_OF_HOURS,
    SELECT_WITH_KIT,
    Line,
    Tally,
    counted_lines,
    fetch_lines,
    has_term_sums,
    line_window,
)
from .bucket_queries import numeric_field, query_by_point
from .bucket_tallies import DayCoverage, is_within, tally_points
from .readers import PointReader
from .state import LiveState

BUCKET_NAME = "the bucket"


@dataclass
class BucketPeriod:
    """What the readers of one period share, so that one query can serve all of them."""

    connection: InfluxConnection
    site: Site  # whose zone stands in for that of a line which states none
    window: Window
    recorded: dict[PointName, Window]
    now_ms: int
    warnings: list[str]

    def __post_init__(self) -> None:
        self._estimates: dict[int, dict[PointName, GapEstimates]] = {}

    @cached_property
    def tallies(self) -> dict[PointName, Tally]:
        """The whole period of each point that has any of it."""
        recorded = {name: times for name, times in self.recorded.items() if times.overlap(self.window)}
        return tally_points(self.connection, recorded, self.window, self.site.general.zone, self.warn_of_absent_hours)

    def accrued_estimate(self, name: PointName, time_ms: int) -> Totals | None:
        """Return the part of a point's estimate that belongs before this time, but is booked later."""
        if not self.recorded[name].start_ms < time_ms < self.recorded[name].end_ms:
            return None
        if time_ms not in self._estimates:
            moment = Window(time_ms, time_ms)
            self._estimates[time_ms] = find_gap_estimates(
                self.connection, self.recorded, moment, self.site.general.zone
            )
        estimates = self._estimates[time_ms].get(name)
        return estimates and estimates.accrued_at(time_ms)

    def warn_of_absent_hours(self, name: PointName) -> None:
        """Note that a day which the period cuts has measured time without a line of its own."""
        self.warnings.append(
            f"the bucket lacks hours of {name} in a day that the period cuts, so they count as missing"
        )


class BucketReader(PointReader):
    """A point's lines in the bucket. `latest` is the last of them in or before the period."""

    source_name = BUCKET_NAME
    has_only_whole_hours = True

    def __init__(self, period: BucketPeriod, name: PointName, latest: QueryRow, live: LiveState) -> None:
        self._period, self._name, self._latest, self._live = period, name, latest, live
        self.site, self.point = name
        self.recorded = period.recorded[name]
        self.timezone = None
        with suppress(ValueError):
            self.timezone = canonical_zone_name(str(latest["timezone"])) if latest.get("timezone") else None

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone) if self.timezone else self._period.site.general.zone

    def warn_of_unused_estimate(self) -> None:
        self._period.warnings.append(
            f"the bucket has only whole hours, so its estimate for {self._name} is left out of each hour "
            "that a store has partly measured"
        )

    def answerable(self, window: Window) -> Window:
        """Return the whole, closed hours of a window, and warn if that leaves anything out."""
        now_ms, warnings = self._period.now_ms, self._period.warnings
        hours = self._whole_hours(window)
        if window.end_ms > period_bounds(now_ms, "hour", self.zone)[0]:
            warnings.append("the bucket has only closed hours, so the present hour is not counted")
        if hours.start_ms != window.start_ms or hours.end_ms < window.end_ms <= now_ms:
            warnings.append("the bucket has only whole hours, so those that the period cuts are left out")
        return hours

    def _whole_hours(self, window: Window) -> Window:
        start_ms, end_ms = window
        if self.recorded.start_ms < start_ms < self.recorded.end_ms:
            start_ms = min(period_bounds(start_ms - 1, "hour", self.zone)[1], self.recorded.end_ms)
        if self.recorded.start_ms < end_ms < self.recorded.end_ms:
            end_ms = max(period_bounds(end_ms, "hour", self.zone)[0], self.recorded.start_ms)
        elif self._period.now_ms < end_ms < FOREVER_MS:
            end_ms = max(period_bounds(self._period.now_ms, "hour", self.zone)[0], self.recorded.end_ms)
        return Window(start_ms, max(end_ms, start_ms))

    def whole(self, window: Window) -> Slice:
        period = self._period
        if window.clipped_to(self.recorded) == period.window.clipped_to(self.recorded):
            tally = period.tallies.get(self._name, Tally())
        else:
            tally = Tally()
            for line in self._lines(window, "day"):
                tally.add(line.tally)
        hours = self._whole_hours(window).clipped_to(self.recorded)
        whole = self._as_slice(tally, hours)
        if adjustment := estimate_adjustment(*(period.accrued_estimate(self._name, edge_ms) for edge_ms in hours)):
            return whole._replace(totals=whole.totals + adjustment, flags=(*whole.flags, ESTIMATE_SHARED_FLAG))
        return whole

    def rows(self, window: Window, span: Span) -> Iterator[Slice]:
        hours = self._whole_hours(window).clipped_to(self.recorded)
        lines = ((line.tally, line.window.overlap(self.recorded)) for line in self._lines(hours, span))
        slices = (self._as_slice(tally, times) for tally, times in lines if times)
        rows = merge_slices(fill_holes(slices, hours, span, self.zone, self.site), span, self.zone)
        estimates = find_gap_estimates(self._period.connection, {self._name: self.recorded}, hours, self.zone)
        return share_estimates(rows, estimates[self._name], hours.start_ms) if estimates else rows

    def _lines(self, window: Window, span: Span) -> list[Line]:
        """Fetch the lines that count for a window, of this span as far as the bucket has them."""

        def fetch(line_span: Span, times: Window) -> list[Line]:
            return fetch_lines(self._period.connection, line_span, times, [self._name], self.zone)[self._name]

        window = window.clipped_to(self.recorded)
        earlier = Window(window.start_ms - MAX_DAY_MS, window.end_ms)
        days = [day for day in fetch("day", earlier) if day.window.overlap(window)]
        coverage = DayCoverage(window)
        for day in days:
            coverage.add_day(day.window, day.tally.measured_s, day.has_term_sums)
        if span == "hour":
            needed = [Window.spanning(window._replace(start_ms=window.start_ms - HOUR_MS + 1), *coverage.cut)]
        else:
            needed = sorted([*coverage.holes(), *coverage.incomplete])
        hours = [hour for times in needed for hour in fetch("hour", times)]
        warn = partial(self._period.warn_of_absent_hours, self._name)
        return counted_lines(days, hours, partial(is_within, window, self.recorded), span == "hour", warn)

    def _as_slice(self, tally: Tally, window: Window) -> Slice:
        """Return a tally as a slice, without the hours above a capacity that the site file has since changed."""
        part, site = tally.as_slice(window, self.site), self._period.site
        if self.site != site.general.name or self.point not in site.points:
            return part
        capacity_kw = (site.contract(self.point) or Contract()).capacity_kw
        if capacity_kw == numeric_field(self._latest, "capacity_kw"):
            return part
        if capacity_kw:
            self._period.warnings.append(f"the bucket cannot tell the hours of {self._name} above its present capacity")
        return part._replace(
            plain_sums={key: value for key, value in part.plain_sums.items() if key not in COUNTS_OF_HOURS}
        )

    def balance_hours(self, window: Window) -> Iterator[BalanceHour]:
        nearby = Window(window.start_ms - 2 * HOUR_MS, window.end_ms + 1)
        rows = [
            row
            for _, row in query_by_point(self._period.connection, SELECT_WITH_KIT, "heat_hourly", nearby, [self._name])
        ]
        starts_ms = {row["time"] for row in rows}
        for row in rows:
            hour = line_window(row, "hour", self.zone)
            if not is_within(window, self.recorded, hour):
                continue
            tally = Tally.of_line(row, hour.length_s)
            # An old line does not say that its point began within the hour, but then it has too few samples.
            is_first = not has_term_sums(row) and hour.start_ms - HOUR_MS not in starts_ms
            has_begun_late = is_first and tally.sums.get("samples", 0) < _samples_per_full_hour(rows, hour.end_ms)
            is_measured = is_fully_measured(hour.length_s - tally.measured_s, tally.flags) and not has_begun_late
            kit = Kit(*(str(row.get(key) or "") for key in Kit._fields))
            u95_kwh = tally.sums.get("heat_u95_kwh", 0) + tally.sums.get("cooling_u95_kwh", 0)
            yield BalanceHour(hour, is_measured, totals_from_fields(tally.sums), kit, u95_kwh)

    def contract(self) -> Contract | None:
        """Return the contract as it was at the period's end."""
        with suppress(ValidationError):
            return Contract(**{key: numeric_field(self._latest, key) for key in ("capacity_kw", "target_delta_t_k")})
        return None

    def calibration_due(self, time_ms: int) -> str | None:
        due = self._latest.get("calibration_due")
        if due is None and self._latest:
            self._period.warnings.append("lines from an earlier release do not tell whether a calibration is overdue")
        return str(due) if due else None

    def live_state(self, now_ms: int) -> LiveState:
        return self._live


def _samples_per_full_hour(rows: list[QueryRow], since_ms: int) -> float:
    """Return the sample count of the first hour from `since_ms` on that misses no time, or infinity."""
    full_hours = (row for row in rows if row["time"] >= since_ms and not numeric_field(row, "missing_s"))
    return next((numeric_field(row, "samples") or 0 for row in full_hours), float("inf"))
