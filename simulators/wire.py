"""Serves simulated devices where a bus's url points: on a loopback port, or on a pseudo-terminal."""

import asyncio
import contextlib
import os
import tty
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from ..devices.link import BusSettings, SerialAddress, SocketAddress, is_loopback
from ..devices.toml_files import InputError
from .device import SimulatedDevice
from .modbus import ModbusResponder
from .protocols import FujiResponder, KmpResponder, MbusResponder

_FRAME_GAP_S = 0.2  # what lay unanswered for this long was not the start of a request
_PIECE_GAP_S = 0.002


class Responder(Protocol):
    def answer(self, stream: bytes) -> tuple[int, SimulatedDevice | None, bytes]: ...


RESPONDERS: dict[str, Callable[[BusSettings, list[SimulatedDevice]], Responder]] = {
    "modbus": lambda bus, devices: ModbusResponder(bus.modbus_framing, devices),
    "fuji": lambda bus, devices: FujiResponder(devices),
    "mbus": lambda bus, devices: MbusResponder(devices),
    "kmp": lambda bus, devices: KmpResponder(devices),
}


@dataclass
class BusFaults:
    """Change these at any time."""

    echo: bool = False  # the request comes back at once; with a delay in the device, apart from the reply
    piece_bytes: int = 0  # replies come in pieces this long, as from a serial server


class SimulatedBus:
    def __init__(self, settings: BusSettings, devices: list[SimulatedDevice]) -> None:
        self.faults = BusFaults(echo=settings.echo)
        self.address = settings.address
        by_protocol: dict[str, list[SimulatedDevice]] = {}
        for device in devices:
            by_protocol.setdefault(device.profile.protocol, []).append(device)
        self._responders = [RESPONDERS[protocol](settings, own) for protocol, own in by_protocol.items()]
        self._closers = contextlib.ExitStack()
        self._last: tuple[SimulatedDevice | None, float] = None, 0.0
        self._busy_until: dict[SimulatedDevice, float] = {}

    async def open(self) -> None:
        if isinstance(self.address, SerialAddress):
            self._open_pty(Path(self.address.path))
        else:
            await self._listen(self.address)

    def close(self) -> None:
        """Gone, like an unplugged adapter, until opened again."""
        self._closers.close()

    async def _listen(self, address: SocketAddress) -> None:
        if not is_loopback(address.host):
            raise InputError(f"{address.host} is not this machine; to simulate, use 127.0.0.1 in a copy of the file")
        bus, clients = self, set[asyncio.BaseTransport]()

        class Connection(asyncio.Protocol):
            def connection_made(self, transport: asyncio.BaseTransport) -> None:
                assert isinstance(transport, asyncio.Transport)
                clients.add(transport)
                self.transport = transport
                self.receive = bus._receiver(lambda data: None if transport.is_closing() else transport.write(data))

            def data_received(self, data: bytes) -> None:
                self.receive(data)

            def connection_lost(self, exc: Exception | None) -> None:
                clients.discard(self.transport)

        try:
            server = await asyncio.get_running_loop().create_server(Connection, address.host, address.port)
        except OSError as error:
            cause = os.strerror(error.errno or 0)
            raise InputError(f"cannot listen on port {address.port} ({cause}); choose another port") from None
        self.address = SocketAddress(address.host, server.sockets[0].getsockname()[1])
        self._closers.callback(lambda: [client.close() for client in list(clients)])
        self._closers.callback(server.close)

    def _open_pty(self, path: Path) -> None:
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

        loop, receive = asyncio.get_running_loop(), self._receiver(send)
        loop.add_reader(near, lambda: receive(os.read(near, 4096)))
        self._closers.callback(loop.remove_reader, near)

    def _receiver(self, send: Callable[[bytes], None]) -> Callable[[bytes], None]:
        loop = asyncio.get_running_loop()
        streams, heard_at = [b""] * len(self._responders), 0.0

        def receive(data: bytes) -> None:
            nonlocal heard_at
            now = loop.time()
            is_fresh, heard_at = now - heard_at > _FRAME_GAP_S, now
            replies = []
            for index, responder in enumerate(self._responders):
                stream = data if is_fresh else streams[index][-512:] + data
                while stream and (found := responder.answer(stream))[0]:
                    stream = stream[found[0] :]
                    replies.append(self._timed(found[1], found[2], now))
                streams[index] = stream
            self._deliver(send, [(now, data)] * self.faults.echo + replies, now)

        return receive

    def _timed(self, device: SimulatedDevice | None, reply: bytes, now: float) -> tuple[float, bytes]:
        (last_device, last_at), self._last = self._last, (device, now)
        if device is None or (last_device is not device and now - last_at < device.faults.deaf_after_other_s):
            return now, b""
        faults = device.faults
        due = now + faults.delay_s + (faults.late_s.pop(0) if faults.late_s else 0)
        if (busy_until := self._busy_until.get(device, 0)) > now:  # a unit answers in order
            due = max(due, busy_until + _PIECE_GAP_S)
        self._busy_until[device] = due
        return due, faults.garble(reply) if faults.garble and reply else reply

    def _deliver(self, send: Callable[[bytes], None], replies: list[tuple[float, bytes]], now: float) -> None:
        at_once = b"".join(data for due, data in replies if due <= now)
        for due, data in [(now, at_once), *(reply for reply in replies if reply[0] > now)]:
            size = self.faults.piece_bytes or len(data) or 1
            for piece, start in enumerate(range(0, len(data), size)):
                if due <= now and piece == 0:
                    send(data[:size])
                else:
                    asyncio.get_running_loop().call_at(due + piece * _PIECE_GAP_S, send, data[start : start + size])
