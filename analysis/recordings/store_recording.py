"""heatclamp's own store as a `Recording`: a state directory, a backup, or a temporary copy."""

import hashlib
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from ...common.errors import InputError
from ...common.toml_files import suggest_choices
from ...config import PointSetup, Site, differing_keys, format_iso, setup_to_json
from ...models import State, Totals
from ...models.operation.figures import Contract
from ...storage.accounting import Account, has_unconfirmed_times
from ...storage.balances import Balance, compute_stored_balances
from ...storage.store import (
    SamplePosition,
    Segment,
    Store,
    iter_segments,
    last_raw_sample_ms,
    merge_segments,
    read_store,
    setups_between,
    state_after,
    walk_history,
)
from .recording import Recording, Track, Window
from .site_selection import choose_site, sites_within


def select_points(path: Path, names: list[str], point: str | None) -> list[str]:
    """Return `point` alone, or all names without it. Raise InputError if there are none, or it is not among them."""
    if not names:
        raise InputError(f"{path}: holds no samples yet; let the daemon run first")
    if point is not None and point not in names:
        raise InputError(f"{path}: has no point {point}; check --point: {suggest_choices(point, names)}")
    return names if point is None else [point]


def with_site_settings(track: Track, segments: Iterable[Segment], site: Site | None, warnings: list[str]) -> Track:
    """Return the track with the segments as its batches.

    If the site has this point, its settings replace the recorded ones. Doubts about that are appended to `warnings`.
    """
    if site is None or track.name not in site.points:
        if site:
            warnings.append(f"{site.path} has no point {track.name}, so that keeps its recorded settings")
        return replace(track, batches=segments)
    setup = site.points[track.name]
    if track.site != site.general.name:
        warnings.append(
            f"{track.name} was recorded at {track.site}, but is computed with the settings of {site.general.name}"
        )

    def with_new_settings() -> Iterator[Segment]:
        new_setups: dict[PointSetup, PointSetup] = {}
        for segment in segments:
            if segment.setup not in new_setups:
                try:
                    new_setups[segment.setup] = setup.for_records_of(segment.setup)
                except InputError as error:
                    raise InputError(f"{site.path}: {error}") from None
            yield segment.with_setup(new_setups[segment.setup])

    return replace(track, batches=with_new_settings(), timezone=setup.timezone)


