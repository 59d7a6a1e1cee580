"""The heat report: the values that report.html shows for each point."""

from collections.abc import Mapping
from datetime import date, datetime
from itertools import groupby
from typing import Any
from zoneinfo import ZoneInfo

from ...common.files import is_pdf
from ...config import to_datetime
from ...models import Totals
from ...models.rounding import decimal_places, format_energy, format_fixed
from ...storage.accounting import Slice, figure_values, merge_slices
from ...storage.balances import Balance
from ...storage.store import JournalEvent
from ...ui import FIGURE_LABELS, Translator, coverage_phrase, figure_texts, format_main_energy, state_text
from .document_context import DocumentContext, describe_mark, format_period
from .html_file import WrittenDocument
from .installation_rows import installation_rows
from .section import ReportSection, sort_sections
from .sizing import short_peak_sentence, signature_sentences

_MAX_INSTALLATIONS_SHOWN = 10
_COLUMNS = ("t_return_mean_c", "delta_t_mean_k", "m3_per_mwh", "peak_60min")  # of the overview, and of the months


def write_report(
    context: DocumentContext,
    sections: list[ReportSection],
    balances: Mapping[str, Balance | str],
    is_unfolded: bool = False,
) -> WrittenDocument:
    """Write the heat report as HTML or PDF.

    Several points get an overview table, and their sections are folded unless it is a PDF.
    """
    t, first = context.translator, sections[0].outcome.track
    who = context.customer_rows(first.site, first.name if len(sections) == 1 else "")
    return context.write(
        "report.html",
        [section.outcome.track for section in sections],
        context.recording.basis._replace(
            changes=[change for section in sections for change in section.settings_changes]
        ),
        shows_correction=any(event.kind == "corrected" for section in sections for event in section.events),
        title=first.site or context.recording.path.resolve().name,
        kind="cooling" if all(section.outcome.totals.is_cooling for section in sections) else "heat",
        who=who,
        balances=balances,
        points=[
            _point_values(section, t)
            | {"who": [row for row in context.customer_rows(first.site, section.outcome.track.name) if row not in who]}
            for section in sort_sections(sections)
        ],
        columns=[t.text_or(name, FIGURE_LABELS[name]) for name in _COLUMNS],
        span=_format_span(sections, t),
        is_unfolded=is_unfolded or len(sections) == 1 or is_pdf(context.path),
        assumed=context.recording.assumptions,
    )


def _format_span(sections: list[ReportSection], t: Translator) -> str:
    """Format the time that the sections cover together."""
    times_ms = [at_ms for section in sections if section.summary.whole for at_ms in section.summary.period]
    zone = ZoneInfo(sections[0].outcome.track.timezone)
    return f"{format_period(min(times_ms), max(times_ms), zone, t)} ({zone.key})"


def _point_values(section: ReportSection, t: Translator) -> dict[str, Any]:
    """Return what the template shows of one point."""
    outcome, observer, totals = section.outcome, section.observer, section.outcome.totals
    zone = ZoneInfo(outcome.track.timezone)
    signature, summary = section.signature, section.summary
    is_english = t.language == "en"

    def local(time_ms: float | None) -> str:
        return "–" if time_ms is None else t.format_time(to_datetime(round(time_ms), zone), has_seconds=True)

    is_cooling, caution = totals.is_cooling, outcome.caution()
    described = [
        (at_ms, list(installation_rows(installation, t)))
        for at_ms, installation in outcome.installations[-_MAX_INSTALLATIONS_SHOWN:]
    ]
    notes = section.remarks + section.warnings
    if is_english:
        warnings = notes + outcome.warnings()
        technical = []
    else:  # only the events can be translated, and the other notes go to a section in English
        warnings = [_describe_event(event, zone, t) for event in section.events]
        technical = notes[len(section.events) :] + outcome.hints()
    return {
        "name": outcome.track.name,
        "answer": " ".join(map(t.translate, section.sizing.sentences)),
        "lacking": [t.translate(sentence) for sentence in section.sizing.lacking],
        "has_peak": bool(signature and signature.design_peak_kw is not None),
        "short_peak": section.short_peak and t.translate(short_peak_sentence(section.short_peak)),
        "is_sizable": not totals.is_cooling,
        "measured": t.translate(coverage_phrase(summary)),
        "unrecorded_s": round(summary.period_s - summary.recorded.length_s, 2) if summary.recorded else 0,
        "start": local(outcome.start_ms),
        "end": local(outcome.end_ms),
        "state": state_text(section.problems, t),
        "has_problems": bool(section.problems),
        "totals": totals,
        "kind": "cooling" if is_cooling else "heat",
        "cells": _summary_cells(totals, section.summary.figure_values, t),
        "stored": outcome.track.stored_totals if outcome.matches_stored is False else None,
        "figures": list(figure_rows(section, zone, t).values()),
        "signature": [
            t.translate(sentence) for sentence in signature_sentences(signature) if signature and signature.slope_kw_k
        ],
        "months": _month_rows(section, zone, t),
        "caution": caution and (caution.text if is_english else t("premises", percent=f"{caution.u95_percent:.1f}")),
        "warnings": warnings,
        "technical": technical,
        "marked_days": [
            (t.format_date(to_datetime(day.start_ms, zone)), day, [describe_mark(flag, t) for flag in day.flags])
            for day in section.days
            if day.flags
        ],
        "charts": _chart_data(section, zone),
        "budget": _budget_rows(totals, is_cooling),
        "calibrations": [
            (calibration, calibration.due and t.format_date(date.fromisoformat(calibration.due)))
            for calibration in outcome.calibrations.values()
        ],
        "gap_count": observer.gap_count,
        "gaps": [
            (local(end_ms - 1000 * length_s), local(end_ms), length_s)
            for length_s, end_ms in sorted(observer.longest_gaps, key=lambda gap: gap[1])
        ],
        "flags": [
            (name, flag_count.samples, local(flag_count.first_ms), local(flag_count.last_ms))
            for name, flag_count in outcome.flags.items()
        ],
        "installations": [(local(next(group)[0]), rows) for rows, group in groupby(described, lambda entry: entry[1])],
    }


