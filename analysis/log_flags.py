"""What a user has said about reading another logger's files, and opening a source with that.

The flags of the command line and the keywords of `read` both come here. The importers load polars, which `simulate`
and `budget` do not usually need, so they are imported only to open files.
"""

import codecs
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from ..common.errors import InputError
from ..common.files import check_document_path, check_output_path
from ..common.numbers import parse_number
from ..config import Site, canonical_zone_name
from ..config.billing_meter import energy_unit
from ..models import Fluid
from .recordings import Recording

if TYPE_CHECKING:
    from .importers.logs import LogOptions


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
            from .importers.logs import flag_for_field  # loads polars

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

        `report` is a file that the command will write, and is checked
        here so that it replaces no input. `as_recorded` keeps the settings of a recording of our own.
        `uses_outdoor` says that the command has a use for the log's outdoor temperature.
        """
        from .importers.logs import ForeignLog, read_mapping, write_mapping  # loads polars
        from .sources import open_recording  # loads polars

        self._refuse_idle_flags(uses_outdoor)
        from_mapping = read_mapping(self.mapping) if self.mapping else {}
        recording = self.settle_questions(
            lambda: open_recording(paths, self._log_options(from_mapping), site, point, as_recorded)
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
                self.on_mapping_saved()
        except BaseException:
            recording.close()
            raise
        if self.zone and not isinstance(recording, ForeignLog):
            recording.timezone = self.zone
        return recording

    @property
    def zone(self) -> str | None:
        """The time zone that was given."""
        return parse_zone(self.values["timezone"]) if "timezone" in self.values else None

    def store_offset_ms(self, paths: Sequence[Path]) -> int:
        """Return the offset for a ledger of these stores, and raise InputError for a flag that is only for logs."""
        for name in self.values.keys() - {"offset", "timezone", "reference_unit"}:
            self.refuse(name, "it is for other loggers' files")
        if self.mapping or self.save_mapping:
            raise InputError("--mapping and --save-mapping are for other loggers' files; leave them out")
        if "offset" not in self.values:
            return 0
        if len(paths) > 1:
            raise InputError("--offset is for the clock of one box; give one source")
        from .importers.logs import parse_store_offset_ms  # loads polars

        return parse_store_offset_ms(self.values["offset"], paths[0] if paths else Path("the store"))

    def settle_questions(self, attempt: Callable[[], Recording]) -> Recording:
        """Open the recording. Here any question is raised, while the command line asks it and tries again."""
        return attempt()

    def on_mapping_saved(self) -> None:
        """Tell the user that the mapping is written, where there is a terminal for that."""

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
        from .importers.logs import LogOptions  # loads polars

        options: dict[str, Any] = {"timezone": self.default_zone} if self.default_zone else {}
        options |= from_mapping | self.values
        parsers = {"timezone": parse_zone, "fluid": parse_fluid, "encoding": parse_encoding}
        try:
            options |= {
                name: parse(options[name]) for name, parse in parsers.items() if isinstance(options.get(name), str)
            }
        except LookupError as error:
            place = "--encoding" if "encoding" in self.values else f"{self.mapping}: encoding"
            raise InputError(f"{place}: {error}") from None
        return LogOptions(**options, from_mapping=frozenset(from_mapping.keys() - self.values.keys()))


def parse_encoding(name: str) -> str:
    """Return Python's name for a text encoding, or raise LookupError. UTF-8 becomes utf-8-sig, which skips a BOM."""
    try:
        b"time".decode(name, "replace")
        return codecs.lookup(name).name.replace("utf-8", "utf-8-sig").replace("-sig-sig", "-sig")
    except (LookupError, ValueError):
        raise LookupError(f"{name} is unknown; give one such as cp1250, cp1251, cp850, gbk or shift_jis") from None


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
