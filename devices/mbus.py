"""Wired M-Bus, without I/O. pyMeterBus takes a reply apart; which records to believe is decided here."""

import re
from typing import Any

import meterbus

from .readings import Fault, Quantity, ReadError

RESET, ASK = 0x40, 0x7B  # SND_NKE, which only restarts the link at the first telegram, and REQ_UD2
ACKNOWLEDGEMENT = b"\xe5"
ANY_UNIT = 254
_VARIABLE_DATA, _FIXED_DATA = 0x72, 0x73

# EN 13757-3: the first code of a run, its length, what it holds, and the unit and power of ten of the first code.
# Codes from 0x100 stand for those after the extension byte 0xFB.
VALUE_CODES = [
    (0x00, 8, "energy", "Wh", -3), (0x08, 8, "energy", "MJ", -6), (0x100, 2, "energy", "MWh", -1),
    (0x108, 2, "energy", "GJ", -1), (0x10, 8, "volume", "m3", -6), (0x28, 8, "power", "W", -3),
    (0x30, 8, "power", "GJ/h", -9), (0x38, 8, "flow", "m3/h", -6), (0x40, 8, "flow", "m3/min", -7),
    (0x48, 8, "flow", "m3/s", -9), (0x58, 4, "t_supply", "C", -3), (0x5C, 4, "t_return", "C", -3),
]  # fmt: skip
_FIXED_CODES = [(0x02, 9, "energy", "Wh", 0), (0x0B, 9, "energy", "MJ", -3), (0x26, 9, "volume", "l", -3)]
_FORWARD_ONLY = 0x3B  # the one extension that leaves a value what it is: heat, on a meter that also counts cooling


def request(control: int, unit: int) -> bytes:
    return bytes([0x10, control, unit, (control + unit) & 0xFF, 0x16])


def find_acknowledgement(stream: bytes) -> bool | None:
    return stream.endswith(ACKNOWLEDGEMENT) or None


def find_reply(unit: int, stream: bytes) -> dict[str, Quantity] | None:
    """The present values of the first sound long frame from this unit."""
    for head in re.finditer(rb"(?s)(?=\x68(.)\1\x68)", stream):
        frame = stream[head.start() : head.start() + head[1][0] + 6]
        body = frame[4:-2]
        is_sound = len(body) == head[1][0] >= 3 and frame[-2:] == bytes([sum(body) & 0xFF, 0x16])
        if is_sound and body[0] & 0x4F == 0x08 and unit in (body[1], ANY_UNIT):
            return _fixed(body[3:]) if body[2] == _FIXED_DATA else _variable(frame)
    return None


def _variable(frame: bytes) -> dict[str, Quantity]:
    if frame[6] != _VARIABLE_DATA or len(frame) < 21 or 0 < frame[18] & 0x1F < 16:
        raise ReadError(Fault.REFUSED, "sends an error, or data that is encrypted or in an unknown structure")
    values: dict[str, Quantity] = {}
    try:
        for record in meterbus.load(frame).records:  # pyright: ignore[reportAttributeAccessIssue]
            dif, *difes = record.dib.parts
            vifs = [code & 0x7F for code in record.vib.parts]
            vifs = [0x100 + vifs[1], *vifs[2:]] if record.vib.parts[:1] == [0xFB] else vifs
            # Only instantaneous values of storage 0, tariff 0 and subunit 0: error states decode as plausible numbers.
            is_present = not (dif & 0x70 or any(dife & 0x7F for dife in difes))
            if is_present and vifs and vifs[1:] in ([], [_FORWARD_ONLY]):
                _note(values, VALUE_CODES, vifs[0], _number(dif & 0x0F, record.dataField))
    except Exception as error:  # pyMeterBus raises whatever odd bytes lead it to
        raise ReadError(Fault.BAD_REPLY, f"sends records that cannot be decoded ({type(error).__name__})") from None
    return values


def _number(coding: int, field: Any) -> float | None:
    data = bytes(field.parts)
    if len(data) != {1: 1, 2: 2, 3: 3, 4: 4, 5: 4, 6: 6, 7: 8, 9: 1, 10: 2, 11: 3, 12: 4, 14: 6}.get(coding):
        return None
    if coding < 9:
        return field.decodeReal if coding == 5 else field.decodeInt
    # Digits above 9 spell an error, except for a leading F, which is the minus sign.
    return field.decodeBCD if re.fullmatch(r"f?\d+", data[::-1].hex()) else None


def _fixed(data: bytes) -> dict[str, Quantity]:
    """The old fixed structure, which pyMeterBus rejects: number, access count, status, two units, two counters."""
    values: dict[str, Quantity] = {}
    if len(data) == 16 and not data[5] & 0xC3:  # sources differ on which bits mean "binary" and "of a past date"
        for unit, counter in ((data[6], data[8:12]), (data[7], data[12:])):
            digits = counter[::-1].hex()
            _note(values, _FIXED_CODES, unit & 0x3F, int(digits) if digits.isdecimal() else None)
    return values


def _note(
    values: dict[str, Quantity], codes: list[tuple[int, int, str, str, int]], code: int, number: float | None
) -> None:
    for first, count, key, unit, power in codes:
        if number is not None and first <= code < first + count:
            values.setdefault(key, Quantity(number * 10.0 ** (power + code - first), unit))
