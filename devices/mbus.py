"""Wired M-Bus, without I/O. pyMeterBus takes a reply apart; which records to believe is decided here."""

import re
from typing import Any, NamedTuple

import meterbus

from .readings import Fault, Quantity, ReadError

RESET, ASK = 0x40, 0x7B  # SND_NKE, which only restarts the link at the first telegram, and REQ_UD2
NEXT_BIT = 0x20  # toggled to ask for the next telegram, and kept to ask for the same again
ACKNOWLEDGEMENT = b"\xe5"
SELECTED, ANY_UNIT = 253, 254
SELECT = bytes([0x73, SELECTED, 0x52])  # a SND_UD that only names a meter, and changes nothing in it
WAKE_S, AWAKE_AFTER_BITS = 2.2, 200  # of the byte 0x55 at 8N1, and the pause after it, by EN 1434-3
_VARIABLE_DATA, _FIXED_DATA = 0x72, 0x73

# EN 13757-3: the first code of a run, its length, what it holds, and the unit and power of ten of the first code.
# Codes from 0x100 stand for those after the extension byte 0xFB.
VALUE_CODES = [
    (0x00, 8, "energy", "Wh", -3), (0x08, 8, "energy", "MJ", -6), (0x100, 2, "energy", "MWh", -1),
    (0x108, 2, "energy", "GJ", -1), (0x10, 8, "volume", "m3", -6), (0x28, 8, "power", "W", -3),
    (0x30, 8, "power", "GJ/h", -9), (0x38, 8, "flow", "m3/h", -6), (0x40, 8, "flow", "m3/min", -7),
    (0x48, 8, "flow", "m3/s", -9), (0x58, 4, "t_supply", "C", -3), (0x5C, 4, "t_return", "C", -3),
    (0x10C, 4, "energy", "Mcal", -1), (0x110, 2, "volume", "m3", 2), (0x128, 2, "power", "MW", -1),
    (0x130, 2, "power", "GJ/h", -1), (0x158, 4, "t_supply", "F", -3), (0x15C, 4, "t_return", "F", -3),
]  # fmt: skip
_FIXED_CODES = [(0x02, 9, "energy", "Wh", 0), (0x0B, 9, "energy", "MJ", -3), (0x26, 9, "volume", "l", -3)]
_FORWARD_ONLY = 0x3B  # the one extension that leaves a value what it is: heat, on a meter that also counts cooling
_STATUS_BITS = {0x04: "a low battery", 0x08: "a permanent error", 0x10: "a temporary error"}


class Telegram(NamedTuple):
    values: dict[str, Quantity]  # the present ones
    primary: int
    secondary: str | None = None  # as 16 digits: number, maker, version and medium
    status: int = 0
    has_more: bool = False

    @property
    def is_in_error(self) -> bool:
        return bool(self.status & 0x18) or self.status & 3 == 2

    @property
    def complaints(self) -> list[str]:
        found = [text for bit, text in _STATUS_BITS.items() if self.status & bit]
        return [*found, "an application error"] if self.status & 3 == 2 else found


def long_frame(body: bytes) -> bytes:
    return bytes([0x68, len(body), len(body), 0x68]) + body + bytes([sum(body) & 0xFF, 0x16])


def selection(secondary: str) -> bytes:
    """An F stands for any digit."""
    return long_frame(SELECT + bytes.fromhex(secondary[:8])[::-1] + bytes.fromhex(secondary[8:]))


def secondary_of(header: bytes) -> str:
    return (header[3::-1] + header[4:8]).hex().upper()


def fits(wanted: str, secondary: str | None) -> bool:
    return secondary is None or all(one in ("F", own) for one, own in zip(wanted, secondary, strict=True))


def request(control: int, unit: int) -> bytes:
    return bytes([0x10, control, unit, (control + unit) & 0xFF, 0x16])


def find_acknowledgement(stream: bytes) -> bool | None:
    """A level converter may add a stray byte as the line falls idle."""
    return stream.rstrip(b"\x00\xff").endswith(ACKNOWLEDGEMENT) or None


