"""A store that the daemon cannot write to, because root has made it or copied it into place."""

import contextlib
import pwd
import shlex
import stat
from pathlib import Path


def wrong_owner(state_dir: Path) -> str | None:
    """The cause and the remedy, if that is so. The daemon's user is taken to be the owner of the folder."""
    with contextlib.suppress(OSError):
        folder = state_dir.stat()
        for path in sorted(state_dir.glob("heatclamp.sqlite*")) if folder.st_uid else ():
            own = path.stat()
            may_write = own.st_mode & (stat.S_IWGRP if own.st_gid == folder.st_gid else stat.S_IWOTH)
            if own.st_uid != folder.st_uid and not may_write:
                owner, user = user_name(own.st_uid), user_name(folder.st_uid)
                return f"{path.name} belongs to {owner}, so {user} cannot write to it; {chown_remedy(state_dir, user)}"
    return None


def chown_remedy(state_dir: Path, user: str) -> str:
    return f"run `sudo chown -R {user}: {shlex.quote(str(state_dir.absolute()))}`"


def user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)
