"""Noticing a twin, which is another box that publishes under our name.

Each run of the daemon publishes a random signature to the topic `box`, and listens there for those of others.
"""

import os

_SIGN_INTERVAL_S = 30.0
_ANSWER_TWIN_AFTER_S = 2.0
_TWIN_GONE_AFTER_S = 120.0
_LONG_AGO_S = -1e9


class TwinDetector:
    """The signatures that this run has sent and received. It has no clock and does no I/O."""

    def __init__(self) -> None:
        self._run_id = os.urandom(8).hex()  # random, since two boxes from one image share all that is on the disk
        self._count = 0
        self._signed_s = self._twin_heard_s = _LONG_AGO_S
        self._has_heard_itself = False
        self._earlier_signature: str | None = None  # which the broker has retained from an earlier run

    def take_due_signature(self, now_s: float, is_new_connection: bool) -> str | None:
        """Return the signature to publish now, if one is due. A twin is answered soon, so that it notices us too."""
        every_s = _ANSWER_TWIN_AFTER_S if self._twin_heard_s > self._signed_s else _SIGN_INTERVAL_S
        if now_s < self._signed_s + every_s and not is_new_connection:
            return None
        self._signed_s = now_s
        self._count += 1
        return f"{self._run_id} {self._count}"

    def receive(self, text: str, now_s: float) -> None:
        """Take in a message from the topic `box`.

        An earlier run's signature never counts as a twin's, since a broker that has restarted may hold it again.
        """
        if text.startswith(self._run_id):
            self._has_heard_itself = True
        elif self._earlier_signature is None and not self._has_heard_itself:
            self._earlier_signature = text
        elif text and text != self._earlier_signature:
            self._twin_heard_s = now_s

    def has_twin(self, now_s: float) -> bool:
        """Tell whether another box has signed lately."""
        return now_s < self._twin_heard_s + _TWIN_GONE_AFTER_S
