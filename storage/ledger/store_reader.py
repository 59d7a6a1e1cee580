"""Reading one point from a store, for the ledger."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import groupby

from ...config import FOREVER_MS, PointSetup, Site, Span, Window, earliest_due, is_daemon_running, period_bounds
from ...models import Totals
from ...models.operation.figures import Contract
from ..accounting import ESTIMATE_SHARED_FLAG, Account, GapEstimates, Slice, figures_between, is_old, read_slices
from ..balances import BalanceHour, read_balance_hours
from ..store import JournalEvent, SiteInterval, setups_between
from .readers import PointReader
from .settings_basis import SetupRun
from .state import LiveState, alarms_of_point, silent_after_s
from .store_source import StoreSource


def store_readers(
    source: StoreSource, point: str, sites: Collection[str] | None, site_file: Site | None
) -> list["StoreReader"]:
    """Return a reader for each unbroken stay of a point under these site names, or one for all its time."""
    stays = groupby(source.account(point).site_intervals, lambda interval: sites is None or interval.site in sites)
    return [StoreReader(source, point, list(intervals), site_file) for is_wanted, intervals in stays if is_wanted]


class StoreReader(PointReader):
    """A point's time in one store, under consecutive site names."""

    def __init__(self, source: StoreSource, point: str, intervals: list[SiteInterval], site_file: Site | None) -> None:
        self.source, self.point = source, point
        self.source_name = str(source.path)
        self.site = intervals[-1].site
        self.bounds = Window(intervals[0].start_ms, intervals[-1].end_ms)
        account = self.account
        self.recorded = Window(account.start_ms, account.end_ms).clipped_to(self.bounds)
        self._is_latest_stay = self.bounds.end_ms == FOREVER_MS
        # The kit may have moved to another time zone since.
        self.timezone = account.zone.key if self._is_latest_stay else self.setup_at(self.bounds.end_ms - 1).timezone
        self._own_site_file = site_file if site_file and source.is_store_of(site_file) else None

    @property
    def account(self) -> Account:
        """The point's account in the store."""
        return self.source.account(self.point)

    @cached_property
    def preference(self) -> tuple[int, int, int, int, bool]:
        """A key by which the better of two copies of the same time is the greater.

        That is the one that was corrected last, then the one that reaches furthest, then the one with the later journal
        entry, then the longer one, and then a state directory.
        """
        events = self.account.events
        corrected_ms = max((event.made_ms for event in events if event.kind == "corrected"), default=0)
        changed_ms = max((event.made_ms for event in events), default=0)
        return corrected_ms, self.recorded.end_ms, changed_ms, -self.recorded.start_ms, self.source.path.is_dir()

    def _within_stay(self, window: Window) -> Window:
        """Clip a window to the stay, and open each end that lies outside the recording.

        So the first and the last closed period count as they closed, although they reach beyond the samples.
        """
        start_ms = -FOREVER_MS if window.start_ms <= self.recorded.start_ms else window.start_ms
        end_ms = FOREVER_MS if window.end_ms > self.recorded.end_ms else window.end_ms
        return Window(start_ms, end_ms).clipped_to(self.bounds)

    def totals(self, window: Window) -> Totals:
        return self._totals_and_flags(window)[0]

    def _totals_and_flags(self, window: Window) -> tuple[Totals, tuple[str, ...]]:
        account, (start_ms, end_ms) = self.account, self._within_stay(window)
        totals = account.booked_totals_at(end_ms) - account.booked_totals_at(start_ms)
        if adjustment := GapEstimates.of_account(account).adjustment_between(start_ms, end_ms):
            return totals + adjustment, (ESTIMATE_SHARED_FLAG,)
        return totals, ()

    def whole(self, window: Window) -> Slice:
        totals, flags = self._totals_and_flags(window)
        figures = figures_between(self.account, *self._within_stay(window)).if_covering(totals.volume_m3)
        return Slice(*window.clipped_to(self.recorded), totals, flags, figures=figures, site=self.site)

    def rows(self, window: Window, span: Span) -> Iterator[Slice]:
        return read_slices(self.account, span, *self._within_stay(window))

    def balance_hours(self, window: Window) -> Iterator[BalanceHour]:
        return read_balance_hours(self.account, self.site, *self._within_stay(window))

    def recording_edges(self, window: Window) -> list[int]:
        return [time_ms for times_ms in self.source.store.block_times(self.point, *window) for time_ms in times_ms]

    def repeats(self, other: PointReader) -> bool:
        if not (isinstance(other, StoreReader) and self.source.origin and self.source.origin == other.source.origin):
            return False
        if not (self._is_latest_stay and other.recorded.contains(self.recorded)):
            return False
        latest = self.source.latest_blocks[self.point]
        return other.account.totals_at(latest.end_ms + 1).count == latest.totals.count

    def contract(self) -> Contract | None:
        """Return the contract of an archive's site file, or else the one last recorded under the site's name."""
        if archived := self.source.terms and self.source.terms.contract(self.site, self.point):
            return archived
        setups = self.source.store.setups
        ids = [setup_id for setup_id, site in setups.site_names(self.point).items() if site == self.site]
        return setups[max(ids)].settings.contract if ids else None

    def setup_at(self, time_ms: int) -> PointSetup:
        """Return the setup that was being recorded with at this time."""
        store = self.source.store
        setup_ids = list(store.setups.site_names(self.point))
        has_one_setup = len(setup_ids) == 1  # which spares a search of all blocks
        return store.setups[setup_ids[0] if has_one_setup else store.setup_id_before(self.point, time_ms + 1)]

    def calibration_due(self, time_ms: int) -> str | None:
        return earliest_due(self.setup_in_force(time_ms))

    def setup_in_force(self, time_ms: int) -> PointSetup:
        """Return the setup that the totals at this time rest on: the recorded one, or that of a correction."""
        store = self.source.store
        is_corrected = any(event.kind == "corrected" for event in self.account.events)
        if is_corrected and (block := store.last_started_by(self.point, time_ms)):
            return store.setups[block.setup_id_at(min(time_ms - block.start_ms, block.span_ms))]
        return self.setup_at(time_ms)

    def all_setups(self) -> list[PointSetup]:
        """Return every setup that the point was recorded or corrected with, which is quicker than `setup_runs`."""
        setups = self.source.store.setups
        return [setups[setup_id] for setup_id in setups.site_names(self.point)]

    def setup_runs(self, window: Window) -> list[SetupRun]:
        """Return the setups that the totals of a window rest on, each with its time up to the next."""
        start_ms, end_ms = window.clipped_to(self.bounds)
        parts = list(setups_between(self.source.store, self.point, start_ms, end_ms - 1))
        recorded = window.clipped_to(self.with_last_sample)
        # The steps across the window's ends, and those between two blocks, belong to a run too.
        next_starts_ms = [*(from_ms for from_ms, _, _ in parts[1:]), recorded.end_ms]
        return [
            SetupRun(Window(from_ms if index else recorded.start_ms, max(to_ms + 1, next_ms)).clipped_to(window), setup)
            for index, ((from_ms, to_ms, setup), next_ms) in enumerate(zip(parts, next_starts_ms, strict=False))
        ]

    def events(self, window: Window) -> list[JournalEvent]:
        """Return the journal's events that concern a window."""
        start_ms, end_ms = self._within_stay(window)
        return [event for event in self.account.events if event.overlaps(start_ms, end_ms + 1)]

    def carried_totals(self) -> Totals:
        """Return the totals that the point has taken over from an earlier name at the same site."""
        account = self.account
        old_name = self.setup_at(account.start_ms).settings.renamed_from
        if self.bounds.start_ms != -FOREVER_MS or not old_name:
            return Totals()
        if old_name not in self.source.latest_blocks:
            return account.opening.totals
        old_account = self.source.account(old_name)
        *earlier_sites, last_site = old_account.site_intervals
        if last_site.site != account.site_intervals[0].site:
            return Totals()
        on_arrival = old_account.booked_totals_at(last_site.start_ms) if earlier_sites else Totals()
        return account.opening.totals - on_arrival

    def live_state(self, now_ms: int) -> LiveState:
        """Return the point's present state. Only a state directory has one, for a point that it still polls."""
        source, site_file = self.source, self._own_site_file
        latest = source.latest_blocks[self.point]
        setup = source.store.setups[latest.setup_id]
        release = source.store.notes.get("release", source.archive_release)
        if not (source.path.is_dir() and self._is_latest_stay) or self._is_retired(setup):
            return LiveState(self.recorded.end_ms, release=release, is_finished=source.is_archive)
        if site_file:
            setup = site_file.points.get(self.point, setup)
        today = Window(*period_bounds(now_ms, "day", setup.zone))
        is_running = is_daemon_running(source.path)
        alarms = source.store.notes.get("alarms", {}) if is_running else {}
        state = LiveState.of_polled_point(
            setup,
            polled_ms=latest.end_ms,
            flags=latest.latest_values["flags"] if is_running else (),
            is_old=bool(site_file and is_old(latest.latest_values["sample"], site_file, self.point, now_ms)),
            alarm_keys=alarms,
            missing_today_s=self.totals(today).missing_s,
            now_ms=now_ms,
        )
        messages = alarms_of_point(alarms, setup)
        return replace(state, alarms=messages, alarm_count=len(messages), release=release)

    def _is_retired(self, setup: PointSetup) -> bool:
        """Return whether the point is no longer polled.

        The store's own site file says so. Without it, a point that is polled gets samples, if only invalid ones, for as
        long as the others do.
        """
        if self._own_site_file:
            return self.point not in self._own_site_file.points
        latest_blocks = self.source.latest_blocks
        behind_ms = max(block.end_ms for block in latest_blocks.values()) - latest_blocks[self.point].end_ms
        return behind_ms / 1000 > silent_after_s(setup)
