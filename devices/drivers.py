"""Polling by the protocols whose replies carry numbers with units, not registers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from . import fuji, kmp
from .link import Link
from .profile import NUMPY_TYPE, Channel, Profile
from .readings import Fault, Fields, Quantity, failed_field
from .units import UNITS, unit_name


class QuantityDriver(ABC):
    def __init__(self, link: Link, unit: int, profile: Profile, names: Sequence[str]) -> None:
        self._link, self._unit = link, unit
        self._channels = {name: profile.channels[name] for name in names}
        self._keys: list[Any] = list(
            dict.fromkeys(channel.key or channel.address for channel in self._channels.values())
        )

    @abstractmethod
    async def _ask(self) -> Mapping[Any, Quantity]: ...

    async def read(self) -> Fields:
        said = await self._ask()
        return {name: _field(one, said.get(one.key or one.address)) for name, one in self._channels.items()}

    def reset(self) -> None:  # noqa: B027 (they remember nothing)
        pass


class FujiDriver(QuantityDriver):
    async def _ask(self) -> Mapping[Any, Quantity]:
        asked = fuji.commands(self._keys, self._link.timeouts)
        parse = partial(fuji.find_reply, asked)
        return await self._link.exchange(self._unit, fuji.request(self._unit, asked), parse, 25 * len(asked))


class KmpDriver(QuantityDriver):
    async def _ask(self) -> Mapping[Any, Quantity]:
        said: dict[int, Quantity] = {}
        for start in range(0, len(self._keys), kmp.MAX_REGISTERS):
            ids = self._keys[start : start + kmp.MAX_REGISTERS]
            said |= await self._link.exchange(self._unit, kmp.request(ids), partial(kmp.find_reply, ids), 18 * len(ids))
        return said


class MbusDriver(QuantityDriver):
    async def _ask(self) -> Mapping[Any, Quantity]:
        from . import mbus

        await self._link.exchange(self._unit, mbus.request(mbus.RESET, self._unit), mbus.find_acknowledgement, 1)
        parse = partial(mbus.find_reply, self._unit)
        return await self._link.exchange(self._unit, mbus.request(mbus.ASK, self._unit), parse, 261)


def _field(channel: Channel, said: Quantity | None) -> bytes:
    """In the channel's unit, since these meters may change theirs. An unknown unit gives no reading."""
    value = math.nan if said is None else said.value
    if said and said.unit:
        unit, own = UNITS[unit_name(said.unit) or ""], UNITS[channel.unit]
        value = (
            (value * unit.scale + unit.offset - own.offset) / own.scale if unit.quantity == own.quantity else math.nan
        )
    kind = np.dtype(NUMPY_TYPE[channel.type])
    limits = np.iinfo(kind) if channel.is_integer else np.finfo(kind)
    if not float(limits.min) <= value <= float(limits.max):
        return failed_field(channel, Fault.NOT_A_NUMBER)
    return np.array(value).astype(kind).tobytes() + b"\0"
