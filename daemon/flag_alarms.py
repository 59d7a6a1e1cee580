"""The flags of the points' samples as alarms. None ends without a sample that could have shown it."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..models import FLAGS, Results, flag_names
from ..models.flags import BIT
from .alarm_kinds import OF_FLAG
from .alarms import Alarms

# Another alarm tells of these, and knows more.
_UNSAID = sum(BIT[name] for name in ("link_down", "no_reply", "bad_reply", "clock_doubtful"))
_SEEN_AT_REST = sum(BIT[name] for name, flag in FLAGS.items() if not flag.needs_flow)


class FlagAlarms:
    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._sounding: dict[str, int] = {}  # by point, as bits

    def see(self, point: str, batches: Sequence[Results], is_first: bool) -> None:
        """With the samples of one commit."""
        found = 0
        for results in batches:
            found |= int(np.bitwise_or.reduce(results.flags))
        found &= ~_UNSAID
        if is_first:
            found &= ~BIT["counter_break"]  # a counter's first reading gives no flow
            self._sounding[point] = _bits(self._alarms.active(), point)
        if absent := self._sounding[point] & ~found:
            ended = absent & _could_show(batches)
            self._sounding[point] &= ~ended
            for name in flag_names(ended):
                self._alarms.clear(OF_FLAG[name], point)
        self._sounding[point] |= found
        for name in flag_names(found):
            self._alarms.sound(OF_FLAG[name], OF_FLAG[name].meaning, subject=point)


def _bits(active: Mapping[str, str], point: str) -> int:
    return sum(BIT[name] for name, kind in OF_FLAG.items() if kind.key(point) in active) & ~_UNSAID


def _could_show(batches: Sequence[Results]) -> int:
    """The flags that these samples would have, if their fault were still there."""
    bits = 0
    for results in batches:
        is_steady = results.flags & BIT["fast_change"] == 0
        if (results.valid & is_steady & (results.point.flow_m3h > 0)).any():
            return sum(BIT.values())
        if results.valid.any():
            bits = _SEEN_AT_REST
    return bits
