"""`Ledger`: the summary, the rows and the state of any point in any period, from all its sources."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple, Self

from ...common.errors import InputError
from ...config import (
    FOREVER_MS,
    HOUR_MS,
    AnySpan,
    BalanceSettings,
    CustomerDetails,
    CustomerSettings,
    PointSetup,
    Site,
    Window,
    differing_keys,
    is_overdue,
)
from ...models import Totals
from ...models.operation.figures import Contract
from ..accounting import Slice, fill_holes, has_unconfirmed_times, merge_slices
from ..archives import is_store, with_archives_of_folders
from ..balances import Balance, BalanceHour, PointName, compute_balance, compute_billing_balance, resolve_coefficients
from ..store import JournalEvent
from .billing_source import BillingSource, BillingSummary
from .bucket_reader import BUCKET_NAME
from .bucket_source import BucketSource
from .customer_terms import CustomerTerms, find_customer
from .overlaps import divide_time
from .readers import Piece, PointReader
from .settings_basis import SettingsChange, find_settings_change, with_reload_advice
from .state import LiveState
from .store_reader import StoreReader, store_readers
from .store_source import ConnectionLimit, StoreSource
from .summary import Summary


class PointSelection(NamedTuple):
    """A point, and the site names whose time counts for it."""

    point: str
    sites: tuple[str, ...] | None = None  # several are one site that was renamed; None takes all, of a single store

    @classmethod
    def of(cls, name: PointName) -> "PointSelection":
        """Select a point under one site name."""
        return cls(name.point, (name.site,))


class Ledger:
    """All that some sources have recorded. Time that several of them hold counts once.

    Without `paths` or `with_bucket`, the source is the site's own store. The site file never changes a figure: it gives
    the contracts of its own points, and the address of the bucket. `offset_ms` and `close_open_periods` are as for
    `StoreSource`. Without `needs_store`, the site's store may be absent. A method that reads the bucket may raise
    QueryFailed.
    """

    def __init__(
        self,
        paths: Sequence[Path] = (),
        site: Site | None = None,
        *,
        with_bucket: bool = False,
        now_ms: int | None = None,
        offset_ms: int = 0,
        close_open_periods: bool = False,
        needs_store: bool = True,
    ) -> None:
        self.site = site
        self.now_ms = round(1000 * time.time()) if now_ms is None else now_ms
        self.offset_ms = offset_ms
        self._site_terms = site and CustomerTerms.from_site(site)
        self._warnings: list[str] = []
        self._stays_by_point: dict[str, dict[str, list[StoreReader]]] = {}
        self.stores: list[StoreSource] = []
        self._bucket: BucketSource | None = None
        self.billing: BillingSource | None = None
        paths = with_archives_of_folders(paths)
        for path in paths:
            StoreSource.require_store(path)
        if site and not (paths or with_bucket) and (needs_store or is_store(site.state_dir)):
            paths = [site.state_dir]
        limit = ConnectionLimit()
        with contextlib.ExitStack() as stack:
            for path in paths:
                source = StoreSource(path, limit, offset_ms, close_open_periods)
                self.stores.append(stack.enter_context(contextlib.closing(source)))
            if with_bucket:
                if not (site and site.influx):
                    raise InputError("--influx needs a site file with an [influx] table; give it with -c")
                bucket = BucketSource(site, self.now_ms, self._warnings)
                self._bucket = stack.enter_context(contextlib.closing(bucket))
            self._cleanup = stack.pop_all()

    def add_billing(self, source: BillingSource) -> None:
        """Add a utility's billing meters. They come last, since their local times are in the other sources' zone."""
        self.billing = source
        self._warnings += source.warnings

    def close(self) -> None:
        """Close all sources, and remove their temporary copies."""
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def warnings(self) -> list[str]:
        """What a reader of the answers so far should know: where sources overlap, and what one of them cannot tell."""
        return list(dict.fromkeys(self._warnings))

    @property
    def source_names(self) -> list[str]:
        """The sources in words, for messages."""
        return [str(source.path) for source in self.stores] + ([BUCKET_NAME] if self._bucket else [])

    @property
    def customer_terms(self) -> list[CustomerTerms]:
        """The terms of the site file, and then those of the archives, the latest first."""
        latest_first = sorted(
            self.stores, key=lambda source: -max((block.end_ms for block in source.latest_blocks.values()), default=0)
        )
        return list(filter(None, (self._site_terms, *(source.terms for source in latest_first))))

    # Which points there are.

    def stored_points(self) -> list[str]:
        """Return the names of the points that any store has, sorted."""
        return sorted({point for source in self.stores for point in source.latest_blocks})

    def stays(self, window: Window, point: str | None = None) -> Iterator[PointReader]:
        """Yield each source's record of each point at each site, or of one point. Some may lie outside the window."""
        for name in [point] if point else self.stored_points():
            yield from chain.from_iterable(self._stored_stays(name).values())
        if self._bucket:
            yield from (reader for reader in self._bucket.readers(window).values() if point in (None, reader.point))

    def names(self, window: Window) -> set[PointName]:
        """Return the names of the points that were being recorded at any time in a window."""
        return {PointName(stay.site, stay.point) for stay in self.stays(window) if stay.has_recorded(window)}

    def timezones(self, sites: Sequence[str] | None = None) -> set[str]:
        """Return the time zone of each store: at these sites, or else at its last.

        The site file gives that of its own site and its own store, and that of the bucket.
        """
        site = self.site
        zones = {site.general.timezone} if site and self._bucket else set()
        latest_stays: dict[StoreSource, StoreReader] = {}
        for point in self.stored_points():
            for stay in chain.from_iterable(self._stored_stays(point).values()):
                latest = latest_stays.get(stay.source)
                is_later = latest is None or stay.recorded.end_ms > latest.recorded.end_ms
                if is_later and (not sites or stay.site in sites):
                    latest_stays[stay.source] = stay
        for source, stay in latest_stays.items():
            if site and (stay.site == site.general.name or (source.is_store_of(site) and not sites)):
                zones.add(site.general.timezone)
            else:
                zones.add(stay.zone.key)
        return zones or {site.general.timezone if site else "UTC"}

    def _stored_stays(self, point: str) -> dict[str, list[StoreReader]]:
        """Return the readers of a point in all stores, by site name."""
        if point not in self._stays_by_point:
            by_site = self._stays_by_point[point] = defaultdict(list)
            for source in self.stores:
                if point in source.latest_blocks:
                    for site in dict.fromkeys(interval.site for interval in source.account(point).site_intervals):
                        by_site[site] += store_readers(source, point, [site], self.site)
        return self._stays_by_point[point]

    def readers(self, selection: PointSelection, window: Window) -> list[PointReader]:
        """Return the readers of a selection, in the order of preference. The bucket comes last."""
        point, sites = selection
        if sites and len(sites) == 1:
            stored = self._stored_stays(point).get(sites[0], [])
        else:
            sources = (source for source in self.stores if point in source.latest_blocks)
            stored = [reader for source in sources for reader in store_readers(source, point, sites, self.site)]
        if len(stored) > 1:
            stored = sorted(stored, key=lambda reader: reader.preference, reverse=True)
        in_bucket = self._bucket.readers(window) if self._bucket else {}
        return [*stored, *filter(None, (in_bucket.get(PointName(site, point)) for site in sites or ()))]

    def pieces(self, selection: PointSelection, window: Window) -> list[Piece]:
        """Return which reader answers for which part of a window, in the order of time."""
        readers = self.readers(selection, window)
        stored = [reader for reader in readers if isinstance(reader, StoreReader)]
        for index, reader in enumerate(stored):
            shared = (other for other in stored[:index] if reader.recorded.clipped_to(window).overlap(other.recorded))
            if better := next(shared, None):
                name = PointName(reader.site, reader.point)
                self._warnings.append(f"{reader.source_name} has {name} too; it counts once, from {better.source_name}")
        return divide_time(readers, window)

    def recorded(self, selection: PointSelection, window: Window) -> Window | None:
        """Return the part of a window between a selection's first sample and its last, or None if there is none."""
        return _recorded(window, self.readers(selection, window))

    # The answers.

    def summary(self, selection: PointSelection, window: Window) -> Summary:
        """Return the totals, the figures and the time measured of a point in a period."""
        readers, pieces = self.readers(selection, window), self.pieces(selection, window)
        last = pieces[-1].reader if pieces else next(iter(readers), None)
        name = PointName(last.site if last else (selection.sites or ("",))[-1], selection.point)
        contract = self.contract(name, window)
        window = _answerable(window, readers, pieces)
        recorded = _recorded(window, readers)
        if not (last and recorded):
            return Summary(name, last and last.timezone, window, None, contract)
        parts = [reader.whole(piece_window) for reader, piece_window in pieces]
        holes = Slice(*recorded, Totals(missing_s=_uncovered_s(recorded, parts)), site=name.site)
        whole = Slice.joined([*parts, holes])._replace(start_ms=recorded.start_ms)
        last_ms = max(recorded.end_ms - 1, recorded.start_ms)
        is_calibration_overdue = is_overdue(last.calibration_due(last_ms), last_ms, last.zone)
        period = Summary.reported_period(window, recorded, self.now_ms)
        return Summary(name, last.timezone, period, whole, contract, is_calibration_overdue)

    def totals(self, selection: PointSelection, window: Window) -> Totals:
        """Return the totals that `summary` has, without the cost of the figures. This is for stores alone."""
        parts = [
            Slice(*piece_window.clipped_to(reader.recorded), reader.totals(piece_window))
            for reader, piece_window in self.pieces(selection, window)
        ]
        recorded = self.recorded(selection, window)
        holes = Totals(missing_s=_uncovered_s(recorded, parts) if recorded else 0.0)
        return Totals.summed([*(part.totals for part in parts), holes])

    def running_totals(self, selection: PointSelection, time_ms: int) -> Totals:
        """Return the totals at a time, counted since the kit came to the site, even if the point had another name."""
        stored = [reader for reader in self.readers(selection, Window()) if isinstance(reader, StoreReader)]
        carried = min(stored, key=lambda reader: reader.recorded.start_ms).carried_totals() if stored else Totals()
        return carried + self.totals(selection, Window(end_ms=time_ms))

    def rows(self, selection: PointSelection, window: Window, span: AnySpan) -> Iterator[Slice]:
        """Yield a point's hours, days or months in a period. They leave no hole, and add up to the summary."""
        readers, pieces = self.readers(selection, window), self.pieces(selection, window)
        recorded = _recorded(_answerable(window, readers, pieces), readers)
        if recorded is None:
            return iter(())
        last = pieces[-1].reader if pieces else readers[0]
        stored_span = "day" if span == "month" else span
        rows = chain.from_iterable(reader.rows(piece_window, stored_span) for reader, piece_window in pieces)
        if len(readers) > 1:
            rows = fill_holes(rows, recorded, stored_span, last.zone, (pieces[0].reader if pieces else last).site)
        return merge_slices(rows, span, last.zone) if len(readers) > 1 or span == "month" else rows

    def live_state(self, selection: PointSelection, window: Window) -> LiveState | None:
        """Return a point's present state, from the source that has heard of it last."""
        readers = self.readers(selection, window)
        latest_stored = max(
            (reader for reader in readers if isinstance(reader, StoreReader)),
            key=lambda reader: (reader.recorded.end_ms, reader.source.path.is_dir()),
            default=None,
        )
        candidates = filter(None, (latest_stored, *(reader for reader in readers if reader.has_only_whole_hours)))
        states = (reader.live_state(self.now_ms) for reader in candidates)
        # The bucket may put the same end up to an hour later than an archive, which knows that it is the end.
        return max(states, key=lambda state: state.last_heard_ms + HOUR_MS * state.is_finished, default=None)

    def contract(self, name: PointName, window: Window) -> Contract:
        """Return a point's contract: that of the site file if it is of this site, or else as a source has it."""
        if from_site_file := self._site_terms and self._site_terms.contract(*name):
            return from_site_file
        readers = self.readers(PointSelection.of(name), window)
        latest = max(readers, key=lambda reader: reader.recorded.end_ms, default=None)
        return (latest and latest.contract()) or Contract()

    def customer(self, name: PointName, overrides: CustomerSettings | None = None) -> CustomerDetails:
        """Return a point's customer, from the site file or an archive, with what a file of customers says instead."""
        return find_customer(self.customer_terms, *name).overridden_by(overrides, *name)

    def billing_summaries(
        self, window: Window, boxes: Collection[PointName], customers: CustomerSettings | None = None
    ) -> list[BillingSummary]:
        """Return the summary of each billing meter, except at the stations that these points have measured."""
        if not self.billing:
            return []
        measured = self._boxes_by_meter(self.billing, boxes, customers)
        if not (summaries := self.billing.summaries(window)):
            self._warnings.append(f"{self.billing.name} has no readings for that period")
        return [summary for summary in summaries if summary.record.number not in measured]

    def _boxes_by_meter(
        self, billing: BillingSource, boxes: Collection[PointName], customers: CustomerSettings | None
    ) -> dict[str, PointName]:
        """Return those of the points that have a billing meter, by its number, and note that each counts once."""
        by_meter = billing.boxes_by_meter(boxes, lambda name: self.customer(name, customers))
        if by_meter:
            pairs = ", ".join(f"{name} ({number})" for number, name in by_meter.items())
            self._warnings.append(f"these have a box and a billing meter, and count once, by the box: {pairs}")
        return by_meter

    def balance(self, settings: BalanceSettings, home_site: str, window: Window) -> Balance:
        """Compute a balance, or raise InputError. A point that is named without a site is looked for at `home_site`."""
        coefficients = resolve_coefficients(settings, self.names(window), home_site)
        start_ms = None if window.start_ms == -FOREVER_MS else window.start_ms
        end_ms = None if window.end_ms > self.now_ms else window.end_ms
        return compute_balance(coefficients, partial(self._balance_hours, window=window), (start_ms, end_ms))

    def billing_balance(
        self, settings: BalanceSettings, home_site: str, window: Window, customers: CustomerSettings | None = None
    ) -> Balance:
        """Compute a balance from which every billing meter is subtracted, or raise InputError.

        A name that no point has may be a meter's. A meter is left out if a point of the balance is at its station.
        """
        billing, names = self.billing, self.names(window)
        assert billing
        spellings = {text for name in names for text in (name.point, str(name))}
        texts = (*settings.add, *settings.subtract)
        meters = {text: record for text in texts if text not in spellings and (record := billing.find(text))}
        of_points = BalanceSettings.model_construct(
            add=[text for text in settings.add if text not in meters],
            subtract=[text for text in settings.subtract if text not in meters],
        )
        if not names and (unknown := [*of_points.add, *of_points.subtract]):
            raise InputError(
                f"{billing.name}: has no meter {unknown[0]}", "give its number or name, or its box's store"
            )
        coefficients = resolve_coefficients(of_points, names, home_site)
        added = {meters[text].number for text in settings.add if text in meters}
        boxes = self._boxes_by_meter(billing, coefficients, customers)
        measured = boxes.keys() - added
        if unmatched := [name for name, sign in coefficients.items() if sign < 0 and name not in boxes.values()]:
            self._warnings.append(
                f"no billing meter is known for {', '.join(map(str, unmatched))}; if the export has one, it is "
                "subtracted twice, so give its number as the customer's serial"
            )
        records = (record for record in billing.network.records if record.number not in measured)
        signed = [(record, 1 if record.number in added else -1) for record in records]
        read_hours = partial(self._balance_hours, window=window)
        return compute_billing_balance(coefficients, read_hours, billing.network, signed, window)

    def _balance_hours(self, name: PointName, window: Window) -> Iterator[BalanceHour]:
        for reader, piece_window in self.pieces(PointSelection.of(name), window):
            yield from (hour for hour in reader.balance_hours(piece_window) if window.contains(Window(*hour.times_ms)))

    def site_balances(self, site: str, window: Window) -> dict[str, Balance | str]:
        """Return by title each balance of a site's file, or why it cannot be computed.

        One that needs a point of a site which no source has is left out.
        """
        balances: Mapping[str, BalanceSettings] = next(
            (terms.balances for terms in self.customer_terms if terms.site == site), {}
        )
        if not balances:
            return {}
        known = {text for stay in self.stays(window) for text in (stay.point, f"{stay.site}/{stay.point}")}
        results: dict[str, Balance | str] = {}
        for title, settings in balances.items():
            texts = (text.removeprefix(f"{site}/") for text in (*settings.add, *settings.subtract))
            if all("/" not in text or text in known for text in texts):
                try:
                    results[title] = self.balance(settings, site, window)
                except InputError as error:
                    results[title] = error.cause  # the remedy is for the command line
        return results

    # What only a store knows.

    def stored_pieces(self, selection: PointSelection, window: Window) -> Iterator[tuple[StoreReader, Window]]:
        """Yield those of the `pieces` that a store answers for."""
        return ((reader, part) for reader, part in self.pieces(selection, window) if isinstance(reader, StoreReader))

    def events(self, selection: PointSelection, window: Window) -> list[JournalEvent]:
        """Return the corrections, losses, renames and changes of a device that concern a period."""
        events: list[JournalEvent] = []
        for reader, part in self.stored_pieces(selection, window):
            events += [event for event in reader.events(part) if event not in events]
        return events

    def last_setup(self, selection: PointSelection, window: Window) -> PointSetup | None:
        """Return the setup that the end of a period rests on, after any correction. None if no store has the period."""
        pieces = list(self.stored_pieces(selection, window))
        return pieces[-1][0].setup_in_force(pieces[-1][1].end_ms - 1) if pieces else None

    def has_unconfirmed_times(self, selection: PointSelection, window: Window) -> bool:
        """Return whether any times of a period come from a clock that nothing has confirmed, and were not shifted."""
        return not self.offset_ms and any(
            has_unconfirmed_times(reader.source.store, reader.point, *part)
            for reader, part in self.stored_pieces(selection, window)
        )

    def settings_changes(self, selection: PointSelection, window: Window) -> list[SettingsChange]:
        """Return for each store how the site file differs from the settings that its part of a period rests on."""
        site, point = self.site, selection.point
        is_other_site = site and selection.sites and site.general.name not in selection.sites
        if site is None or point not in site.points or is_other_site:
            return []
        parts_by_reader: dict[StoreReader, list[Window]] = defaultdict(list)
        for reader, part in self.stored_pieces(selection, window):
            parts_by_reader[reader].append(part)
        changes = []
        for reader, parts in parts_by_reader.items():
            if not any(differing_keys(setup, site.points[point]) for setup in reader.all_setups()):
                continue  # this spares reading a block for every hour
            runs = [run for part in parts for run in reader.setup_runs(part)]
            pruned = reader.account.latest_pruned
            pruned_until_ms = pruned.reached_ms if pruned else -FOREVER_MS
            if change := find_settings_change(runs, site, point, reader.source.path, pruned_until_ms):
                is_own_store = reader.source.is_store_of(site)
                changes.append(
                    with_reload_advice(change, site, reader.setup_at(self.now_ms)) if is_own_store else change
                )
        return changes


def _recorded(window: Window, readers: list[PointReader]) -> Window | None:
    if not readers:
        return None
    recorded = Window.spanning(*(reader.recorded for reader in readers))
    is_single_sample = not recorded.length_s and window.start_ms <= recorded.start_ms < window.end_ms
    return recorded if is_single_sample else recorded.overlap(window)


def _answerable(window: Window, readers: list[PointReader], pieces: list[Piece]) -> Window:
    """Return a requested window without the parts of an hour that the source at either end cannot tell."""
    ends = (pieces[0].reader, pieces[-1].reader) if pieces else readers[:1] * 2
    if not ends:
        return window
    start_ms = ends[0].answerable(window).start_ms
    return Window(start_ms, max(ends[1].answerable(window).end_ms, start_ms))


def _uncovered_s(recorded: Window, parts: list[Slice]) -> float:
    """Return how much of the recorded time lies before, between and after the parts, which are in the order of time."""
    edges_ms = [recorded.start_ms, *(edge_ms for part in parts for edge_ms in part.window), recorded.end_ms]
    holes_ms = list(pairwise(edges_ms))[::2]
    return sum(max(end_ms - start_ms, 0) for start_ms, end_ms in holes_ms) / 1000
