"""A billing meter's registers: what they have counted between their readings, and where they cannot be believed."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from ..spec import Bools, Floats, Ints

FaultKind = Literal["stray", "rollover", "caught up", "no reading", "fall", "jump", "standstill", "exchange"]
# After these, the register no longer tells the heat. The other kinds lose none of it.
UNKNOWN_HEAT: tuple[FaultKind, ...] = ("fall", "jump", "standstill", "exchange")

_HIGH_QUANTILE = 0.9  # of a meter's powers, and of the lengths of its pauses
_RATES_SAMPLED = 500
_JUMP_FACTOR = 20  # times the high power; a seldom used station peaks at several times that
_ROLLOVER_FACTOR = 3
_MIN_STANDSTILL_MS = 6 * 3_600_000
_MIN_STEPS = 3  # a register that should have moved by less than this has not stood still
_MIN_PAUSES = 5  # with this many, pauses are the station's habit
_MISSING_FACTOR = 1.5  # times the usual time between readings; months differ by less
_MIN_MISSING_MS = 6 * 3_600_000  # a radio misses single hours all the time, and no heat with them


class RegisterFault(NamedTuple):
    """Something that a register did between two of its readings."""

    kind: FaultKind
    start_ms: int
    end_ms: int


class Register(NamedTuple):
    """What a register has counted, at the times of the readings that are believed."""

    time_ms: Ints
    shown: Floats  # as it was read; a meter without any reading has a single NaN
    counted: Floats  # since the first reading; it stays level wherever the amount is not known
    faults: list[RegisterFault]
    step: float  # what its last digit is worth

    @classmethod
    def joined(cls, parts: "Sequence[Register]") -> "Register":
        """Return one register for the meters that followed each other at a station."""
        if len(parts) == 1:
            return parts[0]
        times_ms, counted, faults = [parts[0].time_ms], [parts[0].counted], list(parts[0].faults)
        for old, new in pairwise(parts):
            removed_ms = int(old.time_ms[-1])
            times_ms.append(np.maximum(new.time_ms, removed_ms + 1))
            counted.append(new.counted + counted[-1][-1])
            faults += [RegisterFault("exchange", removed_ms, int(times_ms[-1][0])), *new.faults]
        shown = np.concatenate([part.shown for part in parts])
        return cls(np.concatenate(times_ms), shown, np.concatenate(counted), faults, max(part.step for part in parts))

    def unknown_times_ms(self) -> list[tuple[int, int]]:
        """Return the times between its first and last reading in which it does not tell the amount."""
        return [(fault.start_ms, fault.end_ms) for fault in self.faults if fault.kind in UNKNOWN_HEAT]

    def counted_at(self, time_ms: Ints) -> Floats:
        """Return what it had counted at these times, interpolated between its readings."""
        return np.interp(time_ms, self.time_ms, self.counted)

    def shown_at(self, time_ms: int) -> float | None:
        """Return its reading at a time, or one that is interpolated. None if the readings around it do not tell."""
        after = int(np.searchsorted(self.time_ms, time_ms))
        if after < len(self.time_ms) and self.time_ms[after] == time_ms:
            return None if np.isnan(self.shown[after]) else float(self.shown[after])
        is_unknown = any(start_ms < time_ms < end_ms for start_ms, end_ms in self.unknown_times_ms())
        if is_unknown or not 0 < after < len(self.time_ms) or self.shown[after] < self.shown[after - 1]:
            return None
        return float(np.interp(time_ms, self.time_ms[after - 1 : after + 1], self.shown[after - 1 : after + 1]))


def judge_register(time_ms: Ints, shown: Floats, step: float, unit: float = 1.0) -> Register:
    """Return what a register has counted, from one or more readings at rising times.

    `unit` is what a 1 on its display is worth, since it rolls over at a power of ten of that.
    """
    faults: list[RegisterFault] = []
    if len(time_ms) < 2:
        return Register(time_ms, shown, np.zeros(1), faults, step)
    gains = np.diff(shown)
    if gains.min() < 0 and (is_stray := _stray_readings(shown)).any():
        faults += [RegisterFault("stray", at_ms, at_ms) for at_ms in time_ms[is_stray].tolist()]
        time_ms, shown = time_ms[~is_stray], shown[~is_stray]
        gains = np.diff(shown)
    lengths_ms = np.diff(time_ms)

    def note(kind: FaultKind, first: int, last: int) -> None:
        faults.append(RegisterFault(kind, int(time_ms[first]), int(time_ms[last])))

    if lengths_ms.max() > _MIN_MISSING_MS:
        is_missing = lengths_ms > max(_MISSING_FACTOR * float(np.median(lengths_ms)), _MIN_MISSING_MS)
        for index in np.flatnonzero(is_missing).tolist():
            note("no reading", index, index + 1)

    usual_rate, high_rate = _usual_and_high_rate(gains, lengths_ms)
    is_believed = np.ones(len(time_ms), bool)
    for first, last in _standstills(time_ms, gains, usual_rate, step):
        backlog = usual_rate * (time_ms[last] - time_ms[first])
        has_caught_up = last < len(gains) and gains[last] > usual_rate * lengths_ms[last] + backlog / 2
        if has_caught_up:  # the meter went on counting, and its last reading was repeated
            note("caught up", first, last + 1)
            is_believed[first + 1 : last + 1] = False
        else:
            note("standstill", first, last)
    if not is_believed.all():
        time_ms, shown = time_ms[is_believed], shown[is_believed]
        gains, lengths_ms = np.diff(shown), np.diff(time_ms)

    is_jump = (gains > _JUMP_FACTOR * (high_rate * lengths_ms + step)) & (high_rate > 0)
    for index in np.flatnonzero(is_jump | (gains < 0)).tolist():
        rolled_gain = unit * _gain_by_rollover(shown[index] / unit, shown[index + 1] / unit)
        if gains[index] < 0 and 0 < rolled_gain <= _ROLLOVER_FACTOR * (high_rate * lengths_ms[index] + step):
            gains[index] = rolled_gain
            note("rollover", index, index + 1)
        else:
            note("fall" if gains[index] < 0 else "jump", index, index + 1)
            gains[index] = 0
    counted = np.concatenate([[0], np.cumsum(gains)]) if faults else shown - shown[0]
    return Register(time_ms, shown, counted, sorted(faults, key=lambda fault: fault.start_ms), step)


def _stray_readings(shown: Floats) -> Bools:
    """Mark the readings that lie outside neighbours which agree, and the zeros that stand for no reading."""
    is_stray = np.zeros(len(shown), bool)
    kept = np.flatnonzero(shown != 0)
    for index in np.flatnonzero((np.diff(kept) > 1) & (np.diff(shown[kept]) >= 0)):
        is_stray[kept[index] + 1 : kept[index + 1]] = True
    kept = np.flatnonzero(~is_stray)
    before, middle, after = shown[kept[:-2]], shown[kept[1:-1]], shown[kept[2:]]
    is_stray[kept[1:-1]] = (before <= after) & ((middle < before) | (middle > after))
    return is_stray


def _usual_and_high_rate(gains: Floats, lengths_ms: Ints) -> tuple[float, float]:
    """Return the mean rate and a high one, per ms, of a sample of the steps in which the register rose."""
    rising = np.flatnonzero(gains > 0)
    rising = rising[:: len(rising) // _RATES_SAMPLED + 1]
    if not len(rising):
        return 0.0, 0.0
    rates = np.sort(gains[rising] / lengths_ms[rising])
    high_rate = rates[int(_HIGH_QUANTILE * (len(rates) - 1))]
    return float(np.minimum(rates, high_rate).mean()), float(high_rate)


def _standstills(time_ms: Ints, gains: Floats, usual_rate: float, step: float) -> list[tuple[int, int]]:
    """Return the first and last reading of each pause that is too long for this station's habits."""
    is_still = gains == 0
    if not is_still.any():
        return []
    edges = np.flatnonzero(np.diff(is_still, prepend=False, append=False))
    firsts, lasts = edges[::2], edges[1::2]
    pauses_ms = time_ms[lasts] - time_ms[firsts]
    if not usual_rate:
        return list(zip(firsts.tolist(), lasts.tolist(), strict=True))
    habit_ms = np.quantile(pauses_ms, _HIGH_QUANTILE, method="lower") if len(pauses_ms) >= _MIN_PAUSES else 0
    is_long = (pauses_ms >= _MIN_STANDSTILL_MS) & (pauses_ms > 2 * habit_ms)
    is_long &= usual_rate * pauses_ms > _MIN_STEPS * step
    return list(zip(firsts[is_long].tolist(), lasts[is_long].tolist(), strict=True))


def _gain_by_rollover(before: float, after: float) -> float:
    """Return what a register has gained if it ran through the next power of ten."""
    return 10 ** (np.floor(np.log10(before)) + 1) - before + after if before > 0 else 0.0
