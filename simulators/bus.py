"""A simulated bus, which serves its devices where its URL points: on a loopback port, a pseudo-terminal or a folder."""

import asyncio
import contextlib
import math
import os
import termios
import tty
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

import serial
import serial.rfc2217

from ..common.errors import InputError
from ..devices.link import BusSettings, FolderAddress, Framing, SerialAddress, SocketAddress, is_loopback
from .device import SimulatedDevice
from .faults import BusFaults
from .modbus import ModbusResponder
from .protocols import FujiResponder, KmpResponder, MbusResponder
from .sysfs import SimulatedFolder

_FRAME_GAP_S = 0.2  # what lay unanswered for this long was not the start of a request
_PIECE_GAP_S = 0.002
_BAUDS = {getattr(termios, f"B{baud}"): baud for baud in serial.Serial.BAUDRATES if hasattr(termios, f"B{baud}")}


class Responder(Protocol):
    """The devices' side of one protocol."""

    def answer(self, stream: bytes) -> tuple[int, SimulatedDevice | None, bytes]:
        """Answer the first request in the stream. Return its length (0 if incomplete), its device, and the reply."""
        ...


_RESPONDERS: dict[str, Callable[[list[SimulatedDevice]], Responder]] = {
    "fuji": FujiResponder,
    "mbus": MbusResponder,
    "kmp": KmpResponder,
}


class _RemotePort(serial.SerialBase):
    """The serial port that pyserial's RFC 2217 server sets up. It has no wires."""

    cts = dsr = ri = cd = False  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]


