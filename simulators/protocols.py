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
from .device import SimulatedDevice, absent_channels

Answer = tuple[int, SimulatedDevice | None, bytes]  # as in ModbusResponder.answer
_WAKE_BYTES, _AWAKE_S = 60, 10.0  # of an optical port: the bytes that wake it (2 s at 300 baud), and for how long


class _Responder:
    """The base of the simulated protocols: it holds the devices on one bus, by unit."""

    def __init__(self, devices: list[SimulatedDevice]) -> None:
        self._devices = {device.unit: device for device in devices}

    @staticmethod
    def _current_values(device: SimulatedDevice) -> dict[object, tuple[float, str]] | None:
        """Return each channel's raw value and unit by its key or id, or None while the device is silent."""
        if (layers := device.current_layers()) is None:
            return None
        raw = {name: float(values[index]) for raw_values, index in layers for name, values in raw_values.items()}
        channels, absent_names = device.profile.channels.items(), absent_channels(layers)
        return {channel.source_key: (raw[name], channel.unit) for name, channel in channels if name not in absent_names}


class FujiResponder(_Responder):
    """The meters on one line that speak the TUF-2000's plain-text protocol."""

    def answer(self, stream: bytes) -> Answer:
        """Answer the first request in the stream. Return its length (0 if incomplete), its device, and the reply."""
        line, end, _ = stream.partition(b"\r")
        match = re.fullmatch(r"\n?W(\d+)(.*)", line.decode("ascii", "replace"))
        used = len(line) + 1 if end else 0
        if not (end and match and (device := self._devices.get(int(match[1])))):
            return used, None, b""
        commands = match[2].split("&")
        device.requests.update(command.removeprefix("P") for command in commands)
        if (values := self._current_values(device)) is None:
            return used, device, b""
        reply = b""
        for command in commands:
            name = command.removeprefix("P")
            # It cannot say "no value". A flow or a volume gets a unit that nobody knows, and the rest no line.
            if name not in values and name not in ("DL", "DC", "DQH", "DV", "DI+", "DI-"):
                continue
            placeholder = (0.0, "") if name in ("DL", "DC") else (9999999.0, "none")
            text = self._line(name, *values.get(name, placeholder))
            reply += (fuji.with_checksum(text) if command.startswith("P") else text) + b"\r\n"
        return used, device, reply

    @staticmethod
    def _line(command: str, value: float, unit: str) -> bytes:
        if command == "DC":
            return (
                "".join(letter for bit, letter in enumerate(fuji.STATUS_LETTERS) if int(value) >> bit & 1).encode()
                or b"R"
            )
        if command == "DL":
            return b"UP:80.0,DN:80.0,Q=%02d" % value
        if command in ("DI+", "DI-"):
            return f"{int(value):+08d}E+0{unit} ".encode()
        return f"{value:+.6E}{unit if command in ('DQH', 'DV') else ''}".encode()


class KmpResponder(_Responder):
    """A Kamstrup meter behind an optical head."""

    def answer(self, stream: bytes) -> Answer:
        """Answer the first request in the stream. Return its length (0 if incomplete), its device, and the reply."""
        used, device = stream.find(kmp.STOP) + 1, next(iter(self._devices.values()))  # an optical head sees one meter
        for body in kmp.find_bodies(kmp.REQUEST, stream[:used]):
            device.requests[body[1]] += 1
            if body.startswith(kmp.GET_REGISTERS) and (values := self._current_values(device)) is not None:
                ids = [int.from_bytes(body[start : start + 2]) for start in range(3, len(body), 2)]
                registers = b"".join(
                    self._register(id_, *values[id_], device.faults.whole_degrees) for id_ in ids if id_ in values
                )
                return used, device, kmp.build_frame(kmp.REPLY, kmp.GET_REGISTERS + registers)
        return used, None, b""

    @staticmethod
    def _register(id_: int, value: float, unit: str, whole_degrees: bool) -> bytes:
        code = next((code for code, name in kmp.UNIT_CODES.items() if name == unit.removeprefix("delta ")), 0)
        if not unit or (whole_degrees and unit == "C"):
            return struct.pack(">HBBBI", id_, code, 4, 0x80 if value < 0 else 0, round(abs(value)))
        thousandths = min(round(abs(value) * 1000), 2**32 - 1)
        return struct.pack(">HBBBI", id_, code, 4, 0xC3 if value < 0 else 0x43, thousandths)


