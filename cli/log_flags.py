"""The flags that say how to read other loggers' files, and opening a recording with them.

The importers load polars, which `simulate` and `budget` do not usually need. So they are imported only to open files.
"""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from pydantic import ValidationError

from ..analysis.recordings import Recording
from ..common.errors import InputError
from ..common.files import check_document_path, check_output_path
from ..common.numbers import parse_number
from ..config import Site, canonical_zone_name
from ..config.billing_meter import energy_unit
from ..models import Fluid
from .common import echo_err
from .flag_groups import FlagGroup, with_flag_groups
from .parsers import number_option, text_option

if TYPE_CHECKING:
    from ..analysis.importers.logs import LogOptions
LOG_FLAGS_HEADING = "Options for other loggers' files"
DecimalOption = Annotated[Literal[".", ","] | None, text_option("--decimal", "MARK", "A point or a comma.")]
SheetOption = Annotated[str | None, text_option("--sheet", "NAME", "Of a workbook.")]
FluidOption = Annotated[
    str | None,
    text_option("--fluid", "KIND:SHARE", "As propylene_glycol:30mass or ethylene_glycol:35vol. Default: water."),
]


def _parse_encoding(name: str | None) -> str | None:
    """Return Python's name for a text encoding. UTF-8 becomes utf-8-sig, which also skips a byte order mark."""
    try:
        b"time".decode(name or "utf-8", "replace")
        return name and codecs.lookup(name).name.replace("utf-8", "utf-8-sig").replace("-sig-sig", "-sig")
    except (LookupError, ValueError):
        raise typer.BadParameter(
            f"{name} is unknown; give one such as cp1250, cp1251, cp850, gbk or shift_jis"
        ) from None


EncodingOption = Annotated[
    str | None,
    typer.Option(
        "--encoding",
        metavar="NAME",
        callback=_parse_encoding,
        help="Such as cp1250 or gbk. Default: Unicode or Windows-1252, whichever fits.",
    ),
]

# The flags, by the field of LogOptions that each fills. The last two are fields of LogFlags instead.
_FLAGS = {
    "time": Annotated[
        list[str] | None, text_option("--time", "COL", "By name or number; again for each further part of it.")
    ],
    "flow": Annotated[str | None, text_option("--flow", "COL", "The flow, a volume register or pulses.")],
    "flow_unit": Annotated[
        str | None,
        text_option(
            "--flow-unit", "UNIT", "Such as l/h, kg/s, 'imp gpm', '0.1 l/min'; m3 for a register; '10 l' a pulse."
        ),
    ],
    "flow_counts": Annotated[
        Literal["total", "step"] | None,
        typer.Option("--flow-counts", case_sensitive=False, help="A volume is a running total, or that of each row."),
    ],
    "supply": Annotated[str | None, text_option("--supply", "COL", "The supply temperature.")],
    "return_": Annotated[str | None, text_option("--return", "COL", "The return temperature.")],
    "ambient": Annotated[str | None, text_option("--ambient", "COL", "For a point whose ambient_c is a channel.")],
    "outdoor": Annotated[
        str | None, text_option("--outdoor", "COL", "The outdoor temperature, for the heat signature.")
    ],
    "temperature_unit": Annotated[
        str | None, text_option("--temperature-unit", "UNIT", "C, K, F, ohm, or '0.1 C' for tenths.")
    ],
    "meter": Annotated[str | None, text_option("--meter", "NAME", "Of several in one file; or all.")],
    "meter_column": Annotated[str | None, text_option("--meter-column", "COL", "The column that names the meters.")],
    "timezone": Annotated[
        str | None,
        text_option(
            "--timezone", "ZONE", "Of times without one, as Europe/Berlin or UTC+1. Default: the site's, or UTC."
        ),
    ],
    "time_format": Annotated[
        str | None,
        text_option("--time-format", "FORMAT", "As for strptime, or dmy, mdy, epoch, excel, elapsed, elapsed-5min."),
    ],
    "offset": Annotated[
        list[str] | None,
        text_option(
            "--offset", "FILE=TIME", "Add this to a file's times, as in temps.csv=+90s; for an archive, +3d2h."
        ),
    ],
    "encoding": EncodingOption,
    "decimal": DecimalOption,
    "sheet": SheetOption,
    "max_gap_s": Annotated[float | None, number_option("--max-gap", "S", "Default: five typical steps.", 0.001, 1e9)],
    "fluid": FluidOption,
    "flow_sensor_in": Annotated[
        Literal["supply", "return"] | None,
        typer.Option("--flow-sensor-in", case_sensitive=False, help="Default: return."),
    ],
    "mapping": Annotated[Path | None, text_option("--mapping", "FILE", "Read the log as --save-mapping has noted.")],
    "save_mapping": Annotated[
        Path | None, text_option("--save-mapping", "FILE", "Keep columns, units and flags for the next log.")
    ],
}


