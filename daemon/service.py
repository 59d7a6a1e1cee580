"""The daemon: starts the parts, paces the commits, and stops without losing anything."""

import asyncio
import contextlib
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from .acquisition import Acquisition, Schedule
from .alarms import Alarms, log
from .clock import Clock
from .jobs import Jobs
from .lock import exclusive
from .periods import close_periods
from .recorder import Recorder
from .site import Site
from .store import Store

if TYPE_CHECKING:
    from .forwarder import Forwarder

_LAST_SEND_S = 5.0


class Daemon:
    def __init__(self, site: Site, clock: Clock | None = None) -> None:
        self.site = site
        self.alarms = Alarms()
        self.schedule = Schedule()
        self._clock = clock or Clock()
        self._stopping = asyncio.Event()
        self._writer = ThreadPoolExecutor(1, "recorder")  # all writing to the store, in order
        self._forwarder: Forwarder | None = None

    def stop(self) -> None:
        self._stopping.set()

    async def run(self, duration_s: float | None = None) -> None:
        """Until `stop` is called or the time is up."""
        site = self.site
        with exclusive(site.state_dir), Store.create(site.state_dir) as store, self._writer:
            self._recorder = Recorder(store, self._clock, self.alarms)
            self._acquisition = Acquisition(site, self._clock, self._recorder, self.alarms, self.schedule)
            self._start_forwarder()
            jobs = Jobs()
            jobs.add(self._close_periods, minute="*", second=15)
            jobs.add(self._refresh_devices, minute="7", second=30)
            jobs.start()
            if duration_s is not None:
                asyncio.get_running_loop().call_later(duration_s, self.stop)
            log.info("%s: metering %s into %s", site.general.name, _listed(list(site.points)), site.state_dir)
            try:
                async with asyncio.TaskGroup() as tasks:
                    work = [tasks.create_task(self._acquisition.run()), tasks.create_task(self._keep_committing(jobs))]
                    await self._stopping.wait()
                    for task in work:
                        task.cancel()
            finally:
                jobs.stop()
                await self._write(self._recorder.commit)
                await self._close_periods()
                if self._forwarder:
                    await asyncio.to_thread(self._forwarder.stop, _LAST_SEND_S)
        log.info("%s: stopped", site.general.name)

    def _start_forwarder(self) -> None:
        if self.site.influx:
            # influxdb-client is a third of the daemon's memory, so only a site that uses it loads it.
            from .forwarder import Forwarder
            from .influx import Influx

            self._forwarder = Forwarder(Store.create(self.site.state_dir), Influx(self.site.influx), self.alarms)
            self._forwarder.start()

    async def _keep_committing(self, jobs: Jobs) -> None:
        interval_s = self.site.general.commit_interval_s
        due_s = time.monotonic()
        while True:
            due_s = max(due_s + interval_s, time.monotonic())
            await asyncio.sleep(due_s - time.monotonic())
            if step_ms := self._clock.follow():
                log.warning("the clock stepped by %+.1f s", step_ms / 1000)
                jobs.realign()
            await self._write(self._recorder.commit)

    async def _write(self, work: Callable[[], None]) -> None:
        try:
            await asyncio.get_running_loop().run_in_executor(self._writer, work)
        except sqlite3.Error as error:
            self.alarms.sound("store", f"cannot write ({error}); samples wait in memory. Check the disk")
        else:
            self.alarms.clear("store")
            if self._forwarder:
                self._forwarder.wake()

    async def _close_periods(self) -> None:
        store = self._recorder.store

        def close_all() -> None:
            with store.transaction():
                for point in store.points():
                    close_periods(store, point, self.site.general.zone)

        with contextlib.suppress(asyncio.CancelledError):  # the scheduler cancels a job that runs at the stop
            await self._write(close_all)

    async def _refresh_devices(self) -> None:
        self._acquisition.refresh()


def _listed(points: list[str]) -> str:
    return ", ".join(points) if len(points) <= 5 else f"{len(points)} points"
