"""The heat of billing meters in given times, with estimates for what their registers do not tell.

With each meter's counted heat E_i, its limit of error a, and the correlation r between meters:

    u²(meters) = r·(Σ c_i·u_i)² + (1 − r)·Σ u_i²,  u_i = a·E_i/√3

The registers' steps, the interpolation and the estimates add to that. All shares below are our assumptions.
"""

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..spec import Floats, Ints
from ..uncertainty.budget import COVERAGE_FACTOR
from .registers import Register

DEFAULT_ACCURACY_PERCENT = 4.0
METER_CORRELATION = 0.5
METER_TERM, STEP_TERM, INTERPOLATION_TERM, ESTIMATE_TERM = BILLING_TERMS = (
    "billing_meters",
    "register_steps",
    "interpolation",
    "estimated_heat",
)
_INTERPOLATION_SHARE = 0.25  # u, of the heat in the smaller part of a step between readings that an edge cuts
_ESTIMATE_SHARE = 1 / COVERAGE_FACTOR  # u; so U reaches from no heat at all to twice the estimate
_PROFILE_STEP_MS = 86_400_000
_MAX_PROFILE_STEPS = 2000

TimeRange = tuple[int, int]


class BillingRecord(NamedTuple):
    """The readings of one station's billing meter."""

    number: str  # of an exchanged meter, the last
    name: str  # of its station; "" if the export has none
    energy_kwh: Register
    volume_m3: Register | None = None
    earlier_numbers: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.number} ({self.name})" if self.name else self.number


class BilledHeat(NamedTuple):
    """A billing meter's heat in the times that were asked for."""

    counted_kwh: float
    estimated_kwh: float  # for the time that its register does not tell
    unknown_s: float  # that time
    interpolated_kwh: float  # the part of `counted_kwh` from steps between readings that an edge cuts
    terms_kwh: dict[str, float]  # the standard uncertainties
    has_own_scale: bool = True  # false if it has never counted, so that its estimate is the mean of the others


class TimeSet:
    """Ranges of time that do not overlap, in their order."""

    def __init__(self, ranges: Sequence[TimeRange]) -> None:
        self.edges_ms: Ints = np.array(ranges, np.int64).ravel()
        steps_ms = np.diff(self.edges_ms)
        steps_ms[1::2] = 0
        self._elapsed_ms = np.concatenate([[0], np.cumsum(steps_ms)])

    def elapsed_ms(self, time_ms: Ints) -> Floats:
        """Return how much of the set lies before each time."""
        return np.interp(time_ms, self.edges_ms, self._elapsed_ms)

    def gain(self, register: Register) -> float:
        """Return what a register has counted within the set."""
        return float(np.diff(register.counted_at(self.edges_ms))[::2].sum())


