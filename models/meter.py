"""The one computation behind live polling and replay: samples and state in, results and new state out."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from .corrections.counting import step_rows, with_flow
from .corrections.lag import Lag, Lagged, Past
from .corrections.power import OperatingPoint, operating_point
from .edition import CURRENT, FIRST
from .flags import BIT, VOIDING, flag_names
from .installation import Installation
from .instruments import flow
from .integration.energy import Edge, integrate
from .integration.estimate import Counter, estimate_gaps
from .integration.totals import COUNTER_STEP, RunningTotals, Totals
from .samples import Samples
from .screening.plausibility import Memory, screen
from .screening.spikes import Verdicts, Watch, screen_spikes
from .spec import Bools, Floats, Ints
from .uncertainty.budget import budget_terms, contributions_kw, expanded

SAMPLE_NAMES = ("flow_m3h", "t_supply_c", "t_return_c", "delta_t_k", "power_kw", "power_u95_kw")
# At this length numpy's cost per call no longer counts, and a longer one would only take more memory.
BATCH_SAMPLES = 32_768


class SampleValues(TypedDict):
    """A valid sample under its public names."""

    flow_m3h: float
    t_supply_c: float
    t_return_c: float
    delta_t_k: float
    power_kw: float
    power_u95_kw: float
    flags: list[str]


@dataclass(frozen=True)
class State:
    """All that one batch hands to the next."""

    totals: Totals = field(default_factory=Totals)
    edge: Edge = field(default_factory=Edge)
    memory: Memory = field(default_factory=dict)
    counter: Counter = field(default_factory=Counter)
    watch: Watch = field(default_factory=Watch)
    past: Past = field(default_factory=dict)

    def interrupted(self) -> Self:
        """The state after downtime: the step to the next valid sample is missing, however short."""
        edge, watch = replace(self.edge, broken=True, waiting=None), replace(self.watch, waiting=())
        return replace(self, edge=edge, memory={}, past={}, watch=replace(watch, is_alone=not watch.believed))

    def plus(self, more: Totals) -> Self:
        """The state that would have been reached had the totals been this much higher all along."""
        edge = replace(self.edge, missing_s=self.edge.missing_s + more.missing_s)
        return replace(self, totals=self.totals + more, edge=edge, counter=self.counter.plus(more))

    def as_dict(self) -> dict[str, Any]:
        """Plain data for JSON, which `from_dict` restores to the last bit."""
        waiting = self.edge.waiting and [self.edge.waiting[0], vars(self.edge.waiting[1])]
        return {
            "totals": vars(self.totals),
            "edge": vars(self.edge) | {"per_hour": vars(self.edge.per_hour), "waiting": waiting},
            "memory": self.memory,
            "counter": vars(self.counter),
            "watch": vars(self.watch),
            "past": self.past,
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        def with_tuples(part: dict[str, Any]) -> dict[str, Any]:
            return {name: tuple(value) if isinstance(value, list) else value for name, value in part.items()}

        waiting = data["edge"].get("waiting")
        own = {
            "per_hour": Totals(**data["edge"]["per_hour"]),
            "waiting": waiting and (waiting[0], Totals(**waiting[1])),
        }
        counter, watch = Counter(**with_tuples(data["counter"])), Watch(**with_tuples(data.get("watch", {})))
        edge = Edge(**with_tuples(data["edge"]) | own)
        return cls(Totals(**data["totals"]), edge, data["memory"], counter, watch, data.get("past", {}))


@dataclass(frozen=True)
class Results:
    """What follows from a batch, one array element a sample."""

    point: OperatingPoint
    flags: Ints
    valid: Bools
    settled: Bools  # the running totals account for all time up to this sample
    terms: tuple[str, ...]
    contributions_kw: Floats  # a row for each of `terms`
    running: RunningTotals
    state: State
    before: Totals = field(default_factory=Totals)  # those that the batch began with
    noise_kw: dict[str, Floats] = field(default_factory=dict)  # in terms that rest on slopes
    confirmed: tuple[int, ...] = ()  # the samples that confirm an earlier one's jump
    delta_t_terms: tuple[str, ...] = ()  # those of `terms` that do not touch the flow

    @cached_property
    def columns(self) -> dict[str, Floats]:
        """One array for each of `SAMPLE_NAMES`, NaN where the sample is invalid."""
        values = [getattr(self.point, name) for name in SAMPLE_NAMES[:-1]]
        with np.errstate(all="ignore"):
            table = np.where(self.valid, [*values, self._u95_kw()], np.nan)
        return dict(zip(SAMPLE_NAMES, table, strict=True))

    def _u95_kw(self) -> Floats:
        """A term that only echoes the readings' noise is no error of the power, so it counts from three times that."""
        noise_kw2 = 0.0
        for name, row_kw in zip(self.terms, self.contributions_kw, strict=True):
            if name in self.noise_kw:
                noise_kw2 = noise_kw2 + np.minimum(row_kw**2, (3 * self.noise_kw[name]) ** 2)
        return expanded(self.contributions_kw, -noise_kw2)

    def sample(self, index: int) -> SampleValues:
        values = {name: float(column[index]) for name, column in self.columns.items()}
        return SampleValues(**values, flags=list(flag_names(int(self.flags[index]))))


