"""The replay: a track runs through the same computation as live data, while observers collect what they need."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, TypedDict

import numpy as np

from ...config import CalibrationStatus, Window, calibration_statuses, format_iso
from ...models import FLAGS, Installation, Results, Totals, flag_names
from ...models.assessment.premises import Caution, Premises
from ...models.flags import FLAG_BITS
from ...models.instruments.in_place import NO_LOSSES_WARNING
from ...models.integration.totals import TotalValues
from ...models.rounding import format_duration
from ...models.spec import Bools, Floats
from ...models.uncertainty.term import Load
from ...storage.accounting import TotalsFinder
from ...storage.ledger import SetupRun
from .recording import ReplayBatch, Track

_MAX_INSTALLATIONS_CHECKED = 100
_USUAL_CHILLED_RETURN_C = 25.0  # below the limit of the flag `swapped`, since floor heating runs cool


class ReplayObserver(Protocol):
    """Anything that collects values from the batches of a replay."""

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Take in the next batch and its results. `inside` marks the samples within the window."""


@dataclass
class FlagCount:
    """How many samples had a flag, and the times of the first and the last."""

    samples: int
    first_ms: int
    last_ms: int


class ReplaySummary(TotalValues):
    """The outcome of a replay, as `--json` prints it."""

    invalid_samples: int
    voided_s: dict[str, float]  # by flag
    start: str | None
    end: str | None
    flags: dict[str, int]


class AssumptionSummary(TypedDict):
    """What the uncertainty takes for granted, and how large it would be with cautious values, as `--json` prints it."""

    assumed: list[str]
    cautious_u95_percent: float | None


@dataclass
class ReplayOutcome:
    """What a replay found within the window of one track: its totals, flags, settings and mean load."""

    track: Track
    totals: Totals = field(default_factory=Totals)
    start_ms: int | None = None  # of the first and the last sample within the window
    end_ms: int | None = None
    flags: dict[str, FlagCount] = field(default_factory=dict)
    confirmed_jumps: int = 0  # flagged as spikes, and then confirmed
    installations: list[tuple[int, Installation]] = field(default_factory=list)  # each with its start time
    calibrations: dict[tuple[str | None, ...], CalibrationStatus] = field(default_factory=dict)  # as they last stood
    # A row for heating and one for cooling. With the flow q, each has the sums of q, q², q·t_supply and q·t_return.
    load_sums: Floats = field(default_factory=lambda: np.zeros((2, 4)))
    setup_runs: list[SetupRun] = field(default_factory=list)  # none for a log without a site file

    def mean_load(self) -> Load | None:
        """Return the flow-weighted mean load of heating, or of cooling if there was more of that."""
        weight, *sums = self.load_sums[int(self.totals.is_cooling)].tolist()
        return Load(*(weighted_sum / weight for weighted_sum in sums)) if weight else None

    def caution(self, only_key: str | None = None) -> Caution | None:
        """Return what U takes for granted at the mean load, under the latest settings that leave anything unstated."""
        recent = self.installations[-_MAX_INSTALLATIONS_CHECKED:]
        candidates = (Premises(installation, only_key) for _, installation in reversed(recent))
        premises = next((candidate for candidate in candidates if candidate.unstated), None)
        if premises is None:
            return None
        totals, load = self.totals, self.mean_load()
        kwh, u95_kwh = max((totals.heat_kwh, totals.heat_u95_kwh), (totals.cooling_kwh, totals.cooling_u95_kwh))
        return premises.caution(load, 100 * u95_kwh / kwh) if load and kwh else premises.caution()

    def assumptions_as_dict(self) -> AssumptionSummary:
        """Return the result of `caution` in the form that `--json` prints."""
        caution = self.caution()
        return AssumptionSummary(
            assumed=[caution.text] if caution else [], cautious_u95_percent=caution and caution.u95_percent
        )

    @property
    def matches_stored(self) -> bool | None:
        """Whether the replayed totals match the stored ones; None if none are stored."""
        if (stored := self.track.stored_totals) is None:
            return None
        if self.totals.is_close(stored):
            return True
        # The stored totals are a difference of two running totals, and only as exact as those large numbers are.
        before = self.track.state.totals
        return (before + self.totals).is_close(before + stored)

    def warnings(self, with_missing: bool = True) -> list[str]:
        """Return the warnings about flags, overdue calibrations and missing time, followed by the hints.

        A meter check turns `with_missing` off, since it explains for itself how it treats missing time.
        """
        totals = self.totals
        warnings = []
        count = max(totals.samples + totals.invalid_samples, 1)
        for name, flag_count in self.flags.items():
            samples = flag_count.samples - self.confirmed_jumps if name == "spike" else flag_count.samples
            if samples > (0 if FLAGS[name].voids else 0.01 * count):
                effect = "invalid" if FLAGS[name].voids else "flagged"
                warnings.append(f"{samples} of {count} samples are {effect} as {name}: {FLAGS[name].meaning}")
        warnings += [str(calibration) for calibration in self.calibrations.values() if calibration.overdue]
        if totals.missing_s and with_missing:
            warnings.append(
                f"{format_duration(totals.missing_s)} are missing, so the heat of that time is not in the total"
            )
        return warnings + self.hints()

    def hints(self) -> list[str]:
        """Return the warnings about things that no count or total shows."""
        totals = self.totals
        hints = ["one sample spans no time, and gives no energy"] if totals.samples == 1 else []
        weight, _, _, weighted_return_c = self.load_sums[1].tolist()
        if totals.is_cooling and weighted_return_c > _USUAL_CHILLED_RETURN_C * weight:
            hints.append("there is more cooling than heat; unless this is a cooling circuit, swap supply and return")
        if any(
            installation.in_place and not installation.in_place.has_losses for _, installation in self.installations
        ):
            hints.append(NO_LOSSES_WARNING)
        return hints

    def as_dict(self) -> ReplaySummary:
        """Return the totals, times and flag counts as `--json` prints them."""
        return ReplaySummary(
            **self.totals.as_dict(),
            invalid_samples=self.totals.invalid_samples,
            voided_s=self.totals.voided_s_by_rank,
            start=None if self.start_ms is None else format_iso(self.start_ms),
            end=None if self.end_ms is None else format_iso(self.end_ms),
            flags={name: flag_count.samples for name, flag_count in self.flags.items()},
        )


