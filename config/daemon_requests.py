"""What a command or the guide can ask of the daemon: to reload, to lend its ports, or to stand by.

Each request is a file in the state directory, which the daemon looks for every second. Unlike a signal or a call to
systemd, that needs neither a process id nor root, and cannot reach a command that holds the lock in the daemon's place.
"""

import json
import os
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from ..common.files import atomic_write_public_text, sync_to_disk
from .state_directory import is_daemon_running, is_locked

POLL_S = 1.0
ANSWER_WAIT_S = 10.0
PORT_LEASE_S = 15.0
STANDBY_FILE = "standby"
_RELOAD_REQUEST_FILE = "reload"
_PORT_LEASE_FILE = "ports-wanted"
_PORTS_RELEASED_FILE = "ports-released"


def request_reload(state_dir: Path) -> bool:
    """Ask the running daemon to read its site file again, and return whether it has done so in time."""
    request = state_dir / _RELOAD_REQUEST_FILE
    try:
        request.touch()
        deadline_s = time.monotonic() + ANSWER_WAIT_S
        while request.exists() and time.monotonic() < deadline_s:
            time.sleep(0.05)
        request.unlink()
    except FileNotFoundError:
        return True
    except OSError:
        pass
    return False


def is_reload_requested(state_dir: Path) -> bool:
    """Return whether a command is waiting for the daemon to reload."""
    return os.path.exists(state_dir / _RELOAD_REQUEST_FILE)  # noqa: PTH110 (never raises)


def confirm_reload(state_dir: Path) -> None:
    """Tell a command that is waiting for a reload that it is done."""
    with suppress(OSError):
        (state_dir / _RELOAD_REQUEST_FILE).unlink()


def lease_ports(state_dir: Path, ports: Collection[str]) -> None:
    """Ask the daemon to keep off these ports for `PORT_LEASE_S`, or with none to take them back.

    The lease runs out unless it is renewed, so the metering resumes if its holder hangs or is killed.
    """
    if ports:
        atomic_write_public_text(
            state_dir / _PORT_LEASE_FILE, json.dumps([time.monotonic() + PORT_LEASE_S, sorted(ports)])
        )
    else:
        (state_dir / _PORT_LEASE_FILE).unlink(missing_ok=True)


def leased_ports(state_dir: Path) -> frozenset[str]:
    """Return the ports that the daemon is to keep off now."""
    with suppress(OSError, ValueError, TypeError):
        end_s, ports = json.loads((state_dir / _PORT_LEASE_FILE).read_bytes())
        if 0 < end_s - time.monotonic() <= PORT_LEASE_S:  # a later end is from before the last boot
            return frozenset(ports)
    return frozenset()


def confirm_released(state_dir: Path, ports: Collection[str]) -> None:
    """Tell the holder of a lease which ports the daemon has closed."""
    with suppress(OSError):
        if ports:
            (state_dir / _PORTS_RELEASED_FILE).write_text(json.dumps(sorted(ports)))
        else:
            (state_dir / _PORTS_RELEASED_FILE).unlink()


def are_ports_free(state_dir: Path, ports: Collection[str]) -> bool:
    """Return whether the daemon has closed these ports, or does not run."""
    with suppress(OSError, ValueError):
        if set(ports) <= set(json.loads((state_dir / _PORTS_RELEASED_FILE).read_bytes())):
            return True
    return not is_daemon_running(state_dir)


def request_standby(state_dir: Path, site_name: str) -> None:
    """Ask the daemon to close its store and its ports, and to measure nothing more under this name.

    That outlasts a restart, so a kit that is switched on at the next customer adds nothing to the last one's campaign.
    """
    state_dir.mkdir(parents=True, exist_ok=True)
    if standby_name(state_dir) != site_name:
        atomic_write_public_text(state_dir / STANDBY_FILE, site_name)
        sync_to_disk(state_dir)


def standby_name(state_dir: Path) -> str | None:
    """Return the site name under which the daemon is to measure nothing, or None if it is not to stand by."""
    try:
        return (state_dir / STANDBY_FILE).read_text("utf-8")
    except (OSError, ValueError):
        return None


def end_standby(state_dir: Path) -> None:
    """Let a daemon that stands by measure again."""
    (state_dir / STANDBY_FILE).unlink(missing_ok=True)


def is_standing_by(state_dir: Path) -> bool:
    """Return whether a daemon is standing by, and so would measure by itself once the standby ends."""
    return is_locked(state_dir / STANDBY_FILE)