@dataclass
class LogFlags:
    """The flags for logs that were given. `values` holds them as typed, by the fields of LogOptions."""

    values: dict[str, Any] = field(default_factory=dict)
    mapping: Path | None = None
    save_mapping: Path | None = None
    default_zone: str | None = None
    is_for_playback: bool = False  # the readings are passed on as they are, and no heat is computed from them

    def add(self, **more: Any) -> None:
        """Add further values, leaving out those that are None."""
        self.values |= {name: value for name, value in more.items() if value is not None}

    def refuse(self, name: str, reason: str) -> None:
        """Raise InputError if the flag for this field of LogOptions was given, since it would have no effect."""
        if name in self.values:
            from ..analysis.importers.logs import flag_for_field  # loads polars

            raise InputError(f"{flag_for_field(name)} has no effect, since {reason}; leave it out")

    def open(
        self,
        paths: Sequence[Path],
        site: Site | None = None,
        point: str | None = None,
        report: Path | None = None,
        as_recorded: bool = False,
        uses_outdoor: bool = False,
    ) -> Recording:
        """Open a recording with these flags, and save the mapping if that was asked for.

        On a terminal, it asks about what is in doubt. `report` is a file that the command will write, and is checked
        here so that it replaces no input. `as_recorded` keeps the settings of a recording of our own.
        `uses_outdoor` says that the command has a use for the log's outdoor temperature.
        """
        from ..analysis.importers.logs import ForeignLog, read_mapping, write_mapping  # loads polars
        from ..analysis.sources import open_recording  # loads polars
        from .log_prompts import run_with_prompts  # loads polars

        self._refuse_idle_flags(uses_outdoor)
        from_mapping = read_mapping(self.mapping) if self.mapping else {}
        recording = run_with_prompts(
            self.values, lambda: open_recording(paths, self._log_options(from_mapping), site, point, as_recorded)
        )
        try:
            if isinstance(recording, ForeignLog) and not (recording.needs_ambient or self.is_for_playback):
                self.refuse("ambient", "only a site file's point whose ambient_c is a channel uses it")
            inputs = [*paths, site and site.path, *(recording.input_paths if isinstance(recording, ForeignLog) else ())]
            if report:
                check_document_path(report, *inputs, self.mapping)
            if self.save_mapping:
                if not isinstance(recording, ForeignLog):
                    raise InputError("--save-mapping is for other loggers' files; leave it out")
                check_output_path(self.save_mapping, *inputs)
                write_mapping(self.save_mapping, recording, from_mapping | self.values)
                echo_err(f"Wrote {self.save_mapping}")
        except BaseException:
            recording.close()
            raise
        if "timezone" in self.values and not isinstance(recording, ForeignLog):
            recording.timezone = parse_zone(self.values["timezone"])
        return recording

    def _refuse_idle_flags(self, uses_outdoor: bool) -> None:
        """Raise InputError for a flag that can have no effect, whatever the source holds."""
        for name, value in self.values.items():
            texts = value if isinstance(value, list) else [value]
            if any(isinstance(text, str) and not text.strip() for text in texts):
                self.refuse(name, "it is empty")
        if "reference_unit" in self.values and "reference" not in self.values:
            try:
                energy_unit(self.values["reference_unit"])
            except ValueError:
                raise InputError("--reference-unit: is no unit of energy; give one such as kWh, MWh or GJ") from None
        if "reference_volume" not in self.values:
            self.refuse("reference_volume_unit", "it is for the log's column that --reference-volume names")
        if not (uses_outdoor or self.is_for_playback):
            self.refuse("outdoor", "only the heat signature of `replay` without --weather uses it")
        if self.is_for_playback:
            for name in ("fluid", "flow_sensor_in"):
                self.refuse(name, "the readings are played as they are")

    def _log_options(self, from_mapping: dict[str, Any]) -> "LogOptions":
        """Return the options for the importer. A flag overrides the mapping, and that overrides the default zone."""
        from ..analysis.importers.logs import LogOptions  # loads polars

        options: dict[str, Any] = {"timezone": self.default_zone} if self.default_zone else {}
        options |= from_mapping | self.values
        parsers = {"timezone": parse_zone, "fluid": parse_fluid, "encoding": _parse_encoding}
        try:
            options |= {name: parse(options[name]) for name, parse in parsers.items() if name in options}
        except typer.BadParameter as error:
            raise InputError(f"{self.mapping}: encoding: {error}") from None
        return LogOptions(**options, from_mapping=frozenset(from_mapping.keys() - self.values.keys()))


