"""Small facts by name, as JSON. They have no checksum, so none may matter to the totals."""

import json
import sqlite3
from typing import Any

from .packing import decoding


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

    def names(self) -> list[str]:
        with decoding("a note"):
            return [row[0] for row in self._db.execute("SELECT key FROM notes")]
