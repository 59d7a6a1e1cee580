"""The diagnosis of a silent device: try it again with a longer timeout and gaps, and name the setting that helps."""

import math
from collections.abc import Callable

from .bus import Bus, Device

_GAPS_S = (0.02, 0.05, 0.1, 0.25)
_TIMEOUT_FACTOR = 5


async def find_working_settings(bus: Bus, new_device: Callable[[], Device]) -> str | None:
    """Return the bus settings that make the device answer, as `key = value` text.

    The text is empty if it answers with the present settings, and the result is None if nothing helps. The bus's
    settings are restored afterwards.
    """
    link, stated = bus.link, bus.link.settings

    async def answers_twice(timeout_s: float, gap_s: float) -> bool:
        link.settings = stated.model_copy(update={"timeout_s": timeout_s, "request_gap_s": gap_s})
        link.delay_next_request(_GAPS_S[-1])
        device = new_device()
        return not ((await device.read()).error or (await device.read()).error)

    try:
        link.slowest_reply_s = 0.0
        gaps_s = [stated.request_gap_s, *(gap_s for gap_s in _GAPS_S if gap_s > stated.request_gap_s)]
        if not await answers_twice(min(_TIMEOUT_FACTOR * stated.timeout_s, 60), gaps_s[-1]):
            return None
        is_slow = link.slowest_reply_s > 0.8 * stated.timeout_s
        timeout_s = math.ceil(15 * link.slowest_reply_s) / 10 if is_slow else stated.timeout_s  # 1.5 times, in tenths
        keys = [f"timeout_s = {timeout_s:g}"] if is_slow else []
        for gap_s in gaps_s:
            if gap_s == gaps_s[-1] or await answers_twice(timeout_s, gap_s):
                if gap_s > stated.request_gap_s:
                    keys.append(f"request_gap_s = {gap_s:g}")
                break
        return " and ".join(keys)
    finally:
        link.settings = stated
