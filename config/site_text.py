"""A site file's text while it is being changed, and saving it so that no edit can lose or break it."""

import codecs
import os
import time
import tomllib
from pathlib import Path

from ..common.errors import InputError
from ..common.files import atomic_write
from ..common.toml_files import read_toml_text
from .site import Site, build_site


def site_from_text(text: str, path: Path) -> Site:
    """Return the site that a text would give at this path. The InputError of one that would not load names no file."""
    try:
        return build_site(tomllib.loads(text), path)
    except InputError as error:
        raise InputError(str(error).removeprefix(f"{path}: ")) from None
    except tomllib.TOMLDecodeError:
        raise InputError("these answers do not fit the layout of the site file; change it in an editor") from None


def save_site_text(path: Path, text: str, old_text: str | None) -> Path | None:
    """Write a site file atomically, once it is known to load. Return the path of the old file's copy, if there is one.

    `old_text` is what the edit started from, or None for a new file. An edited file keeps its line ends and its rights.
    """
    site_from_text(text, path)
    target = path.resolve()
    backup, line_end, encoding = None, "\n", "utf-8"
    if old_text is not None:
        if read_toml_text(target)[0] != old_text:
            raise InputError(f"{path} was changed meanwhile, and stays as it is; start again")
        if text == old_text:
            return None
        old_bytes = target.read_bytes()
        line_end = "\r\n" if b"\r" in old_bytes else "\n"
        encoding = "utf-8-sig" if old_bytes.startswith(codecs.BOM_UTF8) else "utf-8"
        backup = target.with_name(f"{target.name}.{time.strftime('%Y%m%dT%H%M%S')}-{os.urandom(2).hex()}.old")
        with atomic_write(backup, permissions_of=target) as temporary:
            temporary.write_bytes(old_bytes)
    with atomic_write(target, permissions_of=target) as temporary:
        # Python keeps the undecodable bytes of an argument as surrogates, which UTF-8 cannot hold.
        temporary.write_text(text, encoding, errors="replace", newline=line_end)
    return backup
