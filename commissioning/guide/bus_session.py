"""The guide's work on the ports: a search for devices, live readings, or a trial recording for a calibration.

A running daemon lends the ports for just that time, and goes on with the points on other ports.
"""

import asyncio
import math
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from ...analysis.recordings import StoreRecording
from ...config import PointSetup, Site
from ...config.daemon_requests import ANSWER_WAIT_S, PORT_LEASE_S, are_ports_free, lease_ports
from ...daemon.service import Daemon
from ...devices.link import port_of
from ...devices.probe import DeviceSearch, FoundDevice
from ...devices.readings import ReadError
from ...models.meter import SampleValues
from ...storage.ledger import Ledger
from ..checkup import LivePointCheck, LiveReading

MAX_TRIAL_S = 600.0
MAX_HOLD_S = 1800.0
_LIVE_IDLE_S = 10.0  # without a request for a reading, after which the ports go back
_LEASE_RENEWAL_S = PORT_LEASE_S / 5
_SEARCHED_UNITS = range(1, 17)
_SEARCH_TIMEOUT_S = 0.2


@dataclass
class Search:
    """The progress of a search at one address, and then its result."""

    url: str
    share: float = 0.0
    is_done: bool = False
    is_evaluated: bool = False  # a screen has acted on the result
    devices: list[FoundDevice] = field(default_factory=list)
    error: str | None = None  # of the link


class LiveResult(NamedTuple):
    """One live reading of a point."""

    setup: PointSetup
    reading: LiveReading
    sample: SampleValues | None  # if it is valid
    errors: list[str]  # of the devices


class TrialRecording:
    """One point under settings that are not written yet, recorded by a daemon of its own into a temporary store.

    So a calibration works on a store as its command does, and a pair in a flask never counts in a campaign.
    """

    def __init__(self, site: Site, point: str) -> None:
        self._folder = tempfile.TemporaryDirectory()
        general = site.general.model_copy(update={"state_dir": Path(self._folder.name), "trust_clock": True})
        self._site = replace(site, general=general, points={point: site.points[point]}, outputs={}, balances={})
        self._daemon = Daemon(self._site)
        self.task = asyncio.create_task(self._daemon.run(MAX_TRIAL_S))
        self._began_s = time.monotonic()

    @property
    def length_s(self) -> float:
        """How long it has recorded."""
        return min(time.monotonic() - self._began_s, MAX_TRIAL_S)

    @property
    def poll_count(self) -> int:
        """How often it has read the point."""
        return self._daemon.poll_stats.polls

    async def stop(self) -> None:
        """End the recording, and wait until all of it is stored."""
        self._daemon.stop()
        await asyncio.wait([self.task])

    def open(self) -> StoreRecording:
        """Open what was recorded."""
        return StoreRecording(Ledger([self._site.state_dir]), self._site)

    def delete(self) -> None:
        """Delete the store."""
        self._folder.cleanup()