class StoreRecording(Recording):
    """A store, read as it was when it was opened. Besides tracks to replay, it gives the stored totals."""

    def __init__(self, path: Path, site: Site | None = None, copy: Store | None = None) -> None:
        """Open the store at `path`, or read `copy` in its place. A site's settings replace the recorded ones."""
        super().__init__(path)
        self.store = copy or read_store(path)
        self._site = site
        self._site_windows: dict[str, Window] | None = None  # by point, if only one site's time counts
        self._digest = hashlib.sha256()
        # The latest blocks fix one moment's view. A long transaction would do that too, but would keep a running
        # daemon from resetting its WAL.
        with self.store.transaction(write=False):
            self.latest_blocks = {block.point: block for block in self.store.latest_blocks()}

        self.accounts = {name: Account(self.store, block) for name, block in self.latest_blocks.items()}
        if self.latest_blocks:
            block = next(iter(self.latest_blocks.values()))
            self.timezone = site.general.timezone if site else self.store.setups[block.setup_id].timezone

    def point_names(self) -> list[str]:
        return list(self.latest_blocks if self._site_windows is None else self._site_windows)

    def select_site(self, window: Window, names: list[str] | None) -> list[str]:
        try:
            self._site_windows, remarks = choose_site(
                self.accounts, window, names, [terms.site for terms in self.customer_terms]
            )
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        return remarks

    def multi_site_warnings(self, window: Window) -> list[str]:
        names = sites_within(self.accounts, window)
        return [f"this adds up the sites {' and '.join(names)}; choose one with --site"] if len(names) > 1 else []

    def clip_to_site(self, point: str, window: Window) -> Window:
        """Clip a window to the time that the point was at the chosen site. The result may be empty."""
        site_window = (self._site_windows or {}).get(point, Window())
        start_ms = min(max(window.start_ms, site_window.start_ms), site_window.end_ms)
        return Window(start_ms, max(min(window.end_ms, site_window.end_ms), start_ms))

    def contract(self, site: str, point: str) -> Contract | None:
        """Return the contract from a site file of that name, or else as it was last recorded."""
        ids = [setup_id for setup_id, name in self.store.setups.site_names(point).items() if name == site]
        return super().contract(site, point) or (self.store.setups[max(ids)].settings.contract if ids else None)

    def balances(self, site: str, window: Window) -> dict[str, Balance | str]:
        """Compute the balances that the site's file defines. One that cannot be computed gives the reason instead."""
        settings = next((terms.balances for terms in self.customer_terms if terms.site == site), {})
        return compute_stored_balances(self.store, site, settings, *window, round(1000 * time.time()))

    def has_unconfirmed_times(self, point: str, window: Window) -> bool:
        return not self.offset_ms and has_unconfirmed_times(self.store, point, *self.clip_to_site(point, window))

    def close(self) -> None:
        self.store.close()

    def sha256(self) -> str:
        """Return the SHA-256 of the stored totals, and of the settings, times and records that were read so far."""
        return self._digest.hexdigest()

    def totals_at(self, point: str, time_ms: int) -> Totals:
        """Return the point's stored running totals at a time."""
        return self.accounts[point].booked_totals_at(time_ms)

    def recorded_window(self, point: str, window: Window) -> Window:
        """Return the part of a window in which the point was being recorded."""
        account, window = self.accounts[point], self.clip_to_site(point, window)
        return Window(max(window.start_ms, account.start_ms), min(window.end_ms, account.end_ms))

    def remarks(self, point: str, window: Window, site: Site | None = None) -> list[str]:
        """Return what a reader of this window's figures should know: corrections, losses and other events.

        With a site, also say where the recorded settings differ from that site's.
        """
        window = self.clip_to_site(point, window)
        events = self.accounts[point].events
        remarks = [str(event) for event in events if event.overlaps(window.start_ms, window.end_ms + 1)]
        if site is None or point not in site.points or self.site_of(point, window) != site.general.name:
            return remarks
        return remarks + self._changed_settings_remarks(point, window, site.points[point])

    def _changed_settings_remarks(self, point: str, window: Window, current: PointSetup) -> list[str]:
        """Return a remark if any of the window was recorded with settings other than `current`."""
        all_setups = (self.store.setups[setup_id] for setup_id in self.store.setups.site_names(point))
        changed_keys = {setup: differing_keys(setup, current) for setup in all_setups}
        if not any(changed_keys.values()):  # this spares reading a block for every hour
            return []
        differing = []
        for start_ms, end_ms, setup in setups_between(self.store, point, *window):
            if setup not in changed_keys:
                changed_keys[setup] = differing_keys(setup, current)
            if changed_keys[setup]:
                differing.append((start_ms, end_ms, setup))
        if not differing:
            return []
        start_ms, end_ms = max(differing[0][0], window.start_ms), min(differing[-1][1], window.end_ms)
        setups = dict.fromkeys(setup for _, _, setup in differing)
        names = list(dict.fromkeys(key for setup in setups for key in changed_keys[setup]))
        remark = (
            f"{point} from {format_iso(start_ms)} to {format_iso(end_ms)} was recorded with "
            "settings that differ from today's "
            f"({', '.join(names[:5])}{', …' if len(names) > 5 else ''}). "
            "If today's held then too, use `heatclamp correct`"
        )
        return [remark]

    def site_of(self, point: str, window: Window) -> str:
        """Return the name of the point's site at the end of the window."""
        return self.accounts[point].site_interval_at(self.clip_to_site(point, window).end_ms - 1).site

    def selected_points(self, point: str | None) -> list[str]:
        """Return `point` alone, or all points of the chosen site. Raise InputError if that site lacks the point."""
        if point in self.latest_blocks and point not in self.point_names():
            raise InputError(f"{self.name}: {point} was recorded under another site's name; give that with --site")
        return select_points(self.path, self.point_names(), point)

    def tracks(self, point: str | None, window: Window) -> Iterator[Track]:
        names = self.selected_points(point)
        for index, name in enumerate(names):
            account = self.accounts[name]
            site_window = self.clip_to_site(name, window)
            raw_window = self._replayable_window(name, site_window)

            # Begin at the last checkpoint before the window or, if raw data is pruned, where it resumes.
            block_before = self.store.last_before_replay(name, site_window.start_ms, account.passes[0])
            if block_before:
                state, start = state_after(self.store, block_before), block_before.settled_totals
            else:
                state, start = State().plus(account.opening.totals), account.opening

            # After a leap of the clock, a step's energy is booked at one moment, which may be the checkpoint's own.
            starts_at_checkpoint = (
                block_before and raw_window.start_ms == start.time_ms < raw_window.end_ms and len(account.passes) == 1
            )
            end_totals = account.totals_at(raw_window.end_ms)
            start_totals = start.totals if starts_at_checkpoint else account.totals_at(raw_window.start_ms)
            stored = end_totals - start_totals
            if block_before and block_before.id not in account.passes[0]:
                stored = None  # that block's totals include samples that are dated later

            site, zone = self.site_of(name, site_window), account.zone.key
            if site != account.site_intervals[-1].site:  # the kit may have moved to another time zone since
                zone = self.store.setups[self.store.setup_id_before(name, site_window.end_ms)].timezone
            track = Track(name, site, zone, (), raw_window, state, start, stored, len(account.passes) > 1)
            track.previous_sample = block_before and block_before.latest_values["sample"]
            self._digest.update(repr(stored and vars(stored)).encode())
            after = block_before.end if block_before else SamplePosition()
            segments = self._read_segments(name, after, raw_window, index, len(names))
            yield with_site_settings(track, merge_segments(segments, raw_window.end_ms), self._site, self.warnings)

    def _replayable_window(self, point: str, window: Window) -> Window:
        """Clip a window to the raw samples that are left, and warn if pruning has cut its start."""
        start_ms, end_ms = window
        latest = self.latest_blocks[point]
        if (pruned := self.store.latest_pruned(point)) and pruned.end_ms >= start_ms:
            self.warnings.append(
                f"raw data of {point} up to {format_iso(pruned.end_ms)} is pruned; only its totals remain"
            )
            start_ms = pruned.settled_ms
        if (last_ms := last_raw_sample_ms(self.store, latest)) != latest.end_ms:
            end_ms = min(end_ms, last_ms or start_ms)
        return Window(start_ms, max(end_ms, start_ms))

    def _read_segments(
        self, point: str, after: SamplePosition, window: Window, point_index: int, point_count: int
    ) -> Iterator[Segment]:
        """Yield the point's segments after a position, and update the digest and the progress as they are read."""
        latest = self.latest_blocks[point]
        first_ms = setup = None
        for segment in iter_segments(walk_history(self.store, point, after, latest)):
            if segment.setup is not setup:
                setup = segment.setup
                self._digest.update(setup_to_json(setup).encode())
            self._digest.update(segment.time_ms.astype("<i8").tobytes() + segment.records.tobytes())
            first_ms = first_ms or int(segment.time_ms[0])
            span_ms = max(min(window.end_ms, latest.end_ms) - first_ms, 1)
            self.progress = (point_index + min((int(segment.time_ms[-1]) - first_ms) / span_ms, 1)) / point_count
            yield segment
