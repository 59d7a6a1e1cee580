"""The one computation behind live polling and replay: samples and state in, results and new state out.

`Meter.compute` runs the corrections, the screens, the budget and the integration over one batch. All that a later
batch needs is in `State`, so how samples are cut into batches never changes a result.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, Self, TypedDict

import numpy as np
from pydantic import TypeAdapter

from .arrays import all_true
from .corrections.counter_flow import derive_counter_flow
from .corrections.lag import LagCorrection, NoiseStates, Trails
from .corrections.power import OperatingPoint, operating_point
from .edition import CURRENT_EDITION, FIRST_EDITION, FOURTH_EDITION, THIRD_EDITION
from .flags import FLAG_BITS, VOIDING_BITS, flag_names, valid_indices
from .installation import Installation
from .instruments import flow
from .integration.energy import IntegralEdge, IntegrationBatch, integrate
from .integration.gap_estimate import GapEstimateState, estimate_gaps
from .integration.totals import RunningTotals, Totals
from .integration.voids import NO_ACCOUNT, VoidState, account_for_voids
from .rounding import format_count
from .samples import Samples
from .screening.liveness import screen_liveness
from .screening.lookback import LivenessState
from .screening.plausibility import PlausibilityState, screen_plausibility
from .screening.spikes import SpikeFindings, SpikeState, screen_spikes
from .spec import Bools, Floats, Ints
from .uncertainty.budget import TermList, budget_terms, contributions_kw, expanded_uncertainty
from .uncertainty.transient_terms import REJECTED_TERM

SAMPLE_NAMES = ("flow_m3h", "t_supply_c", "t_return_c", "delta_t_k", "power_kw", "power_u95_kw")
# At this batch length numpy's cost per call no longer counts, and a longer batch would only take more memory.
BATCH_SAMPLES = 32_768


class SampleValues(TypedDict):
    """The values of one valid sample, under their public names."""

    flow_m3h: float
    t_supply_c: float
    t_return_c: float
    delta_t_k: float
    power_kw: float
    power_u95_kw: float
    flags: list[str]


@dataclass(frozen=True)
class State:
    """All that one batch hands to the next.

    The names of its fields, and of the fields of the dataclasses in it, are the keys of saved states.

    Examples
    --------
    >>> State.from_dict(State().as_dict()) == State()
    True
    """

    totals: Totals = field(default_factory=Totals)
    edge: IntegralEdge = field(default_factory=IntegralEdge)  # where the integral ends
    memory: PlausibilityState = field(default_factory=PlausibilityState)  # of the plausibility rules
    counter: GapEstimateState = field(default_factory=GapEstimateState)  # of the estimate of gaps
    watch: SpikeState = field(default_factory=SpikeState)  # of the screen for spikes
    past: Trails = field(default_factory=dict)  # the recent readings that the lag correction takes its slopes from
    noises: NoiseStates = field(default_factory=dict)  # the sensors' measured noise
    signs: LivenessState | None = None  # of the liveness rules
    voids: VoidState | None = None  # of the account of void samples

    def interrupted(self) -> Self:
        """Return the state after downtime: the step to the next valid sample counts as missing, however short."""
        edge = replace(self.edge, broken=True, waiting=None)
        watch = replace(self.watch, waiting=None, is_alone=not self.watch.believed)
        voids = self.voids and self.voids.interrupted()
        return replace(self, edge=edge, memory=PlausibilityState(), watch=watch, past={}, voids=voids)

    def of_another_meter(self) -> Self:
        """Return the state after the flow meter was exchanged, so that no difference of a register spans the change."""
        signs = self.signs and self.signs.for_another_meter()
        return replace(self, memory=replace(self.memory, counter=None), signs=signs)

    def plus(self, more: Totals) -> Self:
        """Return the state that would have been reached had the totals been this much higher all along."""
        edge = replace(self.edge, missing_s=self.edge.missing_s + more.missing_s)
        return replace(self, totals=self.totals + more, edge=edge, counter=self.counter.plus(more))

    def with_totals(self, totals: Totals) -> Self:
        """Return the state as it would be had it reached exactly these totals."""
        return self if self.totals == totals else replace(self.plus(totals - self.totals), totals=totals)

    def cut_off(self, time_s: float) -> Self:
        """Return a state that goes on from this time, for use where the samples up to it are lost."""
        edge = IntegralEdge(time_s=time_s, missing_s=self.totals.missing_s)
        return replace(self.interrupted(), edge=edge, counter=GapEstimateState(device=self.counter.device))

    def as_dict(self) -> dict[str, Any]:
        """Return the state as plain data for JSON, which `from_dict` restores to the last bit."""
        return _state_adapter().dump_python(self, exclude_none=True, warnings=False)

    @staticmethod
    def from_dict(data: dict[str, Any]) -> "State":
        """Restore a state from what `as_dict` returned, in this release or an earlier one."""
        return _state_adapter().validate_python(data)


@cache
def _state_adapter() -> TypeAdapter[State]:
    """Return the adapter that saves and restores a `State`.

    The fields' types say how they are saved. A new field needs a default, so that saved states still open.
    """
    return TypeAdapter(State)


@dataclass(frozen=True, kw_only=True)
class Results:
    """What `Meter.compute` derives from a batch, with one array element for each sample.

    Attributes
    ----------
    columns
        By name, the corrected flow in m³/h, the temperatures in °C, Δt in K, and the power with its U in kW.

    Examples
    --------
    >>> results = Meter(Installation()).compute(Samples([0, 30], flow_m3h=15, t_supply_c=90, t_return_c=60))
    >>> results.columns["power_kw"].round()
    array([515., 515.])
    """

    point: OperatingPoint  # the corrected temperatures, flow and power
    flags: Ints  # as bits, which `flag_names` turns into names
    valid: Bools  # no flag voids the sample
    settled: Bools  # the running totals account for all time up to this sample
    budget: TermList
    summands_kw: Floats  # what the totals add up, a row for each term of `budget`
    running: RunningTotals  # the totals at each sample
    state: State  # to pass on with the next batch
    before: Totals  # the totals that the batch began with
    confirmed: tuple[int, ...]  # the indices of the samples that confirm an earlier sample's jump
    rejected: tuple[int, ...]  # the indices of the samples that show an earlier one to be a spike

    def __str__(self) -> str:
        counts = f"{format_count(len(self.valid), 'sample')}, {np.count_nonzero(self.valid)} valid"
        return f"Results of {counts}. Totals so far: {self.state.totals}"

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the budget's terms."""
        return self.budget.names

    @cached_property
    @np.errstate(all="ignore")
    def contributions_kw(self) -> Floats:
        """Each term's contribution to each sample's own U, with a row for each term.

        The totals do not need them, so they are computed only when asked for.
        """
        u_kw = self.summands_kw.copy()
        for row, size in self.budget.varying:
            if size.summand and size.formula:
                u_kw[row] = size.formula(self.point)
        return u_kw

    @cached_property
    @np.errstate(all="ignore")
    def columns(self) -> dict[str, Floats]:
        """One array for each of `SAMPLE_NAMES`, NaN where the sample is invalid."""
        values = [getattr(self.point, name) for name in SAMPLE_NAMES[:-1]]
        u95_kw = expanded_uncertainty(self.contributions_kw, -sum(self._noise_kw2.values(), 0.0))
        table = np.array([*values, u95_kw])
        if not all_true(self.valid):
            table[:, ~self.valid] = np.nan
        return dict(zip(SAMPLE_NAMES, table, strict=True))

    @property
    def _noise_kw2(self) -> dict[str, Floats]:
        """The part of each term's variance that only echoes the readings' noise.

        That part is no error of the power, so such a term counts only where it exceeds three times its noise.
        """
        return {
            self.budget.names[row]: np.minimum(self.contributions_kw[row] ** 2, (3.0 * size.noise(self.point)) ** 2)
            for row, size in self.budget.varying
            if size.noise
        }

    @np.errstate(all="ignore")
    def budget_kw(self, index: int) -> dict[str, float]:
        """Return, by term, the standard uncertainties that make up one sample's U."""
        variances_kw2 = dict(zip(self.terms, self.contributions_kw[:, index] ** 2, strict=True))
        for name, noise_kw2 in self._noise_kw2.items():
            variances_kw2[name] -= noise_kw2[index]
        return {name: float(np.sqrt(variance_kw2)) for name, variance_kw2 in variances_kw2.items()}

    def sample(self, index: int) -> SampleValues:
        """Return one sample's values and the names of its flags."""
        values = {name: float(column[index]) for name, column in self.columns.items()}
        return SampleValues(**values, flags=list(flag_names(int(self.flags[index]))))


