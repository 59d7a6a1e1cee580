"""One daemon for a state directory. The kernel drops the lock however the process ends."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .inputs import Failure, InputError

_LOCK_FILE = "daemon.lock"


@contextmanager
def exclusive(state_dir: Path) -> Iterator[None]:
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        file = (state_dir / _LOCK_FILE).open("a")
    except OSError as error:
        raise InputError(
            f"site.state_dir: {state_dir}: {error.strerror}; name a folder that you may write to"
        ) from None
    with file:
        for _ in range(10):  # `is_running` holds the lock for an instant
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                time.sleep(0.03)
        else:
            raise Failure(f"{state_dir}: another heatclamp daemon is using it; stop that one first")
        yield


def is_running(state_dir: Path) -> bool:
    try:
        with (state_dir / _LOCK_FILE).open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False
