"""The answer to each request of the page: do what its button asks, keep the visit, and render the screen."""

import asyncio
import sqlite3
from pathlib import Path
from typing import Any

from ...common.disk import find_disk_problem
from ...common.errors import Failure, InputError
from ...common.log import log_causes
from ...config import to_datetime
from ...ui import Phrase, Translator, coverage_phrase, describe_flag, phrase, state_text, template_environment
from ..interview import MAX_ANSWER_LENGTH
from .box import Box
from .calibration_screens import ContactScreen, FlowZeroScreen, NarrowScreen, PairZeroScreen, RemountScreen
from .ending_screens import FinishedScreen, FinishingScreen, VerdictScreen
from .form import ALL_QUESTIONS, FormErrors
from .home import begin_visit, home_view
from .point_screens import CustomerScreen, InfluxScreen, LiveScreen, NamesScreen, PipeScreen, SensorsScreen
from .reading_screens import FirstReadingScreen, LastReadingScreen
from .screen import PhoneRequest, Screen, Values
from .search_screens import BillingScreen, MeterScreen
from .visit import SCREENS, Visit, now_ms
from .writing_screens import DoneScreen, ReviewScreen, correction_job

_SCREEN_TYPES: dict[str, type[Screen]] = {
    screen.name: screen
    for screen in (
        *(CustomerScreen, MeterScreen, PipeScreen, SensorsScreen, LiveScreen, BillingScreen),
        *(NarrowScreen, FlowZeroScreen, PairZeroScreen, RemountScreen, ContactScreen, NamesScreen, InfluxScreen),
        *(ReviewScreen, FirstReadingScreen, DoneScreen),
        *(LastReadingScreen, VerdictScreen, FinishingScreen, FinishedScreen),
    )
}
_EXPECTED_ERRORS = (InputError, Failure, OSError, sqlite3.Error)
_STALE_VISIT_MS = 12 * 3_600_000  # an older one is offered on the first screen, and no longer opened at once
_MAX_TYPING_AGE_MS = 24 * 3_600_000