def _chart_data(section: ReportSection, zone: ZoneInfo) -> dict[str, Any]:
    energies = ("heat_kwh", "heat_u95_kwh", "cooling_kwh", "cooling_u95_kwh")
    daily: dict[str, Any] = {name: [round(getattr(day.totals, name), 6) for day in section.days] for name in energies}
    daily["day"] = [f"{to_datetime(day.start_ms, zone):%Y-%m-%d}" for day in section.days]
    return {
        "runs": section.observer.chart.series(zone),
        "daily": daily,
        "duration": section.observer.load_duration(section.outcome.totals.is_cooling),
        "capacity_kw": section.summary.contract.capacity_kw,
        "signature": section.signature._asdict() if section.signature and section.signature.days else None,
    }


def _summary_cells(totals: Totals, values: dict[str, Any], t: Translator) -> list[str]:
    """Return the cells of a summary row: the energy, and then `_COLUMNS`."""
    texts = figure_texts(values, t)
    energy_text = format_main_energy(totals.as_dict(), cooling_label=t("cooling"))
    return [
        t.localize_numbers(text)
        for text in (energy_text, *(texts[name].text if name in texts else "–" for name in _COLUMNS))
    ]


def figure_rows(section: ReportSection, zone: ZoneInfo, t: Translator) -> dict[str, tuple[str, str]]:
    """Return the label and the text of each figure that is known, by its name."""
    contract, rows = section.summary.contract, {}
    for name, (text, time) in figure_texts(section.summary.figure_values, t).items():
        if time:
            text = (
                f"{t.localize_numbers(text)}, {t('from')} "
                f"{t.format_time(datetime.fromisoformat(time).astimezone(zone))}"
            )
        elif name == "hours_above_capacity":
            hours, judged = section.summary.figure_values[name], section.summary.figure_values["hours_judged"]
            text = t(
                "hours above" if judged else "hours unknown",
                hours=f"{hours} h",
                judged=judged,
                capacity=f"{contract.capacity_kw:.10g}",
            )
        elif name == "excess_volume_m3":
            text = t("excess against", volume=text, target=f"{contract.target_delta_t_k:g}")
        rows[name] = t.text_or(name, FIGURE_LABELS[name]), text if time else t.localize_numbers(text)
    return rows


def _month_rows(section: ReportSection, zone: ZoneInfo, t: Translator) -> list[tuple[str, list[str]]]:
    """Return a summary row for each month, or no rows if the period lies within one month."""

    def name(month: Slice) -> str:
        return to_datetime(month.start_ms, zone).strftime("%m/%Y" if t.language == "de" else "%Y-%m")

    month_slices = list(merge_slices(section.days, "month", zone))
    return [
        (name(month), _summary_cells(month.totals, figure_values(month.figures, None), t))
        for month in month_slices
        if len(month_slices) > 1
    ]


def _describe_event(event: JournalEvent, zone: ZoneInfo, t: Translator) -> str:
    """Describe an event of the journal, with the heat before and after it if the event has them."""
    start, end = (t.format_time(to_datetime(at_ms, zone)) for at_ms in (event.start_ms, event.end_ms))
    text = f"{start} {t('to')} {end}: {describe_mark(event.kind, t)}"
    if not (event.before and event.after):
        return text
    old, new = (format_energy(totals["heat_kwh"], totals["heat_u95_kwh"]) for totals in (event.before, event.after))
    return f"{text}, {t('from to', old=old, new=new)} ({event.text})"


def _budget_rows(totals: Totals, is_cooling: bool) -> list[dict[str, Any]]:
    """Return the terms of the energy's uncertainty budget, the largest first, without the negligible ones."""
    terms = totals.budget_kwh("cooling" if is_cooling else "heat")
    kwh = totals.cooling_kwh if is_cooling else totals.heat_kwh
    variance = sum(u_kwh**2 for u_kwh in terms.values())
    if not (variance and kwh):
        return []
    places = decimal_places(max(terms.values())) + 1
    return [
        {"name": name, "u": format_fixed(u_kwh, places), "percent": 100 * u_kwh / kwh, "share": u_kwh**2 / variance}
        for name, u_kwh in sorted(terms.items(), key=lambda term: -term[1])
        if u_kwh > 5e-6 * kwh
    ]
