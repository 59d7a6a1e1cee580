"""The rows on an SQLite file's pages, read one page at a time and without SQLite.

SQLite stops at the first damaged page, and cannot open a file whose header is damaged. This reads every page that
still makes sense, whatever leads to it. The layout, with all byte offsets and formulas here, is that of SQLite's
"Database File Format", https://www.sqlite.org/fileformat2.html.
"""

import contextlib
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

_DEFAULT_PAGE_BYTES = 4096
_HEADER_BYTES = 100
_WAL_HEADER_BYTES = 32
_FRAME_HEADER_BYTES = 24
_PAGE_NUMBER_BYTES = 4
_MIN_CELL_BYTES = 6  # with its pointer
_MAX_PAYLOAD_BYTES = 2**28  # far more than any row of the store

# The types of the pages that hold rows. A table WITHOUT ROWID is stored as an index, whose inner pages hold rows too.
_TABLE_LEAF = 13
_INDEX_LEAF = 10
_INDEX_INTERIOR = 2

_POINTER_MAP_ENTRY_BYTES = 5
_FREE_PAGE_ENTRY = bytes([2, 0, 0, 0, 0])

# By a column's serial type.
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}
_FIRST_STRING_TYPE = 12  # from here on, even types are blobs and odd ones text

Values = list[Any]


class FileHeader(NamedTuple):
    """What the header of a store's file says."""

    is_valid: bool  # its fixed fields are as a store has them
    is_backup: bool  # a live store is in WAL mode, and a backup is not
    version: int  # of the store's format
    stated_bytes: int | None  # the file's size, if the header vouches for one


def read_header(path: Path) -> FileHeader:
    """Read a file's header directly.

    Call it only while this process has no connection to the file: closing it here would drop that connection's locks.
    """
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    # The write and read versions, which are 2 in WAL mode; no reserved bytes; and three fixed payload fractions.
    layout = header[18:24]
    schema_format = int.from_bytes(header[44:48])  # 0 before the first table
    text_encoding = int.from_bytes(header[56:60])  # 1 is UTF-8
    user_version = int.from_bytes(header[60:64])
    is_valid = (
        header.startswith(b"SQLite format 3\0")
        and layout in (b"\1\1\0\x40\x20\x20", b"\2\2\0\x40\x20\x20")
        and schema_format in (0, 4)
        and text_encoding in (0, 1)
    )
    page_bytes, page_count = int.from_bytes(header[16:18]), int.from_bytes(header[28:32])
    is_count_current = header[24:28] == header[92:96]  # the change counter, and its value when the count was written
    stated_bytes = page_bytes * page_count if is_count_current and page_count and page_bytes > 1 else None
    return FileHeader(is_valid, is_valid and layout[0] == 1, user_version, stated_bytes)


