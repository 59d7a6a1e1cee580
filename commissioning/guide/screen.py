"""The base of the guide's screens, and what a request from the phone holds."""

from asyncio import Task
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from pydantic import BaseModel, Field

from ...common.errors import InputError
from ...config import Site
from ...ui import Translator
from .box import Box
from .form import ALL_QUESTIONS, SiteForm
from .visit import SCREENS, Visit

Values = dict[str, Any]  # for a template
POLL_S = 0.4


class PhoneRequest(BaseModel):
    """What the page sends with every request."""

    phone: str = Field(default="", max_length=64)
    revision: str = ""  # of the screen that it shows
    argument: str = ""  # of the button
    answers: dict[str, str] = {}
    ages_ms: dict[str, int] = {}  # by field, how long ago it was typed
    now_ms: int | None = None  # by the phone's clock
    zone: str = Field(default="", max_length=64)


class Screen:
    """One screen of a visit, for the time of one request. Its template has its name.

    A button with the action NAME calls the method `on_NAME`. Any method may raise FormErrors.
    """

    name: ClassVar[str]
    more_fields: ClassVar[tuple[str, ...]] = ()  # beyond those of its questions
    can_go_back: ClassVar[bool] = True

    def __init__(self, box: Box, visit: Visit, request: PhoneRequest, t: Translator) -> None:
        self.box, self.visit, self.request, self.t = box, visit, request, t

    @cached_property
    def site(self) -> Site:
        """The site as its file is now."""
        if (site := self.box.load_site()) is None:
            raise InputError(f"{self.box.site_path} is gone")
        return site

    def can_cancel(self) -> bool:
        """Return whether the visit may be dropped here. It cannot once it has written the site file."""
        return self.can_go_back

    def fields(self) -> list[str]:
        """Return the fields that this screen may set."""
        return [*(field for field, asked in ALL_QUESTIONS.items() if asked.screen == self.name), *self.more_fields]

    def view(self) -> Values:
        """Return the values for the template. With `poll_s` among them, the page asks again after that time."""
        return {}

    async def on_poll(self) -> None:
        """Do the work that goes on while the screen is shown."""

    async def on_next(self) -> None:
        """Accept the screen, and move on."""
        self.advance()

    async def on_back(self) -> None:
        """Return to the screen before."""
        order = SCREENS[self.visit.task]
        if self.can_go_back and self.name != order[0]:
            self.visit.go_to(order[order.index(self.name) - 1])

    def advance(self) -> None:
        """Move to the following screen."""
        order = SCREENS[self.visit.task]
        self.visit.go_to(order[order.index(self.name) + 1])


class FormScreen(Screen):
    """A screen whose answers go into the site file."""

    @cached_property
    def form(self) -> SiteForm:
        """The visit's answers on top of the site file."""
        return SiteForm(self.box, self.visit)

    @property
    def daemon_state_dir(self) -> Path | None:
        """The state directory of the daemon that may hold the ports."""
        return self.form.old_site and self.form.old_site.state_dir

    def view(self) -> Values:
        return {"texts": self.form.texts}

    async def on_next(self) -> None:
        self.form.build(self.name)
        self.advance()


def job_error(job: Task[Any]) -> BaseException | None:
    """Return the error with which a job has ended, if it has."""
    return job.exception() if job.done() else None
