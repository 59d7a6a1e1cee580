"""The flags that say how to read other loggers' files."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from ..analysis import log_flags
from ..analysis.recordings import Recording
from .common import echo_err
from .flag_groups import FlagGroup, with_flag_groups
from .parsers import number_option, text_option

LOG_FLAGS_HEADING = "Options for other loggers' files"
DecimalOption = Annotated[Literal[".", ","] | None, text_option("--decimal", "MARK", "A point or a comma.")]
SheetOption = Annotated[str | None, text_option("--sheet", "NAME", "Of a workbook.")]
FluidOption = Annotated[
    str | None,
    text_option(
        "--fluid",
        "KIND:SHARE",
        "As propylene_glycol:30mass or ethylene_glycol:35vol. Default: the site file's, or water.",
    ),
]


def _parse_encoding(name: str | None) -> str | None:
    try:
        return name and log_flags.parse_encoding(name)
    except LookupError as error:
        raise typer.BadParameter(str(error)) from None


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
LOG_FLAGS = {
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
        typer.Option("--flow-sensor-in", case_sensitive=False, help="Default: the site file's, or return."),
    ],
    "mapping": Annotated[Path | None, text_option("--mapping", "FILE", "Read the log as --save-mapping has noted.")],
    "save_mapping": Annotated[
        Path | None, text_option("--save-mapping", "FILE", "Keep columns, units and flags for the next log.")
    ],
}


class LogFlags(log_flags.LogFlags):
    """The flags for logs on the command line, where a terminal can ask about what is in doubt."""

    def settle_questions(self, attempt: Callable[[], Recording]) -> Recording:
        from .log_prompts import run_with_prompts  # loads polars

        return run_with_prompts(self.values, attempt)

    def on_mapping_saved(self) -> None:
        echo_err(f"Wrote {self.save_mapping}")


def collect_log_flags(given: dict[str, Any]) -> LogFlags:
    """Return the flags for logs from the values that were given."""
    mapping, save_mapping = given.pop("mapping", None), given.pop("save_mapping", None)
    return LogFlags(given, mapping, save_mapping)


# Gives a command the flags for another logger's file. It gets them together, as its argument `flags`.
with_log_flags = with_flag_groups(FlagGroup(LOG_FLAGS_HEADING, LOG_FLAGS), collect=collect_log_flags)


def log_option(flag: str, metavar: str, help: str) -> Any:
    """Return an option of one command that is only for other loggers' files."""
    return typer.Option(flag, metavar=metavar, help=help, rich_help_panel=LOG_FLAGS_HEADING)
