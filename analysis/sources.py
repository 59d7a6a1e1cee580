"""Opening whatever is given as SOURCE."""

from collections.abc import Sequence
from pathlib import Path

from ..daemon.errors import InputError
from ..daemon.site import Site
from ..daemon.store import STORE_FILE
from .exports import RawExport, read_header
from .logs import ForeignLog, LogOptions, flag_of
from .recordings import OwnStore, Recording
from .tables import magic


def _is_store(path: Path) -> bool:
    if path.is_dir():
        return (path / STORE_FILE).exists() or not any(path.glob("[!.]*"))
    return magic(path).startswith(b"SQLite format 3")


def is_own_recording(path: Path) -> bool:
    return _is_store(path) or (not path.is_dir() and read_header(path) is not None)


def open_recording(
    source: Path | Sequence[Path], options: LogOptions, site: Site | None = None, point: str | None = None
) -> Recording:
    """With a site, its settings apply: in place of the recorded ones, or to another logger's readings."""
    paths = [source] if isinstance(source, Path) else source
    if (path := next(filter(is_own_recording, paths), None)) is None:
        return ForeignLog(paths, options, site and site.point(point), point)
    if len(paths) > 1:
        raise InputError(f"{path}: is a recording of our own, which cannot be joined with others; give it alone")
    for name, value in vars(options).items():  # they would be ignored, and the user would think that they had applied
        if value and name not in ("timezone", "reference_unit", "reference_volume_unit"):
            flag = "--mapping" if options.from_mapping else flag_of(name)
            raise InputError(f"{flag} is for other loggers' files; for {path}, change a site file and give it with -c")
    return OwnStore(path, site) if _is_store(path) else RawExport(path, read_header(path) or "", site)
