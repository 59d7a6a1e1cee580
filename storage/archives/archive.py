"""The format of a campaign's archive: a zip file with the store, the site file, and a manifest."""

import copy
import hashlib
import json
import struct
import tomllib
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from pydantic import BaseModel, ValidationError

from ...common.errors import InputError
from ...common.files import check_output_path, file_sha256, sync_to_disk
from ...common.release import running_release
from ...common.toml_files import read_toml
from ...common.zips import check_unpacked_size, detect_zip_damage, read_member, unpack_member
from ...config import calibration_statuses, format_iso
from ...config.site import names_in_site_file, validate_site_file
from ...models import Totals
from ..accounting import Account
from ..store import FORMAT_VERSION, STORE_FILE, Store

MANIFEST_FILE = "manifest.json"
SITE_FILE = "site.toml"
_MANIFEST_KIND = "heatclamp archive"
_KIND_WITHIN_BYTES = 200  # of the manifest's start
_FIRST_NAME_WITHIN_BYTES = 64  # of a zip file's start
_LAST_NAMES_WITHIN_BYTES = 1024  # of its end, where it lists its files
# The header before each file in a zip file: its flags, and its CRC, packed size and size.
_LOCAL_HEADER = struct.Struct("<6xH6xLLL")
_IS_ENCRYPTED, _HAS_SIZES_BEHIND = 0x1, 0x8  # among the flags
_SIZE_IS_ELSEWHERE = 0xFFFF_FFFF
_MAX_MANIFEST_BYTES = 2**24
_REMEDY = "use the archive as `heatclamp finish` wrote it"


class ManifestEntry(BaseModel):
    """The checksum and the size of one file in an archive."""

    sha256: str
    bytes: int


class ManifestCorrection(BaseModel):
    """A correction by which an archive was made from an earlier one."""

    made: str
    reason: str
    from_sha256: str  # of the earlier archive


class Manifest(BaseModel):
    """The description of an archive: where it comes from, what each point has recorded, and its files."""

    kind: str = _MANIFEST_KIND
    format: int = FORMAT_VERSION
    heatclamp: str  # the release that wrote it
    site: str  # the site's last name
    timezone: str
    finished: str
    store: str | None  # the store's id, `Store.origin`
    points: dict[str, dict[str, Any]]
    files: dict[str, ManifestEntry]
    instruments: dict[str, list[dict[str, Any]]] = {}  # by point, each with its serial number and calibration
    corrections: list[ManifestCorrection] = []

    def describes(self, store: Store) -> bool:
        """Return whether the manifest describes this store, with the points and totals that it holds now."""
        stored = _manifest_points(store)
        if stored.keys() != self.points.keys() or self.store != store.origin:
            return False
        return all(
            _is_equal(value, self.points[point].get(key))
            for point, values in stored.items()
            for key, value in values.items()
        )


def _is_equal(stored: object, listed: object) -> bool:
    """Return whether two values are equal; numbers may differ by rounding."""
    if isinstance(stored, int | float) and isinstance(listed, int | float):
        return abs(stored - listed) <= 1e-9 * max(abs(stored), 1)
    return stored == listed


def _manifest_points(store: Store) -> dict[str, dict[str, Any]]:
    """Return each point's start, end and totals, without totals that it has taken over from another point."""
    by_point = {}
    for latest in store.latest_blocks():
        account = Account(store, latest)
        totals: Totals = latest.totals - account.opening.totals
        by_point[latest.point] = {
            "start": format_iso(account.start_ms),
            "end": format_iso(account.end_ms),
            **totals.as_dict(),
        }
    return by_point


def _manifest_instruments(store: Store) -> dict[str, list[dict[str, Any]]]:
    """Return each point's instruments, as they are in force at its last sample."""
    instruments = {}
    for latest in store.latest_blocks():
        setup = store.setups[latest.setup_id_at(latest.span_ms)]
        instruments[latest.point] = [status._asdict() for status in calibration_statuses(setup, latest.end_ms)]
    return instruments


