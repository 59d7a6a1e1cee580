"""What the recorder's thread does between commits: close periods, prune, snapshot the totals, and scan for damage."""

import time

from ..common.alarms import Alarms
from ..config import HOUR_MS
from ..config.alarm_kinds import STORE_FILLING
from ..storage.accounting import backfill_figures, close_complete_periods
from ..storage.store import Block, check_rows, estimate_space, prune_store, write_totals_snapshot
from .recorder import Recorder

_ABOVE_ALL_IDS = 2**62


class Housekeeping:
    """The periodic work on the store.

    It shares a thread with the commits, so the long jobs get a budget of processor time and go on at the next call.
    """

    def __init__(self, recorder: Recorder, alarms: Alarms) -> None:
        self._recorder = recorder
        self._alarms = alarms
        self.closed_count = 0  # periods, in this run
        self._closed_at_last_snapshot = 0
        self._scan_below_id = _ABOVE_ALL_IDS  # the block at which the scan for damage goes on
        self._points_with_figures: set[str] = set()  # those whose periods all have them
        self._edit_stamp = ""  # of the store, when that set was begun

    def close_periods(self, is_stopping: bool = False, part: slice = slice(None)) -> None:
        """Close the complete periods of this part of the points. After the last part, also snapshot the totals."""
        store = self._recorder.store()
        timeline = self._recorder.timeline
        is_verified = timeline is not None and timeline.is_verified
        with store.transaction():
            newly_closed = close_complete_periods(store, self._recorder.site, is_verified, is_stopping, part)
        self.closed_count += newly_closed  # only after the commit, since the outputs read the store when this changes
        is_last_part = not part.stop
        if self.closed_count > self._closed_at_last_snapshot and is_last_part and not is_stopping:
            self.write_totals_snapshot()

    def write_totals_snapshot(self, is_final: bool = False) -> None:
        """Write the file from which the totals go on if the store is lost."""
        write_totals_snapshot(
            self._recorder.store(), is_final, (point.block for point in self._recorder.latest.values())
        )
        self._closed_at_last_snapshot = self.closed_count

    def prune(self) -> None:
        """Delete the raw samples that are due, and raise or clear the alarm for a store that is filling."""
        store = self._recorder.store()

        def save_figures_first(block: Block) -> None:
            """Derive any missing figures of a block's hours while its samples are still there."""
            if block.point not in self._points_with_figures or store.edit_stamp != self._edit_stamp:
                for _ in backfill_figures(store, block.point, block.start_ms, block.end_ms + HOUR_MS):
                    pass

        prune_store(store, self._recorder.site, self._recorder.now_ms(), self._alarms, save_figures_first)
        space = estimate_space(self._recorder.site, store)
        if space.is_filling:
            self._alarms.raise_alarm(STORE_FILLING, str(space))
        else:
            self._alarms.clear(STORE_FILLING)

    def add_missing_figures(self, budget_s: float) -> None:
        """Go on deriving the figures of periods that were corrected, or closed by an old release, oldest first."""
        store = self._recorder.store()
        deadline_s = time.thread_time() + budget_s
        edit_stamp = store.edit_stamp
        if edit_stamp != self._edit_stamp:
            self._edit_stamp = edit_stamp
            self._points_with_figures = set()
        for point in store.points():
            if point in self._points_with_figures:
                continue
            pruned = store.latest_pruned(point)
            for _ in backfill_figures(store, point, pruned.end_ms if pruned else 0):
                if time.thread_time() > deadline_s:
                    return
            self._points_with_figures.add(point)
            if time.thread_time() > deadline_s:
                return

    def scan_for_damage(self, budget_s: float) -> None:
        """Go on checking the store's rows, newest first. After the oldest, or after damage, the scan begins again."""
        deadline_s = time.thread_time() + budget_s
        below_id = self._scan_below_id
        self._scan_below_id = _ABOVE_ALL_IDS
        for block_id in check_rows(self._recorder.store(), below_id):
            if time.thread_time() > deadline_s:
                self._scan_below_id = block_id
                return
