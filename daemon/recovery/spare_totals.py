"""Each point's totals in a file of their own, for when nothing of the store can be read."""

import contextlib
import json
import os
from pathlib import Path

from ...models import State
from ..site import Setup
from ..store import Block, Store

SPARE_FILE = "totals.json"
Tail = tuple[Block, Setup]


def write_spare(store: Store) -> None:
    rows = [
        vars(block) | {"state": block.state.as_dict(), "setup": store.setup_text(block.setup)}
        for block in filter(None, map(store.latest, store.points()))
    ]
    draft = store.path.with_name(f"{SPARE_FILE}.new")
    with draft.open("w", encoding="utf-8") as file:
        json.dump(rows, file)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(store.path.with_name(SPARE_FILE))


def read_spare(state_dir: Path) -> list[Tail]:
    found: list[Tail] = []
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        for row in json.loads((state_dir / SPARE_FILE).read_text("utf-8")):
            found.append((Block(**row | {"state": State.from_dict(row["state"])}), Setup.from_json(row["setup"])))
    return found