def check_archive_path(target: Path) -> None:
    """Raise InputError unless the path is a zip file's, and can be written. The file may exist."""
    if target.suffix.lower() != ".zip":
        raise InputError(f"{target}: the archive is a zip file; name it {target.stem}.zip")
    check_output_path(target)


def check_new_archive_path(target: Path) -> None:
    """Raise InputError unless a new archive can be written there."""
    check_archive_path(target)
    if target.exists():
        raise existing_file_error(target)


def existing_file_error(target: Path) -> InputError:
    """Return the error for a file that is in the way of a new archive."""
    return InputError(f"{target} exists; an archive never replaces a file, so name another")


def write_archive(
    path: Path, store: Store, site_text: str, finished: str, corrections: Sequence[ManifestCorrection] = ()
) -> Manifest:
    """Write an archive, sync it to disk, and return its manifest. `store` must be a copy that nothing writes to."""
    site_bytes = site_text.encode()
    newest_block = max(store.latest_blocks(), key=lambda block: block.id)
    setup = store.setups[newest_block.setup_id]
    manifest = Manifest(
        heatclamp=running_release(),
        site=setup.site,
        timezone=setup.timezone,
        finished=finished,
        instruments=_manifest_instruments(store),
        corrections=list(corrections),
        store=store.origin,
        points=_manifest_points(store),
        files={
            STORE_FILE: ManifestEntry(sha256=file_sha256(store.path), bytes=store.path.stat().st_size),
            SITE_FILE: ManifestEntry(sha256=hashlib.sha256(site_bytes).hexdigest(), bytes=len(site_bytes)),
        },
    )
    # The samples are compressed already, so more effort would gain little.
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
        archive.write(store.path, STORE_FILE)  # first, so that `is_archive` finds its name in a file that is cut off
        archive.writestr(SITE_FILE, site_bytes)
        archive.writestr(MANIFEST_FILE, manifest.model_dump_json(indent=2))
    sync_to_disk(path)
    return manifest


def is_archive(path: Path) -> bool:
    """Return whether a file is an archive, even one that is damaged or has lost a file."""
    try:
        if not path.is_file():
            return False
        try:
            return _lists_an_archives_files(path)
        except zipfile.BadZipFile:
            return _is_remnant_of_archive(path)
    except OSError:
        return False  # whatever reads the file next reports the error


def _lists_an_archives_files(path: Path) -> bool:
    with detect_zip_damage(), zipfile.ZipFile(path) as archive:
        members = _members_by_name(archive)
        if STORE_FILE in members:
            return True
        if MANIFEST_FILE not in members:
            return _begins_as_archive(path)  # one flipped length hides all the names after it
        with archive.open(members[MANIFEST_FILE]) as manifest:
            return _MANIFEST_KIND.encode() in manifest.read(_KIND_WITHIN_BYTES)


def _begins_as_archive(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_FIRST_NAME_WITHIN_BYTES)
    return head.startswith(b"PK") and STORE_FILE.encode() in head


def _is_remnant_of_archive(path: Path) -> bool:
    """Return whether a broken zip file shows that it was an archive, or is too short to show anything."""
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(max(size - _LAST_NAMES_WITHIN_BYTES, 0))
        tail = file.read()
    ends_as_archive = b"PK\1\2" in tail and STORE_FILE.encode() in tail
    is_stub = size < _FIRST_NAME_WITHIN_BYTES and path.suffix.lower() == ".zip"
    return ends_as_archive or is_stub or _begins_as_archive(path)


def check_archive(path: Path, into: Path | None = None) -> Manifest:
    """Check every file of an archive against its manifest, and return that. Raises InputError.

    With a folder as `into`, the files are also unpacked there. An OSError is a medium's, and not the archive's.
    """
    with _report_damage(path, "its list of files"), detect_zip_damage():
        archive = zipfile.ZipFile(path)
    with archive:
        _check_headers(path, archive)
        check_unpacked_size(path, path.stat().st_size, archive.infolist())
        members = _members_by_name(archive)
        for name in (MANIFEST_FILE, STORE_FILE, SITE_FILE):
            if name not in members:
                raise InputError(f"{path}: {name} is missing from it, so the archive is damaged or changed; {_REMEDY}")
        manifest = _read_manifest(path, archive, members[MANIFEST_FILE])
        for name in (STORE_FILE, SITE_FILE):
            with _report_damage(path, name):
                digest = _member_sha256(archive, members[name], into and into / name)
            if manifest.files[name] != ManifestEntry(sha256=digest, bytes=members[name].file_size):
                cause = f"{name} is not the file that {MANIFEST_FILE} lists, so the archive is damaged or changed"
                raise InputError(f"{path}: {cause}; {_REMEDY}")
    return manifest


