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


def frame(start: bytes, body: bytes) -> bytes:
    body += binascii.crc_hqx(body, 0).to_bytes(2)
    return start + re.sub(rb"[\x06\r\x1b\x40\x80]", lambda special: bytes([0x1B, special[0][0] ^ 0xFF]), body) + STOP


def bodies(start: bytes, stream: bytes) -> list[bytes]:
    """Of every sound frame that begins so."""
    found = []
    for stuffed in re.findall(re.escape(start) + rb"([^\r\x40\x80]{4,})\r", stream):
        body = re.sub(rb"(?s)\x1b(.)", lambda escaped: bytes([escaped[1][0] ^ 0xFF]), stuffed)
        if binascii.crc_hqx(body, 0) == 0:
            found.append(body[:-2])
    return found


def request(ids: Sequence[int]) -> bytes:
    return frame(REQUEST, GET_REGISTERS + struct.pack(f">B{len(ids)}H", len(ids), *ids))


def find_reply(ids: Sequence[int], stream: bytes) -> dict[int, Quantity] | None:
    """By id. A meter leaves out the registers that it does not have."""
    for body in bodies(REPLY, stream):
        if (
            body.startswith(GET_REGISTERS)
            and (values := _registers(body[2:])) is not None
            and values.keys() <= set(ids)
        ):
            return values
    return None


def _registers(data: bytes) -> dict[int, Quantity] | None:
    values = {}
    while data:
        if len(data) < 5 or not 0 < data[3] <= min(8, len(data) - 5):
            return None
        id_, unit, size, signs = struct.unpack_from(">HBBB", data)
        mantissa, power = int.from_bytes(data[5 : 5 + size]), 10 ** (signs & 0x3F)
        value = mantissa / power if signs & 0x40 else float(mantissa * power)
        values[id_] = Quantity(
            -value if signs & 0x80 else value,
            UNIT_CODES.get(unit, f"code 0x{unit:02X}"),
            1 / power if signs & 0x40 else power,
        )
        data = data[5 + size :]
    return values
