"""A point's state as Modbus registers, and the response to a request for them.

The register map is the shipped device profile `heatclamp`.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from ....devices.profile import NUMPY_TYPE, Channel, load_profile
from ....models.flags import FLAG_BITS

STATUS_INVALID, STATUS_OLD = 1, 2  # bits of `status`
_UNKNOWN_WHOLE = 0xFFFF_FFFF  # the whole part of a total, where an integer cannot be NaN

_READ_FUNCTIONS = (3, 4)
_READ_REQUEST_BYTES = 5
_MAX_READ_REGISTERS = 125
_EXCEPTION_BIT = 0x80
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE, _TARGET_NOT_RESPONDING = 1, 2, 3, 0x0B


@cache
def _channels() -> dict[str, Channel]:
    return load_profile("heatclamp").channels


@np.errstate(over="ignore")
def encode_registers(state: dict[str, Any] | None, alarm_count: int) -> bytes:
    """Return all of a point's registers, high word first. A float that is not known is NaN."""
    # A channel has its field's name, less the unit.
    values = {name.rpartition("_")[0]: value for name, value in (state or {}).items()}
    status = STATUS_INVALID if values.get("power") is None else 0
    if state is None or state["is_old"]:
        status |= STATUS_OLD
    values |= {"status": status, "alarms": min(alarm_count, 0xFFFF)}
    values["flags"] = sum(FLAG_BITS[name] for name in state["flags"]) if state else 0
    for name in ("heat", "cooling", "volume"):
        fraction, whole = math.modf(max(values[name], 0)) if state else (None, _UNKNOWN_WHOLE)
        values |= {f"{name}_whole": int(whole) % 2**32, f"{name}_fraction": fraction}
    return b"".join(_encode(values.get(name), channel) for name, channel in _channels().items())


def _encode(value: float | None, channel: Channel) -> bytes:
    big_endian_type = ">" + NUMPY_TYPE[channel.type][1:]
    return np.array(math.nan if value is None else value, big_endian_type).tobytes()


def build_response(pdu: bytes, register_bytes: bytes | None) -> bytes:
    """Return the response to a request for a unit with these registers. None stands for a unit that is not there."""
    function = pdu[0]
    if function not in _READ_FUNCTIONS:
        return bytes([function | _EXCEPTION_BIT, _ILLEGAL_FUNCTION])
    if register_bytes is None:
        return bytes([function | _EXCEPTION_BIT, _TARGET_NOT_RESPONDING])
    first, count = int.from_bytes(pdu[1:3]), int.from_bytes(pdu[3:])
    if len(pdu) != _READ_REQUEST_BYTES or not 0 < count <= _MAX_READ_REGISTERS:
        return bytes([function | _EXCEPTION_BIT, _ILLEGAL_VALUE])
    requested = register_bytes[2 * first : 2 * (first + count)]
    if len(requested) < 2 * count:
        return bytes([function | _EXCEPTION_BIT, _ILLEGAL_ADDRESS])
    return bytes([function, 2 * count]) + requested
