"""The serial ports and addresses that the guide may open, and the links at which a phone finds the guide."""

import contextlib
import fcntl
import os
import socket
import stat
import struct
from pathlib import Path

from ...devices.link import FolderAddress, SerialAddress, is_loopback, parse_url

_PSEUDO_TERMINAL_MAJORS = range(136, 144)  # a simulator or a serial server provides such ports
_SIOCGIFADDR = 0x8915  # SIOCGIFADDR


def serial_ports() -> list[str]:
    """Return the box's serial ports, under names that stay the same from boot to boot where there are such."""
    stable = {path.resolve(): path for path in sorted(Path("/dev/serial/by-id").glob("*"))}
    patterns = ("ttyUSB*", "ttyACM*", "ttyAMA*", "ttymxc*", "ttySC*", "ttyS[0-3]")
    ports = [stable.get(path, path) for pattern in patterns for path in sorted(Path("/dev").glob(pattern))]
    return [str(path) for path in ports if _is_serial_port(path) and _has_hardware(path)]


def parse_address(typed: str) -> str:
    """Return the URL of a typed address: a bare path is a serial port, and a bare host a gateway.

    Raises ValueError for any other file or device, since merely opening one, such as a watchdog, can act on it.
    """
    url = typed.strip()
    if url.startswith("/"):
        url = f"serial://{url}"
    elif "://" not in url:
        url = f"tcp://{url}" if ":" in url else f"tcp://{url}:502"
    address = parse_url(url)
    is_other_file = isinstance(address, SerialAddress) and not _is_serial_port(Path(address.path))
    if is_other_file or isinstance(address, FolderAddress) or " " in url:
        raise ValueError("neither a serial port nor a network address")
    return url


def _is_serial_port(path: Path) -> bool:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return False
    if not stat.S_ISCHR(status.st_mode):
        return False
    major, minor = os.major(status.st_rdev), os.minor(status.st_rdev)
    entry = Path(f"/sys/dev/char/{major}:{minor}")
    # Virtual consoles are terminals too, but no device stands behind them.
    is_port = (entry / "subsystem").resolve().name == "tty" and (entry / "device").exists()
    return major in _PSEUDO_TERMINAL_MAJORS or (is_port and entry.resolve().name not in _console_names())


def _console_names() -> list[str]:
    """Return the terminals that serve as the box's own console, which a serial port may do."""
    with contextlib.suppress(OSError):
        return Path("/sys/class/tty/console/active").read_text().split()
    return []


def _has_hardware(path: Path) -> bool:
    """Return whether a port exists, since Linux lists some built-in ports whether they do or not."""
    with contextlib.suppress(OSError):
        return Path("/sys/class/tty", path.resolve().name, "type").read_text().strip() != "0"
    return True


def guide_links(host: str, port: int, token: str) -> list[str]:
    """Return the guide's link, or one for each of the box's addresses if it listens on all."""
    hosts = (_own_addresses() or ["127.0.0.1"]) if host in ("0.0.0.0", "::") else [host]
    url_hosts = (f"[{name}]" if ":" in name else name for name in hosts)
    return [f"http://{name}:{port}/?token={token}" for name in url_hosts]


def _own_addresses() -> list[str]:
    """Return the box's IPv4 addresses, wireless ones first, since a phone is likelier to reach those."""
    addresses = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        for _, name in sorted(socket.if_nameindex(), key=lambda interface: not interface[1].startswith("wl")):
            with contextlib.suppress(OSError):
                ifreq = fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack("256s", name.encode()[:15]))
                addresses.append(socket.inet_ntoa(ifreq[20:24]))
    return [address for address in addresses if not is_loopback(address)]
