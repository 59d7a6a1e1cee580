"""Unpacking zip files, within limits that a hostile or broken one cannot get past."""

import shutil
import zipfile
import zlib
from pathlib import Path

from .errors import InputError

MAX_FILES = 2000
MAX_UNPACKED_BYTES = 20 * 2**30
_MAX_COMPRESSION_RATIO = 500  # the most repetitive logs reach 100
_ALWAYS_ALLOWED_BYTES = 2**26  # whatever the ratio
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError)  # damaged or encrypted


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


def unpack_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, target: Path) -> None:
    """Write one member to `target`, and never to its own name, which could point anywhere. Raises `ZIP_ERRORS`."""
    with archive.open(member) as packed, target.open("wb") as unpacked:
        shutil.copyfileobj(packed, unpacked)
