"""A fleet read from state directories, backups and archives."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...config import is_daemon_running
from ...config.alarm_kinds import rebuild_alarm
from ...models.operation.figures import Contract
from ...storage.accounting import Account, Slice, read_slices
from ...storage.balances import BalanceHour, PointName, read_balance_hours
from ..recordings import FOREVER_MS, StoreRecording, Window
from .station import SILENT_AFTER_S, Fleet, Station


class _RecordedInterval(NamedTuple):
    """A time in which one source has recorded a point under one site name."""

    source: StoreRecording
    account: Account
    window: Window

    def overlap(self, requested: Window) -> Window | None:
        """Return the overlap with a window, if there is any."""
        start_ms, end_ms = max(self.window.start_ms, requested.start_ms), min(self.window.end_ms, requested.end_ms)
        return Window(start_ms, end_ms) if start_ms < end_ms else None

    def recency_key(self, point: str) -> tuple[int, int, int, bool]:
        """Return a key by which the most recent piece is the greatest.

        Of two that end together, the one with the later journal entry wins, since that may be a correction. Then the
        longer one wins, and then a state directory.
        """
        changed_ms = max((event.made_ms for event in self.source.store.journal.events(point)), default=0)
        return self.window.end_ms, changed_ms, -self.window.start_ms, self.source.path.is_dir()


class StoredFleet(Fleet):
    """The fleet of all points in some stores. Time that several of them hold counts once."""

    def __init__(self, sources: Sequence[StoreRecording], now_ms: int) -> None:
        super().__init__(now_ms)
        pieces_by_name: dict[PointName, list[_RecordedInterval]] = {}
        for source in sources:
            for point, account in source.accounts.items():
                for interval in account.site_intervals:
                    window = Window(max(interval.start_ms, account.start_ms), min(interval.end_ms, account.end_ms + 1))
                    pieces_by_name.setdefault(PointName(interval.site, point), []).append(
                        _RecordedInterval(source, account, window)
                    )
        self._intervals = {name: self._without_overlap(name, pieces) for name, pieces in pieces_by_name.items()}

    def _without_overlap(self, name: PointName, pieces: list[_RecordedInterval]) -> list[_RecordedInterval]:
        """Cut the pieces so that none overlap, as those of a store and its backup would. The latest comes first."""
        disjoint: list[_RecordedInterval] = []
        for piece in sorted(pieces, key=lambda candidate: candidate.recency_key(name.point), reverse=True):
            until_ms = disjoint[-1].window.start_ms if disjoint else FOREVER_MS
            if piece.window.end_ms > until_ms + 1:
                self.warnings.append(
                    f"{piece.source.path} has {name} too; it counts once, from {disjoint[-1].source.path}"
                )
            if remainder := piece.overlap(Window(end_ms=until_ms)):
                disjoint.append(piece._replace(window=remainder))
        return disjoint

    def names(self, window: Window) -> set[PointName]:
        return {name for name, pieces in self._intervals.items() if any(piece.overlap(window) for piece in pieces)}

    def hours(self, name: PointName, window: Window) -> Iterator[BalanceHour]:
        for piece in self._intervals[name]:
            for hour in read_balance_hours(piece.account, name.site, *window):
                if piece.window.start_ms < hour.times_ms[1] <= piece.window.end_ms:
                    yield hour

    def stations(self, window: Window) -> list[Station]:
        stations = (self._build_station(name, pieces, window) for name, pieces in self._intervals.items() if pieces)
        return [station for station in stations if station.period_s or station.silent_s]

    def _build_station(self, name: PointName, pieces: list[_RecordedInterval], requested: Window) -> Station:
        """Build a point's station from its pieces, of which the first is the latest."""
        source, account, latest_window = pieces[0]
        station = Station(name, account.zone.key, last_heard_ms=latest_window.end_ms - 1)
        station.contract = source.contract(*name) or Contract()
        windows = [(piece, overlap) for piece in reversed(pieces) if (overlap := piece.overlap(requested))]
        days = [day for piece, overlap in windows for day in read_slices(piece.account, "day", *overlap)]
        if days:
            whole = Slice.joined(days)
            station.totals, station.figures = whole.totals, whole.figures
            station.period_s = self.period_s(requested, whole.start_ms, whole.end_ms)
            station.measured_s = max(sum(day.end_ms - day.start_ms for day in days) / 1000 - whole.totals.missing_s, 0)
        if source.path.is_dir() and account.site_intervals[-1].site == name.site and not _is_retired(source, account):
            self._add_live_state(station, source, account)
        return station

    def _add_live_state(self, station: Station, source: StoreRecording, account: Account) -> None:
        """Add how long the point has been silent, and its active alarms. Only a state directory has these."""
        interval_s = source.store.setups[account.latest.setup_id].settings.interval_s
        if (silent_s := (self.now_ms - account.end_ms) / 1000) > max(SILENT_AFTER_S, 3 * interval_s):
            station.silent_s = silent_s
        alarms = source.store.notes.get("alarms", {}) if is_daemon_running(source.path) else {}
        devices = source.store.setups[account.latest.setup_id].profiles
        subjects = {"point": [station.name.point], "device": devices}
        station.alarms = []
        for key, text in alarms.items():
            alarm = rebuild_alarm(key, text)
            if alarm.subject in subjects.get(alarm.kind.subject_type, [alarm.subject]):
                station.alarms.append(f"{key}: {text}")
        station.alarm_count = len(station.alarms)


def _is_retired(source: StoreRecording, account: Account) -> bool:
    """Return whether the point is no longer polled.

    A point that is polled gets samples, if only invalid ones, for as long as the others do.
    """
    interval_s = source.store.setups[account.latest.setup_id].settings.interval_s
    behind_s = (max(block.end_ms for block in source.latest_blocks.values()) - account.latest.end_ms) / 1000
    return behind_s > max(SILENT_AFTER_S, 3 * interval_s)
