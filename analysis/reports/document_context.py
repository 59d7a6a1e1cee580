"""What the report, the statement and the protocol share: their customer, their language, and notes on their times."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from ...config import CustomerDetails, CustomerSettings, to_datetime
from ...storage.ledger import SettingsBasis
from ...ui import Language, Phrase, Translator, basis_phrase, phrase, settings_change_phrases
from ..recordings import Recording, StoreRecording, Track
from .html_file import WrittenDocument, write_document

_CUSTOMER_FIELDS = ("name", "address", "place", "operator")


@dataclass(frozen=True)
class DocumentContext:
    """Where a document is written, from which recording, for whom, and in which language."""

    path: Path
    recording: Recording
    language: Language = "en"
    customer: CustomerSettings | None = None  # from a file of its own; what that leaves out comes from the site file
    extra_inputs: list[tuple[str, str]] = field(default_factory=list)

    @property
    def translator(self) -> Translator:
        """The translator for the document's language."""
        return Translator(self.language)

    def customer_details(self, site: str, point: str = "") -> CustomerDetails:
        """Return the customer's details: those of the recording, overridden by the customer's own file."""
        return self.recording.customer_details(site, point).overridden_by(self.customer, site, point)

    def customer_rows(self, site: str, point: str = "") -> list[tuple[str, str]]:
        """Return a label and a text for each of the customer's details that is given."""
        details = self.customer_details(site, point)
        return [(self.translator(name), text) for name in _CUSTOMER_FIELDS if (text := getattr(details, name))]

    def correction_notes(self, track: Track) -> list[Phrase]:
        """Return a note with the date and the reason of each correction that a track's stored figures rest on."""
        recording = self.recording
        if not isinstance(recording, StoreRecording) or recording.basis.is_recomputed:
            return []
        events = recording.ledger.events(recording.selection(track.name), track.window)
        zone = ZoneInfo(track.timezone)
        corrections = dict.fromkeys(
            (self.translator.format_date(to_datetime(event.made_ms, zone)), event.text)
            for event in events
            if event.kind == "corrected"
        )
        return [phrase("corrected on", date_name=date, reason_name=reason) for date, reason in corrections]

    def write(
        self, template: str, tracks: Iterable[Track], basis: SettingsBasis, *, shows_correction: bool, **values: Any
    ) -> WrittenDocument:
        """Render a template to the document's path, adding the notes on the clock and the settings, and the inputs.

        A document that shows a correction does not also say that its figures are as recorded.
        """
        notes = [self.translator.translate(note) for note in clock_notes(self.recording, tracks)]
        inputs = self.recording.input_digests() + self.extra_inputs
        phrases = settings_change_phrases(basis)
        if basis.is_recomputed or not shows_correction:
            phrases = [basis_phrase(basis), *phrases]
        sentences = [self.translator.translate(sentence) for sentence in phrases]
        return write_document(self.path, template, inputs, self.language, clock_notes=notes, basis=sentences, **values)


def clock_notes(recording: Recording, tracks: Iterable[Track]) -> list[Phrase]:
    """Return a note if the recording's times were shifted, or come from a clock that nothing has confirmed."""
    if recording.offset_ms:
        return [phrase("times shifted", offset=_format_offset(recording.offset_ms))]
    if any(recording.has_unconfirmed_times(track.name, track.window) for track in tracks):
        return [phrase("clock unconfirmed")]
    return []


def _format_offset(length_ms: int) -> str:
    """Format a signed duration without rounding it, as in "+1 h 30 min"."""
    parts, rest_ms = [], abs(length_ms)
    for unit, size_ms in (("d", 86_400_000), ("h", 3_600_000), ("min", 60_000)):
        count, rest_ms = divmod(rest_ms, size_ms)
        if count:
            parts.append(f"{count} {unit}")
    if rest_ms:
        parts.append(f"{rest_ms / 1000:g} s")
    return ("+" if length_ms > 0 else "−") + " ".join(parts)


def describe_mark(mark: str, t: Translator) -> str:
    """Return the words for a period's flag or an event's kind. One that only a later release knows stays as it is."""
    return t.text_or(f"mark {mark}", mark)


def format_period(start_ms: int, end_ms: int, zone: ZoneInfo, t: Translator) -> str:
    """Format a period in local time. Whole days are named by the first and the last, as on a bill."""
    start, end = to_datetime(start_ms, zone), to_datetime(end_ms, zone)
    if not (_is_midnight(start) and _is_midnight(end) and end_ms > start_ms):
        return f"{t.format_time(start)} {t('to')} {t.format_time(end)}"
    first, last = t.format_date(start), t.format_date(to_datetime(end_ms - 1, zone))
    return first if first == last else f"{first} {t('to')} {last}"


def _is_midnight(when: datetime) -> bool:
    return not (when.hour or when.minute or when.second)