class FilePages:
    """The pages of a file as its last committed transaction left them, the write-ahead log (WAL) included."""

    def __init__(self, path: Path, files: contextlib.ExitStack) -> None:
        """Open the file and its WAL, which stay open until `files` closes."""
        self._file = files.enter_context(path.open("rb", buffering=0))
        stated_bytes = int.from_bytes(_read(self._file, 16, 2))
        is_plausible = stated_bytes >= 512 and stated_bytes.bit_count() == 1
        self._page_bytes = stated_bytes if is_plausible else _DEFAULT_PAGE_BYTES
        self.count = _divide_up(path.stat().st_size, self._page_bytes)
        self._wal_offsets: dict[int, int] = {}  # by page number, where the WAL has the page's latest version
        with contextlib.suppress(FileNotFoundError):
            self._wal = files.enter_context(path.with_name(path.name + "-wal").open("rb", buffering=0))
            self._index_wal()

    def _index_wal(self) -> None:
        """Note where the WAL has each page. Frames after the last commit do not count."""
        salts = _read(self._wal, 16, 8)
        uncommitted: dict[int, int] = {}
        offset = _WAL_HEADER_BYTES
        while True:
            frame_header = _read(self._wal, offset, _FRAME_HEADER_BYTES)
            # A frame with other salts is left over from before the WAL was last reset.
            if len(frame_header) != _FRAME_HEADER_BYTES or frame_header[8:16] != salts:
                return
            page_number, pages_after_commit = struct.unpack(">II", frame_header[:8])
            uncommitted[page_number] = offset + _FRAME_HEADER_BYTES
            offset += _FRAME_HEADER_BYTES + self._page_bytes
            if pages_after_commit:  # only a commit's last frame states the size
                self._wal_offsets |= uncommitted
                uncommitted = {}
                # The stated size may be damaged, so it is limited to the pages that can be there.
                self.count = min(pages_after_commit, self.count + len(self._wal_offsets))

    def _read_page(self, number: int) -> bytes:
        """Return a page by its number, which counts from 1. One that cannot be read is empty or short."""
        if number in self._wal_offsets:
            return _read(self._wal, self._wal_offsets[number], self._page_bytes)
        if not 0 < number <= self.count:
            return b""
        return _read(self._file, (number - 1) * self._page_bytes, self._page_bytes)

    def used_page_numbers(self) -> Iterator[int]:
        """Yield the numbers of the pages that may hold live rows. Free pages may hold deleted ones, and are left out.

        Page 1 is the schema. Page 2 is a pointer map, with an entry for each page up to the next such map.
        """
        pages_per_map = self._page_bytes // _POINTER_MAP_ENTRY_BYTES + 1  # with the map itself
        pointer_map = b""
        for number in range(2, self.count + 1):
            pages_since_map = (number - 2) % pages_per_map
            if pages_since_map == 0:
                pointer_map = self._read_page(number)
                continue
            entry_start = _POINTER_MAP_ENTRY_BYTES * (pages_since_map - 1)
            if pointer_map[entry_start : entry_start + _POINTER_MAP_ENTRY_BYTES] != _FREE_PAGE_ENTRY:
                yield number

    def rows(self, number: int) -> Iterator[tuple[int | None, Values]]:
        """Yield the rowid and the columns of each row on a page that can be decoded. An index's rows have no rowid."""
        page = self._read_page(number)
        if len(page) < self._page_bytes or page[0] not in (_TABLE_LEAF, _INDEX_LEAF, _INDEX_INTERIOR):
            return
        page_type = page[0]
        header_bytes = 12 if page_type == _INDEX_INTERIOR else 8
        stated_count = int.from_bytes(page[3:5])
        cell_count = min(stated_count, (len(page) - header_bytes) // _MIN_CELL_BYTES)
        for offset in struct.unpack_from(f">{cell_count}H", page, header_bytes):
            with contextlib.suppress(ValueError, IndexError):
                if page_type == _INDEX_INTERIOR:
                    offset += _PAGE_NUMBER_BYTES  # of the cell's child
                payload_bytes, offset = _read_varint(page, offset)
                row_id = None
                if page_type == _TABLE_LEAF:
                    row_id, offset = _read_varint(page, offset)
                yield row_id, _decode_record(self._read_payload(page, offset, payload_bytes))

    def _read_payload(self, page: bytes, offset: int, size: int) -> bytes:
        """Return a cell's payload. What does not fit its page continues in a chain of overflow pages."""
        usable = self._page_bytes
        max_local = usable - 35 if page[0] == _TABLE_LEAF else (usable - 12) * 64 // 255 - 23
        if 0 <= size <= max_local:
            return page[offset : offset + size]
        if not 0 < size <= min(self.count * usable, _MAX_PAYLOAD_BYTES):
            raise ValueError

        overflow_capacity = usable - _PAGE_NUMBER_BYTES  # an overflow page begins with the number of the next
        min_local = (usable - 12) * 32 // 255 - 23
        local = min_local + (size - min_local) % overflow_capacity
        if local > max_local:
            local = min_local
        local_end = offset + local
        parts = [page[offset:local_end]]
        next_number = int.from_bytes(page[local_end : local_end + _PAGE_NUMBER_BYTES])
        for _ in range(_divide_up(size - local, overflow_capacity)):
            overflow = self._read_page(next_number)
            if not overflow:
                raise ValueError
            parts.append(overflow[_PAGE_NUMBER_BYTES:])
            next_number = int.from_bytes(overflow[:_PAGE_NUMBER_BYTES])
        return b"".join(parts)[:size]


def _divide_up(dividend: int, divisor: int) -> int:
    """Divide, and round up."""
    return -(-dividend // divisor)


def _read(file: BinaryIO, offset: int, size: int) -> bytes:
    try:
        return os.pread(file.fileno(), size, offset)
    except OSError:  # a bad sector
        return b""


def _read_varint(data: bytes, offset: int) -> tuple[int, int]:
    """Return the variable-length integer at an offset, and the offset after it.

    Up to eight bytes give 7 bits each, with the top bit set if another follows. A ninth gives all its 8.
    """
    value = 0
    for index in range(offset, offset + 8):
        value = (value << 7) | (data[index] & 0x7F)
        if data[index] < 0x80:
            return value, index + 1
    value = (value << 8) | data[offset + 8]
    return int.from_bytes(value.to_bytes(8), signed=True), offset + 9


def _decode_record(record: bytes) -> Values:
    """Return a row's columns. Its header gives its own length and each column's serial type, and the values follow."""
    values: Values = []
    header_end, header_offset = _read_varint(record, 0)
    body_offset = header_end
    while header_offset < header_end:
        serial_type, header_offset = _read_varint(record, header_offset)
        if serial_type >= _FIRST_STRING_TYPE:
            size = (serial_type - _FIRST_STRING_TYPE) // 2
            data = record[body_offset : body_offset + size]
            values.append(data.decode() if serial_type % 2 else data)
        elif serial_type in _INTEGER_BYTES:
            size = _INTEGER_BYTES[serial_type]
            values.append(int.from_bytes(record[body_offset : body_offset + size], signed=True))
        elif serial_type in _CONSTANTS:
            size = 0
            values.append(_CONSTANTS[serial_type])
        else:  # the store has no floats
            raise ValueError
        body_offset += size
    if body_offset != len(record):
        raise ValueError
    return values
