"""Opening a command's SOURCE, which may be a store, an archive, a raw export or another logger's files."""

from collections.abc import Sequence
from pathlib import Path

from ..common.errors import InputError
from ..config import Site
from ..storage.archives import is_store
from ..storage.ledger import CustomerTerms, Ledger, SettingsBasis
from .exports import RawExport, read_raw_header
from .importers.logs import ForeignLog, LogOptions, flag_for_field, parse_store_offset_ms
from .recordings import Recording, StoreRecording


def is_own_recording(path: Path) -> bool:
    """Return whether heatclamp wrote this path: a state directory, a backup, an archive or a raw export."""
    return is_store(path) or (not path.is_dir() and read_raw_header(path) is not None)


def open_recording(
    source: Path | Sequence[Path],
    options: LogOptions,
    site: Site | None = None,
    point: str | None = None,
    as_recorded: bool = False,
) -> Recording:
    """Open one or more paths as a recording.

    With a site, its settings apply to another logger's readings. They also replace the settings of a recording of our
    own, unless that is wanted `as_recorded`.
    """
    recording = _open_by_kind([source] if isinstance(source, Path) else source, options, site, point, as_recorded)
    if site and not isinstance(recording, StoreRecording):  # whose ledger knows the site file
        recording.customer_terms.insert(0, CustomerTerms.from_site(site))
    if site and isinstance(recording, ForeignLog):
        recording.basis = SettingsBasis(True, site.path)
    return recording


def _open_by_kind(
    paths: Sequence[Path], options: LogOptions, site: Site | None, point: str | None, as_recorded: bool
) -> Recording:
    """Open the paths with the reader for their kind, and refuse options that this reader would ignore."""
    path = next(filter(is_own_recording, paths), None)
    if path is None:
        return ForeignLog(paths, options, site and site.point(point), point)
    if len(paths) > 1:
        raise InputError(f"{path}: is a recording of our own, which cannot be joined with others; give it alone")
    usable = ["timezone", "reference_unit", "reference_volume_unit"]
    if is_store(path):
        usable.append("offset")
    # Any other option would be ignored, and the user would think that it had applied.
    for name, value in vars(options).items():
        if value and name not in usable:
            flag = "--mapping" if options.from_mapping else flag_for_field(name)
            raise InputError(f"{flag} is for other loggers' files; for {path}, change a site file and give it with -c")
    new_settings = None if as_recorded else site
    if is_store(path):
        return StoreRecording(Ledger([path], site, offset_ms=parse_store_offset_ms(options.offset, path)), new_settings)
    return RawExport(path, read_raw_header(path) or "", new_settings)
