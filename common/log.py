"""The logger that all of heatclamp writes to, and the debug lines that `--verbose` turns on.

A debug line must hold no secret. So it names a host and never a whole URL that a user gave, and it repeats no header
and no answer of a server. Code that runs for each poll asks `is_verbose` first, so that it formats nothing in vain.
"""

import logging
import sqlite3
import traceback
from collections.abc import Iterator
from pathlib import Path

from .errors import Failure, InputError

log = logging.getLogger("heatclamp")
_MAX_CAUSES = 10


def is_verbose() -> bool:
    """Return whether debug lines are shown."""
    return log.isEnabledFor(logging.DEBUG)


def log_frame(peer: str, action: str, data: bytes) -> None:
    """Log bytes on a field bus in hex. `action` is "sent" or "received"."""
    log.debug("%s: %s %s", peer, action, data.hex(" "))


def log_causes(error: BaseException) -> None:
    """Log an error and the chain of errors that led to it, each with the place where it was raised."""
    if is_verbose():
        for depth, cause in enumerate(error_chain(error)):
            log.debug("%s %s", "caused by" if depth else "error:", _describe(cause))


def error_chain(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error, then the one that led to it, and so on. That includes those that `raise ... from None` hides."""
    for _ in range(_MAX_CAUSES):
        if error is None:
            return
        yield error
        error = error.__cause__ or error.__context__


def _describe(error: BaseException) -> str:
    """Name an error and its place. A library's message is left out, since it may quote a URL, a value or a header."""
    text = type(error).__name__
    if isinstance(error, InputError | Failure | sqlite3.Error):
        text += f": {error}"
    elif isinstance(error, OSError) and error.strerror:
        text += f": {error.strerror}"
    if frames := traceback.extract_tb(error.__traceback__):
        source = Path(*Path(frames[-1].filename).parts[-2:])
        text += f" (in {frames[-1].name}, {source}:{frames[-1].lineno})"
    return text
