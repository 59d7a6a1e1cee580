"""The drivers for the protocols whose replies carry numbers with units, not registers: Fuji, KMP and M-Bus."""

import json
import math
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import aclosing, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from . import fuji, kmp
from .device_info import SERIAL, DeviceInfo
from .link import LineSettings, Link, UnansweredError
from .profile import NUMPY_TYPE, Channel, Profile
from .readings import Fault, Fields, Quantity, ReadError, failed_field
from .units import UNITS, unit_name

if TYPE_CHECKING:
    from .mbus import Telegram

_MBUS_LINE = LineSettings(2400, "8E1")  # the usual one, which is assumed behind a gateway
_MAX_TELEGRAMS = 32
_REGISTER_KEYS = ("energy", "cooling", "volume")  # the records that a meter bills by


class QuantityDriver(ABC):
    """The base of drivers that get quantities from a meter, and pack them into the fields of its channels."""

    def __init__(self, link: Link, unit: int, profile: Profile, names: Sequence[str]) -> None:
        self._link, self._unit = link, unit
        self._channels = {name: profile.channels[name] for name in names}
        self._keys: list[Any] = list(dict.fromkeys(channel.source_key for channel in self._channels.values()))
        self.info = DeviceInfo()

    @abstractmethod
    async def _read_quantities(self) -> Mapping[Any, Quantity]:
        """Ask the meter, and return its quantities by the channels' key or register id."""

    async def read(self) -> Fields:
        """Return a field for each channel, or raise a `ReadError`."""
        quantities = await self._read_quantities()
        return {
            name: self._make_field(name, channel, quantities.get(channel.source_key))
            for name, channel in self._channels.items()
        }

    def _make_field(self, name: str, channel: Channel, sent: Quantity | None) -> bytes:
        """Pack a quantity in the channel's unit, since these meters may change theirs.

        An unknown unit gives no reading.
        """
        value = math.nan if sent is None else sent.value
        target = UNITS[channel.unit]
        if sent and sent.unit and channel.unit:
            is_difference = sent.unit == "K" and target.quantity == UNITS["delta K"].quantity
            unit = target if is_difference else UNITS[unit_name(sent.unit) or ""]
            value = (value * unit.scale + unit.offset - target.offset) / target.scale
            complaint = None
            if unit.quantity != target.quantity:
                value = math.nan
                complaint = f"gives {name} in {sent.unit}, which is no known unit of {target.quantity}"
            elif sent.step and sent.step * unit.scale > self.info.steps.get(name, 0):
                self.info = self.info.with_entry("steps", name, sent.step * unit.scale)
            self.info = self.info.with_entry("complaints", name, complaint)
        return pack_field(channel, value)

    def reset(self) -> None:  # noqa: B027 (most remember nothing)
        """Forget what earlier reads have shown."""


class FujiDriver(QuantityDriver):
    """The driver for the TUF-2000's plain-text protocol."""

    async def _read_quantities(self) -> Mapping[Any, Quantity]:
        commands = fuji.plan_commands(self._keys, self._link.timeout_count)
        parse = partial(fuji.find_reply, commands)
        return await self._link.exchange(
            self._unit, fuji.build_request(self._unit, commands), parse, 25 * len(commands)
        )


