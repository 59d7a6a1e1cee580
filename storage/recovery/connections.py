"""Keeps the store open through disk faults, and has it salvaged when it turns out to be damaged."""

import contextlib
import os
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from ...common.alarms import Alarms, Kind
from ...common.log import log
from ...config import Site
from ...config.alarm_kinds import CORRUPT_STORE, RESTORED_STORE
from ..store import (
    SPARE_FILE,
    STORE_FILE,
    VERSION,
    Corrupt,
    Event,
    NoRoom,
    NotOurs,
    Progress,
    Spare,
    Store,
    Tail,
    check_structure,
    create_store,
    file_swap,
    free_bytes,
    read_header,
    read_spare,
    remains_of,
)
from .salvage import lost_end, salvage

_UNREADABLE = (sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_IOERR_SHORT_READ, sqlite3.SQLITE_IOERR_CORRUPTFS)
_QUICKLY_CHECKED_BYTES = 64 * 2**20
# Each salvage leaves a copy behind, so a medium that keeps failing must not fill itself with them.
_MOST_SALVAGES, _WITHIN_S = 5, 3600.0
_LOSSES_IN_ALARM = 5
SALVAGE_REMEDY = "stop the daemon and run `heatclamp restore -c SITE`, which salvages all that can be read"


def is_damage(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0)
    is_malformed = code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or code in _UNREADABLE
    # A flipped bit can mark bytes as text.
    is_no_text = isinstance(error, sqlite3.OperationalError) and str(error).startswith("Could not decode to UTF-8")
    return is_malformed or is_no_text or isinstance(error, Corrupt | sqlite3.IntegrityError)


