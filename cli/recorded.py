"""Options and steps that the commands on recorded data share."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

import typer

from .common import number, progress, say

if TYPE_CHECKING:
    from ..analysis.recordings import Outcome, Recording, Window
    from ..daemon.site import Site
    from ..models import Fluid

Result = TypeVar("Result")


def _text(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help)


SOURCE_HELP = "A state directory, a raw export, or another logger's file."
FromOption = Annotated[str | None, _text("--from", "TIME", "Such as 2026-01-15 or '2026-01-15 08:00+01:00'.")]
ToOption = Annotated[str | None, _text("--to", "TIME", "A bare date means its start.")]
ReportOption = Annotated[Path | None, _text("--report", "FILE", "Also write an HTML report.")]

DecimalOption = Annotated[Literal[".", ","] | None, _text("--decimal", "MARK", "A point or a comma.")]
SheetOption = Annotated[str | None, _text("--sheet", "NAME", "Of a workbook.")]

FluidOption = Annotated[
    str | None, _text("--fluid", "KIND:SHARE", "As propylene_glycol:30mass or ethylene_glycol:35vol. Default: water.")
]

# By the field of LogOptions that each fills.
_LOG_FLAGS = {
    "time": Annotated[list[str] | None, _text("--time", "COL", "By name or number; twice if date and time are apart.")],
    "flow": Annotated[str | None, _text("--flow", "COL", "The flow.")],
    "flow_unit": Annotated[
        str | None, _text("--flow-unit", "UNIT", "m3/h, m3/s, l/h, l/min, l/s, kg/s, kg/h, t/h, gpm.")
    ],
    "supply": Annotated[str | None, _text("--supply", "COL", "The supply temperature.")],
    "return_": Annotated[str | None, _text("--return", "COL", "The return temperature.")],
    "ambient": Annotated[str | None, _text("--ambient", "COL", "For a point whose ambient_c is a channel.")],
    "temperature_unit": Annotated[str | None, _text("--temperature-unit", "UNIT", "C, K, F or ohm.")],
    "timezone": Annotated[
        str | None, _text("--timezone", "ZONE", "Of times without one. Default: the site's, or UTC.")
    ],
    "time_format": Annotated[
        str | None, _text("--time-format", "FORMAT", "As for strptime, or dmy, mdy, epoch, excel, elapsed.")
    ],
    "decimal": DecimalOption,
    "sheet": SheetOption,
    "max_gap_s": Annotated[float | None, number("--max-gap", "S", "Default: five typical steps.", 0.001, 1e9)],
    "fluid": FluidOption,
    "flow_sensor_in": Annotated[
        Literal["supply", "return"] | None,
        typer.Option("--flow-sensor-in", case_sensitive=False, help="Default: return."),
    ],
}


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags for another logger's file. It gets them together, as its argument `options`."""

    def with_options(**arguments: Any) -> None:
        from ..analysis.logs import LogOptions
        from ..daemon.errors import InputError
        from ..daemon.site import zone_name

        given = {name: value for name in _LOG_FLAGS if (value := arguments.pop(name)) is not None}
        try:
            given |= {"timezone": zone_name(given["timezone"])} if "timezone" in given else {}
        except ValueError as error:
            raise InputError(f"--timezone: {error}") from None
        given |= {"fluid": fluid(given["fluid"])} if "fluid" in given else {}
        command(**arguments, options=LogOptions(**given))

    own = [one for one in inspect.signature(command).parameters.values() if one.name != "options"]
    more = [inspect.Parameter(name, own[0].kind, default=None, annotation=kind) for name, kind in _LOG_FLAGS.items()]
    with_options.__name__, with_options.__doc__ = command.__name__, command.__doc__
    with_options.__annotations__ = {one.name: one.annotation for one in own + more}
    setattr(with_options, "__signature__", inspect.Signature(own + more))  # noqa: B010 (typer reads it)
    return with_options


def fluid(text: str) -> "Fluid":
    import re

    from pydantic import ValidationError

    from ..daemon.errors import InputError
    from ..models import Fluid

    share_of = r"(\d{1,3}(?:[.,]\d{1,9})?) ?%?[ :_-]?(?:by )?(mass|vol(?:ume)?)?"
    pattern = rf"water|(propylene|ethylene)(?:[ _-]?glycol)?[ :=,]+{share_of}"
    if not (found := re.fullmatch(pattern, text.strip().lower())):
        raise InputError(f"--fluid: cannot read {text}; write water, propylene_glycol:30mass or ethylene_glycol:35vol")
    if not found[1]:
        return Fluid(kind="water")
    if not found[3]:
        raise InputError(f"--fluid: is that by mass or by volume? Write {found[2]}mass or {found[2]}vol")
    share = {"mass_percent" if found[3] == "mass" else "volume_percent": float(found[2].replace(",", "."))}
    try:
        return Fluid.model_validate({"kind": f"{found[1]}_glycol"} | share)
    except ValidationError:
        raise InputError(f"--fluid: {text} is outside the data; give 1 to 60 % by mass") from None


def optional_site(config: Path | None) -> "Site | None":
    from ..daemon.site import load_site

    return load_site(config) if config else None


def time_ms(flag: str, text: str, timezone: str) -> int:
    from datetime import datetime
    from zoneinfo import ZoneInfo

    from ..daemon.errors import InputError
    from ..daemon.site import milliseconds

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
    from ..analysis.recordings import FOREVER_MS, Window
    from ..daemon.errors import InputError

    start_ms = time_ms("--from", start, timezone) if start else -FOREVER_MS
    end_ms = time_ms("--to", end, timezone) if end else FOREVER_MS
    if end_ms <= start_ms:
        raise InputError("--to must be later than --from")
    return Window(start_ms, end_ms)


def patiently(recording: "Recording", work: Callable[[Callable[[], None]], Result]) -> Result:
    """Do the work, which gets a function to call between batches. If a log needs sorting, do it again."""
    from ..analysis.recordings import OutOfOrder

    with progress(f"Reading {recording.path.name.replace('[', '(')}") as show:
        try:
            return work(lambda: show(recording.share_read))
        except OutOfOrder:
            return work(lambda: show(recording.share_read))


def require_samples(recording: "Recording", outcomes: "list[Outcome]") -> None:
    from ..analysis.logs import ForeignLog
    from ..daemon.errors import InputError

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
