"""The protocol of a meter check, written for the customer."""

import math
from datetime import datetime
from typing import get_args
from zoneinfo import ZoneInfo

from ...config import to_datetime, to_epoch_ms
from ...models.rounding import format_with_u95
from ...storage.ledger import SettingsBasis
from ...ui import FIGURE_LABELS, Phrase, Translator, describe_instruments, phrase
from ..recordings import ReplayOutcome
from .document_context import DocumentContext
from .html_file import WrittenDocument
from .installation_rows import mounting_rows
from .meter_check import MeterCheckResult
from .misreadings import MisreadingCause
from .registers import MeterDisplay, MeterRegisters

_MAX_CHART_POINTS = 500
_WIDE_RANGE_PERCENT = 10
_GIVES_NO_FIGURE = (*get_args(MisreadingCause), "laminar")  # with these causes, the error itself means nothing
_DETAIL_FIELDS = ("number", "name", "address", "place", "meter", "serial", "operator", "tester", "equipment")
_ONLY_IF_GIVEN = ("address", "operator")  # the others become lines to fill in by hand


def verdict_sentences(check: MeterCheckResult, with_other_limit: bool = False) -> list[Phrase]:
    """Return the sentences of the verdict: the error, the limit, what was proved, and last the next step."""
    next_step = _next_step(check)
    failed_parts = [
        phrase(
            f"{name} beyond",
            error=_format_error(part["error_percent"], part["error_u95_percent"]),
            limit=f"{part['limit_percent']:.1f}",
        )
        for name, part in check.failed_components.items()
    ]
    if check.undecided_by == "settings":
        return [phrase("no verdict", cause=phrase("settings disagree")), *_both_errors(check), *failed_parts, next_step]
    if check.undecided_by in _GIVES_NO_FIGURE:
        return [phrase("no verdict", cause=check.warnings[0]), next_step]
    used, other = ("in service", "new") if check.in_service else ("new", "in service")
    error = {"error": f"{abs(check.error_percent):.1f}", "u95": f"{check.error_u95_percent:.1f}"}
    sentences = [
        phrase("reads less" if round(check.error_percent, 1) < 0 else "reads more", **error),
        *_both_errors(check),
        phrase(f"limit {used}", limit=f"{check.limit_percent:.1f}"),
    ]
    if with_other_limit:
        limit = f"{check.other_limit_percent:.1f}"
        sentences.append(phrase(f"other {other}", limit=limit, verdict=phrase(check.other_verdict)))
    if check.verdict == "inconclusive" and check.undecided_by != "own temperatures":
        sentences.append(_proved_range(*check.error_range_percent))
    if check.could_overturn:
        sentences.append(phrase("rests on", premises=[phrase(f"premise {key}") for key in check.could_overturn]))
    return [*sentences, *failed_parts, next_step]


def _next_step(check: MeterCheckResult) -> Phrase:
    if check.next_step_u95_percent is None:
        return phrase(f"next {check.next_step}")
    return phrase("next narrower", step=phrase(f"step {check.next_step}"), u95=f"{check.next_step_u95_percent:.1f}")


def _proved_range(low_percent: float, high_percent: float) -> Phrase:
    """Return the sentence on the range of the error, rounded outwards, and to whole percent if it is wide."""
    places = 0 if high_percent - low_percent >= _WIDE_RANGE_PERCENT else 1
    low, high = math.floor(low_percent * 10**places) / 10**places, math.ceil(high_percent * 10**places) / 10**places
    return phrase("proved", low=f"{low:+z.{places}f}", high=f"{high:+z.{places}f}")


def _format_error(error_percent: float, u95_percent: float) -> str:
    return f"{error_percent:+z.1f} % ± {u95_percent:.1f} %"


def _both_errors(check: MeterCheckResult) -> list[Phrase]:
    """Return a sentence with the error as recorded and as recomputed, if it was recomputed."""
    if (other := check.recomputed) is None:
        return []
    recorded = _format_error(check.error_percent, check.error_u95_percent)
    recomputed = _format_error(other["error_percent"], other["error_u95_percent"])
    return [phrase("both errors", recorded=recorded, recomputed=recomputed, file_name=other["file"])]


