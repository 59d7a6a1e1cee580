"""The one message and the exit code with which an error ends a command."""

import sqlite3
import sys
from importlib.metadata import version

from ..common.errors import Failure, InputError
from ..common.log import log_causes
from ..storage.recovery import SALVAGE_REMEDY, indicates_damage
from . import OLD_PROCESSOR_WARNING
from .common import echo_err


def exit_if_expected(error: Exception) -> None:
    """Print the message for an error and exit, with 2 for bad input and else with 1. Return if the error is a bug."""
    message = _describe_error(error)
    if message is not None:
        log_causes(error)
        echo_err(f"heatclamp: {message}")
        sys.exit(2 if isinstance(error, InputError) else 1)


def _describe_error(error: Exception) -> str | None:
    if indicates_damage(error):
        return f"the store is damaged ({error}); if it is not a backup, {SALVAGE_REMEDY}"
    if isinstance(error, RuntimeWarning) and str(error).startswith(OLD_PROCESSOR_WARNING):
        remedy = f"{sys.executable} -m pip install polars-runtime-compat=={version('polars')}"
        return f"this processor lacks AVX2, which the usual build of polars needs; run: {remedy}"
    if isinstance(error, sqlite3.Error):
        return f"the store failed: {error}; check the disk that holds the state directory"
    if isinstance(error, OSError):
        return f"{error.filename or 'the system says'}: {error.strerror or error}"
    if isinstance(error, InputError | Failure):
        return str(error)
    return None
