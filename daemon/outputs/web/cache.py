"""Answers that are kept for longer the dearer they were, so that no client can take the processor from the polls."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_MOST_KEPT = 16
MOST_WAITING = 8


class Busy(Exception):
    """Too many different answers are waiting to be made."""


class Cache:
    """It makes them one at a time, in a thread of its own."""

    def __init__(self, name: str) -> None:
        self._worker = ThreadPoolExecutor(1, name)
        self._entries: dict[str, tuple[float, asyncio.Future[Any]]] = {}  # each with the time when it expires

    def get(self, key: str, make: Callable[[], Any], least_s: float) -> "asyncio.Future[Any]":
        """Kept for `least_s`, or for ten times as long as it took."""
        now_s = time.monotonic()
        self._entries = {known: entry for known, entry in self._entries.items() if entry[0] > now_s}
        if key not in self._entries:
            done = [known for known, (_, future) in self._entries.items() if future.done()]
            if len(self._entries) - len(done) >= MOST_WAITING:
                raise Busy
            if len(done) >= _MOST_KEPT:
                del self._entries[done[0]]
            self._entries[key] = float("inf"), asyncio.ensure_future(self._made(key, make, least_s))
        return asyncio.shield(self._entries[key][1])

    async def _made(self, key: str, make: Callable[[], Any], least_s: float) -> Any:
        cost_s = 0.0

        def work() -> Any:
            nonlocal cost_s
            began_s = time.thread_time()
            try:
                return make()
            finally:
                cost_s = time.thread_time() - began_s

        loop = asyncio.get_running_loop()
        made = loop.run_in_executor(self._worker, work)
        loop.run_in_executor(self._worker, lambda: time.sleep(min(cost_s, 1)))  # it rests as long as it has worked
        try:
            return await made
        finally:
            self._entries[key] = time.monotonic() + max(least_s, 10 * cost_s), self._entries[key][1]

    def close(self) -> None:
        self._worker.shutdown(wait=False, cancel_futures=True)
