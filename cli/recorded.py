"""Options and steps that the commands on recorded data share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from .common import number, progress, say

if TYPE_CHECKING:
    from ..analysis.foreign_log import LogOptions
    from ..analysis.recording import Recording, Window
    from ..analysis.replay import Outcome
    from ..daemon.site import Site

Result = TypeVar("Result")


def _text(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help)


SOURCE_HELP = "A state directory, a raw export, or another logger's file."
FromOption = Annotated[str | None, _text("--from", "TIME", "Such as 2026-01-15 or '2026-01-15 08:00+01:00'.")]
ToOption = Annotated[str | None, _text("--to", "TIME", "A bare date means its start.")]
ReportOption = Annotated[Path | None, _text("--report", "FILE", "Also write an HTML report.")]

TimeOption = Annotated[list[str] | None, _text("--time", "COL", "Twice if date and time are apart.")]
FlowOption = Annotated[str | None, _text("--flow", "COL", "A column, by name or by number from 1.")]
FlowUnitOption = Annotated[
    str | None, _text("--flow-unit", "UNIT", "m3/h, m3/s, l/h, l/min, l/s, kg/s, kg/h, t/h or gpm.")
]
SupplyOption = Annotated[str | None, _text("--supply", "COL", "The supply temperature.")]
ReturnOption = Annotated[str | None, _text("--return", "COL", "The return temperature.")]
AmbientOption = Annotated[str | None, _text("--ambient", "COL", "For a point whose ambient_c is a channel.")]
TemperatureUnitOption = Annotated[str | None, _text("--temperature-unit", "UNIT", "C, K, F or ohm.")]
TimezoneOption = Annotated[
    str | None, _text("--timezone", "ZONE", "Of times without one. Default: the site's, or UTC.")
]
TimeFormatOption = Annotated[
    str | None, _text("--time-format", "FORMAT", "A strptime pattern, or dmy, mdy, epoch, epoch-ms, excel, elapsed.")
]
DecimalOption = Annotated[str | None, _text("--decimal", "MARK", "A point or a comma.")]
SheetOption = Annotated[str | None, _text("--sheet", "NAME", "Of a workbook.")]
MaxGapOption = Annotated[float | None, number("--max-gap", "S", "Default: five typical steps.", 0.001, 1e9)]
SideOption = Annotated[str | None, _text("--flow-sensor-in", "SIDE", "supply or return (the default).")]


def log_options(arguments: dict[str, Any]) -> "LogOptions":
    """From a command's `locals()`, whose names are those of the fields."""
    from dataclasses import fields

    from ..analysis.foreign_log import LogOptions
    from ..daemon.inputs import InputError
    from ..daemon.settings import zone_name

    given = {field.name: arguments[field.name] for field in fields(LogOptions) if arguments.get(field.name) is not None}
    for name, allowed in (("flow_sensor_in", ("supply", "return")), ("decimal", (".", ","))):
        if name in given:
            given[name] = given[name].lower()
            if given[name] not in allowed:
                raise InputError(f'--{name.replace("_", "-")}: give "{allowed[0]}" or "{allowed[1]}"')
    if "timezone" in given:
        try:
            given["timezone"] = zone_name(given["timezone"])
        except ValueError as error:
            raise InputError(f"--timezone: {error}") from None
    return LogOptions(**given)


def optional_site(config: Path | None) -> "Site | None":
    from ..daemon.site import load_site

    return load_site(config) if config else None


def time_ms(flag: str, text: str, timezone: str) -> int:
    from datetime import datetime
    from zoneinfo import ZoneInfo

    from ..daemon.calendar import milliseconds
    from ..daemon.inputs import InputError

    try:
        when = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"{flag}: cannot read {text}; write it as 2026-01-15 or '2026-01-15 08:00'") from None
    if not 1900 < when.year < 3000:
        raise InputError(f"{flag}: {text} is too far from now; check the year")
    if when.tzinfo is None:
        when = when.replace(tzinfo=ZoneInfo(timezone))
        if when.utcoffset() != when.replace(fold=1).utcoffset():
            raise InputError(f"{flag}: {text} falls in a change of {timezone}'s clocks; add its offset, as in +01:00")
    return milliseconds(when)


def window(start: str | None, end: str | None, timezone: str) -> "Window":
    from ..analysis.recording import FOREVER_MS, Window
    from ..daemon.inputs import InputError

    start_ms = time_ms("--from", start, timezone) if start else -FOREVER_MS
    end_ms = time_ms("--to", end, timezone) if end else FOREVER_MS
    if end_ms <= start_ms:
        raise InputError("--to must be later than --from")
    return Window(start_ms, end_ms)


def patiently(recording: "Recording", work: Callable[[Callable[[], None]], Result]) -> Result:
    """Do the work, which gets a function to call between batches. If a log needs sorting, do it again."""
    from ..analysis.recording import OutOfOrder

    with progress(f"Reading {recording.path.name.replace('[', '(')}") as show:
        try:
            return work(lambda: show(recording.share_read))
        except OutOfOrder:
            return work(lambda: show(recording.share_read))


def require_samples(recording: "Recording", outcomes: "list[Outcome]") -> None:
    from ..analysis.foreign_log import ForeignLog
    from ..daemon.inputs import InputError

    if not any(outcome.start_ms is not None for outcome in outcomes):
        hint = recording.warnings[0] if recording.warnings else "check --from, --to and --point"
        raise InputError(f"{recording.path}: has no samples in that period; {hint}")
    if isinstance(recording, ForeignLog) and not outcomes[0].totals.samples:
        causes = "; ".join(recording.warnings + outcomes[0].warnings()[:1])
        raise InputError(f"{recording.path}: no row gives a valid sample: {causes}")


def say_assumed(recording: "Recording") -> None:
    if recording.assumed:
        say("Assumed")
        for line in recording.assumed:
            say(f"  {line}")
        say()


def say_warnings(warnings: list[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}")
