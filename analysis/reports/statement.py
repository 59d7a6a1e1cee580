"""The statement: one page for a customer, with a point's heat in a period."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from ...config import DAY_MS, FOREVER_MS, AnySpan, Window, format_iso, period_bounds, to_datetime, to_epoch_ms
from ...devices.units import UNITS
from ...models import Totals
from ...models.operation.figures import WELL_MEASURED_SHARE
from ...models.rounding import decimal_places, format_fixed, format_with_u95
from ...storage.accounting import ESTIMATE_SHARED_FLAG
from ...storage.ledger import Summary
from ...ui import Translator, coverage_phrase, describe_instruments, state_text
from ..recordings import StoreRecording
from .document_context import DocumentContext, describe_mark, format_period
from .heat_report import figure_rows
from .html_file import WrittenDocument
from .section import ReportSection, section_from_ledger

_BAR_MIDDLE_FORMATS: dict[AnySpan, str] = {"hour": "%Y-%m-%d %H:30", "day": "%Y-%m-%d", "month": "%Y-%m-15"}
_NOTABLE_SHARE = 0.001  # of the main energy; less of the other kind is only noise
_NOTED_PROBLEMS = ("sensors swapped", "flow reversed", "overdue")
_SMALL_AMOUNT = 0.1  # in the statement's unit; less is easier to read in kWh


@dataclass(frozen=True)
class Statement:
    """What a statement shows of one point and period."""

    section: ReportSection
    at_start: Totals  # the running totals, counted since the kit came to this site
    at_end: Totals
    previous: Summary | None  # the period before, if any of it was measured
    span: AnySpan  # of the chart's bars
    bars: list[tuple[int, Totals]]

    @property
    def kind(self) -> str:
        """The main kind of energy: "heat" or "cooling"."""
        totals = self.section.outcome.totals
        return "cooling" if totals.is_cooling else "heat"

    def as_dict(self) -> dict[str, Any]:
        """Return the statement as `--json` prints it."""
        track, before = self.section.outcome.track, self.previous
        values = {
            name: value
            for name, value in self.section.as_dict().items()
            if name not in ("signature", "sizing", "short_peak")
        }
        return values | {
            "site": track.site,
            "point": track.name,
            "kind": self.kind,
            "at_start": self.at_start.as_dict(),
            "at_end": self.at_end.as_dict(),
            "before": before and _previous_period_as_dict(before),
        }


def _previous_period_as_dict(before: Summary) -> dict[str, Any]:
    times = {"start": format_iso(before.period.start_ms), "end": format_iso(before.period.end_ms)}
    return {**times, **before.total_values, "period_s": before.period_s, "measured_s": before.measured_s}


def build_statement(
    source: StoreRecording, point: str, window: Window, contract_overrides: dict[str, float]
) -> Statement:
    """Build a point's statement from the ledger alone, so that it is quick for any period."""
    ledger, selection = source.ledger, source.selection(point)
    section = section_from_ledger(source, point, window, contract_overrides, None)
    summary = section.summary
    at_start, at_end = (ledger.running_totals(selection, at_ms) for at_ms in window)
    before = None
    if window.start_ms != -FOREVER_MS and summary.recorded:
        zone = ZoneInfo(section.outcome.track.timezone)
        before = ledger.summary(selection, period_before(window.closed_by(summary.recorded), zone))
    span: AnySpan
    if summary.period_s <= 2.1 * 86_400:
        span = "hour"
    elif summary.period_s <= 100 * 86_400:
        span = "day"
    else:
        span = "month"
    bars = [(part.start_ms, part.totals) for part in ledger.rows(selection, window, span)]
    return Statement(section, at_start, at_end, before if before and before.measured_s else None, span, bars)


