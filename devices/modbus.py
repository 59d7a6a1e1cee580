"""Modbus reads without I/O: which requests to make, and finding each one's reply in a stream of bytes.

pymodbus frames the messages. Its clients take a late, short or foreign reply as the answer, so matching
is done here.
"""

import contextlib
import logging
import re
import struct
from collections.abc import Iterator, Sequence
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
_EXCEPTIONS = {
    1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 5: "acknowledge", 6: "busy",
}  # fmt: skip
_TRANSIENT_REMEDIES = {
    4: "Read the error on the device, and restart it",
    5: "It needs more time: raise interval_s, or request_gap_s of its bus",
    6: "It needs more time: raise interval_s, or request_gap_s of its bus",
}
_MAX_READ_REGISTERS = 125
_REPLY_BYTES = {"tcp": (9, 2), "rtu": (5, 2), "ascii": (11, 4)}  # of the frame, and of each register in it
_GATEWAY_EXCEPTIONS = (0x0A, 0x0B)
TCP_SELF_UNITS = (0, 255)  # what a TCP device may call itself; no unit on a serial line has them


class UnknownRegistersError(ReadError):
    """The device does not serve all the registers asked for."""


class TransientRefusalError(ReadError):
    """The device is busy, or has failed at this request. Asked again, it may answer."""


class GatewayError(ReadError):
    """A gateway answers that it cannot reach the device."""


class RegisterSpan(NamedTuple):
    """The registers that hold one channel."""

    function: int
    address: int
    count_: int
    name: str
    order: str


