"""What the outputs see of the running daemon. They never get the daemon itself, so none can disturb it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypedDict

from .site import Site
from .store import Appended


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


@dataclass(frozen=True)
class Snapshot:
    """The daemon at one moment."""

    site: Site
    now_ms: int  # on the samples' time axis
    are_times_firm: bool  # false while stored samples may yet move with the clock
    alarms: Mapping[str, str]
    health: Health
    # By point, the last commit's results. They spare an output that keeps up computing them again.
    fresh: Mapping[str, Appended]


TakeSnapshot = Callable[[], Snapshot]
