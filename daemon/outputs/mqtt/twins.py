"""Noticing another box under our name. Each run signs the topic `box`, and hears who else does."""

import os

_SIGN_EVERY_S, _SOONEST_S = 30.0, 2.0
_GONE_AFTER_S = 120.0


class Signature:
    """It has no clock and does no I/O."""

    def __init__(self) -> None:
        self._run = os.urandom(8).hex()  # two boxes from one image share all that is on the disk
        self._count = 0
        self._signed_s = self._other_s = -1e9
        self._has_heard_itself = False
        self._left_behind: str | None = None  # by an earlier run

    def due(self, now_s: float, is_new_connection: bool) -> str | None:
        """What to publish now. Another box is answered soon, so that it notices us too."""
        every_s = _SOONEST_S if self._other_s > self._signed_s else _SIGN_EVERY_S
        if now_s < self._signed_s + every_s and not is_new_connection:
            return None
        self._signed_s = now_s
        self._count += 1
        return f"{self._run} {self._count}"

    def hear(self, text: str, now_s: float) -> None:
        """A broker that has restarted may again hold what it held before this run."""
        if text.startswith(self._run):
            self._has_heard_itself = True
        elif self._left_behind is None and not self._has_heard_itself:
            self._left_behind = text
        elif text and text != self._left_behind:
            self._other_s = now_s

    def has_twin(self, now_s: float) -> bool:
        return now_s < self._other_s + _GONE_AFTER_S