class Meter:
    """The computation for one installation. It holds no state of its own."""

    def __init__(self, installation: Installation, edition: int = CURRENT) -> None:
        self.installation, self.edition = installation, edition
        self.terms = [term for term in budget_terms(installation, edition) if not term.is_zero]
        self._lag = Lag(installation) if edition > FIRST else None
        self._names = tuple(term.name for term in self.terms)
        self._of_delta_t = tuple(term.name for term in self.terms if term.acts_on == "delta_t")

    @np.errstate(all="ignore")  # invalid samples hold NaN, and are left out of every sum
    def compute(self, samples: Samples, state: State | None = None) -> Results:
        """Correct, screen, undo the lag, compute the budget, integrate. The batch must not be empty."""
        installation, time_s, state = self.installation, samples.time_s, state or State()
        _check_times(time_s, state.edge.time_s)

        memory, step_m3h, names = state.memory, None, self._names
        if samples.volume_m3 is not None:
            samples, step_m3h, last = with_flow(installation, samples, memory.get("counter", []))
            memory = memory | {"counter": last}
        point = operating_point(installation, samples)
        spikes = self._flag_spikes(time_s, point, state.watch, is_counted=step_m3h is not None)
        flags, memory = screen(installation, samples, point, memory)
        valid = flags & VOIDING == 0
        lagged = self._lag.apply(samples, point, valid, state.past) if self._lag else Lagged(point, {}, {})
        point = lagged.point
        u_kw = summed_kw = contributions_kw(self.terms, point)
        if step_m3h is not None:
            u_kw, summed_kw = (np.vstack((u_kw, row)) for row in step_rows(installation, point, step_m3h))
            names = (*names, COUNTER_STEP)
        counted = flags & (VOIDING | BIT["uneven_start"]) == 0 if spikes.jumped else valid
        confirmations = [one for one in spikes.confirmations if valid[one.by]]
        running, settled, edge = integrate(
            time_s,
            counted,
            point,
            summed_kw,
            names,
            installation.max_gap_s if samples.max_gap_s is None else samples.max_gap_s,
            state.totals,
            state.edge,
            confirmations,
            spikes.waiting,
            has_sampling=self.edition > FIRST,
            is_counted=step_m3h is not None,
        )
        running.column("samples")[:] += valid.cumsum()
        if not valid.all():
            running.column("invalid_samples")[:] += (~valid).cumsum()
        counter = state.counter
        if samples.counter_m3 is not None:
            counter_m3 = samples.counter_m3 * flow.scale(installation.flow_meter, installation.flow_pipe)
            counter_m3 *= installation.in_place.flow_gain if installation.in_place else 1
            counter = estimate_gaps(time_s, counter_m3, flags, counted, point, running, counter)

        after = State(running[-1], edge, memory, counter, spikes.watch, lagged.past)
        confirmed = tuple(one.by for one in confirmations)
        return Results(
            point,
            flags,
            valid,
            settled,
            names,
            u_kw,
            running,
            after,
            state.totals,
            lagged.noise_kw,
            confirmed,
            self._of_delta_t,
        )

    def _flag_spikes(self, time_s: Floats, point: OperatingPoint, watch: Watch, is_counted: bool) -> Verdicts:
        """Adds their flags to the point's. A counter's flow comes in jumps, and has had its own test."""
        if self.edition == FIRST:
            return Verdicts({}, [], None, Watch())
        sound = np.flatnonzero(point.flags & VOIDING == 0)
        readings = np.array(
            [time_s, point.flow_m3h * (not is_counted), point.t_supply_sensor_c, point.t_return_sensor_c]
        )
        verdicts = screen_spikes(
            self.installation, readings if len(sound) == len(time_s) else readings[:, sound], watch
        )
        verdicts = verdicts.among(sound)
        for index, flag in verdicts.jumped.items():
            point.flags[index] |= BIT[flag]
        return verdicts


def _check_times(time_s: Floats, carried_s: float | None) -> None:
    if not len(time_s):
        raise ValueError("a batch needs at least one sample")
    in_order = (time_s[1:] >= time_s[:-1]).all() and (carried_s is None or time_s[0] >= carried_s)
    if not (in_order and np.isfinite(time_s[-1] - time_s[0])):
        raise ValueError("time_s must be finite and must not decrease; sort the samples first")


def heat(
    time_s: ArrayLike,
    flow_m3h: ArrayLike,
    t_supply_c: ArrayLike,
    t_return_c: ArrayLike,
    installation: Installation | None = None,
) -> Totals:
    """The totals of a whole series. A plain number stands for a constant column."""
    arrays = (np.asarray(values, dtype=float) for values in (time_s, flow_m3h, t_supply_c, t_return_c))
    time, flow_values, supply, return_ = np.atleast_1d(*np.broadcast_arrays(*arrays))
    samples = Samples(time, flow_m3h=flow_values, t_supply_c=supply, t_return_c=return_)
    meter, state = Meter(installation or Installation()), State()
    for start in range(0, len(samples), BATCH_SAMPLES):
        state = meter.compute(samples[start : start + BATCH_SAMPLES], state).state
    return state.totals
