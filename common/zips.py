"""Unpacking zip files, within limits that a hostile or broken one cannot get past."""

import errno
import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError

MAX_FILES = 2000
MAX_UNPACKED_BYTES = 20 * 2**30
_MAX_COMPRESSION_RATIO = 500  # the most repetitive logs reach 100
_ALWAYS_ALLOWED_BYTES = 2**26  # whatever the ratio
_CHUNK_BYTES = 2**16
# What zipfile and its decompressors raise for a file that is damaged or encrypted, beside some kinds of OSError.
_FORMAT_ERRORS = (zlib.error, lzma.LZMAError, struct.error, EOFError, RuntimeError, ValueError, OverflowError)


@contextmanager
def detect_zip_damage() -> Iterator[None]:
    """Turn all that reading a damaged or encrypted zip file may raise into `zipfile.BadZipFile`.

    An OSError passes only if it is the medium's. Where bytes are lost, zipfile seeks to before the file's start, which
    gives EINVAL. A flipped bit may choose bzip2, whose errors have no code.
    """
    try:
        yield
    except _FORMAT_ERRORS as error:
        raise zipfile.BadZipFile from error
    except OSError as error:
        if error.errno in (None, errno.EINVAL):
            raise zipfile.BadZipFile from error
        raise


def check_unpacked_size(
    path: Path, packed_bytes: int, members: list[zipfile.ZipInfo], already_unpacked_bytes: int = 0
) -> int:
    """Return the bytes that these members unpack to, or raise InputError if they are too many or too large.

    `already_unpacked_bytes` have already come out of other zip files, and count against the same limit.
    """
    if len(members) > MAX_FILES:
        raise InputError(f"{path}: has over {MAX_FILES} files; unpack it yourself, and give them in parts")
    size = sum(member.file_size for member in members)
    is_zip_bomb = size > _ALWAYS_ALLOWED_BYTES + _MAX_COMPRESSION_RATIO * packed_bytes
    if is_zip_bomb or already_unpacked_bytes + size > MAX_UNPACKED_BYTES:
        raise InputError(f"{path}: unpacks to {size / 2**30:.1f} GiB, which is too much; unpack it yourself")
    return size


def read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """Yield a member's content in pieces. Raises `zipfile.BadZipFile`."""
    with detect_zip_damage(), archive.open(member) as packed:
        while chunk := packed.read(_CHUNK_BYTES):
            yield chunk


def unpack_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, target: Path) -> None:
    """Write one member to `target`, and never to its own name, which could point anywhere. Raises `BadZipFile`."""
    with target.open("wb") as unpacked:
        unpacked.writelines(read_member(archive, member))
