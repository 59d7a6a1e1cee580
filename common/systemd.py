"""Running under systemd: its notification protocol (sd_notify), and the sandbox of the service's unit."""

import asyncio
import contextlib
import os
import shlex
import socket
from pathlib import Path

UNIT_DIR = Path("/etc/systemd/system")
_UNIT_STATE_DIR = Path("/var/lib/heatclamp")  # the unit may always write there
SANDBOX_REMEDY = (
    "the service's sandbox does not let it write there; "
    "run /opt/heatclamp/current/deploy/install.sh again, which allows that"
)


def notify(message: str) -> None:
    """Send systemd a message, as one datagram. Outside systemd, do nothing."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        if address.startswith("@"):  # an abstract socket
            address = "\0" + address[1:]
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender, contextlib.suppress(OSError):
            sender.sendto(message.encode(), socket.MSG_DONTWAIT, address)


async def feed_watchdog() -> None:
    """Tell systemd's watchdog, three times within each of its periods, that the event loop still runs.

    Nothing else is checked, since a dead meter or uplink is no reason for a restart.
    """
    limit_us = os.environ.get("WATCHDOG_USEC", "")
    while limit_us.isdecimal() and int(limit_us):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(limit_us) / 3e6)


def report_progress(activity: str) -> None:
    """Show long work on the store in the unit's status, and give the start or the stop two more minutes."""
    notify(f"EXTEND_TIMEOUT_USEC={120 * 10**6}\nSTATUS={activity}")


def drop_in_text(state_dir: Path) -> str:
    """Return the text of a drop-in file that lets the unit write to a store outside its own folder."""
    path = state_dir.resolve()
    quoted = '"' + str(path).replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%") + '"'
    is_in_home = path.parts[1:2] in (("home",), ("root",))
    protect_home = "ProtectHome=tmpfs\n" if is_in_home else ""
    return f"[Unit]\nRequiresMountsFor={quoted}\n\n[Service]\n{protect_home}BindPaths={quoted}\n"


def is_blocked_by_sandbox(site_path: Path, state_dir: Path, unit_dir: Path = UNIT_DIR) -> bool:
    """Return whether the installed service runs this site file, and its sandbox would keep it from the store."""
    try:
        unit = (unit_dir / "heatclamp.service").read_text()
        unit += "".join(path.read_text() for path in unit_dir.glob("heatclamp.service.d/*.conf"))
    except OSError:
        return False
    writable_folders = [_UNIT_STATE_DIR]
    for line in unit.splitlines():
        key, _, value = line.partition("=")
        if key.strip() in ("BindPaths", "ReadWritePaths"):
            entries = shlex.split(value.replace("%%", "%"))
            writable_folders += [Path(entry.lstrip("-+").partition(":")[0]) for entry in entries]
    runs_this_site = f"-c {site_path.absolute()}" in unit
    if not (runs_this_site and "ProtectSystem=strict" in unit):
        return False
    return not any(state_dir.resolve().is_relative_to(folder.resolve()) for folder in writable_folders)


def is_sandboxed(folder: Path) -> bool:
    """Return whether a folder is read-only just for this service, on a disk that others can write to."""
    if "INVOCATION_ID" not in os.environ:
        return False
    mounts = [line.split() for line in Path("/proc/self/mountinfo").read_text().splitlines()]
    device = folder.stat().st_dev
    device_number = f"{os.major(device)}:{os.minor(device)}"
    # The third field of a mount is its device, and the last has the options of the file system itself.
    is_disk_writable = any(fields[2] == device_number and fields[-1].startswith("rw") for fields in mounts)
    return bool(os.statvfs(folder).f_flag & os.ST_RDONLY) and is_disk_writable
