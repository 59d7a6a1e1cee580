"""Opening whatever is given as SOURCE."""

from pathlib import Path

from ..daemon.errors import InputError
from ..daemon.site import Site
from .exports import RawExport, read_header
from .logs import ForeignLog, LogOptions
from .recordings import OwnStore, Recording
from .tables import magic


def _is_store(path: Path) -> bool:
    return path.is_dir() or magic(path).startswith(b"SQLite format 3")


def is_own_recording(path: Path) -> bool:
    return _is_store(path) or read_header(path) is not None


def open_recording(path: Path, options: LogOptions, site: Site | None = None, point: str | None = None) -> Recording:
    """With a site, its settings apply: in place of the recorded ones, or to another logger's readings."""
    if not is_own_recording(path):
        return ForeignLog(path, options, site and site.point(point))
    for name, value in vars(options).items():  # they would be ignored, and the user would think that they had applied
        if value and name not in ("timezone", "reference_unit", "reference_volume_unit"):
            flag = "--" + name.removesuffix("_s").strip("_").replace("_", "-")
            raise InputError(f"{flag} is for other loggers' files; for {path}, change a site file and give it with -c")
    return OwnStore(path, site) if _is_store(path) else RawExport(path, read_header(path) or "", site)
