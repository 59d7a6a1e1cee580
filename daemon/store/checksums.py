"""SQLite checks its own structure, but not the content. So every row that matters carries a CRC-32."""

import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from ...models.spec import Ints


class Corrupt(sqlite3.DatabaseError):
    """A row is not what was written."""


@contextmanager
def decoding(what: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError):
        raise Corrupt(f"{what} is damaged") from None
    except sqlite3.OperationalError as error:
        raise Corrupt(f"{what} is damaged") if "UTF-8" in str(error) else error from None


def checksum(*values: object) -> int:
    return zlib.crc32("\x1f".join(map(str, values)).encode())


def sample_checksums(block_id: int, setup_id: int, offsets_ms: Ints, records: Sequence[bytes]) -> NDArray[np.int32]:
    """Of each record, its time and whose it is.

    A sample's row holds this plus the sample's number in its block. That also shows which rows are missing.
    """
    seeds = (offsets_ms * 0x2545F491 + (block_id * 0x9E3779B1 + setup_id * 0x632BE5AB) % 2**32) % 2**32
    return np.fromiter(map(zlib.crc32, records, seeds.tolist()), np.uint32, len(records)).view(np.int32)
