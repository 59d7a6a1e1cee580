"""A fleet from state directories, backups and archives."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...config import is_running
from ...config.alarm_kinds import recalled_alarm
from ...models.operation.figures import Contract
from ...storage.accounting import Account, Slice, stored_slices
from ...storage.balances import Hour, Name, stored_hours
from ..recordings import FOREVER_MS, OwnStore, Window
from .station import SILENT_AFTER_S, Fleet, Station


class _Piece(NamedTuple):
    """A time in which one source has recorded a point under one site's name."""

    source: OwnStore
    account: Account
    window: Window

    def within(self, asked: Window) -> Window | None:
        start_ms, end_ms = max(self.window.start_ms, asked.start_ms), min(self.window.end_ms, asked.end_ms)
        return Window(start_ms, end_ms) if start_ms < end_ms else None

    def freshness(self, point: str) -> tuple[int, int, int, bool]:
        """Of two that end together, the one that was corrected last knows better."""
        changed_ms = max((one.made_ms for one in self.source.store.journal.events(point)), default=0)
        return self.window.end_ms, changed_ms, -self.window.start_ms, self.source.path.is_dir()


class StoredFleet(Fleet):
    def __init__(self, sources: Sequence[OwnStore], now_ms: int) -> None:
        super().__init__(now_ms)
        found: dict[Name, list[_Piece]] = {}
        for source in sources:
            for point, account in source.accounts.items():
                for stay in account.stays:
                    window = Window(max(stay.start_ms, account.start_ms), min(stay.end_ms, account.end_ms + 1))
                    found.setdefault(Name(stay.site, point), []).append(_Piece(source, account, window))
        self._pieces = {name: self._without_overlap(name, own) for name, own in found.items()}

    def _without_overlap(self, name: Name, pieces: list[_Piece]) -> list[_Piece]:
        """The latest first. A store and its backup tell of the same time, which must count once."""
        kept: list[_Piece] = []
        for piece in sorted(pieces, key=lambda one: one.freshness(name.point), reverse=True):
            until_ms = kept[-1].window.start_ms if kept else FOREVER_MS
            if piece.window.end_ms > until_ms + 1:
                self.warnings.append(f"{piece.source.path} has {name} too; it counts once, from {kept[-1].source.path}")
            if own := piece.within(Window(end_ms=until_ms)):
                kept.append(piece._replace(window=own))
        return kept

    def names(self, window: Window) -> set[Name]:
        return {name for name, pieces in self._pieces.items() if any(one.within(window) for one in pieces)}

    def hours(self, name: Name, window: Window) -> Iterator[Hour]:
        for piece in self._pieces[name]:
            for hour in stored_hours(piece.account, name.site, *window):
                if piece.window.start_ms < hour.times_ms[1] <= piece.window.end_ms:
                    yield hour

    def stations(self, window: Window) -> list[Station]:
        found = (self._station(name, pieces, window) for name, pieces in self._pieces.items() if pieces)
        return [one for one in found if one.period_s or one.silent_s]

    def _station(self, name: Name, pieces: list[_Piece], asked: Window) -> Station:
        source, account, last = pieces[0]
        station = Station(name, account.zone.key, last_heard_ms=last.end_ms - 1)
        station.contract = source.contract(*name) or Contract()
        windows = [(piece, own) for piece in reversed(pieces) if (own := piece.within(asked))]
        days = [day for piece, own in windows for day in stored_slices(piece.account, "day", *own)]
        if days:
            whole = Slice.joined(days)
            station.totals, station.figures = whole.totals, whole.figures
            station.period_s = self.period_s(asked, whole.start_ms, whole.end_ms)
            station.measured_s = max(sum(day.end_ms - day.start_ms for day in days) / 1000 - whole.totals.missing_s, 0)
        if source.path.is_dir() and account.stays[-1].site == name.site and not _is_retired(source, account):
            self._add_the_present(station, source, account)
        return station

    def _add_the_present(self, station: Station, source: OwnStore, account: Account) -> None:
        """Only a state directory has one."""
        interval_s = source.store.setups[account.latest.setup].settings.interval_s
        if (silent_s := (self.now_ms - account.end_ms) / 1000) > max(SILENT_AFTER_S, 3 * interval_s):
            station.silent_s = silent_s
        alarms = source.store.notes.get("alarms", {}) if is_running(source.path) else {}
        devices = source.store.setups[account.latest.setup].profiles
        subjects = {"point": [station.name.point], "device": devices}
        station.alarms = []
        for key, text in alarms.items():
            alarm = recalled_alarm(key, text)
            if alarm.subject in subjects.get(alarm.kind.of, [alarm.subject]):
                station.alarms.append(f"{key}: {text}")
        station.alarm_count = len(station.alarms)


def _is_retired(source: OwnStore, account: Account) -> bool:
    """A point that is still polled gets samples, if only invalid ones, for as long as the others do."""
    interval_s = source.store.setups[account.latest.setup].settings.interval_s
    behind_s = (max(one.end_ms for one in source.latest.values()) - account.latest.end_ms) / 1000
    return behind_s > max(SILENT_AFTER_S, 3 * interval_s)