class Connections:
    """`store` is the recorder's connection, and `uplink` the forwarder's."""

    def __init__(self, state_dir: Path, alarms: Alarms, progress: Progress = lambda _: None) -> None:
        self.state_dir = state_dir
        self.generation = 0  # counts the times that the file was replaced
        self.damage: str | None = None  # what was found, until it is salvaged
        self._uplink_lock = threading.Lock()  # held while samples are on their way to InfluxDB
        self._alarms, self._progress = alarms, progress
        self._store: Store | None = None
        self._uplink: Store | None = None
        self._files: list[int | None] = []  # the inodes that `_store` has open
        self._is_examined = False
        self._needed_bytes = 0.0  # for an upgrade, which is tried again only once they are free
        self._salvaged_s: deque[float] = deque(maxlen=_MOST_SALVAGES)

    def store(self, site: Site, now_ms: int, known: Callable[[], list[Tail]] = list) -> Store:
        """Opens or salvages it if need be. `known` gives the latest blocks that are in memory."""
        if self._store and self._inodes() != self._files:
            self._write_anew(self._store)
        if self.damage:
            self._salvage(site, now_ms, known())
        return self._store or self._open(now_ms)

    def _inodes(self) -> list[int | None]:
        def inode(suffix: str) -> int | None:
            try:
                return (self.state_dir / (STORE_FILE + suffix)).stat().st_ino
            except FileNotFoundError:
                return None

        return [inode(suffix) for suffix in ("", "-wal", "-shm")]

    def _open(self, now_ms: int) -> Store:
        path, spare = self.state_dir / STORE_FILE, read_spare(self.state_dir)
        file_swap.finish_swap(self.state_dir)
        is_new, is_backup = not (path.exists() and path.stat().st_size), False
        if is_new and spare and spare.tails:
            raise Corrupt(f"it was gone; to begin anew, remove {SPARE_FILE} too")
        if not (is_new or self._is_examined):
            is_sound, is_backup, _ = read_header(path)
            if not is_sound:
                raise Corrupt("its header is damaged")
        if self._needed_bytes > free_bytes(self.state_dir):
            raise NoRoom(self.state_dir, self._needed_bytes)
        try:
            store = create_store(self.state_dir, self._progress)
        except NoRoom as error:
            self._needed_bytes = error.needed_bytes
            raise
        except NotOurs:
            if spare and spare.format <= VERSION:  # so the file was ours, and no newer release has run here
                raise Corrupt("its header is damaged") from None
            raise
        try:
            if not self._is_examined:
                self._examine(store, spare, is_backup, now_ms)
            store.notes.get("origin")  # reading makes the -wal and -shm files
        except BaseException:
            store.close()
            raise
        self._store, self._files, self._is_examined = store, self._inodes(), True
        self._needed_bytes = 0.0
        return store

    def _examine(self, store: Store, spare: Spare | None, is_backup: bool, now_ms: int) -> None:
        if store.path.stat().st_size < _QUICKLY_CHECKED_BYTES:
            check_structure(store)
        tails = store.tails()
        if spare and spare.origin in (None, store.origin) and store.lacks(tail.block for tail in spare.tails):
            raise Corrupt(f"it is older than {SPARE_FILE}")
        if is_backup and tails:
            found = [lost_end("restored", tail, now_ms) for tail in tails]
            with store.transaction():
                store.notes.set("origin", os.urandom(8).hex())
                for event in found:
                    store.journal.add(event)
            self._tell(RESTORED_STORE, "a backup has taken the store's place", found)

    def _write_anew(self, store: Store) -> None:
        with self._uplink_lock:
            self._close_uplink()
            self.state_dir.mkdir(parents=True, exist_ok=True)
            kept_as = file_swap.replace_with_copy(store)
            self._store, self.generation = None, self.generation + 1
        found = f" What was in its place is now {kept_as}." if kept_as else ""
        message = (
            f"its files were deleted or replaced while in use. It has been written anew, and nothing is lost.{found}"
        )
        self._alarms.sound(CORRUPT_STORE, message, message=message)

    def _salvage(self, site: Site, now_ms: int, known: list[Tail]) -> None:
        if len(self._salvaged_s) == _MOST_SALVAGES and time.monotonic() - self._salvaged_s[0] < _WITHIN_S:
            raise OSError(f"damaged again after {_MOST_SALVAGES} salvages within an hour: {self.damage}")
        path, spare = self.state_dir / STORE_FILE, read_spare(self.state_dir)
        with self._uplink_lock, contextlib.ExitStack() as files:
            self._close_uplink()
            self._close_store()
            self.state_dir.mkdir(parents=True, exist_ok=True)
            sources = [remains_of(path, files, self._progress)] if path.exists() else []
            if known:
                spare = Spare(VERSION, spare and spare.origin, True, _with_newer(spare.tails if spare else [], known))
            done = salvage(site, sources, spare, now_ms, self._progress)
            damage, self.damage, self.generation = self.damage, None, self.generation + 1
        self._salvaged_s.append(time.monotonic())
        kept = f"The old file is kept as {done.kept_as}. " if done.kept_as else ""
        self._tell(
            CORRUPT_STORE,
            f"{damage}. All that could be read is in a new store. {kept}Check the storage medium",
            done.events,
        )

    def _tell(self, kind: Kind, what: str, gone: list[Event]) -> None:
        for event in gone[_LOSSES_IN_ALARM:]:
            log.error("%s: %s", kind.name, event)
        listed = [*map(str, gone[:_LOSSES_IN_ALARM])] or ["No sample is lost"]
        if len(gone) > _LOSSES_IN_ALARM:
            listed.append(f"`heatclamp status` lists {len(gone) - _LOSSES_IN_ALARM} more")
        message = ". ".join([what, *listed])
        self._alarms.sound(kind, message, message=message)

    def run(self, work: Callable[[], object], may_salvage: bool = True) -> None:
        """Do work that asks for `store`. If it meets damage, do it again, which salvages the store first."""
        try:
            work()
        except (sqlite3.Error, OSError) as error:
            self.damage = self.damage or (str(error) if is_damage(error) else None)
            # The connection is made anew, since one opened on a read-only disk would stay read-only.
            if self._inodes() == self._files:  # else only this one can still read the store
                self._close_store()
            if not (may_salvage and is_damage(error)):
                raise
            self.run(work, may_salvage=False)

    @contextlib.contextmanager
    def uplink(self) -> Iterator[Store | None]:
        """None while there is no store to read."""
        with self._uplink_lock:
            try:
                is_sound = not self.damage and self._inodes() == self._files
                if self._uplink is None and self._store and is_sound:
                    self._uplink = create_store(self.state_dir)
                    self._uplink.sync_lazily()  # losing the position only means sending some lines again
                yield self._uplink if is_sound else None
            except sqlite3.Error as error:
                self.damage = self.damage or (str(error) if is_damage(error) else None)
                self._close_uplink()
                raise

    @contextlib.contextmanager
    def uplink_halted(self, timeout_s: float) -> Iterator[bool]:
        """Says whether that worked in time. Then nothing is on its way, and the store knows all that has been sent."""
        if not self._uplink_lock.acquire(timeout=timeout_s):
            yield False
            return
        try:
            if self._uplink and not self.damage:
                self._uplink.save_sent()
            yield True
        finally:
            self._uplink_lock.release()

    def close(self) -> None:
        if self._uplink_lock.acquire(blocking=False):  # a forwarder that hangs keeps its connection
            self._close_uplink()
            self._uplink_lock.release()
        self._close_store()
        file_swap.mark_as_backups(self.state_dir)

    def _close_store(self) -> None:
        if self._store:
            self._store.close()
        self._store = None

    def _close_uplink(self) -> None:
        if self._uplink:
            if not self.damage:
                with contextlib.suppress(sqlite3.Error):  # then some lines go out again
                    self._uplink.save_sent()
            self._uplink.close()
        self._uplink = None


def _with_newer(spare: list[Tail], known: list[Tail]) -> list[Tail]:
    """Memory has the latest blocks, and the spare file what else there is of each point."""
    tails = {tail.block.point: tail for tail in spare}
    for tail in known:
        tails[tail.block.point] = tails.get(tail.block.point, tail)._replace(
            block=tail.block, setup_text=tail.setup_text
        )
    return list(tails.values())
