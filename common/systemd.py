"""Living under systemd: its notification protocol, one datagram a message, and the unit's sandbox."""

import asyncio
import contextlib
import os
import shlex
import socket
from pathlib import Path

UNITS, _OWN_FOLDER = Path("/etc/systemd/system"), Path("/var/lib/heatclamp")
SANDBOX_REMEDY = "the service's sandbox does not let it write there; run deploy/install.sh again, which allows that"


def notify(message: str) -> None:
    """Does nothing outside systemd."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender, contextlib.suppress(OSError):
            sender.sendto(message.encode(), socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)


async def feed_watchdog() -> None:
    """As long as the event loop turns. A dead meter or uplink is no reason for a restart."""
    limit_us = os.environ.get("WATCHDOG_USEC", "")
    while limit_us.isdecimal() and int(limit_us):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(limit_us) / 3e6)


def report_progress(doing: str) -> None:
    """Long work on the store says so, and asks systemd not to give up on the start or the stop meanwhile."""
    notify(f"EXTEND_TIMEOUT_USEC={120 * 10**6}\nSTATUS={doing}")


def drop_in(state_dir: Path) -> str:
    """What lets the unit write to a store outside its own folder."""
    path = state_dir.resolve()
    quoted = '"' + str(path).replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%") + '"'
    hidden = "ProtectHome=tmpfs\n" if path.parts[1:2] in (("home",), ("root",)) else ""
    return f"[Unit]\nRequiresMountsFor={quoted}\n\n[Service]\n{hidden}BindPaths={quoted}\n"


def is_shut_out(site_path: Path, state_dir: Path, units: Path = UNITS) -> bool:
    """Whether the installed service runs this site file, and its sandbox would keep it from the store."""
    try:
        unit = (units / "heatclamp.service").read_text()
        unit += "".join(path.read_text() for path in units.glob("heatclamp.service.d/*.conf"))
    except OSError:
        return False
    lines = (line.partition("=") for line in unit.splitlines())
    named = [value.replace("%%", "%") for key, _, value in lines if key.strip() in ("BindPaths", "ReadWritePaths")]
    folders = [
        _OWN_FOLDER,
        *(Path(one.lstrip("-+").partition(":")[0]) for value in named for one in shlex.split(value)),
    ]
    is_ours = f"-c {site_path.absolute()}" in unit and "ProtectSystem=strict" in unit
    return is_ours and not any(state_dir.resolve().is_relative_to(one.resolve()) for one in folders)


def is_sandboxed(folder: Path) -> bool:
    """Whether it is read-only just for this service, on a disk that others can write to."""
    if "INVOCATION_ID" not in os.environ:
        return False
    mounts = [line.split() for line in Path("/proc/self/mountinfo").read_text().splitlines()]
    device = folder.stat().st_dev
    is_disk_writable = any(
        one[2] == f"{os.major(device)}:{os.minor(device)}" and one[-1].startswith("rw") for one in mounts
    )
    return bool(os.statvfs(folder).f_flag & os.ST_RDONLY) and is_disk_writable
