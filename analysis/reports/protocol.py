"""The protocol of a meter check, for the customer."""

from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from ...daemon.inputs import Table, explain, read_toml
from ...daemon.site import moment
from ...models.rounding import with_u95
from ..recordings import Outcome, Recording
from .html_file import write_document
from .meter_check import Verification
from .registers import Registers
from .wording import Language, Phrase, Words, phrase

_CHART_POINTS = 500


class MeterDetails(Table):
    """What is left out becomes a line to fill in by hand."""

    number: str | int = ""
    customer: str = ""
    place: str = ""
    meter: str = ""
    serial: str | int = ""
    tester: str = ""
    equipment: str = ""


def load_meter_details(path: Path | None) -> MeterDetails:
    try:
        return MeterDetails.model_validate(read_toml(path)) if path else MeterDetails()
    except ValidationError as error:
        raise explain(path or "", MeterDetails, error) from None


def verdict_in_words(check: Verification) -> list[Phrase]:
    """The error, the limit that was used, the other one, and the next step."""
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
    path: Path,
    recording: Recording,
    outcome: Outcome,
    registers: Registers,
    check: Verification,
    details: MeterDetails,
    language: Language,
) -> None:
    words, zone = Words(language), ZoneInfo(recording.timezone)

    def local(text: str) -> datetime:
        return datetime.fromisoformat(text).astimezone(zone).replace(tzinfo=None)

    anchors = registers.anchors or registers.ends
    shown = [*anchors[:-1][:: len(anchors) // _CHART_POINTS + 1], anchors[-1]]
    ours_kwh = [getattr(one.totals, f"{check.kind}_kwh") for one in shown]
    charts = {
        "time": [f"{moment(one.time_ms, zone):%Y-%m-%d %H:%M:%S}" for one in shown],
        "inline": [round(one.register_kwh - shown[0].register_kwh, 6) for one in shown],
        "ours": [round(kwh - ours_kwh[0], 6) for kwh in ours_kwh],
        "parts": [
            {
                **one,
                "middle": f"{local(one['start']) + (local(one['end']) - local(one['start'])) / 2:%Y-%m-%d %H:%M:%S}",
            }
            for one in check.parts
        ],
    }
    remarks, totals = list(check.warnings), outcome.totals
    if caution := outcome.caution():
        remarks.append(phrase("premises", percent=f"{caution.u95_percent:.1f}"))
    if totals.invalid_samples:
        remarks.append(phrase("invalid samples", invalid=totals.invalid_samples, count=totals.count))
    write_document(
        path,
        "protocol.html",
        recording.inputs(),
        language,
        check=check,
        details=details,
        sentences=[words.said(one) for one in verdict_in_words(check)],
        times=[f"{words.time(local(one))} ({recording.timezone})" for one in (check.start, check.end)],
        measured=with_u95(check.heat_kwh, check.heat_u95_kwh, "kWh"),
        errors=[
            (name, one)
            for name, one in (("energy", vars(check)), ("flow", check.flow), ("delta_t", check.delta_t))
            if one
        ],
        charts=charts,
        remarks=[text[:1].upper() + text[1:] for text in map(words.said, remarks)],
        notes=recording.warnings + outcome.warnings() + recording.assumed,
    )
