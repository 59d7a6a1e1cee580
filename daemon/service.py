"""The daemon's life cycle: it starts the parts, paces the commits, reloads, and stops without losing anything."""

import asyncio
import contextlib
import os
import shutil
import sqlite3
import sys
import time
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import pairwise
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from ..common.alarms import Alarms
from ..common.errors import Failure, InputError
from ..common.log import log, log_causes
from ..common.systemd import feed_watchdog, notify, report_progress
from ..config import OutputSettings, Site, load_site, lock_state_dir
from ..config.alarm_kinds import DEVICE, LEFTOVER_KEYS, SITE_FILE, STORE
from ..config.daemon_requests import (
    POLL_S,
    confirm_released,
    confirm_reload,
    is_reload_requested,
    leased_ports,
    standby_name,
)
from ..config.state_directory import ownership_problem
from ..storage.archives import find_leftovers
from ..storage.recovery import StoreConnections
from ..storage.store import STORE_FILE, UpgradeSpaceError, is_upgrade_due
from .acquisition import Acquisition, PollStats
from .clock import Clock
from .housekeeping import Housekeeping
from .jobs import JobScheduler
from .outputs import Output, OutputContext, import_output_package
from .recorder import Recorder
from .snapshot import DaemonSnapshot, Health

if TYPE_CHECKING:
    from .outputs.web import WebServer

_STOP_GRACE_S = 5.0  # how long each output may go on sending at the stop
# Each system call of a poll gives the GIL away. From a busy thread, it would take Python's usual 5 ms to get it back.
_THREAD_SWITCH_INTERVAL_S = 0.0002
# Budgets of processor time, for work that goes on where it left off.
_FIRST_SCAN_BUDGET_S = 1.0  # to scan the store for damage, at the start
_SCAN_BUDGET_S = 0.1  # the same, each minute
_FIGURES_BUDGET_S = 1.0  # each minute, while closed periods lack their figures
_POINTS_CLOSED_AT_ONCE = 100
_MAX_POINTS_NAMED = 5  # in the log


class _RunningOutput(NamedTuple):
    """An output, with the settings and the site name that it was made for."""

    settings: OutputSettings
    site_name: str
    output: Output


def _name_points(names: Collection[str]) -> str:
    return ", ".join(names) if len(names) <= _MAX_POINTS_NAMED else f"{len(names)} points"


