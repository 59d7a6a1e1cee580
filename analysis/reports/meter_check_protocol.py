"""The protocol of a meter check, for the customer."""

from datetime import datetime
from typing import get_args
from zoneinfo import ZoneInfo

from ...config import moment
from ...models.rounding import with_u95
from ...ui import LABELS, Phrase, Words, phrase
from ..recordings import Outcome
from .document_context import Frame
from .html_file import Written
from .installation_rows import mounting_rows
from .meter_check import Verification
from .misreadings import Cause
from .registers import Display, Registers

_CHART_POINTS = 500
_ASKED = ("number", "name", "address", "place", "meter", "serial", "operator", "tester", "equipment")
_ONLY_IF_GIVEN = ("address", "operator")  # the others become lines to fill in by hand


def verdict_in_words(check: Verification) -> list[Phrase]:
    """The error, the limit that was used, the other one, and the next step."""
    if check.undecided_by in get_args(Cause):
        return [phrase("no verdict", cause=check.warnings[0]), phrase(f"next {check.undecided_by}")]
    used, other = ("in service", "new") if check.in_service else ("new", "in service")
    error = {"error": f"{abs(check.error_percent):.1f}", "u95": f"{check.error_u95_percent:.1f}"}
    step = check.undecided_by or ("too short" if check.too_short and check.verdict == "inconclusive" else check.verdict)
    return [
        phrase("reads less" if check.error_percent < 0 else "reads more", **error),
        phrase(f"limit {used}", limit=f"{check.limit_percent:.1f}"),
        phrase(f"other {other}", limit=f"{check.other_limit_percent:.1f}", verdict=phrase(check.other_verdict)),
        phrase(f"next {step}"),
    ]


def write_protocol(
    frame: Frame, outcome: Outcome, registers: Registers, check: Verification, display: Display
) -> Written:
    words, recording = frame.words, frame.recording
    zone, is_misread = ZoneInfo(recording.timezone), check.undecided_by in get_args(Cause)

    def local(text: str) -> datetime:
        return datetime.fromisoformat(text).astimezone(zone).replace(tzinfo=None)

    anchors = registers.anchors or registers.ends
    shown = [*anchors[:-1][:: len(anchors) // _CHART_POINTS + 1], anchors[-1]]
    ours_kwh = [getattr(one.totals, f"{check.kind}_kwh") for one in shown]
    ours_kwh[-1] = max(ours_kwh[-1], ours_kwh[0] + check.heat_kwh)  # with what was estimated for gaps
    charts = {
        "time": [f"{moment(one.time_ms, zone):%Y-%m-%d %H:%M:%S}" for one in shown],
        "inline": [round((one.register_kwh - shown[0].register_kwh) / display.unit_kwh, 9) for one in shown],
        "ours": [round((kwh - ours_kwh[0]) / display.unit_kwh, 9) for kwh in ours_kwh],
        "parts": [
            {
                **one,
                "middle": f"{local(one['start']) + (local(one['end']) - local(one['start'])) / 2:%Y-%m-%d %H:%M:%S}",
            }
            for one in ([] if is_misread else check.parts)
        ],
    }
    remarks, totals = check.warnings[1:] if is_misread else check.warnings[:], outcome.totals
    if caution := outcome.caution():
        remarks.append(phrase("premises", percent=f"{caution.u95_percent:.1f}"))
    if totals.invalid_samples:
        remarks.append(phrase("invalid samples", invalid=totals.invalid_samples, count=totals.count))
    details = frame.details(outcome.track.site, outcome.track.name).model_dump()
    errors = (("energy", vars(check)), ("flow", check.flow), ("delta_t", check.delta_t))
    return frame.write(
        "protocol.html",
        [outcome.track],
        check=check,
        details=[(words(name), details[name]) for name in _ASKED if details[name] or name not in _ONLY_IF_GIVEN],
        sentences=[words.said(one) for one in verdict_in_words(check)],
        times=[f"{words.time(local(one))} ({recording.timezone})" for one in (check.start, check.end)],
        shown=lambda kwh: words.figure(display.text(kwh, check.resolution_kwh)),
        measured=measured_in_words(check, display),
        errors=[(name, one) for name, one in errors if one and not is_misread],
        setting=[*_means(check, words), *mounting_rows(outcome.installations[-1][1], words)],
        charts=charts | {"unit": display.unit},
        remarks=[text[:1].upper() + text[1:] for text in map(words.said, remarks)],
        notes=recording.warnings + outcome.warnings(with_missing=False) + recording.assumed,
    )


def measured_in_words(check: Verification, display: Display) -> str:
    return with_u95(check.heat_kwh / display.unit_kwh, check.heat_u95_kwh / display.unit_kwh, display.unit)


def _means(check: Verification, t: Words) -> list[tuple[str, str]]:
    rows = [(t("flow mean"), t.figure(f"{check.flow_mean_m3h:.{3 if check.flow_mean_m3h < 1 else 2}f} m³/h"))]
    for name in ("t_supply_mean_c", "t_return_mean_c"):
        if (t_c := getattr(check, name)) is not None:
            rows.append((t.otherwise(name, LABELS[name]), t.figure(f"{t_c:.1f} °C")))
    return rows
