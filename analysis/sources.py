"""Opening whatever is given as SOURCE."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..daemon.inputs import InputError
from ..daemon.site import Site
from .own_store import OwnStore
from .recording import Recording

if TYPE_CHECKING:
    from .foreign_log import LogOptions


def open_recording(path: Path, options: "LogOptions", site: Site | None = None, point: str | None = None) -> Recording:
    """With a site, its settings apply: in place of the recorded ones, or to another logger's readings."""
    from .foreign_log import ForeignLog
    from .raw_export import RawExport, read_header
    from .tables import magic

    if path.is_dir() or magic(path).startswith(b"SQLite format 3"):
        _refuse_log_flags(path, options)
        return OwnStore(path, site)
    if (header := read_header(path)) is not None:
        _refuse_log_flags(path, options)
        return RawExport(path, header, site)
    return ForeignLog(path, options, site and site.point(point))


def _refuse_log_flags(path: Path, options: "LogOptions") -> None:
    """They would be ignored, and the user would believe that they had applied."""
    for name, value in vars(options).items():
        if value and name not in ("timezone", "reference_unit"):
            flag = "--" + name.removesuffix("_s").strip("_").replace("_", "-")
            raise InputError(f"{flag} is for other loggers' files; for {path}, change a site file and give it with -c")
