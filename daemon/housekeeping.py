"""What the recorder's thread does between commits: close periods, prune, keep the spare file, and look for damage."""

import time
from collections import deque

from ..common.alarms import Alarms
from ..config import HOUR_MS
from ..config.alarm_kinds import FILLING
from ..storage.accounting import close_books, keep_figures
from ..storage.store import Block, check_rows, prune, space_of, write_spare
from .recorder import Recorder


class Housekeeping:
    def __init__(self, recorder: Recorder, alarms: Alarms) -> None:
        self._recorder, self._alarms = recorder, alarms
        self.closed = self._closed_in_spare = 0  # periods so far
        self._checked_below_id = 2**62
        self._with_figures: set[str] = set()  # the points whose periods all have them
        self._edit_stamp = ""

    def close_books(self, is_stopping: bool = False, part: slice = slice(None)) -> None:
        store, timeline = self._recorder.store(), self._recorder.timeline
        with store.transaction():
            closed = close_books(store, self._recorder.site, bool(timeline and timeline.is_vouched), is_stopping, part)
        self.closed += closed  # only now, since the outputs read the store when this changes
        if self.closed > self._closed_in_spare and not (is_stopping or part.stop):
            self.write_spare()

    def write_spare(self, is_final: bool = False) -> None:
        write_spare(self._recorder.store(), is_final, (one.block for one in self._recorder.latest.values()))
        self._closed_in_spare = self.closed

    def prune(self) -> None:
        def last_look(block: Block) -> None:
            if block.point not in self._with_figures or store.edit_stamp != self._edit_stamp:
                deque(keep_figures(store, block.point, block.start_ms, block.end_ms + HOUR_MS), maxlen=0)

        store = self._recorder.store()
        prune(store, self._recorder.site, self._recorder.now_ms(), self._alarms, last_look)
        if (space := space_of(self._recorder.site, store)).is_filling:
            self._alarms.sound(FILLING, str(space))
        else:
            self._alarms.clear(FILLING)

    def add_figures(self, for_s: float) -> None:
        """Go on through the periods that an earlier release has closed, or that were corrected, oldest first."""
        store, until_s = self._recorder.store(), time.thread_time() + for_s
        if self._edit_stamp != (edit_stamp := store.edit_stamp):
            self._edit_stamp, self._with_figures = edit_stamp, set()
        for point in (point for point in store.points() if point not in self._with_figures):
            pruned = store.latest_pruned(point)
            for _ in keep_figures(store, point, pruned.end_ms if pruned else 0):
                if time.thread_time() > until_s:
                    return
            self._with_figures.add(point)
            if time.thread_time() > until_s:
                return

    def look_for_damage(self, for_s: float) -> None:
        """Go on through the store's rows, newest first and round and round."""
        until_s, below_id = time.thread_time() + for_s, self._checked_below_id
        self._checked_below_id = 2**62
        for block_id in check_rows(self._recorder.store(), below_id):
            if time.thread_time() > until_s:
                self._checked_below_id = block_id
                return
