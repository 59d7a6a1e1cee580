"""The files of a campaign, out of folders and zip files."""

import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ....common.errors import InputError
from ....common.zips import MAX_FILES, UNREADABLE, check_size, unpack

MAX_DEPTH = 8
_NO_TABLES = (".html", ".htm", ".toml", ".md", ".pdf", ".png", ".jpg", ".jpeg", ".svg", ".docx", ".ini")


class NoTable(InputError):
    """The file is empty, or no table at all. Unlike a damaged log, it may be passed over."""


class File(NamedTuple):
    path: Path  # as the user knows it, such as campaign.zip/flow.csv
    location: Path

    @classmethod
    def at(cls, path: Path) -> "File":
        return cls(path, path)


def magic(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a regular file; save the data to a file first")
        with path.open("rb") as file:
            return file.read(64)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path and its permissions") from None


class Campaign:
    """Zip files are unpacked to a temporary folder, which `close` removes."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._unpacked_bytes = self._unpacked = 0
        self.named: set[Path] = set()  # the files that the user named one by one
        found: dict[Path, File] = {}
        for path in paths:
            before = len(found)
            for file in self._members(File.at(path), 0):
                found.setdefault(file.location.resolve(), file)
                self.named |= {path} & {file.path}
                if len(found) > MAX_FILES:
                    raise InputError(f"{path}: has over {MAX_FILES} files; replay them in parts")
            if len(found) == before and path.is_dir() and not before:
                raise InputError(f"{path}: holds neither a store nor any logs; check the path")
        if not found:
            raise InputError(f"{paths[0]}: holds no logs; check what it contains")
        self.files = list(found.values())

    def close(self) -> None:
        if self._folder:
            self._folder.cleanup()

    def _members(self, file: File, depth: int) -> Iterator[File]:
        if depth > MAX_DEPTH:
            raise InputError(f"{file.path}: lies over {MAX_DEPTH} folders or zip files deep; name the logs themselves")
        if file.location.is_dir():
            try:
                paths = sorted(file.location.iterdir())
            except OSError as error:
                raise InputError(f"{file.path}: {error.strerror}; check its permissions") from None
            # A link to a folder could lead in a circle.
            inner = (
                File.at(one)
                for one in paths
                if _may_be_log(one.name) and (one.is_file() or (one.is_dir() and not one.is_symlink()))
            )
        elif _is_archive(file.location):
            inner = self._unpack(file)
        else:
            yield file
            return
        for member in inner:
            yield from self._members(member, depth + 1)

    def _unpack(self, file: File) -> Iterator[File]:
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="heatclamp-")
        with zipfile.ZipFile(file.location) as archive:
            members = [one for one in archive.infolist() if not one.is_dir() and _may_be_log(one.filename)]
            self._unpacked_bytes += check_size(file.path, file.location.stat().st_size, members, self._unpacked_bytes)
            for member in sorted(members, key=lambda one: one.filename):
                self._unpacked += 1
                target = Path(self._folder.name, str(self._unpacked))
                try:
                    unpack(archive, member, target)
                except UNREADABLE:
                    cause = "is damaged, locked by a password, or packed in a rare way"
                    raise InputError(f"{file.path}: {member.filename} {cause}; unpack it yourself") from None
                yield File(file.path / member.filename.lstrip("/"), target)


def _may_be_log(name: str) -> bool:
    path = PurePosixPath(name.replace("\\", "/"))
    is_hidden = any(part.startswith((".", "~$", "__MACOSX", "Thumbs.")) and part != ".." for part in path.parts)
    return not is_hidden and path.suffix.lower() not in _NO_TABLES


def _is_archive(path: Path) -> bool:
    """A workbook is a zip file too."""
    if not magic(path).startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return not {"[Content_Types].xml", "mimetype"} & set(archive.namelist())
    except zipfile.BadZipFile:
        return False
