"""Counters that follow a point's totals, but never fall. Home Assistant gets these in place of the totals.

A restore, a correction or a salvage may lower a total. Home Assistant would book that as negative heat, and with a new
`last_reset` it would book the whole total again. So a counter stays where it is when its total falls, and goes on from
there. It is then ahead of the total, and a later edit that raises the total first uses up that lead.

What was last published cannot be kept in the store, since that is what goes back. It is kept in a file of its own, and
the broker retains it too, which serves when the whole state directory is lost.
"""

import contextlib
import sqlite3
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pydantic import AwareDatetime, BaseModel, ConfigDict, TypeAdapter, ValidationError

from ....common.errors import InputError
from ....common.files import atomic_write_text
from ....config import format_iso, to_datetime, to_epoch_ms
from ....models import Totals
from ....storage.accounting import Account
from ....storage.store import Block, read_store
from ...snapshot import CommittedPoint

COUNTERS_FILE = "mqtt-counters.json"
COUNTER_FIELDS = {
    "heat_kwh": "heat_counter_kwh",
    "cooling_kwh": "cooling_counter_kwh",
    "volume_m3": "volume_counter_m3",
}
_SAVE_INTERVAL_S = 300.0  # rare, to spare an SD card
_LONG_AGO = datetime.min.replace(tzinfo=UTC)


class PublishedCounters(BaseModel):
    """The fields of a point's state from which its counters go on."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    time: AwareDatetime
    last_reset: AwareDatetime | None = None  # when the counters began at 0
    started: AwareDatetime | None = None  # when the store's totals did
    heat_kwh: float
    cooling_kwh: float
    volume_m3: float
    # The state of an earlier release has no counters, and Home Assistant got the totals themselves.
    heat_counter_kwh: float | None = None
    cooling_counter_kwh: float | None = None
    volume_counter_m3: float | None = None

    def lead(self, total_name: str) -> float:
        """Return how far a counter is ahead of its total."""
        counter = getattr(self, COUNTER_FIELDS[total_name])
        return 0.0 if counter is None else counter - getattr(self, total_name)

    def counter(self, total_name: str) -> float:
        """Return the counter of a total."""
        counter = getattr(self, COUNTER_FIELDS[total_name])
        return getattr(self, total_name) if counter is None else counter

    @property
    def store_started(self) -> datetime | None:
        """When the store began. An earlier release gave that as `last_reset`."""
        return self.last_reset if self.heat_counter_kwh is None else self.started

    @property
    def progress(self) -> tuple[datetime, float]:
        """A key by which a later state sorts after an earlier one, whatever the clock has done."""
        return self.last_reset or _LONG_AGO, sum(map(self.counter, COUNTER_FIELDS))

    def is_from_before(self, started: datetime | None) -> bool:
        """Tell whether a store that began at this time is a new one, none of whose heat can have been published."""
        return started is not None and started > max(filter(None, (self.time, self.last_reset, self.store_started)))

    def as_fields(self) -> dict[str, Any]:
        """Return what a point's state has beside the snapshot's values."""
        times = {"last_reset": self.last_reset, "started": self.started}
        texts = {name: time and format_iso(to_epoch_ms(time)) for name, time in times.items()}
        return texts | {field: self.counter(name) for name, field in COUNTER_FIELDS.items()}


_BY_TOPIC = TypeAdapter(dict[str, PublishedCounters])


class Counters:
    """The counters of all points, by the topic of their state. Only the publisher's thread uses them."""

    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir
        self._by_topic: dict[str, PublishedCounters] = {}
        self._edit_stamps: dict[str, tuple[int, str]] = {}  # by topic, of the totals that were last followed
        self._save_due_s = 0.0
        self._is_saved = True
        with contextlib.suppress(OSError, ValidationError):
            self._by_topic = _BY_TOPIC.validate_json((state_dir / COUNTERS_FILE).read_bytes())

    def recall(self, topic: str, retained_state: bytes) -> None:
        """Go on from a state that the broker has retained, if that is later than the one known here."""
        with contextlib.suppress(ValidationError):
            retained, known = PublishedCounters.model_validate_json(retained_state), self._by_topic.get(topic)
            if known is None or retained.progress > known.progress:
                self._by_topic[topic] = retained
                self._edit_stamps.pop(topic, None)

    def follow(self, topic: str, point: CommittedPoint, started_ms: int | None) -> PublishedCounters:
        """Advance a point's counters to its latest totals, and return them. `started_ms` is when the store began."""
        block, before = point.block, self._by_topic.get(topic)
        started = None if started_ms is None else to_datetime(started_ms, UTC)
        totals = {name: getattr(block.totals, name) for name in COUNTER_FIELDS}
        is_edited = self._edit_stamps.get(topic) != point.edit_stamp
        if before is None or before.is_from_before(started):
            last_reset, counters = started, totals
        elif started != before.store_started:  # another store is in its place, whose heat may have been booked
            last_reset, counters = before.last_reset, {name: before.counter(name) for name in totals}
        else:
            leads = self._leads_after_edit(before, block) if is_edited else {name: before.lead(name) for name in totals}
            counters = {name: max(before.counter(name), total + leads[name]) for name, total in totals.items()}
            last_reset = before.last_reset
        self._by_topic[topic] = after = PublishedCounters(
            time=to_datetime(block.end_ms, UTC),
            last_reset=last_reset,
            started=started,
            **totals,
            **{COUNTER_FIELDS[name]: counter for name, counter in counters.items()},
        )
        self._edit_stamps[topic] = point.edit_stamp
        self._is_saved = self._is_saved and after == before
        if is_edited:
            self._save_due_s = 0.0
        return after

    def _leads_after_edit(self, before: PublishedCounters, latest: Block) -> dict[str, float]:
        """Return the counters' leads, less what an edit of the store has given back of the heat that they once lost."""
        leads = {name: before.lead(name) for name in COUNTER_FIELDS}
        if max(leads.values()) <= 0 or (revised := self._stored_totals(latest, to_epoch_ms(before.time))) is None:
            return leads
        raised = {name: max(getattr(revised, name) - getattr(before, name), 0) for name in leads}
        return {name: lead - min(raised[name], max(lead, 0)) for name, lead in leads.items()}

    def _stored_totals(self, latest: Block, time_ms: int) -> Totals | None:
        # If the store cannot be read, its own alarm says why.
        with contextlib.suppress(InputError, sqlite3.Error), read_store(self._state_dir) as store:
            return Account(store, latest).totals_at(time_ms)
        return None

    def save_if_due(self, now_s: float) -> None:
        """Write the file every few minutes, and at once after an edit of the store."""
        if now_s >= self._save_due_s:
            self._save_due_s = now_s + _SAVE_INTERVAL_S
            self.save()

    def save(self) -> None:
        """Write the file if a counter has changed. On a full disk, the broker's copy has to do."""
        if not self._is_saved:
            with contextlib.suppress(OSError):
                atomic_write_text(self._state_dir / COUNTERS_FILE, _BY_TOPIC.dump_json(self._by_topic).decode())
                self._is_saved = True
