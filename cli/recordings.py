"""Options and steps that the commands on recorded data share."""

from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar
from zoneinfo import ZoneInfo

import typer

from ..analysis.recordings import FOREVER_MS, Outcome, OutOfOrder, OwnStore, Recording, Window, open_books
from ..common.errors import InputError
from ..common.files import check_document
from ..config import Customer, Site, load_site, milliseconds
from . import parsers
from .common import default_site, local, progress, say, tell
from .parsers import number, text_option

if TYPE_CHECKING:
    from ..analysis.importers.logs import Weather
    from ..analysis.reports import Frame, Written
Result = TypeVar("Result")
_IMPOSSIBLE = ("not_liquid", "fluid_range", "sensor_fault", "flow_out_of_range", "spike")


SOURCE_HELP = "A state directory, an archive or a raw export; or other loggers' files, a folder or a zip of them."
SourcesArgument = Annotated[list[Path], typer.Argument(metavar="SOURCE...", help=SOURCE_HELP)]
OptionalSourcesArgument = Annotated[
    list[Path] | None, typer.Argument(metavar="[SOURCE...]", help=f"{SOURCE_HELP} Default: the site's store.")
]
StoreArgument = Annotated[
    Path | None,
    typer.Argument(metavar="[SOURCE]", help="An archive, a backup or a state directory. Default: the site's store."),
]
SitesOption = Annotated[
    list[str] | None, text_option("--site", "NAME", "Of a store with several. Again for each further name of one site.")
]
OffsetOption = Annotated[str | None, text_option("--offset", "TIME", "Add this to all times, as in +3d2h or -90min.")]
CustomerOption = Annotated[
    Path | None,
    text_option("--customer", "FILE", "TOML with name, address and so on. Default: [customer] of the site."),
]
WeatherOption = Annotated[Path | None, text_option("--weather", "FILE", "A weather service's outdoor temperatures.")]
WeatherColumnOption = Annotated[str | None, text_option("--weather-column", "COL", "If that is in doubt.")]
WeatherUnitOption = Annotated[str | None, text_option("--weather-unit", "UNIT", "Default: the file's, or C.")]
FromOption = Annotated[
    str | None, text_option("--from", "TIME", "Such as 2026-01-15, '15.01.2026 08:00', 2026-01 or yesterday.")
]
ToOption = Annotated[str | None, text_option("--to", "TIME", "A bare date or month means its start.")]
ReportOption = Annotated[Path | None, text_option("--report", "FILE", "Also write a report, as HTML or PDF.")]
CapacityOption = Annotated[
    float | None, number("--capacity", "KW", "The contracted capacity, for the hours above it.", 0.001, 1e7)
]
TargetOption = Annotated[float | None, number("--target-delta-t", "K", "For the excess volume.", 0.1, 200)]
DesignOption = Annotated[
    float | None, number("--design-outdoor", "°C", "For the power that the heat signature gives there.", -60, 20)
]
LanguageOption = Annotated[Literal["en", "de"], typer.Option("--lang", case_sensitive=False, help="Of the document.")]


def agreed(
    capacity_kw: float | None, target_delta_t_k: float | None, design_outdoor_c: float | None
) -> dict[str, float]:
    """The keys of a point's contract that flags replace."""
    given = {"capacity_kw": capacity_kw, "target_delta_t_k": target_delta_t_k, "design_outdoor_c": design_outdoor_c}
    return {name: value for name, value in given.items() if value is not None}


def optional_site(config: Path | None) -> Site | None:
    return load_site(config) if config else None


def open_store_and_site(source: Path | None, config: Path | None, offset: str | None) -> tuple[OwnStore, Site | None]:
    """A source needs no site file."""
    site = optional_site(config or (None if source else default_site()))
    return open_books(source, site, offset_ms(offset, source or Path("the store"))), site


def offset_ms(offset: str | None, path: Path) -> int:
    if offset is None:
        return 0
    from ..analysis.importers.logs import whole_offset_ms  # loads polars

    return whole_offset_ms([offset], path)


