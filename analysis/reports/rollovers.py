"""Unwrapping an inline meter's registers where they have rolled over.

A fall counts as a rollover only if the register has then gained about what we measured in the same time. Any other fall
stays in the readings, for the caller to refuse or to leave out.
"""

from collections.abc import Callable, Iterator
from itertools import groupby, pairwise
from statistics import median_low
from typing import Literal, NamedTuple

from ...common.rollover import CounterFormat
from ...config import format_iso
from ...models import Totals
from ...ui import Phrase, phrase
from .registers import MeterDisplay, MeterRegisters, PairedReading, Rollover

_TOLERANCE = 0.25  # of the expected gain; far more than any permissible error, and far less than a reset makes
_NEIGHBOURS = 10  # intervals on each side of a fall, which show how closely the register follows us
_MAX_GAP_RATE_FACTOR = 2  # in a gap of ours, the load may have been this many times the highest around it


class _Interval(NamedTuple):
    """The time from one change of a register to the next."""

    start_ms: int
    end_ms: int
    before: float
    after: float
    measured: float  # by us, in the register's unit
    missing_s: float  # of our measurement

    @property
    def gain(self) -> float:
        return self.after - self.before

    @property
    def measured_s(self) -> float:
        return (self.end_ms - self.start_ms) / 1000 - self.missing_s


class _Fall(NamedTuple):
    """An interval in which a register falls, with the register's range if that is a rollover."""

    interval: _Interval
    rollover_range: float | None


def unwrap_registers(registers: MeterRegisters, kind: str) -> MeterRegisters:
    """Return the registers with each rollover added to the readings after it. `kind` is "heat" or "cooling"."""
    by_time = {reading.time_ms: reading for reading in (*registers.readings, *registers.boundary_readings)}
    readings = [by_time[time_ms] for time_ms in sorted(by_time)]
    energies = [(reading.time_ms, reading.register_kwh, reading.totals) for reading in readings]
    volumes = [
        (at_ms, registers.volumes_m3[at_ms], totals) for at_ms, _, totals in energies if at_ms in registers.volumes_m3
    ]
    energy_intervals = _intervals(energies, lambda totals: getattr(totals, f"{kind}_kwh"))
    energy_falls = list(_falls(energy_intervals, registers.energy_format, registers.step_kwh))
    volume_intervals = _intervals(volumes, lambda totals: totals.volume_m3)
    volume_falls = list(_falls(volume_intervals, registers.volume_format, registers.step_m3))
    energy_rollovers = _rollovers("energy", energy_falls, volume_falls)
    volume_rollovers = _rollovers("volume", volume_falls, energy_falls)

    def unwrapped(reading: PairedReading) -> PairedReading:
        added_kwh = _added_until(energy_rollovers, reading.time_ms)
        return reading._replace(register_kwh=reading.register_kwh + added_kwh, unwrapped_kwh=added_kwh)

    return registers._replace(
        boundary_readings=list(map(unwrapped, registers.boundary_readings)),
        readings=list(map(unwrapped, registers.readings)),
        volumes_m3={at_ms: m3 + _added_until(volume_rollovers, at_ms) for at_ms, m3 in registers.volumes_m3.items()},
        rollovers=(*energy_rollovers, *volume_rollovers),
    )


def rollover_remarks(registers: MeterRegisters, display: MeterDisplay) -> Iterator[Phrase]:
    """Yield a remark for each register that was unwrapped."""
    for name, same_register in groupby(registers.rollovers, lambda rollover: rollover.register):
        first, *others = same_register
        size, unit = (first.range / display.unit_kwh, display.unit) if name == "energy" else (first.range, "m³")
        yield phrase(
            "rolled over again" if others else "rolled over",
            register=phrase(f"{name} register"),
            range=f"{size:.12g} {unit}",
            time_name=format_iso(first.time_ms)[:16].replace("T", " ") + " UTC",
            count=1 + len(others),
        )


def _intervals(readings: list[tuple[int, float, Totals]], measured: Callable[[Totals], float]) -> list[_Interval]:
    """Return the intervals between the changes of a register. A log may repeat a value until it fetches the next."""
    changes = [next(same) for _, same in groupby(readings, lambda reading: reading[1])]
    return [
        _Interval(start_ms, end_ms, before, after, measured(last) - measured(first), last.missing_s - first.missing_s)
        for (start_ms, before, first), (end_ms, after, last) in pairwise(changes)
    ]


def _falls(intervals: list[_Interval], counter: CounterFormat, step: float) -> Iterator[_Fall]:
    """Yield each fall of a register, and judge whether it is a rollover."""
    for index, interval in enumerate(intervals):
        if interval.gain < 0:
            around = intervals[max(index - _NEIGHBOURS, 0) : index + _NEIGHBOURS + 1]
            ranges = (
                counter.rollover_range(interval.before, interval.after, *limits)
                for limits in _gain_limits(interval, around, step)
            )
            yield _Fall(interval, next(filter(None, ranges), None))


def _gain_limits(fall: _Interval, around: list[_Interval], step: float) -> Iterator[tuple[float, float]]:
    """Yield the least and the most that the register may have gained during a fall.

    The first pair takes the meter to be right. The second takes it to be as far off as it is around the fall, so that a
    faulty meter gets its verdict too.
    """
    rates = (interval.measured / interval.measured_s for interval in around if interval.measured_s > 0)
    most_measured = fall.measured + _MAX_GAP_RATE_FACTOR * max(rates, default=0) * fall.missing_s
    rising = [interval for interval in around if interval.gain > 0 and not interval.missing_s]
    ratios = [interval.gain / interval.measured for interval in rising if interval.measured > 0]
    own_ratio = median_low(ratios or [1])  # which a single wild reading does not move
    # A logger's clock may be off, and its rows may be too coarse for a load that jumps. Neither makes more of a
    # difference than a whole interval's gain.
    scatter = max((abs(interval.gain - own_ratio * interval.measured) for interval in rising), default=0)
    slack = 2 * step + min(scatter, own_ratio * max(interval.measured for interval in around))
    for ratio in (1, own_ratio):
        yield ratio * fall.measured * (1 - _TOLERANCE) - slack, ratio * most_measured * (1 + _TOLERANCE) + slack


def _rollovers(register: Literal["energy", "volume"], falls: list[_Fall], other_falls: list[_Fall]) -> list[Rollover]:
    """Return the rollovers among a register's falls. None is one while the meter's other register was reset."""
    resets = [fall.interval for fall in other_falls if fall.rollover_range is None]
    return [
        Rollover(register, interval.end_ms, rollover_range)
        for interval, rollover_range in falls
        if rollover_range
        and not any(reset.start_ms < interval.end_ms and interval.start_ms < reset.end_ms for reset in resets)
    ]


def _added_until(rollovers: list[Rollover], time_ms: int) -> float:
    return sum(rollover.range for rollover in rollovers if rollover.time_ms <= time_ms)
