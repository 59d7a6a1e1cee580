"""A point's state as registers. The shipped profile `heatclamp` is the map."""

import math
from functools import cache
from typing import Any

import numpy as np

from ....devices.profile import NUMPY_TYPE, Channel, load_profile
from ....models.flags import BIT

INVALID, OLD = 1, 2  # bits of `status`
_NO_WHOLE = 0xFFFF_FFFF


@cache
def _channels() -> dict[str, Channel]:
    return load_profile("heatclamp").channels


@np.errstate(over="ignore")
def registers(state: dict[str, Any] | None, alarms: int) -> bytes:
    """High word first. What is not known is NaN."""
    # A channel has its field's name, less the unit.
    values = {name.rpartition("_")[0]: value for name, value in (state or {}).items()}
    status = INVALID if values.get("power") is None else 0
    if state is None or state["is_old"]:
        status |= OLD
    values |= {"status": status, "alarms": min(alarms, 0xFFFF)}
    values["flags"] = sum(BIT[name] for name in state["flags"]) if state else 0
    for name in ("heat", "cooling", "volume"):
        fraction, whole = math.modf(max(values[name], 0)) if state else (None, _NO_WHOLE)
        values |= {f"{name}_whole": int(whole) % 2**32, f"{name}_fraction": fraction}
    return b"".join(
        np.array(math.nan if values.get(name) is None else values[name], ">" + NUMPY_TYPE[channel.type][1:]).tobytes()
        for name, channel in _channels().items()
    )


def answer(pdu: bytes, own: bytes | None) -> bytes:
    """To a request for a unit with these registers, or for one that is not there."""
    function = pdu[0]
    if function not in (3, 4):
        return bytes([function | 0x80, 1])
    if own is None:
        return bytes([function | 0x80, 0x0B])
    if len(pdu) != 5 or not 0 < (count := int.from_bytes(pdu[3:])) <= 125:
        return bytes([function | 0x80, 3])
    if len(wanted := own[2 * int.from_bytes(pdu[1:3]) :][: 2 * count]) < 2 * count:
        return bytes([function | 0x80, 2])
    return bytes([function, 2 * count]) + wanted