def period_before(window: Window, zone: ZoneInfo) -> Window:
    """Return the period just before a window: as many calendar months, or else as long in local time."""
    start, end = (to_datetime(at_ms, zone) for at_ms in window)
    if all(period_bounds(at_ms, "month", zone)[0] == at_ms for at_ms in window):
        start_month = 12 * start.year + start.month - 1
        end_month = 12 * end.year + end.month - 1
        year, month = divmod(start_month - (end_month - start_month), 12)
        return Window(to_epoch_ms(datetime(max(year, 1), month + 1, 1, tzinfo=zone)), window.start_ms)
    return Window(to_epoch_ms(start - (end - start)), window.start_ms)


def write_statement(context: DocumentContext, statement: Statement, unit: str | None) -> WrittenDocument:
    """Write a statement as HTML or PDF. Without a unit, it is in kWh, or in MWh from 10 MWh on."""
    t, section, kind = context.translator, statement.section, statement.kind
    track, totals = section.outcome.track, section.outcome.totals
    zone = ZoneInfo(track.timezone)
    unit = unit or ("MWh" if getattr(totals, f"{kind}_kwh") >= 10_000 else "kWh")
    energies = _EnergyFormatter(unit, t)
    corrections = context.correction_notes(track)
    return context.write(
        "statement.html",
        [track],
        context.recording.basis._replace(changes=section.settings_changes),
        shows_correction=bool(corrections),
        kind=kind,
        period=format_period(*section.summary.period, zone, t),
        zone=zone.key,
        who=[*context.customer_rows(track.site, track.name), (t("point"), f"{track.site}, {track.name}")],
        result=energies.format(totals, kind),
        amounts=_amount_rows(statement, zone, energies),
        figures=_figure_rows(section, zone, t),
        notes=_notes(section, t),
        instruments=describe_instruments(section.outcome.calibrations.values(), t),
        corrections=[t.translate(note) for note in corrections],
        bars=_bar_chart(statement, zone, energies),
    )


@dataclass(frozen=True)
class _EnergyFormatter:
    """A formatter of energies in the statement's unit and language."""

    unit: str
    t: Translator

    def in_unit(self, totals: Totals, name: str) -> float:
        return getattr(totals, f"{name}_kwh") / UNITS[self.unit].scale

    def format(self, totals: Totals, kind: str) -> str:
        """Return the heat, the cooling or the estimate with its U, in the statement's unit and language."""
        return self.t.localize_numbers(
            format_with_u95(self.in_unit(totals, kind), self.in_unit(totals, f"{kind}_u95"), self.unit)
        )

    def format_side_amount(self, totals: Totals, kind: str) -> str:
        """Format an energy that stands below the result, in kWh if it is small."""
        formatter = replace(self, unit="kWh") if self.in_unit(totals, kind) < _SMALL_AMOUNT else self
        return formatter.format(totals, kind)


def _amount_rows(statement: Statement, zone: ZoneInfo, energies: _EnergyFormatter) -> list[tuple[str, str]]:
    """Return the rows below the result: the running totals, the time measured, and the period before."""
    t, section, kind = energies.t, statement.section, statement.kind
    totals = section.outcome.totals
    other = "heat" if kind == "cooling" else "cooling"
    # One digit more than the result has, so that their difference rounds to it.
    places = min(max(decimal_places(energies.in_unit(totals, f"{kind}_u95")) + 1, 0), 6)
    rows = [
        (
            t(label),
            t.localize_numbers(f"{format_fixed(energies.in_unit(running_totals, kind), places)} {energies.unit}"),
        )
        for label, running_totals in (("total at start", statement.at_start), ("total at end", statement.at_end))
    ]
    if getattr(totals, f"{other}_kwh") > _NOTABLE_SHARE * getattr(totals, f"{kind}_kwh"):
        rows.append((t(f"also {other}"), energies.format_side_amount(totals, other)))
    rows.append((t("time measured"), t.translate(coverage_phrase(section.summary))))
    if totals.estimated_kwh:
        rows.append((t("estimated"), energies.format_side_amount(totals, "estimated")))
    if not (before := statement.previous):
        return [*rows, (t("period before"), t("not measured"))]
    text = f"{energies.format_side_amount(before.totals, kind)} ({format_period(*before.period, zone, t)})"
    if before.measured_s < WELL_MEASURED_SHARE * before.period_s:
        text += f"; {t('of which', measured=coverage_phrase(before))}"
    return [*rows, (t("period before"), text)]