class KmpDriver(QuantityDriver):
    """The driver for Kamstrup meters.

    At 1200 baud a register takes a tenth of a second, so those with `every_s` are not asked for each time.
    """

    def __init__(self, link: Link, unit: int, profile: Profile, names: Sequence[str]) -> None:
        super().__init__(link, unit, profile, names)
        self._every_s = {channel.address: channel.every_s for channel in self._channels.values()}
        self._required_ids = {channel.address for channel in self._channels.values() if not channel.optional} or set(
            self._keys
        )
        self._last_quantities: dict[int, Quantity] = {}
        self._due_at: dict[int, float] = {}

    async def _read_quantities(self) -> Mapping[Any, Quantity]:
        now = time.monotonic()
        due_at, self._due_at = self._due_at, {}  # after a silence, it may be another meter
        due = [id_ for id_ in self._keys if now >= due_at.get(id_, 0)]
        quantities = {id_: quantity for id_, quantity in self._last_quantities.items() if id_ not in due}
        quantities |= await self._read_registers([id_ for id_ in due if id_ in self._required_ids])
        with suppress(UnansweredError):  # optional registers must not cost the reading
            quantities |= await self._read_registers([id_ for id_ in due if id_ not in self._required_ids])
        self._last_quantities = quantities
        self._due_at = due_at | {id_: now + self._every_s[id_] for id_ in due}
        return quantities

    async def _read_registers(self, wanted: list[Any]) -> dict[int, Quantity]:
        quantities: dict[int, Quantity] = {}
        for start in range(0, len(wanted), kmp.MAX_REGISTERS):
            ids = wanted[start : start + kmp.MAX_REGISTERS]
            quantities |= await self._link.exchange(
                self._unit, kmp.build_request(ids), partial(kmp.find_reply, ids), 18 * len(ids)
            )
        return quantities


class MbusDriver(QuantityDriver):
    """The driver for M-Bus meters. It learns how many telegrams hold its channels, and asks for no more."""

    _status_fault: Fault | None = None  # the fault that the meter's status byte gives its readings
    _telegram_limit = _MAX_TELEGRAMS

    def reset(self) -> None:
        """Go through all telegrams again at the next read."""
        self._telegram_limit = _MAX_TELEGRAMS

    async def read(self) -> Fields:
        """Return a field for each channel, with the fault of the meter's status.

        A meter in error measures nothing that can be trusted. Its registers keep their values, since they are still
        what it would bill.
        """
        fields = await super().read()
        if fault := self._status_fault:
            for name, channel in self._channels.items():
                is_billed = channel.key in _REGISTER_KEYS
                channel_fault = Fault.METER_ERROR if is_billed and fault is Fault.DEVICE_ERROR else fault
                fields[name] = fields[name][:-1] + bytes([fields[name][-1] or channel_fault])
        return fields

    async def _read_quantities(self) -> Mapping[Any, Quantity]:
        quantities: dict[str, Quantity] = {}
        missing_keys = set(self._keys)
        count = 0
        useful_count = 0  # the telegrams up to the last one that held a wanted key
        has_read_all = False
        is_full_read = self._telegram_limit == _MAX_TELEGRAMS
        unread: dict[str, Quantity] = {}
        async with aclosing(read_telegrams(self._link, self._unit)) as source:
            async for telegram in source:
                if not count:
                    self._update_from_header(telegram)
                count += 1
                records = self._records_by_key(telegram, missing_keys)
                if records:
                    useful_count = count
                    missing_keys -= records.keys()
                    quantities |= {
                        key: telegram.values[record] for key, record in records.items() if record in telegram.values
                    }
                if is_full_read:
                    unread |= {
                        record: quantity
                        for record, quantity in telegram.values.items()
                        if record.startswith(_REGISTER_KEYS) and record not in (*records.values(), *self._keys)
                    }
                has_read_all = not telegram.has_more or count == _MAX_TELEGRAMS
                if not missing_keys or count >= self._telegram_limit:
                    break
        # Each telegram drains the meter's battery, so ask only for the useful ones from now on. But a meter in error
        # may leave out records that it will send again later.
        lacks_required = any(
            channel.source_key in missing_keys and not channel.optional for channel in self._channels.values()
        )
        may_send_more_later = lacks_required and self._status_fault is Fault.DEVICE_ERROR
        if has_read_all and useful_count and not may_send_more_later:
            self._telegram_limit = useful_count
        if is_full_read and unread.keys() != self.info.unread_registers.keys():
            self.info = replace(self.info, unread_registers=unread)
        return quantities

    @staticmethod
    def _records_by_key(telegram: "Telegram", keys: set[str]) -> dict[str, str]:
        """Return for each of these keys the telegram's record that holds it, if there is one.

        In a tariff or a subunit, a meter may code its cooling as plain energy.
        """
        present = {*telegram.values, *telegram.invalid_keys}
        candidates = {key: (key, key.replace("cooling, ", "energy, ")) for key in keys}
        return {
            key: record
            for key, records in candidates.items()
            if (record := next((record for record in records if record in present), None))
        }

    def _update_from_header(self, telegram: "Telegram") -> None:
        """Take the meter's status and its identity from the header of its first telegram."""
        accepted = [
            condition for condition in telegram.conditions if condition.error in self._link.access.accept_status
        ]
        others = [condition for condition in telegram.conditions if condition not in accepted]
        complaint = f"reports {' and '.join(condition.description for condition in others)}" if others else None
        self._status_fault = Fault.METER_STATUS if accepted else None
        remark = None
        if errors := [condition.error for condition in others if condition.error]:
            self._status_fault = Fault.DEVICE_ERROR
            remark = f"if it measures in spite of its error, set accept_status = {json.dumps(errors)} on the device"
        self.info = self.info.with_entry("complaints", "status", complaint).with_entry("remarks", "status", remark)
        if telegram.secondary and telegram.secondary != self.info.identity.get(SERIAL):
            self.info = self.info.with_entry("identity", SERIAL, telegram.secondary)
            self.reset()


