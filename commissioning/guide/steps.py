"""What each screen asks of the box. The page sends all its answers each time, so nothing is kept between screens."""

import asyncio
import shlex
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import SecretStr

from ...common.errors import InputError
from ...config import Site
from ...daemon.clock import Clock
from ...daemon.outputs.influx.bucket_check import check_bucket
from ...ui import Words, phrase
from ..checkup import case_of
from ..interview import QUESTIONS, Answers, Draft, Wrong
from .addresses import may_open
from .bus_session import Bench

SCREENS = ("meter", "pipe", "sensors", "live", "names", "influx", "save")
_NEEDED = ("url", "outer_diameter_mm", "wall_mm", "name", "point", "timezone")
_IMPROVEMENTS_SHOWN = 3
_TEST_S = 8.0
Typed = Mapping[str, str]


class Problems(Exception):
    """By field; under "" for one that has none."""

    def __init__(self, by_field: dict[str, str]) -> None:
        self.by_field = by_field


class Steps:
    def __init__(self, draft: Draft, is_service: bool) -> None:
        self.draft, self.bench, self._is_service = draft, Bench(), is_service
        self.saved: Site | None = None
        self.kept: Path | None = None

    def at_first(self) -> dict[str, str]:
        """As the page's fields hold them. Without a file, no address is suggested."""

        def spelt(value: object) -> str:
            if isinstance(value, bool):
                return "true" if value else ""
            return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)

        typed = {one.field: spelt(getattr(self.draft.given, one.field)) for one in QUESTIONS}
        return typed if self.draft.before else typed | {"url": ""}

    def _answers(self, typed: Typed, screen: str, t: Words) -> tuple[Answers, Site]:
        """Those up to this screen. Raises Problems."""
        first, given, problems = self.at_first(), self.draft.given, {}
        asked = [one for one in QUESTIONS if SCREENS.index(one.screen) <= SCREENS.index(screen)]
        for question in asked:
            field, text = question.field, typed.get(question.field, first[question.field])
            try:
                if field in _NEEDED and not text.strip():
                    raise Wrong(phrase("wrong needed"))
                # What the file has may be beyond the choices, as a profile of one's own is.
                if text != first[field]:
                    value = question.read(text)
                    given = replace(given, **{field: getattr(Answers(), field) if value is None else value})
            except Wrong as error:
                problems[field] = t.said(error.words)
        problems = {one.field: problems[one.field] for one in asked if one.field in problems and one.applies(given)}
        if not problems and given.url != first["url"]:
            given = replace(given, url=self._allowed(given.url, t))
        try:
            if not problems and self.draft.needs_module(given):
                problems["temperature_profile"] = t("wrong no temperatures")
            if not problems and given.wall_mm and 2 * given.wall_mm >= (given.outer_diameter_mm or 0):
                problems["wall_mm"] = t("wrong no bore")
            if not problems:
                return given, self.draft.site(given)
        except InputError as error:
            problems[""] = str(error)
        raise Problems(problems)

    def _allowed(self, typed: str, t: Words) -> str:
        """A bare path is a serial port, and a bare host a gateway."""
        url = typed.strip()
        if url.startswith("/"):
            url = f"serial://{url}"
        elif "://" not in url:
            url = f"tcp://{url}" if ":" in url else f"tcp://{url}:502"
        with suppress(ValueError):
            if may_open(url):
                return url
        raise Problems({"url": t("wrong url")})

    async def check(self, typed: Typed, t: Words) -> dict[str, Any]:
        await self.bench.rest()
        screen = typed.get("screen", "")
        self._answers(typed, screen if screen in SCREENS else "save", t)
        return {}

    async def search(self, typed: Typed, t: Words) -> dict[str, Any]:
        if not typed.get("url", "").strip():
            raise Problems({"url": t("wrong needed")})
        await self.bench.begin_search(self._allowed(typed["url"], t))
        return self.bench.search_so_far()

    async def progress(self, *_: object) -> dict[str, Any]:
        return self.bench.search_so_far()

    async def stop(self, *_: object) -> dict[str, Any]:
        await self.bench.rest()
        return {}

    async def live(self, typed: Typed, t: Words) -> dict[str, Any]:
        given, site = self._answers(typed, "live", t)
        return await self.bench.look(site, given.point, t)

    async def clock(self, typed: Typed, t: Words) -> dict[str, Any]:
        return {"now_ms": round(1000 * time.time()), "is_confirmed": Clock().is_confirmed()}

    async def influx(self, typed: Typed, t: Words) -> dict[str, Any]:
        """A token that is stored goes only to the address that it was stored for."""
        _, site = self._answers(typed, "influx", t)
        if site.influx is None:
            raise Problems({"influx_url": t("wrong needed")})
        token, before = SecretStr(typed.get("token", "").strip()), self.draft.before and self.draft.before.influx
        if not (token.get_secret_value().isascii() and token.get_secret_value().isprintable()):
            raise Problems({"token": t("wrong token")})
        if not token and before and before.url == site.influx.url:
            token = before.token
        settings = site.influx.model_copy(update={"token": token, "timeout_s": _TEST_S})
        findings = await asyncio.to_thread(list, check_bucket(site, settings))
        levels = {level for level, _ in findings}
        level = "bad" if "failure" in levels else "warn" if "warning" in levels else "good"
        return {
            "level": level,
            "sentence": t(f"influx {level}"),
            "details": [text for one, text in findings if one != "ok"],
        }

    async def budget(self, typed: Typed, t: Words) -> dict[str, Any]:
        given, site = self._answers(typed, "save", t)
        try:
            case = case_of(site.points[given.point], self.bench.sample)
        except ValueError:  # the sample is at the edge of what is possible
            case = case_of(site.points[given.point], None)
        load = {"flow": f"{case.flow_m3h:.3g}", "supply": f"{case.t_supply_c:.0f}", "back": f"{case.t_return_c:.0f}"}
        is_live = bool(self.bench.sample and self.bench.sample["power_kw"])
        return {
            "u95": t.figure(f"± {case.percent(case.u95_kw) or 0:.1f} %"),
            "load": t("at this load" if is_live else "at a typical load", **load),
            "improvements": [
                [t.otherwise(f"change {one.change}", one.change), t.figure(f"± {one.u95_percent:.1f} %")]
                for one in case.improvements()[:_IMPROVEMENTS_SHOWN]
            ],
        }

    async def save(self, typed: Typed, t: Words) -> dict[str, Any]:
        given, site = self._answers(typed, "save", t)
        await self.bench.rest()
        try:
            if self.saved:
                raise InputError("the file is written already")
            self.kept = self.draft.save(given)
        except InputError as error:
            raise Problems({"": str(error)}) from None
        except OSError as error:
            raise Problems({"": t("wrong unwritten", cause_name=f"{self.draft.path}: {error.strerror}")}) from None
        self.saved = site
        return {"lines": self.last_words(t)}

    def last_words(self, t: Words) -> list[tuple[str, str]]:
        """Each a sentence, and any command or path that belongs to it."""
        assert self.saved
        path = self.draft.path.absolute()
        lines = [(t("done written"), str(path))]
        if self.kept:
            lines.append((t("done kept"), str(self.kept)))
        if self.saved.influx and self._is_service:
            lines.append(
                (t("done token file"), "sudoedit /etc/heatclamp/influx_token && sudo systemctl restart heatclamp")
            )
        elif self.saved.influx:
            lines.append((t("done token variable"), "HEATCLAMP_INFLUX__TOKEN"))
        if self._is_service:
            return [*lines, (t("done service"), "heatclamp status")]
        return [*lines, (t("done start"), shlex.join(["heatclamp", "run", "-c", str(path)]))]
