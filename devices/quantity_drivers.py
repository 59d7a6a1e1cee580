"""Polling by the protocols whose replies carry numbers with units, not registers."""

import json
import math
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import aclosing, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from . import fuji, kmp
from .device_info import SERIAL, Told
from .link import Line, Link, Unanswered
from .profile import NUMPY_TYPE, Channel, Profile
from .readings import Fault, Fields, Quantity, ReadError, failed_field
from .units import UNITS, unit_name

if TYPE_CHECKING:
    from .mbus import Telegram

_MBUS_LINE = Line(2400, "8E1")  # the usual one, which is assumed behind a gateway
_MOST_TELEGRAMS = 32


class QuantityDriver(ABC):
    def __init__(self, link: Link, unit: int, profile: Profile, names: Sequence[str]) -> None:
        self._link, self._unit = link, unit
        self._channels = {name: profile.channels[name] for name in names}
        self._keys: list[Any] = list(
            dict.fromkeys(channel.key or channel.address for channel in self._channels.values())
        )
        self.told = Told()

    @abstractmethod
    async def _ask(self) -> Mapping[Any, Quantity]: ...

    async def read(self) -> Fields:
        said = await self._ask()
        return {name: self._field(name, one, said.get(one.key or one.address)) for name, one in self._channels.items()}

    def _field(self, name: str, channel: Channel, said: Quantity | None) -> bytes:
        """In the channel's unit, since these meters may change theirs. An unknown unit gives no reading."""
        value, own = math.nan if said is None else said.value, UNITS[channel.unit]
        if said and said.unit and channel.unit:
            is_difference = said.unit == "K" and own.quantity == UNITS["delta K"].quantity
            unit = own if is_difference else UNITS[unit_name(said.unit) or ""]
            value, complaint = (value * unit.scale + unit.offset - own.offset) / own.scale, None
            if unit.quantity != own.quantity:
                value, complaint = math.nan, f"gives {name} in {said.unit}, which is no known unit of {own.quantity}"
            elif said.step and said.step * unit.scale > self.told.steps.get(name, 0):
                self.told = self.told.saying("steps", name, said.step * unit.scale)
            self.told = self.told.saying("complaints", name, complaint)
        return packed(channel, value)

    def reset(self) -> None:  # noqa: B027 (most remember nothing)
        pass


class FujiDriver(QuantityDriver):
    async def _ask(self) -> Mapping[Any, Quantity]:
        asked = fuji.commands(self._keys, self._link.timeouts)
        parse = partial(fuji.find_reply, asked)
        return await self._link.exchange(self._unit, fuji.request(self._unit, asked), parse, 25 * len(asked))


class KmpDriver(QuantityDriver):
    """At 1200 baud a register takes a tenth of a second, so those with `every_s` are not asked for each time."""

    def __init__(self, link: Link, unit: int, profile: Profile, names: Sequence[str]) -> None:
        super().__init__(link, unit, profile, names)
        self._every_s = {one.address: one.every_s for one in self._channels.values()}
        self._needed = {one.address for one in self._channels.values() if not one.optional} or set(self._keys)
        self._said: dict[int, Quantity] = {}
        self._due_at: dict[int, float] = {}

    async def _ask(self) -> Mapping[Any, Quantity]:
        now = time.monotonic()
        due_at, self._due_at = self._due_at, {}  # after a silence, it may be another meter
        due = [id_ for id_ in self._keys if now >= due_at.get(id_, 0)]
        said = {id_: one for id_, one in self._said.items() if id_ not in due}
        said |= await self._registers([id_ for id_ in due if id_ in self._needed])
        with suppress(Unanswered):  # extras must not cost the reading
            said |= await self._registers([id_ for id_ in due if id_ not in self._needed])
        self._said, self._due_at = said, due_at | {id_: now + self._every_s[id_] for id_ in due}
        return said

    async def _registers(self, wanted: list[Any]) -> dict[int, Quantity]:
        said: dict[int, Quantity] = {}
        for start in range(0, len(wanted), kmp.MAX_REGISTERS):
            ids = wanted[start : start + kmp.MAX_REGISTERS]
            said |= await self._link.exchange(self._unit, kmp.request(ids), partial(kmp.find_reply, ids), 18 * len(ids))
        return said


