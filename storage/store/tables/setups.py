"""The settings that points were recorded or corrected with. Each is stored once, under the digest of its text."""

import hashlib
import json
import sqlite3
from weakref import WeakKeyDictionary

from ....config import Setup, setup_from_json, setup_to_json
from .serialization import decoding


def setup_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


class Setups:
    """By id."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._read: dict[tuple[int, int], Setup] = {}
        self._ids: WeakKeyDictionary[Setup, int] = WeakKeyDictionary()
        self._sites: dict[str, dict[int, str]] = {}  # by point and id
        self._sites_until_id = 0

    def __getitem__(self, setup_id: int) -> Setup:
        return self.applied(setup_id, setup_id)

    def applied(self, setup_id: int, recorded_id: int) -> Setup:
        """One setup, for the records of another."""
        key = setup_id, recorded_id
        if key not in self._read and setup_id != recorded_id:
            self._read[key] = self[setup_id].for_records_of(self[recorded_id])
        elif key not in self._read:
            with decoding("a point's settings"):
                self._read[key] = setup_from_json(self.text(setup_id))
        return self._read[key]

    def text(self, setup_id: int) -> str:
        with decoding("a point's settings"):
            digest, text = self._db.execute("SELECT digest, json FROM setups WHERE id = ?", (setup_id,)).fetchone()
            if digest != setup_digest(text):
                raise ValueError
            return text

    def ids(self) -> list[int]:
        return [row[0] for row in self._db.execute("SELECT id FROM setups")]

    def sites_of(self, point: str) -> dict[int, str]:
        """The ids of the point's setups, each with its site's name. None of them is decoded for that."""
        query = "SELECT id FROM setups WHERE id > ? ORDER BY id"
        for (setup_id,) in self._db.execute(query, (self._sites_until_id,)).fetchall():
            names = json.loads(self.text(setup_id))
            self._sites.setdefault(names["name"], {})[setup_id] = names["site"]
            self._sites_until_id = setup_id
        return self._sites.get(point, {})

    def id_of(self, setup: Setup) -> int:
        """Stores the setup if it is new."""
        if setup not in self._ids:
            self.put(None, text := setup_to_json(setup))
            query = "SELECT id FROM setups WHERE digest = ?"
            self._ids[setup] = self._db.execute(query, (setup_digest(text),)).fetchone()[0]
        return self._ids[setup]

    def put(self, setup_id: int | None, text: str) -> None:
        self._db.execute("INSERT OR IGNORE INTO setups VALUES (?, ?, ?)", (setup_id, setup_digest(text), text))
        if setup_id is not None:  # it may lie below those that are known
            self._sites_until_id = 0

    def forget(self) -> None:
        """After a rollback, ids may be given out again."""
        self._read.clear()
        self._ids.clear()
        self._sites.clear()
        self._sites_until_id = 0