def read_site_document(path: Path) -> dict[str, Any]:
    """Return the keys of a site file, or of the one in an archive, once they are known to fit the schema."""
    if is_archive(path):
        check_archive(path)
        with zipfile.ZipFile(path) as archive, _report_damage(path, SITE_FILE):
            text = b"".join(read_member(archive, _members_by_name(archive)[SITE_FILE]))
        try:
            document = tomllib.loads(text.decode())
        except (ValueError, RecursionError):
            raise InputError(f"{path}: {SITE_FILE} is no site file; {_REMEDY}") from None
    else:
        document = read_toml(path, names_in_site_file)
    validate_site_file(path, copy.deepcopy(document))
    return document


def _check_headers(path: Path, archive: zipfile.ZipFile) -> None:
    """Compare the list of files with the header before each, so that damage is not taken for a size or a password."""
    with _report_damage(path, "its list of files"), detect_zip_damage(), path.open("rb") as file:
        for member in archive.infolist():
            file.seek(member.header_offset)
            flags, crc, packed_bytes, unpacked_bytes = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
            has_sizes = not (flags & _HAS_SIZES_BEHIND or _SIZE_IS_ELSEWHERE in (packed_bytes, unpacked_bytes))
            as_listed = member.CRC, member.compress_size, member.file_size
            if has_sizes and (crc, packed_bytes, unpacked_bytes) != as_listed:
                raise zipfile.BadZipFile
            if flags & member.flag_bits & _IS_ENCRYPTED:
                raise InputError(f"{path}: was packed again with a password; unpack it, and pack it without one")


def _member_sha256(archive: zipfile.ZipFile, member: zipfile.ZipInfo, unpack_to: Path | None) -> str:
    if unpack_to:
        unpack_member(archive, member, unpack_to)
        return file_sha256(unpack_to)
    digest = hashlib.sha256()
    for chunk in read_member(archive, member):
        digest.update(chunk)
    return digest.hexdigest()


def changed_manifest_error(path: Path) -> InputError:
    """Return the error for an archive whose manifest is malformed, or does not fit its store."""
    return InputError(f"{path}: {MANIFEST_FILE} was changed, and no longer fits the store; {_REMEDY}")


def _members_by_name(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """Return the files by their base names, since somebody may have unpacked the archive and packed its folder."""
    return {PurePosixPath(member.filename.replace("\\", "/")).name: member for member in archive.infolist()}


def _read_manifest(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Manifest:
    with _report_damage(path, MANIFEST_FILE), detect_zip_damage(), archive.open(member) as file:
        text = file.read(_MAX_MANIFEST_BYTES)
    try:
        document = json.loads(text)
        if document["format"] > FORMAT_VERSION:
            raise InputError(f"{path}: written by a newer heatclamp (format {document['format']:d}); upgrade this one")
        manifest = Manifest.model_validate(document)
    except (ValidationError, ValueError, KeyError, TypeError, RecursionError):
        raise changed_manifest_error(path) from None
    if not {STORE_FILE, SITE_FILE} <= manifest.files.keys():
        raise changed_manifest_error(path)
    return manifest


@contextmanager
def _report_damage(path: Path, part: str) -> Iterator[None]:
    """Turn `zipfile.BadZipFile` into an InputError that names this part of the archive."""
    try:
        yield
    except zipfile.BadZipFile:
        cause = f"the archive is damaged, cut off or incomplete, since {part} cannot be read"
        raise InputError(f"{path}: {cause}; copy it again from the original, or use another copy") from None
