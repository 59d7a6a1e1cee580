"""A bus's address and settings, and the port or socket behind it."""

from .exchange import AS_ON_THE_BUS, Link, Unanswered
from .settings import (
    Access,
    BusSettings,
    FolderAddress,
    Framing,
    Line,
    SerialAddress,
    SocketAddress,
    is_loopback,
    parse_url,
)

__all__ = [
    "AS_ON_THE_BUS",
    "Access",
    "BusSettings",
    "FolderAddress",
    "Framing",
    "Line",
    "Link",
    "SerialAddress",
    "SocketAddress",
    "Unanswered",
    "is_loopback",
    "parse_url",
]
