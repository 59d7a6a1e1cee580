"""Getting files onto their medium, so that a power cut does not take them."""

import os
from pathlib import Path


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
