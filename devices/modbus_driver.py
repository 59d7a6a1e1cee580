"""Polls one Modbus unit."""

import time
from collections.abc import Sequence
from functools import partial
from itertools import count

from .link import Framing, Link
from .modbus import FRAMERS, Place, Request, UnknownRegisters, find_reply, plan, reply_size
from .profile import Profile
from .readings import Fault, Fields, ReadError, failed_field

_LATEST_REPLY_TIMEOUTS = 30  # no reply is taken to come later than this many timeouts
_OPTIONAL_RETRY_S = 600.0
_transactions = count()


class ModbusDriver:
    def __init__(self, link: Link, unit: int, profile: Profile, names: Sequence[str]) -> None:
        self._link, self._unit, self._profile = link, unit, profile
        self._framing: Framing = link.settings.modbus_framing
        self._names = names
        self._fields: Fields = {}
        self._due_at: dict[Request, float] = {}
        if link.is_inherited:
            link.owed_until[unit] = time.monotonic() + _LATEST_REPLY_TIMEOUTS * link.settings.timeout_s
        self._probes = count()
        self.reset()

    def reset(self) -> None:
        """Forget what was refused, and read the slow channels again."""
        channels = self._profile.channels
        by_pace: dict[float, list[str]] = {}
        for name in self._names:
            by_pace.setdefault(channels[name].every_s, []).append(name)
        self.requests = [one for pace in sorted(by_pace) for one in plan(self._profile, by_pace[pace])]
        self._due_at = {}

    async def read(self) -> Fields:
        """Raises ReadError if the unit is out of reach. A refusal voids only the channels concerned."""
        now = time.monotonic()
        index = 0
        while index < len(self.requests):
            request = self.requests[index]
            if now >= self._due_at.get(request, 0):
                try:
                    await self._read(request, now)
                except ReadError as error:
                    # Many devices refuse a read that crosses a hole in their map.
                    if isinstance(error, UnknownRegisters) and (halves := request.halves()):
                        self.requests[index : index + 1] = halves
                        continue
                    self._note_failure(request, error, now)
            index += 1
        return self._fields

    async def _read(self, request: Request, now: float) -> None:
        if now < self._link.owed_until.get(self._unit, 0):
            await self._resynchronise()
        try:
            registers = await self._ask(request)
        except ReadError as error:
            if error.fault is not Fault.REFUSED:
                self._link.owed_until[self._unit] = now + _LATEST_REPLY_TIMEOUTS * self._link.settings.timeout_s
            raise
        self._fields.update(request.fields(registers))
        if every_s := self._profile.channels[request.places[0].name].every_s:
            self._due_at[request] = now + every_s

    def _note_failure(self, request: Request, error: ReadError, now: float) -> None:
        channels = {place.name: self._profile.channels[place.name] for place in request.places}
        is_extra = all(channel.optional for channel in channels.values())
        # Silence on an optional register is a refusal only if the unit has just answered something else.
        if error.fault is not Fault.REFUSED and (not is_extra or request is self.requests[0]):
            self._due_at = {}  # it may come back as another device, or set up anew
            raise error
        self._fields.update({name: failed_field(channel, error.fault) for name, channel in channels.items()})
        if is_extra:
            self._due_at[request] = now + _OPTIONAL_RETRY_S

    async def _resynchronise(self) -> None:
        """Make sure that no earlier reply is still on its way.

        A reply does not say which registers it holds, so a late one could pass for the answer to another
        request of the same length. A unit answers in order: once it has answered a read whose length no
        real request has, all that came before is out of the way.
        """
        longest = max(self.requests, key=lambda request: request.count)
        used = {request.count for request in self.requests}
        free = [size for size in range(1, longest.count) if size not in used]
        # Even lengths split no float. Each try has another, so that it cannot be answered by the last.
        sizes = [size for size in free if size % 2 == 0][:8] or free or [longest.count + 1]
        size = sizes[next(self._probes) % len(sizes)]
        try:
            await self._ask(Request([Place(longest.function, longest.address, size, "", "ABCD")]))
        except UnknownRegisters:
            pass
        except ReadError as error:  # "busy", for one, is said out of turn
            raise ReadError(Fault.NO_REPLY, str(error)) if error.fault is Fault.REFUSED else error from None
        self._link.owed_until[self._unit] = 0.0

    async def _ask(self, request: Request) -> bytes:
        transaction = next(_transactions) % 0xFFFF + 1
        frame = FRAMERS[self._framing].encode(request.pdu, self._unit, transaction)
        parse = partial(find_reply, self._framing, self._unit, request, transaction)
        return await self._link.exchange(self._unit, frame, parse, reply_size(self._framing, request.count))