def _collect_log_flags(given: dict[str, Any]) -> LogFlags:
    mapping, save_mapping = given.pop("mapping", None), given.pop("save_mapping", None)
    return LogFlags(given, mapping, save_mapping)


# Gives a command the flags for another logger's file. It gets them together, as its argument `flags`.
with_log_flags = with_flag_groups(FlagGroup(LOG_FLAGS_HEADING, _FLAGS), collect=_collect_log_flags)


def log_option(flag: str, metavar: str, help: str) -> Any:
    """Return an option of one command that is only for other loggers' files."""
    return typer.Option(flag, metavar=metavar, help=help, rich_help_panel=LOG_FLAGS_HEADING)


def parse_zone(name: str) -> str:
    """Return the canonical name of the time zone of --timezone, which may also be an offset such as UTC+1."""
    if offset := re.fullmatch(r"(?i)\s*(?:utc|gmt)? ?([+-])0?(\d\d?)(?::?00)?\s*", name):
        name = f"Etc/GMT{'-' if offset[1] == '+' else '+'}{offset[2]}"  # these names have the opposite sign
    try:
        return canonical_zone_name(name)
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None


def parse_fluid(text: str) -> Fluid:
    """Parse the value of --fluid: water, or a glycol with its share by mass or by volume."""
    share_pattern = r"(\d{1,3}(?:[.,]\d{1,9})?) ?%?[ :_-]?(?:by )?(mass|vol(?:ume)?)?"
    pattern = rf"water|(propylene|ethylene)(?:[ _-]?glycol)?[ :=,]+{share_pattern}"
    if not (match := re.fullmatch(pattern, text.strip().lower())):
        raise InputError(f"--fluid: cannot read {text}; write water, propylene_glycol:30mass or ethylene_glycol:35vol")
    glycol, percent, basis = match.groups()
    if not glycol:
        return Fluid(kind="water")
    if not basis:
        raise InputError(f"--fluid: is that by mass or by volume? Write {percent}mass or {percent}vol")
    share = {"mass_percent" if basis == "mass" else "volume_percent": parse_number(percent, may_have_thousands=False)}
    try:
        return Fluid.model_validate({"kind": f"{glycol}_glycol"} | share)
    except ValidationError:
        raise InputError(f"--fluid: {text} is outside the data; give 1 to 60 % by mass") from None
