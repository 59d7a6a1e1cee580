"""The driver that polls one Modbus unit, and keeps late replies from passing for the answers to later requests."""

import random
import time
from collections.abc import Sequence
from itertools import count

from .device_info import UNKNOWN_IDENTITY, DeviceInfo
from .link import Link, UnansweredError
from .modbus import (
    FRAMERS,
    ReadRequest,
    TransientRefusalError,
    UnknownRegistersError,
    explain_mismatch,
    find_foreign_request,
    find_reply,
    plan_requests,
    reply_size,
    resync_requests,
)
from .profile import Profile
from .readings import Fault, Fields, ReadError, failed_field

_LATE_REPLY_TIMEOUTS = 30  # no reply is taken to come later than this many timeouts
_OPTIONAL_RETRY_S = 600.0  # until optional registers that failed are asked for again
_FIRST_RETRY_S = 10.0  # the same after their first silence, which may be chance
_MAX_POSTPONE_S = 10.0  # how long a slow, optional request may be postponed
_MAX_REPEATS = 3  # of a request that the unit is too busy for, within one poll
_transactions = count()


class ModbusDriver:
    """The driver for one Modbus unit. It splits requests that the unit refuses, and reads slow channels less often."""

    def __init__(self, link: Link, unit: int, profile: Profile, names: Sequence[str]) -> None:
        self._link, self._unit, self._profile = link, unit, profile
        self._names = names
        self._fields: Fields = {}
        self._due_at: dict[ReadRequest, float] = {}
        if link.is_inherited:
            link.late_reply_until[unit] = time.monotonic() + _LATE_REPLY_TIMEOUTS * link.settings.timeout_s
        self._unanswered_counts: list[int] = []  # of resync requests that may yet get a reply, the oldest first
        self._answered_channels: set[str] = set()  # the slow ones that the unit has ever given
        self._is_healthy = False  # nothing has failed since all was read
        self.info = DeviceInfo()
        self.reset()

    def reset(self) -> None:
        """Forget what was refused, and read the slow channels again."""
        channels = self._profile.channels
        by_interval: dict[float, list[str]] = {}
        for name in self._names:
            by_interval.setdefault(channels[name].every_s, []).append(name)
        self.requests = [
            request for every_s in sorted(by_interval) for request in plan_requests(self._profile, by_interval[every_s])
        ]
        self._due_at = dict.fromkeys(self.requests, time.monotonic())

    async def read(self) -> Fields:
        """Return a field for each channel, or raise a `ReadError` if the unit is out of reach.

        A refusal voids only the channels concerned.
        """
        now = time.monotonic()
        index = 0
        has_read_slow = False
        while index < len(self.requests):
            request = self.requests[index]
            is_slow = bool(self._profile.channels[request.spans[0].name].every_s)
            is_due = now >= self._due_at.get(request, 0)
            if is_due and not (has_read_slow and self._may_postpone(request, now)):
                try:
                    await self._read_request(request, now)
                except ReadError as error:
                    # Many devices refuse a read that crosses a hole in their map.
                    if isinstance(error, UnknownRegistersError) and (halves := request.split()):
                        self.requests[index : index + 1] = halves
                        continue
                    self._handle_failure(request, error, now)
                has_read_slow |= is_slow
            index += 1
        self._is_healthy = True
        return self._fields

    def _is_slow_and_optional(self, request: ReadRequest) -> bool:
        channels = (self._profile.channels[span.name] for span in request.spans)
        return all(channel.optional and channel.every_s for channel in channels)

    def _may_postpone(self, request: ReadRequest, now: float) -> bool:
        """Return whether a request may wait for the next poll, to keep this one short.

        One that is long overdue may not: where polls lie far apart, each has time for all.
        """
        is_recent = now < self._due_at.get(request, 0) + _MAX_POSTPONE_S
        return self._is_healthy and is_recent and self._is_slow_and_optional(request)

    def _is_speculative(self, request: ReadRequest) -> bool:
        """Return whether a request asks for optional registers that this unit may not have.

        Some are silent on those.
        """
        is_new = self._answered_channels.isdisjoint(span.name for span in request.spans)
        return is_new and request is not self.requests[0] and self._is_slow_and_optional(request)

    async def _read_request(self, request: ReadRequest, now: float) -> None:
        if now < self._link.late_reply_until.get(self._unit, 0):
            await self._resynchronise()
        every_s = self._profile.channels[request.spans[0].name].every_s
        try:
            registers = await self._exchange_with_repeats(request, bool(every_s) and self._is_speculative(request))
        except ReadError as error:
            if error.fault is not Fault.REFUSED:
                self._link.late_reply_until[self._unit] = now + _LATE_REPLY_TIMEOUTS * self._link.settings.timeout_s
            raise
        self._fields.update(request.extract_fields(registers))
        if self.info.refusals:
            for span in request.spans:
                self.info = self.info.with_entry("refusals", span.name, None)
        if every_s:
            self._answered_channels.update(span.name for span in request.spans)
            # The jitter keeps the units of a bus from all being due at once.
            self._due_at[request] = now + every_s * random.uniform(1, 1.2)

    def _handle_failure(self, request: ReadRequest, error: ReadError, now: float) -> None:
        """Void the request's channels if the unit has refused it, and else raise the error."""
        channels = {span.name: self._profile.channels[span.name] for span in request.spans}
        is_optional = all(channel.optional for channel in channels.values())
        # Silence on an optional register is a refusal only if the unit has just answered something else.
        is_silence = error.fault is Fault.NO_REPLY or (error.fault is Fault.BAD_REPLY and not error.has_remedy)
        is_silent_refusal = is_optional and is_silence and request is not self.requests[0]
        if error.fault is not Fault.REFUSED and not is_silent_refusal:
            # It may come back as another device, or set up anew, so read everything then.
            self._due_at = {}
            self._is_healthy = False
            raise error
        failed = {name: failed_field(channel, error.fault) for name, channel in channels.items()}
        if is_optional:
            is_first_silence = is_silence and any(self._fields.get(name) != field for name, field in failed.items())
            self._due_at[request] = now + (_FIRST_RETRY_S if is_first_silence else _OPTIONAL_RETRY_S)
        self._fields.update(failed)
        for name in channels:
            if error.fault is Fault.REFUSED and str(self.info.refusals.get(name)) != str(error):
                self.info = self.info.with_entry("refusals", name, error.with_traceback(None))
        if isinstance(error, UnknownRegistersError):  # a replacement of another make must not pass for the old meter
            for name in channels.keys() & self._profile.identity_channels:
                self.info = self.info.with_entry("identity", name, UNKNOWN_IDENTITY)

    async def _resynchronise(self) -> None:
        """Make sure that no earlier reply is still on its way.

        A reply does not say which registers it holds, so a late one could pass for the answer to another
        request of the same length. A unit answers in order: once it has answered a read whose length no
        real request has, all that came before is out of the way.
        """
        by_count = {request.count: request for request in resync_requests(self._profile, self.requests)}
        # Prefer a length that awaits no reply, since that reply could come from before a later request.
        pending = [size for size in self._unanswered_counts if size in by_count]
        unused = [size for size in by_count if size not in pending]
        size = next(iter(unused + pending))
        self._unanswered_counts = [*(other for other in pending if other != size), size]
        try:
            await self._exchange_with_repeats(by_count[size])
        except UnknownRegistersError:
            pass
        except ReadError as error:
            if error.fault is Fault.REFUSED:  # a unit may say "busy", for example, out of turn
                raise ReadError(Fault.NO_REPLY, str(error), error.has_remedy) from None
            raise error from None
        self._link.late_reply_until[self._unit] = 0.0
        self._unanswered_counts = []
        # Without this pause, a device that needs a gap would never get over a timeout.
        self._link.delay_next_request(self._link.settings.quiet_s)

    async def _exchange_with_repeats(self, request: ReadRequest, is_speculative: bool = False) -> bytes:
        """Exchange a request, and repeat it while the unit says that it is busy or has failed.

        One that failed so in the last poll too is sent only once, so that the unit does not hold up its bus.
        """
        has_failed_before = isinstance(self.info.refusals.get(request.spans[0].name), TransientRefusalError)
        for _ in range(0 if has_failed_before else _MAX_REPEATS):
            try:
                return await self._exchange(request, is_speculative)
            except TransientRefusalError:
                self._link.delay_next_request(self._link.settings.quiet_s)
        return await self._exchange(request, is_speculative)

    async def _exchange(self, request: ReadRequest, is_speculative: bool = False) -> bytes:
        """Send one request and return the registers of its reply. Raise a `ReadError` if another master is heard."""
        link, unit, framing = self._link, self._unit, self._link.framing
        transaction = next(_transactions) % 0xFFFF + 1
        frame = FRAMERS[framing].encode(request.pdu, unit, transaction)
        size = reply_size(framing, request.count)

        def parse(stream: bytes) -> bytes | None:
            if (registers := find_reply(framing, unit, request, transaction, stream)) is None:
                return None
            if framing == "tcp" and len(stream) == size and stream[6] != unit:
                remark = f"replies as unit {stream[6]}; make sure that it is the device that you mean"
                self.info = self.info.with_entry("remarks", "unit", remark)
            # Alone, a valid reply leaves no room for a request, though its first bytes may look like one.
            if (
                framing != "tcp"
                and len(stream) > size
                and (foreign := find_foreign_request(framing, unit, frame, stream))
            ):
                raise _second_master_error(foreign[0])
            return registers

        if framing != "tcp":
            await link.wait_until_ready(unit)
            if foreign := find_foreign_request(framing, unit, b"", link.take_unsolicited()):
                other_request, bytes_after = foreign
                if len(bytes_after) < reply_size(framing, other_request.count):  # its reply is still to come
                    raise _second_master_error(other_request)
        try:
            return await link.exchange(unit, frame, parse, size, is_speculative=is_speculative)
        except UnansweredError as error:
            if error.received and (cause := explain_mismatch(framing, unit, request, frame, error.received)):
                raise ReadError(Fault.BAD_REPLY, cause, has_remedy=True) from None
            raise


def _second_master_error(request: ReadRequest) -> ReadError:
    asked = f"registers {request.address} to {request.address + request.count - 1}"
    return ReadError(
        Fault.BAD_REPLY, f"another master asks it for {asked}; a line can have only one master", has_remedy=True
    )