class BillingNetwork:
    """The billing meters of a network. Together they show its load, from which a single meter's gaps are estimated."""

    def __init__(self, records: Sequence[BillingRecord], accuracy_percent: float = DEFAULT_ACCURACY_PERCENT) -> None:
        self.records = records
        self.accuracy_percent = accuracy_percent
        firsts_ms, lasts_ms = (sorted(int(each.energy_kwh.time_ms[at]) for each in records) for at in (0, -1))
        self._whole_ms = firsts_ms[0], lasts_ms[-1]
        # The time that half of the meters have begun before, and that half of them go on beyond.
        self.span_ms: TimeRange = firsts_ms[(len(records) - 1) // 2], lasts_ms[len(records) // 2]

    def unknown_times_ms(self, record: BillingRecord) -> list[TimeRange]:
        """Return the times within the export for which a meter does not tell the heat."""
        register = record.energy_kwh
        first_ms, last_ms = self._whole_ms
        ranges = [(first_ms, int(register.time_ms[0])), *register.unknown_times_ms()]
        return [(start, end) for start, end in (*ranges, (int(register.time_ms[-1]), last_ms)) if start < end]

    def heat(self, record: BillingRecord, times: TimeSet, plants: Collection[str] = ()) -> BilledHeat:
        """Return a meter's heat in these times. The meters with the numbers in `plants` are no guide to its size."""
        register = record.energy_kwh
        counted_kwh = times.gain(register)
        interpolated_kwh, cut_kwh = _cut_steps_kwh(register, times)
        terms_kwh = {
            METER_TERM: self.accuracy_percent / 100 * counted_kwh / math.sqrt(3),
            STEP_TERM: register.step * math.sqrt(len(times.edges_ms) / 12),
            INTERPOLATION_TERM: _INTERPOLATION_SHARE * cut_kwh,
            ESTIMATE_TERM: 0.0,
        }
        unknown_ms = np.array(self.unknown_times_ms(record), np.int64).ravel()
        unknown_s = float(np.diff(times.elapsed_ms(unknown_ms))[::2].sum()) / 1000
        if not unknown_s:
            return BilledHeat(counted_kwh, 0.0, 0.0, interpolated_kwh, terms_kwh)

        grid_ms, load, scales = self._profile
        edges_ms = np.unique(np.concatenate([grid_ms, times.edges_ms]))
        step_loads = load[np.clip(np.searchsorted(grid_ms, edges_ms[:-1], "right") - 1, 0, len(load) - 1)]
        weights = np.concatenate([[0], np.cumsum(step_loads * np.diff(times.elapsed_ms(edges_ms)))])
        weight = float(np.diff(np.interp(unknown_ms, edges_ms, weights))[::2].sum())
        has_own_scale = record.number in scales
        others = [scale for number, scale in scales.items() if number not in plants] or [0.0]
        estimated_kwh = weight * (scales[record.number] if has_own_scale else sum(others) / len(others))
        terms_kwh[ESTIMATE_TERM] = _ESTIMATE_SHARE * estimated_kwh
        if not has_own_scale:  # it may be as large as the largest
            reach_kwh = weight * max(others) - estimated_kwh
            terms_kwh[ESTIMATE_TERM] = max(terms_kwh[ESTIMATE_TERM], reach_kwh / COVERAGE_FACTOR)
        return BilledHeat(counted_kwh, estimated_kwh, unknown_s, interpolated_kwh, terms_kwh, has_own_scale)

    @cached_property
    def _profile(self) -> tuple[Ints, Floats, dict[str, float]]:
        """A grid of days, the network's relative load in each, and by number each meter's kWh per ms at a load of 1."""
        first_ms, last_ms = self._whole_ms
        step_count = min(math.ceil((last_ms - first_ms) / _PROFILE_STEP_MS), _MAX_PROFILE_STEPS)
        grid_ms = np.linspace(first_ms, last_ms, step_count + 1).round().astype(np.int64)

        def known_ms(record: BillingRecord) -> Floats:
            unknown = self.unknown_times_ms(record)
            return np.diff(grid_ms - TimeSet(unknown).elapsed_ms(grid_ms) if unknown else grid_ms).astype(float)

        counting = [(record, known_ms(record)) for record in self.records if record.energy_kwh.counted[-1] > 0]
        counted_kwh, at_mean_load_kwh = np.zeros(step_count), np.zeros(step_count)
        for record, known in counting:
            counted_kwh += np.diff(record.energy_kwh.counted_at(grid_ms))
            at_mean_load_kwh += known * record.energy_kwh.counted[-1] / known.sum()
        load = np.divide(counted_kwh, at_mean_load_kwh, out=np.ones(step_count), where=at_mean_load_kwh > 0)
        scales = {each.number: float(each.energy_kwh.counted[-1] / (known @ load)) for each, known in counting}
        return grid_ms, load, scales


def _cut_steps_kwh(register: Register, times: TimeSet) -> tuple[float, float]:
    """Return the heat within the times of the steps between readings that they cut, and that of the smaller parts."""
    after = np.unique(np.searchsorted(register.time_ms, times.edges_ms))
    after = after[(after > 0) & (after < len(register.time_ms))]
    start_ms, end_ms = register.time_ms[after - 1], register.time_ms[after]
    shares = (times.elapsed_ms(end_ms) - times.elapsed_ms(start_ms)) / (end_ms - start_ms)
    gains_kwh = register.counted[after] - register.counted[after - 1]
    return float(gains_kwh @ np.where(shares < 1, shares, 0)), float(gains_kwh @ np.minimum(shares, 1 - shares))


def billing_budget_kwh(heats: Sequence[tuple[int, BilledHeat]]) -> dict[str, float]:
    """Return the standard uncertainty from each term, for a sum of meters' heats with these coefficients.

    One weather acts on all stations, so interpolations and estimates count as fully correlated, and never cancel.
    """
    coefficients = np.array([coefficient for coefficient, _ in heats])
    terms_kwh = {term: coefficients * [heat.terms_kwh[term] for _, heat in heats] for term in BILLING_TERMS}
    meters_kwh = terms_kwh[METER_TERM]
    meters_kwh2 = METER_CORRELATION * meters_kwh.sum() ** 2 + (1 - METER_CORRELATION) * (meters_kwh @ meters_kwh)
    return {
        METER_TERM: math.sqrt(meters_kwh2),
        STEP_TERM: math.hypot(*terms_kwh[STEP_TERM]),
        INTERPOLATION_TERM: float(np.abs(terms_kwh[INTERPOLATION_TERM]).sum()),
        ESTIMATE_TERM: float(np.abs(terms_kwh[ESTIMATE_TERM]).sum()),
    }
