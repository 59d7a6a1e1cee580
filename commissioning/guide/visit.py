"""A fitter's unfinished work with the guide, which is kept in a file beside the site file."""

import secrets
import time
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from ...common.files import atomic_write_text, sync_to_disk

Task = Literal["start", "change", "add", "end"]
CalibrationKind = Literal["flow_zero", "pair_zero", "contact"]
_POINT_SCREENS = ("meter", "pipe", "sensors", "live", "billing", "narrow", "names")
_WRITING_SCREENS = ("review", "first_reading", "done")
SCREENS: dict[Task, tuple[str, ...]] = {
    "start": ("customer", *_POINT_SCREENS, "influx", *_WRITING_SCREENS),
    "change": ("customer", *_POINT_SCREENS, "influx", *_WRITING_SCREENS),
    "add": (*_POINT_SCREENS, *_WRITING_SCREENS),
    "end": ("last_reading", "verdict", "finishing", "finished"),
}


def now_ms() -> int:
    """Return the box's time."""
    return round(1000 * time.time())


def _new_revision() -> str:
    return secrets.token_hex(6)


class Calibration(BaseModel):
    """A zero or a contact that was measured before the site file is written."""

    kind: CalibrationKind
    site_lines: str  # of the point under the name that it had then
    u95_before_percent: float
    u95_after_percent: float
    warnings: dict[str, list[str]]  # by language


class SiteWrite(BaseModel):
    """The site file that a visit writes. It is noted beforehand, so that a restart can tell whether it was written."""

    sha256: str
    points: list[str]  # those that are new or changed
    points_to_read: list[str]  # whose billing meter is read by eye, and has no reading yet
    corrects_campaign: bool
    samples_before: int = 0  # those of a changed point when the daemon had taken the file over
    daemon: Literal["none", "measuring", "not reloaded"] = "none"


class Visit(BaseModel):
    """All that the guide knows of a task between two requests."""

    task: Task
    screen: str
    phone: str  # a random id of the browser that is at work
    point: str | None = None
    # It changes with each step. A request for another revision changes nothing, which makes every repeat safe.
    revision: str = Field(default_factory=_new_revision)
    changed_ms: int = Field(default_factory=now_ms)
    answers: dict[str, str] = {}  # the texts that were typed or chosen, by field
    typed_ms: dict[str, int] = {}  # by field, when its text last changed
    flow_meter_url: str | None = None  # the address at which a flow meter was last found or entered
    billing_meter_url: str | None = None  # likewise
    load: tuple[float, float, float] | None = None  # the latest flow and temperatures with heat passing
    calibrations: list[Calibration] = []
    calibrated_answers: dict[str, str] = {}  # those on which the calibrations rest
    reviewed_sha256: str = ""  # of the old and the new site file, whose differences were shown
    write: SiteWrite | None = None
    starts_next: bool = False  # the campaign is ended because another is to start
    archive_name: str = ""
    language: Literal["en", "de"] = "en"  # of the documents
    unsent_count: int = 0  # what InfluxDB still lacks of the finished campaign

    def go_to(self, screen: str) -> None:
        """Move to a screen, or with the present one have the phone draw it anew."""
        self.screen = screen
        self.revision = _new_revision()


class VisitFile:
    """The file that keeps the visit. Only its owner can read it, since it may hold a token for InfluxDB."""

    def __init__(self, site_path: Path) -> None:
        self._path = site_path.with_name(f".{site_path.name}.visit")

    def load(self) -> Visit | None:
        """Return the visit. One that cannot be read, such as another release's, counts as none."""
        try:
            return Visit.model_validate_json(self._path.read_bytes())
        except (OSError, ValidationError):
            return None

    def save(self, visit: Visit | None) -> None:
        """Store the visit on the disk, or with None delete it."""
        if visit is None:
            self._path.unlink(missing_ok=True)
            return
        visit.changed_ms = now_ms()
        self._path.touch(0o600)
        atomic_write_text(self._path, visit.model_dump_json(), permissions_of=self._path)
        sync_to_disk(self._path.parent)
