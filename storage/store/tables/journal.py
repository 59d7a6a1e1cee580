"""The journal of the rare events that a reader of a point's totals must know of. No entry is ever removed."""

import contextlib
import json
import sqlite3
from typing import Literal, NamedTuple, Self, get_args

from ....config import Span, format_iso
from ....models.integration.totals import TotalValues
from ....models.rounding import format_with_u95
from .serialization import CorruptStoreError, detect_corruption, verify_crc, with_crc

# A correction, a loss to damage, a loss to a restored backup, a point's new name, and a change of a device.
# These words are public: they are an event's `kind` in JSON, a flag of the periods that it touches, and a point's
# state. Documents translate them with the key "mark KIND". Most readers take every kind that they do not exclude.
EventKind = Literal["corrected", "damaged", "restored", "renamed", "changed"]
# A reading of the billing meter's display, and its withdrawal. They do not bear on the totals, so `events` omits them.
DisplayEventKind = Literal["reading", "withdrawn"]
_TYPED_IF_APART_MS = 5000


class CorrectedPeriod(NamedTuple):
    """A closed period's totals before and after a correction."""

    span: Span
    start_ms: int
    before: TotalValues
    after: TotalValues


class JournalEvent(NamedTuple):
    """An entry of the journal. The names of its fields are stored as JSON keys, so they must not change."""

    kind: EventKind | DisplayEventKind
    point: str
    start_ms: int  # of the time that it concerns
    end_ms: int
    made_ms: int  # when the entry was made
    text: str  # for a correction, the person's reason
    is_blind: bool = False  # for a loss: nothing is known of when within that time the energy was used
    before: TotalValues | None = None  # for a correction: the totals of that time, before and after it
    after: TotalValues | None = None
    periods: tuple[CorrectedPeriod, ...] = ()  # for a correction: the closed periods that it changed

    @classmethod
    def from_row(cls, point: str, text: str, crc: int) -> Self:
        """Decode the columns after the id, or raise `CorruptStoreError`."""
        with detect_corruption("the journal"):
            verify_crc((point, text, crc))
            fields = json.loads(text)
            fields["periods"] = tuple(CorrectedPeriod(*values) for values in fields["periods"])
            return cls(**fields)

    @property
    def has_typed_time(self) -> bool:
        """Whether it is a reading whose time a person has typed, so that the box's clock has no part in it."""
        return self.kind == "reading" and abs(self.start_ms - self.made_ms) > _TYPED_IF_APART_MS

    def overlaps(self, start_ms: int, end_ms: int) -> bool:
        """Tell whether it concerns any time from the start up to but not including the end."""
        event_end_ms = max(self.end_ms, self.start_ms + 1)  # an event at one moment lasts a millisecond
        return self.start_ms < end_ms and event_end_ms > start_ms

    def __str__(self) -> str:
        start, end = format_iso(self.start_ms), format_iso(self.end_ms)
        span = f"{self.point} at {start}" if self.start_ms == self.end_ms else f"{self.point} from {start} to {end}"
        if not (self.before and self.after):
            return f"{span}: {self.text}"
        old = format_with_u95(self.before["heat_kwh"], self.before["heat_u95_kwh"], "kWh")
        new = format_with_u95(self.after["heat_kwh"], self.after["heat_u95_kwh"], "kWh")
        return f"{span} was corrected on {format_iso(self.made_ms)[:10]}, from {old} to {new}: {self.text}"


class JournalTable:
    """The `journal` table."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def add(self, event: JournalEvent, in_place_of: int | None = None) -> None:
        """Append an event, or store it in place of the entry with the given id."""
        row = with_crc(event.point, json.dumps(event._asdict(), separators=(",", ":")))
        self._db.execute("INSERT OR REPLACE INTO journal VALUES (?, ?, ?, ?)", (in_place_of, *row))

    def events(self, point: str | None = None) -> list[JournalEvent]:
        """Return the events of one point, or of all, in the order in which they were added."""
        return [entry for entry in self._entries(point) if entry.kind not in get_args(DisplayEventKind)]

    def display_events(self, point: str) -> list[JournalEvent]:
        """Return a point's readings of the billing meter's display and their withdrawals, in the order of entry."""
        return [entry for entry in self._entries(point) if entry.kind in get_args(DisplayEventKind)]

    def _entries(self, point: str | None) -> list[JournalEvent]:
        query = "SELECT point, json, crc FROM journal WHERE point = coalesce(?, point) ORDER BY id"
        with detect_corruption("the journal"):
            return [JournalEvent.from_row(*row) for row in self._db.execute(query, (point,)).fetchall()]

    def shift(self, point: str, shift_ms: int, changes_from_ms: int | None = None) -> None:
        """Add `shift_ms` to the times of the point's events.

        With `changes_from_ms`, shift only what the clock has dated from that time on, which moves with the samples.
        """
        for entry_id, *row in self._db.execute("SELECT * FROM journal WHERE point = ?", (point,)).fetchall():
            with contextlib.suppress(CorruptStoreError):  # a damaged entry must not stop the correction of the clock
                event = JournalEvent.from_row(*row)
                is_by_clock = event.kind in ("changed", "reading")
                is_moved = changes_from_ms is None or (is_by_clock and event.start_ms >= changes_from_ms)
                if is_moved and not event.has_typed_time:
                    shifted = event._replace(
                        start_ms=event.start_ms + shift_ms,
                        end_ms=event.end_ms + shift_ms,
                        made_ms=event.made_ms + shift_ms,
                    )
                    self.add(shifted, entry_id)
