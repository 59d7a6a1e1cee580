"""What a meter check collects during its replay: the loads seen, and what each unstated premise could add to U."""

from collections import defaultdict
from typing import Literal

import numpy as np

from ...models import Installation, Results
from ...models.assessment.premises import PremiseTerms, premise_terms
from ...models.instruments.flow import PROFILE_TURBULENT_REYNOLDS
from ...models.lab import conformity
from ...models.operation.figures import Figures
from ...models.spec import Bools
from ...models.uncertainty.budget import contributions_kw
from ..recordings import PeriodFigures, ReplayBatch, ReplayObserver, Track
from .gap_estimates import GapEstimateObserver

EnergyKind = Literal["heat", "cooling"]
_FLOW_BINS_M3H = np.geomspace(1e-4, 1e6, 4001)


def _carries(kind: EnergyKind, results: Results) -> Bools:
    """Mark the valid samples that carry heat, or cooling."""
    power_kw = results.point.power_kw
    return results.valid & (power_kw > 0 if kind == "heat" else power_kw < 0)


class PremiseSums:
    """A replay observer that sums by how much each unstated premise's term would grow with its cautious value.

    A mean load would not do, since the flow's zero weighs most in the hours of least flow.
    """

    def __init__(self, kind: EnergyKind) -> None:
        self._kind: EnergyKind = kind
        self._installation: Installation | None = None
        self._premises: list[PremiseTerms] = []
        self._last_ms: int | None = None
        self._energy_kj = 0.0
        self._growth_kj: defaultdict[tuple[str, str], float] = defaultdict(float)

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Add the batch's power and the growth of its terms, each over the time since the sample before."""
        installation, times_ms = batch.installation, batch.time_ms
        steps_s = np.diff(times_ms, prepend=times_ms[0] if self._last_ms is None else self._last_ms) / 1000
        self._last_ms = int(times_ms[-1])
        used = inside & _carries(self._kind, results) & (steps_s > 0) & (steps_s <= installation.max_gap_s)
        if not used.any():
            return
        if installation is not self._installation:
            self._installation, self._premises = installation, list(premise_terms(installation))
        self._energy_kj += float(np.abs(results.point.power_kw[used]) @ steps_s[used])
        for key, stated, cautious in self._premises:
            stated_kw, cautious_kw = contributions_kw([stated, cautious], results.point)[:, used]
            self._growth_kj[key, stated.name] += float((cautious_kw - stated_kw) @ steps_s[used])

    def growth_percent(self) -> dict[tuple[str, str], float]:
        """Return the growth of the standard uncertainty in percent of the energy, by premise and the term's name."""
        return {premise: 100 * growth_kj / self._energy_kj for premise, growth_kj in self._growth_kj.items()}


class LoadProfile:
    """A replay observer that weights the meter's permissible error by the heat, or the cooling, at each load."""

    def __init__(self, min_delta_t_k: float, kind: EnergyKind) -> None:
        self.min_delta_t_k = min_delta_t_k
        self.kind: EnergyKind = kind
        self.peak_m3h = 0.0
        self._kwh_by_flow = np.zeros(len(_FLOW_BINS_M3H))
        self._temperature_sum = 0.0
        self._laminar_kwh = 0.0
        self._last_kwh: float | None = None

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Add the batch's energy to the bins of its flows, and weigh the permitted temperature error by it."""
        kwh = results.running.column(f"{self.kind}_kwh")
        added_kwh = np.diff(kwh, prepend=kwh[0] if self._last_kwh is None else self._last_kwh)
        self._last_kwh = float(kwh[-1])
        used = inside & _carries(self.kind, results)
        flow_m3h, added_kwh = results.point.flow_m3h[used], added_kwh[used]
        self.peak_m3h = max(self.peak_m3h, float(flow_m3h.max(initial=0)))
        bins = np.searchsorted(_FLOW_BINS_M3H[:-1], flow_m3h)
        self._kwh_by_flow += np.bincount(bins, added_kwh, len(_FLOW_BINS_M3H))
        limits = conformity.temperature_limit_percent(results.point.delta_t_k[used], self.min_delta_t_k)
        self._temperature_sum += float(limits @ added_kwh)
        if (reynolds := results.point.reynolds) is not None:
            self._laminar_kwh += float(added_kwh[reynolds[used] < PROFILE_TURBULENT_REYNOLDS].sum())

    @property
    def kwh(self) -> float:
        """The energy that was observed."""
        return float(self._kwh_by_flow.sum())

    @property
    def laminar_percent(self) -> float:
        """The share of the energy that flowed below Re 4000. It is 0 if no pipe is given."""
        return 100 * self._laminar_kwh / self.kwh

    def flow_limit_percent(self, qp_m3h: float, accuracy_class: int) -> float:
        """Return the permissible error of the flow sensor, averaged over the energy."""
        return (
            float(conformity.flow_limit_percent(_FLOW_BINS_M3H, qp_m3h, accuracy_class) @ self._kwh_by_flow) / self.kwh
        )

    def temperature_limit_percent(self) -> float:
        """Return the permissible error of the temperature pair and the calculator, averaged over the energy."""
        return self._temperature_sum / self.kwh


class MeterCheckObservers:
    """The observers that a meter check needs in its replay, besides those of the registers.

    Without a `kind`, both heat and cooling are observed.
    """

    def __init__(self, track: Track, min_delta_t_k: float, kind: EnergyKind | None) -> None:
        self._loads = [
            LoadProfile(min_delta_t_k, candidate) for candidate in ("heat", "cooling") if kind in (None, candidate)
        ]
        self._premises = {load.kind: PremiseSums(load.kind) for load in self._loads}
        self._days = PeriodFigures(track)
        self.gaps = GapEstimateObserver()
        self.observers: list[ReplayObserver] = [*self._loads, *self._premises.values(), self._days, self.gaps]

    @property
    def load(self) -> LoadProfile:
        """The load profile of heat or of cooling, whichever had more energy."""
        return max(self._loads, key=lambda load: load.kwh)

    @property
    def premises(self) -> PremiseSums:
        """The sums of the premises, for the same kind of energy as `load`."""
        return self._premises[self.load.kind]

    def figures(self) -> Figures:
        """Return the figures of the whole window."""
        return Figures.merge(self._days.by_start().values())
