"""Small facts, stored as JSON under a key. They have no checksum, so the totals must not depend on any of them."""

import contextlib
import json
import sqlite3
from typing import Any

from pydantic import TypeAdapter, ValidationError

from .serialization import detect_corruption

# The notes that a salvage copies as they are, each with its type. The key "ahead" is followed by a point's name.
_SALVAGED_TYPES = {
    "started": int,
    "folder": str,
    "destination": str,
    "unconfirmed times": list[tuple[int, int]],
    "new names": list[tuple[str, str, int, int]],
    "ahead": tuple[int, int],
}


class NoteTable:
    """The `notes` table: a small key-value store."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def get(self, key: str, default: Any = None) -> Any:
        """Return a note's value, or the default if there is none."""
        with detect_corruption("a note"):
            row = self._db.execute("SELECT json FROM notes WHERE key = ?", (key,)).fetchone()
            return json.loads(row[0]) if row else default

    def set(self, key: str, value: Any) -> None:
        """Store a note. Nothing is written if its value is unchanged."""
        self._db.execute(
            "INSERT INTO notes VALUES (?1, ?2) ON CONFLICT DO UPDATE SET json = ?2 WHERE json != ?2",
            (key, json.dumps(value)),
        )

    def restore_if_valid(self, key: str, value: object) -> None:
        """Store a note from a damaged store, if `_SALVAGED_TYPES` lists it and its value has that type.

        The other notes can be made anew.
        """
        listed_key = "ahead" if key.startswith("ahead ") else key
        if value_type := _SALVAGED_TYPES.get(listed_key):
            with contextlib.suppress(ValidationError):
                TypeAdapter(value_type).validate_json(json.dumps(value), strict=True)
                self.set(key, value)

    def names(self) -> list[str]:
        """Return the keys of all notes."""
        with detect_corruption("a note"):
            return [row[0] for row in self._db.execute("SELECT key FROM notes")]
