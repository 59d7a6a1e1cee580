"""Modbus reads without I/O: which requests to make, and finding each one's reply in a stream of bytes.

pymodbus frames the messages. Its clients take a late, short or foreign reply as the answer, so matching
is done here.
"""

import contextlib
import logging
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

from pymodbus.framer import FramerAscii, FramerBase, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from .link import Framing
from .profile import Profile
from .readings import Fault, Fields, ReadError

# It would log every garbled frame; the daemon reports a failing device once.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

FRAMERS: dict[Framing, FramerBase] = {
    "tcp": FramerSocket(DecodePDU(False)),
    "rtu": FramerRTU(DecodePDU(False)),
    "ascii": FramerAscii(DecodePDU(False)),
}
_EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "busy"}
_GATEWAY_EXCEPTIONS = (0x0A, 0x0B)
OWN_UNITS = (0, 255)  # what a TCP device may call itself; no unit on a serial line has them


class UnknownRegisters(ReadError):
    """The device does not serve all the registers asked for."""


class Place(NamedTuple):
    """Where a channel's registers are."""

    function: int
    address: int
    count_: int
    name: str
    order: str


def wire_positions(order: str, size: int) -> list[int]:
    """For each byte of a value, from the least significant up, its position on the wire."""
    words = range(size // 2) if order in ("CDAB", "DCBA") else reversed(range(size // 2))
    within = (0, 1) if order in ("BADC", "DCBA") else (1, 0)
    return [2 * word + byte for word in words for byte in within]


def places(profile: Profile, names: Sequence[str]) -> list[Place]:
    channels = ((name, profile.channels[name]) for name in names)
    return sorted(
        Place(one.function or profile.function, one.address or 0, one.size // 2, name, one.order or profile.order)
        for name, one in channels
    )


class Request:
    """One read of consecutive registers, and the channels in it."""

    def __init__(self, covered: Sequence[Place]) -> None:
        self.places = covered
        self.function, self.address = covered[0].function, covered[0].address
        self.count = max(place.address + place.count_ for place in covered) - self.address
        self.pdu = struct.pack(">BHH", self.function, self.address, self.count)
        self._pickers: list[tuple[str, Callable[[bytes], tuple[int, ...]]]] = []
        for place in covered:
            start = 2 * (place.address - self.address)
            positions = [start + position for position in wire_positions(place.order, 2 * place.count_)]
            self._pickers.append((place.name, itemgetter(*positions, -1)))

    def fields(self, registers: bytes) -> Fields:
        registers += b"\0"  # picked last by every channel, as its "no fault"
        return {name: bytes(pick(registers)) for name, pick in self._pickers}

    def halves(self) -> list["Request"]:
        """Two requests, parted at the widest hole; none if there is nothing to part."""
        holes = [
            (after.address - before.address - before.count_, -abs(2 * cut - len(self.places)), cut)
            for cut, (before, after) in enumerate(pairwise(self.places), 1)
            if after.address > before.address
        ]
        if not holes:
            return []
        cut = max(holes)[-1]
        return [Request(self.places[:cut]), Request(self.places[cut:])]


def plan(profile: Profile, names: Sequence[str]) -> list[Request]:
    """As few requests as the device's limits allow."""
    groups: list[list[Place]] = []
    end = 0
    for place in places(profile, names):
        if (
            groups
            and place.function == groups[-1][0].function
            and place.address - end <= profile.max_skip
            and place.address + place.count_ - groups[-1][0].address <= profile.max_registers
        ):
            groups[-1].append(place)
            end = max(end, place.address + place.count_)
        else:
            groups.append([place])
            end = place.address + place.count_
    return [Request(group) for group in groups]


def reply_size(framing: Framing, count: int) -> int:
    """Bytes on the wire."""
    return {"tcp": 9 + 2 * count, "rtu": 5 + 2 * count, "ascii": 11 + 4 * count}[framing]


def find_reply(framing: Framing, unit: int, request: Request, transaction: int, stream: bytes) -> bytes | None:
    """The registers that answer this very request, or None if they have not arrived.

    Noise, echoes, and replies with another unit, function, length or transaction are passed over.
    """
    for reply_unit, pdu in _SCANNERS[framing](stream, unit, request, transaction):
        # Some gateways answer in their own name. The transaction's number still says what they answer.
        if (reply_unit != unit and not (framing == "tcp" and reply_unit in OWN_UNITS)) or len(pdu) < 2:
            continue
        if pdu[0] == request.function and pdu[1] == 2 * request.count == len(pdu) - 2:
            return pdu[2:]
        if pdu[0] == request.function | 0x80 and len(pdu) == 2:
            raise _refusal(pdu[1], request)
    return None


def foreign_request(framing: Framing, unit: int, own: bytes, stream: bytes) -> tuple[Request, bytes] | None:
    """The last read that another master has sent to this unit, and what came after it. `own` may be echoed."""
    stream, found = stream.replace(own, b"") if own else stream, None
    if framing == "ascii":
        frames = (
            (bytes.fromhex(one[1].decode()), one.end()) for one in re.finditer(rb":([0-9A-Fa-f]{14})\r\n", stream)
        )
        asked = ((frame[:6], end) for frame, end in frames if sum(frame) & 0xFF == 0)
    else:
        starts = sorted(at for function in (3, 4) for at in _occurrences(stream, bytes([unit, function])))
        frames = ((stream[at : at + 8], at + 8) for at in starts if at + 8 <= len(stream))
        asked = ((frame[:6], end) for frame, end in frames if FramerRTU.check_CRC(frame[:6], int.from_bytes(frame[6:])))
    for frame, end in asked:
        to_unit, function, address, count = struct.unpack(">BBHH", frame)
        # A reply of one register with a stray 0x00 after it has a request's length, and its checksum fits too.
        is_reply = framing == "rtu" and frame[2] == 2 and stream[end - 1] == 0
        if to_unit == unit and function in (3, 4) and 0 < count <= 125 and not is_reply:
            found = Request([Place(function, address, count, "", "ABCD")]), stream[end:]
    return found


def misfit(framing: Framing, unit: int, request: Request, frame: bytes, heard: bytes) -> str | None:
    """Why these bytes are no reply, where they show it."""
    if heard == frame:
        return "only the request itself comes back; if the adapter echoes, set echo = true, and check the unit number"
    for other in FRAMERS:
        with contextlib.suppress(Exception):  # pymodbus raises whatever odd bytes lead it to
            used, reply_unit, _, pdu = FRAMERS[other].decode(heard)
            if framing not in ("tcp", other) or used != len(heard) or not pdu or pdu[0] & 0x7F != request.function:
                continue
            if other != framing:
                return f'replies in another framing; set framing = "{other}"'
            if reply_unit != unit and not (framing == "tcp" and reply_unit in OWN_UNITS):
                remedy = "make the gateway pass the number on"
                if reply_unit:
                    remedy = f"set unit = {reply_unit}, or {remedy}"
                return f"replies as unit {reply_unit} when asked as unit {unit}; {remedy}"
    return None


def probes(profile: Profile, requests: Sequence[Request]) -> list[Request]:
    """Reads whose lengths differ from each other's and from those of these requests, the safest first.

    Some devices ignore a read that splits a value, so the first ones begin and end where a channel does.
    """
    known = places(profile, list(profile.channels))
    spans = [
        (one.function, one.address, last.address + last.count_ - one.address)
        for one in requests
        for last in known
        if last.function == one.function and 0 <= last.address - one.address < one.count
    ]
    longest = max(requests, key=lambda one: one.count)
    more = [(longest.function, longest.address, longest.count + extra) for extra in (2, 4)]
    by_length: dict[int, tuple[int, int, int]] = {}
    for span in (*spans, *more, (longest.function, longest.address, 1)):
        is_last_resort = span not in spans and len(by_length) >= 3
        if span[2] not in {one.count for one in requests} and span[2] <= 125 and not is_last_resort:
            by_length.setdefault(span[2], span)
    return [Request([Place(*span, "", "ABCD")]) for span in list(by_length.values())[:8]]


def _refusal(code: int, request: Request) -> ReadError:
    if code in _GATEWAY_EXCEPTIONS:
        return ReadError(Fault.NO_REPLY, "the gateway cannot reach it")
    registers = f"{request.address} to {request.address + request.count - 1}"
    message = f"refuses registers {registers} ({_EXCEPTIONS.get(code, f'exception {code}')})"
    return (UnknownRegisters if code in (2, 3) else ReadError)(Fault.REFUSED, message)


def _occurrences(stream: bytes, head: bytes) -> Iterator[int]:
    start = stream.find(head)
    while start >= 0:
        yield start
        start = stream.find(head, start + 1)


def _scan_tcp(stream: bytes, unit: int, request: Request, transaction: int) -> Iterator[tuple[int, bytes]]:
    for start in _occurrences(stream, struct.pack(">HH", transaction, 0)):
        _, reply_unit, _, pdu = FRAMERS["tcp"].decode(stream[start:])
        yield reply_unit, pdu


def _scan_rtu(stream: bytes, unit: int, request: Request, transaction: int) -> Iterator[tuple[int, bytes]]:
    # RTU has no frame marks, and adapters blur its pauses, so look for the two replies that could come.
    answer = bytes([unit, request.function, 2 * request.count]), reply_size("rtu", request.count)
    for head, size in (answer, (bytes([unit, request.function | 0x80]), 5)):
        for start in _occurrences(stream, head):
            frame = stream[start : start + size]
            if len(frame) == size and FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
                yield unit, frame[1:-2]
            elif len(frame) < size:
                return  # what follows is this frame's data, whatever it looks like


def _scan_ascii(stream: bytes, unit: int, request: Request, transaction: int) -> Iterator[tuple[int, bytes]]:
    while True:
        used, reply_unit, _, pdu = FRAMERS["ascii"].decode(stream)
        if not used:
            return
        yield reply_unit, pdu
        stream = stream[used:]


_SCANNERS = {"tcp": _scan_tcp, "rtu": _scan_rtu, "ascii": _scan_ascii}
