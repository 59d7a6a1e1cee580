"""What the recorder's thread does between commits: close periods, prune, keep the spare file, and look for damage."""

import time

from .alarms import Alarms
from .books import close_books
from .recorder import Recorder
from .recovery import write_spare
from .store import check_rows, prune


class Housekeeping:
    def __init__(self, recorder: Recorder, alarms: Alarms) -> None:
        self._recorder, self._alarms = recorder, alarms
        self._checked_below_id = 2**62

    def close_books(self, is_stopping: bool = False) -> None:
        store, timeline = self._recorder.store(), self._recorder.timeline
        with store.transaction():
            closed = close_books(store, self._recorder.site, bool(timeline and timeline.is_vouched), is_stopping)
        if closed and not is_stopping:
            self.write_spare()

    def write_spare(self, is_final: bool = False) -> None:
        write_spare(self._recorder.store(), is_final)

    def prune(self) -> None:
        prune(self._recorder.store(), self._recorder.site, self._recorder.now_ms(), self._alarms)

    def look_for_damage(self, for_s: float) -> None:
        """Go on through the store's rows, newest first and round and round."""
        until_s, below_id = time.thread_time() + for_s, self._checked_below_id
        self._checked_below_id = 2**62
        for block_id in check_rows(self._recorder.store(), below_id):
            if time.thread_time() > until_s:
                self._checked_below_id = block_id
                return
