"""The daemon: starts the parts, paces the commits, reloads, and stops without losing anything."""

import asyncio
import contextlib
import shutil
import sqlite3
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from ..common.alarms import Alarms
from ..common.errors import Failure, InputError
from ..common.log import log
from ..common.systemd import feed_watchdog, notify, report_progress
from ..config import OutputSettings, Site, exclusive, load_site
from ..config.alarm_kinds import DEVICE, SITE_FILE, STORE
from ..config.state_directory import wrong_owner
from ..storage.recovery import Connections
from ..storage.store import STORE_FILE, NoRoom, is_upgrade_due
from .acquisition import Acquisition, Schedule
from .clock import Clock
from .housekeeping import Housekeeping
from .jobs import Jobs
from .outputs import Output, Wiring, package_of
from .recorder import Recorder
from .snapshot import Health, Snapshot

if TYPE_CHECKING:
    from .outputs.web import WebServer

_LAST_SEND_S = 5.0
# Each system call of a poll gives the GIL away. From a busy thread, it would take Python's usual 5 ms to get it back.
_SWITCH_S = 0.0002
_FIRST_CHECK_S, _CHECK_S = 1.0, 0.1  # of processor time for reading the store through: at the start, and each minute
_CLOSED_AT_ONCE = 100  # points
_FIGURES_S = 1.0  # each minute, while closed periods lack theirs


class _Running(NamedTuple):
    settings: OutputSettings
    site_name: str
    output: Output


