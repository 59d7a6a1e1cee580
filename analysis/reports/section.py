"""One point's part of a report or a statement: its totals, figures, heat signature and problems."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

from ...config import Site, calibration_statuses
from ...models.operation.figures import WELL_MEASURED_SHARE, Contract, Figures
from ...models.operation.signature import HeatSignature, heat_signature
from ...models.rounding import format_percent_down
from ...storage.accounting import GapEstimates, Slice, figure_values, read_slices
from ...storage.store import JournalEvent
from ...ui import Phrase, phrase
from ...ui.rendering import natural_sort_key
from ..importers.logs import Weather
from ..recordings import FOREVER_MS, ReplayOutcome, StoreRecording, Track, Window, replay
from .report_observer import ReportObserver
from .sizing import Sizing, assess_sizing


@dataclass
class ReportSection:
    """What a report or a statement says about one point in a period."""

    outcome: ReplayOutcome
    requested: Window
    observer: ReportObserver
    days: list[Slice]
    day_figures: dict[int, Figures]  # by a time within each day
    contract: Contract
    warnings: list[str] = field(default_factory=list)  # in addition to the outcome's own
    remarks: list[str] = field(default_factory=list)  # on corrections, losses and other settings
    events: list[JournalEvent] = field(default_factory=list)

    def apply_weather(self, weather: Weather) -> None:
        """Use a weather file in place of the point's own outdoor temperature.

        Call this before any figure is read, since they are cached.
        """
        track = self.outcome.track
        zone = ZoneInfo(track.timezone)
        self.day_figures = {
            at_ms: weather.apply_to(figures, at_ms, zone) for at_ms, figures in self.day_figures.items()
        }
        track.is_outdoor_unit_assumed = weather.is_unit_assumed
        if days_lacking := sum(
            bool(figures.measured_s and not figures.outdoor_s) for figures in self.day_figures.values()
        ):
            self.remarks.append(
                f"{weather.name} lacks {days_lacking} of the {len(self.day_figures)} days of {track.name}"
            )
        if weather.is_unit_assumed:
            self.remarks.append(f"{weather.column} of {weather.name} is taken as °C; if it is not, give --weather-unit")

    @cached_property
    def period(self) -> Window:
        """The period that was requested. An open end is replaced by that of the samples, and future time is cut off."""
        first_ms, last_ms = self.outcome.start_ms or 0, self.outcome.end_ms or 0
        start_ms = first_ms if self.requested.start_ms == -FOREVER_MS else self.requested.start_ms
        end_ms = last_ms if self.requested.end_ms == FOREVER_MS else self.requested.end_ms
        now_ms = max(round(1000 * time.time()), last_ms)
        return Window(start_ms, max(min(end_ms, now_ms), start_ms))

    @property
    def period_s(self) -> float:
        """The length of the period, or 0 if nothing was recorded in it."""
        return (self.period.end_ms - self.period.start_ms) / 1000 if self.days else 0.0

    @cached_property
    def measured_s(self) -> float:
        """The time within the period that was measured."""
        recorded_s = sum(day.end_ms - day.start_ms for day in self.days) / 1000
        return min(max(recorded_s - self.outcome.totals.missing_s, 0.0), self.period_s)

    @property
    def coverage_phrase(self) -> Phrase:
        """How much of the period was measured. The share is rounded down, so it is never 100 % when time is missing."""
        units = (("days", 86_400), ("hours", 3600), ("minutes", 60))
        unit, size_s = next((candidate for candidate in units if self.period_s >= 2 * candidate[1]), units[-1])
        share = self.measured_s / self.period_s if self.period_s else 0
        measured, whole = (f"{round(length_s / size_s, 1):.10g}" for length_s in (self.measured_s, self.period_s))
        percent = format_percent_down(share)
        return phrase("share measured", measured=measured, whole=whole, unit=phrase(unit), percent=percent)

    @cached_property
    def figures(self) -> Figures:
        """The figures of the whole period."""
        return Figures.merge(self.day_figures.values()).if_covering(self.outcome.totals.volume_m3)

    @cached_property
    def values(self) -> dict[str, Any]:
        """The figures by their public names, compared with the contract."""
        return figure_values(self.figures, self.contract)

    @cached_property
    def signature(self) -> HeatSignature | None:
        """The heat signature: the days' mean power against the outdoor temperature."""
        totals = self.outcome.totals
        share = totals.heat_u95_kwh / totals.heat_kwh if totals.heat_kwh else 0
        is_unit_assumed = self.outcome.track.is_outdoor_unit_assumed
        return heat_signature(self.day_figures.values(), self.contract.design_outdoor_c, share, is_unit_assumed)

    @cached_property
    def sizing(self) -> Sizing:
        """The answer to how large a connection the point needs."""
        return assess_sizing(self.signature, self.contract, self.figures.power_60min)

    @cached_property
    def problems(self) -> list[Phrase]:
        """The problems that a reader should see first, the most severe at the front."""
        outcome = self.outcome
        if not (outcome.totals.samples or outcome.totals.volume_m3):
            return [phrase("no samples")]
        problems = []
        if (missing_s := self.period_s - self.measured_s) > (1 - WELL_MEASURED_SHARE) * self.period_s:
            problems.append(phrase("much missing", length_s=missing_s))
        if hours := self.values["hours_above_capacity"]:
            problems.append(phrase("above capacity", hours=hours))
        if self.contract.is_missed_by(self.figures.delta_t_mean_k):
            problems.append(phrase("below target"))
        if any(calibration.overdue for calibration in outcome.calibrations.values()):
            problems.append(phrase("overdue"))
        return problems

    def as_dict(self) -> dict[str, Any]:
        """Return the section as `--json` prints it."""
        signature = self.signature and {**self.signature._asdict(), "days": len(self.signature.days)}
        extra = {"signature": signature, "sizing": self.sizing.as_dict()}
        extra |= {"period_s": self.period_s, "measured_s": self.measured_s}
        return {**self.outcome.as_dict(), **self.values, **extra, **self.outcome.assumptions_as_dict()}


