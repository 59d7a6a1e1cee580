"""The device's side of the plain-text protocol, M-Bus and KMP, without I/O."""

import re
import struct

from ..devices import fuji, kmp, mbus
from ..devices.units import UNITS
from .device import SimulatedDevice

Answer = tuple[int, SimulatedDevice | None, bytes]  # as in ModbusResponder.answer


class _Responder:
    def __init__(self, devices: list[SimulatedDevice]) -> None:
        self._devices = {device.unit: device for device in devices}

    @staticmethod
    def _values(device: SimulatedDevice) -> dict[object, tuple[float, str]] | None:
        """By key or id, each channel's raw value and unit; None while the device is silent."""
        if (layers := device.now()) is None:
            return None
        raw = {name: float(values[index]) for frames, index in layers for name, values in frames.items()}
        return {one.key or one.address: (raw[name], one.unit) for name, one in device.profile.channels.items()}


class FujiResponder(_Responder):
    def answer(self, stream: bytes) -> Answer:
        line, end, _ = stream.partition(b"\r")
        found = re.fullmatch(r"\n?W(\d+)(.*)", line.decode("ascii", "replace"))
        used = len(line) + 1 if end else 0
        if not (end and found and (device := self._devices.get(int(found[1])))):
            return used, None, b""
        commands = found[2].split("&")
        device.requests.update(command.removeprefix("P") for command in commands)
        if (values := self._values(device)) is None:
            return used, device, b""
        reply = b""
        for command in commands:
            text = self._line(command.removeprefix("P"), *values.get(command.removeprefix("P"), (0.0, "")))
            reply += (fuji.checked(text) if command.startswith("P") else text) + b"\r\n"
        return used, device, reply

    @staticmethod
    def _line(command: str, value: float, unit: str) -> bytes:
        if command == "DC":
            return "".join(one for bit, one in enumerate(fuji.STATUS_LETTERS) if int(value) >> bit & 1).encode() or b"R"
        if command == "DL":
            return b"UP:80.0,DN:80.0,Q=%02d" % value
        if command in ("DI+", "DI-"):
            return f"{int(value):+08d}E+0{unit} ".encode()
        return f"{value:+.6E}{unit if command in ('DQH', 'DV') else ''}".encode()


class KmpResponder(_Responder):
    def answer(self, stream: bytes) -> Answer:
        used, device = stream.find(kmp.STOP) + 1, next(iter(self._devices.values()))  # an optical head sees one meter
        for body in kmp.bodies(kmp.REQUEST, stream[:used]):
            device.requests[body[1]] += 1
            if body.startswith(kmp.GET_REGISTERS) and (values := self._values(device)) is not None:
                ids = [int.from_bytes(body[start : start + 2]) for start in range(3, len(body), 2)]
                registers = b"".join(self._register(id_, *values[id_]) for id_ in ids if id_ in values)
                return used, device, kmp.frame(kmp.REPLY, kmp.GET_REGISTERS + registers)
        return used, None, b""

    @staticmethod
    def _register(id_: int, value: float, unit: str) -> bytes:
        code = next((code for code, name in kmp.UNIT_CODES.items() if name == unit), 0)
        thousandths = min(round(abs(value) * 1000), 2**32 - 1)
        return struct.pack(">HBBBI", id_, code, 4, 0x43 | 0x80 * (value < 0), thousandths)


class MbusResponder(_Responder):
    def answer(self, stream: bytes) -> Answer:
        if len(stream) < 5:
            return 0, None, b""
        control, unit = stream[1:3]
        if stream[:5] != mbus.request(control, unit):
            return 1, None, b""
        device = next(iter(self._devices.values())) if unit == mbus.ANY_UNIT else self._devices.get(unit)
        if device is None:
            return 5, None, b""
        device.requests[control] += 1
        if (values := self._values(device)) is None:
            return 5, device, b""
        if control == mbus.RESET:
            return 5, device, mbus.ACKNOWLEDGEMENT
        records = b"".join(self._record(str(key), *value) for key, value in values.items())
        body = bytes([0x08, device.unit, 0x72]) + bytes.fromhex("01000000 0000 01 04 00 00 0000") + records
        return 5, device, bytes([0x68, len(body), len(body), 0x68]) + body + bytes([sum(body) & 0xFF, 0x16])

    @staticmethod
    def _record(key: str, value: float, unit: str) -> bytes:
        """As a 48-bit integer, in the finest unit that the standard has for it."""
        code, _, _, own, power = next(row for row in mbus.VALUE_CODES if row[2] == key)
        number = round(value * UNITS[unit].scale / UNITS[own].scale / 10.0**power)
        return bytes([0x06, code]) + number.to_bytes(6, "little", signed=True)