def wire_positions(order: str, size: int) -> list[int]:
    """Return the position on the wire of each byte of a value, from the least significant up."""
    words = range(size // 2) if order in ("CDAB", "DCBA") else reversed(range(size // 2))
    within = (0, 1) if order in ("BADC", "DCBA") else (1, 0)
    return [2 * word + byte for word in words for byte in within]


def register_spans(profile: Profile, names: Sequence[str]) -> list[RegisterSpan]:
    """Return the registers of these channels, sorted by function and address."""
    channels = ((name, profile.channels[name]) for name in names)
    return sorted(
        RegisterSpan(
            channel.function or profile.function,
            channel.address or 0,
            channel.size // 2,
            name,
            channel.order or profile.order,
        )
        for name, channel in channels
    )


class ReadRequest:
    """One read of consecutive registers, and the channels in it."""

    def __init__(self, spans: Sequence[RegisterSpan]) -> None:
        self.spans = spans
        self.function, self.address = spans[0].function, spans[0].address
        self.count = max(span.address + span.count_ for span in spans) - self.address
        self.pdu = struct.pack(">BHH", self.function, self.address, self.count)
        positions: list[int] = []  # on the wire, of the bytes of one field after the other
        self._slices: dict[str, slice] = {}
        for span in spans:
            start, first = 2 * (span.address - self.address), len(positions)
            positions += [start + position for position in wire_positions(span.order, 2 * span.count_)]
            positions.append(-1)
            self._slices[span.name] = slice(first, len(positions))
        self._pick = itemgetter(*positions)

    def extract_fields(self, registers: bytes) -> Fields:
        """Return each channel's field from the registers of the reply."""
        all_fields = bytes(self._pick(registers + b"\0"))  # that is picked last by every channel, as its "no fault"
        return {name: all_fields[part] for name, part in self._slices.items()}

    def split(self) -> list["ReadRequest"]:
        """Split this request in two at its widest hole. Return no requests if it cannot be split."""
        holes = [
            (after.address - before.address - before.count_, -abs(2 * cut - len(self.spans)), cut)
            for cut, (before, after) in enumerate(pairwise(self.spans), 1)
            if after.address > before.address
        ]
        if not holes:
            return []
        cut = max(holes)[-1]
        return [ReadRequest(self.spans[:cut]), ReadRequest(self.spans[cut:])]


def plan_requests(profile: Profile, names: Sequence[str]) -> list[ReadRequest]:
    """Return as few requests for these channels as the device's limits allow."""
    groups: list[list[RegisterSpan]] = []
    end = 0
    for span in register_spans(profile, names):
        if (
            groups
            and span.function == groups[-1][0].function
            and span.address - end <= profile.max_skip
            and span.address + span.count_ - groups[-1][0].address <= profile.max_registers
        ):
            groups[-1].append(span)
            end = max(end, span.address + span.count_)
        else:
            groups.append([span])
            end = span.address + span.count_
    return [ReadRequest(group) for group in groups]


def reply_size(framing: Framing, count: int) -> int:
    """Return how many bytes a reply with this many registers has on the wire."""
    overhead_bytes, register_bytes = _REPLY_BYTES[framing]
    return overhead_bytes + register_bytes * count


def find_reply(framing: Framing, unit: int, request: ReadRequest, transaction: int, stream: bytes) -> bytes | None:
    """Return the registers that answer this very request, or None if they have not arrived.

    Noise, echoes, and replies with another unit, function, length or transaction are passed over. An exception reply
    raises a `ReadError`.
    """
    for reply_unit, pdu in _SCANNERS[framing](stream, unit, request, transaction):
        if not _is_from_unit(framing, unit, reply_unit) or len(pdu) < 2:
            continue
        if pdu[0] == request.function and pdu[1] == 2 * request.count == len(pdu) - 2:
            return pdu[2:]
        if pdu[0] == request.function | 0x80 and len(pdu) == 2:
            raise _refusal_error(pdu[1], request)
    return None


def find_foreign_request(
    framing: Framing, unit: int, own_frame: bytes, stream: bytes
) -> tuple[ReadRequest, bytes] | None:
    """Return the last read that another master has sent to this unit and the bytes after it, or None.

    `own_frame` is our own request, which the adapter may have echoed.
    """
    if own_frame:
        stream = stream.replace(own_frame, b"")
    last_request = None
    if framing == "ascii":
        frames = (
            (bytes.fromhex(match[1].decode()), match.end()) for match in re.finditer(rb":([0-9A-Fa-f]{14})\r\n", stream)
        )
        valid_frames = ((frame[:6], end) for frame, end in frames if sum(frame) & 0xFF == 0)
    else:
        starts = sorted(start for function in (3, 4) for start in _occurrences(stream, bytes([unit, function])))
        frames = ((stream[start : start + 8], start + 8) for start in starts if start + 8 <= len(stream))
        valid_frames = (
            (frame[:6], end) for frame, end in frames if FramerRTU.check_CRC(frame[:6], int.from_bytes(frame[6:]))
        )
    for frame, end in valid_frames:
        to_unit, function, address, count = struct.unpack(">BBHH", frame)
        # A reply of one register with a stray 0x00 after it has a request's length, and its checksum fits too.
        is_reply = framing == "rtu" and frame[2] == 2 and stream[end - 1] == 0
        if to_unit == unit and function in (3, 4) and 0 < count <= _MAX_READ_REGISTERS and not is_reply:
            last_request = ReadRequest([RegisterSpan(function, address, count, "", "ABCD")]), stream[end:]
    return last_request


def explain_mismatch(framing: Framing, unit: int, request: ReadRequest, frame: bytes, received: bytes) -> str | None:
    """Return why the bytes received are no reply to this request, if they show the cause."""
    if received == frame:
        return "only the request itself comes back; if the adapter echoes, set echo = true, and check the unit number"
    for other_framing in FRAMERS:
        with contextlib.suppress(Exception):  # pymodbus raises whatever odd bytes lead it to
            used, reply_unit, _, pdu = FRAMERS[other_framing].decode(received)
            if (
                framing not in ("tcp", other_framing)
                or used != len(received)
                or not pdu
                or pdu[0] & 0x7F != request.function
            ):
                continue
            if other_framing != framing:
                return f'replies in another framing; set framing = "{other_framing}"'
            if not _is_from_unit(framing, unit, reply_unit):
                remedy = "make the gateway pass the number on"
                if reply_unit:
                    remedy = f"set unit = {reply_unit}, or {remedy}"
                return f"replies as unit {reply_unit} when asked as unit {unit}; {remedy}"
    return None


def resync_requests(profile: Profile, requests: Sequence[ReadRequest]) -> list[ReadRequest]:
    """Return reads whose lengths differ from each other's and from those of these requests, the safest first.

    The driver resynchronises with them after a timeout. Some devices ignore a read that splits a value, so the first
    ones begin and end where a channel does.
    """
    all_spans = register_spans(profile, list(profile.channels))
    # Each read is a function, an address and a count.
    aligned_reads = [
        (request.function, request.address, last.address + last.count_ - request.address)
        for request in requests
        for last in all_spans
        if last.function == request.function and 0 <= last.address - request.address < request.count
    ]
    longest = max(requests, key=lambda request: request.count)
    fallbacks = [(longest.function, longest.address, count) for count in (longest.count + 2, longest.count + 4, 1)]
    counts_in_use = {request.count for request in requests}
    by_count: dict[int, tuple[int, int, int]] = {}
    for read in (*aligned_reads, *fallbacks):
        count = read[2]
        is_needless_fallback = read not in aligned_reads and len(by_count) >= 3
        if count not in counts_in_use and count <= _MAX_READ_REGISTERS and not is_needless_fallback:
            by_count.setdefault(count, read)
    return [ReadRequest([RegisterSpan(*read, "", "ABCD")]) for read in list(by_count.values())[:8]]


def _is_from_unit(framing: Framing, unit: int, reply_unit: int) -> bool:
    # Some gateways answer in their own name. The transaction's number still says what they answer.
    return reply_unit == unit or (framing == "tcp" and reply_unit in TCP_SELF_UNITS)


def _refusal_error(code: int, request: ReadRequest) -> ReadError:
    """Return the error for a Modbus exception reply with this code."""
    if code in _GATEWAY_EXCEPTIONS:
        return GatewayError(Fault.NO_REPLY, "the gateway cannot reach it")
    registers = f"{request.address} to {request.address + request.count - 1}"
    if remedy := _TRANSIENT_REMEDIES.get(code):
        message = f"answers registers {registers} with exception {code} ({_EXCEPTIONS[code]}), also when asked again"
        return TransientRefusalError(Fault.REFUSED, f"{message}. {remedy}", has_remedy=True)
    message = f"refuses registers {registers} ({_EXCEPTIONS.get(code, f'exception {code}')})"
    return (UnknownRegistersError if code in (2, 3) else ReadError)(Fault.REFUSED, message)


def _occurrences(stream: bytes, head: bytes) -> list[int]:
    starts = [stream.find(head)]
    while starts[-1] >= 0:
        starts.append(stream.find(head, starts[-1] + 1))
    return starts[:-1]


def _scan_tcp(stream: bytes, unit: int, request: ReadRequest, transaction: int) -> list[tuple[int, bytes]]:
    frames = []
    for start in _occurrences(stream, struct.pack(">HH", transaction, 0)):
        _, reply_unit, _, pdu = FRAMERS["tcp"].decode(stream[start:])
        frames.append((reply_unit, pdu))
    return frames


def _scan_rtu(stream: bytes, unit: int, request: ReadRequest, transaction: int) -> Iterator[tuple[int, bytes]]:
    # RTU has no frame marks, and adapters blur its pauses, so look for the two replies that could come.
    answer = bytes([unit, request.function, 2 * request.count]), reply_size("rtu", request.count)
    for head, size in (answer, (bytes([unit, request.function | 0x80]), 5)):
        for start in _occurrences(stream, head):
            frame = stream[start : start + size]
            if len(frame) == size and FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
                yield unit, frame[1:-2]
            elif len(frame) < size:
                return  # what follows is this frame's data, whatever it looks like


def _scan_ascii(stream: bytes, unit: int, request: ReadRequest, transaction: int) -> Iterator[tuple[int, bytes]]:
    while True:
        used, reply_unit, _, pdu = FRAMERS["ascii"].decode(stream)
        if not used:
            return
        yield reply_unit, pdu
        stream = stream[used:]


_SCANNERS = {"tcp": _scan_tcp, "rtu": _scan_rtu, "ascii": _scan_ascii}
