"""The verdict on an inline meter and on its parts, and the step that should follow.

No meter is condemned for an error that may be ours. So a verdict must survive the cautious values of some premises that
the site file leaves open, and there is none on laminar flow.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypedDict

from ...models import Installation
from ...models.assessment.load_case import Assessment
from ...models.assessment.premises import unstated_premises, with_cautious_values
from ...models.lab.conformity import Verdict, judge_error
from ...models.uncertainty.budget import SOURCES
from ...models.uncertainty.flow_terms import COUNTER_STEP_TERM, INSIDE_KEY, ZERO_KEY
from ...models.uncertainty.pair_terms import CONTACT_KEY
from ...models.uncertainty.term import Load, SiteStep
from .bridging import BRIDGED_TERM

MAX_LAMINAR_PERCENT = 10.0  # of the energy
Quantity = Literal["energy", "flow", "delta_t"]
BindingPremise = Literal["contact", "zero", "inside"]
_BINDING_PREMISES: dict[str, BindingPremise] = {CONTACT_KEY: "contact", ZERO_KEY: "zero", INSIDE_KEY: "inside"}
_ACTS_ON = {source.name: source.acts_on for source in SOURCES} | {COUNTER_STEP_TERM: "flow", BRIDGED_TERM: "flow"}
_OTHER_PART = {"flow": "delta_t", "delta_t": "flow"}
_LONGER_FACTOR = 4  # how much longer a check is taken to be when it is repeated
_MIN_GAIN = 0.02  # a step must take this share off U to be worth naming


class MeterDeviation(TypedDict):
    """The inline meter's error relative to what we measured, with its uncertainty and its limit."""

    error_percent: float
    error_u95_percent: float
    limit_percent: float


@dataclass(frozen=True)
class OurUncertainty:
    """The standard uncertainties of our own measurement, in percent of the energy that was compared."""

    terms_percent: dict[str, float]
    growth_percent: dict[tuple[str, str], float]  # by unstated premise and its term, with the cautious value

    def u95_percent(self, of: Quantity) -> float:
        """Return U of our energy, flow or Δt. A term of the whole power counts for both parts."""
        return 2 * math.hypot(*(u for name, u in self.terms_percent.items() if _acts_on(name, of)))

    def added_variances(self, of: Quantity) -> dict[str, float]:
        """Return what each unstated premise would add to U², by its key, largest first."""
        added = {
            key: 4 * growth * (growth + 2 * abs(self.terms_percent.get(name, 0)))
            for (key, name), growth in self.growth_percent.items()
            if growth > 0 and _acts_on(name, of)
        }
        return dict(sorted(added.items(), key=lambda item: -item[1]))


def _acts_on(term_name: str, quantity: Quantity) -> bool:
    return quantity == "energy" or _ACTS_ON.get(term_name) != _OTHER_PART[quantity]


class Judgement(NamedTuple):
    """A verdict, and how it hangs on the premises that the site file leaves open."""

    verdict: Verdict
    u95_percent: float  # that it was judged with
    undecided_by: BindingPremise | None  # the premise without which there would be a verdict
    could_overturn: list[str]  # the keys of the other premises whose cautious values would leave it open
    cautious_u95_percent: float  # with the cautious values of all premises


def judge_fairly(deviation: MeterDeviation, ours: OurUncertainty, of: Quantity) -> Judgement:
    """Judge an error against its limit, without taking the best case of our own kit for granted.

    Either verdict must hold with a poor contact. "Does not conform" must also hold with a poor zero, and on a corroded
    pipe if deposits could have caused the difference. Those make our flow read high, and so the meter low.
    """
    error_percent, limit_percent = deviation["error_percent"], deviation["limit_percent"]
    added = ours.added_variances(of)

    def u95_with(keys: Iterable[str]) -> float:
        variance = (1 + error_percent / 100) ** 2 * sum(added.get(key, 0) for key in keys)
        return math.sqrt(deviation["error_u95_percent"] ** 2 + variance)

    def verdict_with(keys: Iterable[str]) -> Verdict:
        return judge_error(error_percent, u95_with(keys), limit_percent)

    binding = {CONTACT_KEY}
    if verdict_with(()) == "does not conform":
        binding |= {ZERO_KEY, INSIDE_KEY} if error_percent < 0 else {ZERO_KEY}
    verdict = verdict_with(binding)
    undecided_by: BindingPremise | None = None
    if verdict != verdict_with(()):
        undecided_by = next(_BINDING_PREMISES[key] for key in added if key in binding)
    could_overturn = []
    if verdict_with(added) != verdict:
        others = [key for key in added if key not in binding]
        could_overturn = [key for key in others if verdict_with({*binding, key}) != verdict] or others
    return Judgement(verdict, u95_with(binding), undecided_by, could_overturn, u95_with(added))


class NarrowingStep(NamedTuple):
    """A step that would narrow the ± of a meter check, and the ± after it."""

    name: SiteStep | Literal["too short"]
    u95_percent: float


def best_step(
    error: MeterDeviation, reading_percent: float, ours: OurUncertainty, installation: Installation, load: Load | None
) -> NarrowingStep | None:
    """Return the one step on site that would narrow the ± most, or None if none would narrow it noticeably.

    `reading_percent` is the part of the ± that comes from reading the register, and that a longer check shrinks.
    """
    ratio = 1 + error["error_percent"] / 100
    contact_variance = ours.added_variances("energy").get(CONTACT_KEY, 0)
    variance = error["error_u95_percent"] ** 2 + ratio**2 * contact_variance
    gains: dict[SiteStep | Literal["too short"], float] = {"too short": reading_percent**2 * (1 - _LONGER_FACTOR**-2)}
    variances = {name: 4 * u**2 for name, u in ours.terms_percent.items()}
    variances["mounting"] = variances.get("mounting", 0) + contact_variance
    if load:
        contact = [premise for premise in unstated_premises(installation) if premise.key == CONTACT_KEY]
        case = Assessment(with_cautious_values(installation, contact), *load)
        with suppress(ValueError):  # the mean load is at the edge of what is possible
            gains |= {step: ratio**2 * gain for step, gain in _variance_gains(case, variances).items()}
    name = max(gains, key=gains.__getitem__)
    u95_percent = math.sqrt(max(variance - gains[name], 0))
    return NarrowingStep(name, u95_percent) if u95_percent < (1 - _MIN_GAIN) * math.sqrt(variance) else None


def _variance_gains(case: Assessment, variances: dict[str, float]) -> dict[SiteStep, float]:
    """Return what each step on site would take off U². Each term of the period shrinks as it does at the mean load."""
    before_kw = {line.term.name: line.u_kw for line in case.lines if line.u_kw}
    gains: dict[SiteStep, float] = {}
    for _, after, step in case.remedies():
        if step:
            after_kw = {line.term.name: line.u_kw for line in replace(case, installation=after).lines}
            shares = {name: 1 - (after_kw.get(name, 0) / u_kw) ** 2 for name, u_kw in before_kw.items()}
            gains[step] = sum(variances.get(name, 0) * share for name, share in shares.items())
    return gains
