"""The one message and the exit code with which an error ends a command."""

import os
import sqlite3
import sys
from importlib.metadata import version

from ..common.disk import find_disk_problem
from ..common.errors import Failure, InputError
from ..common.log import log_causes
from ..storage.recovery import SALVAGE_REMEDY, indicates_damage
from ..storage.store import UpgradeSpaceError
from . import OLD_PROCESSOR_WARNING
from .common import echo_err


def exit_if_expected(error: Exception) -> None:
    """Print the message for an error and exit, with 2 for bad input and else with 1. Return if the error is a bug."""
    has_own_diagnosis = isinstance(error, Failure | UpgradeSpaceError)
    disk_problem = None if has_own_diagnosis else find_disk_problem(error)
    message = str(disk_problem) if disk_problem else _describe_error(error)
    if message is not None:
        log_causes(error)
        echo_err(f"heatclamp: {message}")
        _drop_unwritable_output()
        sys.exit(2 if isinstance(error, InputError) and not disk_problem else 1)


def _drop_unwritable_output() -> None:
    """Throw away what stdout cannot take, or Python would try again at its exit and report the error a second time."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _describe_error(error: Exception) -> str | None:
    if indicates_damage(error):
        return f"the store is damaged ({error}); if it is a backup, copy it again, and else {SALVAGE_REMEDY}"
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
