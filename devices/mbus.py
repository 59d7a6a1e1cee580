"""Wired M-Bus, without I/O. pyMeterBus takes a reply apart; which records to believe is decided here."""

import math
import re
from typing import Any, NamedTuple

import meterbus

from .profile import record_key
from .readings import Fault, Quantity, ReadError

RESET, REQUEST_DATA = 0x40, 0x7B  # SND_NKE, which only restarts the link at the first telegram, and REQ_UD2
FRAME_COUNT_BIT = 0x20  # toggled to ask for the next telegram, and kept to ask for the same again
ACKNOWLEDGEMENT = b"\xe5"
SELECTED, ANY_UNIT = 253, 254  # the addresses of the meter selected by its secondary address, and of every meter
MAX_FRAME_BYTES = 261
SELECT = bytes([0x73, SELECTED, 0x52])  # a SND_UD that only names a meter, and changes nothing in it
WAKE_UP_S, AWAKE_AFTER_BITS = 2.2, 200  # of the byte 0x55 at 8N1, and the pause after it, by EN 1434-3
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
# The extensions of a value's code. Any other makes it another quantity, such as a limit or a pulse's worth.
_NO_ERROR, _FORWARD_ONLY, _BACKWARD_ONLY = 0x00, 0x3B, 0x3C  # a meter that counts both gives heat and cooling so
_FACTORS = {code: 10.0 ** (code - 0x76) for code in range(0x70, 0x78)} | {0x7D: 1000.0}
_NO_VALUE = {*range(0x01, 0x20), *range(0x78, 0x7C)}  # an error's code, or an offset for another record
_DURING_AN_ERROR, _REAL = 0x30, 5  # in a record's first byte
_STORAGE_BITS = 0x0F  # in each extension of that byte, which also has two bits of the tariff and one of the subunit


class StatusCondition(NamedTuple):
    """A condition that a meter reports where its status byte, under `mask`, equals `value`."""

    mask: int
    value: int
    description: str
    error: str = ""  # its name in `accept_status`, if it voids the readings


_STATUS_CONDITIONS = (
    StatusCondition(0x04, 0x04, "a low battery"),
    StatusCondition(0x08, 0x08, "a permanent error", "permanent"),
    StatusCondition(0x10, 0x10, "a temporary error", "temporary"),
    StatusCondition(0x03, 0x02, "an application error", "application"),
    StatusCondition(0x03, 0x03, "an abnormal condition"),
)


class Telegram(NamedTuple):
    """One decoded reply of a meter."""

    values: dict[str, Quantity]  # by `record_key`; current values only, no stored ones
    primary: int
    secondary: str | None = None  # as 16 digits: number, maker, version and medium
    status: int = 0
    has_more: bool = False
    invalid_keys: frozenset[str] = frozenset()  # their records have no value, and no later record may stand in

    @property
    def conditions(self) -> list[StatusCondition]:
        """The conditions that the status byte reports."""
        return [condition for condition in _STATUS_CONDITIONS if self.status & condition.mask == condition.value]


def long_frame(body: bytes) -> bytes:
    """Return a long frame around this body."""
    return bytes([0x68, len(body), len(body), 0x68]) + body + bytes([sum(body) & 0xFF, 0x16])


def selection_frame(secondary: str) -> bytes:
    """Return the frame that selects the meters with this secondary address. An F stands for any digit."""
    return long_frame(SELECT + bytes.fromhex(secondary[:8])[::-1] + bytes.fromhex(secondary[8:]))


def parse_secondary(header: bytes) -> str:
    """Return the 16 digits of the secondary address with which this header begins."""
    return (header[3::-1] + header[4:8]).hex().upper()


def matches_secondary(wanted: str, secondary: str | None) -> bool:
    """Return whether a secondary address matches the wanted one, in which an F stands for any digit.

    A telegram without a secondary address matches any.
    """
    return secondary is None or all(
        wanted_digit in ("F", digit) for wanted_digit, digit in zip(wanted, secondary, strict=True)
    )


def short_frame(control: int, unit: int) -> bytes:
    """Return the short frame that sends this control byte to a unit."""
    return bytes([0x10, control, unit, (control + unit) & 0xFF, 0x16])


def find_acknowledgement(stream: bytes) -> bool | None:
    """Return True if the stream ends with an acknowledgement, else None.

    A level converter may add a stray byte as the line falls idle.
    """
    return stream.rstrip(b"\x00\xff").endswith(ACKNOWLEDGEMENT) or None


def find_reply(unit: int, stream: bytes, secondary: str = "F" * 16) -> Telegram | None:
    """Return the first valid long frame from this unit as a telegram, or None if none has arrived."""
    for head in re.finditer(rb"(?s)(?=\x68(.)\1\x68)", stream):
        length = head[1][0]
        frame = stream[head.start() : head.start() + length + 6]
        body = frame[4:-2]
        is_valid = len(body) == length and length >= 3 and frame[-2:] == bytes([sum(body) & 0xFF, 0x16])
        is_data_reply = is_valid and body[0] & 0x4F == 0x08  # RSP_UD
        if is_data_reply and unit in (body[1], SELECTED, ANY_UNIT):
            telegram = _parse_fixed_data(body[1], body[3:]) if body[2] == _FIXED_DATA else _parse_variable_data(frame)
            if matches_secondary(secondary, telegram.secondary):
                return telegram
    return None