class BusSession:
    """The guide's use of the ports, which serves one piece of work at a time.

    Each method takes the `state_dir` of the daemon that may hold them, or None if there is no site file yet.
    """

    def __init__(self) -> None:
        self.search: Search | None = None
        self.live: LiveResult | None = None
        self.trial: TrialRecording | None = None
        self._search_task: asyncio.Task[None] | None = None
        self._live_check: LivePointCheck | None = None
        self._live_settings: object = None
        self._live_read_s = self._held_until_s = 0.0
        self._lease_task: asyncio.Task[None] | None = None

    async def release(self) -> None:
        """End all work, forget its results, and give the ports back."""
        await self._end_work()
        if self._lease_task:
            self._lease_task.cancel()
            await asyncio.wait([self._lease_task])
        self._lease_task, self._held_until_s = None, 0.0

    async def _end_work(self) -> None:
        if self._search_task:
            self._search_task.cancel()
            await asyncio.wait([self._search_task])
        if self.trial:
            await self.trial.stop()
            self.trial.delete()
        self._close_live()
        self.search = self.live = self.trial = self._search_task = None

    @property
    def is_held(self) -> bool:
        """Whether the daemon is kept off the ports although no work needs them."""
        return time.monotonic() < self._held_until_s

    async def hold(self, site: Site, point: str, state_dir: Path | None) -> None:
        """Keep the daemon from measuring a point whose sensors are off the pipe, for `MAX_HOLD_S` at most."""
        await self._borrow(_urls_of(site, site.points[point].profiles), state_dir)
        self._held_until_s = time.monotonic() + MAX_HOLD_S

    def _close_live(self) -> None:
        if self._live_check:
            self._live_check.close()
        self._live_check = self._live_settings = None

    async def _borrow(self, urls: list[str], state_dir: Path | None) -> None:
        """End other work, and wait until the daemon has closed these ports."""
        if self.is_held:
            await self._end_work()
            return
        await self.release()
        self._live_read_s = time.monotonic()
        ports = set(map(port_of, urls))
        self._lease_task = asyncio.create_task(self._hold_lease(ports, state_dir))
        deadline_s = time.monotonic() + ANSWER_WAIT_S
        while state_dir and not are_ports_free(state_dir, ports) and time.monotonic() < deadline_s:
            await asyncio.sleep(0.05)
            self._live_read_s = time.monotonic()

    async def _hold_lease(self, ports: set[str], state_dir: Path | None) -> None:
        """Renew the lease for as long as any work needs the ports, and then close them."""

        def lease(wanted: set[str]) -> None:
            with suppress(FileNotFoundError):  # without a state directory, there is no daemon
                if state_dir:
                    lease_ports(state_dir, wanted)

        try:
            while self._is_at_work():
                lease(ports)
                await asyncio.sleep(_LEASE_RENEWAL_S)
            self._close_live()
        finally:
            lease(set())

    def _is_at_work(self) -> bool:
        if self.is_held:
            return True
        if task := self._search_task or (self.trial and self.trial.task):
            return not task.done()
        return time.monotonic() - self._live_read_s < _LIVE_IDLE_S

    async def start_search(self, url: str, state_dir: Path | None) -> None:
        """Start a search for devices in the background."""

        async def run(search: Search) -> None:
            prober = DeviceSearch(url, [], _SEARCH_TIMEOUT_S)
            try:
                search.devices = await prober.run(_SEARCHED_UNITS, lambda share: setattr(search, "share", share))
                search.error = prober.link_error and str(prober.link_error)
            except ReadError as error:
                search.error = str(error)
            finally:
                search.is_done = True

        await self._borrow([url], state_dir)
        self.search = Search(url)
        self._search_task = asyncio.create_task(run(self.search))

    async def read_live(self, site: Site, point: str, state_dir: Path | None) -> LiveResult:
        """Read a point once. The links stay open until the settings change, or nobody asks any more."""
        settings = site.buses, site.devices, site.points[point].settings
        if settings != self._live_settings:
            await self._borrow(_urls_of(site, site.points[point].fields), state_dir)
            self._live_check = LivePointCheck(site, point)
            self._live_settings = settings
        live_check = self._live_check
        assert live_check
        self._live_read_s = math.inf  # a silent device may take longer than the idle limit
        try:
            checkup = await live_check.check()
        finally:
            self._live_read_s = time.monotonic()
        self.live = LiveResult(
            live_check.setup, checkup.live_readings[point], checkup.samples.get(point), live_check.errors
        )
        return self.live

    async def start_trial(self, site: Site, point: str, state_dir: Path | None) -> None:
        """Start a trial recording, which ends by itself after `MAX_TRIAL_S`."""
        await self._borrow(_urls_of(site, site.points[point].profiles), state_dir)
        self.trial = TrialRecording(site, point)


def _urls_of(site: Site, devices: Iterable[str]) -> list[str]:
    return [site.buses[site.devices[name].bus].url for name in devices]
