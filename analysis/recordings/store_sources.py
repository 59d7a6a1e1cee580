"""Opening a state directory, a backup or an archive. Whatever must be changed for that is changed in a copy."""

import contextlib
import tempfile
from datetime import datetime
from pathlib import Path

from pydantic import ValidationError

from ...common.errors import Failure, InputError
from ...common.files import sha256
from ...common.toml_files import read_toml
from ...config import BalanceSettings, Customer, Site, milliseconds
from ...models import Totals
from ...models.operation.figures import Contract
from ...storage.accounting import close_for_good
from ...storage.archives import SITE_FILE, changed_manifest, check_archive, is_archive, is_store
from ...storage.store import FOREVER_MS, STORE_FILE, create_store, read_store, shift_times
from .recording import Agreed
from .store_recording import OwnStore


def open_store(path: Path, site: Site | None = None, offset_ms: int = 0, closes: bool = False) -> OwnStore:
    """With a site, its settings replace the recorded ones. `closes` asks for the last hour and day as closed ones."""
    if offset_ms or closes or is_archive(path):
        return _Copy(path, site, offset_ms, closes)
    return OwnStore(path, site)


class _Copy(OwnStore):
    def __init__(self, path: Path, site: Site | None, offset_ms: int, closes: bool) -> None:
        self._is_archive = is_archive(path)
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="heatclamp-")))
            try:
                agreed = self._fill(path, folder)
            except OSError as error:
                remedy = "make room there, or name another folder in TMPDIR"
                raise Failure(f"{path}: cannot be unpacked in {folder.parent} ({error.strerror}); {remedy}") from None
            if offset_ms or closes:
                with create_store(folder) as store, store.transaction():
                    if offset_ms:
                        shift_times(store, offset_ms)
                    close_for_good(store)
            super().__init__(path, site, stack.enter_context(read_store(folder)))
            self.agreed += agreed
            self.offset_ms = offset_ms
            self._cleanup = stack.pop_all()

    def _fill(self, path: Path, folder: Path) -> list[Agreed]:
        if not self._is_archive:
            with read_store(path) as store:
                store.copy_to(folder / STORE_FILE)
            return []
        manifest = check_archive(path, folder)
        try:
            with read_store(folder) as store:
                if not manifest.is_of(store):
                    raise changed_manifest(path)
            return [_agreed(folder / SITE_FILE)]
        except InputError as error:
            raise InputError(str(error).replace(str(folder), str(path))) from None

    def close(self) -> None:
        self._cleanup.close()

    def sha256(self) -> str:
        return sha256(self.path) if self._is_archive else super().sha256()


def _agreed(path: Path) -> Agreed:
    """Only these keys, since the rest may name files of the box, and the environment must not replace any."""
    document = read_toml(path)
    try:
        contracts = {name: Contract(**point.get("contract", {})) for name, point in document["points"].items()}
        balances = {name: BalanceSettings(**one) for name, one in document.get("balances", {}).items()}
        return Agreed(document["site"]["name"], contracts, Customer(**document.get("customer", {})), balances)
    except (ValidationError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path}: is no site file; use the archive as `heatclamp finish` wrote it") from None


def stored_totals(source: Path | str, point: str, start: datetime | None = None, end: datetime | None = None) -> Totals:
    """A point's totals between two times, from a state directory, a backup or an archive. The times need a zone."""
    if any(when and when.tzinfo is None for when in (start, end)) or (start and end and end < start):
        raise ValueError("start and end need a time zone, and must be in order")
    with contextlib.closing(open_store(Path(source))) as store:
        store.chosen(point)
        start_ms, end_ms = milliseconds(start) if start else -FOREVER_MS, milliseconds(end) if end else FOREVER_MS
        return store.totals_at(point, end_ms) - store.totals_at(point, start_ms)


def open_books(path: Path | None, site: Site | None, offset_ms: int = 0) -> OwnStore:
    """A store as it was recorded; by default the site's own. Of a site file, only what was agreed applies."""
    if path is None:
        assert site
        source = open_store(site.state_dir, offset_ms=offset_ms)
        source.timezone = site.general.timezone
    elif is_store(path):
        source = open_store(path, offset_ms=offset_ms)
    elif path.exists():
        raise InputError(f"{path}: is no state directory, backup or archive; for other files, use `heatclamp replay`")
    else:
        raise InputError(f"{path}: there is no such file or folder; check the name")
    source.agreed[:0] = [Agreed.of(site)] if site else []
    return source
