"""The daemon's connections to the store, which are reopened after a disk fault and salvaged after damage."""

import contextlib
import os
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from ...common.alarms import AlarmKind, Alarms
from ...common.log import log
from ...config import Site
from ...config.alarm_kinds import CORRUPT_STORE, RESTORED_STORE
from ..store import (
    FORMAT_VERSION,
    STORE_FILE,
    TOTALS_SNAPSHOT_FILE,
    CorruptStoreError,
    JournalEvent,
    ProgressCallback,
    SnapshotEntry,
    Store,
    TotalsSnapshot,
    UnsupportedStoreError,
    UpgradeSpaceError,
    check_structure,
    create_store,
    file_swap,
    free_bytes,
    read_header,
    read_totals_snapshot,
    recover_rows,
)
from .salvage import lost_end_event, salvage_store

_READ_ERROR_CODES = (sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_IOERR_SHORT_READ, sqlite3.SQLITE_IOERR_CORRUPTFS)
_MAX_STARTUP_CHECK_BYTES = 64 * 2**20  # checking the structure of a larger store would hold up the start
# Each salvage leaves a copy behind, so a medium that keeps failing must not fill itself with them.
_MAX_SALVAGES = 5
_SALVAGE_WINDOW_S = 3600.0
_MAX_LOSSES_IN_ALARM = 5
SALVAGE_REMEDY = "stop the daemon and run `heatclamp restore -c SITE`, which salvages all that can be read"


def indicates_damage(error: BaseException) -> bool:
    """Tell whether an error means that the store is damaged, and not just busy, full or read-only."""
    code = getattr(error, "sqlite_errorcode", 0)
    primary_code = code & 0xFF
    is_malformed = primary_code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or code in _READ_ERROR_CODES
    # A flipped bit can mark bytes as text.
    is_bad_text = isinstance(error, sqlite3.OperationalError) and str(error).startswith("Could not decode to UTF-8")
    return is_malformed or is_bad_text or isinstance(error, CorruptStoreError | sqlite3.IntegrityError)


