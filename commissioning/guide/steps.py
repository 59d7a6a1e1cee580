"""What the box does for each screen of the guide.

The page sends its whole form with each request, so no answer is kept here between screens.
"""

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
_REQUIRED_FIELDS = ("url", "outer_diameter_mm", "wall_mm", "name", "point", "timezone")
_IMPROVEMENTS_SHOWN = 3
_INFLUX_TIMEOUT_S = 8.0
Form = Mapping[str, str]  # the texts in the page's fields, by name


class Problems(Exception):
    """What is wrong with a form, as messages by field. A message that belongs to no field is under ""."""

    def __init__(self, by_field: dict[str, str]) -> None:
        self.by_field = by_field


class Steps:
    """The handlers of the page's requests. Each takes the form and a translator, and returns the JSON answer.

    A handler raises FormErrors if the form cannot be used.
    """

    def __init__(self, draft: Draft, is_service: bool) -> None:
        self.draft = draft
        self.bench = Bench()
        self._is_service = is_service
        self.saved: Site | None = None
        self._backup_path: Path | None = None  # the copy of the site file as it was before

    def at_first(self) -> dict[str, str]:
        """Return the texts with which the page's fields begin. Without a site file, no address is suggested."""
        form = {question.field: _field_text(getattr(self.draft.given, question.field)) for question in QUESTIONS}
        return form if self.draft.before else form | {"url": ""}

    def _parse_form(self, form: Form, screen: str, translator: Words) -> tuple[Answers, Site]:
        """Return the answers of the screens up to `screen`, and the site that they give. Raise FormErrors."""
        initial = self.at_first()
        answers = self.draft.given
        problems = {}
        asked = [question for question in QUESTIONS if SCREENS.index(question.screen) <= SCREENS.index(screen)]
        for question in asked:
            field = question.field
            text = form.get(field, initial[field])
            try:
                if field in _REQUIRED_FIELDS and not text.strip():
                    raise Wrong(phrase("wrong needed"))
                # Only a changed text is parsed, since the file may hold what is no choice, such as a custom profile.
                if text != initial[field]:
                    value = question.read(text)
                    answers = replace(answers, **{field: getattr(Answers(), field) if value is None else value})
            except Wrong as error:
                problems[field] = translator.said(error.words)
        problems = {
            question.field: problems[question.field]
            for question in asked
            if question.field in problems and question.applies(answers)
        }
        if not problems and answers.url != initial["url"]:
            answers = replace(answers, url=self._allowed_url(answers.url, translator))
        try:
            if not problems and self.draft.needs_module(answers):
                problems["temperature_profile"] = translator("wrong no temperatures")
            if not problems and answers.wall_mm and 2 * answers.wall_mm >= (answers.outer_diameter_mm or 0):
                problems["wall_mm"] = translator("wrong no bore")
            if not problems:
                return answers, self.draft.site(answers)
        except InputError as error:
            problems[""] = str(error)
        raise Problems(problems)

    def _allowed_url(self, text: str, translator: Words) -> str:
        """Return the url of a typed address, if it may be opened. A bare path is a serial port, a host a gateway."""
        url = text.strip()
        if url.startswith("/"):
            url = f"serial://{url}"
        elif "://" not in url:
            url = f"tcp://{url}" if ":" in url else f"tcp://{url}:502"
        with suppress(ValueError):
            if may_open(url):
                return url
        raise Problems({"url": translator("wrong url")})

    async def check(self, form: Form, translator: Words) -> dict[str, Any]:
        """Release the port, and check the answers up to the screen that the form names."""
        await self.bench.rest()
        screen = form.get("screen", "")
        self._parse_form(form, screen if screen in SCREENS else "save", translator)
        return {}

    async def search(self, form: Form, translator: Words) -> dict[str, Any]:
        """Start a search for devices at the form's address."""
        if not form.get("url", "").strip():
            raise Problems({"url": translator("wrong needed")})
        await self.bench.begin_search(self._allowed_url(form["url"], translator))
        return self.bench.search_so_far()

    async def progress(self, *_: object) -> dict[str, Any]:
        """Return the status of the search."""
        return self.bench.search_so_far()

    async def stop(self, *_: object) -> dict[str, Any]:
        """End the search or the live readings."""
        await self.bench.rest()
        return {}

    async def live(self, form: Form, translator: Words) -> dict[str, Any]:
        """Read the point once, with the answers so far."""
        answers, site = self._parse_form(form, "live", translator)
        return await self.bench.look(site, answers.point, translator)

    async def clock(self, form: Form, translator: Words) -> dict[str, Any]:
        """Return the box's time, for the page to compare with the phone's, and whether it is confirmed."""
        return {"now_ms": round(1000 * time.time()), "is_confirmed": Clock().is_confirmed()}

    async def influx(self, form: Form, translator: Words) -> dict[str, Any]:
        """Test the InfluxDB of the form. A stored token is sent only to the address that it was stored for."""
        _, site = self._parse_form(form, "influx", translator)
        if site.influx is None:
            raise Problems({"influx_url": translator("wrong needed")})
        token = SecretStr(form.get("token", "").strip())
        stored = self.draft.before and self.draft.before.influx
        if not (token.get_secret_value().isascii() and token.get_secret_value().isprintable()):
            raise Problems({"token": translator("wrong token")})
        if not token and stored and stored.url == site.influx.url:
            token = stored.token
        settings = site.influx.model_copy(update={"token": token, "timeout_s": _INFLUX_TIMEOUT_S})
        findings = await asyncio.to_thread(list, check_bucket(site, settings))
        levels = {level for level, _ in findings}
        if "failure" in levels:
            level = "bad"
        elif "warning" in levels:
            level = "warn"
        else:
            level = "good"
        return {
            "level": level,
            "sentence": translator(f"influx {level}"),
            "details": [text for finding_level, text in findings if finding_level != "ok"],
        }

    async def budget(self, form: Form, translator: Words) -> dict[str, Any]:
        """Return the U to expect, at the latest live load or a typical one, and what would lower it most."""
        answers, site = self._parse_form(form, "save", translator)
        try:
            case = case_of(site.points[answers.point], self.bench.sample)
        except ValueError:  # the sample is at the edge of what is possible
            case = case_of(site.points[answers.point], None)
        load = {"flow": f"{case.flow_m3h:.3g}", "supply": f"{case.t_supply_c:.0f}", "back": f"{case.t_return_c:.0f}"}
        is_live = bool(self.bench.sample and self.bench.sample["power_kw"])
        return {
            "u95": translator.figure(f"± {case.percent(case.u95_kw) or 0:.1f} %"),
            "load": translator("at this load" if is_live else "at a typical load", **load),
            "improvements": [
                [
                    translator.otherwise(f"change {improvement.change}", improvement.change),
                    translator.figure(f"± {improvement.u95_percent:.1f} %"),
                ]
                for improvement in case.improvements()[:_IMPROVEMENTS_SHOWN]
            ],
        }

    async def save(self, form: Form, translator: Words) -> dict[str, Any]:
        """Write the site file, which can be done only once, and return the closing instructions."""
        answers, site = self._parse_form(form, "save", translator)
        await self.bench.rest()
        try:
            if self.saved:
                raise InputError("the file is written already")
            self._backup_path = self.draft.save(answers)
        except InputError as error:
            raise Problems({"": str(error)}) from None
        except OSError as error:
            raise Problems(
                {"": translator("wrong unwritten", cause_name=f"{self.draft.path}: {error.strerror}")}
            ) from None
        self.saved = site
        return {"lines": self.last_words(translator)}

    def last_words(self, translator: Words) -> list[tuple[str, str]]:
        """Return what to tell the fitter once the file is saved: sentences, each with its command or path."""
        assert self.saved
        path = self.draft.path.absolute()
        lines = [(translator("done written"), str(path))]
        if self._backup_path:
            lines.append((translator("done kept"), str(self._backup_path)))
        if self.saved.influx and self._is_service:
            lines.append(
                (
                    translator("done token file"),
                    "sudoedit /etc/heatclamp/influx_token && sudo systemctl restart heatclamp",
                )
            )
        elif self.saved.influx:
            lines.append((translator("done token variable"), "HEATCLAMP_INFLUX__TOKEN"))
        if self._is_service:
            return [*lines, (translator("done service"), "heatclamp status")]
        return [*lines, (translator("done start"), shlex.join(["heatclamp", "run", "-c", str(path)]))]


def _field_text(value: object) -> str:
    if isinstance(value, bool):
        return "true" if value else ""
    if value is None:
        return ""
    return f"{value:.10g}" if isinstance(value, float) else str(value)
