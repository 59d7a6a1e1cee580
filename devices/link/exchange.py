"""The exchange of one request and its reply at a time over a serial port or a socket, with timeouts and reconnects."""

import asyncio
import contextlib
import os
import socket
import termios
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import serial

from ...common.backoff import backoff_s
from ...common.log import is_verbose, log_causes, log_frame
from ..readings import Fault, ReadError
from . import rfc2217
from .ports import explain_open_error, open_serial, open_socket, set_line
from .settings import BusSettings, DeviceAccess, Framing, LineSettings, SerialAddress, SocketAddress

Reply = TypeVar("Reply")

_INBOX_BYTES = 4096  # more than any reply, so that a babbling device cannot fill the memory
_UNSOLICITED_BYTES = 512  # how many of the earlier unsolicited bytes are kept
_FIRST_REOPEN_WAIT_S = 0.05
_MAX_REOPEN_WAIT_S = 10.0
_MIN_FRAME_GAP_S = 0.00175  # the Modbus serial-line guide fixes the gap at this above 19,200 baud
_SLOWEST_BYTE_S = 11 / 300
_DEAD_AFTER_TIMEOUTS = 3  # of one unit, with no byte from any other meanwhile
_MAX_SETTLING_S = 0.5  # the wait after a connect, for a gateway that is deaf at first
_MIN_SPECULATIVE_WAIT_S = 0.1
_BAUD_TOLERANCE = 0.02
DEFAULT_ACCESS = DeviceAccess()  # overrides none of the bus's settings


class UnansweredError(ReadError):
    """A request got no valid reply, or the connection was lost."""

    def __init__(self, fault: Fault, message: str, received: bytes = b"", may_retry: bool = False) -> None:
        super().__init__(fault, message)
        self.received = received  # the bytes that came in place of a reply
        self.may_retry = may_retry  # the connection is the likely cause, and not the device


class _Deadline(NamedTuple):
    """How long an exchange waits for its reply, on the monotonic clock."""

    silent_at: float  # when it times out if nothing arrives
    give_up_at: float  # when it does so even while bytes keep arriving
    max_bytes: int  # that an echo and the reply can have


