"""The device's side of Modbus, without I/O."""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymodbus.framer import FramerAscii, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from ..devices.link import Framing
from ..devices.modbus import register_spans, wire_positions
from .device import ABSENT_SUFFIX, RawValues, SimulatedDevice, absent_channels
from .faults import BusFaults

_FRAMERS = {"tcp": FramerSocket, "rtu": FramerRTU, "ascii": FramerAscii}
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3


class ModbusResponder:
    """The Modbus units on one line that share a framing."""

    def __init__(self, framing: Framing, devices: list[SimulatedDevice], faults: BusFaults) -> None:
        self._framer = _FRAMERS[framing](DecodePDU(True))
        self._maps = {device.unit: RegisterMap(device) for device in devices}
        self._faults = faults

    def answer(self, stream: bytes) -> tuple[int, SimulatedDevice | None, bytes]:
        """Answer the first request in the stream. Return its length (0 if incomplete), its device, and the reply."""
        used, unit, transaction, pdu = self._framer.decode(stream)
        if not pdu or unit not in self._maps:
            return used, None, b""
        registers = self._maps[unit]
        registers.device.requests[pdu[0]] += 1
        reply = registers.answer(pdu)
        as_unit = unit if self._faults.reply_unit is None else self._faults.reply_unit
        foreign_traffic = b""
        if self._faults.second_master and registers.device.requests.total() % self._faults.second_master == 0:
            # Another master asks for as many registers, two further on, and is answered first.
            foreign_pdu = pdu[:1] + (int.from_bytes(pdu[1:3]) + 2).to_bytes(2) + pdu[3:]
            foreign_traffic = self._framer.encode(foreign_pdu, unit, 0) + self._framer.encode(
                registers.answer(foreign_pdu), unit, 0
            )
        return used, registers.device, reply and foreign_traffic + self._framer.encode(reply, as_unit, transaction)


class RegisterMap:
    """A device's channels as registers. Those between its channels read 0; those past the last are refused."""

    def __init__(self, device: SimulatedDevice) -> None:
        self.device = device
        self._spans = {span.name: span for span in register_spans(device.profile, list(device.profile.channels))}
        self._ends = {3: 0, 4: 0}
        for span in self._spans.values():
            self._ends[span.function] = max(self._ends[span.function], span.address + span.count_)
        self._bytes = np.zeros(2 * sum(self._ends.values()), np.uint8)
        self._layouts: dict[int, tuple[RawValues, NDArray[Any], NDArray[Any], NDArray[Any]]] = {}

    def answer(self, pdu: bytes) -> bytes:
        """Return the reply to a request's PDU, or no bytes if the device is silent."""
        if (layers := self.device.current_layers()) is None:
            return b""
        function, faults = pdu[0], self.device.faults
        exception = faults.next_exceptions.pop(0) if faults.next_exceptions else faults.exception
        if exception or not self._ends.get(function) or len(pdu) != 5:
            return bytes([function | 0x80, exception or _ILLEGAL_FUNCTION])
        address, count = struct.unpack(">HH", pdu[1:])
        if not 0 < count <= 125:
            return bytes([function | 0x80, _ILLEGAL_VALUE])
        is_refused = max(address, faults.refused_registers.start) < min(address + count, faults.refused_registers.stop)
        ends = (address, address + count)
        if faults.ignores_halves and any(
            span.address < end < span.address + span.count_ for span in self._spans.values() for end in ends
        ):
            return b""
        for span in map(self._spans.__getitem__, absent_channels(layers)):
            is_refused |= span.function == function and address - span.count_ < span.address < address + count
        if is_refused or address + count > self._ends[function]:
            return bytes([function | 0x80, _ILLEGAL_ADDRESS])
        for depth, (raw_values, index) in enumerate(layers):
            if depth not in self._layouts or self._layouts[depth][0] is not raw_values:
                self._layouts[depth] = raw_values, *self._lay_out(raw_values)
            _, positions, kept_bits, table = self._layouts[depth]
            self._bytes[positions] = self._bytes[positions] & kept_bits | table[index]
        start = self._start(function, address)
        return bytes([function, 2 * count]) + self._bytes[start : start + 2 * count].tobytes()

    def _start(self, function: int, address: int) -> int:
        """Return a register's offset in the bytes, which hold the holding registers and then the input registers."""
        return 2 * (address + (self._ends[3] if function == 4 else 0))

    def _lay_out(self, raw_values: RawValues) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Return which bytes these raw values set, which of their bits belong to other channels, and the bytes per
        moment.
        """
        columns: dict[int, tuple[int, NDArray[Any]]] = {}
        for name, raw in raw_values.items():
            if name.endswith(ABSENT_SUFFIX):
                continue
            span, mask = self._spans[name], self.device.profile.channels[name].mask or -1
            little_endian = np.ascontiguousarray(raw).view(np.uint8).reshape(len(raw), -1)
            for byte, offset in enumerate(wire_positions(span.order, 2 * span.count_)):
                position = self._start(span.function, span.address) + offset
                own_bits = mask >> 8 * byte & 0xFF
                taken_bits, values = columns.get(position, (0, np.uint8(0)))
                columns[position] = (
                    taken_bits | own_bits,
                    values & (own_bits ^ 0xFF) | little_endian[:, byte] & own_bits,
                )
        kept_bits = np.array([taken_bits ^ 0xFF for taken_bits, _ in columns.values()], np.uint8)
        return (np.array(list(columns)), kept_bits, np.array([values for _, values in columns.values()]).T.copy())
