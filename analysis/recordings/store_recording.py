"""heatclamp's own stores as a `Recording`, which adds their raw samples to what the ledger knows."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from ...common.errors import InputError
from ...common.files import file_sha256
from ...common.toml_files import suggest_choices
from ...config import FOREVER_MS, PointSetup, Site, Window, format_iso, setup_to_json, to_epoch_ms
from ...models import State, Totals
from ...models.operation.figures import Contract
from ...storage.accounting import GapEstimates
from ...storage.balances import PointName
from ...storage.ledger import Ledger, PointSelection, SettingsBasis, SiteChoice, StoreReader, StoreSource, choose_site
from ...storage.store import (
    SamplePosition,
    Segment,
    Store,
    iter_segments,
    last_raw_sample_ms,
    merge_segments,
    state_after,
    walk_history,
)
from .recording import Recording, Track


def select_points(path: Path | str, names: list[str], point: str | None) -> list[str]:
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


def open_store_recording(path: Path, offset_ms: int = 0, close_open_periods: bool = False) -> "StoreRecording":
    """Open a state directory, a backup or an archive with its recorded settings.

    `offset_ms` shifts all times. `close_open_periods` makes the last hour and day count as closed.
    """
    return StoreRecording(Ledger([path], offset_ms=offset_ms, close_open_periods=close_open_periods))


def stored_totals(source: Path | str, point: str, start: datetime | None = None, end: datetime | None = None) -> Totals:
    """Return a point's totals between two times, from a state directory, a backup or an archive.

    Parameters
    ----------
    source, point
        The path, and the point's name.
    start, end
        Datetimes with a zone, in order. Without one, the period is open at that end.

    Returns
    -------
    Totals

    Examples
    --------
    >>> stored_totals("/var/lib/heatclamp", "dryer").heat_kwh  # doctest: +SKIP
    175412.6
    """
    lacks_zone = any(when and when.tzinfo is None for when in (start, end))
    if lacks_zone or (start and end and end < start):
        raise ValueError("start and end need a time zone, and must be in order")
    window = Window(to_epoch_ms(start) if start else -FOREVER_MS, to_epoch_ms(end) if end else FOREVER_MS)
    with Ledger([Path(source)]) as ledger:
        select_points(source, ledger.stored_points(), point)  # raises InputError for an unknown point
        return ledger.totals(PointSelection(point), window)


class StoreRecording(Recording):
    """The stores of a ledger, as tracks to replay. Closing it closes the ledger."""

    def __init__(self, ledger: Ledger, new_settings: Site | None = None) -> None:
        """With `new_settings`, the samples are computed with that site's settings in place of the recorded ones."""
        first, *others = ledger.source_names
        super().__init__(Path(first))
        self.name = f"{first} and {len(others)} more" if others else first
        self.ledger = ledger
        self.offset_ms = ledger.offset_ms
        self.customer_terms = ledger.customer_terms
        self.basis = SettingsBasis(bool(new_settings), new_settings and new_settings.path)
        self.timezone = new_settings.general.timezone if new_settings else min(ledger.timezones())
        self._new_settings = new_settings
        self._choice: SiteChoice | None = None  # once only one site's time counts
        self._digests = defaultdict(hashlib.sha256)  # by source

    @property
    def store(self) -> Store:
        """The store, for work that takes a single source."""
        (source,) = self.ledger.stores
        return source.store

    def latest_setup(self, point: str) -> PointSetup:
        """Return the setup of a point's latest sample in the single store."""
        return self.store.setups[self.ledger.stores[0].latest_blocks[point].setup_id]

    def close(self) -> None:
        self.ledger.close()

    def point_names(self) -> list[str]:
        return self._choice.points if self._choice else self.ledger.stored_points()

    def selected_points(self, point: str | None) -> list[str]:
        """Return `point` alone, or all points of the chosen site. Raise InputError if that site lacks the point."""
        if point in self.ledger.stored_points() and point not in self.point_names():
            raise InputError(f"{self.name}: {point} was recorded under another site's name; give that with --site")
        return select_points(self.name, self.point_names(), point)

    @property
    def chosen_sites(self) -> tuple[str, ...] | None:
        """The names of the site whose time counts, or None if all time does."""
        return self._choice and self._choice.names

    def selection(self, point: str) -> PointSelection:
        """Return a point at the chosen site, or at all its sites if none was chosen."""
        return PointSelection(point, self.chosen_sites)

    def select_site(self, window: Window, names: list[str] | None) -> list[str]:
        try:
            self._choice = choose_site(self.ledger, window, names)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        return self._choice.remarks

    def sites_within(self, window: Window, point: str | None = None) -> list[str]:
        """Return the site names under which anything was recorded in a window, in the order of time."""
        stays = sorted(self.ledger.stays(window, point), key=lambda stay: stay.recorded)
        return list(dict.fromkeys(stay.site for stay in stays if stay.has_recorded(window)))

    def multi_site_warnings(self, window: Window) -> list[str]:
        names = self.sites_within(window)
        return [f"this adds up the sites {' and '.join(names)}; choose one with --site"] if len(names) > 1 else []

    def contract(self, site: str, point: str) -> Contract | None:
        return self.ledger.contract(PointName(site, point), Window())

    def has_unconfirmed_times(self, point: str, window: Window) -> bool:
        return self.ledger.has_unconfirmed_times(self.selection(point), window)

    def input_digests(self) -> list[tuple[str, str]]:
        """Return the SHA-256 of each archive. A store's covers the totals, settings and records read so far."""
        return [
            (
                source.path.resolve().name,
                file_sha256(source.path) if source.is_archive else self._digests[source].hexdigest(),
            )
            for source in self.ledger.stores
        ]

    def tracks(self, point: str | None, window: Window) -> Iterator[Track]:
        """Yield one track for each point of the single store. Of several stays at the chosen site, it has the last."""
        names = self.selected_points(point)
        for index, name in enumerate(names):
            *earlier, (reader, part) = self.stored_parts(self.selection(name), window)
            for other, (start_ms, end_ms) in earlier:
                self.warnings.append(
                    f"the time from {format_iso(start_ms)} to {format_iso(end_ms)}, under the name {other.site}, "
                    "is left out, since another site lies in between; choose it with --to"
                )
            yield self.track(reader, part, (index, len(names)))

    def stored_parts(self, selection: PointSelection, window: Window) -> list[tuple[StoreReader, Window]]:
        """Return which store has the samples of which part of a window. A window without any is still one part."""
        parts = list(self.ledger.stored_pieces(selection, window))
        if len(parts) > 1:
            return parts
        reader = parts[0][0] if parts else self.ledger.readers(selection, window)[0]
        assert isinstance(reader, StoreReader)
        return [(reader, window.clipped_to(reader.bounds))]

    def raw_sample_count(self, selection: PointSelection, window: Window) -> int:
        """Return about how many raw samples a window has left."""
        count = 0
        for reader, part in self.stored_parts(selection, window):
            pruned = reader.account.latest_pruned
            count += reader.totals(part.clipped_to(Window(pruned.end_ms) if pruned else Window())).count
        return count

    def track(self, reader: StoreReader, window: Window, position: tuple[int, int] = (0, 1)) -> Track:
        """Return the samples of one store in a window. `position` is its index among how many, for the progress."""
        store, account, name = reader.source.store, reader.account, reader.point
        raw_window = self._replayable_window(reader, window)

        # Begin at the last checkpoint before the window or, if raw data is pruned, where it resumes.
        block_before = store.last_before_replay(name, window.start_ms, account.passes[0])
        if block_before:
            state, start = state_after(store, block_before), block_before.settled_totals
        else:
            state, start = State().plus(account.opening.totals), account.opening

        # After a leap of the clock, a step's energy is added at one moment, which may be the checkpoint's own.
        starts_at_checkpoint = (
            block_before and raw_window.start_ms == start.time_ms < raw_window.end_ms and len(account.passes) == 1
        )
        end_totals = account.totals_at(raw_window.end_ms)
        start_totals = start.totals if starts_at_checkpoint else account.totals_at(raw_window.start_ms)
        stored = end_totals - start_totals
        if block_before and block_before.id not in account.passes[0]:
            stored = None  # that block's totals include samples that are dated later

        site, zone = account.site_interval_at(window.end_ms - 1).site, account.zone.key
        if site != account.site_intervals[-1].site:  # the kit may have moved to another time zone since
            zone = reader.setup_at(window.end_ms - 1).timezone
        track = Track(name, site, zone, (), raw_window, state, start, stored, len(account.passes) > 1)
        track.previous_sample = block_before and block_before.latest_values["sample"]
        track.estimate_share = GapEstimates.of_account(account).adjustment_between(*raw_window)
        self._digests[reader.source].update(repr(stored and vars(stored)).encode())
        after = block_before.end if block_before else SamplePosition()
        segments = self._read_segments(reader.source, name, after, raw_window, position)
        return with_site_settings(track, merge_segments(segments, raw_window.end_ms), self._new_settings, self.warnings)

    def _replayable_window(self, reader: StoreReader, window: Window) -> Window:
        """Clip a window to the raw samples that are left, and warn if pruning has cut its start."""
        start_ms, end_ms = window
        account = reader.account
        if (pruned := account.latest_pruned) and pruned.end_ms >= start_ms:
            self.warnings.append(
                f"raw data of {reader.point} up to {format_iso(pruned.end_ms)} is pruned; only its totals remain"
            )
            start_ms = pruned.settled_ms
        if (last_ms := last_raw_sample_ms(account.store, account.latest)) != account.latest.end_ms:
            end_ms = min(end_ms, last_ms or start_ms)
        return Window(start_ms, max(end_ms, start_ms))

    def _read_segments(
        self, source: StoreSource, point: str, after: SamplePosition, window: Window, position: tuple[int, int]
    ) -> Iterator[Segment]:
        """Yield the point's segments after a position, and update the digest and the progress as they are read."""
        latest, digest = source.latest_blocks[point], self._digests[source]
        first_ms = setup = None
        for segment in iter_segments(walk_history(source.store, point, after, latest)):
            if segment.setup is not setup:
                setup = segment.setup
                digest.update(setup_to_json(setup).encode())
            digest.update(segment.time_ms.astype("<i8").tobytes() + segment.records.tobytes())
            first_ms = first_ms or int(segment.time_ms[0])
            span_ms = max(min(window.end_ms, latest.end_ms) - first_ms, 1)
            self.progress = (position[0] + min((int(segment.time_ms[-1]) - first_ms) / span_ms, 1)) / position[1]
            yield segment
