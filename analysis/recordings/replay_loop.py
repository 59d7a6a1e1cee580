"""Running a track through the one computation, while observers take what they need."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, TypedDict

import numpy as np

from ...config import Calibration, calibrations_of, iso
from ...models import FLAGS, Installation, Results, Totals, flag_names
from ...models.assessment.premises import Caution, Premises
from ...models.flags import BIT
from ...models.instruments.in_place import NEAR_ITS_LOAD
from ...models.integration.totals import TotalValues
from ...models.operation.figures import Contract
from ...models.rounding import duration
from ...models.spec import Bools, Floats
from ...models.uncertainty.term import Load
from ...storage.accounting import MarkFinder
from .recording import Batch, Track

_MOST_ASKED = 100
_USUAL_CHILLED_RETURN_C = 25.0  # a hint may begin earlier than the flag `swapped`, since floor heating is cool


class Observer(Protocol):
    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        """`inside` marks the samples within the window."""


@dataclass
class FlagCount:
    samples: int
    first_ms: int
    last_ms: int


class Summary(TotalValues):
    """An outcome as `--json` gives it."""

    invalid_samples: int
    start: str | None
    end: str | None
    flags: dict[str, int]


class Assumed(TypedDict):
    assumed: list[str]
    cautious_u95_percent: float | None


@dataclass
class Outcome:
    track: Track
    totals: Totals = field(default_factory=Totals)
    start_ms: int | None = None  # of the first and the last sample within the window
    end_ms: int | None = None
    flags: dict[str, FlagCount] = field(default_factory=dict)
    real_jumps: int = 0  # flagged as spikes, and then confirmed
    installations: list[tuple[int, Installation]] = field(default_factory=list)  # each from that time on
    calibrations: dict[tuple[str, str | None], Calibration] = field(default_factory=dict)  # as they last stood
    # For heating and for cooling, sums over the samples of q, and of q times each of q, t_supply and t_return.
    load_sums: Floats = field(default_factory=lambda: np.zeros((2, 4)))
    contract: Contract | None = None  # of the latest settings

    def mean_load(self) -> Load | None:
        """Of heating, or of cooling if there was more of that. It is weighted by the flow."""
        weight, *sums = self.load_sums[int(self.totals.is_cooling)].tolist()
        return Load(*(one / weight for one in sums)) if weight else None

    def caution(self, only_key: str | None = None) -> Caution | None:
        """What U takes for granted under the latest settings that leave anything unstated, at the mean load."""
        premises = (Premises(one, only_key) for _, one in reversed(self.installations[-_MOST_ASKED:]))
        if (own := next((one for one in premises if one.unstated), None)) is None:
            return None
        totals, load = self.totals, self.mean_load()
        kwh, u95_kwh = max((totals.heat_kwh, totals.heat_u95_kwh), (totals.cooling_kwh, totals.cooling_u95_kwh))
        return own.caution(load, 100 * u95_kwh / kwh) if load and kwh else own.caution()

    def assumed(self) -> Assumed:
        caution = self.caution()
        return Assumed(assumed=[caution.text] if caution else [], cautious_u95_percent=caution and caution.u95_percent)

    @property
    def agrees(self) -> bool | None:
        """Whether the stored totals are these; None if there are none."""
        if (stored := self.track.stored) is None:
            return None
        # A difference of two totals of all time is only as exact as they are.
        return self.totals.is_close(stored) or (self.track.state.totals + self.totals).is_close(
            self.track.state.totals + stored
        )

    def warnings(self, with_missing: bool = True) -> list[str]:
        """A check of a meter says for itself what it makes of missing time."""
        totals, found = self.totals, []
        count = max(totals.samples + totals.invalid_samples, 1)
        for name, seen in self.flags.items():
            samples = seen.samples - self.real_jumps if name == "spike" else seen.samples
            if samples > (0 if FLAGS[name].voids else 0.01 * count):
                effect = "invalid" if FLAGS[name].voids else "flagged"
                found.append(f"{samples} of {count} samples are {effect} as {name}: {FLAGS[name].meaning}")
        found += [str(one) for one in self.calibrations.values() if one.overdue]
        if totals.missing_s and with_missing:
            found.append(f"{duration(totals.missing_s)} are missing, so the heat of that time is not in the total")
        return found + self.hints()

    def hints(self) -> list[str]:
        """The warnings that no count or total shows."""
        totals = self.totals
        found = ["one sample spans no time, and gives no energy"] if totals.samples == 1 else []
        weight, _, _, return_c = self.load_sums[1].tolist()
        if totals.is_cooling and return_c > _USUAL_CHILLED_RETURN_C * weight:
            found.append("there is more cooling than heat; unless this is a cooling circuit, swap supply and return")
        if any(one.in_place and not one.in_place.has_losses for _, one in self.installations):
            found.append(NEAR_ITS_LOAD)
        return found

    def as_dict(self) -> Summary:
        return Summary(
            **self.totals.as_dict(),
            invalid_samples=self.totals.invalid_samples,
            start=None if self.start_ms is None else iso(self.start_ms),
            end=None if self.end_ms is None else iso(self.end_ms),
            flags={name: seen.samples for name, seen in self.flags.items()},
        )


def replay(track: Track, observers: Sequence[Observer] = (), tick: Callable[[], None] = lambda: None) -> Outcome:
    outcome = Outcome(track)
    for batch, results, inside in computed(outcome):
        for observer in observers:
            observer.see(batch, results, inside)
        tick()
    return outcome


def computed(outcome: Outcome) -> Iterator[tuple[Batch, Results, Bools]]:
    """Each batch of the outcome's track with its results. When they are used up, the outcome is complete."""
    # Freeing one large block makes glibc keep memory of that size, instead of faulting it in for every batch.
    np.empty(30 * 2**20, np.uint8)
    track = outcome.track
    finder, state = MarkFinder(track.window, track.mark), track.state
    valid = invalid = 0
    for batch in track.batches:
        results = batch.compute(state)
        state = results.state
        finder.feed(batch, results)
        inside = (batch.time_ms >= track.window.start_ms) & (batch.time_ms <= track.window.end_ms)
        if count := int(np.count_nonzero(inside)):
            valid_here = int(np.count_nonzero(results.valid & inside))
            valid, invalid = valid + valid_here, invalid + count - valid_here
            _note(outcome, batch, results, inside)
        yield batch, results, inside
        if finder.is_done and not track.goes_back:
            break
    start, end = (mark.totals for mark in finder.finish(state.totals))
    outcome.totals = replace(end - start, samples=valid, invalid_samples=invalid)


