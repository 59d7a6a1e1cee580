"""A fleet from InfluxDB alone. The server adds up the days; hours fill in at the ends of the period."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from itertools import chain
from typing import TypeVar

from pydantic import ValidationError

from ...config import DAY_MS, HOUR_MS, LONGEST_DAY_MS, Span, milliseconds
from ...models import Totals
from ...models.operation.balance import Kit
from ...models.operation.figures import PEAKS, Contract, Peak
from ...storage.balances import Hour, Name, is_whole
from ...storage.influx import PERIOD_MEASUREMENT, Connection, Row, Unreadable, figures_in, totals_in
from ..recordings import FOREVER_MS, Window
from .bucket_queries import LINES, SUMS, Sums, add_to, ask, at_once, end_ms_of, has_terms, number, of_aggregate, of_line
from .station import SILENT_AFTER_S, Fleet, Station

_BEGINNING_MS = 946_684_800_000  # 2000
_REMEMBERED_MS = 31 * DAY_MS  # a box that fell silent this long before the period still has its row
_AHEAD_MS = 300_000  # that a box's clock may be
_FEW = 100  # points; for more, one query of all is quicker than queries by name
_RECORDED = ("measured_s", "missing_s", "missing_before_s")
_LATEST = "last(heat_kwh), length_s, timezone, capacity_kw, target_delta_t_k"

Value = TypeVar("Value")


@dataclass
class _Tally:
    sums: Sums = field(default_factory=dict)
    peaks: dict[str, Peak] = field(default_factory=dict)
    first_ms: int = FOREVER_MS  # these two span the periods that are counted
    last_ms: int = -FOREVER_MS
    begun_by_ms: int = FOREVER_MS  # the end of its first hour
    latest: Row = field(default_factory=dict)


class BucketFleet(Fleet):
    def __init__(self, connection: Connection, now_ms: int) -> None:
        """Its methods raise Unreadable."""
        super().__init__(now_ms)
        self._connection = connection

    def _bounded(self, window: Window) -> Window:
        """Lines from a clock that was years ahead are left out, unless that time is asked for."""
        end_ms = self.now_ms + _AHEAD_MS if window.end_ms == FOREVER_MS else window.end_ms
        return Window(max(window.start_ms, _BEGINNING_MS), min(end_ms, 2**43))

    def names(self, window: Window) -> set[Name]:
        return {name for name, _ in ask(self._connection, "last(heat_kwh)", "heat_hourly", *self._bounded(window))}

    def hours(self, name: Name, window: Window) -> Iterator[Hour]:
        start_ms, end_ms = self._bounded(window)
        rows = [row for _, row in ask(self._connection, LINES, "heat_hourly", start_ms - HOUR_MS, end_ms + 1, [name])]
        starts_ms = {row["time"] for row in rows}
        for row in rows:
            times_ms, sums = (row["time"], end_ms_of(row, "hour")), of_line(row, "hour")
            if times_ms[0] < start_ms or times_ms[1] > end_ms:
                continue
            lacking_s = (times_ms[1] - times_ms[0]) / 1000 - sums.get("measured_s", 0)
            # An old line does not say that its point began within the hour. Then it has fewer samples than a whole one.
            is_first = not has_terms(row) and times_ms[0] - HOUR_MS not in starts_ms
            has_begun_late = is_first and (number(row, "samples") or 0) < _samples_of_a_whole_hour(rows, times_ms[1])
            kit = Kit(*(str(row.get(key) or "") for key in Kit._fields))
            u95_kwh = sums.get("heat_u95_kwh", 0) + sums.get("cooling_u95_kwh", 0)
            is_measured = is_whole(lacking_s, str(row.get("flags") or "").split(",")) and not has_begun_late
            yield Hour(times_ms, is_measured, totals_in(sums), kit, u95_kwh)

    def stations(self, window: Window) -> list[Station]:
        start_ms, end_ms = self._bounded(window)
        heard_ms, boxes = self._last_heard(min(start_ms, self.now_ms) - _REMEMBERED_MS)
        tallies: dict[Name, _Tally] = {}
        # A day that begins within the last 25 hours may reach beyond the end. If the last one does, it is left out.
        inner_ms = max(end_ms - LONGEST_DAY_MS + 1, start_ms)
        self._count(tallies, "day", start_ms, inner_ms)
        last_days = self._ask(_LATEST, "day", inner_ms, end_ms)
        ends_ms = {name: row["time"] if end_ms_of(row, "day") > end_ms else end_ms for name, row in last_days}
        for until_ms, names in _by_value(ends_ms).items():
            self._count(tallies, "day", inner_ms, until_ms, names)
        for (first_ms, until_ms), names in self._edges(tallies, heard_ms, start_ms, end_ms).items():
            self._count(tallies, "hour", first_ms, until_ms - HOUR_MS + 1 if until_ms == end_ms else until_ms, names)
        if end_ms > self.now_ms - self.now_ms % HOUR_MS:
            self.warnings.append("the bucket has only closed hours, so the present hour is not counted")
        if window.start_ms == -FOREVER_MS:
            for name, row in self._ask("first(heat_kwh)", "hour", start_ms, end_ms, tallies):
                tallies[name].begun_by_ms = min(tallies[name].begun_by_ms, row["time"] + HOUR_MS)
        absent = heard_ms.keys() - tallies.keys()
        earlier = dict(self._ask("last(heat_kwh)", "hour", max(start_ms - _REMEMBERED_MS, 0), start_ms, absent))
        latest_ms = {name.site: heard_ms[name] for name in sorted(heard_ms, key=lambda name: heard_ms[name])}

        def is_awaited(name: Name) -> bool:
            """Not if it began after the period, or if its box has gone on without it."""
            is_retired = heard_ms[name] < latest_ms[name.site] - 3 * HOUR_MS
            return not is_retired and (name in earlier or heard_ms[name] < end_ms or end_ms >= self.now_ms)

        return [
            self._station(name, tallies.get(name, _Tally()), window, heard_ms.get(name, 0), boxes.get(name.site))
            for name in {*tallies, *heard_ms}
            if name in tallies or is_awaited(name)
        ]

    def _ask(
        self, select: str, span: Span, start_ms: int, end_ms: int, names: Collection[Name] | None = None
    ) -> Iterator[tuple[Name, Row]]:
        if names is not None and not names:
            return iter(())
        by_name = names if names is not None and len(names) <= _FEW else None
        found = ask(self._connection, select, PERIOD_MEASUREMENT[span], start_ms, end_ms, by_name)
        return ((name, row) for name, row in found if name.point and (names is None or name in names))

    def _last_heard(self, since_ms: int) -> tuple[dict[Name, int], dict[str, Row]]:
        """By point, the time of its last line; and by site, the last line on its health."""
        times_ms = max(since_ms, _BEGINNING_MS), self.now_ms + _AHEAD_MS
        boxes = {name.site: row for name, row in ask(self._connection, "last(alarms)", "heatclamp", *times_ms)}
        heard_ms: dict[Name, int] = {}
        for measurement, more_ms in (("heat_hourly", HOUR_MS), ("heat", 0)):
            for name, row in ask(self._connection, "last(heat_kwh)", measurement, *times_ms):
                own_ms = min(row["time"] + more_ms, self.now_ms)
                heard_ms[name] = max(own_ms, heard_ms.get(name, 0))
        return heard_ms, boxes

    def _edges(
        self, tallies: dict[Name, _Tally], heard: Collection[Name], start_ms: int, end_ms: int
    ) -> dict[tuple[int, int], set[Name]]:
        """The times before a point's first day and after its last. Most points have the same."""
        before = {name: (start_ms, one.first_ms) for name, one in tallies.items()}
        after = {name: (one.last_ms, end_ms) for name, one in tallies.items()}
        edges = _by_value(before)
        for times_ms, names in _by_value(dict.fromkeys(heard, (start_ms, end_ms)) | after).items():
            edges.setdefault(times_ms, set()).update(names)
        return edges

    def _count(
        self, tallies: dict[Name, _Tally], span: Span, start_ms: int, end_ms: int, names: Collection[Name] | None = None
    ) -> None:
        """Add the periods that begin within this time."""

        def ask_all(*questions: tuple[str, Collection[Name] | None]) -> list[list[tuple[Name, Row]]]:
            return at_once([partial(self._ask, select, span, start_ms, end_ms, own) for select, own in questions])

        counts: dict[Name, float] = {}
        lines, new = ask_all(("count(heat_kwh)", names), ("count(length_s)", names))
        for sign, rows in ((1, lines), (-1, new)):
            for name, row in rows:
                counts[name] = counts.get(name, 0) + sign * (number(row, "count") or 0)
        present, old = {name for name, _ in lines}, {name for name in counts if counts[name] > 0}
        for name in present:
            tallies.setdefault(name, _Tally())
        firsts, lasts, *sums = ask_all(
            ("first(heat_kwh)", present), (_LATEST, present), *((one, present - old) for one in SUMS)
        )
        for name, row in firsts:
            tallies[name].first_ms = min(tallies[name].first_ms, row["time"])
        for name, row in lasts:
            if (last_ms := end_ms_of(row, span)) > tallies[name].last_ms:
                tallies[name].last_ms, tallies[name].latest = last_ms, row
        without_sum = present - old
        for name, row in chain(*sums):
            own_sums = of_aggregate(row)
            add_to(tallies[name].sums, own_sums)
            if "heat_kwh" in own_sums:
                without_sum.discard(name)
        if without_sum:
            raise Unreadable(f"InfluxDB has lines of {min(without_sum)}, but gave no sum of them; try again")
        # Their means must be weighted, and their U kept apart, so these come line by line.
        for own in _by_value({name: name.site for name in old}).values():
            for name, row in self._ask(LINES, span, start_ms, end_ms, own):
                add_to(tallies[name].sums, of_line(row, span))
        cooling = {name for name in present if tallies[name].sums.get("cooling_kwh")}
        peaks = [(key, _extreme("max", key), present) for key in PEAKS]
        peaks += [(key, _extreme("min", key), cooling) for key, (_, unit) in PEAKS.items() if unit == "kw"]
        for (key, *_), rows in zip(peaks, ask_all(*(one[1:] for one in peaks)), strict=True):
            for name, row in rows:
                _keep_the_higher(tallies[name].peaks, key, row)

    def _closed_hours_of(self, window: Window, offset_ms: int) -> Window:
        """Of a point whose hours begin this long after those of UTC. The bucket cannot have more."""
        start_ms, end_ms = window
        if start_ms != -FOREVER_MS:
            start_ms += (offset_ms - start_ms) % HOUR_MS
        if end_ms != FOREVER_MS:
            end_ms = min(end_ms, self.now_ms)
            end_ms -= (end_ms - offset_ms) % HOUR_MS
        if start_ms != window.start_ms or end_ms < window.end_ms <= self.now_ms:
            self.warnings.append("the bucket has only whole hours, so those that --from or --to cuts are left out")
        return Window(start_ms, end_ms)

    def _station(self, name: Name, tally: _Tally, window: Window, heard_ms: int, health: Row | None) -> Station:
        sums, zone = tally.sums, tally.latest.get("timezone")
        station = Station(name, str(zone) if zone else None, totals_in(sums), replace(figures_in(sums), **tally.peaks))
        with suppress(ValidationError):
            station.contract = Contract(
                **{key: number(tally.latest, key) for key in ("capacity_kw", "target_delta_t_k")}
            )
        station.measured_s = sums.get("measured_s", 0)
        station.alarm_count = round(number(health, "last") or 0) if health else None
        if sums:
            # Without a start, the period begins with the point's first sample, which its first day does not tell.
            first_ms = min(tally.last_ms - round(1000 * sum(sums.get(key, 0) for key in _RECORDED)), tally.begun_by_ms)
            closed = self._closed_hours_of(window, tally.last_ms % HOUR_MS)
            station.period_s = max(self.period_s(closed, first_ms, tally.last_ms), station.measured_s)
            # Hours without a line show only in the next one, which may also tell of time before the period.
            lineless_s = min(
                sums.get("missing_before_s", 0), station.period_s - station.measured_s - station.totals.missing_s
            )
            station.totals += Totals(missing_s=max(lineless_s, 0))
        station.without_terms_u95_kwh = sums.get("heat_u95_kwh", 0), sums.get("cooling_u95_kwh", 0)
        station.as_filed = {key: round(sums[key]) for key in ("hours_above_capacity", "hours_judged") if key in sums}
        if "excess_volume_m3" in sums:  # of old lines, which do not tell their target
            station.as_filed["excess_volume_m3"] = sums["excess_volume_m3"]
        station.last_heard_ms = max(heard_ms, health["time"] if health else 0, min(tally.last_ms, self.now_ms))
        if (silent_s := (self.now_ms - station.last_heard_ms) / 1000) > SILENT_AFTER_S:
            station.silent_s = silent_s
        return station


