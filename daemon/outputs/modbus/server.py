"""The Modbus TCP server.

pymodbus frames the replies. Its own server is not used, since it can neither refuse a client nor rate-limit one.
"""

import asyncio
import contextlib
import ipaddress
import socket
from collections import Counter
from functools import partial

from ....common.alarms import Alarms
from ....common.log import is_verbose, log, log_frame
from ....config import ModbusServerSettings
from ....config.alarm_kinds import MODBUS_SERVER
from ....devices.modbus import FRAMERS, TCP_SELF_UNITS
from ...snapshot import DaemonSnapshot, TakeSnapshot
from ..threaded_server import ThreadedServer
from .registers import build_response, encode_registers

MAX_CONNECTIONS = 16  # a further client takes the place of the one that has been idle longest
_ACCEPT_INTERVAL_S, _REPLY_INTERVAL_S = 0.02, 0.002
_SNAPSHOT_LIFETIME_S = 0.1
_MAX_REFUSED_HOSTS_LOGGED = 100
_HEADER_BYTES, _MAX_FRAME_BYTES = 6, 260


class ModbusServer(ThreadedServer):
    """The daemon's output to Modbus TCP, which serves each point's latest state as one unit."""

    def __init__(self, settings: ModbusServerSettings, snapshot: TakeSnapshot, alarms: Alarms) -> None:
        super().__init__(MODBUS_SERVER, "modbus_server.listen", settings.address, alarms)
        self._allowed = [ipaddress.ip_network(network) for network in settings.allow]
        self._take_snapshot = snapshot
        self._cached: tuple[float, DaemonSnapshot, Counter[str]] | None = None
        self._clients: dict[asyncio.Task[None], None] = {}  # an ordered set: the one that asked last is last
        self._reply_lock = asyncio.Lock()  # held for a pause with each reply, which limits all clients together
        self._refused_hosts: set[str] = set()

    async def _serve(self, listener: socket.socket) -> None:
        try:
            while True:
                await asyncio.sleep(_ACCEPT_INTERVAL_S)
                with contextlib.suppress(OSError):
                    client, (host, *_) = await self._loop.sock_accept(listener)
                    if not self._is_allowed(host):
                        client.close()
                        continue
                    if len(self._clients) >= MAX_CONNECTIONS:
                        next(iter(self._clients)).cancel()
                    task = asyncio.create_task(self._serve_client(client))
                    self._clients[task] = None
                    task.add_done_callback(partial(self._drop_client, client))
        finally:
            for task in self._clients:
                task.cancel()
            await asyncio.gather(*self._clients, return_exceptions=True)

    def _drop_client(self, client: socket.socket, task: asyncio.Task[None]) -> None:
        self._clients.pop(task, None)
        client.close()

    def _is_allowed(self, host: str) -> bool:
        """Tell whether a client may connect, and log the first refusal of each. Without a list, only loopback may."""
        address = ipaddress.ip_address(host.partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        is_allowed = any(address in network for network in self._allowed) if self._allowed else address.is_loopback
        if is_allowed:
            return True
        if host not in self._refused_hosts and len(self._refused_hosts) < _MAX_REFUSED_HOSTS_LOGGED:
            self._refused_hosts.add(host)
            log.warning("modbus server: %s is turned away, since modbus_server.allow does not name it", host)
        return False

    async def _serve_client(self, client: socket.socket) -> None:
        """Answer a client's requests, until it hangs up or sends something that is not Modbus."""
        received = b""
        task = asyncio.current_task()
        assert task
        with contextlib.suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := await self._loop.sock_recv(client, 1024):
                received += data
                while len(received) >= _HEADER_BYTES:
                    size = _HEADER_BYTES + int.from_bytes(received[4:6])
                    is_modbus = received[2:4] == b"\0\0"  # the protocol identifier
                    if not is_modbus or not _HEADER_BYTES + 2 <= size <= _MAX_FRAME_BYTES:
                        return
                    if len(received) < size:
                        break
                    self._clients[task] = self._clients.pop(task)
                    async with self._reply_lock:
                        reply = self._reply(received[:size])
                        await asyncio.sleep(_REPLY_INTERVAL_S)
                    if is_verbose():
                        log_frame("modbus server", "received", received[:size])
                        log_frame("modbus server", "sent", reply)
                    await self._loop.sock_sendall(client, reply)
                    received = received[size:]

    def _reply(self, frame: bytes) -> bytes:
        transaction_id, unit, pdu = int.from_bytes(frame[:2]), frame[6], frame[7:]
        snapshot, alarm_counts = self._recent_snapshot()
        units = snapshot.site.modbus_units
        # Many clients address a TCP device as 0 or 255, which is plain enough where there is one point.
        means_only_point = unit in TCP_SELF_UNITS and len(snapshot.site.points) == 1
        point = next(iter(units.values())) if means_only_point else units.get(unit)
        register_bytes = None if point is None else encode_registers(snapshot.point_state(point), alarm_counts[point])
        return FRAMERS["tcp"].encode(build_response(pdu, register_bytes), unit, transaction_id)

    def _recent_snapshot(self) -> tuple[DaemonSnapshot, Counter[str]]:
        """Return a recent snapshot of the daemon, and the number of alarms that concern each point."""
        if self._cached is None or self._loop.time() - self._cached[0] > _SNAPSHOT_LIFETIME_S:
            snapshot = self._take_snapshot()
            counts = Counter(
                point for alarm in snapshot.alarms.values() for point in snapshot.site.points_of_alarm(alarm)
            )
            self._cached = self._loop.time(), snapshot, counts
        return self._cached[1:]
