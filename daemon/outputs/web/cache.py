"""A cache that keeps an answer longer the more it cost, so that no client can take the processor from the polls."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

_MAX_CACHED = 16
MAX_WAITING = 8
_LIFETIME_FACTOR = 10  # an answer is kept for this many times the processor time that it took
_MAX_PAUSE_S = 1


class CacheBusy(Exception):
    """Too many different answers are waiting to be computed."""


class _Entry(NamedTuple):
    """An answer that is cached or being computed."""

    expires_s: float  # infinite until it is computed
    future: "asyncio.Future[Any]"


class ResponseCache:
    """Answers by key. They are computed one at a time, in a thread of the cache's own."""

    def __init__(self, name: str) -> None:
        self._executor = ThreadPoolExecutor(1, name)
        self._entries: dict[str, _Entry] = {}

    def get(self, key: str, compute: Callable[[], Any], min_lifetime_s: float) -> "asyncio.Future[Any]":
        """Return the answer for a key, and call `compute` only if it is neither cached nor under way.

        Raises CacheBusy.
        """
        now_s = time.monotonic()
        self._entries = {cached: entry for cached, entry in self._entries.items() if entry.expires_s > now_s}
        if key not in self._entries:
            done_keys = [cached for cached, entry in self._entries.items() if entry.future.done()]
            if len(self._entries) - len(done_keys) >= MAX_WAITING:
                raise CacheBusy
            if len(done_keys) >= _MAX_CACHED:
                del self._entries[done_keys[0]]
            future = asyncio.ensure_future(self._compute_entry(key, compute, min_lifetime_s))
            self._entries[key] = _Entry(float("inf"), future)
        return asyncio.shield(self._entries[key].future)  # a client that hangs up cancels it for no other

    async def _compute_entry(self, key: str, compute: Callable[[], Any], min_lifetime_s: float) -> Any:
        cost_s = 0.0

        def timed() -> Any:
            nonlocal cost_s
            began_s = time.thread_time()
            try:
                return compute()
            finally:
                cost_s = time.thread_time() - began_s

        loop = asyncio.get_running_loop()
        result = loop.run_in_executor(self._executor, timed)
        # The thread then pauses for as long as it has worked.
        loop.run_in_executor(self._executor, lambda: time.sleep(min(cost_s, _MAX_PAUSE_S)))
        try:
            return await result
        finally:
            expires_s = time.monotonic() + max(min_lifetime_s, _LIFETIME_FACTOR * cost_s)
            self._entries[key] = _Entry(expires_s, self._entries[key].future)

    def close(self) -> None:
        """End the thread, and drop the work that has not begun."""
        self._executor.shutdown(wait=False, cancel_futures=True)
