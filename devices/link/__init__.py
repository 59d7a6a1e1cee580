"""The connection to a bus: its address and settings, and the serial port or socket behind it.

`BusSettings` and `DeviceAccess` hold what the site file says of a bus and of one device on it. A `Link` opens the port
or socket and exchanges one request and its reply at a time. It knows no protocol: each driver passes in a function that
finds its reply among the bytes received.
"""

from .exchange import DEFAULT_ACCESS, Link, UnansweredError
from .settings import (
    BusSettings,
    DeviceAccess,
    FolderAddress,
    Framing,
    LineSettings,
    SerialAddress,
    SocketAddress,
    is_loopback,
    parse_url,
    port_of,
)

__all__ = [
    "DEFAULT_ACCESS",
    "BusSettings",
    "DeviceAccess",
    "FolderAddress",
    "Framing",
    "LineSettings",
    "Link",
    "SerialAddress",
    "SocketAddress",
    "UnansweredError",
    "is_loopback",
    "parse_url",
    "port_of",
]
