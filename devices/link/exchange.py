"""A serial port or a socket, used for one request and its reply at a time."""

import asyncio
import contextlib
import os
import socket
import termios
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

import serial

from ..readings import Fault, ReadError
from . import rfc2217
from .ports import connect, open_serial, set_line, why_not_open
from .settings import Access, BusSettings, Framing, Line, SerialAddress, SocketAddress

Reply = TypeVar("Reply")

_INBOX_BYTES = 4096  # more than any reply; a babbling device cannot fill the memory
_MAX_REOPEN_WAIT_S = 10.0
_LEAST_FRAME_GAP_S = 0.00175  # the serial-line guide fixes it at this above 19,200 baud
_SLOWEST_BYTE_S = 11 / 300
_DEAD_AFTER_TIMEOUTS = 3  # of one unit, with no byte from any other meanwhile
_LONGEST_SETTLING_S = 0.5
_SHORTEST_TRY_S = 0.1
AS_ON_THE_BUS = Access()


class Unanswered(ReadError):
    """No reply came, or the connection went."""

    def __init__(self, fault: Fault, message: str, heard: bytes = b"", may_repeat: bool = False) -> None:
        super().__init__(fault, message)
        self.heard = heard  # in its place
        self.may_repeat = may_repeat  # the connection is the likely cause, and not the device


