"""Writing results without harming what is there."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError


# MERGED from durable.py: Getting files onto their medium, so that a power cut does not take them.
def sync(path: Path) -> None:
    """A file, or a folder after a file in it was renamed. What is read next comes from the medium, not from memory."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    finally:
        os.close(descriptor)


def replace_text(path: Path, text: str) -> None:
    """A kill leaves the old text or the new, and never a part."""
    draft = path.with_name(f"{path.name}.new")
    draft.write_text(text, encoding="utf-8")
    sync(draft)
    draft.replace(path)


_OTHER_FORMATS = (".doc", ".docx", ".odt", ".xls", ".xlsx", ".ods", ".csv", ".json", ".png", ".jpg", ".svg")


def check_target(path: Path, *inputs: Path | None) -> None:
    """Before the work begins."""
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written; name a file in a folder that exists and that you may write to")
    if path.exists():
        is_input = any(given and given.exists() and path.samefile(given) for given in inputs)
        if is_input or not path.is_file() or ".sqlite" in path.name:
            raise InputError(f"{path}: is an input, a store or no plain file; write to another name")


def is_pdf(path: Path) -> bool:
    return path.suffix.lower() == ".pdf"


def check_document(path: Path, *inputs: Path | None) -> None:
    """Reports and certificates must not pass for something else."""
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{path}: this is written as HTML or PDF; name it {path.stem}.html or {path.stem}.pdf")
    check_target(path, *inputs)
    if is_pdf(path):  # which may have to take its place
        check_target(path.with_suffix(".html"), *inputs)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the path's place only once it is complete."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
