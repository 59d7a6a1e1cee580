"""The protocol of a meter check, written for the customer."""

from datetime import datetime
from typing import get_args
from zoneinfo import ZoneInfo

from ...config import to_datetime
from ...models.rounding import format_with_u95
from ...ui import FIGURE_LABELS, Phrase, Translator, phrase
from ..recordings import ReplayOutcome
from .document_context import DocumentContext
from .html_file import WrittenDocument
from .installation_rows import mounting_rows
from .meter_check import MeterCheckResult
from .misreadings import MisreadingCause
from .registers import MeterDisplay, MeterRegisters

_MAX_CHART_POINTS = 500
_DETAIL_FIELDS = ("number", "name", "address", "place", "meter", "serial", "operator", "tester", "equipment")
_ONLY_IF_GIVEN = ("address", "operator")  # the others become lines to fill in by hand


def verdict_sentences(check: MeterCheckResult) -> list[Phrase]:
    """Return the sentences of the verdict: the error, the limit that was used, the other limit, and the next step."""
    if check.undecided_by in get_args(MisreadingCause):
        return [phrase("no verdict", cause=check.warnings[0]), phrase(f"next {check.undecided_by}")]
    used, other = ("in service", "new") if check.in_service else ("new", "in service")
    error = {"error": f"{abs(check.error_percent):.1f}", "u95": f"{check.error_u95_percent:.1f}"}
    if check.undecided_by:
        next_step = check.undecided_by
    elif check.too_short and check.verdict == "inconclusive":
        next_step = "too short"
    else:
        next_step = check.verdict
    return [
        phrase("reads less" if check.error_percent < 0 else "reads more", **error),
        phrase(f"limit {used}", limit=f"{check.limit_percent:.1f}"),
        phrase(f"other {other}", limit=f"{check.other_limit_percent:.1f}", verdict=phrase(check.other_verdict)),
        phrase(f"next {next_step}"),
    ]


def write_protocol(
    context: DocumentContext,
    outcome: ReplayOutcome,
    registers: MeterRegisters,
    check: MeterCheckResult,
    display: MeterDisplay,
) -> WrittenDocument:
    """Write the protocol of a meter check as HTML or PDF."""
    t, recording = context.translator, context.recording
    zone = ZoneInfo(recording.timezone)
    is_misread = check.undecided_by in get_args(MisreadingCause)

    def local(text: str) -> datetime:
        return datetime.fromisoformat(text).astimezone(zone).replace(tzinfo=None)

    readings = registers.readings or registers.boundary_readings
    plotted = [*readings[:-1][:: len(readings) // _MAX_CHART_POINTS + 1], readings[-1]]
    ours_kwh = [getattr(reading.totals, f"{check.kind}_kwh") for reading in plotted]
    ours_kwh[-1] = max(ours_kwh[-1], ours_kwh[0] + check.heat_kwh)  # with what was estimated for gaps
    charts = {
        "time": [f"{to_datetime(reading.time_ms, zone):%Y-%m-%d %H:%M:%S}" for reading in plotted],
        "inline": [
            round((reading.register_kwh - plotted[0].register_kwh) / display.unit_kwh, 9) for reading in plotted
        ],
        "ours": [round((kwh - ours_kwh[0]) / display.unit_kwh, 9) for kwh in ours_kwh],
        "parts": [
            {
                **part,
                "middle": f"{local(part['start']) + (local(part['end']) - local(part['start'])) / 2:%Y-%m-%d %H:%M:%S}",
            }
            for part in ([] if is_misread else check.parts)
        ],
    }
    # A misreading's first warning is its cause, which the verdict's sentences give already.
    remarks = check.warnings[1:] if is_misread else check.warnings[:]
    totals = outcome.totals
    if caution := outcome.caution():
        remarks.append(phrase("premises", percent=f"{caution.u95_percent:.1f}"))
    if totals.invalid_samples:
        remarks.append(phrase("invalid samples", invalid=totals.invalid_samples, count=totals.count))
    details = context.customer_details(outcome.track.site, outcome.track.name).model_dump()
    errors = (("energy", vars(check)), ("flow", check.flow), ("delta_t", check.delta_t))
    return context.write(
        "protocol.html",
        [outcome.track],
        check=check,
        details=[(t(name), details[name]) for name in _DETAIL_FIELDS if details[name] or name not in _ONLY_IF_GIVEN],
        sentences=[t.translate(sentence) for sentence in verdict_sentences(check)],
        times=[f"{t.format_time(local(time))} ({recording.timezone})" for time in (check.start, check.end)],
        shown=lambda kwh: t.localize_numbers(display.format(kwh, check.resolution_kwh)),
        measured=format_measured_energy(check, display),
        errors=[(name, error) for name, error in errors if error and not is_misread],
        setting=[*_mean_rows(check, t), *mounting_rows(outcome.installations[-1][1], t)],
        charts=charts | {"unit": display.unit},
        remarks=[text[:1].upper() + text[1:] for text in map(t.translate, remarks)],
        notes=recording.warnings + outcome.warnings(with_missing=False) + recording.assumptions,
    )


def format_measured_energy(check: MeterCheckResult, display: MeterDisplay) -> str:
    """Format our energy with its uncertainty, in the unit of the meter's display."""
    return format_with_u95(check.heat_kwh / display.unit_kwh, check.heat_u95_kwh / display.unit_kwh, display.unit)


def _mean_rows(check: MeterCheckResult, t: Translator) -> list[tuple[str, str]]:
    """Return the labels and texts of the mean flow and temperatures."""
    rows = [(t("flow mean"), t.localize_numbers(f"{check.flow_mean_m3h:.{3 if check.flow_mean_m3h < 1 else 2}f} m³/h"))]
    for name in ("t_supply_mean_c", "t_return_mean_c"):
        if (t_c := getattr(check, name)) is not None:
            rows.append((t.text_or(name, FIGURE_LABELS[name]), t.localize_numbers(f"{t_c:.1f} °C")))
    return rows
