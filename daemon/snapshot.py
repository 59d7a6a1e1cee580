"""What the outputs see of the running daemon. They never get the daemon itself, so none can disturb it."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple, TypedDict

from ..common.alarms import Alarm, AlarmHistory
from ..config import Site, format_iso, to_epoch_ms
from ..models import FLAGS
from ..models.meter import SAMPLE_NAMES
from ..storage.store import AppendedSamples, Block


class Health(TypedDict):
    """The daemon's own state in numbers. The keys are public, in InfluxDB's health line and in the page's JSON."""

    store_bytes: int
    disk_free_bytes: int
    uptime_s: int
    alarms: int
    devices_failing: int
    polls: int
    polls_missed: int
    polls_late: int
    buffered: int  # samples that wait for the disk
    dropped: int  # samples that were lost because a buffer was full


class CommittedPoint(NamedTuple):
    """A point as of its last commit."""

    block: Block
    monotonic_ms: int | None  # of its last poll; None if that was before this run
    edit_stamp: tuple[int, str]  # changes when the store is salvaged, or its past is edited


@dataclass(frozen=True)
class DaemonSnapshot:
    """The daemon at one moment. It never changes, so any thread may read it."""

    site: Site
    now_ms: int  # on the samples' time axis
    are_times_final: bool  # false while stored samples may yet move with the clock
    alarms: Mapping[str, Alarm]  # the active ones, by key
    health: Health
    # By point, the results of the last commit. An output that keeps up need not compute them again.
    last_appended: Mapping[str, AppendedSamples]
    latest: Mapping[str, CommittedPoint]  # by point
    alarm_histories: Mapping[str, AlarmHistory]  # by key, also of the alarms that are over
    accounting_stamp: tuple[int, str]  # changes when a period closes, or the store's past is edited
    started_ms: int | None  # when the totals began at 0, if the store knows that

    @property
    def alarm_messages(self) -> dict[str, str]:
        """The messages of the active alarms, by key."""
        return {key: alarm.message for key, alarm in self.alarms.items()}

    def point_state(self, point: str) -> dict[str, Any] | None:
        """Return a point's latest values and totals under their public names, or None if it has no samples.

        A value that is old or invalid is None. `age_s` is the age of the latest valid sample.
        """
        if point not in self.latest:
            return None
        block, monotonic_ms, _ = self.latest[point]
        if monotonic_ms is None:
            poll_age_s = (self.now_ms - block.end_ms) / 1000
            is_old = True
        else:
            poll_age_s = (1000 * time.monotonic() - monotonic_ms) / 1000
            is_old = poll_age_s > self.site.stale_after_s(point)
        sample, flags = block.latest_values["sample"], block.latest_values["flags"]
        is_usable = not (is_old or any(FLAGS[name].voids for name in flags))
        age_s = None
        if sample:
            before_poll_s = (block.end_ms - to_epoch_ms(datetime.fromisoformat(sample["time"]))) / 1000
            age_s = round(max(poll_age_s + before_poll_s, 0), 3)
        return {
            "time": format_iso(block.end_ms),
            **{name: sample[name] if sample and is_usable else None for name in SAMPLE_NAMES},
            "flags": flags,
            **block.totals.as_dict(),
            "age_s": age_s,
            "is_old": is_old,
        }


TakeSnapshot = Callable[[], DaemonSnapshot]
