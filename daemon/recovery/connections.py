"""Keeps the store open through disk faults, and replaces it if it turns out to be corrupt."""

import contextlib
import os
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..alarms import Alarms
from ..store import STORE_FILE, Corrupt, Store
from .salvage import carry_on, salvage
from .spare_totals import SPARE_FILE, Tail


def is_corruption(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return isinstance(error, Corrupt) or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Connections:
    """`store` is the recorder's connection, and `uplink` the forwarder's."""

    def __init__(self, state_dir: Path, alarms: Alarms) -> None:
        self.state_dir = state_dir
        self.generation = 0  # counts the stores that were lost
        self.is_corrupt = False
        self.uplink_lock = threading.Lock()  # held while samples are on their way to InfluxDB
        self._alarms = alarms
        self._store: Store | None = None
        self._uplink: Store | None = None
        self._to_carry: dict[str, Tail] = {}

    def store(self, known: Iterable[Tail] = ()) -> Store:
        """Opens it if need be. `known` are the latest blocks that are in memory, should the file be lost."""
        if self._store is None and not self.is_corrupt:
            path = self.state_dir / STORE_FILE
            # An empty file may be all that a power cut has left. Without the spare, it is merely new.
            self.is_corrupt = path.exists() and not path.stat().st_size and (self.state_dir / SPARE_FILE).exists()
            if not self.is_corrupt:
                self._open(known)
        if self.is_corrupt:
            self._set_aside(known)
        if self._store is None:
            self._store = Store.create(self.state_dir)
        if self._to_carry:
            carry_on(self._store, self._to_carry.values())
            self._to_carry = {}
        return self._store

    def _open(self, known: Iterable[Tail]) -> None:
        try:
            self._store = Store.create(self.state_dir)
            for point in self._store.points():
                self._store.latest(point)
            if not (self._store.points() or self._to_carry) and (spare := salvage(self.state_dir, known)):
                self._to_carry, self.generation = spare, self.generation + 1
                message = f"it was gone; the totals go on from {SPARE_FILE}. To begin anew, remove that file too"
                self._alarms.sound("corrupt store", message, hold_s=0)
        except sqlite3.Error as error:
            if not is_corruption(error):
                raise
            self.is_corrupt = True

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """After a fault the connection is made anew: one opened on a read-only disk would stay read-only."""
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            self.is_corrupt |= is_corruption(error)
            if self._store and not self.is_corrupt:
                self._store.close()
                self._store = None
            raise

    @contextlib.contextmanager
    def uplink(self) -> Iterator[Store | None]:
        """None while there is no store to read."""
        with self.uplink_lock:
            try:
                if self._uplink is None and self._store and not self.is_corrupt:
                    self._uplink = Store.create(self.state_dir)
                    # Losing the position in a power cut only means sending some lines again.
                    self._uplink.sync_lazily()
                yield self._uplink
            except sqlite3.Error as error:
                self.is_corrupt |= is_corruption(error)
                if self._uplink:
                    self._uplink.close()
                    self._uplink = None
                raise

    def close(self) -> None:
        if self.uplink_lock.acquire(blocking=False):  # a forwarder that hangs keeps its connection
            if self._uplink:
                self._uplink.close()
            self._uplink = None
            self.uplink_lock.release()
        if self._store:
            self._store.close()
        self._store = None

    def _set_aside(self, known: Iterable[Tail]) -> None:
        self._to_carry = self._to_carry or salvage(self.state_dir, known)
        name = f"corrupt-{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{os.urandom(2).hex()}.sqlite"
        with self.uplink_lock:
            for store in filter(None, (self._store, self._uplink)):
                store.close()
            self._store = self._uplink = None
            for suffix in ("-shm", "-wal", ""):
                with contextlib.suppress(FileNotFoundError):
                    (self.state_dir / (STORE_FILE + suffix)).rename(self.state_dir / (name + suffix))
            self.is_corrupt, self.generation = False, self.generation + 1
        carried = f"the totals of {len(self._to_carry)} points go on" if self._to_carry else "no totals could be saved"
        self._alarms.sound("corrupt store", f"set aside as {name}; {carried}. Check the storage medium", hold_s=0)
