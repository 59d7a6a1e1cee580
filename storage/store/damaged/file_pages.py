"""The rows on an SQLite file's pages, read one page at a time and without SQLite.

SQLite stops at the first damaged page, and cannot open a file whose header is damaged. This reads every page that
still makes sense, whatever leads to it. The layout is that of SQLite's "Database File Format".
"""

import contextlib
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

_DEFAULT_PAGE_BYTES = 4096
_HEADER_BYTES = 100
_TABLE_LEAF, _INDEX_LEAF, _INDEX_INTERIOR = 13, 10, 2  # an index's inner pages hold rows too
_FREE = 2  # in the pointer map
_WAL_HEADER_BYTES, _FRAME_HEADER_BYTES = 32, 24
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}

Values = list[Any]


class Header(NamedTuple):
    is_sound: bool
    is_backup: bool  # a store is in WAL mode, and a backup is not
    version: int


def read_header(path: Path) -> Header:
    """Only while this process has no connection to the file: closing it here would drop that connection's locks."""
    with path.open("rb") as file:
        head = file.read(_HEADER_BYTES)
    is_sound = (
        head.startswith(b"SQLite format 3\0")
        and head[18:24] in (b"\1\1\0\x40\x20\x20", b"\2\2\0\x40\x20\x20")  # modes, reserve, payload fractions
        and int.from_bytes(head[44:48]) in (0, 4)  # the schema's format; 0 before the first table
        and int.from_bytes(head[56:60]) in (0, 1)  # UTF-8
    )
    return Header(is_sound, is_sound and head[18] == 1, int.from_bytes(head[60:64]))


class FilePages:
    """A file as its last committed transaction left it, the write-ahead log included."""

    def __init__(self, path: Path, files: contextlib.ExitStack) -> None:
        self._file = files.enter_context(path.open("rb", buffering=0))
        size = int.from_bytes(_read(self._file, 16, 2))
        self._page_bytes = size if size >= 512 and size.bit_count() == 1 else _DEFAULT_PAGE_BYTES
        self.count = -(-path.stat().st_size // self._page_bytes)
        self._logged: dict[int, int] = {}  # by page, where the log has it
        with contextlib.suppress(FileNotFoundError):
            self._log = files.enter_context(path.with_name(path.name + "-wal").open("rb", buffering=0))
            self._index_log()

    def _index_log(self) -> None:
        salts, at, pending = _read(self._log, 16, 8), _WAL_HEADER_BYTES, {}
        while len(head := _read(self._log, at, _FRAME_HEADER_BYTES)) == _FRAME_HEADER_BYTES and head[8:16] == salts:
            number, size_after_commit = struct.unpack(">II", head[:8])
            pending[number], at = at + _FRAME_HEADER_BYTES, at + _FRAME_HEADER_BYTES + self._page_bytes
            if size_after_commit:
                self._logged, pending = self._logged | pending, {}
                self.count = min(size_after_commit, self.count + len(self._logged))

    def _page(self, number: int) -> bytes:
        if number in self._logged:
            return _read(self._log, self._logged[number], self._page_bytes)
        return _read(self._file, (number - 1) * self._page_bytes, self._page_bytes) if 0 < number <= self.count else b""

    def in_use(self) -> Iterator[int]:
        """The pages' numbers. Those that have been freed may hold deleted rows."""
        per_map, pointer_map = self._page_bytes // 5 + 1, b""
        for number in range(2, self.count + 1):
            entry = (number - 2) % per_map - 1
            if entry < 0:
                pointer_map = self._page(number)
            elif pointer_map[5 * entry : 5 * entry + 5] != bytes([_FREE, 0, 0, 0, 0]):
                yield number

    def rows(self, number: int) -> Iterator[tuple[int | None, Values]]:
        """Those on a page, with their ids."""
        page = self._page(number)
        if len(page) < self._page_bytes or page[0] not in (_TABLE_LEAF, _INDEX_LEAF, _INDEX_INTERIOR):
            return
        start, count = 12 if page[0] == _INDEX_INTERIOR else 8, int.from_bytes(page[3:5])
        for at in struct.unpack_from(f">{min(count, (len(page) - start) // 6)}H", page, start):
            with contextlib.suppress(ValueError, IndexError):
                size, at = _varint(page, at + 4 if page[0] == _INDEX_INTERIOR else at)
                row_id, at = _varint(page, at) if page[0] == _TABLE_LEAF else (None, at)
                yield row_id, _values(self._payload(page, at, size))

    def _payload(self, page: bytes, at: int, size: int) -> bytes:
        """What does not fit the page goes on in a chain of others."""
        usable = self._page_bytes
        most = usable - 35 if page[0] == _TABLE_LEAF else (usable - 12) * 64 // 255 - 23
        if 0 <= size <= most:
            return page[at : at + size]
        if not 0 < size <= min(self.count * usable, 2**28):
            raise ValueError
        least = (usable - 12) * 32 // 255 - 23
        local = least + (size - least) % (usable - 4)
        local = local if local <= most else least
        parts, following = [page[at : at + local]], page[at + local : at + local + 4]
        for _ in range(-((local - size) // (usable - 4))):
            if not (more := self._page(int.from_bytes(following))):
                raise ValueError
            parts.append(more[4:])
            following = more[:4]
        return b"".join(parts)[:size]


def _read(file: BinaryIO, offset: int, size: int) -> bytes:
    try:
        return os.pread(file.fileno(), size, offset)
    except OSError:  # a bad sector
        return b""


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for place in range(at, at + 8):
        value = value << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    return int.from_bytes((value << 8 | data[at + 8]).to_bytes(8), signed=True), at + 9


def _values(record: bytes) -> Values:
    values: Values = []
    body, at = _varint(record, 0)
    header_end = body
    while at < header_end:
        serial, at = _varint(record, at)
        if serial >= 12:
            data, body = record[body : body + (serial - 12) // 2], body + (serial - 12) // 2
            values.append(data.decode() if serial % 2 else data)
        elif serial in _INTEGER_BYTES:
            values.append(int.from_bytes(record[body : (body := body + _INTEGER_BYTES[serial])], signed=True))
        elif serial in _CONSTANTS:
            values.append(_CONSTANTS[serial])
        else:  # the store has no floats
            raise ValueError
    if body != len(record):
        raise ValueError
    return values
