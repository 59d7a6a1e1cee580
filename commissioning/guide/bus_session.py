"""The guide's work on the bus: a search, or live readings. A port serves only one at a time."""

import asyncio
import contextlib
import math
from typing import Any

from ...config import Setup, Site
from ...devices.probe import Found, Search
from ...devices.profile import load_profile
from ...devices.readings import ReadError
from ...models import FLAGS
from ...models.meter import SampleValues
from ...models.rounding import with_u95
from ...ui import Words, flag_in_words
from ..checkup import Sight, Watch
from ..interview import temperature_inputs

_UNITS = range(1, 17)
_TIMEOUT_S = 0.2
# Of several things that are wrong, these come first, since they cause others.
_CAUSES = ("link_down", "no_reply", "bad_reply", "refused", "empty_pipe", "no_signal", "poor_signal", "weak_signal")
_CAUSES += ("sensor_fault", "swapped", "reverse_flow")


class Bench:
    def __init__(self) -> None:
        self.sample: SampleValues | None = None  # the latest, if it was valid
        self._lock = asyncio.Lock()
        self._searching: asyncio.Task[None] | None = None
        self._found: dict[str, Any] = {"share": 1, "is_done": True, "devices": [], "error": None}
        self._watch: Watch | None = None
        self._watched: object = None

    async def rest(self) -> None:
        """Let go of the port."""
        async with self._lock:
            await self._let_go()

    async def _let_go(self) -> None:
        if self._searching:
            self._searching.cancel()
            await asyncio.wait([self._searching])
        if self._watch:
            self._watch.close()
        self._searching = self._watch = self._watched = None

    async def begin_search(self, url: str) -> None:
        async def run(search: Search, found: dict[str, Any]) -> None:
            try:
                devices = await search.run(_UNITS, lambda share: found.update(share=share))
                found.update(devices=list(map(_described, devices)), error=search.lost and str(search.lost))
            except ReadError as error:
                found["error"] = str(error)
            finally:
                found["is_done"] = True

        async with self._lock:
            await self._let_go()
            self._found = {"share": 0, "is_done": False, "devices": [], "error": None}
            self._searching = asyncio.create_task(run(Search(url, [], _TIMEOUT_S), self._found))

    def search_so_far(self) -> dict[str, Any]:
        return self._found

    async def look(self, site: Site, point: str, t: Words) -> dict[str, Any]:
        async with self._lock:
            if (watched := (site.buses, site.devices, site.points[point].settings)) != self._watched:
                await self._let_go()
                self._watch, self._watched = Watch(site, point), watched
            assert self._watch
            checkup = await self._watch.look()
            self.sample = checkup.samples.get(self._watch.setup.name)
            (sight,) = checkup.sights.values()
            return _shown(self._watch.setup, sight, self.sample, t) | {"details": self._watch.errors}


def _described(found: Found) -> dict[str, Any]:
    """With the answers that choosing it gives."""
    described: dict[str, Any] = {"unit": found.unit, "title": None, "has_flow": False, "has_temperatures": False}
    with contextlib.suppress(IndexError):
        best, profile = found.guesses[0], load_profile(found.guesses[0].profile)
        described["title"], described["has_temperatures"] = profile.name, bool(temperature_inputs(profile))
        described["has_flow"] = any(one.quantity in ("flow", "mass flow") for one in profile.channels.values())
        described["answers"] = {"profile": best.profile, "order": "" if best.is_own_order else best.order}
        described["answers"] |= {"url": found.url, "framing": found.framing or "", "unit": found.unit}
    return described


def _shown(setup: Setup, sight: Sight, sample: SampleValues | None, t: Words) -> dict[str, Any]:
    def text(form: str, *values: float) -> str:
        return t.figure(form.format(*values)) if all(map(math.isfinite, values)) else "–"

    level, sentence = _verdict(setup, sight, sample, t)
    sound = text("{:.0f} m/s", sight.sound_speed_m_s)
    if math.isfinite(sight.sound_speed_off_percent):
        sound += f", {t('off water', percent=f'{sight.sound_speed_off_percent:+z.1f}')}"
    return {
        "level": level,
        "sentence": sentence,
        "flags": sight.flags,
        "signal": sight.signal if math.isfinite(sight.signal) else None,
        "weak_below": setup.signal_rule and setup.signal_rule.below,
        "sound": sound,
        "flow": text("{:z.3f} m³/h", sight.flow_m3h),
        "supply": text("{:.1f} °C", sight.t_supply_c),
        "return": text("{:.1f} °C", sight.t_return_c),
        "power": t.figure(with_u95(sample["power_kw"], sample["power_u95_kw"], "kW")) if sample else "–",
    }


def _verdict(setup: Setup, sight: Sight, sample: SampleValues | None, t: Words) -> tuple[str, str]:
    def rank(flag: str) -> tuple[bool, int]:
        return not FLAGS[flag].voids, _CAUSES.index(flag) if flag in _CAUSES else len(_CAUSES)

    worst = min(sight.flags, key=rank, default=None)
    if (bore := setup.bore) and bore.is_off and worst not in _CAUSES and sample:
        return "warn", t("other bore", meter=f"{bore.set_mm:.1f}", survey=f"{bore.surveyed_mm:.1f}")
    if worst:
        return "bad" if FLAGS[worst].voids else "warn", flag_in_words(worst, t)
    return ("good", t("all well")) if sample and sample["flow_m3h"] else ("warn", t("no flow"))
