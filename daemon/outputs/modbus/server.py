"""pymodbus frames the messages. Its own server cannot turn a client away, nor ration one."""

import asyncio
import contextlib
import ipaddress
import socket
from collections import Counter

from ....common.alarms import Alarms
from ....common.log import log
from ....config import ModbusServerSettings
from ....config.alarm_kinds import MODBUS_SERVER
from ....devices.modbus import FRAMERS, OWN_UNITS
from ...snapshot import Snapshot, TakeSnapshot
from ..threaded_server import Server
from .registers import answer, registers

MAX_CONNECTIONS = 16  # a further one takes the place of that which has been idle longest
_ACCEPT_EVERY_S, _ANSWER_EVERY_S = 0.02, 0.002
_SNAPSHOT_S = 0.1
_HEADER_BYTES, _LONGEST_FRAME_BYTES = 6, 260


class ModbusServer(Server):
    def __init__(self, settings: ModbusServerSettings, snapshot: TakeSnapshot, alarms: Alarms) -> None:
        super().__init__(MODBUS_SERVER, "modbus_server.listen", settings.address, alarms)
        self._allowed = [ipaddress.ip_network(one) for one in settings.allow]
        self._take = snapshot
        self._taken: tuple[float, Snapshot, Counter[str]] | None = None
        self._clients: dict[asyncio.Task[None], None] = {}  # the one that asked last is last
        self._turn = asyncio.Lock()
        self._strangers: set[str] = set()

    async def _serve(self, listener: socket.socket) -> None:
        try:
            while True:
                await asyncio.sleep(_ACCEPT_EVERY_S)
                with contextlib.suppress(OSError):
                    client, (host, *_) = await self._loop.sock_accept(listener)
                    if not self._is_allowed(host):
                        client.close()
                        continue
                    if len(self._clients) >= MAX_CONNECTIONS:
                        next(iter(self._clients)).cancel()
                    self._clients[task := asyncio.create_task(self._talk(client))] = None
                    task.add_done_callback(lambda done, client=client: (self._clients.pop(done, None), client.close()))
        finally:
            for task in self._clients:
                task.cancel()
            await asyncio.gather(*self._clients, return_exceptions=True)

    def _is_allowed(self, host: str) -> bool:
        address = ipaddress.ip_address(host.partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        if any(address in one for one in self._allowed) if self._allowed else address.is_loopback:
            return True
        if host not in self._strangers and len(self._strangers) < 100:
            self._strangers.add(host)
            log.warning("modbus server: %s is turned away, since modbus_server.allow does not name it", host)
        return False

    async def _talk(self, client: socket.socket) -> None:
        stream, me = b"", asyncio.current_task()
        assert me
        with contextlib.suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := await self._loop.sock_recv(client, 1024):
                stream += data
                while len(stream) >= _HEADER_BYTES:
                    size = _HEADER_BYTES + int.from_bytes(stream[4:6])
                    if stream[2:4] != b"\0\0" or not _HEADER_BYTES + 2 <= size <= _LONGEST_FRAME_BYTES:
                        return
                    if len(stream) < size:
                        break
                    self._clients[me] = self._clients.pop(me)
                    async with self._turn:
                        reply = self._reply(stream[:size])
                        await asyncio.sleep(_ANSWER_EVERY_S)
                    await self._loop.sock_sendall(client, reply)
                    stream = stream[size:]

    def _reply(self, frame: bytes) -> bytes:
        unit, pdu, (snapshot, alarms) = frame[6], frame[7:], self._snapshot()
        units = snapshot.site.modbus_units
        # Many clients address a TCP device as 0 or 255, which is plain enough where there is one point.
        point = next(iter(units.values())) if unit in OWN_UNITS and len(snapshot.site.points) == 1 else units.get(unit)
        own = None if point is None else registers(snapshot.state(point), alarms[point])
        return FRAMERS["tcp"].encode(answer(pdu, own), unit, int.from_bytes(frame[:2]))

    def _snapshot(self) -> tuple[Snapshot, Counter[str]]:
        """With the number of alarms that concern each point."""
        if self._taken is None or self._loop.time() - self._taken[0] > _SNAPSHOT_S:
            snapshot = self._take()
            counts = Counter(point for one in snapshot.alarms.values() for point in snapshot.site.points_of(one))
            self._taken = self._loop.time(), snapshot, counts
        return self._taken[1:]
