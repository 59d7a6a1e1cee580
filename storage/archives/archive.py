"""A campaign's archive: a zip file with the store, the site file, and a manifest."""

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
from ...common.files import sha256, sync
from ...common.zips import UNREADABLE, check_size, unpack
from ...config import iso
from ...models import Totals
from ..accounting import Account
from ..store import STORE_FILE, VERSION, Store

MANIFEST, SITE_FILE = "manifest.json", "site.toml"
_MARK = "heatclamp archive"
_MAX_MANIFEST_BYTES = 2**24
_REMEDY = "use the archive as `heatclamp finish` wrote it"


class Member(BaseModel):
    sha256: str
    bytes: int


class Manifest(BaseModel):
    kind: str = _MARK
    format: int = VERSION
    heatclamp: str
    site: str  # its last name
    timezone: str
    finished: str
    store: str | None  # the store's own id
    points: dict[str, dict[str, Any]]
    files: dict[str, Member]

    def is_of(self, store: Store) -> bool:
        """Whether it says what the store holds."""
        own = point_values(store)
        if own.keys() != self.points.keys() or self.store != store.origin:
            return False
        return all(
            _is_same(value, self.points[name].get(key)) for name, values in own.items() for key, value in values.items()
        )


def _is_same(one: object, other: object) -> bool:
    if isinstance(one, int | float) and isinstance(other, int | float):
        return abs(one - other) <= 1e-9 * max(abs(one), 1)
    return one == other


def point_values(store: Store) -> dict[str, dict[str, Any]]:
    """What each point has recorded, without totals that it has taken over from another."""
    found = {}
    for latest in store.tails():
        account = Account(store, latest)
        totals: Totals = latest.totals - account.opening.totals
        found[latest.point] = {"start": iso(account.start_ms), "end": iso(account.end_ms), **totals.as_dict()}
    return found


def write_archive(path: Path, store: Store, site_text: str, now_ms: int) -> Manifest:
    """`store` is a copy that nothing writes to."""
    site_bytes, setup = site_text.encode(), store.setups[max(store.tails(), key=lambda tail: tail.id).setup]
    manifest = Manifest(
        heatclamp=version("heatclamp"),
        site=setup.site,
        timezone=setup.timezone,
        finished=iso(now_ms),
        store=store.origin,
        points=point_values(store),
        files={
            STORE_FILE: Member(sha256=sha256(store.path), bytes=store.path.stat().st_size),
            SITE_FILE: Member(sha256=hashlib.sha256(site_bytes).hexdigest(), bytes=len(site_bytes)),
        },
    )
    # The samples are compressed already, so more effort would gain little.
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
        archive.write(store.path, STORE_FILE)
        archive.writestr(SITE_FILE, site_bytes)
        archive.writestr(MANIFEST, manifest.model_dump_json(indent=2))
    sync(path)
    return manifest


def is_archive(path: Path) -> bool:
    """Also one that is cut off, or has lost a file."""
    try:
        if not path.is_file():
            return False
        with zipfile.ZipFile(path) as archive:
            names = _by_name(archive)
            if STORE_FILE in names or MANIFEST not in names:
                return STORE_FILE in names
            with archive.open(names[MANIFEST]) as manifest:
                return _MARK.encode() in manifest.read(200)
    except UNREADABLE:
        with path.open("rb") as file:
            head = file.read(64)
        return head.startswith(b"PK") and STORE_FILE.encode() in head
    except OSError:
        return False  # whoever reads it next has the message


def check_archive(path: Path, into: Path | None = None) -> Manifest:
    """Every file against the manifest. With a folder, they are unpacked there. Raises InputError."""
    with _reading(path, "its list of files"), zipfile.ZipFile(path) as archive:
        check_size(path, path.stat().st_size, archive.infolist())
        members = _by_name(archive)
        for name in (MANIFEST, STORE_FILE, SITE_FILE):
            if name not in members:
                raise InputError(f"{path}: {name} is missing from it; {_REMEDY}")
        manifest = _manifest(path, archive, members[MANIFEST])
        for name in (STORE_FILE, SITE_FILE):
            with _reading(path, name):
                if into:
                    unpack(archive, members[name], into / name)
                with (into / name).open("rb") if into else archive.open(members[name]) as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()  # pyright: ignore[reportArgumentType]
            if manifest.files[name] != Member(sha256=digest, bytes=members[name].file_size):
                raise InputError(f"{path}: {name} is not the file that {MANIFEST} lists, so one was changed; {_REMEDY}")
    return manifest


def changed_manifest(path: Path) -> InputError:
    return InputError(f"{path}: {MANIFEST} was changed, and no longer fits the store; {_REMEDY}")


def _by_name(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """Somebody may have unpacked it, and packed the folder again."""
    return {PurePosixPath(one.filename.replace("\\", "/")).name: one for one in archive.infolist()}


def _manifest(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Manifest:
    with _reading(path, MANIFEST), archive.open(member) as file:
        text = file.read(_MAX_MANIFEST_BYTES)
    try:
        document = json.loads(text)
        if document["format"] > VERSION:
            raise InputError(f"{path}: written by a newer heatclamp (format {document['format']:d}); upgrade this one")
        manifest = Manifest.model_validate(document)
    except (ValidationError, ValueError, KeyError, TypeError, RecursionError):
        raise changed_manifest(path) from None
    if not {STORE_FILE, SITE_FILE} <= manifest.files.keys():
        raise changed_manifest(path)
    return manifest


@contextmanager
def _reading(path: Path, what: str) -> Iterator[None]:
    try:
        yield
    except UNREADABLE:
        raise InputError(f"{path}: {what} is damaged, cut off or locked by a password; {_REMEDY}") from None
