"""A state directory, or a copy of its store, as a recording."""

import hashlib
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from ...common.errors import InputError
from ...common.toml_files import choices
from ...config import Setup, Site, differences, iso, setup_to_json
from ...models import State, Totals
from ...models.operation.figures import Contract
from ...storage.accounting import Account, has_unconfirmed_times
from ...storage.balances import Balance, stored_balances
from ...storage.store import (
    Position,
    Store,
    Stretch,
    in_long_batches,
    last_raw_ms,
    read_store,
    setups_between,
    state_after,
    stretches,
    walk,
)
from .recording import Recording, Track, Window
from .site_selection import one_site, sites_within


def chosen_points(path: Path, names: list[str], point: str | None) -> list[str]:
    if not names:
        raise InputError(f"{path}: holds no samples yet; let the daemon run first")
    if point is not None and point not in names:
        raise InputError(f"{path}: has no point {point}; check --point: {choices(point, names)}")
    return names if point is None else [point]


def under_new_settings(track: Track, source: Iterable[Stretch], site: Site | None, warnings: list[str]) -> Track:
    """The track with its stretches, which the site's settings for that point, if any, take over."""
    if site is None or track.name not in site.points:
        if site:
            warnings.append(f"{site.path} has no point {track.name}, so that keeps its recorded settings")
        return replace(track, batches=source)
    new = site.points[track.name]
    if track.site != site.general.name:
        warnings.append(
            f"{track.name} was recorded at {track.site}, but is computed with the settings of {site.general.name}"
        )

    def rewired() -> Iterator[Stretch]:
        known: dict[Setup, Setup] = {}
        for stretch in source:
            if stretch.setup not in known:
                try:
                    known[stretch.setup] = new.for_records_of(stretch.setup)
                except InputError as error:
                    raise InputError(f"{site.path}: {error}") from None
            yield stretch.revised(known[stretch.setup])

    return replace(track, batches=rewired(), timezone=new.timezone)


