"""The search for devices on one port or address. It only ever reads, and keeps to one connection."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlencode, urlsplit

from . import kmp, mbus
from .bus import Bus, Device
from .channel_values import ChannelValue, decode_channels
from .link import BusSettings, DeviceAccess, FolderAddress, Framing, LineSettings, UnansweredError
from .modbus import FRAMERS, TCP_SELF_UNITS, ReadRequest, RegisterSpan, find_reply, reply_size
from .profile import Profile, load_profile
from .profile_guesses import ProfileGuess, guess_profiles
from .quantity_drivers import read_telegrams
from .readings import Fault, ReadError

BAUDS = (9600, 19_200, 38_400, 4800, 2400, 57_600, 115_200, 1200)
_MBUS_BAUDS, _KMP_BAUDS = (2400, 9600, 300), (1200,)
_PRESENCE_REQUEST = ReadRequest([RegisterSpan(3, 0, 2, "", "ABCD")])
_SLOT_FREE_AFTER_S = 4.0  # a gateway may take this long to allow a new connection
_MAX_SELECTIONS = 400
_KMP_HEAT_REGISTER = 60
_GAP_S = 0.05  # some devices need that between requests


class FoundDevice(NamedTuple):
    """A device that has answered: how to reach it, and which profiles fit it."""

    url: str
    framing: Framing | None  # None for the other protocols
    unit: int
    guesses: list[ProfileGuess]  # the best first
    protocol: str = "modbus"
    secondary: str | None = None
    wake: bool = False


class DeviceSearch:
    """A search of one port or address through the usual line settings, framings and protocols."""

    def __init__(self, url: str, bauds: Sequence[int], timeout_s: float) -> None:
        """Raise a `ValueError` if the URL is wrong."""
        self._settings = BusSettings.model_construct(url=url, timeout_s=timeout_s, quiet_s=0.0)
        if isinstance(self._settings.address, FolderAddress):
            raise ValueError(
                "probe is for ports and gateways; list the folders under /sys/bus/iio/devices and the like"
            )
        self._bauds, self._line = bauds, self._settings.address.line
        self._selection_count = 0
        self.link_error: ReadError | None = None  # the last loss of the connection

    async def run(self, units: Sequence[int], show_progress: Callable[[float], None]) -> list[FoundDevice]:
        """Return the devices found among these units, or raise a `ReadError` if the port cannot be opened.

        Modbus TCP is also asked as units 0 and 255.
        """
        self._bus = Bus(self._settings)
        self._bus.link.expects_silence = True
        try:
            await self._bus.link.open()
            return await self._search(units, show_progress)
        finally:
            self._bus.link.close()

    async def _search(self, units: Sequence[int], show_progress: Callable[[float], None]) -> list[FoundDevice]:
        """Try one setting after another. The first that gets an answer is taken to hold for the whole bus."""
        accesses = self._modbus_accesses()
        if self._line is None:
            # Finish one framing before the next, whose bytes could put a TCP device off.
            attempts = [(access, self._units_to_try(access, units)) for access in accesses]
            inline_meters_at = len(attempts)
        else:
            # Most devices ship as unit 1, so try the first unit with every setting before the others.
            attempts = [(access, units[:1]) for access in accesses] + [(access, units[1:]) for access in accesses]
            inline_meters_at = len(accesses)
        total = sum(len(attempt_units) for _, attempt_units in attempts)
        done = 0
        for index, (access, attempt_units) in enumerate([*attempts, (DeviceAccess(), [])]):
            if index == inline_meters_at and (meters := await self._find_inline_meters(units, wake=False)):
                return meters
            for unit in attempt_units:
                if await self._is_unit_present(access, unit):
                    return await self._find_modbus_units(access, unit, self._units_to_try(access, units), show_progress)
                done += 1
                show_progress(done / total)
        return await self._find_inline_meters(units, wake=True)

    @staticmethod
    def _units_to_try(access: DeviceAccess, units: Sequence[int]) -> list[int]:
        return list(dict.fromkeys([*units, *(TCP_SELF_UNITS if access.framing == "tcp" else ())]))

    def _modbus_accesses(self) -> list[DeviceAccess]:
        """Return the Modbus settings to try, the likeliest first, beginning with what the URL itself says."""
        if self._line is None:
            return [DeviceAccess(framing=framing) for framing in FRAMERS]
        bauds = self._bauds or list(dict.fromkeys((self._line.baud, *BAUDS)))
        formats = dict.fromkeys((self._line.format, "8N1", "8E1"))
        return [
            DeviceAccess(baud=baud, format=format_, framing=framing)
            for format_ in formats
            for baud in bauds
            for framing in ("rtu", "ascii")
        ]

    def _url_for(self, access: DeviceAccess) -> str:
        """Return the bus's URL with the line settings of this access."""
        parts, line = urlsplit(self._settings.url.strip()), access.line_on(self._settings)
        options = {key.lower(): value for key, value in parse_qsl(parts.query)} | (line._asdict() if line else {})
        return f"{parts.scheme}://{parts.netloc}{parts.path}" + (f"?{urlencode(options)}" if options else "")

    async def _ask(
        self, access: DeviceAccess, unit: int, request: bytes, parse: Callable[[bytes], Any], size: int
    ) -> Any:
        """Return the reply; or a `ReadError`, not raised, if anything else came; or None after silence."""
        link = self._bus.link
        link.use_access(access)
        for _ in range(3):
            try:
                reply = await link.exchange(unit, request, parse, size)
            except UnansweredError as error:
                self.link_error = error if error.fault is Fault.LINK_DOWN else self.link_error
                if not error.may_retry:
                    return error if error.received.replace(request, b"") else None
            except ReadError as error:
                self.link_error = error if error.fault is Fault.LINK_DOWN else self.link_error
                return None if error.fault is Fault.LINK_DOWN else error
            else:
                return reply
        return None

    async def _ask_for_acknowledgement(self, access: DeviceAccess, unit: int, frame: bytes) -> bool | ReadError | None:
        """Send an M-Bus frame, and return True if it is acknowledged, or else what `_ask` does."""
        return await self._ask(access, unit, frame, mbus.find_acknowledgement, 48)

    async def _is_unit_present(self, access: DeviceAccess, unit: int) -> bool:
        framing = access.framing or "tcp"
        transaction = 1 + unit
        frame = FRAMERS[framing].encode(_PRESENCE_REQUEST.pdu, unit, transaction)
        parse = partial(find_reply, framing, unit, _PRESENCE_REQUEST, transaction)
        reply = await self._ask(access, unit, frame, parse, reply_size(framing, _PRESENCE_REQUEST.count))
        if isinstance(reply, ReadError):
            return reply.fault is Fault.REFUSED  # only a unit that is there can refuse
        return reply is not None

    async def _find_modbus_units(
        self, access: DeviceAccess, first: int, units: list[int], show_progress: Callable[[float], None]
    ) -> list[FoundDevice]:
        """Return every unit that answers with this access. `first` is known to answer."""
        devices: list[FoundDevice] = []
        for count, unit in enumerate(units):
            show_progress(count / len(units))
            if unit == first or await self._is_unit_present(access, unit):
                unit_guesses = await guess_profiles(partial(self._read_channels, access, unit))
                # A device that answers under any number is the same one again as 0 and 255.
                is_duplicate = unit in TCP_SELF_UNITS and any(
                    _profiles_and_orders(device.guesses) == _profiles_and_orders(unit_guesses) for device in devices
                )
                if not is_duplicate:
                    devices.append(FoundDevice(self._url_for(access), access.framing, unit, unit_guesses))
        return devices

    async def _read_channels(
        self, access: DeviceAccess, unit: int, profile: Profile, names: list[str]
    ) -> dict[str, ChannelValue]:
        """Read and decode these channels of a unit.

        Raise a `ReadError` if the connection is lost for good, which must not pass for a device that fits nothing.
        """
        required = list(dict.fromkeys(needed for name in names for needed in profile.required_channels(name)))
        loop, link = asyncio.get_running_loop(), self._bus.link
        until = loop.time() + _SLOT_FREE_AFTER_S
        while True:
            reading = await Device(self._bus, unit, profile, required, access).read()
            if not reading.error:
                break
            if reading.error.fault is not Fault.LINK_DOWN:
                if link.settings.request_gap_s:
                    break
                link.settings = link.settings.model_copy(update={"request_gap_s": _GAP_S})
                continue
            if loop.time() > until:
                raise ReadError(Fault.LINK_DOWN, f"the connection was lost while unit {unit} was read: {reading.error}")
            await asyncio.sleep(0.25)
        return decode_channels(profile, reading.fields, names)

    async def _find_inline_meters(self, units: Sequence[int], wake: bool) -> list[FoundDevice]:
        """Return the M-Bus meters that answer, or else a KMP meter.

        With `wake`, try only a sleeping optical M-Bus port.
        """

        def accesses_for(bauds: Sequence[int], format_: str) -> list[DeviceAccess]:
            if self._line is None:
                return [DeviceAccess(wake=wake)]
            stated_line = [self._line] if self._line != LineSettings() and self._line.format == format_ else []
            lines = dict.fromkeys([*stated_line, *(LineSettings(baud, format_) for baud in self._bauds or bauds)])
            accesses = [DeviceAccess(baud=baud, format=line_format, wake=wake) for baud, line_format in lines]
            return accesses[:1] if wake else accesses

        for access in accesses_for(_MBUS_BAUDS, "8E1"):
            if meters := await self._find_mbus_meters(access, units):
                return meters
        for access in () if wake else accesses_for(_KMP_BAUDS, "8N2"):
            ids = [_KMP_HEAT_REGISTER]
            reply = await self._ask(access, 1, kmp.build_request(ids), partial(kmp.find_reply, ids), 18)
            if isinstance(reply, dict):
                return [await self._describe_meter("kamstrup_kmp", access, 1)]
        return []

    async def _find_mbus_meters(self, access: DeviceAccess, units: Sequence[int]) -> list[FoundDevice]:
        """Return the M-Bus meters that answer with this access.

        Every meter answers the address 254. If several do, their secondary addresses tell them apart.
        """
        link, reset_all = self._bus.link, mbus.short_frame(mbus.RESET, mbus.ANY_UNIT)
        if not access.wake and await self._ask_for_acknowledgement(access, mbus.ANY_UNIT, reset_all) is None:
            return []
        link.use_access(access)
        first_telegrams: list[mbus.Telegram] = []
        with contextlib.suppress(ReadError):
            async with contextlib.aclosing(read_telegrams(link, mbus.ANY_UNIT)) as source:
                first_telegrams = [await anext(source)]
        if not (first_telegrams or access.wake):
            first_telegrams = [telegram async for telegram in self._search_secondary(access, "")]
            for unit in (0, *units):
                if any(telegram.primary == unit for telegram in first_telegrams):
                    continue
                if await self._ask_for_acknowledgement(access, unit, mbus.short_frame(mbus.RESET, unit)) is True:
                    first_telegrams.append(mbus.Telegram({}, unit))
        primaries = [telegram.primary for telegram in first_telegrams]
        meters = []
        for telegram in first_telegrams:
            primary = telegram.primary
            needs_secondary = primaries.count(primary) > 1 or primary > 250
            meters.append(await self._describe_meter("mbus", access, primary, telegram.secondary, needs_secondary))
        return meters

    async def _search_secondary(self, access: DeviceAccess, prefix: str) -> AsyncIterator[mbus.Telegram]:
        """Yield a telegram of each meter whose number begins with `prefix`.

        Where replies collide, try the next digit.
        """
        if len(prefix) >= 8:
            return
        for digit in "0123456789":
            wanted = (prefix + digit).ljust(16, "F")
            self._selection_count += 1
            if self._selection_count > _MAX_SELECTIONS:  # noise answers everything
                return
            if await self._ask_for_acknowledgement(access, mbus.SELECTED, mbus.selection_frame(wanted)) is None:
                continue
            request = mbus.short_frame(mbus.REQUEST_DATA, mbus.SELECTED)
            parse = partial(mbus.find_reply, mbus.SELECTED, secondary=wanted)
            reply = await self._ask(access, mbus.SELECTED, request, parse, mbus.MAX_FRAME_BYTES)
            if isinstance(reply, mbus.Telegram):
                yield reply
            elif reply and reply.fault is not Fault.REFUSED:
                async for telegram in self._search_secondary(access, prefix + digit):
                    yield telegram

    async def _describe_meter(
        self, name: str, access: DeviceAccess, unit: int, secondary: str | None = None, needs_secondary: bool = False
    ) -> FoundDevice:
        """Read an inline meter by the profile `name`, and return it as a found device."""
        profile = load_profile(name)
        meter_access = access.model_copy(update={"secondary": secondary}) if needs_secondary else access
        decoded = await self._read_channels(meter_access, unit, profile, list(profile.channels))
        values = {channel: result.value for channel, result in decoded.items() if result.value is not None}
        guess = ProfileGuess(name, "", True, len(values), values)
        return FoundDevice(self._url_for(access), None, unit, [guess], profile.protocol, secondary, access.wake)


def _profiles_and_orders(profile_guesses: list[ProfileGuess]) -> list[tuple[str, str]]:
    return [(guess.profile, guess.order) for guess in profile_guesses]