def sort_sections(sections: Iterable[ReportSection]) -> list[ReportSection]:
    """Sort the sections: those with problems first, and then by name."""
    ranks = {"no samples": 0, "much missing": 1}

    def sort_key(section: ReportSection) -> tuple[int, list[tuple[int, str]]]:
        rank = ranks.get(section.problems[0].key, 2) if section.problems else 3
        return rank, natural_sort_key(section.outcome.track.name)

    return sorted(sections, key=sort_key)


def section_from_store(
    source: StoreRecording,
    track: Track,
    requested: Window,
    site: Site | None,
    contract_overrides: dict[str, float],
    on_progress: Callable[[], None] | None,
) -> ReportSection:
    """Build a section from a store.

    Its totals are the stored ones, so they outlast the raw data. Without `on_progress`, nothing is replayed.
    `contract_overrides` replaces keys of the point's contract.
    """
    observer, point = ReportObserver(), track.name
    window, account = source.clip_to_site(point, requested), source.accounts[point]
    outcome = replay(track, [observer], on_progress) if on_progress else ReplayOutcome(track)
    warnings = source.warnings[:]
    if on_progress and outcome.matches_stored is False:
        warnings.append("the raw data does not give the stored totals")
    start_ms, end_ms = source.recorded_window(point, window)
    if start_ms <= end_ms:
        outcome.start_ms, outcome.end_ms = start_ms, end_ms
    outcome.totals = track.stored_totals = source.totals_at(point, window.end_ms) - source.totals_at(
        point, window.start_ms
    )
    days = list(read_slices(account, "day", *window))
    if not outcome.installations:
        _fill_in_without_replay(outcome, source, Figures.merge(day.figures for day in days), end_ms)
    contract = (source.contract(track.site, point) or Contract()).replace(**contract_overrides)
    events = [event for event in account.events if event.overlaps(window.start_ms, window.end_ms + 1)]
    remarks = source.remarks(point, window, site)
    if adjustment := GapEstimates(account).adjustment_between(*window):
        outcome.totals += adjustment
        remarks.append(f"a gap of {point} reaches beyond this time, which gets its share of the gap's estimate")
    figures = {day.start_ms: day.figures for day in days}
    return ReportSection(outcome, requested, observer, days, figures, contract, warnings, remarks, events)


def _fill_in_without_replay(outcome: ReplayOutcome, source: StoreRecording, figures: Figures, end_ms: int) -> None:
    """Fill in from the store what a replay would have noted: the settings at the end, and the mean load."""
    if (block := source.store.last_started_by(outcome.track.name, end_ms)) is None:
        return
    setup = source.store.setups[block.setup_id]
    outcome.installations.append((block.start_ms, setup.installation))
    outcome.calibrations = {calibration[:2]: calibration for calibration in calibration_statuses(setup, end_ms)}
    if figures.t_supply_mean_c is not None and figures.measured_s:
        flow_m3h = 3600 * figures.volume_m3 / figures.measured_s
        outcome.load_sums[:] = 1, flow_m3h, figures.t_supply_mean_c, figures.t_return_mean_c
    elif last := block.latest_values["sample"]:
        outcome.load_sums[:] = 1, last["flow_m3h"], last["t_supply_c"], last["t_return_c"]
