"""What the outputs see of the running daemon. They never get the daemon itself, so none can disturb it."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple, TypedDict

from ..common.alarms import Alarm, Story
from ..config import Site, iso, milliseconds
from ..models import FLAGS
from ..models.meter import SAMPLE_NAMES
from ..storage.store import Appended, Block


class Health(TypedDict):
    store_bytes: int
    disk_free_bytes: int
    uptime_s: int
    alarms: int
    devices_failing: int
    polls: int
    polls_missed: int
    polls_late: int
    buffered: int  # samples that wait for the disk
    dropped: int  # and that were lost to it


class Booked(NamedTuple):
    """A point as of its last commit."""

    block: Block
    monotonic_ms: int | None  # of its last poll; None if that was before this run


@dataclass(frozen=True)
class Snapshot:
    """The daemon at one moment."""

    site: Site
    now_ms: int  # on the samples' time axis
    are_times_firm: bool  # false while stored samples may yet move with the clock
    alarms: Mapping[str, Alarm]  # by key
    health: Health
    # By point, the last commit's results. They spare an output that keeps up computing them again.
    fresh: Mapping[str, Appended]
    latest: Mapping[str, Booked]
    stories: Mapping[str, Story]  # of the alarms, also of those that are over
    books_stamp: tuple[int, str]  # changes when a period closes, or the past is edited
    started_ms: int | None  # when the totals began at 0, if the store knows that

    @property
    def alarm_messages(self) -> dict[str, str]:
        return {key: alarm.message for key, alarm in self.alarms.items()}

    def state(self, point: str) -> dict[str, Any] | None:
        """Its latest values and totals under their public names. A value that is old or invalid is None."""
        if point not in self.latest:
            return None
        block, monotonic_ms = self.latest[point]
        polled_ago_s = (
            self.now_ms - block.end_ms if monotonic_ms is None else 1000 * time.monotonic() - monotonic_ms
        ) / 1000
        sample, flags = block.last["sample"], block.last["flags"]
        is_old = monotonic_ms is None or polled_ago_s > self.site.old_after_s(point)
        values = sample if not (is_old or any(FLAGS[name].voids for name in flags)) else None
        behind_s = sample and (block.end_ms - milliseconds(datetime.fromisoformat(sample["time"]))) / 1000
        return {
            "time": iso(block.end_ms),
            **{name: values and values[name] for name in SAMPLE_NAMES},
            "flags": flags,
            **block.totals.as_dict(),
            "age_s": None if behind_s is None else round(max(polled_ago_s + behind_s, 0), 3),
            "is_old": is_old,
        }


TakeSnapshot = Callable[[], Snapshot]