class Guide:
    """The guide's state machine. It takes one request at a time."""

    def __init__(self, box: Box, is_permanent: bool) -> None:
        self._box = box
        self._is_permanent = is_permanent
        self._lock = asyncio.Lock()
        self.templates = template_environment(Path(__file__).parent / "templates")
        self.templates.globals |= {"questions": ALL_QUESTIONS, "to_datetime": to_datetime, "state_text": state_text}
        self.templates.globals |= {"coverage_phrase": coverage_phrase, "describe_flag": describe_flag}
        self.templates.tests["phrase"] = lambda value: isinstance(value, Phrase)
        self.is_over = False  # a guide that is not permanent has done its one job

    async def work_without_phone(self) -> None:
        """Bring a write, a correction or a finish to its end, after a restart too, and even with no phone there."""
        while True:
            self._box.job_done.clear()
            if visit := self._box.visit:
                correction_job(self._box, visit)
            if visit and visit.screen in (ReviewScreen.name, FinishingScreen.name):
                await self.handle("poll", PhoneRequest(phone=visit.phone, revision=visit.revision), None)
            await self._box.job_done.wait()

    async def handle(self, action: str, request: PhoneRequest, t: Translator | None) -> dict[str, Any]:
        """Carry out an action, and return the screen that the phone should show now. Without `t`, there is none."""
        async with self._lock:
            box, errors = self._box, None
            before = box.visit and box.visit.model_copy(deep=True)
            try:
                await self._act(action, request, t or Translator("en"))
            except (FormErrors, *_EXPECTED_ERRORS) as error:
                errors = _as_form_errors(error)
            screen_now = box.visit and box.visit.screen
            if screen_now not in (before and before.screen, RemountScreen.name):
                await box.bus.release()
            try:
                self._store_if_changed(before)
                before = box.visit and box.visit.model_copy(deep=True)
                answer = self._render(request, t, errors) if t else {}
                self._store_if_changed(before)  # a screen may note what it has shown
            except _EXPECTED_ERRORS as error:
                answer = self._render(request, t, _as_form_errors(error)) if t else {}
            return answer

    def _screen(self, visit: Visit, request: PhoneRequest, t: Translator) -> Screen:
        return _SCREEN_TYPES[visit.screen](self._box, visit, request, t)

    async def _act(self, action: str, request: PhoneRequest, t: Translator) -> None:
        box, visit = self._box, self._box.visit
        if visit is None:
            if action == "begin":
                box.save_visit(begin_visit(box, request.argument, request.phone))
            return
        screen = self._screen(visit, request, t)
        if isinstance(screen, ReviewScreen) and screen.is_written():
            await screen.complete_write()
        if request.revision != visit.revision:
            return
        if action == "take_over":
            visit.phone = request.phone
            visit.go_to(visit.screen)
        elif action == "cancel" and screen.can_cancel():
            box.save_visit(None)
        elif request.phone != visit.phone:
            return
        elif action == "close" and isinstance(screen, DoneScreen):
            box.save_visit(None)
            self.is_over = not self._is_permanent
        else:
            _take_answers(visit, request, screen.fields())
            if handler := getattr(screen, f"on_{action}", None):
                await handler()

    def _store_if_changed(self, before: Visit | None) -> None:
        visit = self._box.visit
        # The load changes with each live reading, which would wear the card out. It is stored with the next change.
        if visit and not (before and visit == before.model_copy(update={"load": visit.load})):
            self._box.save_visit(visit)

    def _render(self, request: PhoneRequest, t: Translator, errors: FormErrors | None) -> dict[str, Any]:
        visit = self._box.visit
        is_open = visit and visit.phone == request.phone and now_ms() - visit.changed_ms < _STALE_VISIT_MS
        screen = self._screen(visit, request, t) if visit else None
        values: Values = {"can_cancel": True}
        try:
            values["can_cancel"] = bool(screen and screen.can_cancel())
            if visit and screen and is_open:
                values |= screen.view() | _position(visit, screen)
            else:
                values |= home_view(self._box) | {"idle_s": visit and max(now_ms() - visit.changed_ms, 0) / 1000}
            template = visit.screen if visit and is_open else "home"
        except (FormErrors, *_EXPECTED_ERRORS) as error:
            template, errors = "unusable", _as_form_errors(error)
            values["can_go_back"] = bool(screen and screen.can_go_back and isinstance(error, FormErrors))
        context = {"t": t, "visit": visit, "phone": request.phone, "is_permanent": self._is_permanent}
        context["shown_fields"] = screen.fields() if screen and template == screen.name else ()
        context |= {"problems": errors.by_field if errors else {}, "detail": errors and errors.detail}
        return {
            "revision": visit.revision if visit else "",
            "screen": template,
            "html": self.templates.get_template(f"{template}.html").render(values | context),
            "has_problems": errors is not None,
            "poll_s": values.get("poll_s"),
            "is_complete": values.get("is_complete", False),
        }


def _take_answers(visit: Visit, request: PhoneRequest, fields: list[str]) -> None:
    """Copy the texts that the phone has changed on this screen into the visit, each with the time of its typing."""
    for field in fields:
        if field in request.answers and request.answers[field] != visit.answers.get(field):
            visit.answers[field] = request.answers[field][: MAX_ANSWER_LENGTH + 1]
            visit.typed_ms[field] = now_ms() - min(max(request.ages_ms.get(field, 0), 0), _MAX_TYPING_AGE_MS)


def _position(visit: Visit, screen: Screen) -> Values:
    order = SCREENS[visit.task]
    number = order.index(visit.screen if visit.screen in order else NarrowScreen.name) + 1
    return {"step": number, "step_count": len(order), "can_go_back": screen.can_go_back and number > 1}


def _as_form_errors(error: Exception) -> FormErrors:
    if isinstance(error, FormErrors):
        return error
    log_causes(error)
    return FormErrors({"": phrase("wrong disk" if find_disk_problem(error) else "wrong on the box")}, str(error))