def find_reply(unit: int, stream: bytes, secondary: str = "F" * 16) -> Telegram | None:
    """The first sound long frame from this unit."""
    for head in re.finditer(rb"(?s)(?=\x68(.)\1\x68)", stream):
        frame = stream[head.start() : head.start() + head[1][0] + 6]
        body = frame[4:-2]
        is_sound = len(body) == head[1][0] >= 3 and frame[-2:] == bytes([sum(body) & 0xFF, 0x16])
        if is_sound and body[0] & 0x4F == 0x08 and unit in (body[1], SELECTED, ANY_UNIT):
            telegram = _fixed(body[1], body[3:]) if body[2] == _FIXED_DATA else _variable(frame)
            if fits(secondary, telegram.secondary):
                return telegram
    return None


def _variable(frame: bytes) -> Telegram:
    if frame[6] != _VARIABLE_DATA or len(frame) < 21 or 0 < frame[18] & 0x1F < 16:
        raise ReadError(Fault.REFUSED, "sends an error, or data that is encrypted or in an unknown structure")
    values: dict[str, Quantity] = {}
    has_more = False
    try:
        for record in meterbus.load(frame).records:  # pyright: ignore[reportAttributeAccessIssue]
            dif, *difes = record.dib.parts
            has_more |= dif == 0x1F
            vifs = [code & 0x7F for code in record.vib.parts]
            vifs = [0x100 + vifs[1], *vifs[2:]] if record.vib.parts[:1] == [0xFB] else vifs
            # Only instantaneous values of storage 0, tariff 0 and subunit 0: error states decode as plausible numbers.
            is_present = not (dif & 0x70 or any(dife & 0x7F for dife in difes))
            if is_present and vifs and vifs[1:] in ([], [_FORWARD_ONLY]):
                _note(values, VALUE_CODES, vifs[0], _number(dif & 0x0F, record.dataField), is_whole=dif & 0x0F != 5)
    except Exception as error:  # pyMeterBus raises whatever odd bytes lead it to
        raise ReadError(Fault.BAD_REPLY, f"sends records that cannot be decoded ({type(error).__name__})") from None
    return Telegram(values, frame[5], secondary_of(frame[7:15]), frame[16], has_more)


def _number(coding: int, field: Any) -> float | None:
    data = bytes(field.parts)
    if len(data) != {1: 1, 2: 2, 3: 3, 4: 4, 5: 4, 6: 6, 7: 8, 9: 1, 10: 2, 11: 3, 12: 4, 14: 6}.get(coding):
        return None
    if coding < 9:
        return field.decodeReal if coding == 5 else field.decodeInt
    # Digits above 9 spell an error, except for a leading F, which is the minus sign.
    return field.decodeBCD if re.fullmatch(r"f?\d+", data[::-1].hex()) else None


def _fixed(primary: int, data: bytes) -> Telegram:
    """The old fixed structure, which pyMeterBus rejects: number, access count, status, two units, two counters."""
    values: dict[str, Quantity] = {}
    if len(data) == 16 and not data[5] & 0xC3:  # sources differ on which bits mean "binary" and "of a past date"
        for unit, counter in ((data[6], data[8:12]), (data[7], data[12:])):
            digits = counter[::-1].hex()
            _note(values, _FIXED_CODES, unit & 0x3F, int(digits) if digits.isdecimal() else None)
    return Telegram(values, primary, status=data[5] & 0x1C if len(data) == 16 else 0)


def _note(
    values: dict[str, Quantity],
    codes: list[tuple[int, int, str, str, int]],
    code: int,
    number: float | None,
    is_whole: bool = True,
) -> None:
    for first, count, key, unit, power in codes:
        if number is not None and first <= code < first + count:
            step = 10.0 ** (power + code - first)
            values.setdefault(key, Quantity(number * step, unit, step if is_whole else None))
