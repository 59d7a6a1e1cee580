"""The options and steps that the commands on recorded data share.

The importers and the reports load polars, which `finish`, `correct` and others do not need. So those two are imported
only where they are used.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, TypeVar
from zoneinfo import ZoneInfo

import typer

from ..analysis.recordings import Recording, StoreRecording
from ..common.errors import InputError
from ..common.files import check_document_path
from ..config import FOREVER_MS, PERIOD_EXAMPLES, CustomerSettings, Site, Window, load_site, to_datetime
from ..models.operation.short_peaks import MAX_WINDOW_S, MIN_WINDOW_S
from ..storage.ledger import Ledger, SettingsBasis
from ..ui import basis_phrase
from .common import default_site_path, echo, echo_err, localize_times, progress_bar
from .parsers import number_option, text_option

if TYPE_CHECKING:
    from ..analysis.importers.logs import Weather
    from ..analysis.reports import DocumentContext, WrittenDocument
Result = TypeVar("Result")


SOURCE_HELP = "A state directory, an archive or a raw export; or other loggers' files, a folder or a zip of them."
SourcesArgument = Annotated[list[Path], typer.Argument(metavar="SOURCE...", help=SOURCE_HELP)]
OptionalSourcesArgument = Annotated[
    list[Path] | None, typer.Argument(metavar="[SOURCE...]", help=f"{SOURCE_HELP} Default: the site's store.")
]
StoreArgument = Annotated[
    Path | None,
    typer.Argument(metavar="[SOURCE]", help="An archive, a backup or a state directory. Default: the site's store."),
]
StoresArgument = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="[SOURCE...]",
        help="State directories, backups, archives or folders of them. Default: the site's store.",
    ),
]
InfluxOption = Annotated[bool, typer.Option("--influx", help="Take the site file's bucket, beside any SOURCE.")]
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
PeriodOption = Annotated[str | None, text_option("--period", "NAME", f"Such as {PERIOD_EXAMPLES}.")]
FromOption = Annotated[
    str | None, text_option("--from", "TIME", "Such as 2026-01-15, '15.01.2026 08:00', 2026-01 or yesterday.")
]
ToOption = Annotated[
    str | None, text_option("--to", "TIME", "A bare date or month means its start, so it is left out.")
]
ReportOption = Annotated[
    Path | None, typer.Option("--output", "-o", "--report", metavar="FILE", help="Also write a report, as HTML or PDF.")
]
CapacityOption = Annotated[
    float | None, number_option("--capacity", "KW", "The contracted capacity, for the hours above it.", 0.001, 1e7)
]
TargetDeltaTOption = Annotated[float | None, number_option("--target-delta-t", "K", "For the excess volume.", 0.1, 200)]
DesignOutdoorOption = Annotated[
    float | None, number_option("--design-outdoor", "°C", "For the power that the heat signature gives there.", -60, 20)
]
PeakWindowOption = Annotated[
    float | None,
    number_option("--peak-window", "S", "Also give the peak over this time, such as 10s.", MIN_WINDOW_S, MAX_WINDOW_S),
]
LanguageOption = Annotated[Literal["en", "de"], typer.Option("--lang", case_sensitive=False, help="Of the document.")]


def contract_overrides(
    capacity_kw: float | None, target_delta_t_k: float | None, design_outdoor_c: float | None
) -> dict[str, float]:
    """Return the keys of a point's contract that were given as flags, with their values."""
    flags = {"capacity_kw": capacity_kw, "target_delta_t_k": target_delta_t_k, "design_outdoor_c": design_outdoor_c}
    return {name: value for name, value in flags.items() if value is not None}


def load_optional_site(config: Path | None) -> Site | None:
    """Load the site file, if one is given."""
    return load_site(config) if config else None


def open_ledger(
    sources: list[Path] | None,
    config: Path | None,
    offset: str | None = None,
    with_bucket: bool = False,
    needs_store: bool = True,
) -> Ledger:
    """Open the ledger of the given sources, or else of the site's own store. A source needs no site file.

    Without `needs_store`, the ledger may be empty, and no default site file is looked for.
    """
    if not config and (with_bucket or (not sources and needs_store)):
        config = default_site_path()
    if offset and (with_bucket or len(sources or ()) > 1):
        raise InputError("--offset is for the clock of one box; give one source")
    offset_ms = parse_offset_ms(offset, sources[0] if sources else Path("the store"))
    return Ledger(
        sources or (), load_optional_site(config), with_bucket=with_bucket, offset_ms=offset_ms, needs_store=needs_store
    )


