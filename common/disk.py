"""Finding out whether an error comes of a full disk, and of which.

SQLite says only "disk I/O error" for several causes, and an error in writing to an open file names no path. So code
that writes does it within `watch_disk`, which looks at the disk while the unfinished files are still there, and notes
what it sees on the error. The error keeps its type. `find_disk_problem` gives the note to whoever words the message.
"""

import errno
import os
import resource
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from .log import error_chain

_NO_ROOM_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_UNEXPLAINED_SQLITE_CODES = (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)
_SQLITE_GROWTH_CODES = (sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_TRUNCATE, sqlite3.SQLITE_IOERR_SHMSIZE)
_PROBE_BYTES = 2**17  # more than SQLite needs to open a store, which it gives back when that fails
_NOTE_ATTRIBUTE = "heatclamp_disk_problem"


class DiskProblem(NamedTuple):
    """Why a file could not grow."""

    code: int  # one of ENOSPC, EDQUOT and EFBIG
    folder: Path | None  # None if nothing tells which disk it is
    is_confirmed: bool = False  # a trial write in that folder has failed too

    def __str__(self) -> str:
        """Return the cause and the remedy."""
        disk = f"the disk that holds {self.folder}" if self.folder else "the disk that was being written to"
        if self.code == errno.EFBIG:
            if (limit_bytes := _file_size_limit_bytes()) is None:
                return f"a file is too large for the file system of {disk}; use a medium with another file system"
            cause = f"a file on {disk} has reached this process's limit of {limit_bytes // 1024} KiB"
            return f"{cause}; raise `ulimit -f`, and run it again"
        cause = f"{disk} is full" if self.code == errno.ENOSPC else f"this user's quota on {disk} is full"
        is_temporary = self.folder is not None and self.folder == Path(tempfile.tempdir or "/tmp")
        return f"{cause}; make room there{' or name another folder in TMPDIR' * is_temporary}, and run it again"


@contextmanager
def watch_disk(folder: Path) -> Iterator[None]:
    """Note on an error of the enclosed code if it comes of a lack of room in this folder.

    These may be nested. The innermost folder that is seen to be full is named, and else the innermost one.
    """
    try:
        yield
    except Exception as error:
        noted = _noted_problem(error)
        if not (noted and noted.is_confirmed):
            problem = _diagnose(error, folder)
            if problem and (problem.is_confirmed or not noted):
                setattr(error, _NOTE_ATTRIBUTE, problem)
        raise


def find_disk_problem(error: BaseException) -> DiskProblem | None:
    """Return the lack of room that has led to an error, or None if none was seen."""
    if noted := _noted_problem(error):
        return noted
    for cause in error_chain(error):
        if code := _stated_code(cause):
            name = getattr(cause, "filename", None)
            return DiskProblem(code, Path(name).absolute().parent if isinstance(name, str) else None)
    return None


def probe_disk(folder: Path) -> DiskProblem | None:
    """Write a small file without a name in the folder, and return the problem if there is no room for it."""
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(os.urandom(_PROBE_BYTES))  # which a file system cannot compress
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            return DiskProblem(error.errno, folder.absolute(), is_confirmed=True)
    return None


def _noted_problem(error: BaseException) -> DiskProblem | None:
    return next(filter(None, (getattr(cause, _NOTE_ATTRIBUTE, None) for cause in error_chain(error))), None)


def _diagnose(error: BaseException, folder: Path) -> DiskProblem | None:
    causes = list(error_chain(error))
    if code := next(filter(None, map(_stated_code, causes)), None):
        return (code != errno.EFBIG and probe_disk(folder)) or DiskProblem(code, folder.absolute())
    sqlite_codes = [getattr(cause, "sqlite_errorcode", 0) for cause in causes]
    if not any(code & 0xFF in _UNEXPLAINED_SQLITE_CODES for code in sqlite_codes):
        return None
    has_hit_limit = _file_size_limit_bytes() is not None and any(code in _SQLITE_GROWTH_CODES for code in sqlite_codes)
    return probe_disk(folder) or (DiskProblem(errno.EFBIG, folder.absolute()) if has_hit_limit else None)


def _stated_code(error: BaseException) -> int | None:
    """Return the system's code if the error itself says that there was no room."""
    if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL:
        return errno.ENOSPC
    stated = getattr(error, "errno", None)
    # polars gives the code only in the text.
    return next((code for code in _NO_ROOM_CODES if code == stated or f"(os error {code})" in str(error)), None)


def _file_size_limit_bytes() -> int | None:
    limit_bytes, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
    return None if limit_bytes == resource.RLIM_INFINITY else limit_bytes