class Daemon:
    def __init__(self, site: Site, clock: Clock | None = None) -> None:
        self.site = site
        self.alarms = Alarms()
        self.schedule = Schedule()
        self._clock = clock or Clock()
        self._connections = Connections(site.state_dir, self.alarms, report_progress)
        self._recorder = Recorder(site, self._connections, self._clock, self.alarms)
        self._housekeeping = Housekeeping(self._recorder, self.alarms)
        self._writer = ThreadPoolExecutor(1, "recorder")  # all writing of samples, in order
        self._orders: asyncio.Queue[str] = asyncio.Queue()
        self._began_s = time.monotonic()
        self._jobs = Jobs()
        self._acquisition: Acquisition | None = None
        self._outputs: dict[str, _Running] = {}  # by table
        self._changing = asyncio.Lock()

    def stop(self) -> None:
        self._orders.put_nowait("stop")

    def reload(self) -> None:
        self._orders.put_nowait("reload")

    async def run(self, duration_s: float | None = None) -> None:
        """Until `stop` is called or the time is up. Raises Failure if samples could not be stored by then."""
        sys.setswitchinterval(_SWITCH_S)
        with exclusive(self.site.state_dir) as self._lock, contextlib.closing(self._connections), self._writer:
            if not is_upgrade_due(
                self.site.state_dir
            ):  # that takes a while, so the first commit does it beside the polling
                await self._look_at_the_store()
            await self._follow_outputs()
            self._jobs.add(self.keep_house, minute="*", second=15)
            self._jobs.add(self._write_spare, minute="*/10", second=45)
            self._jobs.add(self._refresh_devices, minute="7", second=30)
            self._jobs.start()
            if duration_s is not None:
                asyncio.get_running_loop().call_later(duration_s, self.stop)
            try:
                await self._serve()
            finally:
                await self._wind_down()
        if lost := self.health()["buffered"]:
            remedy = wrong_owner(self.site.state_dir) or f"check the disk that holds {self.site.state_dir}"
            raise Failure(f"{lost} samples could not be stored; {remedy}")
        log.info("%s: stopped", self.site.general.name)

    async def _look_at_the_store(self) -> None:
        """One that is not ours ends the run before it begins. A damaged one is salvaged while the polling runs."""
        if await self._write(self._recorder.commit, may_salvage=False):
            await self._write(lambda: self._housekeeping.look_for_damage(_FIRST_CHECK_S), may_salvage=False)
        if not self._connections.damage:
            await self._write_spare()

    async def _serve(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            chores = [tasks.create_task(self._keep_committing()), tasks.create_task(feed_watchdog())]
            while True:
                self._acquisition = Acquisition(
                    self.site, self._clock, self._recorder, self.alarms, self.schedule, self._acquisition
                )
                polling = tasks.create_task(self._acquisition.run())
                names = ", ".join(self.site.points) if len(self.site.points) <= 5 else f"{len(self.site.points)} points"
                log.info("%s: metering %s into %s", self.site.general.name, names, self.site.state_dir)
                notify("READY=1")
                site = await self._next_site()
                polling.cancel()
                await asyncio.wait([polling])  # it must let go of its ports first
                if site is None:
                    break
                self._switch_to(site)
                tasks.create_task(self._follow_outputs())
            for task in chores:
                task.cancel()

    async def _next_site(self) -> Site | None:
        """Wait for a sound site file to switch to; None for the order to stop."""
        while await self._orders.get() == "reload":
            try:
                site = await asyncio.to_thread(load_site, self.site.path, is_to_serve=True)
                if site.state_dir != self.site.state_dir:
                    raise InputError(f"{site.path}: site.state_dir: a change needs a restart")
            except Exception as error:  # whatever a file can cause must not end the metering
                cause = f"not reloaded, the old settings stay: {error}"
                self.alarms.sound(SITE_FILE, cause, message=cause)
            else:
                self.alarms.clear(SITE_FILE)
                return site
        return None

    def _switch_to(self, site: Site) -> None:
        old, self.site, self._recorder.site = self.site, site, site
        gone = {("device", name) for name in old.devices if name not in site.devices}
        gone |= {("bus", name) for name in old.buses if name not in site.buses}
        gone |= {("point", name) for name in old.points if name not in site.points}
        for alarm in self.alarms.with_stories()[0].values():
            if (alarm.kind.of, alarm.subject) in gone:
                self.alarms.clear(alarm.kind, alarm.subject)

    async def _wind_down(self) -> None:
        notify("STOPPING=1")
        self._jobs.stop()
        is_stored = await self._write(lambda: self._recorder.commit(is_stopping=True))
        await self._write(lambda: self._housekeeping.close_books(is_stopping=True))
        await self._write(lambda: self._housekeeping.write_spare(is_final=is_stored))
        async with self._changing:
            await asyncio.gather(*(asyncio.to_thread(one.output.stop, _LAST_SEND_S) for one in self._outputs.values()))

    async def _follow_outputs(self) -> None:
        """Start, stop or renew each as the site now says. That takes time, so the polls go on beside it."""
        async with self._changing:
            for table, running in list(self._outputs.items()):
                is_renamed = running.settings.has_site_name and running.site_name != self.site.general.name
                if is_renamed or running.settings != self.site.outputs.get(table):
                    del self._outputs[table]
                    await asyncio.to_thread(running.output.stop, running.settings.grace_s)
                    for kind in running.settings.kinds:
                        self.alarms.clear(kind)
            for table, settings in self.site.outputs.items():
                if table not in self._outputs:
                    self._outputs[table] = await asyncio.to_thread(self._made, settings)
                    self._outputs[table].output.start()

    def _made(self, settings: OutputSettings) -> _Running:
        wiring = Wiring(self.snapshot, self.alarms, self._connections)
        return _Running(settings, self.site.general.name, package_of(settings).make(settings, wiring))

    def output(self, table: str) -> Any:
        """The one that runs for this table of the site file, or None."""
        return self._outputs[table].output if table in self._outputs else None

    @property
    def web(self) -> "WebServer | None":
        return self.output("web")

    def snapshot(self) -> Snapshot:
        """Safe to call from any thread."""
        timeline, (active, stories) = self._recorder.timeline, self.alarms.with_stories()
        return Snapshot(
            site=self.site,
            now_ms=self._recorder.now_ms(),
            are_times_firm=bool(timeline) and not timeline.is_about_to_move() and not self._clock.is_about_to_be_set(),
            alarms=MappingProxyType(active),
            health=self.health(),
            fresh=MappingProxyType(self._recorder.fresh),
            latest=MappingProxyType(self._recorder.latest),
            stories=MappingProxyType(stories),
            books_stamp=(self._housekeeping.closed, self._recorder.edit_stamp),
            started_ms=self._recorder.started_ms,
        )

    def health(self) -> Health:
        alarms, buffers = self.alarms.with_stories()[0], self._recorder.buffers[:]
        store_bytes = free_bytes = 0
        with contextlib.suppress(OSError):
            free_bytes = shutil.disk_usage(self.site.state_dir).free
            store_bytes = sum(path.stat().st_size for path in self.site.state_dir.glob(f"{STORE_FILE}*"))
        return {
            "store_bytes": store_bytes,
            "disk_free_bytes": free_bytes,
            "uptime_s": round(time.monotonic() - self._began_s),
            "alarms": len(alarms),
            "devices_failing": sum(alarm.kind is DEVICE for alarm in alarms.values()),
            "polls": self.schedule.polls,
            "polls_missed": self.schedule.missed,
            "polls_late": self.schedule.late,
            "buffered": sum(len(buffer.rows) for buffer in buffers),
            "dropped": sum(buffer.dropped for buffer in buffers),
        }

    async def _keep_committing(self) -> None:
        due_s = time.monotonic()
        while True:
            due_s = max(due_s + self.site.general.commit_interval_s, time.monotonic())
            await asyncio.sleep(due_s - time.monotonic())
            if step_ms := self._clock.follow():
                log.warning("the clock stepped by %+.1f s", step_ms / 1000)
                self._jobs.realign()
            if await self._write(self._recorder.commit):
                self.alarms.clear(STORE)
                self._lock.renew()

    async def _write(self, work: Callable[[], object], may_salvage: bool = True) -> bool:
        """In the recorder's thread. Says whether it worked."""
        try:
            await asyncio.get_running_loop().run_in_executor(self._writer, self._connections.run, work, may_salvage)
        except (sqlite3.Error, OSError) as error:
            if self._connections.damage and not may_salvage:
                return False
            is_full = any(len(buffer.rows) >= buffer.capacity for buffer in self._recorder.buffers[:])
            fate = "the buffer is full and new samples are lost" if is_full else "samples wait in memory"
            if cause := wrong_owner(self.site.state_dir) or (isinstance(error, NoRoom) and str(error)):
                self.alarms.sound(STORE, cause, message=f"{cause}. Meanwhile {fate}")
            else:
                self.alarms.sound(STORE, f"cannot write ({error}); {fate}")
            return False
        finally:
            if forwarder := self.output("influx"):
                forwarder.wake()
        return True

    async def keep_house(self) -> None:
        with contextlib.suppress(asyncio.CancelledError):  # the scheduler cancels a job that runs at the stop
            # An hour's figures need its samples again, so with many points the commits get their turn in between.
            starts = range(0, len(self.site.points), _CLOSED_AT_ONCE)
            for start, stop in pairwise([*starts, None]):
                await self._write(partial(self._housekeeping.close_books, part=slice(start, stop)))
            await self._write(lambda: self._housekeeping.add_figures(_FIGURES_S))
            await self._write(self._housekeeping.prune)
            await self._write(lambda: self._housekeeping.look_for_damage(_CHECK_S))

    async def _write_spare(self) -> None:
        with contextlib.suppress(asyncio.CancelledError):
            await self._write(self._housekeeping.write_spare)

    async def _refresh_devices(self) -> None:
        if self._acquisition:
            self._acquisition.refresh()
