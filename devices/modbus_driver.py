"""Polls one Modbus unit."""

import random
import time
from collections.abc import Sequence
from itertools import count

from .device_info import UNTOLD, Told
from .link import Link, Unanswered
from .modbus import FRAMERS, Request, UnknownRegisters, find_reply, foreign_request, misfit, plan, probes, reply_size
from .profile import Profile
from .readings import Fault, Fields, ReadError, failed_field

_LATEST_REPLY_TIMEOUTS = 30  # no reply is taken to come later than this many timeouts
_OPTIONAL_RETRY_S, _FIRST_RETRY_S = 600.0, 10.0
_LONGEST_PUT_OFF_S = 10.0
_transactions = count()


class ModbusDriver:
    def __init__(self, link: Link, unit: int, profile: Profile, names: Sequence[str]) -> None:
        self._link, self._unit, self._profile = link, unit, profile
        self._names = names
        self._fields: Fields = {}
        self._due_at: dict[Request, float] = {}
        if link.is_inherited:
            link.owed_until[unit] = time.monotonic() + _LATEST_REPLY_TIMEOUTS * link.settings.timeout_s
        self._unanswered: list[int] = []  # the lengths of probes that may yet get a reply, the oldest first
        self._answered: set[str] = set()  # the channels that it has ever given
        self._is_known = False  # nothing has failed since all was read
        self.told = Told()
        self.reset()

    def reset(self) -> None:
        """Forget what was refused, and read the slow channels again."""
        channels = self._profile.channels
        by_pace: dict[float, list[str]] = {}
        for name in self._names:
            by_pace.setdefault(channels[name].every_s, []).append(name)
        self.requests = [one for pace in sorted(by_pace) for one in plan(self._profile, by_pace[pace])]
        self._due_at = dict.fromkeys(self.requests, time.monotonic())

    async def read(self) -> Fields:
        """Raises ReadError if the unit is out of reach. A refusal voids only the channels concerned."""
        now = time.monotonic()
        index, has_looked = 0, False
        while index < len(self.requests):
            request = self.requests[index]
            is_slow = bool(self._profile.channels[request.places[0].name].every_s)
            if now >= self._due_at.get(request, 0) and not (has_looked and self._may_wait(request, now)):
                try:
                    await self._read(request, now)
                except ReadError as error:
                    # Many devices refuse a read that crosses a hole in their map.
                    if isinstance(error, UnknownRegisters) and (halves := request.halves()):
                        self.requests[index : index + 1] = halves
                        continue
                    self._note_failure(request, error, now)
                has_looked |= is_slow
            index += 1
        self._is_known = True
        return self._fields

    def _is_slow_extra(self, request: Request) -> bool:
        channels = (self._profile.channels[place.name] for place in request.places)
        return all(one.optional and one.every_s for one in channels)

    def _may_wait(self, request: Request, now: float) -> bool:
        """For the next poll, to keep this one short. Where polls lie far apart, each has time for all."""
        is_recent = now < self._due_at.get(request, 0) + _LONGEST_PUT_OFF_S
        return self._is_known and is_recent and self._is_slow_extra(request)

    def _is_a_try(self, request: Request) -> bool:
        """Whether it asks for extras that this unit may not have. Some are silent on those."""
        is_new = self._answered.isdisjoint(place.name for place in request.places)
        return is_new and request is not self.requests[0] and self._is_slow_extra(request)

    async def _read(self, request: Request, now: float) -> None:
        if now < self._link.owed_until.get(self._unit, 0):
            await self._resynchronise()
        every_s = self._profile.channels[request.places[0].name].every_s
        try:
            registers = await self._ask(request, bool(every_s) and self._is_a_try(request))
        except ReadError as error:
            if error.fault is not Fault.REFUSED:
                self._link.owed_until[self._unit] = now + _LATEST_REPLY_TIMEOUTS * self._link.settings.timeout_s
            raise
        self._fields.update(request.fields(registers))
        if every_s:
            self._answered.update(place.name for place in request.places)
            self._due_at[request] = now + every_s * random.uniform(1, 1.2)  # or all units of a bus are due at once

    def _note_failure(self, request: Request, error: ReadError, now: float) -> None:
        channels = {place.name: self._profile.channels[place.name] for place in request.places}
        is_extra = all(channel.optional for channel in channels.values())
        # Silence on an optional register is a refusal only if the unit has just answered something else.
        is_silence = error.fault is Fault.NO_REPLY or (error.fault is Fault.BAD_REPLY and not error.has_remedy)
        if error.fault is not Fault.REFUSED and not (is_extra and is_silence and request is not self.requests[0]):
            self._due_at, self._is_known = {}, False  # it may come back as another device, or set up anew
            raise error
        failed = {name: failed_field(channel, error.fault) for name, channel in channels.items()}
        if is_extra:
            is_news = is_silence and any(self._fields.get(name) != field for name, field in failed.items())
            self._due_at[request] = now + (_FIRST_RETRY_S if is_news else _OPTIONAL_RETRY_S)
        self._fields.update(failed)
        if isinstance(error, UnknownRegisters):  # a spare of another make must not pass for the old meter
            for name in channels.keys() & self._profile.identifying:
                self.told = self.told.saying("identity", name, UNTOLD)

    async def _resynchronise(self) -> None:
        """Make sure that no earlier reply is still on its way.

        A reply does not say which registers it holds, so a late one could pass for the answer to another
        request of the same length. A unit answers in order: once it has answered a read whose length no
        real request has, all that came before is out of the way.
        """
        known = {one.count: one for one in probes(self._profile, self.requests)}
        # Not one that is still owed, whose reply could come from before a later request.
        owed = [size for size in self._unanswered if size in known]
        size = next(size for size in (*(size for size in known if size not in owed), *owed))
        self._unanswered = [*(other for other in owed if other != size), size]
        try:
            await self._ask(known[size])
        except UnknownRegisters:
            pass
        except ReadError as error:  # "busy", for one, is said out of turn
            raise ReadError(Fault.NO_REPLY, str(error)) if error.fault is Fault.REFUSED else error from None
        self._link.owed_until[self._unit], self._unanswered = 0.0, []
        self._link.rest(self._link.settings.quiet_s)  # or a device that needs a gap would never get over a timeout

    async def _ask(self, request: Request, is_a_try: bool = False) -> bytes:
        link, unit, framing, transaction = self._link, self._unit, self._link.framing, next(_transactions) % 0xFFFF + 1
        frame = FRAMERS[framing].encode(request.pdu, unit, transaction)
        size = reply_size(framing, request.count)

        def parse(stream: bytes) -> bytes | None:
            if (registers := find_reply(framing, unit, request, transaction, stream)) is None:
                return None
            if framing == "tcp" and len(stream) == size and stream[6] != unit:
                remark = f"replies as unit {stream[6]}; make sure that it is the device that you mean"
                self.told = self.told.saying("remarks", "unit", remark)
            # Alone, a sound reply leaves no room for a request, though its first bytes may look like one.
            if framing != "tcp" and len(stream) > size and (other := foreign_request(framing, unit, frame, stream)):
                raise _second_master(other[0])
            return registers

        if framing != "tcp":
            await link.ready(unit)
            if (other := foreign_request(framing, unit, b"", link.overheard())) and len(other[1]) < reply_size(
                framing, other[0].count
            ):
                raise _second_master(other[0])  # its reply is still to come
        try:
            return await link.exchange(unit, frame, parse, size, is_a_try=is_a_try)
        except Unanswered as error:
            if error.heard and (cause := misfit(framing, unit, request, frame, error.heard)):
                raise ReadError(Fault.BAD_REPLY, cause, has_remedy=True) from None
            raise


def _second_master(request: Request) -> ReadError:
    asked = f"registers {request.address} to {request.address + request.count - 1}"
    return ReadError(
        Fault.BAD_REPLY, f"another master asks it for {asked}; a line can have only one master", has_remedy=True
    )
