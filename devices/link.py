"""A serial port or a socket, used for one request and its reply at a time."""

import asyncio
import errno
import ipaddress
import os
import re
import socket
import termios
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar
from urllib.parse import parse_qsl, unquote, urlsplit

import serial
from pydantic import Field, field_validator

from .readings import Fault, ReadError
from .toml_files import Lower, Table

Reply = TypeVar("Reply")
Framing = Literal["tcp", "rtu", "ascii"]

_INBOX_BYTES = 4096  # more than any reply; a babbling device cannot fill the memory
_MAX_REOPEN_WAIT_S = 10.0
_URL_FORMS = 'write "tcp://HOST:PORT" or "serial:///dev/PORT?baud=9600&format=8N1"'


@dataclass(frozen=True)
class SocketAddress:
    host: str
    port: int


@dataclass(frozen=True)
class SerialAddress:
    path: str
    baud: int = 9600
    format: str = "8N1"

    @property
    def byte_s(self) -> float:
        bits, parity, stop = self.format
        return (1 + int(bits) + (parity != "N") + int(stop)) / self.baud


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def parse_url(url: str) -> SocketAddress | SerialAddress:
    try:
        parts = urlsplit(url.strip())
        port = parts.port
    except ValueError:
        raise ValueError(f"not a bus address; {_URL_FORMS}") from None
    if parts.scheme == "tcp" and parts.hostname and port != 0:
        if parts.username or parts.query or parts.path.strip("/"):
            raise ValueError(f"a tcp address takes only host and port; {_URL_FORMS}")
        return SocketAddress(parts.hostname, port or 502)
    if parts.scheme != "serial" or parts.netloc or not parts.path.startswith("/"):
        raise ValueError(f"not a bus address; {_URL_FORMS}")
    options = {key.lower(): value.upper() for key, value in parse_qsl(parts.query, keep_blank_values=True)}
    baud, format_ = options.pop("baud", "9600"), options.pop("format", "8N1")
    if options:
        raise ValueError(f"unknown option {next(iter(options))}; {_URL_FORMS}")
    if not re.fullmatch("[0-9]{3,7}", baud) or int(baud) < 300:
        raise ValueError("baud must be a whole number from 300, such as 9600")
    if not re.fullmatch("[78][NEO][12]", format_):
        raise ValueError("format must be data bits, parity and stop bits, such as 8N1 or 8E1")
    return SerialAddress(unquote(parts.path), int(baud), format_)


class BusSettings(Table):
    url: str
    framing: Annotated[Framing, Lower] | None = None  # of Modbus; by default tcp on a socket, else rtu
    timeout_s: float = Field(default=1.0, ge=0.01, le=60)  # on top of the time that the bytes take on a serial line
    echo: bool = False  # the adapter hears itself
    pause_s: float = Field(default=0.0, ge=0, le=10)  # before addressing another unit
    quiet_s: float = Field(default=0.05, ge=0, le=60)  # after a timeout, to let a late reply pass

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        parse_url(url)
        return url

    @cached_property
    def address(self) -> SocketAddress | SerialAddress:
        return parse_url(self.url)

    @property
    def modbus_framing(self) -> Framing:
        return self.framing or ("tcp" if isinstance(self.address, SocketAddress) else "rtu")