def _samples_of_a_whole_hour(rows: list[Row], since_ms: int) -> float:
    whole = (row for row in rows if row["time"] >= since_ms and not number(row, "missing_s"))
    return next((number(row, "samples") or 0 for row in whole), float("inf"))


def _by_value(values: dict[Name, Value]) -> dict[Value, set[Name]]:
    found: dict[Value, set[Name]] = {}
    for name, value in values.items():
        found.setdefault(value, set()).add(name)
    return found


def _extreme(function: str, key: str) -> str:
    figure, unit = PEAKS[key]
    beside = f"{figure}_u95_{unit} AS u95, {figure}_time AS since, {figure}_is_coarse AS coarse"
    return f"{function}({figure}_{unit}) AS peak, {beside}"


def _keep_the_higher(peaks: dict[str, Peak], key: str, row: Row) -> None:
    value, start_ms = number(row, "peak"), row["time"]
    with suppress(ValueError, OverflowError):
        start_ms = milliseconds(datetime.fromisoformat(str(row.get("since"))))
    if value is not None and (key not in peaks or abs(value) > abs(peaks[key].value)):
        is_coarse = row.get("coarse")
        peaks[key] = Peak(value, number(row, "u95"), start_ms, is_coarse if isinstance(is_coarse, bool) else None)
