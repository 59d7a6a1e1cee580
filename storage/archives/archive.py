"""The format of a campaign's archive: a zip file with the store, the site file, and a manifest."""

import hashlib
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path, PurePosixPath
from typing import Any

from pydantic import BaseModel, ValidationError

from ...common.errors import InputError
from ...common.files import file_sha256, sync_to_disk
from ...common.zips import ZIP_ERRORS, check_unpacked_size, unpack_member
from ...config import format_iso
from ...models import Totals
from ..accounting import Account
from ..store import FORMAT_VERSION, STORE_FILE, Store

MANIFEST_FILE = "manifest.json"
SITE_FILE = "site.toml"
_MANIFEST_KIND = "heatclamp archive"
_KIND_WITHIN_BYTES = 200  # of the manifest's start
_FIRST_NAME_WITHIN_BYTES = 64  # of a zip file's start
_MAX_MANIFEST_BYTES = 2**24
_REMEDY = "use the archive as `heatclamp finish` wrote it"


class ManifestEntry(BaseModel):
    """The checksum and the size of one file in an archive."""

    sha256: str
    bytes: int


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


def write_archive(path: Path, store: Store, site_text: str, now_ms: int) -> Manifest:
    """Write an archive, sync it to disk, and return its manifest. `store` must be a copy that nothing writes to."""
    site_bytes = site_text.encode()
    newest_block = max(store.latest_blocks(), key=lambda block: block.id)
    setup = store.setups[newest_block.setup_id]
    manifest = Manifest(
        heatclamp=version("heatclamp"),
        site=setup.site,
        timezone=setup.timezone,
        finished=format_iso(now_ms),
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
    """Return whether a file is an archive, even one that is cut off or has lost a file."""
    try:
        if not path.is_file():
            return False
        with zipfile.ZipFile(path) as archive:
            members = _members_by_name(archive)
            if STORE_FILE in members:
                return True
            if MANIFEST_FILE not in members:
                return False
            with archive.open(members[MANIFEST_FILE]) as manifest:
                return _MANIFEST_KIND.encode() in manifest.read(_KIND_WITHIN_BYTES)
    except ZIP_ERRORS:
        with path.open("rb") as file:
            head = file.read(_FIRST_NAME_WITHIN_BYTES)
        return head.startswith(b"PK") and STORE_FILE.encode() in head
    except OSError:
        return False  # whatever reads the file next reports the error


def check_archive(path: Path, into: Path | None = None) -> Manifest:
    """Check every file of an archive against its manifest, and return that. Raises InputError.

    With a folder as `into`, the files are also unpacked there.
    """
    with _report_unreadable(path, "its list of files"), zipfile.ZipFile(path) as archive:
        check_unpacked_size(path, path.stat().st_size, archive.infolist())
        members = _members_by_name(archive)
        for name in (MANIFEST_FILE, STORE_FILE, SITE_FILE):
            if name not in members:
                raise InputError(f"{path}: {name} is missing from it; {_REMEDY}")
        manifest = _read_manifest(path, archive, members[MANIFEST_FILE])
        for name in (STORE_FILE, SITE_FILE):
            with _report_unreadable(path, name):
                if into:
                    unpack_member(archive, members[name], into / name)
                with (into / name).open("rb") if into else archive.open(members[name]) as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()  # pyright: ignore[reportArgumentType]
            if manifest.files[name] != ManifestEntry(sha256=digest, bytes=members[name].file_size):
                cause = f"{name} is not the file that {MANIFEST_FILE} lists, so one was changed"
                raise InputError(f"{path}: {cause}; {_REMEDY}")
    return manifest


def changed_manifest_error(path: Path) -> InputError:
    """Return the error for an archive whose manifest is malformed, or does not fit its store."""
    return InputError(f"{path}: {MANIFEST_FILE} was changed, and no longer fits the store; {_REMEDY}")


def _members_by_name(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """Return the files by their base names, since somebody may have unpacked the archive and packed its folder."""
    return {PurePosixPath(member.filename.replace("\\", "/")).name: member for member in archive.infolist()}


def _read_manifest(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Manifest:
    with _report_unreadable(path, MANIFEST_FILE), archive.open(member) as file:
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
def _report_unreadable(path: Path, part: str) -> Iterator[None]:
    """Turn the errors of a broken zip file into an InputError that names this part of the archive."""
    try:
        yield
    except ZIP_ERRORS:
        raise InputError(f"{path}: {part} is damaged, cut off or locked by a password; {_REMEDY}") from None
