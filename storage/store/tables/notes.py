"""Small facts by name, as JSON. They have no checksum, so none may matter to the totals."""

import contextlib
import json
import sqlite3
from typing import Any

from pydantic import TypeAdapter, ValidationError

from .serialization import decoding

# Those that a salvage keeps as they are, each with its type. "ahead" is followed by a point's name.
_LASTING = {
    "started": int,
    "folder": str,
    "unconfirmed times": list[tuple[int, int]],
    "new names": list[tuple[str, str, int, int]],
    "ahead": tuple[int, int],
}


class Notes:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def get(self, key: str, default: Any = None) -> Any:
        with decoding("a note"):
            row = self._db.execute("SELECT json FROM notes WHERE key = ?", (key,)).fetchone()
            return json.loads(row[0]) if row else default

    def set(self, key: str, value: Any) -> None:
        self._db.execute(
            "INSERT INTO notes VALUES (?1, ?2) ON CONFLICT DO UPDATE SET json = ?2 WHERE json != ?2",
            (key, json.dumps(value)),
        )

    def keep_if_sound(self, key: str, value: object) -> None:
        """From a damaged store. The others can be made anew."""
        if kind := _LASTING.get("ahead" if key.startswith("ahead ") else key):
            with contextlib.suppress(ValidationError):
                TypeAdapter(kind).validate_json(json.dumps(value), strict=True)
                self.set(key, value)

    def names(self) -> list[str]:
        with decoding("a note"):
            return [row[0] for row in self._db.execute("SELECT key FROM notes")]
