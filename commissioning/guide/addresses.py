"""What the guide may open, and where a phone finds it."""

import contextlib
import fcntl
import os
import socket
import stat
import struct
from pathlib import Path

from ...devices.link import FolderAddress, SerialAddress, is_loopback, parse_url

_PSEUDO_TERMINALS = range(136, 144)  # by their major numbers; a simulator or a serial server gives such
_GET_ADDRESS = 0x8915  # SIOCGIFADDR


def serial_ports() -> list[str]:
    """Under the names that stay the same from boot to boot, where there are such."""
    stable = {path.resolve(): path for path in sorted(Path("/dev/serial/by-id").glob("*"))}
    patterns = ("ttyUSB*", "ttyACM*", "ttyAMA*", "ttymxc*", "ttySC*", "ttyS[0-3]")
    ports = [stable.get(path, path) for pattern in patterns for path in sorted(Path("/dev").glob(pattern))]
    return [str(path) for path in ports if _is_serial_port(path) and _has_hardware(path)]


def may_open(url: str) -> bool:
    """An address in the network, or a serial port. Merely opening some other device, such as a watchdog, acts on it.

    Raises ValueError if it is no url of a bus.
    """
    address = parse_url(url)
    if isinstance(address, SerialAddress):
        return _is_serial_port(Path(address.path))
    return not isinstance(address, FolderAddress)


def _is_serial_port(path: Path) -> bool:
    try:
        found = path.stat()
    except (OSError, ValueError):
        return False
    if not stat.S_ISCHR(found.st_mode):
        return False
    major, minor = os.major(found.st_rdev), os.minor(found.st_rdev)
    entry = Path(f"/sys/dev/char/{major}:{minor}")
    # Virtual consoles are terminals too, but no device stands behind them.
    is_port = (entry / "subsystem").resolve().name == "tty" and (entry / "device").exists()
    return major in _PSEUDO_TERMINALS or (is_port and entry.resolve().name not in _consoles())


def _consoles() -> list[str]:
    """A serial port may be the box's own console."""
    with contextlib.suppress(OSError):
        return Path("/sys/class/tty/console/active").read_text().split()
    return []


def _has_hardware(path: Path) -> bool:
    """Linux lists some built-in ports whether they exist or not."""
    with contextlib.suppress(OSError):
        return Path("/sys/class/tty", path.resolve().name, "type").read_text().strip() != "0"
    return True


def links(host: str, port: int, token: str) -> list[str]:
    """One for each of the box's addresses, if it listens on all."""
    hosts = (_own_addresses() or ["127.0.0.1"]) if host in ("0.0.0.0", "::") else [host]
    return [f"http://{f'[{one}]' if ':' in one else one}:{port}/?token={token}" for one in hosts]


def _own_addresses() -> list[str]:
    """Wireless ones first, since a phone is likelier to reach those."""
    found = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        for _, name in sorted(socket.if_nameindex(), key=lambda one: not one[1].startswith("wl")):
            with contextlib.suppress(OSError):
                answer = fcntl.ioctl(probe, _GET_ADDRESS, struct.pack("256s", name.encode()[:15]))
                found.append(socket.inet_ntoa(answer[20:24]))
    return [address for address in found if not is_loopback(address)]
