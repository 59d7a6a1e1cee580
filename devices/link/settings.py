"""What a site file says of a bus, and of how one device on it is reached."""

import ipaddress
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

from pydantic import Field, field_validator, model_validator

from ...common.toml_files import Lower, Table

Framing = Literal["tcp", "rtu", "ascii"]
MbusError = Literal["temporary", "permanent", "application"]

_URL_FORMS = (
    'write "tcp://HOST:PORT", "serial:///dev/PORT?baud=9600&format=8N1", "rfc2217://HOST:PORT?baud=9600" '
    'or "sysfs:///sys"'
)


class Line(NamedTuple):
    baud: int = 9600
    format: str = "8N1"

    @property
    def byte_s(self) -> float:
        bits, parity, stop = self.format
        return (1 + int(bits) + (parity != "N") + int(stop)) / self.baud


@dataclass(frozen=True)
class SocketAddress:
    host: str
    port: int
    line: Line | None = None  # that of a serial server which is set up by RFC 2217


@dataclass(frozen=True)
class SerialAddress:
    path: str
    line: Line = Line()  # noqa: RUF009 (a tuple)
    rs485: bool = False  # the kernel switches the direction


@dataclass(frozen=True)
class FolderAddress:
    """Sensors that the kernel shows as files."""

    path: str
    line: None = None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def parse_url(url: str) -> SocketAddress | SerialAddress | FolderAddress:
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
        return SocketAddress(parts.hostname, port, _line(options))
    if parts.scheme not in ("serial", "sysfs") or parts.netloc or not parts.path.startswith("/"):
        raise ValueError(f"not a bus address; {_URL_FORMS}")
    if parts.scheme == "sysfs":
        if parts.query:
            raise ValueError(f"a sysfs address takes only a folder; {_URL_FORMS}")
        return FolderAddress(unquote(parts.path))
    if (rs485 := options.pop("rs485", "0")) not in ("0", "1", "TRUE", "FALSE"):
        raise ValueError("rs485 must be 1 or 0")
    return SerialAddress(unquote(parts.path), _line(options), rs485 in ("1", "TRUE"))


def _line(options: dict[str, str]) -> Line:
    baud, format_ = options.pop("baud", "9600"), options.pop("format", "8N1")
    if options:
        raise ValueError(f"unknown option {next(iter(options))}; {_URL_FORMS}")
    if not re.fullmatch("[0-9]{3,7}", baud) or int(baud) < 300:
        raise ValueError("baud must be a whole number from 300, such as 9600")
    return Line(int(baud), _checked_format(format_))


def _checked_format(text: str) -> str:
    if not re.fullmatch("[78][NEO][12]", text := text.strip().upper()):
        raise ValueError("format must be data bits, parity and stop bits, such as 8N1 or 8E1")
    return text


class BusSettings(Table):
    url: str
    framing: Annotated[Framing, Lower] | None = None  # of Modbus; by default tcp on a tcp:// address, else rtu
    timeout_s: float = Field(default=1.0, ge=0.01, le=60)  # on top of the time that the bytes take on a serial line
    echo: bool = False  # the adapter hears itself
    pause_s: float = Field(default=0.0, ge=0, le=10)  # before addressing another unit
    quiet_s: float = Field(default=0.05, ge=0, le=60)  # after a timeout, to let a late reply pass
    request_gap_s: float = Field(default=0.0, ge=0, le=10)  # between a reply and the next request

    @model_validator(mode="before")
    @classmethod
    def _default_timeout(cls, given: Any) -> Any:
        """A thermometer may take 1.5 s to convert, and some must wait for each other."""
        is_folder = isinstance(given, dict) and str(given.get("url")).strip().lower().startswith("sysfs:")
        return {"timeout_s": 5.0} | given if is_folder else given

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        parse_url(url)
        return url

    @cached_property
    def address(self) -> SocketAddress | SerialAddress | FolderAddress:
        return parse_url(self.url)

    @property
    def modbus_framing(self) -> Framing:
        return self.framing or ("rtu" if self.address.line else "tcp")


class Access(Table):
    """How one device is reached, beyond its unit number. What is left out is as on its bus."""

    baud: int | None = Field(default=None, ge=300, le=9_999_999)
    format: str | None = None
    framing: Annotated[Framing, Lower] | None = None
    secondary: str | None = None  # on M-Bus: the number on its plate, or all 16 digits
    wake: bool = False  # on M-Bus: its optical port sleeps
    path: str | None = Field(default=None, max_length=1000)  # on a sysfs bus: its folder
    accept_status: tuple[Annotated[MbusError, Lower], ...] = ()  # on M-Bus: it measures in spite of these

    @field_validator("accept_status", mode="before")
    @classmethod
    def _one_or_more(cls, given: object) -> object:
        return [given] if isinstance(given, str) else given

    @field_validator("format")
    @classmethod
    def _check_format(cls, text: str | None) -> str | None:
        return text and _checked_format(text)

    @field_validator("secondary", mode="before")
    @classmethod
    def _check_secondary(cls, given: object) -> str | None:
        text = f"{given:08d}" if type(given) is int else re.sub(r"[ .-]", "", str(given)).upper()
        if given is not None and not re.fullmatch("[0-9A-F]{8}([0-9A-F]{8})?", text):
            raise ValueError('write the 8 digits of the meter\'s number, as in "06855817", or all 16 that probe shows')
        return None if given is None else text.ljust(16, "F")

    def line_on(self, bus: BusSettings) -> Line | None:
        own = bus.address.line
        return own and Line(self.baud or own.baud, self.format or own.format)