class StoreConnections:
    """Two connections to the store: `store` for the recorder, and `uplink` for the threads that send to InfluxDB.

    Either side may find damage, and notes it in `damage`. Only the recorder acts on that, at its next call of `store`.
    It holds the uplink's lock while it replaces the file, so the other connection is never in use at that time.
    """

    def __init__(self, state_dir: Path, alarms: Alarms, progress: ProgressCallback = lambda _: None) -> None:
        self.state_dir = state_dir
        self.generation = 0  # counts the times that the file was replaced, after which cached blocks are out of date
        self.damage: str | None = None  # what was found, until it is salvaged
        self._alarms = alarms
        self._progress = progress
        self._uplink_lock = threading.Lock()  # held while samples are on their way to InfluxDB
        self._store: Store | None = None
        self._uplink: Store | None = None
        self._open_inodes: list[int | None] = []  # of the files that `_store` has open
        self._has_checked_at_startup = False
        self._upgrade_needs_bytes = 0.0  # after an upgrade has lacked room, it is tried again only once this is free
        self._salvage_times_s: deque[float] = deque(maxlen=_MAX_SALVAGES)

    def store(self, site: Site, now_ms: int, entries_in_memory: Callable[[], list[SnapshotEntry]] = list) -> Store:
        """Return the recorder's connection, first opening, rewriting or salvaging the store if need be.

        `entries_in_memory` gives a salvage the latest blocks that the recorder has, which are newer than the snapshot.
        """
        if self._store and self._have_files_changed():
            self._rewrite_deleted_store(self._store)
        if self.damage:
            self._salvage(site, now_ms, entries_in_memory())
        return self._store or self._open(now_ms)

    def _read_inodes(self) -> list[int | None]:
        def inode(suffix: str) -> int | None:
            try:
                return (self.state_dir / (STORE_FILE + suffix)).stat().st_ino
            except FileNotFoundError:
                return None

        return [inode(suffix) for suffix in ("", "-wal", "-shm")]

    def _have_files_changed(self) -> bool:
        """Tell whether any of the store's files has been deleted or replaced since it was opened."""
        return self._read_inodes() != self._open_inodes

    def _open(self, now_ms: int) -> Store:
        """Open the recorder's connection. A store that is gone or unreadable raises `CorruptStoreError`."""
        path = self.state_dir / STORE_FILE
        snapshot = read_totals_snapshot(self.state_dir)
        file_swap.finish_swap(self.state_dir)
        is_new = not (path.exists() and path.stat().st_size)
        if is_new and snapshot and snapshot.entries:
            raise CorruptStoreError(f"it was gone; to begin anew, remove {TOTALS_SNAPSHOT_FILE} too")
        is_backup = False
        if not is_new and not self._has_checked_at_startup:  # later, this process may have other connections to it
            header = read_header(path)
            if not header.is_valid:
                raise CorruptStoreError("its header is damaged")
            is_backup = header.is_backup

        store = self._connect(snapshot)
        try:
            if not self._has_checked_at_startup:
                self._check_at_startup(store, snapshot, is_backup, now_ms)
            store.notes.get("origin")  # reading creates the -wal and -shm files, whose inodes are noted next
        except BaseException:
            store.close()
            raise
        self._open_inodes = self._read_inodes()
        self._store = store
        self._has_checked_at_startup = True
        self._upgrade_needs_bytes = 0.0
        return store

    def _connect(self, snapshot: TotalsSnapshot | None) -> Store:
        """Open the store for writing, which creates or upgrades it if need be."""
        if self._upgrade_needs_bytes > free_bytes(self.state_dir):
            raise UpgradeSpaceError(self.state_dir, self._upgrade_needs_bytes)
        try:
            return create_store(self.state_dir, self._progress)
        except UpgradeSpaceError as error:
            self._upgrade_needs_bytes = error.needed_bytes
            raise
        except UnsupportedStoreError:
            # Such a snapshot shows that the file was ours, and that no newer release has run here.
            if snapshot and snapshot.format <= FORMAT_VERSION:
                raise CorruptStoreError("its header is damaged") from None
            raise

    def _check_at_startup(self, store: Store, snapshot: TotalsSnapshot | None, is_backup: bool, now_ms: int) -> None:
        """Look for damage, and for a backup or an older copy that has been put in the store's place."""
        if store.path.stat().st_size < _MAX_STARTUP_CHECK_BYTES:
            check_structure(store)
        blocks = store.latest_blocks()
        if snapshot:
            is_of_this_store = snapshot.origin in (None, store.origin)
            if is_of_this_store and store.is_behind(entry.block for entry in snapshot.entries):
                raise CorruptStoreError(f"it is older than {TOTALS_SNAPSHOT_FILE}")
        if is_backup and blocks:
            losses = [lost_end_event("restored", block, now_ms) for block in blocks]
            with store.transaction():
                # It will reuse the block ids of any later backups, so it must never be merged with those.
                store.notes.set("origin", os.urandom(8).hex())
                for event in losses:
                    store.journal.add(event)
            self._report_losses(RESTORED_STORE, "a backup has taken the store's place", losses)

    def _rewrite_deleted_store(self, store: Store) -> None:
        """Write the store out again from the open connection, which can still read its deleted files."""
        with self._uplink_lock:
            self._close_uplink()
            self.state_dir.mkdir(parents=True, exist_ok=True)
            other_name = file_swap.replace_with_copy(store)
            self._store = None
            self.generation += 1
        remark = f" What was in its place is now {other_name}." if other_name else ""
        message = (
            f"its files were deleted or replaced while in use. It has been written anew, and nothing is lost.{remark}"
        )
        self._alarms.raise_alarm(CORRUPT_STORE, message, message=message)

    def _salvage(self, site: Site, now_ms: int, entries_in_memory: list[SnapshotEntry]) -> None:
        """Close both connections, replace the store with a salvaged one, and raise an alarm that says what is lost."""
        recent_s = self._salvage_times_s
        if len(recent_s) == _MAX_SALVAGES and time.monotonic() - recent_s[0] < _SALVAGE_WINDOW_S:
            raise OSError(f"damaged again after {_MAX_SALVAGES} salvages within an hour: {self.damage}")
        path = self.state_dir / STORE_FILE
        snapshot = read_totals_snapshot(self.state_dir)
        with self._uplink_lock, contextlib.ExitStack() as files:
            self._close_uplink()
            self._close_store()
            self.state_dir.mkdir(parents=True, exist_ok=True)
            sources = [recover_rows(path, files, self._progress)] if path.exists() else []
            if entries_in_memory:
                snapshot = _updated_snapshot(snapshot, entries_in_memory)
            result = salvage_store(site, sources, snapshot, now_ms, self._progress)
            damage = self.damage
            self.damage = None
            self.generation += 1
        self._salvage_times_s.append(time.monotonic())
        remark = f"The old file is kept as {result.kept_as}. " if result.kept_as else ""
        summary = f"{damage}. All that could be read is in a new store. {remark}Check the storage medium"
        self._report_losses(CORRUPT_STORE, summary, result.losses)

    def _report_losses(self, kind: AlarmKind, summary: str, losses: list[JournalEvent]) -> None:
        """Raise an alarm that lists the first losses, and log the others."""
        unlisted = losses[_MAX_LOSSES_IN_ALARM:]
        for event in unlisted:
            log.error("%s: %s", kind.name, event)
        sentences = [str(event) for event in losses[:_MAX_LOSSES_IN_ALARM]] or ["No sample is lost"]
        if unlisted:
            sentences.append(f"`heatclamp status` lists {len(unlisted)} more")
        message = ". ".join([summary, *sentences])
        self._alarms.raise_alarm(kind, message, message=message)

    def _note_if_damage(self, error: BaseException) -> None:
        """Remember an error that shows damage, unless earlier damage still waits for its salvage."""
        if not self.damage and indicates_damage(error):
            self.damage = str(error)

    def run(self, work: Callable[[], object], may_salvage: bool = True) -> None:
        """Do work that gets its connection from `store`. If it meets damage, do it once more, which salvages first."""
        try:
            work()
        except (sqlite3.Error, OSError) as error:
            self._note_if_damage(error)
            # Reconnect after any error, since a connection that was opened on a read-only disk would stay read-only.
            # But if the files are deleted, only this connection can still read the store.
            if not self._have_files_changed():
                self._close_store()
            if not (may_salvage and indicates_damage(error)):
                raise
            self.run(work, may_salvage=False)

    @contextlib.contextmanager
    def uplink(self) -> Iterator[Store | None]:
        """Lend the uplink's connection to one thread at a time. It gives None while there is no store to read."""
        with self._uplink_lock:
            try:
                is_usable = not self.damage and not self._have_files_changed()
                if self._uplink is None and self._store and is_usable:
                    self._uplink = create_store(self.state_dir)
                    self._uplink.disable_commit_sync()  # losing the position only means sending some lines again
                yield self._uplink if is_usable else None
            except sqlite3.Error as error:
                self._note_if_damage(error)
                self._close_uplink()
                raise

    @contextlib.contextmanager
    def pause_uplink(self, timeout_s: float) -> Iterator[bool]:
        """Keep the uplink from sending, and give whether that has succeeded within the timeout.

        If so, nothing is on its way to InfluxDB, and the store knows of all that has been sent.
        """
        if not self._uplink_lock.acquire(timeout=timeout_s):
            yield False
            return
        try:
            if self._uplink and not self.damage:
                self._uplink.save_sent_progress()
            yield True
        finally:
            self._uplink_lock.release()

    def close(self) -> None:
        """Close both connections, without waiting. A forwarder that hangs keeps its connection."""
        if self._uplink_lock.acquire(blocking=False):
            self._close_uplink()
            self._uplink_lock.release()
        self._close_store()
        file_swap.mark_as_backups(self.state_dir)

    def _close_store(self) -> None:
        if self._store:
            self._store.close()
        self._store = None

    def _close_uplink(self) -> None:
        """Save the uplink's progress and close its connection. The caller holds the uplink's lock."""
        if self._uplink:
            if not self.damage:
                with contextlib.suppress(sqlite3.Error):  # then some lines go out again
                    self._uplink.save_sent_progress()
            self._uplink.close()
        self._uplink = None


def _updated_snapshot(snapshot: TotalsSnapshot | None, entries_in_memory: list[SnapshotEntry]) -> TotalsSnapshot:
    """Return the snapshot with its blocks replaced by those in memory. It is final, since nothing is newer than those.

    All else that it has of each point stays.
    """
    entries = {entry.block.point: entry for entry in snapshot.entries} if snapshot else {}
    for newer in entries_in_memory:
        point = newer.block.point
        entries[point] = entries.get(point, newer)._replace(block=newer.block, setup_text=newer.setup_text)
    return TotalsSnapshot(
        FORMAT_VERSION, snapshot.origin if snapshot else None, is_final=True, entries=list(entries.values())
    )