class MbusDriver(QuantityDriver):
    _fault: Fault | None = None  # that its status gives its readings
    _most_telegrams = _MOST_TELEGRAMS

    def reset(self) -> None:
        self._most_telegrams = _MOST_TELEGRAMS

    async def read(self) -> Fields:
        """A meter in error measures nothing that can be trusted. Its registers are still what it would bill."""
        fields = await super().read()
        if fault := self._fault:
            for name, channel in self._channels.items():
                is_billed = channel.key in ("energy", "cooling", "volume")
                own = Fault.METER_ERROR if is_billed and fault is Fault.DEVICE_ERROR else fault
                fields[name] = fields[name][:-1] + bytes([fields[name][-1] or own])
        return fields

    async def _ask(self) -> Mapping[Any, Quantity]:
        said: dict[str, Quantity] = {}
        unseen, count, useful, is_at_its_end = set(self._keys), 0, 0, False
        async with aclosing(telegrams(self._link, self._unit)) as source:
            async for telegram in source:
                if not count:
                    self._note_header(telegram)
                count += 1
                if found := unseen & {*telegram.values, *telegram.spoilt}:
                    useful, unseen = count, unseen - found
                    said |= {key: one for key, one in telegram.values.items() if key in found}
                is_at_its_end = not telegram.has_more or count == _MOST_TELEGRAMS
                if not unseen or count >= self._most_telegrams:
                    break
        # Each telegram costs the meter's battery. But one in error may leave out what it will send again.
        lacks_more = any(one.key in unseen and not one.optional for one in self._channels.values())
        if is_at_its_end and useful and not (lacks_more and self._fault is Fault.DEVICE_ERROR):
            self._most_telegrams = useful
        return said

    def _note_header(self, telegram: "Telegram") -> None:
        accepted = [one for one in telegram.reports if one.error in self._link.access.accept_status]
        others = [one for one in telegram.reports if one not in accepted]
        complaint = f"reports {' and '.join(one.words for one in others)}" if others else None
        self._fault, remark = Fault.METER_STATUS if accepted else None, None
        if errors := [one.error for one in others if one.error]:
            self._fault = Fault.DEVICE_ERROR
            remark = f"if it measures in spite of its error, set accept_status = {json.dumps(errors)} on the device"
        self.told = self.told.saying("complaints", "status", complaint).saying("remarks", "status", remark)
        if telegram.secondary and telegram.secondary != self.told.identity.get(SERIAL):
            self.told = self.told.saying("identity", SERIAL, telegram.secondary)
            self.reset()


async def telegrams(link: Link, unit: int) -> "AsyncGenerator[Telegram, None]":
    """Of the M-Bus meter with this primary address, or with the secondary one that the link is set to."""
    from . import mbus  # pyMeterBus is slow to load

    async def ask(request: bytes, parse: Callable[[bytes], Any], reply_bytes: int) -> Any:
        """The same request again makes a meter repeat a frame that was lost."""
        try:
            return await link.exchange(unit, request, parse, reply_bytes, _MBUS_LINE.byte_s)
        except Unanswered as error:
            if error.fault is Fault.LINK_DOWN:
                raise
        return await link.exchange(unit, request, parse, reply_bytes, _MBUS_LINE.byte_s)

    if link.access.wake:
        line = Line((link.line or _MBUS_LINE).baud, "8N1")
        await link.announce(b"\x55" * round(mbus.WAKE_S / line.byte_s), line)
        link.rest(mbus.AWAKE_AFTER_BITS / line.baud)
    secondary, control = link.access.secondary, mbus.ASK
    unit = mbus.SELECTED if secondary else unit
    await ask(mbus.selection(secondary) if secondary else mbus.request(mbus.RESET, unit), mbus.find_acknowledgement, 1)
    try:
        while True:
            yield (
                telegram := await ask(
                    mbus.request(control, unit), partial(mbus.find_reply, unit, secondary=secondary or "F" * 16), 261
                )
            )
            if not telegram.has_more:
                return
            control ^= mbus.NEXT_BIT
    finally:
        if secondary:  # this ends the selection, and makes the next reading begin with the first telegram
            with suppress(ReadError):
                await link.exchange(unit, mbus.request(mbus.RESET, unit), mbus.find_acknowledgement, 1)


def packed(channel: Channel, value: float) -> bytes:
    kind = np.dtype(NUMPY_TYPE[channel.type])
    limits = np.iinfo(kind) if channel.is_integer else np.finfo(kind)
    if not float(limits.min) <= value <= float(limits.max):
        return failed_field(channel, Fault.NOT_A_NUMBER)
    return np.array(value).astype(kind).tobytes() + b"\0"