def _parse_variable_data(frame: bytes) -> Telegram:
    """Parse a frame in the variable data structure. Of several records for one key, the first counts."""
    if frame[6] != _VARIABLE_DATA or len(frame) < 21 or 0 < frame[18] & 0x1F < 16:
        raise ReadError(Fault.REFUSED, "sends an error, or data that is encrypted or in an unknown structure")
    first_by_key: dict[str, Quantity | None] = {}
    has_more = False
    try:
        for record in meterbus.load(frame).records:  # pyright: ignore[reportAttributeAccessIssue]
            has_more |= record.dib.parts[0] == 0x1F
            if entry := _parse_current_value(record):
                first_by_key.setdefault(*entry)
    except Exception as error:  # pyMeterBus raises whatever odd bytes lead it to
        raise ReadError(Fault.BAD_REPLY, f"sends records that cannot be decoded ({type(error).__name__})") from None
    values = {key: quantity for key, quantity in first_by_key.items() if quantity}
    return Telegram(
        values, frame[5], parse_secondary(frame[7:15]), frame[16], has_more, frozenset(first_by_key.keys() - values)
    )


def _parse_current_value(record: Any) -> tuple[str, Quantity | None] | None:
    """Return a record's key and value if it is an instantaneous one of storage 0.

    The value is None if the record marks it as invalid.
    """
    dif, *difes = record.dib.parts
    vifs = [code & 0x7F for code in record.vib.parts]
    if not vifs or dif & 0x70 not in (0, _DURING_AN_ERROR) or any(dife & _STORAGE_BITS for dife in difes):
        return None
    code, *extensions = [0x100 + vifs[1], *vifs[2:]] if record.vib.parts[0] == 0xFB else vifs
    number = _decode_number(dif & 0x0F, record.dataField)
    factor = math.prod(_FACTORS.get(extension, 1) for extension in extensions)
    if (entry := _look_up_code(VALUE_CODES, code, number or 0, factor)) is None:
        return None
    key, quantity = entry
    other_extensions = set(extensions) - {_NO_ERROR, _FORWARD_ONLY, *_FACTORS, *_NO_VALUE}
    if key == "energy" and other_extensions == {_BACKWARD_ONLY}:
        key, quantity = "cooling", quantity._replace(value=abs(quantity.value))
    elif other_extensions:
        return None
    tariff = sum((dife >> 4 & 3) << 2 * place for place, dife in enumerate(difes))
    subunit = sum((dife >> 6 & 1) << place for place, dife in enumerate(difes))
    key = record_key(key, tariff, subunit)
    # A value during an error decodes as a plausible number.
    if number is None or dif & _DURING_AN_ERROR or _NO_VALUE.intersection(extensions):
        return key, None
    return key, quantity._replace(step=None) if dif & 0x0F == _REAL else quantity


def _decode_number(coding: int, field: Any) -> float | None:
    """Return a data field's number by its coding in the DIF, or None if it holds none."""
    data = bytes(field.parts)
    if len(data) != {1: 1, 2: 2, 3: 3, 4: 4, 5: 4, 6: 6, 7: 8, 9: 1, 10: 2, 11: 3, 12: 4, 14: 6}.get(coding):
        return None
    if coding < 9:
        return field.decodeReal if coding == _REAL else field.decodeInt
    # Digits above 9 spell an error, except for a leading F, which is the minus sign.
    return field.decodeBCD if re.fullmatch(r"f?\d+", data[::-1].hex()) else None


def _parse_fixed_data(primary: int, data: bytes) -> Telegram:
    """Parse the old fixed structure, which pyMeterBus rejects: number, access count, status, two units,
    two counters.
    """
    values: dict[str, Quantity] = {}
    if len(data) == 16 and not data[5] & 0xC3:  # sources differ on which bits mean "binary" and "of a past date"
        for unit, counter in ((data[6], data[8:12]), (data[7], data[12:])):
            digits = counter[::-1].hex()
            if digits.isdecimal() and (entry := _look_up_code(_FIXED_CODES, unit & 0x3F, int(digits))):
                values.setdefault(*entry)
    return Telegram(values, primary, status=data[5] & 0x1C if len(data) == 16 else 0)


def _look_up_code(
    codes: list[tuple[int, int, str, str, int]], code: int, number: float, factor: float = 1
) -> tuple[str, Quantity] | None:
    """Return the key and the quantity that a number has under this value code, or None for an unknown code."""
    for first, count, key, unit, power in codes:
        if first <= code < first + count:
            step = 10.0 ** (power + code - first) * factor
            return key, Quantity(number * step, unit, step)
    return None
