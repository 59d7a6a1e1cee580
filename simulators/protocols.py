"""The device's side of the plain-text protocol, M-Bus and KMP, without I/O."""

import math
import re
import struct
import time
from functools import reduce
from itertools import zip_longest
from operator import and_

from ..devices import fuji, kmp, mbus
from ..devices.units import UNITS
from .device import SimulatedDevice, absent

Answer = tuple[int, SimulatedDevice | None, bytes]  # as in ModbusResponder.answer
_WAKE_BYTES, _AWAKE_S = 60, 10.0  # of an optical port; 2 s at 300 baud


class _Responder:
    def __init__(self, devices: list[SimulatedDevice]) -> None:
        self._devices = {device.unit: device for device in devices}

    @staticmethod
    def _values(device: SimulatedDevice) -> dict[object, tuple[float, str]] | None:
        """By key or id, each channel's raw value and unit; None while the device is silent."""
        if (layers := device.now()) is None:
            return None
        raw = {name: float(values[index]) for frames, index in layers for name, values in frames.items()}
        channels, lacking = device.profile.channels.items(), absent(layers)
        return {one.key or one.address: (raw[name], one.unit) for name, one in channels if name not in lacking}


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
            own = command.removeprefix("P")
            # It cannot say "no value". A flow or a volume gets a unit that nobody knows, and the rest no line.
            if own not in values and own not in ("DL", "DC", "DQH", "DV", "DI+", "DI-"):
                continue
            text = self._line(own, *values.get(own, (0.0, "") if own in ("DL", "DC") else (9999999.0, "none")))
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
                registers = b"".join(
                    self._register(id_, *values[id_], device.faults.whole_degrees) for id_ in ids if id_ in values
                )
                return used, device, kmp.frame(kmp.REPLY, kmp.GET_REGISTERS + registers)
        return used, None, b""

    @staticmethod
    def _register(id_: int, value: float, unit: str, whole_degrees: bool) -> bytes:
        code = next((code for code, name in kmp.UNIT_CODES.items() if name == unit.removeprefix("delta ")), 0)
        if not unit or (whole_degrees and unit == "C"):
            return struct.pack(">HBBBI", id_, code, 4, 0x80 if value < 0 else 0, round(abs(value)))
        thousandths = min(round(abs(value) * 1000), 2**32 - 1)
        return struct.pack(">HBBBI", id_, code, 4, 0xC3 if value < 0 else 0x43, thousandths)


class MbusResponder(_Responder):
    """Meters that answer at once do so on top of each other."""

    def __init__(self, devices: list[SimulatedDevice]) -> None:
        self._numbers = {
            device: "".join(
                own if given == "F" else given
                for own, given in zip(f"{10_000_001 + place}2D2C0104", device.access.secondary or "F" * 16, strict=True)
            )
            for place, device in enumerate(devices)
        }
        self._selected: list[SimulatedDevice] = []
        self._sent: dict[SimulatedDevice, tuple[int, int]] = {}  # the last request's control byte, and its telegram
        self._wake_bytes, self._awake_until = 0, 0.0

    def answer(self, stream: bytes) -> Answer:
        if count := len(stream) - len(stream.lstrip(b"\x55")):
            self._hear_wake_up(count)
            return count, None, b""
        is_selection = stream.startswith(mbus.selection("F" * 16)[: min(len(stream), 7)])
        if len(stream) < (size := 17 if is_selection else 5):
            return 0, None, b""
        awake = [one for one in self._numbers if not one.access.wake or time.monotonic() < self._awake_until]
        if is_selection and stream[:size] == mbus.selection(wanted := mbus.secondary_of(stream[7:15])):
            self._selected = asked = [one for one in awake if mbus.fits(wanted, self._numbers[one])]
            control = stream[4]
        elif stream[:size] == mbus.request(control := stream[1], unit := stream[2]):
            asked = (
                self._selected if unit == mbus.SELECTED else [one for one in awake if unit in (one.unit, mbus.ANY_UNIT)]
            )
            self._selected = [] if (control, unit) == (mbus.RESET, mbus.SELECTED) else self._selected
        else:
            return 1, None, b""
        replies = [reply for one in asked if (reply := self._reply(one, control))]
        merged = bytes(reduce(and_, column) for column in zip_longest(*replies, fillvalue=0xFF))
        return size, asked[0] if asked else None, merged

    def _hear_wake_up(self, count: int) -> None:
        self._wake_bytes += count
        if self._wake_bytes >= _WAKE_BYTES:
            self._wake_bytes = 0
            self._awake_until = time.monotonic() + _AWAKE_S

    def _reply(self, device: SimulatedDevice, control: int) -> bytes:
        device.requests[control] += 1
        if (values := self._values(device)) is None:
            return b""
        if control | mbus.NEXT_BIT != mbus.ASK:
            if control == mbus.RESET:
                self._sent.pop(device, None)
            return mbus.ACKNOWLEDGEMENT
        faults, number = device.faults, self._numbers[device]
        if device.is_exchanged:
            number = f"9{number[1:]}"
        records, size = (
            [self._record(str(key), *one, faults.whole_degrees) for key, one in values.items()],
            faults.records_per_telegram,
        )
        before, place = self._sent.get(device, (control, 0))
        place = (place + (control != before)) % max(math.ceil(len(records) / size), 1)
        self._sent[device] = control, place
        head = bytes([0x08, device.unit, 0x72]) + bytes.fromhex(number[:8])[::-1] + bytes.fromhex(number[8:])
        more = b"\x1f" if size * (place + 1) < len(records) else b""
        return mbus.long_frame(
            head + bytes([place, faults.status, 0, 0]) + b"".join(records[size * place :][:size]) + more
        )

    @staticmethod
    def _record(key: str, value: float, unit: str, whole_degrees: bool) -> bytes:
        """As a 48-bit integer, in the finest unit that the standard has for it."""
        code, _, _, own, power = next(row for row in mbus.VALUE_CODES if row[2] == key.replace("cooling", "energy"))
        coarser = 3 if whole_degrees and own == "C" else 0
        number = round(value * UNITS[unit].scale / UNITS[own].scale / 10.0 ** (power + coarser))
        codes = [code | 0x80, 0x3C] if key == "cooling" else [code + coarser]
        return bytes([0x06, *codes]) + number.to_bytes(6, "little", signed=True)
