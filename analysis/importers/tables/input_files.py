"""Collect the files to import from the paths that the user gave, looking into folders and zip files."""

import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ....common.disk import watch_disk
from ....common.errors import InputError
from ....common.zips import MAX_FILES, check_unpacked_size, detect_zip_damage, unpack_member

MAX_DEPTH = 8
_IGNORED_SUFFIXES = (".html", ".htm", ".toml", ".md", ".pdf", ".png", ".jpg", ".jpeg", ".svg", ".docx", ".ini")


class NoTableError(InputError):
    """The file is empty, or is no table at all. Unlike a damaged log, such a file may be skipped."""


class InputFile(NamedTuple):
    """A file to import, which may have been unpacked from a zip file."""

    path: Path  # as the user knows it, such as campaign.zip/flow.csv
    location: Path  # where its content can be read

    @classmethod
    def from_path(cls, path: Path) -> "InputFile":
        """Return the input file for an ordinary path on disk."""
        return cls(path, path)


def read_magic_bytes(path: Path) -> bytes:
    """Return the first bytes of a file, which show its format. Raise InputError if it cannot be read."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a regular file; save the data to a file first")
        with path.open("rb") as file:
            return file.read(64)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path and its permissions") from None


class InputFiles:
    """All files under some paths that may be logs. Zip files are unpacked to a temporary folder until `close`."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._temporary_folder: tempfile.TemporaryDirectory[str] | None = None
        self._unpacked_bytes = self._unpacked_count = 0
        self.named_paths: set[Path] = set()  # the files that the user named one by one
        files: dict[Path, InputFile] = {}  # by their resolved path, so that none is read twice
        for path in paths:
            for file in self._walk(InputFile.from_path(path), 0):
                files.setdefault(file.location.resolve(), file)
                if file.path == path:
                    self.named_paths.add(path)
                if len(files) > MAX_FILES:
                    raise InputError(f"{path}: has over {MAX_FILES} files; replay them in parts")
            if not files and path.is_dir():
                raise InputError(f"{path}: holds neither a store nor any logs; check the path")
        if not files:
            raise InputError(f"{paths[0]}: holds no logs; check what it contains")
        self.files = list(files.values())

    def close(self) -> None:
        """Remove the unpacked files."""
        if self._temporary_folder:
            self._temporary_folder.cleanup()

    def _walk(self, file: InputFile, depth: int) -> Iterator[InputFile]:
        """Yield the file itself or, for a folder or a zip file, the files within it."""
        if depth > MAX_DEPTH:
            raise InputError(f"{file.path}: lies over {MAX_DEPTH} folders or zip files deep; name the logs themselves")
        if file.location.is_dir():
            try:
                paths = sorted(file.location.iterdir())
            except OSError as error:
                raise InputError(f"{file.path}: {error.strerror}; check its permissions") from None
            # A link to a folder could lead in a circle.
            members = (
                InputFile.from_path(path)
                for path in paths
                if _may_be_log(path.name) and (path.is_file() or (path.is_dir() and not path.is_symlink()))
            )
        elif _is_zip_of_files(file.location):
            members = self._unpack(file)
        else:
            yield file
            return
        for member in members:
            yield from self._walk(member, depth + 1)

    def _unpack(self, file: InputFile) -> Iterator[InputFile]:
        self._temporary_folder = self._temporary_folder or tempfile.TemporaryDirectory(prefix="heatclamp-")
        with zipfile.ZipFile(file.location) as archive:
            members = [member for member in archive.infolist() if not member.is_dir() and _may_be_log(member.filename)]
            self._unpacked_bytes += check_unpacked_size(
                file.path, file.location.stat().st_size, members, self._unpacked_bytes
            )
            for member in sorted(members, key=lambda member: member.filename):
                self._unpacked_count += 1
                target = Path(self._temporary_folder.name, str(self._unpacked_count))
                try:
                    with watch_disk(target.parent.parent):
                        unpack_member(archive, member, target)
                except zipfile.BadZipFile:
                    cause = "is damaged, locked by a password, or packed in a rare way"
                    raise InputError(f"{file.path}: {member.filename} {cause}; unpack it yourself") from None
                yield InputFile(file.path / member.filename.lstrip("/"), target)


def _may_be_log(name: str) -> bool:
    path = PurePosixPath(name.replace("\\", "/"))
    is_hidden = any(part.startswith((".", "~$", "__MACOSX", "Thumbs.")) and part != ".." for part in path.parts)
    return not is_hidden and path.suffix.lower() not in _IGNORED_SUFFIXES


def _is_zip_of_files(path: Path) -> bool:
    """Return whether this is a zip file to unpack. A workbook is a zip file too, but is read as it is."""
    if not read_magic_bytes(path).startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return False
    try:
        with detect_zip_damage(), zipfile.ZipFile(path) as archive:
            return not {"[Content_Types].xml", "mimetype"} & set(archive.namelist())
    except zipfile.BadZipFile:
        return False