class SimulatedBus:
    """A server for the simulated devices of one bus, with the faults of the bus and the timing of its devices."""

    def __init__(self, settings: BusSettings, devices: list[SimulatedDevice]) -> None:
        self.faults = BusFaults(echo=settings.echo)
        self.address, self._devices = settings.address, devices
        self.connections = 0  # how many it has accepted
        groups: dict[tuple[str, Framing, int | None], list[SimulatedDevice]] = {}
        # A line with one baud rate answers at any, which spares a trial the need to match it.
        has_mixed_bauds = any(device.access.baud for device in devices)
        for device in devices:
            line = device.access.line_on(settings)
            framing = device.access.framing or settings.modbus_framing
            baud = line.baud if line and has_mixed_bauds else None
            groups.setdefault((device.profile.protocol, framing, baud), []).append(device)
        self._responders = [
            (
                baud,
                ModbusResponder(framing, group, self.faults) if protocol == "modbus" else _RESPONDERS[protocol](group),
            )
            for (protocol, framing, baud), group in groups.items()
            if protocol != "sysfs"
        ]
        self._closers = contextlib.ExitStack()
        self._last_request: tuple[SimulatedDevice | None, float] = None, 0.0
        self._busy_until: dict[SimulatedDevice, float] = {}
        self._slot_free_at = 0.0

    async def open(self) -> None:
        """Begin to serve, or raise an `InputError` if the address cannot or must not be used."""
        if isinstance(self.address, SerialAddress):
            self._open_pty(Path(self.address.path))
        elif isinstance(self.address, FolderAddress):
            folder = SimulatedFolder(Path(self.address.path), self._devices)
            folder.open()
            self._closers.callback(folder.close)
        else:
            await self._listen(self.address)

    def close(self) -> None:
        """Disappear, like an unplugged adapter, until opened again."""
        self._closers.close()

    async def _listen(self, address: SocketAddress) -> None:
        if not is_loopback(address.host):
            raise InputError(f"{address.host} is not this machine; to simulate, use 127.0.0.1 in a copy of the file")
        bus, clients, loop = self, set[asyncio.Transport](), asyncio.get_running_loop()

        class ClientConnection(asyncio.Protocol):
            def connection_made(self, transport: asyncio.BaseTransport) -> None:
                assert isinstance(transport, asyncio.Transport)
                self.transport, self.connected_at, self.idle_timer = transport, loop.time(), None
                if bus.faults.slot_free_after_s is not None and (clients or loop.time() < bus._slot_free_at):
                    transport.abort()
                    return
                clients.add(transport)
                bus.connections += 1
                self.port = _RemotePort()  # pyright: ignore[reportAbstractUsage]
                self.telnet = serial.rfc2217.PortManager(self.port, transport) if address.line else None  # pyright: ignore[reportArgumentType]
                self.receive = bus._make_receiver(self.send, lambda: self.port.baudrate)

            def send(self, data: bytes) -> None:
                if not self.transport.is_closing():
                    self.transport.write(b"".join(self.telnet.escape(data)) if self.telnet else data)
                    if bus.faults.closes_after_reply:
                        loop.call_later(_PIECE_GAP_S, self.transport.close)
                        self.connected_at = math.inf  # it hears no more

            def data_received(self, data: bytes) -> None:
                if self.idle_timer:
                    self.idle_timer.cancel()
                if bus.faults.resets_idle_s:
                    self.idle_timer = loop.call_later(bus.faults.resets_idle_s, self.transport.abort)
                data = b"".join(self.telnet.filter(data)) if self.telnet else data
                if data and loop.time() - self.connected_at >= bus.faults.deaf_after_connect_s:
                    self.receive(data)

            def connection_lost(self, exc: Exception | None) -> None:
                if self.transport in clients:
                    clients.remove(self.transport)
                    bus._slot_free_at = loop.time() + (bus.faults.slot_free_after_s or 0)

        try:
            server = await asyncio.get_running_loop().create_server(ClientConnection, address.host, address.port)
        except OSError as error:
            cause = os.strerror(error.errno or 0)
            raise InputError(f"cannot listen on port {address.port} ({cause}); choose another port") from None
        self.address = SocketAddress(address.host, server.sockets[0].getsockname()[1], address.line)
        self._closers.callback(lambda: [client.close() for client in list(clients)])
        self._closers.callback(server.close)

    def _open_pty(self, path: Path) -> None:
        """Make a pseudo-terminal, and a symbolic link to it at `path`."""
        is_ours = path.is_symlink() and path.readlink().parent == Path("/dev/pts")
        if path.parent.resolve().parts[1:2] == ("dev",) or (os.path.lexists(path) and not is_ours):
            raise InputError(f"{path} may be a real port; to simulate, name a free path such as /tmp/ttySIM")
        near, far = os.openpty()
        # Holding the far end open keeps the terminal alive between clients.
        self._closers.callback(os.close, far)
        self._closers.callback(os.close, near)
        tty.setraw(far)
        os.set_blocking(near, False)
        try:
            path.unlink(missing_ok=True)
            path.symlink_to(os.ttyname(far))
        except OSError as error:
            raise InputError(f"cannot make {path} ({error.strerror}); name a path in a writable folder") from None
        self._closers.callback(path.unlink, missing_ok=True)
        open_ends = [near]
        self._closers.callback(open_ends.clear)  # a late reply must not go to a descriptor that is reused

        def send(data: bytes) -> None:
            for end in open_ends:
                with contextlib.suppress(BlockingIOError):
                    os.write(end, data)

        loop = asyncio.get_running_loop()
        receive = self._make_receiver(send, lambda: _BAUDS.get(termios.tcgetattr(far)[4], 0))
        loop.add_reader(near, lambda: receive(os.read(near, 4096)))
        self._closers.callback(loop.remove_reader, near)

    def _make_receiver(self, send: Callable[[bytes], None], baud_now: Callable[[], int]) -> Callable[[bytes], None]:
        """Return the function that takes one client's bytes, and answers the requests in them through `send`."""
        loop = asyncio.get_running_loop()
        streams, heard_at = [b""] * len(self._responders), 0.0

        def receive(data: bytes) -> None:
            nonlocal heard_at
            now = loop.time()
            is_new_frame = now - heard_at > _FRAME_GAP_S
            heard_at = now
            replies = []
            for index, (baud, responder) in enumerate(self._responders):
                if baud and baud != baud_now():
                    continue
                stream = data if is_new_frame else streams[index][-512:] + data
                while stream:
                    used, device, reply = responder.answer(stream)
                    if not used:
                        break
                    stream = stream[used:]
                    replies.append(self._schedule_reply(device, reply, now))
                streams[index] = stream
            echo = [(now, data)] if self.faults.echo else []
            self._deliver(send, echo + replies, now)

        return receive

    def _schedule_reply(self, device: SimulatedDevice | None, reply: bytes, now: float) -> tuple[float, bytes]:
        """Apply the faults to a reply, and return when it is due and its bytes. A lost reply has no bytes."""
        if device is None and len(self._responders) > 1:  # it may be for another protocol
            return now, b""
        last_device, last_at = self._last_request
        self._last_request = device, now
        if device is None or (last_device is not device and now - last_at < device.faults.deaf_after_other_s):
            return now, b""
        faults = device.faults
        if 0 <= now - self._busy_until.get(device, -math.inf) < faults.needs_gap_s:
            return now, b""
        if reply and faults.lost_replies and faults.lost_replies.pop(0):
            return now, b""
        if reply and self.faults.stray_byte:
            reply += b"\0"
        due = now + faults.delay_s + (faults.late_s.pop(0) if faults.late_s else 0)
        if (busy_until := self._busy_until.get(device, 0)) > now:  # a unit answers in order
            due = max(due, busy_until + _PIECE_GAP_S)
        self._busy_until[device] = due
        return due, faults.garble(reply) if faults.garble and reply else reply

    def _deliver(self, send: Callable[[bytes], None], replies: list[tuple[float, bytes]], now: float) -> None:
        """Send each reply when it is due, in pieces if the faults say so."""
        at_once = b"".join(data for due, data in replies if due <= now)
        for due, data in [(now, at_once), *(reply for reply in replies if reply[0] > now)]:
            size = self.faults.piece_bytes or len(data) or 1
            for piece, start in enumerate(range(0, len(data), size)):
                if due <= now and piece == 0:
                    send(data[:size])
                else:
                    asyncio.get_running_loop().call_at(
                        due + piece * self.faults.piece_gap_s, send, data[start : start + size]
                    )