class Link:
    """Opens itself when needed, and again after any failure. The caller keeps to one exchange at a time.

    It learns two habits of gateways: closing after each reply, and being deaf just after a connect.
    """

    def __init__(self, settings: BusSettings) -> None:
        self.settings = settings
        self._loop = asyncio.get_running_loop()
        self._port: socket.socket | serial.Serial | None = None
        self._telnet: rfc2217.Telnet | None = None
        self._fd = -1
        self._line_set: Line | None = None
        self._inbox = self._echo = self._overheard = b""
        self._parse: Callable[[bytes], Any] | None = None
        self._reply: asyncio.Future[Any] = self._loop.create_future()
        self._timer: asyncio.TimerHandle | None = None
        self._last_unit: int | None = None
        self._free_at = self._heard_at = self._reopen_at = self._reopen_wait_s = self._settling_s = 0.0
        self._open_error = ""
        self._asked = 0  # on this connection
        self._silences = Counter[int]()  # by unit, since anything was heard
        self._closes_after_reply = self._missed_first = False
        self._was_silent = False  # the last connection was closed for that
        self.timeouts = 0  # requests so far that went unanswered
        self.slowest_s = 0.0  # of the replies so far, beyond the time of their bytes
        self.owed_until: dict[int, float] = {}  # by unit: until then, an unanswered request may yet get its reply
        self.is_inherited = False  # from a user who may have left a request unanswered
        self.expects_silence = False  # as in a search, where it says nothing of the connection
        self.access, self.line = AS_ON_THE_BUS, settings.address.line
        self.framing: Framing = settings.modbus_framing

    def use(self, access: Access) -> None:
        """For the exchanges that follow."""
        if access is not self.access:
            self.access, self.line = access, access.line_on(self.settings)
            self.framing = access.framing or self.settings.modbus_framing

    def overheard(self) -> bytes:
        """What has lately come without being asked for. It is given only once."""
        heard, self._overheard = self._overheard, b""
        return heard if self._loop.time() - self._heard_at < self.settings.timeout_s else b""

    def rest(self, seconds: float) -> None:
        """Before the next request."""
        self._free_at = max(self._free_at, self._loop.time() + seconds)

    async def ready(self, unit: int) -> None:
        """Wait until a request to this unit may go out."""
        free_at = self._free_at + (self.settings.pause_s if unit != self._last_unit else 0)
        if (wait_s := free_at - self._loop.time()) > 0:
            await asyncio.sleep(wait_s)
        if self._port is None:
            await self.open()
        if self.line != self._line_set:
            await self._set_line(self.line)

    async def exchange(
        self,
        unit: int,
        request: bytes,
        parse: Callable[[bytes], Reply | None],
        reply_bytes: int = 256,
        byte_s: float = 0,
        is_a_try: bool = False,
    ) -> Reply:
        """Send, then show `parse` all that has arrived since, until it finds the reply or time is up.

        `byte_s` is a guess at the line behind a gateway. A try may well go unanswered, so it waits only a few times
        as long as the slowest reply has taken.
        """
        await self.ready(unit)
        self._last_unit, self._asked = unit, self._asked + 1
        self._inbox, self._echo = b"", request if self.settings.echo else b""
        self._parse, self._reply = parse, self._loop.create_future()
        byte_s, most_bytes = self.line.byte_s if self.line else byte_s, len(request) + reply_bytes
        due_at = self._loop.time() + most_bytes * byte_s
        last_at = due_at + self.settings.timeout_s + most_bytes * _SLOWEST_BYTE_S
        wait_s = (
            min(self.settings.timeout_s, _SHORTEST_TRY_S + 3 * self.slowest_s) if is_a_try else self.settings.timeout_s
        )
        self._timer = self._loop.call_at(due_at + wait_s, self._wait_on, most_bytes, last_at)
        try:
            self._send(request)
            reply = await self._reply
        finally:
            self._timer.cancel()
            self._parse = None
            self.rest(max(self.settings.request_gap_s, max(3.5 * byte_s, _LEAST_FRAME_GAP_S) if self.line else 0))
        self.slowest_s = max(self.slowest_s, self._heard_at - due_at)
        if len(self._inbox) > reply_bytes:
            self._overheard = self._inbox.replace(request, b"")
        if self._missed_first and self._asked > 1:
            self._settling_s = min(self.settings.timeout_s, _LONGEST_SETTLING_S)
        if self._closes_after_reply:
            self.close()
        return reply

    async def announce(self, data: bytes, line: Line) -> None:
        """Send bytes that get no reply, and wait until they are out. A plain gateway keeps its own line."""
        await self.ready(-1)
        await self._set_line(self.line and line)
        self._send(data)
        await asyncio.sleep(len(data) * line.byte_s)

    def close(self) -> None:
        if self._port is not None:
            self._loop.remove_reader(self._fd)
            port, self._port, self._telnet = self._port, None, None
            port.close()

    def _send(self, data: bytes, is_command: bool = False) -> None:
        try:
            if self._port is None:
                raise ConnectionResetError(0, "closed by the other end")
            os.write(self._fd, rfc2217.escaped(data) if self._telnet and not is_command else data)
        except OSError as error:
            self._lose(error.strerror or "write failed")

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
            return
        is_flood = len(data) == _INBOX_BYTES
        if self._telnet:
            data, answer = self._telnet.feed(data)
            if answer:
                self._send(answer, is_command=True)
        if data:
            self._heard_at = self._loop.time()
            self._silences.clear()
            self._was_silent = False
        if self._parse and not self._reply.done() and data:
            self._consider(data, self._parse)
        elif is_flood:  # nobody asked, and it would keep the loop busy
            self.close()
        else:
            self._overheard = self._overheard[-512:] + data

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

    def _wait_on(self, most_bytes: int, last_at: float) -> None:
        """While bytes arrive that may yet become the reply."""
        until = min(self._heard_at + self.settings.timeout_s, last_at)
        if 0 < len(self._inbox) < most_bytes and until > self._loop.time() + 0.001:
            self._timer = self._loop.call_at(until, self._wait_on, most_bytes, last_at)
        else:
            self._time_out()

    def _time_out(self) -> None:
        if self._reply.done():
            return
        self.timeouts += 1
        self.rest(self.settings.quiet_s)
        if self._inbox:
            message = f"sent {len(self._inbox)} bytes that are no answer to the request"
            self._reply.set_exception(Unanswered(Fault.BAD_REPLY, message, self._inbox))
            return
        is_first = self._asked == 1 and isinstance(self._port, socket.socket) and not self._settling_s
        self._missed_first |= is_first
        message = f"no reply within {self.settings.timeout_s:g} s"
        self._reply.set_exception(Unanswered(Fault.NO_REPLY, message, may_repeat=is_first and not self._was_silent))
        self._silences[self._last_unit or 0] += 1
        # A dead connection is as silent as a dead unit. But some gateways take seconds to allow a new one.
        is_dead = max(self._silences.values()) >= _DEAD_AFTER_TIMEOUTS and not self.expects_silence
        if is_dead and isinstance(self._port, socket.socket):
            self._closes_after_reply, self._was_silent = False, True
            self.close()

    def _lose(self, cause: str) -> None:
        is_socket = isinstance(self._port, socket.socket)
        self.close()
        if self._parse is not None and not self._reply.done():
            self.timeouts += 1
            self._closes_after_reply = is_socket and self._asked == 2 + self._missed_first
            may_repeat = is_socket and self._asked > 1
            self._reply.set_exception(
                Unanswered(Fault.LINK_DOWN, f"{self.settings.url}: {cause}", may_repeat=may_repeat)
            )

    async def open(self) -> None:
        if self._loop.time() < self._reopen_at:
            raise ReadError(Fault.LINK_DOWN, self._open_error)
        address = self.settings.address
        try:
            if isinstance(address, SerialAddress):
                self._port = open_serial(address, line := self.line or address.line)
                self._line_set = line
            else:
                assert isinstance(address, SocketAddress)
                async with asyncio.timeout(max(self.settings.timeout_s, 1.0)):
                    self._port, self._line_set = await connect(address), None
        except (OSError, ValueError, termios.error) as error:
            raise self._not_open(why_not_open(error)) from None
        self._fd, self._asked, self._missed_first, self._overheard = self._port.fileno(), 0, False, b""
        self._silences.clear()
        self._loop.add_reader(self._fd, self._receive)
        if isinstance(address, SocketAddress) and address.line:
            self._telnet = rfc2217.Telnet()
            self._send(rfc2217.GREETING, is_command=True)
            await self._set_line(self.line)
        self._reopen_wait_s = 0.0
        if self._settling_s:
            await asyncio.sleep(self._settling_s)

    def _not_open(self, cause: str) -> ReadError:
        self.close()
        self._reopen_wait_s = min(2 * self._reopen_wait_s + 0.05, _MAX_REOPEN_WAIT_S)
        self._reopen_at = self._loop.time() + self._reopen_wait_s
        self._open_error = f"cannot open {self.settings.url}: {cause}"
        return ReadError(Fault.LINK_DOWN, self._open_error)

    async def _set_line(self, line: Line | None) -> None:
        if line and isinstance(self._port, serial.Serial):
            try:
                set_line(self._port, line)
            except (OSError, ValueError, termios.error) as error:
                raise self._not_open(why_not_open(error)) from None
        elif line and (telnet := self._telnet):
            telnet.baud = None
            self._send(rfc2217.setting(line), is_command=True)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max(self.settings.timeout_s, 1.0)):
                    while telnet.baud is None and self._port:
                        await asyncio.sleep(0.002)
            if telnet.baud is None or abs(telnet.baud - line.baud) > 0.02 * line.baud:
                raise self._not_open(f"the server does not confirm {line.baud} baud; set it to RFC 2217, or use tcp://")
        self._line_set = line
