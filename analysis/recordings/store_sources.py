"""Opening a state directory, a backup or an archive.

If the store must be changed first, a temporary copy is changed.
"""

import contextlib
import tempfile
from datetime import datetime
from pathlib import Path

from pydantic import ValidationError

from ...common.errors import Failure, InputError
from ...common.files import file_sha256
from ...common.toml_files import read_toml
from ...config import BalanceSettings, CustomerSettings, Site, to_epoch_ms
from ...models import Totals
from ...models.operation.figures import Contract
from ...storage.accounting import close_all_periods
from ...storage.archives import SITE_FILE, changed_manifest_error, check_archive, is_archive, is_store
from ...storage.store import FOREVER_MS, STORE_FILE, create_store, read_store, shift_all_times
from .recording import CustomerTerms
from .store_recording import StoreRecording


def open_store_recording(
    path: Path, site: Site | None = None, offset_ms: int = 0, close_open_periods: bool = False
) -> StoreRecording:
    """Open a state directory, a backup or an archive as a recording.

    With a site, its settings replace the recorded ones. `offset_ms` shifts all times. `close_open_periods` makes the
    last hour and day count as closed.
    """
    if offset_ms or close_open_periods or is_archive(path):
        return _TemporaryCopy(path, site, offset_ms, close_open_periods)
    return StoreRecording(path, site)


class _TemporaryCopy(StoreRecording):
    """A store that is copied or unpacked into a temporary folder, which `close` removes."""

    def __init__(self, path: Path, site: Site | None, offset_ms: int, close_open_periods: bool) -> None:
        self._is_archive = is_archive(path)
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="heatclamp-")))
            try:
                terms = self._copy_into(path, folder)
            except OSError as error:
                remedy = "make room there, or name another folder in TMPDIR"
                raise Failure(f"{path}: cannot be unpacked in {folder.parent} ({error.strerror}); {remedy}") from None
            if offset_ms or close_open_periods:
                with create_store(folder) as store, store.transaction():
                    if offset_ms:
                        shift_all_times(store, offset_ms)
                    close_all_periods(store)
            super().__init__(path, site, stack.enter_context(read_store(folder)))
            self.customer_terms += terms
            self.offset_ms = offset_ms
            self._cleanup = stack.pop_all()

    def _copy_into(self, path: Path, folder: Path) -> list[CustomerTerms]:
        """Copy or unpack the store into the folder. Return the customer's terms from an archive's site file."""
        if not self._is_archive:
            with read_store(path) as store:
                store.copy_to(folder / STORE_FILE)
            return []
        manifest = check_archive(path, folder)
        try:
            with read_store(folder) as store:
                if not manifest.describes(store):
                    raise changed_manifest_error(path)
            return [_read_customer_terms(folder / SITE_FILE)]
        except InputError as error:
            raise InputError(str(error).replace(str(folder), str(path))) from None

    def close(self) -> None:
        self._cleanup.close()

    def sha256(self) -> str:
        return file_sha256(self.path) if self._is_archive else super().sha256()


def _read_customer_terms(path: Path) -> CustomerTerms:
    """Read the customer's terms from an archived site file.

    Only these keys are read, since the others may name files of the box, and since the environment must not replace
    any.
    """
    document = read_toml(path)
    try:
        contracts = {name: Contract(**point.get("contract", {})) for name, point in document["points"].items()}
        balances = {name: BalanceSettings(**table) for name, table in document.get("balances", {}).items()}
        return CustomerTerms(
            document["site"]["name"], contracts, CustomerSettings(**document.get("customer", {})), balances
        )
    except (ValidationError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path}: is no site file; use the archive as `heatclamp finish` wrote it") from None


def stored_totals(source: Path | str, point: str, start: datetime | None = None, end: datetime | None = None) -> Totals:
    """Return a point's totals between two times, from a state directory, a backup or an archive.

    The times need a zone, and must be in order. Without one, the period is open at that end.
    """
    lacks_zone = any(when and when.tzinfo is None for when in (start, end))
    if lacks_zone or (start and end and end < start):
        raise ValueError("start and end need a time zone, and must be in order")
    with contextlib.closing(open_store_recording(Path(source))) as store:
        store.selected_points(point)  # raises InputError for an unknown point
        start_ms = to_epoch_ms(start) if start else -FOREVER_MS
        end_ms = to_epoch_ms(end) if end else FOREVER_MS
        return store.totals_at(point, end_ms) - store.totals_at(point, start_ms)


def open_as_recorded(path: Path | None, site: Site | None, offset_ms: int = 0) -> StoreRecording:
    """Open a store with its recorded settings; without a path, the site's own store.

    Of the site file, only the customer's terms apply.
    """
    if path is None:
        assert site
        source = open_store_recording(site.state_dir, offset_ms=offset_ms)
        source.timezone = site.general.timezone
    elif is_store(path):
        source = open_store_recording(path, offset_ms=offset_ms)
    elif path.exists():
        raise InputError(f"{path}: is no state directory, backup or archive; for other files, use `heatclamp replay`")
    else:
        raise InputError(f"{path}: there is no such file or folder; check the name")
    if site:
        source.customer_terms.insert(0, CustomerTerms.from_site(site))
    return source
