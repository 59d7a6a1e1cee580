"""What the report, the statement and the protocol share: for whom they are, and what is to be said of their times."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from ...config import Customer, Details, moment
from ...ui import Language, Phrase, Words, phrase
from ..recordings import Recording, Track
from .html_file import Written, write_document

_WHO = ("name", "address", "place", "operator")


@dataclass(frozen=True)
class Frame:
    path: Path
    recording: Recording
    language: Language = "en"
    customer: Customer | None = None  # from a file of its own; what that leaves out comes from the site file
    more_inputs: list[tuple[str, str]] = field(default_factory=list)

    @property
    def words(self) -> Words:
        return Words(self.language)

    def details(self, site: str, point: str = "") -> Details:
        given = self.customer.at(point).model_dump(exclude_defaults=True) if self.customer else {}
        return self.recording.details(site, point).model_copy(update=given)

    def who(self, site: str, point: str = "") -> list[tuple[str, str]]:
        details = self.details(site, point)
        return [(self.words(name), text) for name in _WHO if (text := getattr(details, name))]

    def write(self, template: str, tracks: Iterable[Track], **values: Any) -> Written:
        notes = [self.words.said(one) for one in clock_notes(self.recording, tracks)]
        inputs = self.recording.inputs() + self.more_inputs
        return write_document(self.path, template, inputs, self.language, clock_notes=notes, **values)


def clock_notes(recording: Recording, tracks: Iterable[Track]) -> list[Phrase]:
    if recording.offset_ms:
        return [phrase("times shifted", offset=_exactly(recording.offset_ms))]
    if any(recording.has_unconfirmed_times(track.name, track.window) for track in tracks):
        return [phrase("clock unconfirmed")]
    return []


def _exactly(length_ms: int) -> str:
    parts, rest_ms = [], abs(length_ms)
    for unit, size_ms in (("d", 86_400_000), ("h", 3_600_000), ("min", 60_000)):
        count, rest_ms = divmod(rest_ms, size_ms)
        if count:
            parts.append(f"{count} {unit}")
    if rest_ms:
        parts.append(f"{rest_ms / 1000:g} s")
    return ("+" if length_ms > 0 else "−") + " ".join(parts)


def period_in_words(start_ms: int, end_ms: int, zone: ZoneInfo, t: Words) -> str:
    """Whole days are named by the first and the last, as on a bill."""
    start, end = moment(start_ms, zone), moment(end_ms, zone)
    if not (_is_midnight(start) and _is_midnight(end) and end_ms > start_ms):
        return f"{t.time(start)} {t('to')} {t.time(end)}"
    first, last = t.day(start), t.day(moment(end_ms - 1, zone))
    return first if first == last else f"{first} {t('to')} {last}"


def _is_midnight(when: datetime) -> bool:
    return not (when.hour or when.minute or when.second)
