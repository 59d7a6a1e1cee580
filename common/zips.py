"""Unpacking zip files, within limits that a hostile or broken one cannot get past."""

import shutil
import zipfile
import zlib
from pathlib import Path

from .errors import InputError

MAX_FILES = 2000
MAX_UNPACKED_BYTES = 20 * 2**30
_MAX_PACKING = 500  # times; the most repetitive logs reach 100
UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError)


def check_size(path: Path, packed_bytes: int, members: list[zipfile.ZipInfo], before_bytes: int = 0) -> int:
    """Returns what they unpack to. `before_bytes` have come out of other zip files already."""
    size = sum(one.file_size for one in members)
    if len(members) > MAX_FILES:
        raise InputError(f"{path}: has over {MAX_FILES} files; unpack it yourself, and give them in parts")
    if before_bytes + size > MAX_UNPACKED_BYTES or size > 2**26 + _MAX_PACKING * packed_bytes:
        raise InputError(f"{path}: unpacks to {size / 2**30:.1f} GiB, which is too much; unpack it yourself")
    return size


def unpack(archive: zipfile.ZipFile, member: zipfile.ZipInfo, target: Path) -> None:
    """Never to its own name, which could point anywhere. Raises one of UNREADABLE."""
    with archive.open(member) as packed, target.open("wb") as unpacked:
        shutil.copyfileobj(packed, unpacked)