class _NonzeroTerms(TermList):
    """The terms of an installation's budget that are not zero. `is_counted` says that a volume counter gives the flow.

    Terms hold functions, so they are pickled as the arguments that give them.
    """

    def __new__(cls, installation: Installation, edition: int, is_counted: bool) -> Self:
        terms = budget_terms(installation, edition, is_counted)
        self = super().__new__(cls, (term for term in terms if not term.size.is_zero))
        self._arguments = installation, edition, is_counted
        return self

    _arguments: tuple[Installation, int, bool]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments


class Meter:
    """The computation for one installation, for data that comes in batches. It holds no state of its own.

    Parameters
    ----------
    installation
        The point's settings.
    edition
        The edition of the method, by default the current one.

    Examples
    --------
    >>> meter = Meter(Installation())
    >>> first = meter.compute(Samples([0, 30], flow_m3h=15, t_supply_c=90, t_return_c=60))
    >>> print(meter.compute(Samples([60], flow_m3h=15, t_supply_c=90, t_return_c=60), first.state))
    Results of 1 sample, 1 valid. Totals so far: Heat 8.59 ± 0.17 kWh, volume 0.250 m³, from 3 samples
    """

    def __init__(self, installation: Installation, edition: int = CURRENT_EDITION) -> None:
        self.installation, self.edition = installation, edition
        self.terms: TermList = _NonzeroTerms(installation, edition, is_counted=False)
        self._lag = (
            LagCorrection(installation, measures_noise=edition >= THIRD_EDITION) if edition > FIRST_EDITION else None
        )

    @cached_property
    def _counted_terms(self) -> TermList:
        return _NonzeroTerms(self.installation, self.edition, is_counted=True)

    @np.errstate(all="ignore")  # invalid samples hold NaN, and are left out of every sum
    def compute(self, samples: Samples, state: State | None = None) -> Results:
        """Compute the results of a batch, which must not be empty, going on from the state after the batch before.

        In this order, it corrects the readings, screens them, undoes the lag, evaluates the budget and integrates.
        """
        installation, time_s = self.installation, samples.time_s
        state = state or State()
        _check_times(time_s, state.edge.time_s)

        is_counted = samples.volume_m3 is not None
        plausibility, step_m3h = state.memory, None
        if is_counted:
            samples, step_m3h, readings = derive_counter_flow(
                installation, samples, plausibility.counter or (), self.edition
            )
            plausibility = replace(plausibility, counter=readings)
        point = operating_point(installation, samples, clips=self.edition >= FOURTH_EDITION)

        liveness = None
        if self.edition >= THIRD_EDITION:
            point.flags[:], liveness = screen_liveness(
                installation, samples, point, state.signs or LivenessState(), self.edition
            )
        spikes = self._flag_spikes(samples, point, state.watch)
        flags, plausibility = screen_plausibility(installation, samples, point, plausibility, self.edition)
        valid = flags & VOIDING_BITS == 0

        trails, noises = {}, {}
        if self._lag:
            point, trails, noises = self._lag.apply(samples, point, valid, state.past, state.noises)

        terms = self.terms
        if is_counted:
            terms = self._counted_terms
            point = point._replace(counter_step_m3h=step_m3h)

        # A sample with an uneven start is valid, but enters the integral only once a later sample confirms it.
        is_integrated = flags & (VOIDING_BITS | FLAG_BITS["uneven_start"]) == 0 if spikes.jumped else valid
        batch = IntegrationBatch(
            time_s=time_s,
            valid=is_integrated,
            point=point,
            u_kw=contributions_kw(terms, point, is_for_totals=True),
            terms=terms.names,
            max_gap_s=installation.max_gap_s if samples.max_gap_s is None else samples.max_gap_s,
            confirmations=[
                confirmation
                for confirmation in spikes.confirmations
                if valid[confirmation.confirming_index] or confirmation.confirming_index in spikes.jumped
            ],
            waiting_index=spikes.waiting_index,
            is_counted=is_counted,
        )
        voids = NO_ACCOUNT
        if self.edition >= FOURTH_EDITION:
            voids = account_for_voids(installation, batch, flags, spikes.rejections, state.voids or VoidState())
        if voids.rejected_kwh is not None:
            batch = batch._replace(added_terms=(REJECTED_TERM,))
        if voids.bridging_kwh2 is not None:
            batch = batch._replace(bridging_kwh2=voids.bridging_kwh2)
        running, settled, edge = integrate(batch, state.totals, state.edge, has_sampling=self.edition > FIRST_EDITION)
        running.column("samples")[:] += np.add.accumulate(valid.astype(float))
        if not all_true(valid):
            running.column("invalid_samples")[:] += (~valid).cumsum()
        voids.add_to(running)
        counter = state.counter
        if samples.counter_m3 is not None:
            counter_m3 = samples.counter_m3 * flow.area_factor(installation.flow_meter, installation.flow_pipe)
            if installation.in_place:
                counter_m3 *= installation.in_place.flow_gain
            counter = estimate_gaps(time_s, counter_m3, flags, batch.valid, point, running, counter)

        return Results(
            point=point,
            flags=flags,
            valid=valid,
            settled=settled,
            budget=terms,
            summands_kw=batch.u_kw,
            running=running,
            state=State(running[-1], edge, plausibility, counter, spikes.state, trails, noises, liveness, voids.state),
            before=state.totals,
            confirmed=tuple(confirmation.confirming_index for confirmation in batch.confirmations),
            rejected=tuple(rejection.deciding_index for rejection in spikes.rejections),
        )

    def _flag_spikes(self, samples: Samples, point: OperatingPoint, state: SpikeState) -> SpikeFindings:
        """Screen the batch for spikes, and add their flags to `point.flags`."""
        if self.edition == FIRST_EDITION:
            return SpikeFindings({}, [], [], None, SpikeState())
        indices = valid_indices(point.flags)
        register_m3 = np.zeros(len(samples)) if samples.own_m3 is None else np.fmax(samples.own_m3, 0)
        temperatures_c = point.t_supply_sensor_c, point.t_return_sensor_c
        readings = np.array([samples.time_s, point.flow_m3h, *temperatures_c, register_m3])
        is_counted = samples.volume_m3 is not None
        if len(indices) == len(samples):
            findings = screen_spikes(self.installation, readings, state, self.edition, is_counted)
        else:
            findings = screen_spikes(self.installation, readings[:, indices], state, self.edition, is_counted)
            findings = findings.reindexed(indices)
        for index, flag in findings.jumped.items():
            point.flags[index] |= FLAG_BITS[flag]
        return findings


def _check_times(time_s: Floats, carried_s: float | None) -> None:
    """Raise ValueError unless there are times, finite and in order, that follow on the batch before."""
    if not len(time_s):
        raise ValueError("a batch needs at least one sample")
    in_order = all_true(time_s[1:] >= time_s[:-1]) and (carried_s is None or time_s[0] >= carried_s)
    if not (in_order and math.isfinite(time_s[-1] - time_s[0])):
        raise ValueError("time_s must be finite and must not decrease; sort the samples first")
