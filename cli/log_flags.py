"""The flags that say how to read other loggers' files, and opening a source with them."""

import codecs
import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from pydantic import ValidationError

from ..analysis.recordings import Recording
from ..common.errors import InputError
from ..common.files import check_document, check_target
from ..config import Site, zone_name
from ..models import Fluid
from .common import tell
from .parsers import number, text_option

if TYPE_CHECKING:
    from ..analysis.importers.logs import LogOptions
DecimalOption = Annotated[Literal[".", ","] | None, text_option("--decimal", "MARK", "A point or a comma.")]
SheetOption = Annotated[str | None, text_option("--sheet", "NAME", "Of a workbook.")]
FluidOption = Annotated[
    str | None,
    text_option("--fluid", "KIND:SHARE", "As propylene_glycol:30mass or ethylene_glycol:35vol. Default: water."),
]


def _encoding(name: str | None) -> str | None:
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
        "--encoding", metavar="NAME", callback=_encoding, help="Such as cp1250 or gbk, if it is not Unicode or Western."
    ),
]

# By the field of LogOptions that each fills.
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
    "max_gap_s": Annotated[float | None, number("--max-gap", "S", "Default: five typical steps.", 0.001, 1e9)],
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
    """As they were typed, by the fields of LogOptions."""

    typed: dict[str, Any] = field(default_factory=dict)
    mapping: Path | None = None
    save_mapping: Path | None = None
    default_zone: str | None = None

    def add(self, **more: Any) -> None:
        self.typed |= {name: value for name, value in more.items() if value is not None}

    def open(
        self, paths: Sequence[Path], site: Site | None = None, point: str | None = None, report: Path | None = None
    ) -> Recording:
        """On a terminal it asks what is in doubt. `report` is a file that the command will write."""
        from ..analysis.importers.logs import ForeignLog, read_mapping, write_mapping  # loads polars
        from ..analysis.sources import open_recording  # loads polars
        from .log_prompts import until_answered  # loads polars

        kept = read_mapping(self.mapping) if self.mapping else {}
        recording = until_answered(self.typed, lambda: open_recording(paths, self._options(kept), site, point))
        try:
            inputs = [*paths, site and site.path, *(recording.locations if isinstance(recording, ForeignLog) else ())]
            if report:
                check_document(report, *inputs, self.mapping)
            if self.save_mapping:
                if not isinstance(recording, ForeignLog):
                    raise InputError("--save-mapping is for other loggers' files; leave it out")
                check_target(self.save_mapping, *inputs)
                write_mapping(self.save_mapping, recording, kept | self.typed)
                tell(f"Wrote {self.save_mapping}")
        except BaseException:
            recording.close()
            raise
        if "timezone" in self.typed and not isinstance(recording, ForeignLog):
            recording.timezone = read_zone(self.typed["timezone"])
        return recording

    def _options(self, kept: dict[str, Any]) -> "LogOptions":
        from ..analysis.importers.logs import LogOptions  # loads polars

        given: dict[str, Any] = {}
        given |= ({"timezone": self.default_zone} if self.default_zone else {}) | kept | self.typed
        try:
            readers = {"timezone": read_zone, "fluid": read_fluid, "encoding": _encoding}
            given |= {name: read(given[name]) for name, read in readers.items() if name in given}
        except typer.BadParameter as error:
            raise InputError(f"{self.mapping}: encoding: {error}") from None
        return LogOptions(**given, from_mapping=frozenset(kept.keys() - self.typed.keys()))


def with_log_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags for another logger's file. It gets them together, as its argument `flags`."""

    def with_flags(**arguments: Any) -> None:
        flags = LogFlags({}, arguments.pop("mapping"), arguments.pop("save_mapping"))
        flags.add(**{name: arguments.pop(name) for name in _FLAGS if name in arguments})
        command(**arguments, flags=flags)

    own = [one for one in inspect.signature(command).parameters.values() if one.name != "flags"]
    more = [inspect.Parameter(name, own[0].kind, default=None, annotation=kind) for name, kind in _FLAGS.items()]
    with_flags.__name__, with_flags.__doc__ = command.__name__, command.__doc__
    with_flags.__annotations__ = {one.name: one.annotation for one in own + more}
    setattr(with_flags, "__signature__", inspect.Signature(own + more))  # noqa: B010 (typer reads it)
    return with_flags


def read_zone(name: str) -> str:
    if fixed := re.fullmatch(r"(?i)\s*(?:utc|gmt)? ?([+-])0?(\d\d?)(?::?00)?\s*", name):
        name = f"Etc/GMT{'-' if fixed[1] == '+' else '+'}{fixed[2]}"  # these count westwards
    try:
        return zone_name(name)
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None


def read_fluid(text: str) -> Fluid:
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