def open_as_recorded(
    sources: list[Path] | None,
    config: Path | None,
    offset: str | None,
    sites: list[str] | None,
    with_bucket: bool = False,
) -> StoreRecording:
    """Open the ledger as a recording with its recorded settings. Its time zone is that of the named sites."""
    recording = StoreRecording(open_ledger(sources, config, offset, with_bucket))
    if sites:
        recording.timezone = min(recording.ledger.timezones(sites))
    return recording


def parse_offset_ms(offset: str | None, path: Path) -> int:
    """Return the value of --offset for the store at `path` in milliseconds, or 0 without one."""
    if offset is None:
        return 0
    from ..analysis.importers.logs import parse_store_offset_ms  # loads polars

    return parse_store_offset_ms([offset], path)


def load_weather(path: Path | None, column: str | None, unit: str | None) -> "Weather | None":
    """Read the outdoor temperatures of --weather, if that is given."""
    from ..analysis.importers.logs import read_weather  # loads polars

    if (column or unit) and not path:
        raise InputError("--weather-column and --weather-unit are for the file of --weather; give that too")
    return path and read_weather(path, column, unit)


def prepare_document(
    path: Path,
    recording: Recording,
    language: Literal["en", "de"],
    customer: Path | None,
    weather: "Weather | None" = None,
) -> "DocumentContext":
    """Check that a document can be written to `path`, and return what it needs beside the results.

    Call this before the long work, so that a bad path or customer file is refused early.
    """
    from ..analysis.reports import DocumentContext  # loads polars

    stores = [source.path for source in recording.ledger.stores] if isinstance(recording, StoreRecording) else []
    check_document_path(path, recording.path, *stores, customer)
    inputs = [(f"{weather.name} ({weather.column})", weather.sha256)] if weather else []
    return DocumentContext(path, recording, language, customer and CustomerSettings.read(customer), inputs)


def announce_document(document: "WrittenDocument") -> Path:
    """Print the warning of a document that was written, if it has one, and return its path."""
    if document.warning:
        echo_err(f"heatclamp: {document.warning}")
    return document.path


class ResultScope(NamedTuple):
    """The period that a result is of, and the settings that it rests on. Every result states both."""

    window: Window
    timezone: str
    basis: SettingsBasis | None = None  # None for work that computes nothing

    def as_dict(self) -> dict[str, Any]:
        """Return the keys `period` and `settings` of the result's JSON."""
        settings = {"settings": self.basis.as_dict()} if self.basis else {}
        return {"period": self.window.as_dict(self.timezone), **settings}

    def __str__(self) -> str:
        start, end = map(self._format_time, self.window)
        text = f"Period: from {start or 'the first sample'} up to {end or 'the last sample'} ({self.timezone})."
        return f"{text} {basis_phrase(self.basis)}" if self.basis else text

    def _format_time(self, time_ms: int) -> str | None:
        if abs(time_ms) == FOREVER_MS:
            return None
        local = to_datetime(time_ms, ZoneInfo(self.timezone))
        is_repeated = local.replace(fold=1 - local.fold).utcoffset() != local.utcoffset()
        return f"{local:%Y-%m-%d %H:%M:%S}".removesuffix(":00") + (f" {local:%Z}" if is_repeated else "")


def print_scope(scope: ResultScope, warnings: list[str]) -> None:
    """Print a result's period and settings, and then its warnings."""
    echo(str(scope))
    print_warnings(warnings, scope.timezone)


def run_with_progress(recording: Recording, work: Callable[[Callable[[], None]], Result]) -> Result:
    """Run `work` on a recording with a progress bar, and return its result."""
    with reading_progress(recording) as show_progress:
        return recording.run(work, show_progress)


def reading_progress(recording: Recording) -> AbstractContextManager[Callable[[float], None]]:
    """Return the progress bar for reading a recording."""
    return progress_bar(f"Reading {recording.path.name.replace('[', '(')}")


def print_assumptions(recording: Recording) -> None:
    """Print what was assumed in reading a recording, if anything."""
    if recording.assumptions:
        echo("Assumed")
        for line in recording.assumptions:
            echo(f"  {line}")
        echo()


def print_warnings(warnings: list[str], timezone: str = "UTC") -> None:
    """Print each warning, with its times as local times."""
    for warning in warnings:
        echo(f"Warning: {localize_times(warning, timezone)}")