class Link:
    """A serial port or a socket that opens itself when needed, and again after any failure.

    The caller must keep to one exchange at a time. The link learns two habits of gateways: closing after each reply,
    and being deaf just after a connect.
    """

    def __init__(self, settings: BusSettings) -> None:
        self.settings = settings
        self._loop = asyncio.get_running_loop()
        self._port: socket.socket | serial.Serial | None = None
        self._telnet: rfc2217.TelnetDecoder | None = None
        self._fd = -1
        self._applied_line: LineSettings | None = None
        self._inbox = b""  # what has arrived since the request
        self._expected_echo = b""
        self._unsolicited = b""  # what has arrived that no request asked for
        self._parse: Callable[[bytes], Any] | None = None
        self._reply: asyncio.Future[Any] = self._loop.create_future()
        self._deadline = _Deadline(0.0, 0.0, 0)
        self._timer: asyncio.TimerHandle | None = None
        self._last_unit: int | None = None
        self._free_at = 0.0  # when the next request may go out
        self._last_byte_at = 0.0  # when the last byte arrived
        self._reopen_at = 0.0
        self._failed_opens = 0  # in a row
        self._logs_frames = is_verbose()
        self._settling_s = 0.0  # the wait after a connect, once the gateway is known to need one
        self._open_error = ""
        self._request_count = 0  # on this connection
        self._timeouts_by_unit = Counter[int]()  # since the last byte arrived
        self._closes_after_reply = False
        self._missed_first_request = False  # on this connection
        self._closed_for_silence = False  # why the last connection was closed
        self.timeout_count = 0  # requests so far that went unanswered
        self.slowest_reply_s = 0.0  # the longest wait for a reply so far, beyond the time that its bytes take
        self.late_reply_until: dict[int, float] = {}  # by unit: until then, an unanswered request may yet get its reply
        self.is_inherited = False  # an earlier user of the bus may have left a request unanswered
        self.expects_silence = False  # as in a search, where silence does not mean that the connection is dead
        self.access, self.line = DEFAULT_ACCESS, settings.address.line
        self.framing: Framing = settings.modbus_framing

    def use_access(self, access: DeviceAccess) -> None:
        """Use this device's baud rate, format and framing for the exchanges that follow."""
        if access is not self.access:
            self.access, self.line = access, access.line_on(self.settings)
            self.framing = access.framing or self.settings.modbus_framing

    def take_unsolicited(self) -> bytes:
        """Return the bytes that have lately arrived without being asked for, and forget them."""
        unsolicited, self._unsolicited = self._unsolicited, b""
        return unsolicited if time.monotonic() - self._last_byte_at < self.settings.timeout_s else b""

    def delay_next_request(self, seconds: float) -> None:
        """Hold back the next request for at least this long."""
        self._free_at = max(self._free_at, time.monotonic() + seconds)

    async def wait_until_ready(self, unit: int) -> None:
        """Wait until a request to this unit may go out, then open the port and set its line if necessary."""
        free_at = self._free_at + (self.settings.pause_s if unit != self._last_unit else 0)
        if (wait_s := free_at - time.monotonic()) > 0:
            await asyncio.sleep(wait_s)
        if self._port is None:
            await self.open()
        if self.line != self._applied_line:
            await self._set_line(self.line)

    async def exchange(
        self,
        unit: int,
        request: bytes,
        parse: Callable[[bytes], Reply | None],
        reply_bytes: int = 256,
        byte_s: float = 0,
        is_speculative: bool = False,
    ) -> Reply:
        """Send a request and return its reply, or raise a `ReadError`.

        Whenever bytes arrive, `parse` gets all that has arrived since the request, until it finds the reply or time is
        up. `byte_s` is a guess at the time per byte on the line behind a gateway. A speculative request may well go
        unanswered, so it waits only a few times as long as the slowest reply has taken.
        """
        await self.wait_until_ready(unit)
        settings = self.settings
        self._last_unit = unit
        self._request_count += 1
        self._inbox = b""
        self._expected_echo = request if settings.echo else b""
        self._parse = parse
        self._reply = self._loop.create_future()
        if self.line:
            byte_s = self.line.byte_s
        max_bytes = len(request) + reply_bytes
        due_at = time.monotonic() + max_bytes * byte_s
        wait_s = settings.timeout_s
        give_up_at = due_at + wait_s + max_bytes * _SLOWEST_BYTE_S
        if is_speculative:
            wait_s = min(wait_s, _MIN_SPECULATIVE_WAIT_S + 3 * self.slowest_reply_s)
        self._deadline = _Deadline(due_at + wait_s, give_up_at, max_bytes)
        self._check_deadline_by(self._deadline.silent_at)
        try:
            self._send(request)
            reply = await self._reply
        finally:
            self._parse = None
            frame_gap_s = max(3.5 * byte_s, _MIN_FRAME_GAP_S) if self.line else 0
            self.delay_next_request(max(settings.request_gap_s, frame_gap_s))
        self.slowest_reply_s = max(self.slowest_reply_s, self._last_byte_at - due_at)
        if len(self._inbox) > reply_bytes:
            self._unsolicited = self._inbox.replace(request, b"")
        if self._missed_first_request and self._request_count > 1:
            self._settling_s = min(self.settings.timeout_s, _MAX_SETTLING_S)
        if self._closes_after_reply:
            self.close()
        return reply

    async def send_without_reply(self, data: bytes, line: LineSettings) -> None:
        """Send bytes that get no reply with these line settings, and wait until they are out.

        A plain TCP gateway keeps its own line settings.
        """
        await self.wait_until_ready(-1)
        await self._set_line(self.line and line)
        self._send(data)
        await asyncio.sleep(len(data) * line.byte_s)

    def close(self) -> None:
        """Close the port or socket. The next exchange opens it again."""
        if self._port is not None:
            self._loop.remove_reader(self._fd)
            port, self._port, self._telnet = self._port, None, None
            port.close()

    def _send(self, data: bytes, is_command: bool = False) -> None:
        try:
            if self._port is None:
                raise ConnectionResetError(0, "closed by the other end")
            if self._telnet and not is_command:
                data = rfc2217.escape(data)
            os.write(self._fd, data)
            if self._logs_frames:
                log_frame(self.settings.url, "sent", data)
        except OSError as error:
            self._handle_disconnect(error.strerror or "write failed")

    def _receive(self) -> None:
        try:
            data = os.read(self._fd, _INBOX_BYTES)
        except BlockingIOError:
            return
        except OSError as error:
            self._handle_disconnect(error.strerror or "read failed")
            return
        if not data:
            self._handle_disconnect("closed by the other end")
            return
        if self._logs_frames:
            log_frame(self.settings.url, "received", data)
        is_flood = len(data) == _INBOX_BYTES
        if self._telnet:
            data, answer = self._telnet.feed(data)
            if answer:
                self._send(answer, is_command=True)
        if data:
            self._last_byte_at = time.monotonic()
            self._timeouts_by_unit.clear()
            self._closed_for_silence = False
        if self._parse and not self._reply.done() and data:
            self._parse_received(data, self._parse)
        elif is_flood:  # nobody asked for it, and reading it would keep the loop busy
            self.close()
        else:
            self._unsolicited = self._unsolicited[-_UNSOLICITED_BYTES:] + data

    def _parse_received(self, data: bytes, parse: Callable[[bytes], Any]) -> None:
        """Add these bytes to the inbox, strip the adapter's echo, and end the exchange if the reply is there."""
        self._inbox += data
        if self._expected_echo:
            if self._expected_echo.startswith(self._inbox) and self._inbox != self._expected_echo:
                return
            self._inbox, self._expected_echo = self._inbox.removeprefix(self._expected_echo), b""
        try:
            if (reply := parse(self._inbox)) is not None:
                self._reply.set_result(reply)
            elif len(self._inbox) > _INBOX_BYTES:
                self._time_out()
        except ReadError as error:
            self._reply.set_exception(error)

    def _check_deadline_by(self, latest_at: float) -> None:
        """Make sure that the timer runs out by then. One serves many exchanges, which is cheaper than one for each."""
        if self._timer and self._timer.when() <= latest_at:
            return
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(latest_at, self._check_deadline)

    def _check_deadline(self) -> None:
        """Time out the exchange that is under way if its time is up, and no bytes arrive that may become the reply."""
        self._timer = None
        if self._parse is None:
            return
        until, give_up_at, max_bytes = self._deadline
        is_incomplete = 0 < len(self._inbox) < max_bytes
        if is_incomplete:
            until = max(until, min(self._last_byte_at + self.settings.timeout_s, give_up_at))
        if until > time.monotonic() + 0.001:
            self._check_deadline_by(until)
        else:
            self._time_out()

    def _time_out(self) -> None:
        """End the exchange without a reply, and close a connection that seems dead."""
        if self._reply.done():
            return
        self.timeout_count += 1
        self.delay_next_request(self.settings.quiet_s)
        if self._inbox:
            message = f"sent {len(self._inbox)} bytes that are no answer to the request"
            self._reply.set_exception(UnansweredError(Fault.BAD_REPLY, message, self._inbox))
            return
        # Some gateways are deaf just after a connect, so a first request gets a second chance.
        may_be_deaf = self._request_count == 1 and isinstance(self._port, socket.socket) and not self._settling_s
        self._missed_first_request |= may_be_deaf
        message = f"no reply within {self.settings.timeout_s:g} s"
        may_retry = may_be_deaf and not self._closed_for_silence
        self._reply.set_exception(UnansweredError(Fault.NO_REPLY, message, may_retry=may_retry))
        self._timeouts_by_unit[self._last_unit or 0] += 1
        # A dead connection is as silent as a dead unit. But some gateways take seconds to allow a new one.
        is_dead = max(self._timeouts_by_unit.values()) >= _DEAD_AFTER_TIMEOUTS and not self.expects_silence
        if is_dead and isinstance(self._port, socket.socket):
            self._closes_after_reply = False
            self._closed_for_silence = True
            self.close()

    def _handle_disconnect(self, cause: str) -> None:
        """Close the port, and fail the exchange that is under way, if any."""
        is_socket = isinstance(self._port, socket.socket)
        self.close()
        if self._parse is not None and not self._reply.done():
            self.timeout_count += 1
            # A connection that ends after exactly one reply shows a gateway that always does so.
            self._closes_after_reply = is_socket and self._request_count == 2 + self._missed_first_request
            may_retry = is_socket and self._request_count > 1
            self._reply.set_exception(
                UnansweredError(Fault.LINK_DOWN, f"{self.settings.url}: {cause}", may_retry=may_retry)
            )

    async def open(self) -> None:
        """Open the port or socket, or raise a `ReadError`. After a failure, it fails at once until the back-off is
        over.
        """
        if time.monotonic() < self._reopen_at:
            raise ReadError(Fault.LINK_DOWN, self._open_error)
        address = self.settings.address
        try:
            if isinstance(address, SerialAddress):
                line = self.line or address.line
                self._port = open_serial(address, line)
                self._applied_line = line
            else:
                assert isinstance(address, SocketAddress)
                async with asyncio.timeout(max(self.settings.timeout_s, 1.0)):
                    self._port = await open_socket(address)
                    self._applied_line = None
        except (OSError, ValueError, termios.error) as error:
            log_causes(error)
            raise self._fail_open(explain_open_error(error)) from None
        self._fd = self._port.fileno()
        self._request_count = 0
        self._missed_first_request = False
        self._unsolicited = b""
        self._timeouts_by_unit.clear()
        self._loop.add_reader(self._fd, self._receive)
        if isinstance(address, SocketAddress) and address.line:
            self._telnet = rfc2217.TelnetDecoder()
            self._send(rfc2217.GREETING, is_command=True)
            await self._set_line(self.line)
        self._failed_opens = 0
        if self._settling_s:
            await asyncio.sleep(self._settling_s)

    def _fail_open(self, cause: str) -> ReadError:
        """Close the port, lengthen the back-off, and return the error to raise."""
        self.close()
        self._failed_opens += 1
        self._reopen_at = time.monotonic() + backoff_s(self._failed_opens, _FIRST_REOPEN_WAIT_S, _MAX_REOPEN_WAIT_S)
        self._open_error = f"cannot open {self.settings.url}: {cause}"
        return ReadError(Fault.LINK_DOWN, self._open_error)

    async def _set_line(self, line: LineSettings | None) -> None:
        """Apply these line settings to a serial port, or ask an RFC 2217 server to apply them."""
        if line and isinstance(self._port, serial.Serial):
            try:
                set_line(self._port, line)
            except (OSError, ValueError, termios.error) as error:
                raise self._fail_open(explain_open_error(error)) from None
        elif line and (telnet := self._telnet):
            telnet.baud = None
            self._send(rfc2217.line_commands(line), is_command=True)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max(self.settings.timeout_s, 1.0)):
                    while telnet.baud is None and self._port:
                        await asyncio.sleep(0.002)
            if telnet.baud is None or abs(telnet.baud - line.baud) > _BAUD_TOLERANCE * line.baud:
                raise self._fail_open(
                    f"the server does not confirm {line.baud} baud; set it to RFC 2217, or use tcp://"
                )
        self._applied_line = line
