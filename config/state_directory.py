"""The state directory: the lock that lets only one daemon use it, and whether the daemon may write to its store.

The lock is on the folder itself, so it needs no room on the disk, and the kernel drops it however the process ends.
"""

import fcntl
import os
import pwd
import shlex
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ..common.errors import Failure, InputError
from ..common.files import nearest_existing
from ..common.systemd import SANDBOX_REMEDY, is_sandboxed


def ownership_problem(state_dir: Path) -> str | None:
    """Return cause and remedy if the daemon cannot write to the store, as when root has copied it into place.

    The daemon's user is taken to be the owner of the folder.
    """
    with suppress(OSError):
        folder = state_dir.stat()
        if folder.st_uid == 0:  # root may write to anything
            return None
        for path in sorted(state_dir.glob("heatclamp.sqlite*")):
            file = path.stat()
            may_write = file.st_mode & (stat.S_IWGRP if file.st_gid == folder.st_gid else stat.S_IWOTH)
            if file.st_uid != folder.st_uid and not may_write:
                owner, user = user_name(file.st_uid), user_name(folder.st_uid)
                return f"{path.name} belongs to {owner}, so {user} cannot write to it; {chown_remedy(state_dir, user)}"
    return None


def chown_remedy(state_dir: Path, user: str) -> str:
    """Return the advice to hand the state directory over to a user."""
    return f"run `sudo chown -R {user}: {shlex.quote(str(state_dir.absolute()))}`"


def user_name(uid: int) -> str:
    """Return a user's name, or the number if it has none."""
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


@contextmanager
def open_to_lock(path: Path) -> Iterator[int]:
    """Open a folder or a file, and yield its descriptor. Closing it drops any lock."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def try_lock(descriptor: int, kind: int) -> bool:
    """Take a lock without waiting, and return whether it was free."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


class StateDirLock(NamedTuple):
    """The lock that this process holds on a state directory."""

    state_dir: Path
    descriptor: int

    def renew(self) -> None:
        """Lock the folder again if it was deleted and made anew, since the lock is then still on the old one."""
        with suppress(OSError):
            if not os.path.samestat(os.fstat(self.descriptor), self.state_dir.stat()):
                with open_to_lock(self.state_dir) as descriptor:
                    if try_lock(descriptor, fcntl.LOCK_EX):
                        os.dup2(descriptor, self.descriptor, inheritable=False)


@contextmanager
def lock_state_dir(state_dir: Path) -> Iterator[StateDirLock]:
    """Create the state directory if needed, and hold its lock.

    Raises InputError if the folder cannot be used, and Failure if another process holds the lock.
    """
    if is_sandboxed(nearest_existing(state_dir)):
        raise InputError(f"site.state_dir: {state_dir}: {SANDBOX_REMEDY}")
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        # A read-only disk is a fault to ride out. A lack of rights is a mistake.
        if not (os.access(state_dir, os.R_OK | os.W_OK) or os.statvfs(state_dir).f_flag & os.ST_RDONLY):
            raise PermissionError(0, "Permission denied")
    except OSError as error:
        remedy = "name a folder you may write to"
        if os.path.isdir(state_dir):  # noqa: PTH112 (never raises)
            remedy = f"it belongs to {user_name(state_dir.stat().st_uid)}. Run as that user, or {remedy}"
        raise InputError(f"site.state_dir: {state_dir}: {error.strerror}; {remedy}") from None
    with open_to_lock(state_dir) as descriptor:
        for _ in range(10):  # `is_daemon_running` holds the lock for an instant
            if try_lock(descriptor, fcntl.LOCK_EX):
                break
            time.sleep(0.03)
        else:
            raise Failure(f"{state_dir}: another heatclamp daemon is using it; stop that one first")
        yield StateDirLock(state_dir, descriptor)


def is_daemon_running(state_dir: Path) -> bool:
    """Tell whether a daemon, or a command in its place, holds the lock on the state directory."""
    return is_locked(state_dir)


def is_locked(path: Path) -> bool:
    """Tell whether a process holds the exclusive lock on a folder or a file."""
    try:
        with open_to_lock(path) as descriptor:
            return not try_lock(descriptor, fcntl.LOCK_SH)
    except OSError:
        return False
