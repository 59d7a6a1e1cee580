"""A state directory, a backup or an archive as a source of the ledger."""

import contextlib
import tempfile
from collections import OrderedDict
from pathlib import Path

from ...common.disk import find_disk_problem, watch_disk
from ...common.errors import Failure, InputError
from ...config import Site
from ..accounting import Account, close_all_periods
from ..archives import SITE_FILE, changed_manifest_error, check_archive, is_archive, is_store
from ..recovery import require_intact_backup
from ..store import STORE_FILE, Store, create_store, read_store, shift_all_times
from .customer_terms import CustomerTerms

_MAX_CONNECTED_STORES = 32  # each takes up to three file descriptors, and a process may have as few as 256


class ConnectionLimit:
    """Keeps only the most recently used stores connected, so that a ledger can have any number of sources."""

    def __init__(self) -> None:
        self._connected: OrderedDict[StoreSource, None] = OrderedDict()

    def note_use(self, source: "StoreSource") -> None:
        """Mark a source as just used, and disconnect the one that has been idle longest if there are too many."""
        self._connected[source] = None
        self._connected.move_to_end(source)
        if len(self._connected) > _MAX_CONNECTED_STORES:
            self._connected.popitem(last=False)[0].disconnect()


class StoreSource:
    """A store, read as it was when it was opened.

    The source itself is never changed. An archive is unpacked into a temporary folder, and so is a copy of a store that
    must be changed first: `offset_ms` shifts all times, and `close_open_periods` closes the last hour and day.
    """

    def __init__(
        self, path: Path, limit: ConnectionLimit, offset_ms: int = 0, close_open_periods: bool = False
    ) -> None:
        self.path = path
        self.is_archive = is_archive(path)
        self.terms: CustomerTerms | None = None  # of an archive's site file
        self.archive_release: str | None = None  # that has written the archive
        self._limit = limit
        self._store: Store | None = None
        self._accounts: dict[str, Account] = {}
        self._location = path
        if path.is_file() and not self.is_archive:
            require_intact_backup(path)
        with contextlib.ExitStack() as stack:
            if self.is_archive or offset_ms or close_open_periods:
                self._location = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="heatclamp-")))
                with watch_disk(self._location.parent):
                    self._make_copy(offset_ms, close_open_periods)
            stack.callback(self.disconnect)
            # The latest blocks fix one moment's view. A long transaction would do that too, but would keep a running
            # daemon from resetting its WAL.
            with self.store.transaction(write=False):
                self.latest_blocks = {block.point: block for block in self.store.latest_blocks()}
                self.origin = self.store.origin
            self._cleanup = stack.pop_all()

    @staticmethod
    def require_store(path: Path) -> None:
        """Raise InputError unless the path is a state directory, a backup or an archive."""
        if is_store(path):
            return
        if path.exists():
            raise InputError(
                f"{path}: is no state directory, backup or archive; for other files, use `heatclamp replay`"
            )
        raise InputError(f"{path}: there is no such file or folder; check the name")

    @property
    def store(self) -> Store:
        """The connection to the store. Ask for it at each use, since it may have been closed and opened again."""
        if self._store is None:
            self._store = _open_store(self._location)
            self._store.periods.remember_decoded()
        self._limit.note_use(self)
        return self._store

    def account(self, point: str) -> Account:
        """Return a point's account. Like `store`, it holds only until many other sources have been used."""
        store = self.store
        if point not in self._accounts:
            self._accounts[point] = Account(store, self.latest_blocks[point])
        return self._accounts[point]

    def is_store_of(self, site: Site) -> bool:
        """Return whether this is the state directory that a site file names, however its path was written."""
        return site.state_dir.resolve() == self.path.resolve()

    def disconnect(self) -> None:
        """Close the connection until it is next needed."""
        if self._store:
            self._store.close()
        self._store, self._accounts = None, {}

    def close(self) -> None:
        """Close the connection, and remove any temporary copy."""
        self._cleanup.close()

    def _make_copy(self, offset_ms: int, close_open_periods: bool) -> None:
        folder = self._location
        try:
            if self.is_archive:
                self._unpack(folder)
            else:
                with _open_store(self.path) as store:
                    store.copy_to(folder / STORE_FILE)
        except OSError as error:
            if find_disk_problem(error):
                raise
            cause = f"cannot be read and unpacked to {folder.parent} ({error.strerror or error})"
            raise Failure(f"{self.path}: {cause}; check both media") from None
        if offset_ms or close_open_periods:
            with create_store(folder) as store, store.transaction():
                if offset_ms:
                    shift_all_times(store, offset_ms)
                close_all_periods(store)

    def _unpack(self, folder: Path) -> None:
        manifest = check_archive(self.path, folder)
        self.archive_release = manifest.heatclamp
        try:
            with read_store(folder) as store:
                if not manifest.describes(store):
                    raise changed_manifest_error(self.path)
            self.terms = CustomerTerms.from_archived_file(folder / SITE_FILE)
        except InputError as error:
            raise InputError(str(error).replace(str(folder), str(self.path))) from None


def _open_store(path: Path) -> Store:
    """Open a store for reading. Even that takes room on its disk, for SQLite's index of the write-ahead log."""
    with watch_disk(path.parent if path.is_file() else path):
        return read_store(path)