def write_protocol(
    context: DocumentContext,
    outcome: ReplayOutcome,
    registers: MeterRegisters,
    check: MeterCheckResult,
    display: MeterDisplay,
    basis: SettingsBasis,
) -> WrittenDocument:
    """Write the protocol of a meter check as HTML or PDF."""
    t, recording = context.translator, context.recording
    zone = ZoneInfo(recording.timezone)
    has_no_figure = check.undecided_by in _GIVES_NO_FIGURE

    def local(text: str) -> datetime:
        return datetime.fromisoformat(text).astimezone(zone).replace(tzinfo=None)

    def chart_time(time_ms: int) -> str:
        return f"{to_datetime(time_ms, zone):%Y-%m-%d %H:%M:%S}"

    times_ms, inline_kwh, ours_kwh = zip(*_compared_gains(registers, check), strict=True)
    charts = {
        "time": list(map(chart_time, times_ms)),
        "inline": [round(kwh / display.unit_kwh, 9) for kwh in inline_kwh],
        "ours": [round(kwh / display.unit_kwh, 9) for kwh in ours_kwh],
        "left_out": [[chart_time(_ms(part["start"])), chart_time(_ms(part["end"]))] for part in check.left_out],
        "parts": [
            {
                **part,
                "middle": f"{local(part['start']) + (local(part['end']) - local(part['start'])) / 2:%Y-%m-%d %H:%M:%S}",
            }
            for part in ([] if has_no_figure else check.parts)
        ],
    }
    # Without a figure, the first warning is the cause, which the verdict's sentences give already.
    remarks = check.warnings[1:] if has_no_figure else check.warnings[:]
    remarks = [remark for remark in remarks if remark.key != "cautious verdict"]  # the verdict's sentences say that too
    totals = outcome.totals
    if caution := outcome.caution():
        remarks.append(phrase("premises", percent=f"{caution.u95_percent:.1f}"))
    if totals.invalid_samples:
        remarks.append(phrase("invalid samples", invalid=totals.invalid_samples, count=totals.count))
    details = context.customer_details(outcome.track.site, outcome.track.name).model_dump()
    only_if_given = (*_ONLY_IF_GIVEN, "equipment") if outcome.calibrations else _ONLY_IF_GIVEN
    corrections = context.correction_notes(outcome.track)
    remarks += corrections
    errors = (("energy", vars(check)), ("flow", check.flow), ("delta_t", check.delta_t))
    return context.write(
        "protocol.html",
        [outcome.track],
        basis,
        shows_correction=bool(corrections),
        check=check,
        details=[(t(name), details[name]) for name in _DETAIL_FIELDS if details[name] or name not in only_if_given],
        instruments=describe_instruments(outcome.calibrations.values(), t),
        sentences=[t.translate(sentence) for sentence in verdict_sentences(check)],
        times=[f"{t.format_time(local(time))} ({recording.timezone})" for time in (check.start, check.end)],
        shown=lambda kwh: t.localize_numbers(display.format(kwh, check.resolution_kwh)),
        left_out_kwh=sum(part["reference_kwh"] for part in check.left_out),
        left_out_s=sum(_ms(part["end"]) - _ms(part["start"]) for part in check.left_out) / 1000,
        measured=format_measured_energy(check.heat_kwh, check.heat_u95_kwh, display),
        recomputed=(other := check.recomputed)
        and format_measured_energy(other["heat_kwh"], other["heat_u95_kwh"], display),
        errors=[(name, error) for name, error in errors if error and not has_no_figure],
        setting=[*_mean_rows(check, t), *mounting_rows(outcome.installations[-1][1], t)],
        charts=charts | {"unit": display.unit},
        remarks=[text[:1].upper() + text[1:] for text in map(t.translate, remarks)],
        notes=recording.warnings + outcome.warnings(with_missing=False) + recording.assumptions,
    )


def _ms(iso_time: str) -> int:
    return to_epoch_ms(datetime.fromisoformat(iso_time))


def _compared_gains(registers: MeterRegisters, check: MeterCheckResult) -> list[tuple[int, float, float]]:
    """Return at some readings the time, and what the meter and we have gained so far in the time that is compared.

    Both stand still while time is left out, and an estimate for our gaps grows with the missing time. So they end at
    the two energies that the verdict rests on.
    """
    start_ms, end_ms = _ms(check.start), _ms(check.end)
    left_out = {_ms(part["start"]): part for part in check.left_out}
    edges_ms = {start_ms, end_ms, *left_out, *(_ms(part["end"]) for part in check.left_out)}
    spread = registers.readings[:: len(registers.readings) // _MAX_CHART_POINTS + 1]
    by_time = {reading.time_ms: reading for reading in spread if start_ms < reading.time_ms < end_ms}
    by_time |= {reading.time_ms: reading for reading in registers.boundary_readings if reading.time_ms in edges_ms}
    first, last = by_time[start_ms], by_time[end_ms]
    missing_s = last.totals.missing_s - first.totals.missing_s
    gains = []
    skipped_inline_kwh = skipped_ours_kwh = 0.0
    resume_ms = start_ms
    for time_ms, reading in sorted(by_time.items()):
        if time_ms < resume_ms:
            continue
        ours = reading.totals - first.totals
        estimated_kwh = check.estimated_kwh * ours.missing_s / missing_s if check.estimated_kwh else 0
        inline_kwh = reading.register_kwh - first.register_kwh - skipped_inline_kwh
        gains.append((time_ms, inline_kwh, getattr(ours, f"{check.kind}_kwh") + estimated_kwh - skipped_ours_kwh))
        if part := left_out.get(time_ms):
            skipped_inline_kwh += part["reference_kwh"]
            skipped_ours_kwh += part["heat_kwh"]
            resume_ms = _ms(part["end"])
    return gains


def format_measured_energy(kwh: float, u95_kwh: float, display: MeterDisplay) -> str:
    """Format our energy with its uncertainty, in the unit of the meter's display."""
    return format_with_u95(kwh / display.unit_kwh, u95_kwh / display.unit_kwh, display.unit)


def _mean_rows(check: MeterCheckResult, t: Translator) -> list[tuple[str, str]]:
    """Return the labels and texts of the mean flow and temperatures."""
    rows = [(t("flow mean"), t.localize_numbers(f"{check.flow_mean_m3h:.{3 if check.flow_mean_m3h < 1 else 2}f} m³/h"))]
    for name in ("t_supply_mean_c", "t_return_mean_c"):
        if (t_c := getattr(check, name)) is not None:
            rows.append((t.text_or(name, FIGURE_LABELS[name]), t.localize_numbers(f"{t_c:.1f} °C")))
    return rows
