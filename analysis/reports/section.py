"""One point's part of a report or a statement: its summary, days, heat signature and remarks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

from ...config import Window, calibration_statuses, earliest_due, format_iso, is_overdue
from ...models.operation.figures import Contract, Figures
from ...models.operation.short_peaks import ShortPeak
from ...models.operation.signature import HeatSignature, heat_signature
from ...storage.accounting import ESTIMATE_SHARED_FLAG, Slice
from ...storage.balances import PointName
from ...storage.ledger import Problem, SettingsChange, SetupRun, StoreReader, Summary, find_problems
from ...storage.store import JournalEvent
from ...ui import summary_as_dict
from ...ui.rendering import natural_sort_key
from ..exports import RawExport
from ..importers.logs import Weather
from ..recordings import PeakObserver, PeriodTotals, Recording, ReplayOutcome, StoreRecording, replay
from .report_observer import ReportObserver
from .sizing import Sizing, assess_sizing

_LONG_GAP_MS = 3_600_000


@dataclass
class ReportSection:
    """What a report or a statement says about one point in a period."""

    summary: Summary
    outcome: ReplayOutcome
    observer: ReportObserver
    days: list[Slice]
    day_figures: dict[int, Figures]  # by a time within each day
    warnings: list[str] = field(default_factory=list)  # in addition to the outcome's own
    remarks: list[str] = field(default_factory=list)  # on corrections, losses and other settings
    events: list[JournalEvent] = field(default_factory=list)
    settings_changes: list[SettingsChange] = field(default_factory=list)
    short_peak: ShortPeak | None = None

    def take_peak(self, observer: PeakObserver) -> None:
        """Note the short peak that a replay has found, or that it has found none although one was asked for."""
        self.short_peak = observer.peak(self.summary.figures)
        self.remarks += [f"{self.outcome.track.name}: {warning}" for warning in observer.warnings()]

    def apply_weather(self, weather: Weather) -> None:
        """Use a weather file in place of the point's own outdoor temperature.

        Call this before any figure is read, since they are cached.
        """
        track = self.outcome.track
        zone = ZoneInfo(track.timezone)
        self.day_figures = {
            at_ms: weather.apply_to(figures, at_ms, zone) for at_ms, figures in self.day_figures.items()
        }
        if whole := self.summary.whole:
            days = Figures.merge(self.day_figures.values())
            figures = replace(whole.figures, outdoor_c_s=days.outdoor_c_s, outdoor_s=days.outdoor_s)
            self.summary = replace(self.summary, whole=whole._replace(figures=figures))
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
    def signature(self) -> HeatSignature | None:
        """The heat signature: the days' mean power against the outdoor temperature."""
        totals = self.outcome.totals
        share = totals.heat_u95_kwh / totals.heat_kwh if totals.heat_kwh else 0
        is_unit_assumed = self.outcome.track.is_outdoor_unit_assumed
        return heat_signature(self.day_figures.values(), self.summary.contract.design_outdoor_c, share, is_unit_assumed)

    @cached_property
    def sizing(self) -> Sizing:
        """The answer to how large a connection the point needs."""
        return assess_sizing(self.signature, self.summary.contract, self.summary.figures, self.short_peak)

    @cached_property
    def problems(self) -> list[Problem]:
        """The problems of the period, the most severe first."""
        return find_problems(self.summary)

    def as_dict(self) -> dict[str, Any]:
        """Return the section as `--json` prints it."""
        signature = self.signature and {**self.signature._asdict(), "days": len(self.signature.days)}
        extra = {"signature": signature, "sizing": self.sizing.as_dict(), "short_peak": _peak_as_dict(self.short_peak)}
        return {
            **self.outcome.as_dict(),
            **summary_as_dict(self.summary),
            **extra,
            **self.outcome.assumptions_as_dict(),
        }


def _peak_as_dict(peak: ShortPeak | None) -> dict[str, Any] | None:
    if peak is None:
        return None
    values = {name: value for name, value in vars(peak).items() if not name.endswith("_ms")}
    return values | {"power_time": format_iso(peak.power_start_ms), "flow_time": format_iso(peak.flow_start_ms)}


def sort_sections(sections: Iterable[ReportSection]) -> list[ReportSection]:
    """Sort the sections: those with the worst problems first, and then by name."""

    def sort_key(section: ReportSection) -> tuple[int, list[tuple[int, str]]]:
        severity = section.problems[0].severity if section.problems else 0
        return -severity, natural_sort_key(section.summary.name.point)

    return sorted(sections, key=sort_key)


