"""Writing files without harming what is there, even if the process is killed or the power fails."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .disk import watch_disk
from .errors import InputError

_OTHER_FORMATS = (".doc", ".docx", ".odt", ".xls", ".xlsx", ".ods", ".csv", ".json", ".png", ".jpg", ".svg")


@contextmanager
def atomic_write(path: Path, permissions_of: Path | None = None) -> Iterator[Path]:
    """Give a temporary file to write, which replaces `path` once it is complete and on the disk.

    A kill or an error leaves the old file or the new one, and never a part. If the file `permissions_of` exists, the
    new one gets its owner and mode, and nobody else can read it meanwhile, since it may hold a secret.
    """
    temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
    model = permissions_of.stat() if permissions_of and permissions_of.exists() else None
    try:
        with watch_disk(path.parent):
            if model:
                temporary.touch(0o600, exist_ok=False)
            yield temporary
            sync_to_disk(temporary)
        if model:
            with suppress(PermissionError):  # only root may give a file away
                os.chown(temporary, model.st_uid, model.st_gid)
            temporary.chmod(model.st_mode & 0o777)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def atomic_write_text(path: Path, text: str, permissions_of: Path | None = None) -> None:
    """Write text as UTF-8 through `atomic_write`."""
    with atomic_write(path, permissions_of) as temporary:
        # Python keeps the undecodable bytes of a file's name or an argument as surrogates, which UTF-8 cannot hold.
        temporary.write_text(text, "utf-8", errors="replace")


def atomic_write_public_text(path: Path, text: str) -> None:
    """Write text like `atomic_write_text`, and let every user read it, as the daemon must what root has written."""
    with atomic_write(path) as temporary:
        temporary.write_text(text, "utf-8", errors="replace")
        temporary.chmod(0o644)


def sync_to_disk(path: Path) -> None:
    """Flush a file to the disk, or a folder after a file in it was renamed.

    The page cache is dropped too, so that a check which reads the file next sees what the disk really holds.
    """
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    finally:
        os.close(descriptor)


def nearest_existing(path: Path) -> Path:
    """Return the absolute path if it exists, and else the nearest folder above it that does."""
    absolute = path.absolute()
    # Unlike `Path.exists`, this does not raise for a folder that may not be entered.
    return next(place for place in (absolute, *absolute.parents) if os.path.exists(place))  # noqa: PTH110


def check_output_path(path: Path, *inputs: Path | None) -> None:
    """Raise InputError unless `path` can be written without replacing an input or a store. Call it before the work."""
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written; name a file in a folder that exists and that you may write to")
    if path.exists():
        is_input = any(given and given.exists() and path.samefile(given) for given in inputs)
        if is_input or not path.is_file() or ".sqlite" in path.name:
            raise InputError(f"{path}: is an input, a store or no plain file; write to another name")


def is_pdf(path: Path) -> bool:
    """Return whether the name asks for a PDF."""
    return path.suffix.lower() == ".pdf"


def check_document_path(path: Path, *inputs: Path | None) -> None:
    """Check the path of a report or certificate like any output, and refuse a suffix that promises another format."""
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{path}: this is written as HTML or PDF; name it {path.stem}.html or {path.stem}.pdf")
    check_output_path(path, *inputs)
    if is_pdf(path):  # without a browser to print it, the HTML is written in its place
        check_output_path(path.with_suffix(".html"), *inputs)


def file_sha256(path: Path) -> str:
    """Return the SHA-256 of a file's contents, in hex."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
