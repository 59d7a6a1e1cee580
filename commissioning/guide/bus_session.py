"""The guide's work on the bus: a search for devices, or live readings of a point."""

import asyncio
import math
from typing import Any

from ...config import PointSetup, Site
from ...devices.probe import DeviceSearch, FoundDevice
from ...devices.profile import load_profile
from ...devices.readings import ReadError
from ...models import FLAGS
from ...models.meter import SampleValues
from ...models.rounding import format_with_u95
from ...ui import Translator, describe_flag
from ..checkup import LivePointCheck, LiveReading
from ..interview import temperature_inputs

_SEARCHED_UNITS = range(1, 17)
_SEARCH_TIMEOUT_S = 0.2
# Of several flags, these are shown first and in this order, since they cause others.
_ROOT_CAUSES = (
    "link_down",
    "no_reply",
    "bad_reply",
    "refused",
    "empty_pipe",
    "no_signal",
    "poor_signal",
    "weak_signal",
)
_ROOT_CAUSES += ("sensor_fault", "swapped", "reverse_flow")


class BusSession:
    """The guide's use of the port, which serves either a search or live readings at any one time."""

    def __init__(self) -> None:
        self.sample: SampleValues | None = None  # the latest, if it was valid
        self._lock = asyncio.Lock()
        self._search_task: asyncio.Task[None] | None = None
        self._search_status: dict[str, Any] = {"share": 1, "is_done": True, "devices": [], "error": None}
        self._live_check: LivePointCheck | None = None
        self._checked_settings: object = None

    async def release_port(self) -> None:
        """End any search or live readings, and close the port."""
        async with self._lock:
            await self._close()

    async def _close(self) -> None:
        if self._search_task:
            self._search_task.cancel()
            await asyncio.wait([self._search_task])
        if self._live_check:
            self._live_check.close()
        self._search_task = self._live_check = self._checked_settings = None

    async def start_search(self, url: str) -> None:
        """Start a search for devices in the background, in place of whatever used the port."""

        async def run(search: DeviceSearch, status: dict[str, Any]) -> None:
            try:
                devices = await search.run(_SEARCHED_UNITS, lambda share: status.update(share=share))
                status.update(
                    devices=list(map(_describe_device, devices)), error=search.link_error and str(search.link_error)
                )
            except ReadError as error:
                status["error"] = str(error)
            finally:
                status["is_done"] = True

        async with self._lock:
            await self._close()
            self._search_status = {"share": 0, "is_done": False, "devices": [], "error": None}
            self._search_task = asyncio.create_task(run(DeviceSearch(url, [], _SEARCH_TIMEOUT_S), self._search_status))

    def search_status(self) -> dict[str, Any]:
        """Return the latest search's progress, and once it is done, its devices or its error."""
        return self._search_status

    async def read_live(self, site: Site, point: str, translator: Translator) -> dict[str, Any]:
        """Read a point once, and return what the live screen shows. The links stay open until the settings change."""
        async with self._lock:
            settings = site.buses, site.devices, site.points[point].settings
            if settings != self._checked_settings:
                await self._close()
                self._live_check = LivePointCheck(site, point)
                self._checked_settings = settings
            live_check = self._live_check
            assert live_check
            checkup = await live_check.check()
            self.sample = checkup.samples.get(live_check.setup.name)
            (live,) = checkup.live_readings.values()
            return _live_values(live_check.setup, live, self.sample, translator) | {"details": live_check.errors}


def _describe_device(device: FoundDevice) -> dict[str, Any]:
    """Return what the page shows of a device that was found, with the answers that choosing it fills in."""
    entry: dict[str, Any] = {"unit": device.unit, "title": None, "has_flow": False, "has_temperatures": False}
    if device.guesses:
        best = device.guesses[0]
        profile = load_profile(best.profile)
        entry["title"] = profile.name
        entry["has_temperatures"] = bool(temperature_inputs(profile))
        entry["has_flow"] = any(channel.quantity in ("flow", "mass flow") for channel in profile.channels.values())
        entry["answers"] = {"profile": best.profile, "order": "" if best.is_own_order else best.order}
        entry["answers"] |= {"url": device.url, "framing": device.framing or "", "unit": device.unit}
    return entry


def _live_values(
    setup: PointSetup, live: LiveReading, sample: SampleValues | None, translator: Translator
) -> dict[str, Any]:
    def text(form: str, *values: float) -> str:
        return translator.localize_numbers(form.format(*values)) if all(map(math.isfinite, values)) else "–"

    level, sentence = _level_and_sentence(setup, live, sample, translator)
    sound_speed = text("{:.0f} m/s", live.sound_speed_m_s)
    if math.isfinite(live.sound_speed_off_percent):
        sound_speed += f", {translator('off water', percent=f'{live.sound_speed_off_percent:+z.1f}')}"
    return {
        "level": level,
        "sentence": sentence,
        "flags": live.flags,
        "signal": live.signal_quality if math.isfinite(live.signal_quality) else None,
        "weak_below": setup.signal_rule and setup.signal_rule.below,
        "sound": sound_speed,
        "flow": text("{:z.3f} m³/h", live.flow_m3h),
        "supply": text("{:.1f} °C", live.t_supply_c),
        "return": text("{:.1f} °C", live.t_return_c),
        "power": translator.localize_numbers(format_with_u95(sample["power_kw"], sample["power_u95_kw"], "kW"))
        if sample
        else "–",
    }


def _level_and_sentence(
    setup: PointSetup, live: LiveReading, sample: SampleValues | None, translator: Translator
) -> tuple[str, str]:
    """Return good, warn or bad, and one sentence on the most important thing that a reading shows."""

    def rank(flag: str) -> tuple[bool, int]:
        return not FLAGS[flag].voids, _ROOT_CAUSES.index(flag) if flag in _ROOT_CAUSES else len(_ROOT_CAUSES)

    worst = min(live.flags, key=rank, default=None)
    bore = setup.bore
    if bore and bore.is_mismatch and worst not in _ROOT_CAUSES and sample:
        return "warn", translator("other bore", meter=f"{bore.set_mm:.1f}", survey=f"{bore.surveyed_mm:.1f}")
    if worst:
        return "bad" if FLAGS[worst].voids else "warn", describe_flag(worst, translator)
    return ("good", translator("all well")) if sample and sample["flow_m3h"] else ("warn", translator("no flow"))