class Daemon:
    """The whole service for one site file. Await `run`; `stop` and `reload` steer it from the same event loop."""

    def __init__(self, site: Site, clock: Clock | None = None) -> None:
        self.site = site
        self.alarms = Alarms()
        self.poll_stats = PollStats()
        self._clock = clock or Clock()
        self._connections = StoreConnections(site.state_dir, self.alarms, report_progress)
        self._recorder = Recorder(site, self._connections, self._clock, self.alarms)
        self._housekeeping = Housekeeping(self._recorder, self.alarms)
        self._writer = ThreadPoolExecutor(1, "recorder")  # one thread, so that all writing is in order
        self._commands: asyncio.Queue[str] = asyncio.Queue()
        self._began_s = time.monotonic()
        self._jobs = JobScheduler()
        self._acquisition: Acquisition | None = None
        self._outputs: dict[str, _RunningOutput] = {}  # by table of the site file
        self._outputs_lock = asyncio.Lock()
        self._lent_ports: frozenset[str] = frozenset()  # to the guide
        self.is_to_stand_by = False  # `run` has returned for that reason

    def stop(self) -> None:
        """Ask `run` to store all that waits, and to return."""
        self._commands.put_nowait("stop")

    def reload(self) -> None:
        """Ask `run` to read the site file again. If that is not valid, the old settings stay."""
        self._commands.put_nowait("reload")

    async def run(self, duration_s: float | None = None) -> None:
        """Meter until `stop` is called or the time is up. Raises Failure if samples could not be stored by then."""
        sys.setswitchinterval(_THREAD_SWITCH_INTERVAL_S)
        with lock_state_dir(self.site.state_dir) as self._lock, contextlib.closing(self._connections), self._writer:
            # An upgrade takes a while, so it is left to the first commit, which runs beside the polling.
            if not is_upgrade_due(self.site.state_dir):
                await self._check_store()
            await self._update_outputs()
            self._jobs.add(self.run_housekeeping, minute="*", second=15)
            self._jobs.add(self._snapshot_totals, minute="*/10", second=45)
            self._jobs.add(self._refresh_devices, minute="7", second=30)
            self._jobs.start()
            if duration_s is not None:
                asyncio.get_running_loop().call_later(duration_s, self.stop)
            try:
                await self._serve()
            finally:
                await self._shut_down()
        if lost := self.health()["buffered"]:
            remedy = ownership_problem(self.site.state_dir) or f"check the disk that holds {self.site.state_dir}"
            raise Failure(f"{lost} samples could not be stored; {remedy}")
        log.info("%s: stopped", self.site.general.name)

    async def _check_store(self) -> None:
        """Open the store before the polling starts, so that an unsupported one ends the run before it begins.

        A damaged one is not salvaged here, but by the next commit, while the polling runs.
        """
        if await self._write(self._recorder.commit, may_salvage=False):
            await self._write(lambda: self._housekeeping.scan_for_damage(_FIRST_SCAN_BUDGET_S), may_salvage=False)
        if not self._connections.damage:
            await self._snapshot_totals()

    async def _serve(self) -> None:
        """Poll and commit until the order to stop. Each reload starts the polling anew, while the commits go on."""
        async with asyncio.TaskGroup() as tasks:
            background_work = self._commit_periodically(), self._watch_for_requests(), feed_watchdog()
            background_tasks = [tasks.create_task(work) for work in background_work]
            while True:
                self._acquisition = Acquisition(
                    self._site_to_poll(), self._clock, self._recorder, self.alarms, self.poll_stats, self._acquisition
                )
                polling = tasks.create_task(self._acquisition.run())
                notify("READY=1")
                tasks.create_task(self._warn_of_leftovers(self.site))
                site = await self._wait_for_change()
                polling.cancel()
                await asyncio.wait([polling])  # it must let go of its ports first
                if site is None:
                    break
                if site is self.site:  # only the lease of the ports has changed
                    continue
                self._switch_to(site)
                tasks.create_task(self._update_outputs())
                if is_reload_requested(site.state_dir):
                    tasks.create_task(self._confirm_reload())
            for task in background_tasks:
                task.cancel()

    def _site_to_poll(self) -> Site:
        """Return the site without the points on ports that are lent. Call this while all ports are closed."""
        site = self.site
        self._lent_ports = leased_ports(site.state_dir)
        confirm_released(site.state_dir, self._lent_ports)
        paused = site.points_on_ports(self._lent_ports)
        polled = {name: setup for name, setup in site.points.items() if name not in paused}
        if polled:
            log.info("%s: metering %s into %s", site.general.name, _name_points(polled), site.state_dir)
        if not paused:
            return site
        log.info("%s: pausing %s while the guide uses the port", site.general.name, _name_points(paused))
        return replace(site, points=polled)

    async def _watch_for_requests(self) -> None:
        """Obey the requests that commands and the guide put into the state directory."""
        state_dir = self.site.state_dir
        while True:
            await asyncio.sleep(POLL_S)
            if not self._commands.empty():
                continue
            if standby_name(state_dir) is not None:
                self.is_to_stand_by = True
                self.stop()
            elif is_reload_requested(state_dir):
                self.reload()
            elif leased_ports(state_dir) != self._lent_ports:
                self._commands.put_nowait("ports")

    async def _confirm_reload(self) -> None:
        """Store the samples of the old settings, which a correction may want next, and then answer the request."""
        await self._write(self._recorder.commit)
        confirm_reload(self.site.state_dir)

    async def _warn_of_leftovers(self, site: Site) -> None:
        """Raise an alarm for each point that still has keys from another site or pipe, and clear the others."""
        try:
            leftovers = await asyncio.to_thread(find_leftovers, site)
        except Exception as error:  # a warning must not end the metering
            log_causes(error)
            return
        for point in site.points if site is self.site else ():
            if point in leftovers:
                self.alarms.raise_alarm(LEFTOVER_KEYS, str(leftovers[point]), subject=point)
            else:
                self.alarms.clear(LEFTOVER_KEYS, point)

    async def _wait_for_change(self) -> Site | None:
        """Wait for a reload with a valid file or a change of the lease, and return the site. Return None at a stop."""
        while (command := await self._commands.get()) != "stop":
            if command == "ports":
                return self.site
            try:
                site = await asyncio.to_thread(load_site, self.site.path, for_daemon=True)
                if site.state_dir != self.site.state_dir:
                    raise InputError(f"{site.path}: site.state_dir: a change needs a restart")
            except Exception as error:  # whatever a file can cause must not end the metering
                log_causes(error)
                cause = f"not reloaded, the old settings stay: {error}"
                self.alarms.raise_alarm(SITE_FILE, cause, message=cause)
            else:
                self.alarms.clear(SITE_FILE)
                return site
        return None

    def _switch_to(self, site: Site) -> None:
        """Take over a reloaded site, and clear the alarms of the devices, buses and points that it no longer has."""
        old = self.site
        self.site = site
        self._recorder.site = site
        removed = {("device", name) for name in old.devices if name not in site.devices}
        removed |= {("bus", name) for name in old.buses if name not in site.buses}
        removed |= {("point", name) for name in old.points if name not in site.points}
        for alarm in self.alarms.active_and_history()[0].values():
            if (alarm.kind.subject_type, alarm.subject) in removed:
                self.alarms.clear(alarm.kind, alarm.subject)

    async def _shut_down(self) -> None:
        """Store the last samples and close what is complete, then give the outputs a moment to send that."""
        if not self.is_to_stand_by:
            notify("STOPPING=1")
        self._jobs.stop()
        is_stored = await self._write(lambda: self._recorder.commit(is_stopping=True))
        await self._write(lambda: self._housekeeping.close_periods(is_stopping=True))
        await self._write(lambda: self._housekeeping.write_totals_snapshot(is_final=is_stored))
        async with self._outputs_lock:
            stops = [asyncio.to_thread(running.output.stop, _STOP_GRACE_S) for running in self._outputs.values()]
            await asyncio.gather(*stops)

    async def _update_outputs(self) -> None:
        """Start, stop or replace each output as the site now says. That takes time, so the polls go on beside it."""
        async with self._outputs_lock:
            for table, running in list(self._outputs.items()):
                is_renamed = running.settings.uses_site_name and running.site_name != self.site.general.name
                if is_renamed or running.settings != self.site.outputs.get(table):
                    del self._outputs[table]
                    await asyncio.to_thread(running.output.stop, running.settings.stop_timeout_s)
                    for kind in running.settings.raised_alarms:
                        self.alarms.clear(kind)
            for table, settings in self.site.outputs.items():
                if table not in self._outputs:
                    self._outputs[table] = await asyncio.to_thread(self._make_output, settings)
                    self._outputs[table].output.start()

    def _make_output(self, settings: OutputSettings) -> _RunningOutput:
        context = OutputContext(self.snapshot, self.alarms, self._connections)
        return _RunningOutput(settings, self.site.general.name, import_output_package(settings).make(settings, context))

    def output(self, table: str) -> Any:
        """Return the output that runs for this table of the site file, or None."""
        return self._outputs[table].output if table in self._outputs else None

    @property
    def web(self) -> "WebServer | None":
        """The server of the status page, if the site has one."""
        return self.output("web")

    def snapshot(self) -> DaemonSnapshot:
        """Return the daemon's present state, for the outputs. Safe to call from any thread."""
        timeline = self._recorder.timeline
        active, history = self.alarms.active_and_history()
        return DaemonSnapshot(
            site=self.site,
            now_ms=self._recorder.now_ms(),
            are_times_final=bool(timeline) and not timeline.is_about_to_move() and not self._clock.is_about_to_be_set(),
            alarms=MappingProxyType(active),
            health=self.health(),
            last_appended=MappingProxyType(self._recorder.last_appended),
            latest=MappingProxyType(self._recorder.latest),
            alarm_histories=MappingProxyType(history),
            accounting_stamp=(self._housekeeping.closed_count, self._recorder.edit_stamp),
            started_ms=self._recorder.started_ms,
        )

    def health(self) -> Health:
        """Return the daemon's own state in numbers. Safe to call from any thread."""
        alarms, _ = self.alarms.active_and_history()
        buffers = self._recorder.buffers[:]
        store_bytes = free_bytes = 0
        with contextlib.suppress(OSError):
            free_bytes = shutil.disk_usage(self.site.state_dir).free
            with os.scandir(self.site.state_dir) as entries:
                store_bytes = sum(entry.stat().st_size for entry in entries if entry.name.startswith(STORE_FILE))
        return {
            "store_bytes": store_bytes,
            "disk_free_bytes": free_bytes,
            "uptime_s": round(time.monotonic() - self._began_s),
            "alarms": len(alarms),
            "devices_failing": sum(alarm.kind is DEVICE for alarm in alarms.values()),
            "polls": self.poll_stats.polls,
            "polls_missed": self.poll_stats.missed,
            "polls_late": self.poll_stats.late,
            "buffered": sum(len(buffer.rows) for buffer in buffers),
            "dropped": sum(buffer.dropped for buffer in buffers),
        }

    async def _commit_periodically(self) -> None:
        """Commit at every `commit_interval_s`, and keep the polls and the jobs aligned to the wall clock."""
        due_s = time.monotonic()
        while True:
            due_s = max(due_s + self.site.general.commit_interval_s, time.monotonic())
            await asyncio.sleep(due_s - time.monotonic())
            if step_ms := self._clock.follow_step():
                log.warning("the clock stepped by %+.1f s", step_ms / 1000)
                self._jobs.reschedule()
            if await self._write(self._recorder.commit):
                self.alarms.clear(STORE)
                self._lock.renew()

    async def _write(self, work: Callable[[], object], may_salvage: bool = True) -> bool:
        """Do work on the store in the recorder's thread, and return whether it succeeded.

        A failure raises the store's alarm, except for damage that is left for a later salvage.
        """
        try:
            await asyncio.get_running_loop().run_in_executor(self._writer, self._connections.run, work, may_salvage)
        except (sqlite3.Error, OSError) as error:
            log_causes(error)
            if self._connections.damage and not may_salvage:
                return False
            is_full = any(len(buffer.rows) >= buffer.capacity for buffer in self._recorder.buffers[:])
            consequence = "the buffer is full and new samples are lost" if is_full else "samples wait in memory"
            cause = ownership_problem(self.site.state_dir)
            if not cause and isinstance(error, UpgradeSpaceError):
                cause = str(error)
            if cause:
                self.alarms.raise_alarm(STORE, cause, message=f"{cause}. Meanwhile {consequence}")
            else:
                self.alarms.raise_alarm(STORE, f"cannot write ({error}); {consequence}")
            return False
        finally:
            if forwarder := self.output("influx"):
                forwarder.wake()
        return True

    async def run_housekeeping(self) -> None:
        """Close periods, add missing figures, prune, and scan for damage. This runs once a minute."""
        with contextlib.suppress(asyncio.CancelledError):  # the scheduler cancels a job that runs at the stop
            # An hour's figures need its samples again, so with many points the commits get their turn in between.
            starts = range(0, len(self.site.points), _POINTS_CLOSED_AT_ONCE)
            for start, stop in pairwise([*starts, None]):
                await self._write(partial(self._housekeeping.close_periods, part=slice(start, stop)))
            await self._write(lambda: self._housekeeping.add_missing_figures(_FIGURES_BUDGET_S))
            await self._write(self._housekeeping.prune)
            await self._write(lambda: self._housekeeping.scan_for_damage(_SCAN_BUDGET_S))

    async def _snapshot_totals(self) -> None:
        with contextlib.suppress(asyncio.CancelledError):
            await self._write(self._housekeeping.write_totals_snapshot)

    async def _refresh_devices(self) -> None:
        if self._acquisition:
            self._acquisition.refresh()
