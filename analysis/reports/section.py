"""One point's part of a report, and what is to be said of it first."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ...daemon.books import Estimates, Slice, figure_values, stored_slices
from ...daemon.pages import natural
from ...daemon.site import Site, calibrations_of
from ...daemon.store import Event
from ...models.operation.figures import Contract, Figures
from ...models.operation.signature import FURTHEST, LEAST_DAYS, LEAST_RANGE_K, Signature, heat_signature
from ...models.rounding import decimals, fixed
from ..recordings import Outcome, OwnStore, Track, Window, replay
from .report_figures import ReportFigures
from .wording import Phrase, phrase

_NOTABLY_MISSING = 0.01  # of the time


@dataclass
class Section:
    outcome: Outcome
    shown: ReportFigures
    days: list[Slice]
    day_figures: list[Figures]
    contract: Contract
    warnings: list[str] = field(default_factory=list)  # beside the outcome's own
    remarks: list[str] = field(default_factory=list)  # on corrections, losses and other settings
    events: list[Event] = field(default_factory=list)

    @cached_property
    def figures(self) -> Figures:
        return Figures.joined(self.day_figures).of_volume(self.outcome.totals.volume_m3)

    @cached_property
    def values(self) -> dict[str, Any]:
        return figure_values(self.figures, self.contract)

    @cached_property
    def signature(self) -> Signature | None:
        totals = self.outcome.totals
        share = totals.heat_u95_kwh / totals.heat_kwh if totals.heat_kwh else 0
        return heat_signature(
            self.day_figures, self.contract.design_outdoor_c, share, self.outcome.track.is_outdoor_unit_assumed
        )

    @cached_property
    def troubles(self) -> list[Phrase]:
        """The gravest first."""
        outcome = self.outcome
        if not (outcome.totals.samples or outcome.totals.volume_m3):
            return [phrase("no samples")]
        found = []
        span_s = ((outcome.end_ms or 0) - (outcome.start_ms or 0)) / 1000
        if outcome.totals.missing_s > _NOTABLY_MISSING * span_s:
            found.append(phrase("much missing", length_s=outcome.totals.missing_s))
        if hours := self.values["hours_above_capacity"]:
            found.append(phrase("above capacity", hours=hours))
        if self.contract.is_missed_by(self.figures.delta_t_mean_k):
            found.append(phrase("below target"))
        if any(one.overdue for one in outcome.calibrations.values()):
            found.append(phrase("overdue"))
        return found

    def as_dict(self) -> dict[str, Any]:
        signature = self.signature and {**self.signature._asdict(), "days": len(self.signature.days)}
        return {**self.outcome.as_dict(), **self.values, "signature": signature, **self.outcome.assumed()}


def in_order(sections: Iterable[Section]) -> list[Section]:
    """Trouble first."""
    ranks = {"no samples": 0, "much missing": 1}
    return sorted(
        sections,
        key=lambda one: (ranks.get(one.troubles[0].key, 2) if one.troubles else 3, natural(one.outcome.track.name)),
    )


def signature_in_words(signature: Signature | None) -> list[Phrase]:
    if signature is None:
        return []
    t_c, said = [t_c for t_c, _ in signature.days] or [0], []
    facts = {"days": len(signature.days), "low": f"{min(t_c):z.1f}", "high": f"{max(t_c):z.1f}"}
    facts |= {"least_days": LEAST_DAYS, "least_range": f"{LEAST_RANGE_K:g}", "furthest": FURTHEST}
    facts["design"] = f"{signature.design_outdoor_c or 0:g}"
    if signature.slope_kw_k is not None:
        said.append(
            phrase("signature slope", slope=f"{signature.slope_kw_k:.{3 if signature.slope_kw_k < 1 else 1}f}", **facts)
        )
        kind = "out of reach" if signature.balance_c is None else "of line" if signature.base_kw is None else "seen"
        said.append(
            phrase(f"balance {kind}", balance=f"{signature.balance_c or 0:z.1f}", base=f"{signature.base_kw or 0:.1f}")
        )
    if signature.design_kw is not None:
        places = decimals(signature.design_u95_kw or 0)
        kw = signature.design_kw, signature.design_low_kw, signature.design_high_kw
        power, lowest, highest = (fixed(one or 0, places) for one in kw)
        said.append(phrase("design power", power=power, lowest=lowest, highest=highest, **facts))
    return [*said, phrase(f"signature {signature.refusal}", **facts)] if signature.refusal else said


def stored_section(
    source: OwnStore,
    track: Track,
    window: Window,
    site: Site,
    agreed: dict[str, float],
    totals_only: bool,
    tick: Callable[[], None],
) -> Section:
    """The totals are the stored ones, so they reach back beyond raw data that has been pruned."""
    shown, point = ReportFigures(track, has_days=False), track.name
    outcome = Outcome(track) if totals_only else replay(track, [shown], tick)
    warnings = source.warnings[:]
    if not totals_only and outcome.agrees is False:
        warnings.append("the raw data does not give the stored totals")
    start_ms, end_ms = source.recorded(point, window)
    if start_ms <= end_ms:
        outcome.start_ms, outcome.end_ms = start_ms, end_ms
    outcome.totals = track.stored = source.totals_at(point, window.end_ms) - source.totals_at(point, window.start_ms)
    if not outcome.installations and (block := source.store.begun_by(point, end_ms)):
        setup = source.store.setups[block.setup]
        outcome.installations.append((block.start_ms, setup.installation))
        if last := block.last["sample"]:  # stands for the mean load, which only a replay could give
            outcome.load_sums[:] = 1, last["flow_m3h"], last["t_supply_c"], last["t_return_c"]
        outcome.calibrations = {one[:2]: one for one in calibrations_of(setup, end_ms)}
    days = list(stored_slices(source.accounts[point], "day", *window))
    contract = (site.contract(point) or Contract()).replace(**agreed)
    events = [one for one in source.accounts[point].events if one.touches(window.start_ms, window.end_ms + 1)]
    remarks = source.remarks(point, window, site)
    if more := Estimates(source.accounts[point]).moved_between(*window):
        outcome.totals += more
        remarks.append(f"a gap of {point} reaches beyond this time, which gets its share of the gap's estimate")
    return Section(outcome, shown, days, [day.figures for day in days], contract, warnings, remarks, events)
