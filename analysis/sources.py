"""Opening a command's SOURCE, which may be a store, an archive, a raw export or another logger's files."""

from collections.abc import Sequence
from pathlib import Path

from ..common.errors import InputError
from ..config import Site
from ..storage.archives import is_store, with_archives_of_folders
from ..storage.ledger import CustomerTerms, Ledger, SettingsBasis
from .exports import RawExport, read_raw_header
from .importers.logs import ForeignLog, LogOptions, flag_for_field, parse_store_offset_ms
from .recordings import Recording, ReplayOutcome, StoreRecording

_IMPOSSIBLE_VALUE_FLAGS = ("not_liquid", "fluid_range", "sensor_fault", "flow_out_of_range", "spike")


def is_own_recording(path: Path) -> bool:
    """Return whether heatclamp wrote this path: a state directory, a backup, an archive or a raw export."""
    return is_store(path) or (not path.is_dir() and read_raw_header(path) is not None)


def are_stores(paths: Sequence[Path]) -> bool:
    """Return whether a ledger can open all these paths: state directories, backups, archives or folders of those."""
    return all(map(is_store, with_archives_of_folders(paths)))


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


def require_samples(recording: Recording, outcomes: list[ReplayOutcome]) -> None:
    """Raise InputError if the replay found no samples, or found another logger's files to be unusable.

    Those are unusable if no row is valid, if no two valid rows are close enough to integrate, or if most rows are
    impossible, as a wrong unit or column makes them.
    """
    recording.finish_track()
    if not any(outcome.start_ms is not None for outcome in outcomes):
        hint = recording.warnings[0] if recording.warnings else "check the period and --point"
        raise InputError(f"{recording.name}: has no samples in that period; {hint}")
    if not isinstance(recording, ForeignLog):
        return
    totals = sum((outcome.totals for outcome in outcomes[1:]), outcomes[0].totals)
    causes = "; ".join(recording.warnings + outcomes[0].warnings()[:1])
    impossible = sum(
        hits.samples for outcome in outcomes for name, hits in outcome.flags.items() if name in _IMPOSSIBLE_VALUE_FLAGS
    )
    if not totals.samples:
        raise InputError(f"{recording.name}: no row gives a valid sample: {causes}")
    if impossible > totals.samples:
        raise InputError(
            f"{recording.name}: most rows are impossible as they are read; check the columns and units: {causes}"
        )
    spans_ms = (
        outcome.end_ms - outcome.start_ms
        for outcome in outcomes
        if outcome.end_ms is not None and outcome.start_ms is not None
    )
    is_all_missing = 0 < sum(spans_ms) / 1000 <= totals.missing_s
    if is_all_missing and not totals.volume_m3:
        raise InputError(
            f"{recording.name}: no two valid rows lie within the gap limit; check the time, and --max-gap: {causes}"
        )