def replay(
    track: Track,
    observers: Sequence[ReplayObserver] = (),
    on_progress: Callable[[], None] = lambda: None,
    earlier: ReplayOutcome | None = None,
) -> ReplayOutcome:
    """Compute a track, show each batch to the observers, and return the outcome.

    `on_progress` is called after each batch. The outcome goes on from that of an `earlier` track of the same point,
    except for its totals.
    """
    outcome = replace(earlier, track=track) if earlier else ReplayOutcome(track)
    for batch, results, inside in replay_batches(outcome):
        for observer in observers:
            observer.observe(batch, results, inside)
        on_progress()
    return outcome


def replay_batches(outcome: ReplayOutcome) -> Iterator[tuple[ReplayBatch, Results, Bools]]:
    """Yield each batch of the outcome's track, with its results and the mask of the samples inside the window.

    The outcome is filled in on the way, and is complete once the iterator is used up.
    """
    # Freeing one large block makes glibc keep memory of that size, instead of faulting it in for every batch.
    np.empty(30 * 2**20, np.uint8)
    track = outcome.track
    finder = TotalsFinder(track.window, track.initial_totals)
    state = track.state
    valid_count = invalid_count = 0
    for batch in track.batches:
        results = batch.compute(state)
        state = results.state
        finder.feed(batch, results)
        inside = (batch.time_ms >= track.window.start_ms) & (batch.time_ms <= track.window.end_ms)
        if count := int(np.count_nonzero(inside)):
            valid_in_batch = int(np.count_nonzero(results.valid & inside))
            valid_count += valid_in_batch
            invalid_count += count - valid_in_batch
            _add_to_outcome(outcome, batch, results, inside)
        yield batch, results, inside
        if finder.is_done and not track.has_clock_fallback:
            break
    start, end = (edge.totals for edge in finder.finish(state.totals))
    outcome.totals = replace(end - start, samples=valid_count, invalid_samples=invalid_count)


def _add_to_outcome(outcome: ReplayOutcome, batch: ReplayBatch, results: Results, inside: Bools) -> None:
    """Add a batch's times, settings, load and flags to the outcome."""
    time_ms, flags = batch.time_ms[inside], results.flags[inside]
    outcome.start_ms = int(time_ms[0]) if outcome.start_ms is None else min(outcome.start_ms, int(time_ms[0]))
    outcome.end_ms = int(time_ms[-1]) if outcome.end_ms is None else max(outcome.end_ms, int(time_ms[-1]))
    if not outcome.installations or outcome.installations[-1][1] is not batch.installation:
        outcome.installations.append((int(time_ms[0]), batch.installation))
    outcome.confirmed_jumps += int(inside[list(results.confirmed)].sum())
    point = results.point
    for sums, power_kw in zip(outcome.load_sums, (point.power_kw, -point.power_kw), strict=True):
        if (used := np.flatnonzero(inside & results.valid & (power_kw > 0))).size:
            used = used[:: len(used) // 500 | 1]  # about 500 samples are enough for a mean
            values = np.array(
                [np.ones(len(used)), point.flow_m3h[used], point.t_supply_c[used], point.t_return_c[used]]
            )
            sums += values @ values[1] * (np.count_nonzero(power_kw > 0) / len(used))
    if batch.setup:
        times = Window(int(time_ms[0]), int(time_ms[-1]) + 1)
        if outcome.setup_runs and outcome.setup_runs[-1].setup is batch.setup:
            times = Window.spanning(outcome.setup_runs.pop().window, times)
        outcome.setup_runs.append(SetupRun(times, batch.setup))
        outcome.calibrations |= {
            status.identity: status for status in calibration_statuses(batch.setup, outcome.end_ms)
        }
    for name in flag_names(int(np.bitwise_or.reduce(flags))):
        flagged_ms = time_ms[flags & FLAG_BITS[name] != 0]
        flag_count = outcome.flags.setdefault(name, FlagCount(0, int(flagged_ms[0]), 0))
        flag_count.samples += len(flagged_ms)
        flag_count.last_ms = int(flagged_ms[-1])
