"""Kamstrup's meter protocol, without I/O. Only "get register" is ever sent."""

import binascii
import re
import struct
from collections.abc import Sequence

from .readings import Quantity

REQUEST, REPLY, STOP = b"\x80", b"\x40", b"\r"
GET_REGISTERS = b"\x3f\x10"  # the heat meter's address, and the command
MAX_REGISTERS = 8
UNIT_CODES = {
    0x01: "Wh", 0x02: "kWh", 0x03: "MWh", 0x04: "GWh", 0x06: "kJ", 0x07: "MJ", 0x08: "GJ", 0x0A: "kcal", 0x0B: "Mcal",
    0x0C: "Gcal", 0x15: "W", 0x16: "kW", 0x17: "MW", 0x25: "C", 0x26: "K", 0x27: "l", 0x28: "m3", 0x29: "l/h",
    0x2A: "m3/h",
}  # fmt: skip


def build_frame(start: bytes, body: bytes) -> bytes:
    """Return a frame around this body: the start byte, the body and its CRC with special bytes escaped, and the stop
    byte.
    """
    body += binascii.crc_hqx(body, 0).to_bytes(2)
    return start + re.sub(rb"[\x06\r\x1b\x40\x80]", lambda special: bytes([0x1B, special[0][0] ^ 0xFF]), body) + STOP


def find_bodies(start: bytes, stream: bytes) -> list[bytes]:
    """Return the body of every valid frame in the stream that has this start byte."""
    valid_bodies = []
    for stuffed in re.findall(re.escape(start) + rb"([^\r\x40\x80]{4,})\r", stream):
        body = re.sub(rb"(?s)\x1b(.)", lambda escaped: bytes([escaped[1][0] ^ 0xFF]), stuffed)
        if binascii.crc_hqx(body, 0) == 0:
            valid_bodies.append(body[:-2])
    return valid_bodies


def build_request(ids: Sequence[int]) -> bytes:
    """Return the request for these registers."""
    return build_frame(REQUEST, GET_REGISTERS + struct.pack(f">B{len(ids)}H", len(ids), *ids))


def find_reply(ids: Sequence[int], stream: bytes) -> dict[int, Quantity] | None:
    """Return the quantities by register id, or None if the reply has not arrived.

    A meter leaves out the registers that it does not have.
    """
    for body in find_bodies(REPLY, stream):
        if not body.startswith(GET_REGISTERS):
            continue
        values = _parse_registers(body[2:])
        if values is not None and values.keys() <= set(ids):
            return values
    return None


def _parse_registers(data: bytes) -> dict[int, Quantity] | None:
    """Parse a reply's registers, or return None if they are malformed.

    Each has its id, a unit code, the mantissa's size, a byte with two signs and the exponent, and the mantissa.
    """
    values = {}
    while data:
        if len(data) < 5 or not 0 < data[3] <= min(8, len(data) - 5):
            return None
        id_, unit, size, signs = struct.unpack_from(">HBBB", data)
        mantissa, power = int.from_bytes(data[5 : 5 + size]), 10 ** (signs & 0x3F)
        is_negative, has_negative_exponent = signs & 0x80, signs & 0x40
        value = mantissa / power if has_negative_exponent else float(mantissa * power)
        step = 1 / power if has_negative_exponent else power
        values[id_] = Quantity(-value if is_negative else value, UNIT_CODES.get(unit, f"code 0x{unit:02X}"), step)
        data = data[5 + size :]
    return values