def _figure_rows(section: ReportSection, zone: ZoneInfo, t: Translator) -> list[tuple[str, str]]:
    """Return the rows below the chart: the volume, the mean temperatures, and the peak against the capacity."""
    texts = {name: text for name, (_, text) in figure_rows(section, zone, t).items()}
    contract, figures, volume_m3 = section.summary.contract, section.summary.figures, section.outcome.totals.volume_m3
    rows = [(t("water"), t.localize_numbers(f"{volume_m3:.{3 if volume_m3 < 10 else 1}f} m³"))]
    rows += [(t(f"plain {name}"), texts[name]) for name in ("t_supply_mean_c", "t_return_mean_c") if name in texts]
    if figures.delta_t_mean_k is not None:
        text = t.localize_numbers(f"{abs(figures.delta_t_mean_k):.1f} K")
        if contract.target_delta_t_k:
            key = "target missed" if contract.is_missed_by(figures.delta_t_mean_k) else "target met"
            text += f"; {t(key, target=f'{contract.target_delta_t_k:g}')}"
        rows.append((t("warming of the water" if figures.is_cooling else "cooling of the water"), text))
    if peak := figures.power_60min:
        rows.append((t("plain peak"), texts["peak_60min"].removeprefix("-")))
        if contract.capacity_kw:
            hours, share = figures.hours_above(contract.capacity_kw), abs(peak.value) / contract.capacity_kw
            values = {"capacity": f"{contract.capacity_kw:.10g}", "percent": f"{100 * share:.0f}", "hours": hours}
            rows.append((t("capacity"), t("capacity exceeded" if hours else "capacity kept", **values)))
    return rows


def _notes(section: ReportSection, t: Translator) -> list[str]:
    """Return the footnotes on missing time, unstated premises, and corrections or other events."""
    notes = []
    if section.summary.share_measured < WELL_MEASURED_SHARE:
        notes.append(t("only the measured time"))
    if caution := section.outcome.caution():
        notes.append(t("plain premises", percent=f"{caution.u95_percent:.1f}"))
    marks = {flag for day in section.days for flag in day.flags} | {event.kind for event in section.events}
    remarks = [describe_mark(mark, t) for mark in sorted(marks - {ESTIMATE_SHARED_FLAG})]
    # The other problems have rows of their own.
    remarks += [state_text([problem], t) for problem in section.problems if problem.key in _NOTED_PROBLEMS]
    if remarks:
        notes.append(f"{t('noted')}: {', '.join(remarks)}.")
    return notes


def _bar_chart(statement: Statement, zone: ZoneInfo, energies: _EnergyFormatter) -> dict[str, Any]:
    """Return the data of the bar chart. The two hours that share a name when the clocks go back are stacked."""
    span, (start_ms, end_ms) = statement.span, statement.section.summary.period
    first_ms, last_ms = period_bounds(start_ms, span, zone)[0], period_bounds(max(end_ms - 1, start_ms), span, zone)[1]
    shift_ms = DAY_MS // 2 if span == "day" else 0  # a day's bar stands on its date
    return {
        "span": span,
        "unit": energies.unit,
        "range": [f"{to_datetime(at_ms - shift_ms, zone):%Y-%m-%d %H:%M}" for at_ms in (first_ms, last_ms)],
        "x": [to_datetime(at_ms, zone).strftime(_BAR_MIDDLE_FORMATS[span]) for at_ms, _ in statement.bars],
        "measured": [energies.in_unit(totals, statement.kind) for _, totals in statement.bars],
        "estimated": [energies.in_unit(totals, "estimated") for _, totals in statement.bars],
    }
