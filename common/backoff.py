"""How long to wait before trying again: by exponential back-off, or as a web server asks."""

import math
import time
from email.utils import parsedate_to_datetime

_MAX_RETRY_AFTER_S = 3600.0
_MAX_STEPS = 64  # any back-off has reached its limit by then, and the power cannot overflow


def backoff_s(failures: int, first_s: float, max_s: float, factor: float = 2) -> float:
    """Return the wait after so many failures in a row.

    It is 0 without a failure and `first_s` after one. Each further one multiplies it by `factor`, up to `max_s`.
    """
    if failures < 1:
        return 0.0
    return min(first_s * factor ** min(failures - 1, _MAX_STEPS), max_s)


def retry_after_s(header: str | None) -> float:
    """Return the wait that HTTP's `Retry-After` asks for, as seconds or as a date, up to an hour.

    It is 0 if the header is absent or cannot be read.
    """
    try:
        seconds = float(header or 0)
    except ValueError:
        try:
            seconds = parsedate_to_datetime(header or "").timestamp() - time.time()
        except (ValueError, OverflowError):
            return 0.0
    return min(max(seconds, 0.0), _MAX_RETRY_AFTER_S) if math.isfinite(seconds) else 0.0
