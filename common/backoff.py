"""How long a web server asks us to stay away."""

import math
import time
from email.utils import parsedate_to_datetime

_LONGEST_S = 3600.0


def retry_after_s(header: str | None) -> float:
    """`Retry-After` gives seconds, or a date."""
    try:
        seconds = float(header or 0)
    except ValueError:
        try:
            seconds = parsedate_to_datetime(header or "").timestamp() - time.time()
        except ValueError:
            return 0.0
    return min(max(seconds, 0.0), _LONGEST_S) if math.isfinite(seconds) else 0.0
