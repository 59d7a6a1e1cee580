"""What can go wrong with a simulated device or bus, and the names under which a user can ask for it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class DelayedFault(NamedTuple):
    """A fault that sets in while a device runs. It picks channels by their quantity, or as the device's identity."""

    after_s: float = 5.0  # counted from the device's first request
    silent_s: float = 0.0  # the device is silent for this long before the fault sets in
    hangs: bool = False  # its values repeat from then on
    values: Mapping[str, float] = {}  # by quantity, in the standard unit
    factors: Mapping[str, float] = {}  # by quantity
    is_exchanged: bool = False  # it has another serial number from then on


@dataclass
class DeviceFaults:
    """The faults of one simulated device. They may be changed at any time."""

    silent: bool = False
    delay_s: float = 0.0  # before every reply
    late_s: list[float] = field(default_factory=list)  # before each of the next replies
    exception: int | None = None  # answer everything with it, as a gateway does with 0x0A and 0x0B
    next_exceptions: list[int] = field(default_factory=list)  # for each of the next requests; 0 for none
    refused_registers: range = range(0)  # registers that it does not have
    deaf_after_other_s: float = 0.0  # it misses a request this soon after one to another unit
    garble: Callable[[bytes], bytes] | None = None  # applied to each reply as on the wire
    raw: dict[str, float] = field(default_factory=dict)  # channels held at a value: error bits, NaN, sentinels
    needs_gap_s: float = 0.0  # it misses a request this soon after its own last reply
    ignores_halves: bool = False  # it is silent if a read begins or ends within a value
    lost_replies: list[bool] = field(default_factory=list)  # for each of the next replies
    delayed_fault: DelayedFault | None = None
    # On M-Bus.
    status: int = 0
    records_per_telegram: int = 99
    whole_degrees: bool = False  # on KMP too


@dataclass
class BusFaults:
    """The faults of one simulated bus or gateway. They may be changed at any time."""

    echo: bool = False  # the request comes back at once; with a delay in the device, apart from the reply
    piece_bytes: int = 0  # replies come in pieces this long, as from a serial server
    piece_gap_s: float = 0.002
    stray_byte: bool = False  # a 0x00 follows each reply
    second_master: int = 0  # it cuts in at every so many Modbus requests
    # Of a gateway.
    reply_unit: int | None = None  # in place of the one that was asked
    closes_after_reply: bool = False
    resets_idle_s: float | None = None
    deaf_after_connect_s: float = 0.0
    slot_free_after_s: float | None = None  # it takes one connection, and the next only this long after a close


# The choices of `simulate --fault`: a description, the faults of every bus, and those of every device.
FAULT_PRESETS: dict[str, tuple[str, dict[str, object], dict[str, object]]] = {
    "closes": ("a gateway closes after each reply", {"closes_after_reply": True}, {}),
    "resets": ("it resets a connection that is idle for 0.5 s", {"resets_idle_s": 0.5}, {}),
    "deaf": ("it is deaf for 0.2 s after a connect", {"deaf_after_connect_s": 0.2}, {}),
    "one-slot": ("it takes one connection, and the next 2 s after a close", {"slot_free_after_s": 2.0}, {}),
    "unit-0": ("it replies as unit 0", {"reply_unit": 0}, {}),
    "trickle": ("replies come at the pace of 2400 baud", {"piece_bytes": 8, "piece_gap_s": 8 * 11 / 2400}, {}),
    "second-master": ("another master cuts in", {"second_master": 5}, {}),
    "stray-byte": ("a 0x00 follows each reply", {"stray_byte": True}, {}),
    "slow": ("devices take 1.5 s to reply", {}, {"delay_s": 1.5}),
    "gap": ("they need 40 ms between requests", {}, {"needs_gap_s": 0.04}),
    "whole-values": ("they ignore a read of half a float", {}, {"ignores_halves": True}),
    "lossy": ("one reply in twenty is lost", {}, {"lost_replies": ([False] * 19 + [True]) * 5000}),
    "busy": ("every fifth request is answered as busy", {}, {"next_exceptions": [0, 0, 0, 0, 6] * 20_000}),
    "whole-degrees": ("inline meters give whole degrees", {}, {"whole_degrees": True}),
    "meter-error": ("M-Bus meters report a temporary error", {}, {"status": 0x10}),
    "telegrams": ("they send two records in each telegram", {}, {"records_per_telegram": 2}),
    "abnormal": ("they report an abnormal condition", {}, {"status": 0x03}),
    "hangs": ("after 5 s, all values of a device repeat", {}, {"delayed_fault": DelayedFault(hangs=True)}),
    "hangs-at-zero": (
        "likewise, with a flow of 0",
        {},
        {"delayed_fault": DelayedFault(hangs=True, values={"flow": 0})},
    ),
    "no-pulses": ("counters read 0", {}, {"delayed_fault": DelayedFault(0, values={"volume": 0})}),
    "too-fast": (
        "after 5 s, flows are fifteen times too high",
        {},
        {"delayed_fault": DelayedFault(factors={"flow": 15})},
    ),
    "power-on": ("after 5 s, temperatures read 85 °C", {}, {"delayed_fault": DelayedFault(values={"temperature": 85})}),
    "other-bore": (
        "flow meters fall silent, and after 5 s come back set to a wider bore",
        {},
        {"delayed_fault": DelayedFault(silent_s=3, factors={"length": 1.5, "flow": 1.5**2})},
    ),
    "exchanged": (
        "likewise, with another serial number",
        {},
        {"delayed_fault": DelayedFault(silent_s=3, is_exchanged=True)},
    ),
}