def _note(outcome: Outcome, batch: Batch, results: Results, inside: Bools) -> None:
    time_ms, flags = batch.time_ms[inside], results.flags[inside]
    outcome.start_ms = int(time_ms[0]) if outcome.start_ms is None else min(outcome.start_ms, int(time_ms[0]))
    outcome.end_ms = int(time_ms[-1]) if outcome.end_ms is None else max(outcome.end_ms, int(time_ms[-1]))
    if not outcome.installations or outcome.installations[-1][1] is not batch.installation:
        outcome.installations.append((int(time_ms[0]), batch.installation))
    outcome.real_jumps += int(inside[list(results.confirmed)].sum())
    point = results.point
    for sums, power_kw in zip(outcome.load_sums, (point.power_kw, -point.power_kw), strict=True):
        if (used := np.flatnonzero(inside & results.valid & (power_kw > 0))).size:
            used = used[:: len(used) // 500 | 1]  # enough for a mean
            values = np.array(
                [np.ones(len(used)), point.flow_m3h[used], point.t_supply_c[used], point.t_return_c[used]]
            )
            sums += values @ values[1] * (np.count_nonzero(power_kw > 0) / len(used))
    if batch.setup:
        outcome.contract = batch.setup.settings.contract
        outcome.calibrations |= {one[:2]: one for one in calibrations_of(batch.setup, outcome.end_ms)}
    for name in flag_names(int(np.bitwise_or.reduce(flags))):
        flagged_ms = time_ms[flags & BIT[name] != 0]
        seen = outcome.flags.setdefault(name, FlagCount(0, int(flagged_ms[0]), 0))
        seen.samples, seen.last_ms = seen.samples + len(flagged_ms), int(flagged_ms[-1])
