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
from ...ui import Translator, phrase
from ..checkup import assess_point
from ..interview import QUESTIONS, Answers, InvalidAnswer, SiteDraft
from .addresses import is_allowed_url
from .bus_session import BusSession

SCREENS = ("meter", "pipe", "sensors", "live", "names", "influx", "save")
_REQUIRED_FIELDS = ("url", "outer_diameter_mm", "wall_mm", "name", "point", "timezone")
_IMPROVEMENTS_SHOWN = 3
_INFLUX_TIMEOUT_S = 8.0
Form = Mapping[str, str]  # the texts in the page's fields, by name


class FormErrors(Exception):
    """What is wrong with a form, as messages by field. A message that belongs to no field is under ""."""

    def __init__(self, by_field: dict[str, str]) -> None:
        self.by_field = by_field


class GuideSteps:
    """The handlers of the page's requests. Each takes the form and a translator, and returns the JSON answer.

    A handler raises FormErrors if the form cannot be used.
    """

    def __init__(self, draft: SiteDraft, is_service: bool) -> None:
        self.draft = draft
        self.bus_session = BusSession()
        self._is_service = is_service
        self.saved_site: Site | None = None
        self._backup_path: Path | None = None  # the copy of the site file as it was before

    def initial_form(self) -> dict[str, str]:
        """Return the texts with which the page's fields begin. Without a site file, no address is suggested."""
        form = {
            question.field: _field_text(getattr(self.draft.initial_answers, question.field)) for question in QUESTIONS
        }
        return form if self.draft.existing_site else form | {"url": ""}

    def _parse_form(self, form: Form, screen: str, translator: Translator) -> tuple[Answers, Site]:
        """Return the answers of the screens up to `screen`, and the site that they give. Raise FormErrors."""
        initial = self.initial_form()
        answers = self.draft.initial_answers
        problems = {}
        asked = [question for question in QUESTIONS if SCREENS.index(question.screen) <= SCREENS.index(screen)]
        for question in asked:
            field = question.field
            text = form.get(field, initial[field])
            try:
                if field in _REQUIRED_FIELDS and not text.strip():
                    raise InvalidAnswer(phrase("wrong needed"))
                # Only a changed text is parsed, since the file may hold what is no choice, such as a custom profile.
                if text != initial[field]:
                    value = question.parse(text)
                    answers = replace(answers, **{field: getattr(Answers(), field) if value is None else value})
            except InvalidAnswer as error:
                problems[field] = translator.translate(error.message)
        problems = {
            question.field: problems[question.field]
            for question in asked
            if question.field in problems and question.applies(answers)
        }
        if not problems and answers.url != initial["url"]:
            answers = replace(answers, url=self._allowed_url(answers.url, translator))
        try:
            if not problems and self.draft.needs_temperature_module(answers):
                problems["temperature_profile"] = translator("wrong no temperatures")
            if not problems and answers.wall_mm and 2 * answers.wall_mm >= (answers.outer_diameter_mm or 0):
                problems["wall_mm"] = translator("wrong no bore")
            if not problems:
                return answers, self.draft.build_site(answers)
        except InputError as error:
            problems[""] = str(error)
        raise FormErrors(problems)

    def _allowed_url(self, text: str, translator: Translator) -> str:
        """Return the url of a typed address, if it may be opened. A bare path is a serial port, a host a gateway."""
        url = text.strip()
        if url.startswith("/"):
            url = f"serial://{url}"
        elif "://" not in url:
            url = f"tcp://{url}" if ":" in url else f"tcp://{url}:502"
        with suppress(ValueError):
            if is_allowed_url(url):
                return url
        raise FormErrors({"url": translator("wrong url")})

    async def check(self, form: Form, translator: Translator) -> dict[str, Any]:
        """Release the port, and check the answers up to the screen that the form names."""
        await self.bus_session.release_port()
        screen = form.get("screen", "")
        self._parse_form(form, screen if screen in SCREENS else "save", translator)
        return {}

    async def search(self, form: Form, translator: Translator) -> dict[str, Any]:
        """Start a search for devices at the form's address."""
        if not form.get("url", "").strip():
            raise FormErrors({"url": translator("wrong needed")})
        await self.bus_session.start_search(self._allowed_url(form["url"], translator))
        return self.bus_session.search_status()

    async def progress(self, *_: object) -> dict[str, Any]:
        """Return the status of the search."""
        return self.bus_session.search_status()

    async def stop(self, *_: object) -> dict[str, Any]:
        """End the search or the live readings."""
        await self.bus_session.release_port()
        return {}

    async def live(self, form: Form, translator: Translator) -> dict[str, Any]:
        """Read the point once, with the answers so far."""
        answers, site = self._parse_form(form, "live", translator)
        return await self.bus_session.read_live(site, answers.point, translator)

    async def clock(self, form: Form, translator: Translator) -> dict[str, Any]:
        """Return the box's time, for the page to compare with the phone's, and whether it is confirmed."""
        return {"now_ms": round(1000 * time.time()), "is_confirmed": Clock().is_confirmed()}

    async def influx(self, form: Form, translator: Translator) -> dict[str, Any]:
        """Test the InfluxDB of the form. A stored token is sent only to the address that it was stored for."""
        _, site = self._parse_form(form, "influx", translator)
        if site.influx is None:
            raise FormErrors({"influx_url": translator("wrong needed")})
        token = SecretStr(form.get("token", "").strip())
        stored = self.draft.existing_site and self.draft.existing_site.influx
        if not (token.get_secret_value().isascii() and token.get_secret_value().isprintable()):
            raise FormErrors({"token": translator("wrong token")})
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

    async def budget(self, form: Form, translator: Translator) -> dict[str, Any]:
        """Return the U to expect, at the latest live load or a typical one, and what would lower it most."""
        answers, site = self._parse_form(form, "save", translator)
        try:
            case = assess_point(site.points[answers.point], self.bus_session.sample)
        except ValueError:  # the sample is at the edge of what is possible
            case = assess_point(site.points[answers.point], None)
        load = {"flow": f"{case.flow_m3h:.3g}", "supply": f"{case.t_supply_c:.0f}", "back": f"{case.t_return_c:.0f}"}
        is_live = bool(self.bus_session.sample and self.bus_session.sample["power_kw"])
        return {
            "u95": translator.localize_numbers(f"± {case.percent(case.u95_kw) or 0:.1f} %"),
            "load": translator("at this load" if is_live else "at a typical load", **load),
            "improvements": [
                [
                    translator.text_or(f"change {improvement.change}", improvement.change),
                    translator.localize_numbers(f"± {improvement.u95_percent:.1f} %"),
                ]
                for improvement in case.improvements()[:_IMPROVEMENTS_SHOWN]
            ],
        }

    async def save(self, form: Form, translator: Translator) -> dict[str, Any]:
        """Write the site file, which can be done only once, and return the closing instructions."""
        answers, site = self._parse_form(form, "save", translator)
        await self.bus_session.release_port()
        try:
            if self.saved_site:
                raise InputError("the file is written already")
            self._backup_path = self.draft.save(answers)
        except InputError as error:
            raise FormErrors({"": str(error)}) from None
        except OSError as error:
            raise FormErrors(
                {"": translator("wrong unwritten", cause_name=f"{self.draft.path}: {error.strerror}")}
            ) from None
        self.saved_site = site
        return {"lines": self.closing_instructions(translator)}

    def closing_instructions(self, translator: Translator) -> list[tuple[str, str]]:
        """Return what to tell the fitter once the file is saved: sentences, each with its command or path."""
        assert self.saved_site
        path = self.draft.path.absolute()
        lines = [(translator("done written"), str(path))]
        if self._backup_path:
            lines.append((translator("done kept"), str(self._backup_path)))
        if self.saved_site.influx and self._is_service:
            lines.append(
                (
                    translator("done token file"),
                    "sudoedit /etc/heatclamp/influx_token && sudo systemctl restart heatclamp",
                )
            )
        elif self.saved_site.influx:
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