class Link:
    """Opens itself when needed, and again after any failure. The caller keeps to one exchange at a time."""

    def __init__(self, settings: BusSettings) -> None:
        self.settings = settings
        self._loop = asyncio.get_running_loop()
        self._port: socket.socket | serial.Serial | None = None
        self._fd = -1
        self._byte_s = settings.address.byte_s if isinstance(settings.address, SerialAddress) else 0.0
        self._inbox = b""
        self._echo = b""
        self._parse: Callable[[bytes], Any] | None = None
        self._reply: asyncio.Future[Any] = self._loop.create_future()
        self._last_unit: int | None = None
        self._free_at = 0.0
        self._reopen_at = 0.0
        self._reopen_wait_s = 0.0
        self._open_error = ""
        self.timeouts = 0  # so far
        self.owed_until: dict[int, float] = {}  # by unit: until then, an unanswered request may yet get its reply
        self.is_inherited = False  # from a user who may have left a request unanswered

    async def exchange(
        self, unit: int, request: bytes, parse: Callable[[bytes], Reply | None], reply_bytes: int = 256
    ) -> Reply:
        """Send, then show `parse` all that has arrived since, until it finds the reply or time is up."""
        free_at = self._free_at + (self.settings.pause_s if unit != self._last_unit else 0)
        if (wait_s := free_at - self._loop.time()) > 0:
            await asyncio.sleep(wait_s)
        if self._port is None:
            await self.open()
        self._last_unit = unit
        self._inbox, self._echo = b"", request if self.settings.echo else b""
        self._parse, self._reply = parse, self._loop.create_future()
        timeout_s = self.settings.timeout_s + (len(request) + reply_bytes) * self._byte_s
        timer = self._loop.call_later(timeout_s, self._time_out)
        try:
            try:
                os.write(self._fd, request)
            except OSError as error:
                self._lose(error.strerror or "write failed")
            return await self._reply
        finally:
            timer.cancel()
            self._parse = None
            self._free_at = max(self._free_at, self._loop.time() + 3.5 * self._byte_s)  # RTU's frame gap

    def close(self) -> None:
        if self._port is not None:
            self._loop.remove_reader(self._fd)
            port, self._port = self._port, None
            port.close()

    def _receive(self) -> None:
        try:
            data = os.read(self._fd, _INBOX_BYTES)
        except BlockingIOError:
            return
        except OSError as error:
            self._lose(error.strerror or "read failed")
            return
        if not data:
            self._lose("closed by the other end")
        elif self._parse and not self._reply.done():
            self._consider(data, self._parse)
        elif len(data) == _INBOX_BYTES:  # nobody asked, and such a flood would keep the loop busy
            self.close()

    def _consider(self, data: bytes, parse: Callable[[bytes], Any]) -> None:
        self._inbox += data
        if self._echo:
            if self._echo.startswith(self._inbox) and self._inbox != self._echo:
                return
            self._inbox, self._echo = self._inbox.removeprefix(self._echo), b""
        try:
            if (reply := parse(self._inbox)) is not None:
                self._reply.set_result(reply)
            elif len(self._inbox) > _INBOX_BYTES:
                self._time_out()
        except ReadError as error:
            self._reply.set_exception(error)

    def _time_out(self) -> None:
        if self._reply.done():
            return
        self.timeouts += 1
        self._free_at = self._loop.time() + self.settings.quiet_s
        if isinstance(self._port, socket.socket):
            self.close()  # a dead connection is as silent as a dead unit
        if self._inbox:
            error = ReadError(Fault.BAD_REPLY, f"sent {len(self._inbox)} bytes that are no answer to the request")
        else:
            error = ReadError(Fault.NO_REPLY, f"no reply within {self.settings.timeout_s:g} s")
        self._reply.set_exception(error)

    def _lose(self, cause: str) -> None:
        self.close()
        if self._parse is not None and not self._reply.done():
            self._reply.set_exception(ReadError(Fault.LINK_DOWN, f"{self.settings.url}: {cause}"))

    async def open(self) -> None:
        if self._loop.time() < self._reopen_at:
            raise ReadError(Fault.LINK_DOWN, self._open_error)
        address = self.settings.address
        try:
            if isinstance(address, SerialAddress):
                self._port = _open_serial(address)
            else:
                async with asyncio.timeout(max(self.settings.timeout_s, 1.0)):
                    self._port = await self._connect(address)
        except (OSError, ValueError, termios.error) as error:
            self._reopen_wait_s = min(2 * self._reopen_wait_s + 0.05, _MAX_REOPEN_WAIT_S)
            self._reopen_at = self._loop.time() + self._reopen_wait_s
            self._open_error = f"cannot open {self.settings.url}: {_why_not_open(error)}"
            raise ReadError(Fault.LINK_DOWN, self._open_error) from None
        self._reopen_wait_s = 0.0
        self._fd = self._port.fileno()
        self._loop.add_reader(self._fd, self._receive)

    async def _connect(self, address: SocketAddress) -> socket.socket:
        failure = OSError("the name has no address")
        for family, kind, _, _, target in await self._loop.getaddrinfo(
            address.host, address.port, type=socket.SOCK_STREAM
        ):
            connection = socket.socket(family, kind)
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            try:
                await self._loop.sock_connect(connection, target)
            except BaseException as error:
                connection.close()
                if not isinstance(error, OSError):
                    raise
                failure = error
            else:
                return connection
        raise failure


def _open_serial(address: SerialAddress) -> serial.Serial:
    # A pseudo-terminal carries whole bytes, and refuses parity.
    bits, parity, stop = "8N1" if Path(address.path).resolve().parent == Path("/dev/pts") else address.format
    return serial.Serial(address.path, address.baud, int(bits), parity, int(stop), timeout=0, exclusive=True)


def _why_not_open(error: Exception) -> str:
    remedies = {
        errno.EACCES: "permission denied; add the user to the dialout group and log in again",
        errno.EAGAIN: "another program holds the port; if it is the heatclamp daemon, stop that first",
        errno.EBUSY: "another program holds the port; if it is the heatclamp daemon, stop that first",
        errno.ENOENT: "no such port; plug the adapter in and look under /dev/serial/by-id",
        errno.ECONNREFUSED: "connection refused; check the port number, and that the device or simulator runs",
    }
    if isinstance(error, TimeoutError):
        return "no answer; check the address and the network"
    return remedies.get(getattr(error, "errno", None) or 0, str(error))