class MbusResponder(_Responder):
    """The M-Bus meters on one line. Where several answer at once, their replies collide as on a real bus."""

    def __init__(self, devices: list[SimulatedDevice]) -> None:
        self._secondaries = {
            device: "".join(
                default_digit if stated_digit == "F" else stated_digit
                for default_digit, stated_digit in zip(
                    f"{10_000_001 + index}2D2C0104", device.access.secondary or "F" * 16, strict=True
                )
            )
            for index, device in enumerate(devices)
        }
        self._selected: list[SimulatedDevice] = []
        self._sent: dict[SimulatedDevice, tuple[int, int]] = {}  # the last request's control byte, and its telegram
        self._wake_bytes, self._awake_until = 0, 0.0

    def answer(self, stream: bytes) -> Answer:
        """Answer the first request in the stream. Return its length (0 if incomplete), its device, and the reply."""
        if count := len(stream) - len(stream.lstrip(b"\x55")):
            self._hear_wake_up(count)
            return count, None, b""
        is_selection = stream.startswith(mbus.selection_frame("F" * 16)[: min(len(stream), 7)])
        size = 17 if is_selection else 5
        if len(stream) < size:
            return 0, None, b""
        awake = [
            device for device in self._secondaries if not device.access.wake or time.monotonic() < self._awake_until
        ]
        if is_selection and stream[:size] == mbus.selection_frame(wanted := mbus.parse_secondary(stream[7:15])):
            self._selected = addressed = [
                device for device in awake if mbus.matches_secondary(wanted, self._secondaries[device])
            ]
            control = stream[4]
        elif stream[:size] == mbus.short_frame(stream[1], stream[2]):
            control, unit = stream[1], stream[2]
            if unit == mbus.SELECTED:
                addressed = self._selected
                if control == mbus.RESET:
                    self._selected = []
            else:
                addressed = [device for device in awake if unit in (device.unit, mbus.ANY_UNIT)]
        else:
            return 1, None, b""
        replies = [reply for device in addressed if (reply := self._reply(device, control))]
        merged = bytes(reduce(and_, column) for column in zip_longest(*replies, fillvalue=0xFF))
        return size, addressed[0] if addressed else None, merged

    def _hear_wake_up(self, count: int) -> None:
        self._wake_bytes += count
        if self._wake_bytes >= _WAKE_BYTES:
            self._wake_bytes = 0
            self._awake_until = time.monotonic() + _AWAKE_S

    def _reply(self, device: SimulatedDevice, control: int) -> bytes:
        """Return one meter's reply to this control byte: an acknowledgement, a telegram, or no bytes."""
        device.requests[control] += 1
        if (values := self._current_values(device)) is None:
            return b""
        if control | mbus.FRAME_COUNT_BIT != mbus.REQUEST_DATA:
            if control == mbus.RESET:
                self._sent.pop(device, None)
            return mbus.ACKNOWLEDGEMENT
        faults, secondary = device.faults, self._secondaries[device]
        if device.is_exchanged:
            secondary = f"9{secondary[1:]}"
        records = [self._record(str(key), value, unit, faults.whole_degrees) for key, (value, unit) in values.items()]
        size = faults.records_per_telegram
        last_control, telegram_index = self._sent.get(device, (control, 0))
        telegram_index = (telegram_index + (control != last_control)) % max(math.ceil(len(records) / size), 1)
        self._sent[device] = control, telegram_index
        head = bytes([0x08, device.unit, 0x72]) + bytes.fromhex(secondary[:8])[::-1] + bytes.fromhex(secondary[8:])
        more = b"\x1f" if size * (telegram_index + 1) < len(records) else b""
        return mbus.long_frame(
            head
            + bytes([telegram_index, faults.status, 0, 0])
            + b"".join(records[size * telegram_index :][:size])
            + more
        )

    @staticmethod
    def _record(key: str, value: float, unit: str, whole_degrees: bool) -> bytes:
        """Return a data record with a 48-bit integer, in the finest unit that the standard has for this key."""
        key, *qualifiers = key.split(", ")
        numbers = {name: int(number) for name, number in map(str.split, qualifiers)}
        tariff, subunit = numbers.get("tariff", 0), numbers.get("subunit", 0)
        header = [0x06]
        while tariff or subunit:
            header[-1] |= 0x80
            header.append((tariff & 3) << 4 | (subunit & 1) << 6)
            tariff, subunit = tariff >> 2, subunit >> 1
        code, _, _, record_unit, power = next(
            row for row in mbus.VALUE_CODES if row[2] == key.replace("cooling", "energy")
        )
        coarser = 3 if whole_degrees and record_unit == "C" else 0
        number = round(value * UNITS[unit].scale / UNITS[record_unit].scale / 10.0 ** (power + coarser))
        codes = [code | 0x80, 0x3C] if key == "cooling" else [code + coarser]
        return bytes([*header, *codes]) + number.to_bytes(6, "little", signed=True)