def section_from_ledger(
    source: StoreRecording,
    point: str,
    window: Window,
    contract_overrides: dict[str, float],
    on_progress: Callable[[], None] | None,
    peak_window_s: float | None = None,
) -> ReportSection:
    """Build a section from the ledger, whose totals outlast the raw data.

    With `on_progress`, the samples are replayed for the charts. `contract_overrides` replaces keys of the contract.
    """
    ledger, selection = source.ledger, source.selection(point)
    summary = ledger.summary(selection, window)
    summary = replace(summary, contract=summary.contract.replace(**contract_overrides))
    observer, outcome, does_replay_differ = ReportObserver(), None, False
    peaks = PeakObserver(peak_window_s)
    points, parts = source.point_names(), source.stored_parts(selection, window)
    for reader, part in parts:
        track = source.track(reader, part, (points.index(point), len(points)))
        outcome = replay(track, [observer, peaks], on_progress, outcome) if on_progress else ReplayOutcome(track)
        does_replay_differ |= bool(on_progress) and outcome.matches_stored is False
        observer.interrupt()
        peaks.interrupt()
    assert outcome
    warnings = source.warnings + (["the raw data does not give the stored totals"] if does_replay_differ else [])
    outcome.track = replace(outcome.track, window=window, stored_totals=None)
    outcome.totals = summary.totals
    outcome.start_ms, outcome.end_ms = summary.recorded or (None, None)
    if not outcome.installations:
        _fill_in_without_replay(outcome, parts[-1][0], summary)

    days = list(ledger.rows(selection, window, "day"))
    events, changes = ledger.events(selection, window), ledger.settings_changes(selection, window)
    remarks = [*map(str, events), *map(str, changes)]
    if summary.whole and ESTIMATE_SHARED_FLAG in summary.whole.flags:
        remarks.append(_shared_estimate_remark(point))
    day_figures = {day.start_ms: day.figures for day in days}
    section = ReportSection(summary, outcome, observer, days, day_figures, warnings, remarks, events, changes)
    section.take_peak(peaks)
    return section


def _shared_estimate_remark(point: str) -> str:
    return f"a gap of {point} reaches beyond this time, which gets its share of the gap's estimate"


def _fill_in_without_replay(outcome: ReplayOutcome, reader: StoreReader, summary: Summary) -> None:
    """Fill in from the store what a replay would have noted: the settings at the end, and the mean load."""
    if summary.recorded is None:
        return
    store, figures, end_ms = reader.source.store, summary.figures, summary.recorded.end_ms
    if (block := store.last_started_by(reader.point, max(end_ms - 1, summary.recorded.start_ms))) is None:
        return
    setup = store.setups[block.setup_id_at(min(end_ms - 1 - block.start_ms, block.span_ms))]
    outcome.installations.append((block.start_ms, setup.installation))
    has_other_setups = len(reader.all_setups()) > 1  # the usual single one spares a look at every block
    runs = reader.setup_runs(summary.recorded) if has_other_setups else [SetupRun(summary.recorded, setup)]
    ends_ms = {run.setup: run.window.end_ms for run in runs}
    outcome.calibrations = {
        status.identity: status for used in ends_ms for status in calibration_statuses(used, ends_ms[used] - 1)
    }
    if figures.t_supply_mean_c is not None and figures.measured_s:
        flow_m3h = 3600 * figures.volume_m3 / figures.measured_s
        outcome.load_sums[:] = 1, flow_m3h, figures.t_supply_mean_c, figures.t_return_mean_c
    elif last := block.latest_values["sample"]:
        outcome.load_sums[:] = 1, last["flow_m3h"], last["t_supply_c"], last["t_return_c"]


def section_from_replay(
    recording: Recording,
    outcome: ReplayOutcome,
    window: Window,
    day_totals: PeriodTotals,
    observer: ReportObserver,
    contract_overrides: dict[str, float],
    now_ms: int,
) -> ReportSection:
    """Build a section from a replay alone, which may have used other settings, or another logger's files."""
    track, days, day_figures = outcome.track, day_totals.slices(), day_totals.figures.by_start()
    remarks = _share_estimate(recording, outcome)
    setup = outcome.setup_runs[-1].setup if outcome.setup_runs else None
    contract = setup and setup.settings.contract
    if not recording.basis.is_recomputed:
        contract = recording.contract(track.site, track.name) or contract
    whole, is_calibration_overdue = None, False
    if outcome.start_ms is not None and outcome.end_ms is not None:
        recorded = Window(days[0].start_ms, days[-1].end_ms) if days else Window(outcome.start_ms, outcome.end_ms)
        figures = Figures.merge(day_figures.values()).if_covering(outcome.totals.volume_m3)
        whole = Slice(*recorded, outcome.totals, figures=figures)
        is_calibration_overdue = bool(setup) and is_overdue(earliest_due(setup), recorded.end_ms - 1, setup.zone)
    elif days:  # the whole period lies in a gap
        whole = Slice(days[0].start_ms, days[-1].end_ms, outcome.totals)
    period = Summary.reported_period(window, whole and whole.window, now_ms)
    contract = (contract or Contract()).replace(**contract_overrides)
    summary = Summary(
        PointName(track.site, track.name), track.timezone, period, whole, contract, is_calibration_overdue
    )
    return ReportSection(summary, outcome, observer, days, day_figures, recording.warnings[:], remarks)


def _share_estimate(recording: Recording, outcome: ReplayOutcome) -> list[str]:
    """Give a replay as recorded the ledger's share of a gap that reaches beyond its window, and return a remark on it.

    A replay alone adds an estimate where its gap ends, and cannot share one that lies beyond what it has read.
    """
    track = outcome.track
    if track.estimate_share and not recording.basis.is_recomputed:
        outcome.totals += track.estimate_share
        track.stored_totals = track.stored_totals and track.stored_totals + track.estimate_share
        return [_shared_estimate_remark(track.name)]
    if outcome.start_ms is None or outcome.end_ms is None:
        return []
    idle_times_ms = (outcome.start_ms - track.window.start_ms, track.window.end_ms - outcome.end_ms)
    may_cut_gap = isinstance(recording, RawExport) and any(
        _LONG_GAP_MS < idle_ms <= 1000 * outcome.totals.missing_s + 1 for idle_ms in idle_times_ms
    )
    if track.estimate_share or may_cut_gap:
        return [
            f"a gap of {track.name} reaches beyond this time. This replay counts any estimate for it where it ends, "
            "while the other commands share that out"
        ]
    return []
