"""The site file's settings for a bus and for reaching one device on it, and the parser of bus URLs."""

import ipaddress
import os
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

from pydantic import Field, field_validator, model_validator

from ...common.toml_files import LowerCase, OneOrMore, TomlTable

Framing = Literal["tcp", "rtu", "ascii"]
MbusError = Literal["temporary", "permanent", "application"]

_URL_FORMS = (
    'write "tcp://HOST:PORT", "serial:///dev/PORT?baud=9600&format=8N1", "rfc2217://HOST:PORT?baud=9600" '
    'or "sysfs:///sys"'
)


class LineSettings(NamedTuple):
    """A serial line's baud rate, and its data bits, parity and stop bits."""

    baud: int = 9600
    format: str = "8N1"

    @property
    def byte_s(self) -> float:
        """The time that one byte takes on the line, with its start, parity and stop bits."""
        bits, parity, stop = self.format
        return (1 + int(bits) + (parity != "N") + int(stop)) / self.baud


@dataclass(frozen=True)
class SocketAddress:
    """The address of a TCP device, a gateway or a serial server."""

    host: str
    port: int
    line: LineSettings | None = None  # only for a serial server that is set up by RFC 2217


@dataclass(frozen=True)
class SerialAddress:
    """The address of a local serial port."""

    path: str
    line: LineSettings = LineSettings()  # noqa: RUF009 (a tuple)
    rs485: bool = False  # the kernel switches the direction


@dataclass(frozen=True)
class FolderAddress:
    """The folder in which the kernel shows sensors as files."""

    path: str
    line: None = None


def is_loopback(host: str) -> bool:
    """Return whether this host name or IP address means this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def port_of(url: str) -> str:
    """Return a text that is the same for all URLs of one port or gateway, whatever their line settings or links."""
    address = parse_url(url)
    return f"{address.host}:{address.port}" if isinstance(address, SocketAddress) else os.path.realpath(address.path)


def parse_url(url: str) -> SocketAddress | SerialAddress | FolderAddress:
    """Parse a bus's URL, or raise a `ValueError` that says how to write it."""
    try:
        parts = urlsplit(url.strip())
        port = parts.port
    except ValueError:
        raise ValueError(f"not a bus address; {_URL_FORMS}") from None
    options = {key.lower(): value.upper() for key, value in parse_qsl(parts.query, keep_blank_values=True)}
    if parts.scheme in ("tcp", "rfc2217") and parts.hostname and port != 0:
        if parts.username or parts.path.strip("/") or (parts.query and parts.scheme == "tcp"):
            raise ValueError(f"a {parts.scheme} address takes only host and port; {_URL_FORMS}")
        if parts.scheme == "tcp":
            return SocketAddress(parts.hostname, port or 502)
        if port is None:
            raise ValueError("give the serial server's port, as in rfc2217://HOST:4001")
        return SocketAddress(parts.hostname, port, _parse_line_options(options))
    if parts.scheme not in ("serial", "sysfs") or parts.netloc or not parts.path.startswith("/"):
        raise ValueError(f"not a bus address; {_URL_FORMS}")
    if parts.scheme == "sysfs":
        if parts.query:
            raise ValueError(f"a sysfs address takes only a folder; {_URL_FORMS}")
        return FolderAddress(unquote(parts.path))
    rs485 = options.pop("rs485", "0")
    if rs485 not in ("0", "1", "TRUE", "FALSE"):
        raise ValueError("rs485 must be 1 or 0")
    return SerialAddress(unquote(parts.path), _parse_line_options(options), rs485 in ("1", "TRUE"))


def _parse_line_options(options: dict[str, str]) -> LineSettings:
    baud, format_ = options.pop("baud", "9600"), options.pop("format", "8N1")
    if options:
        raise ValueError(f"unknown option {next(iter(options))}; {_URL_FORMS}")
    if not re.fullmatch("[0-9]{3,7}", baud) or int(baud) < 300:
        raise ValueError("baud must be a whole number from 300, such as 9600")
    return LineSettings(int(baud), _validate_format(format_))


def _validate_format(text: str) -> str:
    text = text.strip().upper()
    if not re.fullmatch("[78][NEO][12]", text):
        raise ValueError("format must be data bits, parity and stop bits, such as 8N1 or 8E1")
    return text


class BusSettings(TomlTable):
    """One bus of the site file: its address, its framing and its timing."""

    url: str
    framing: Annotated[Framing, LowerCase] | None = None  # of Modbus; by default tcp on a tcp:// address, else rtu
    timeout_s: float = Field(default=1.0, ge=0.01, le=60)  # on top of the time that the bytes take on a serial line
    echo: bool = False  # the adapter hears itself
    pause_s: float = Field(default=0.0, ge=0, le=10)  # before addressing another unit
    quiet_s: float = Field(default=0.05, ge=0, le=60)  # after a timeout, to let a late reply pass
    request_gap_s: float = Field(default=0.0, ge=0, le=10)  # between a reply and the next request

    @model_validator(mode="before")
    @classmethod
    def _default_timeout(cls, table: Any) -> Any:
        """Give a sysfs bus a longer timeout: a thermometer may take 1.5 s to convert, and some must take turns."""
        is_folder = isinstance(table, dict) and str(table.get("url")).strip().lower().startswith("sysfs:")
        return {"timeout_s": 5.0} | table if is_folder else table

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        parse_url(url)
        return url

    @cached_property
    def address(self) -> SocketAddress | SerialAddress | FolderAddress:
        """The parsed URL."""
        return parse_url(self.url)

    @property
    def modbus_framing(self) -> Framing:
        """The stated Modbus framing, or else the usual one for this kind of address."""
        return self.framing or ("rtu" if self.address.line else "tcp")


class DeviceAccess(TomlTable):
    """The settings for reaching one device, beyond its unit number. What is left out is as on its bus."""

    baud: int | None = Field(default=None, ge=300, le=9_999_999)
    format: str | None = None
    framing: Annotated[Framing, LowerCase] | None = None
    secondary: str | None = None  # on M-Bus: the number on its plate, or all 16 digits
    wake: bool = False  # on M-Bus: its optical port sleeps
    path: str | None = Field(default=None, max_length=1000)  # on a sysfs bus: its folder
    # On M-Bus: it measures in spite of these.
    accept_status: Annotated[tuple[Annotated[MbusError, LowerCase], ...], OneOrMore] = ()

    @field_validator("format")
    @classmethod
    def _check_format(cls, text: str | None) -> str | None:
        return text and _validate_format(text)

    @field_validator("secondary", mode="before")
    @classmethod
    def _check_secondary(cls, value: object) -> str | None:
        text = f"{value:08d}" if type(value) is int else re.sub(r"[ .-]", "", str(value)).upper()
        if value is not None and not re.fullmatch("[0-9A-F]{8}([0-9A-F]{8})?", text):
            raise ValueError('write the 8 digits of the meter\'s number, as in "06855817", or all 16 that probe shows')
        return None if value is None else text.ljust(16, "F")

    def line_on(self, bus: BusSettings) -> LineSettings | None:
        """Return the line settings for this device on that bus, or None if the bus has no line to set."""
        bus_line = bus.address.line
        return bus_line and LineSettings(self.baud or bus_line.baud, self.format or bus_line.format)
