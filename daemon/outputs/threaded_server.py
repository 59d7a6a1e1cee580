"""The base of the outputs that listen on a port. Each has its own thread, so that no client can slow the polling."""

import asyncio
import contextlib
import socket
import threading
from abc import ABC, abstractmethod

from ...common.alarms import AlarmKind, Alarms
from ...common.errors import Failure

_LISTEN_RETRY_INTERVAL_S = 10.0


def open_listener(host: str, port: int) -> socket.socket:
    """Return a socket that listens on this address, in IPv4 or IPv6. Raises OSError."""
    return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)


class ThreadedServer(ABC):
    """A TCP server with its own thread and event loop. If it cannot have its port, it keeps trying."""

    def __init__(self, alarm: AlarmKind, key: str, address: tuple[str, int], alarms: Alarms) -> None:
        """`key` is that of the address in the site file. `alarm` is raised while the server cannot listen."""
        self._alarm = alarm
        self._key = key
        self._address = address
        self._alarms = alarms
        self._loop = asyncio.new_event_loop()
        self.port: int | None = None  # once it listens
        self._listener = self._try_listening()
        self._task = self._loop.create_task(self._listen_and_serve())
        self._thread = threading.Thread(target=self._run, name=alarm.name, daemon=True)

    def start(self) -> None:
        """Start serving, in the server's thread."""
        self._thread.start()

    def stop(self, grace_s: float = 2) -> None:
        """Stop serving, and wait until the port is free."""
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._task.cancel)
            self._thread.join(max(grace_s, 2))

    @abstractmethod
    async def _serve(self, listener: socket.socket) -> None:
        """Accept and serve clients until cancelled."""

    def _run(self) -> None:
        with contextlib.suppress(asyncio.CancelledError), contextlib.closing(self._loop):
            self._loop.run_until_complete(self._task)

    def _try_listening(self) -> socket.socket | None:
        """Open the port, or return None. Metering does not depend on it, so a failure is only an alarm."""
        try:
            listener = open_listener(*self._address)
        except OSError as error:
            failure = listening_failure(error, self._key, *self._address)
            self._alarms.raise_alarm(self._alarm, failure.cause, failure.remedy)
            return None
        listener.setblocking(False)
        self._alarms.clear(self._alarm)
        self.port = listener.getsockname()[1]
        return listener

    async def _listen_and_serve(self) -> None:
        while self._listener is None:
            await asyncio.sleep(_LISTEN_RETRY_INTERVAL_S)
            self._listener = self._try_listening()
        with self._listener:
            await self._serve(self._listener)


def listening_failure(error: OSError, key: str, host: str, port: int) -> Failure:
    """Return cause and remedy for a port that cannot be opened. `key` is that of its address in the site file."""
    remedy = "take a port from 1024 up" if isinstance(error, PermissionError) else f"check {key}"
    return Failure(f"cannot listen on {host}:{port} ({(error.strerror or '').partition(' (')[0]})", remedy)