class OwnStore(Recording):
    def __init__(self, path: Path, site: Site | None = None, copy: Store | None = None) -> None:
        """With a site, its settings replace the recorded ones. A copy is read in the path's place."""
        super().__init__(path)
        self.store, self._site = copy or read_store(path), site
        self._stays: dict[str, Window] | None = None  # by point, if only one site's time counts
        self._digest = hashlib.sha256()
        # One moment's view, without a long transaction that would keep a running daemon's WAL from being reset.
        with self.store.transaction(write=False):
            self.latest = {block.point: block for block in self.store.tails()}

        self.accounts = {name: Account(self.store, block) for name, block in self.latest.items()}
        for block in list(self.latest.values())[:1]:
            self.timezone = site.general.timezone if site else self.store.setups[block.setup].timezone

    def point_names(self) -> list[str]:
        return list(self.latest if self._stays is None else self._stays)

    def keep_to_one_site(self, window: Window, names: list[str] | None) -> list[str]:
        try:
            self._stays, remarks = one_site(self.accounts, window, names, [one.site for one in self.agreed])
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        return remarks

    def several_sites(self, window: Window) -> list[str]:
        names = sites_within(self.accounts, window)
        return [f"this adds up the sites {' and '.join(names)}; choose one with --site"] if names[1:] else []

    def within_stay(self, point: str, window: Window) -> Window:
        stay = (self._stays or {}).get(point, Window())
        start_ms = min(max(window.start_ms, stay.start_ms), stay.end_ms)
        return Window(start_ms, max(min(window.end_ms, stay.end_ms), start_ms))

    def contract(self, site: str, point: str) -> Contract | None:
        """Failing a site file of that name, as it was last recorded."""
        ids = [setup_id for setup_id, name in self.store.setups.sites_of(point).items() if name == site]
        return super().contract(site, point) or (self.store.setups[max(ids)].settings.contract if ids else None)

    def balances(self, site: str, window: Window) -> dict[str, Balance | str]:
        settings = next((one.balances for one in self.agreed if one.site == site), {})
        return stored_balances(self.store, site, settings, *window, round(1000 * time.time()))

    def has_unconfirmed_times(self, point: str, window: Window) -> bool:
        return not self.offset_ms and has_unconfirmed_times(self.store, point, *self.within_stay(point, window))

    def close(self) -> None:
        self.store.close()

    def sha256(self) -> str:
        """Of the stored totals, and of the settings, times and records that were read."""
        return self._digest.hexdigest()

    def totals_at(self, point: str, time_ms: int) -> Totals:
        return self.accounts[point].booked_at(time_ms)

    def recorded(self, point: str, window: Window) -> Window:
        """The part of a window that the point was being recorded in."""
        account, window = self.accounts[point], self.within_stay(point, window)
        return Window(max(window.start_ms, account.start_ms), min(window.end_ms, account.end_ms))

    def remarks(self, point: str, window: Window, site: Site | None = None) -> list[str]:
        """What a reader of this time's figures should know. With a site, also where its settings differ."""
        window = self.within_stay(point, window)
        found = [str(one) for one in self.accounts[point].events if one.touches(window.start_ms, window.end_ms + 1)]
        if site is None or point not in site.points or self.site_of(point, window) != site.general.name:
            return found
        ever = (self.store.setups[one] for one in self.store.setups.sites_of(point))
        keys = {setup: differences(setup, site.points[point]) for setup in ever}
        if not any(keys.values()):  # which spares reading a block for every hour
            return found
        differing = []
        for start_ms, end_ms, setup in setups_between(self.store, point, *window):
            if setup not in keys:
                keys[setup] = differences(setup, site.points[point])
            differing += [(start_ms, end_ms, setup)] if keys[setup] else []
        if differing:
            start_ms, end_ms = max(differing[0][0], window.start_ms), min(differing[-1][1], window.end_ms)
            names = list(
                dict.fromkeys(key for setup in dict.fromkeys(one[2] for one in differing) for key in keys[setup])
            )
            found.append(
                f"{point} from {iso(start_ms)} to {iso(end_ms)} was recorded with settings that differ from today's "
                f"({', '.join(names[:5])}{', …' if len(names) > 5 else ''}). "
                "If today's held then too, use `heatclamp correct`"
            )
        return found

    def site_of(self, point: str, window: Window) -> str:
        """Its name at the end of this time."""
        return self.accounts[point].stay_at(self.within_stay(point, window).end_ms - 1).site

    def chosen(self, point: str | None) -> list[str]:
        if point in self.latest and point not in self.point_names():
            raise InputError(f"{self.name}: {point} was recorded under another site's name; give that with --site")
        return chosen_points(self.path, self.point_names(), point)

    def tracks(self, point: str | None, window: Window) -> Iterator[Track]:
        names, asked = self.chosen(point), window
        for index, name in enumerate(names):
            window = self.within_stay(name, asked)
            account, own = self.accounts[name], self._replayable(name, window)
            # Begin at the last checkpoint before the window; or, if raw data is pruned, where it resumes.
            done = self.store.last_before_replay(name, window.start_ms, account.passes[0])
            state, mark = (
                (state_after(self.store, done), done.mark)
                if done
                else (State().plus(account.opening.totals), account.opening)
            )
            # After a leap of the clock, a step's energy is booked at one moment, which may be the checkpoint's own.
            is_at_mark = done and own.start_ms == mark.time_ms < own.end_ms and len(account.passes) == 1
            stored = account.totals_at(own.end_ms) - (mark.totals if is_at_mark else account.totals_at(own.start_ms))
            if done and done.id not in account.passes[0]:  # its totals include samples that are dated later
                stored = None
            site, zone = self.site_of(name, window), account.zone.key
            if site != account.stays[-1].site:  # the kit may have moved to another time zone since
                zone = self.store.setups[self.store.setup_until(name, window.end_ms)].timezone
            track = Track(name, site, zone, (), own, state, mark, stored, len(account.passes) > 1)
            track.last = done and done.last["sample"]
            self._digest.update(repr(stored and vars(stored)).encode())
            source = self._stretches(name, done.end if done else Position(), own, index, len(names))
            yield under_new_settings(track, in_long_batches(source, own.end_ms), self._site, self.warnings)

    def _replayable(self, point: str, window: Window) -> Window:
        """Without the time before the first raw sample that is left, and after the last."""
        (start_ms, end_ms), latest = window, self.latest[point]
        if (pruned := self.store.latest_pruned(point)) and pruned.end_ms >= start_ms:
            self.warnings.append(f"raw data of {point} up to {iso(pruned.end_ms)} is pruned; only its totals remain")
            start_ms = pruned.settled_ms
        if (last_ms := last_raw_ms(self.store, latest)) != latest.end_ms:
            end_ms = min(end_ms, last_ms or start_ms)
        return Window(start_ms, max(end_ms, start_ms))

    def _stretches(self, point: str, after: Position, window: Window, index: int, count: int) -> Iterator[Stretch]:
        latest, first_ms, setup = self.latest[point], None, None
        for stretch in stretches(walk(self.store, point, after, latest)):
            if stretch.setup is not setup:
                self._digest.update(setup_to_json(setup := stretch.setup).encode())
            self._digest.update(stretch.time_ms.astype("<i8").tobytes() + stretch.records.tobytes())
            first_ms = first_ms or int(stretch.time_ms[0])
            span_ms = max(min(window.end_ms, latest.end_ms) - first_ms, 1)
            self.share_read = (index + min((int(stretch.time_ms[-1]) - first_ms) / span_ms, 1)) / count
            yield stretch
