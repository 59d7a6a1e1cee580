"""The diagnosis of a device that does not answer: try other settings, and give only the advice that can apply."""

import math
from collections.abc import Callable

from .bus import Bus, Device
from .link import Framing
from .modbus import GatewayError
from .profile import HintSituation
from .readings import Fault, ReadError

_GAPS_S = (0.02, 0.05, 0.1, 0.25)
_TIMEOUT_FACTOR = 5


def hint_for_failure(device: Device, error: ReadError, has_tried_framings: bool = False) -> str:
    """Return the profile's hint if it can explain why a read has failed, or else an empty text.

    The hints are about first settings, so none explains the silence of a device that has answered before.
    """
    if error.fault is Fault.REFUSED:
        return "" if error.has_remedy else device.profile.hint_for("refused")
    if error.fault is Fault.LINK_DOWN or error.has_remedy or device.has_answered:
        return ""
    situations: list[HintSituation] = ["silent"]
    # Behind a gateway that converts, the framing on the device's own line cannot be tried.
    if isinstance(error, GatewayError) or (device.framing == "rtu" and not has_tried_framings):
        situations.append("ascii")
    return device.profile.hint_for(*situations)


async def find_working_framing(bus: Bus, new_device: Callable[[], Device]) -> Framing | None:
    """Return another Modbus framing in which the device answers, or None if there is none."""
    stated = new_device().framing
    framings: tuple[Framing, ...] = ("rtu", "ascii") if bus.link.settings.address.line else ("rtu", "tcp", "ascii")
    for framing in framings:
        if stated not in (None, framing):
            bus.link.close()  # a gateway may still be waiting for the rest of a frame that it has misread
            device = new_device()
            device.access = device.access.model_copy(update={"framing": framing})
            # The first try may be lost behind the bytes of another framing.
            if not ((await device.read()).error and (await device.read()).error):
                return framing
    return None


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