async def read_telegrams(link: Link, unit: int) -> "AsyncGenerator[Telegram, None]":
    """Yield the telegrams of the M-Bus meter with this primary address, or with the link's secondary one."""
    from . import mbus  # pyMeterBus is slow to load

    async def ask(request: bytes, parse: Callable[[bytes], Any], reply_bytes: int) -> Any:
        """Exchange a frame, with one retry. The same request again makes a meter repeat a frame that was lost."""
        try:
            return await link.exchange(unit, request, parse, reply_bytes, _MBUS_LINE.byte_s)
        except UnansweredError as error:
            if error.fault is Fault.LINK_DOWN:
                raise
        return await link.exchange(unit, request, parse, reply_bytes, _MBUS_LINE.byte_s)

    if link.access.wake:
        line = LineSettings((link.line or _MBUS_LINE).baud, "8N1")
        await link.send_without_reply(b"\x55" * round(mbus.WAKE_UP_S / line.byte_s), line)
        link.delay_next_request(mbus.AWAKE_AFTER_BITS / line.baud)
    secondary, control = link.access.secondary, mbus.REQUEST_DATA
    unit = mbus.SELECTED if secondary else unit
    await ask(
        mbus.selection_frame(secondary) if secondary else mbus.short_frame(mbus.RESET, unit),
        mbus.find_acknowledgement,
        1,
    )
    try:
        while True:
            parse_reply = partial(mbus.find_reply, unit, secondary=secondary or "F" * 16)
            telegram = await ask(mbus.short_frame(control, unit), parse_reply, mbus.MAX_FRAME_BYTES)
            yield telegram
            if not telegram.has_more:
                return
            control ^= mbus.FRAME_COUNT_BIT
    finally:
        if secondary:  # this ends the selection, and makes the next reading begin with the first telegram
            with suppress(ReadError):
                await link.exchange(unit, mbus.short_frame(mbus.RESET, unit), mbus.find_acknowledgement, 1)


def pack_field(channel: Channel, value: float) -> bytes:
    """Return the field for this value in the channel's number type, or a failed one if the value does not fit."""
    dtype = np.dtype(NUMPY_TYPE[channel.type])
    limits = np.iinfo(dtype) if channel.is_integer else np.finfo(dtype)
    if not float(limits.min) <= value <= float(limits.max):
        return failed_field(channel, Fault.NOT_A_NUMBER)
    return np.array(value).astype(dtype).tobytes() + b"\0"
