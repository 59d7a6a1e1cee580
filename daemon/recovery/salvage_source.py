"""A damaged file or a backup as a source of rows."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..store import Progress, Row, RowKind, kind_of, origin_of, setup_digest
from .file_pages import FilePages


class Source:
    """A store's file, read page by page."""

    def __init__(self, path: Path, files: contextlib.ExitStack, progress: Progress, is_backup: bool = False) -> None:
        self.is_backup = is_backup
        self._pages, self._progress = FilePages(path, files), progress
        self.seals: dict[int, int] = {}
        self.notes: dict[str, Any] = {}
        self.setups: dict[int, str] = {}
        self.digests: dict[str, int] = {}
        self.traces: dict[str, dict[int, int]] = {}  # by point and id, the start of each block that the index knows
        for kind, row in self.rows():
            if kind == "seal":
                self.seals[row[0]] = row[1]
            elif kind == "note":
                with contextlib.suppress(ValueError):
                    self.notes[row[0]] = json.loads(row[1])
            elif kind == "setup" and setup_digest(row[2]) == row[1]:
                self.setups[row[0]] = row[2]
            elif kind == "digest":
                self.digests[row[0]] = row[1]
            elif kind == "trace" and row[1] == row[5]:
                self.traces.setdefault(row[0], {})[row[1]] = row[2]

    @property
    def origin(self) -> str | None:
        """As `Store.origin`."""
        blocks = ((id_, point, start_ms) for point, own in self.traces.items() for id_, start_ms in own.items())
        is_format_1 = self.setups and not (self.seals or any('"edition"' in text for text in self.setups.values()))
        return self.notes.get("origin") or (origin_of(min(blocks, default=None)) if is_format_1 else None)

    def rows(self, of_samples: bool = False) -> Iterator[tuple[RowKind, Row]]:
        """Either the samples, or all the rest. A page has rows of one table only."""
        for number, page in enumerate(self._pages.pages()):
            if not number % 5000:
                self._progress(f"salvaging the store: page {number} of {self._pages.count}")
            for row_id, values in page:
                if kind := kind_of(values):
                    if (kind == "sample") != of_samples:
                        break
                    yield kind, [row_id, *values[1:]] if values[0] is None else values
