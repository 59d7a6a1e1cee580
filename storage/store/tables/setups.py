"""The settings that points were recorded or corrected with. Each is stored once, under the digest of its JSON."""

import hashlib
import json
import sqlite3
from weakref import WeakKeyDictionary

from ....config import PointSetup, setup_from_json, setup_to_json
from .serialization import detect_corruption


def setup_digest(text: str) -> str:
    """Return the digest of a setup's JSON, which is both its unique key and its checksum."""
    return hashlib.sha256(text.encode()).hexdigest()


class SetupTable:
    """The `setups` table, indexed by id. A row never changes, so whatever has been read is cached."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._decoded: dict[tuple[int, int], PointSetup] = {}  # by the two ids that `for_records` takes
        self._ids: WeakKeyDictionary[PointSetup, int] = WeakKeyDictionary()
        self._site_names: dict[str, dict[int, str]] = {}  # by point and setup id
        self._last_scanned_id = 0  # how far `_site_names` is filled

    def __getitem__(self, setup_id: int) -> PointSetup:
        return self.for_records(setup_id, setup_id)

    def for_records(self, setup_id: int, recorded_id: int) -> PointSetup:
        """Return a setup, adapted to decode records that were taken under another, as a correction needs it."""
        key = setup_id, recorded_id
        if key not in self._decoded:
            if setup_id == recorded_id:
                with detect_corruption("a point's settings"):
                    self._decoded[key] = setup_from_json(self.text(setup_id))
            else:
                self._decoded[key] = self[setup_id].for_records_of(self[recorded_id])
        return self._decoded[key]

    def text(self, setup_id: int) -> str:
        """Return a setup's JSON. A row that is missing or does not match its digest raises `CorruptStoreError`."""
        with detect_corruption("a point's settings"):
            digest, text = self._db.execute("SELECT digest, json FROM setups WHERE id = ?", (setup_id,)).fetchone()
            if digest != setup_digest(text):
                raise ValueError
            return text

    def ids(self) -> list[int]:
        """Return the ids of all stored setups."""
        return [row[0] for row in self._db.execute("SELECT id FROM setups")]

    def site_names(self, point: str) -> dict[int, str]:
        """Return the site's name in each of the point's setups, by id, without the cost of decoding them."""
        query = "SELECT id FROM setups WHERE id > ? ORDER BY id"
        for (setup_id,) in self._db.execute(query, (self._last_scanned_id,)).fetchall():
            fields = json.loads(self.text(setup_id))
            self._site_names.setdefault(fields["name"], {})[setup_id] = fields["site"]
            self._last_scanned_id = setup_id
        return self._site_names.get(point, {})

    def get_or_add(self, setup: PointSetup) -> int:
        """Return a setup's id, storing the setup first if it is new."""
        if setup not in self._ids:
            text = setup_to_json(setup)
            self.put(None, text)
            query = "SELECT id FROM setups WHERE digest = ?"
            self._ids[setup] = self._db.execute(query, (setup_digest(text),)).fetchone()[0]
        return self._ids[setup]

    def put(self, setup_id: int | None, text: str) -> None:
        """Store a setup's JSON under this id, or under the next free one. Do nothing if it is there already."""
        self._db.execute("INSERT OR IGNORE INTO setups VALUES (?, ?, ?)", (setup_id, setup_digest(text), text))
        if setup_id is not None:  # it may be lower than those that `site_names` has scanned
            self._last_scanned_id = 0

    def clear_cache(self) -> None:
        """Empty the caches. This must follow a rollback, after which the same ids may be given to other setups."""
        self._decoded.clear()
        self._ids.clear()
        self._site_names.clear()
        self._last_scanned_id = 0