def weather(path: Path | None, column: str | None, unit: str | None) -> "Weather | None":
    from ..analysis.importers.logs import read_weather  # loads polars

    if (column or unit) and not path:
        raise InputError("--weather-column and --weather-unit are for the file of --weather; give that too")
    return path and read_weather(path, column, unit)


def frame(
    path: Path,
    recording: Recording,
    language: Literal["en", "de"],
    customer: Path | None,
    weather: "Weather | None" = None,
) -> "Frame":
    """Call it before the work, since a file may be refused."""
    from ..analysis.reports import Frame  # loads polars

    check_document(path, recording.path, customer)
    inputs = [(f"{weather.name} ({weather.column})", weather.sha256)] if weather else []
    return Frame(path, recording, language, customer and Customer.read(customer), inputs)


def written(document: "Written") -> Path:
    if document.warning:
        tell(f"heatclamp: {document.warning}")
    return document.path


def time_ms(flag: str, text: str, timezone: str) -> int:
    try:
        when = parsers.when(text, datetime.now(ZoneInfo(timezone)))
    except ValueError:
        raise InputError(
            f"{flag}: cannot read {text}; write it as 2026-01-15, '15.01.2026 08:00', 2026-01 or yesterday"
        ) from None
    if not 1900 < when.year < 3000:
        raise InputError(f"{flag}: {text} is too far from now; check the year")
    if when.tzinfo is None:
        when = when.replace(tzinfo=ZoneInfo(timezone))
        if when.utcoffset() != when.replace(fold=1).utcoffset():
            raise InputError(f"{flag}: {text} falls in a change of {timezone}'s clocks; add its offset, as in +01:00")
    return milliseconds(when)


def window(start: str | None, end: str | None, timezone: str) -> Window:
    start_ms = time_ms("--from", start, timezone) if start else -FOREVER_MS
    end_ms = time_ms("--to", end, timezone) if end else FOREVER_MS
    if end_ms <= start_ms:
        raise InputError("--to must be later than --from")
    return Window(start_ms, end_ms)


def patiently(recording: Recording, work: Callable[[Callable[[], None]], Result]) -> Result:
    """Do the work, which gets a function to call between batches. If a log needs sorting, do it again."""
    with progress(f"Reading {recording.path.name.replace('[', '(')}") as show:
        try:
            result = work(lambda: show(recording.share_read))
        except OutOfOrder:
            result = work(lambda: show(recording.share_read))
    recording.conclude()
    return result


def require_samples(recording: Recording, outcomes: list[Outcome]) -> None:
    """Of another logger's file, also that they are not mostly impossible, which a wrong unit or column makes them."""
    from ..analysis.importers.logs import ForeignLog  # loads polars

    recording.conclude()
    if not any(outcome.start_ms is not None for outcome in outcomes):
        hint = recording.warnings[0] if recording.warnings else "check --from, --to and --point"
        raise InputError(f"{recording.name}: has no samples in that period; {hint}")
    if not isinstance(recording, ForeignLog):
        return
    totals = sum((outcome.totals for outcome in outcomes[1:]), outcomes[0].totals)
    causes = "; ".join(recording.warnings + outcomes[0].warnings()[:1])
    impossible = sum(seen.samples for one in outcomes for name, seen in one.flags.items() if name in _IMPOSSIBLE)
    if not totals.samples:
        raise InputError(f"{recording.name}: no row gives a valid sample: {causes}")
    if impossible > totals.samples:
        raise InputError(
            f"{recording.name}: most rows are impossible as they are read; check the columns and units: {causes}"
        )
    spans_s = (
        sum(one.end_ms - one.start_ms for one in outcomes if one.end_ms is not None and one.start_ms is not None) / 1000
    )
    if 0 < spans_s <= totals.missing_s and not totals.volume_m3:
        raise InputError(
            f"{recording.name}: no two valid rows lie within the gap limit; check the time, and --max-gap: {causes}"
        )


def say_assumed(recording: Recording) -> None:
    if recording.assumed:
        say("Assumed")
        for line in recording.assumed:
            say(f"  {line}")
        say()


def say_warnings(warnings: list[str], timezone: str = "UTC") -> None:
    for warning in warnings:
        say(f"Warning: {local(warning, timezone)}")
