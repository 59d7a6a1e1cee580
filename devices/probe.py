"""Finding the devices on one port or address. It only ever reads, and keeps to one connection."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlencode, urlsplit

from . import kmp, mbus
from .bus import Bus, Device
from .channel_values import Seen, channels_seen
from .link import Access, BusSettings, FolderAddress, Framing, Line, Unanswered
from .modbus import FRAMERS, OWN_UNITS, Place, Request, find_reply, reply_size
from .profile import Profile, load_profile
from .profile_guesses import Guess, guesses
from .quantity_drivers import telegrams
from .readings import Fault, ReadError

BAUDS = (9600, 19_200, 38_400, 4800, 2400, 57_600, 115_200, 1200)
_MBUS_BAUDS, _KMP_BAUDS = (2400, 9600, 300), (1200,)
_KNOCK = Request([Place(3, 0, 2, "", "ABCD")])
_SLOT_FREE_AFTER_S = 4.0  # a gateway may take this long to allow a new connection
_MOST_SELECTIONS = 400
_GAP_S = 0.05  # some devices need that between requests


class Found(NamedTuple):
    url: str
    framing: Framing | None  # None for the other protocols
    unit: int
    guesses: list[Guess]  # the best first
    protocol: str = "modbus"
    secondary: str | None = None
    wake: bool = False


class Search:
    def __init__(self, url: str, bauds: Sequence[int], timeout_s: float) -> None:
        """Raises ValueError for a wrong url."""
        self._settings = BusSettings.model_construct(url=url, timeout_s=timeout_s, quiet_s=0.0)
        if isinstance(self._settings.address, FolderAddress):
            raise ValueError(
                "probe is for ports and gateways; list the folders under /sys/bus/iio/devices and the like"
            )
        self._bauds, self._line = bauds, self._settings.address.line
        self._selections = 0
        self.lost: ReadError | None = None  # the last loss of the connection

    async def run(self, units: Sequence[int], show: Callable[[float], None]) -> list[Found]:
        """Raises ReadError if the port cannot be opened. Modbus TCP is also asked as 0 and 255."""
        self._bus = Bus(self._settings)
        self._bus.link.expects_silence = True
        try:
            await self._bus.link.open()
            return await self._search(units, show)
        finally:
            self._bus.link.close()

    async def _search(self, units: Sequence[int], show: Callable[[float], None]) -> list[Found]:
        """The first setting that is answered holds."""
        ways = self._modbus_ways()
        if self._line is None:  # another framing's bytes could put a TCP device off
            tries = [(way, self._units(way, units)) for way in ways]
            inline_at = len(tries)
        else:  # most devices ship as unit 1
            tries, inline_at = [(way, units[:1]) for way in ways] + [(way, units[1:]) for way in ways], len(ways)
        total, done = sum(len(some) for _, some in tries), 0
        for place, (way, some) in enumerate([*tries, (Access(), [])]):
            if place == inline_at and (found := await self._inline_meters(units, wake=False)):
                return found
            for unit in some:
                if await self._knock(way, unit):
                    return await self._modbus_units(way, unit, self._units(way, units), show)
                show((done := done + 1) / total)
        return await self._inline_meters(units, wake=True)

    @staticmethod
    def _units(way: Access, units: Sequence[int]) -> list[int]:
        return list(dict.fromkeys([*units, *(OWN_UNITS if way.framing == "tcp" else ())]))

    def _modbus_ways(self) -> list[Access]:
        """The likeliest first, beginning with what the url itself says."""
        if self._line is None:
            return [Access(framing=framing) for framing in FRAMERS]
        bauds = self._bauds or list(dict.fromkeys((self._line.baud, *BAUDS)))
        formats = dict.fromkeys((self._line.format, "8N1", "8E1"))
        return [
            Access(baud=baud, format=one, framing=framing)
            for one in formats
            for baud in bauds
            for framing in ("rtu", "ascii")
        ]

    def _url(self, way: Access) -> str:
        parts, line = urlsplit(self._settings.url.strip()), way.line_on(self._settings)
        options = {key.lower(): value for key, value in parse_qsl(parts.query)} | (line._asdict() if line else {})
        return f"{parts.scheme}://{parts.netloc}{parts.path}" + (f"?{urlencode(options)}" if options else "")

    async def _ask(self, way: Access, unit: int, request: bytes, parse: Callable[[bytes], Any], size: int) -> Any:
        """The reply; or a ReadError, if anything else came; or None."""
        link = self._bus.link
        link.use(way)
        for _ in range(3):
            try:
                reply = await link.exchange(unit, request, parse, size)
            except Unanswered as error:
                self.lost = error if error.fault is Fault.LINK_DOWN else self.lost
                if not error.may_repeat:
                    return error if error.heard.replace(request, b"") else None
            except ReadError as error:
                self.lost = error if error.fault is Fault.LINK_DOWN else self.lost
                return None if error.fault is Fault.LINK_DOWN else error
            else:
                return reply
        return None

    async def _knock(self, way: Access, unit: int) -> bool:
        framing = way.framing or "tcp"
        frame, parse = (
            FRAMERS[framing].encode(_KNOCK.pdu, unit, 1 + unit),
            partial(find_reply, framing, unit, _KNOCK, 1 + unit),
        )
        reply = await self._ask(way, unit, frame, parse, reply_size(framing, _KNOCK.count))
        return (
            reply.fault is Fault.REFUSED if isinstance(reply, ReadError) else reply is not None
        )  # a refusal is somebody's

    async def _modbus_units(
        self, way: Access, first: int, units: list[int], show: Callable[[float], None]
    ) -> list[Found]:
        found: list[Found] = []
        for count, unit in enumerate(units):
            show(count / len(units))
            if unit == first or await self._knock(way, unit):
                own = await guesses(partial(self._read, way, unit))
                # A device that answers under any number is the same one again as 0 and 255.
                if unit not in OWN_UNITS or [one[:2] for one in own] not in (
                    [one[:2] for one in other.guesses] for other in found
                ):
                    found.append(Found(self._url(way), way.framing, unit, own))
        return found

    async def _read(self, way: Access, unit: int, profile: Profile, names: list[str]) -> dict[str, Seen]:
        """Raises ReadError if the connection is lost for good, which must not pass for a device that fits nothing."""
        needs, loop = (
            list(dict.fromkeys(need for name in names for need in profile.needs(name))),
            asyncio.get_running_loop(),
        )
        until = loop.time() + _SLOT_FREE_AFTER_S
        while (reading := await (device := Device(self._bus, unit, profile, needs, way)).read()).error:
            if reading.error.fault is not Fault.LINK_DOWN:
                if (link := self._bus.link).settings.request_gap_s:
                    break
                link.settings = link.settings.model_copy(update={"request_gap_s": _GAP_S})
                continue
            if loop.time() > until:
                raise ReadError(Fault.LINK_DOWN, f"the connection was lost while unit {unit} was read: {reading.error}")
            await asyncio.sleep(0.25)
        return channels_seen(device.profile, reading.fields, names)

    async def _inline_meters(self, units: Sequence[int], wake: bool) -> list[Found]:
        def ways(bauds: Sequence[int], format_: str) -> list[Access]:
            if self._line is None:
                return [Access(wake=wake)]
            own = [self._line] if self._line != Line() and self._line.format == format_ else []
            lines = dict.fromkeys([*own, *(Line(baud, format_) for baud in self._bauds or bauds)])
            return [Access(baud=baud, format=one, wake=wake) for baud, one in lines][: 1 if wake else None]

        for way in ways(_MBUS_BAUDS, "8E1"):
            if found := await self._mbus_meters(way, units):
                return found
        for way in () if wake else ways(_KMP_BAUDS, "8N2"):
            if isinstance(await self._ask(way, 1, kmp.request([60]), partial(kmp.find_reply, [60]), 18), dict):
                return [await self._meter("kamstrup_kmp", way, 1)]
        return []

    async def _mbus_meters(self, way: Access, units: Sequence[int]) -> list[Found]:
        """Every meter answers the address 254. If several do, their secondary addresses tell them apart."""
        link, hello = self._bus.link, mbus.request(mbus.RESET, mbus.ANY_UNIT)
        if not way.wake and await self._ask(way, mbus.ANY_UNIT, hello, mbus.find_acknowledgement, 48) is None:
            return []
        link.use(way)
        known: list[mbus.Telegram] = []
        with contextlib.suppress(ReadError):
            async with contextlib.aclosing(telegrams(link, mbus.ANY_UNIT)) as source:
                known = [await anext(source)]
        if not (known or way.wake):
            known = [one async for one in self._selected(way, "")]
            for unit in (unit for unit in (0, *units) if unit not in [one.primary for one in known]):
                if await self._ask(way, unit, mbus.request(mbus.RESET, unit), mbus.find_acknowledgement, 48) is True:
                    known.append(mbus.Telegram({}, unit))
        primaries = [one.primary for one in known]
        return [
            await self._meter(
                "mbus", way, one.primary, one.secondary, primaries.count(one.primary) > 1 or one.primary > 250
            )
            for one in known
        ]

    async def _selected(self, way: Access, head: str) -> AsyncIterator[mbus.Telegram]:
        """The meters whose numbers begin so. Where replies collide, the next digit is tried."""
        if len(head) >= 8:
            return
        for digit in "0123456789":
            wanted, self._selections = (head + digit).ljust(16, "F"), self._selections + 1
            if self._selections > _MOST_SELECTIONS:  # noise answers everything
                return
            if await self._ask(way, mbus.SELECTED, mbus.selection(wanted), mbus.find_acknowledgement, 48) is not None:
                parse = partial(mbus.find_reply, mbus.SELECTED, secondary=wanted)
                reply = await self._ask(way, mbus.SELECTED, mbus.request(mbus.ASK, mbus.SELECTED), parse, 261)
                if isinstance(reply, mbus.Telegram):
                    yield reply
                elif reply and reply.fault is not Fault.REFUSED:
                    async for one in self._selected(way, head + digit):
                        yield one

    async def _meter(
        self, name: str, way: Access, unit: int, secondary: str | None = None, selects: bool = False
    ) -> Found:
        profile = load_profile(name)
        own = way.model_copy(update={"secondary": secondary}) if selects else way
        seen = await self._read(own, unit, profile, list(profile.channels))
        values = {channel: one.value for channel, one in seen.items() if one.value is not None}
        return Found(
            self._url(way),
            None,
            unit,
            [Guess(name, "", True, len(values), values)],
            profile.protocol,
            secondary,
            way.wake,
        )
