"""What has happened to the books other than metering. No entry is ever removed."""

import contextlib
import json
import sqlite3
from typing import Literal, NamedTuple, Self

from ....config import Span, iso
from ....models.integration.totals import TotalValues
from ....models.rounding import with_u95
from .serialization import Corrupt, checked, decoding, with_crc

Kind = Literal["corrected", "damaged", "restored", "renamed", "changed"]


class OldFigure(NamedTuple):
    """A closed period before and after a correction."""

    span: Span
    start_ms: int
    before: TotalValues
    after: TotalValues


class Event(NamedTuple):
    kind: Kind
    point: str
    start_ms: int  # the time that it concerns
    end_ms: int
    made_ms: int
    text: str  # for a correction, the person's reason
    is_blind: bool = False  # nothing is known of when within that time the energy was used
    before: TotalValues | None = None  # of a correction
    after: TotalValues | None = None
    periods: tuple[OldFigure, ...] = ()

    @classmethod
    def from_row(cls, point: str, text: str, crc: int) -> Self:
        with decoding("the journal"):
            fields = json.loads(checked((point, text, crc))[1])
            fields["periods"] = tuple(OldFigure(*one) for one in fields["periods"])
            return cls(**fields)

    def touches(self, start_ms: int, end_ms: int) -> bool:
        """Whether it concerns any time from the start up to the end, which is left out."""
        return self.start_ms < end_ms and max(self.end_ms, self.start_ms + 1) > start_ms

    def __str__(self) -> str:
        start, end = iso(self.start_ms), iso(self.end_ms)
        span = f"{self.point} at {start}" if self.start_ms == self.end_ms else f"{self.point} from {start} to {end}"
        if not (self.before and self.after):
            return f"{span}: {self.text}"
        old, new = (with_u95(one["heat_kwh"], one["heat_u95_kwh"], "kWh") for one in (self.before, self.after))
        return f"{span} was corrected on {iso(self.made_ms)[:10]}, from {old} to {new}: {self.text}"


class Journal:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def add(self, event: Event, in_place_of: int | None = None) -> None:
        row = with_crc(event.point, json.dumps(event._asdict(), separators=(",", ":")))
        self._db.execute("INSERT OR REPLACE INTO journal VALUES (?, ?, ?, ?)", (in_place_of, *row))

    def events(self, point: str | None = None) -> list[Event]:
        query = "SELECT point, json, crc FROM journal WHERE point = coalesce(?, point) ORDER BY id"
        with decoding("the journal"):
            return [Event.from_row(*row) for row in self._db.execute(query, (point,)).fetchall()]

    def shift(self, point: str, shift_ms: int, changes_from_ms: int | None = None) -> None:
        """Every entry; or only the changes of devices from a time on, which move with their samples."""
        for own_id, *row in self._db.execute("SELECT * FROM journal WHERE point = ?", (point,)).fetchall():
            with contextlib.suppress(Corrupt):  # a damaged entry must not stop the correction
                event = Event.from_row(*row)
                if changes_from_ms is None or (event.kind == "changed" and event.start_ms >= changes_from_ms):
                    times_ms = {name: getattr(event, name) + shift_ms for name in ("start_ms", "end_ms", "made_ms")}
                    self.add(event._replace(**times_ms), own_id)
