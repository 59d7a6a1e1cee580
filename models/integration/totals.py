"""Totals with their correlated uncertainty."""

import math
from dataclasses import dataclass, field, replace
from itertools import repeat
from operator import attrgetter
from typing import Literal, Self, TypedDict

import numpy as np

from ..spec import Floats, Ints
from ..uncertainty.budget import COVERAGE_FACTOR, expanded
from ..uncertainty.flow_terms import COUNTER_STEP

# The public names, in the order they are shown.
TOTAL_NAMES = (
    "heat_kwh",
    "heat_u95_kwh",
    "cooling_kwh",
    "cooling_u95_kwh",
    "volume_m3",
    "reverse_volume_m3",
    "estimated_kwh",
    "estimated_u95_kwh",
    "missing_s",
)
# As a vector, totals are these, then S_j of heat for each term, then S_j of cooling.
SUMS = (
    "heat_kwh",
    "cooling_kwh",
    "volume_m3",
    "reverse_volume_m3",
    "estimated_kwh",
    "estimated_u95_kwh",
    "missing_s",
    "samples",
    "invalid_samples",
    "heat_sampling_kwh2",
    "cooling_sampling_kwh2",
)
ROW = {name: row for row, name in enumerate(SUMS)}
_sums_of = attrgetter(*SUMS)


class TotalValues(TypedDict):
    """The totals under their public names."""

    heat_kwh: float
    heat_u95_kwh: float
    cooling_kwh: float
    cooling_u95_kwh: float
    volume_m3: float
    reverse_volume_m3: float
    estimated_kwh: float
    estimated_u95_kwh: float
    missing_s: float
    samples: int


@dataclass(frozen=True)
class Totals:
    """What has accumulated. Subtract two to get a period, with the right uncertainty.

    The errors of a clamp-on installation persist, so each term's S_j = ∫u_j dτ grows in step with the energy,
    and U = 2·√(Σ S_j² + Q), where Q is the variance from coarse sampling. Every field is a plain sum;
    U is not, which is why it is derived and never stored.
    """

    heat_kwh: float = 0.0
    cooling_kwh: float = 0.0
    volume_m3: float = 0.0
    reverse_volume_m3: float = 0.0
    estimated_kwh: float = 0.0
    estimated_u95_kwh: float = 0.0
    missing_s: float = 0.0
    samples: int = 0  # valid ones
    invalid_samples: int = 0
    heat_terms_kwh: dict[str, float] = field(default_factory=dict)
    cooling_terms_kwh: dict[str, float] = field(default_factory=dict)
    heat_sampling_kwh2: float = 0.0
    cooling_sampling_kwh2: float = 0.0

    @property
    def heat_u95_kwh(self) -> float:
        return COVERAGE_FACTOR * math.hypot(*self.budget_kwh("heat").values())

    @property
    def cooling_u95_kwh(self) -> float:
        return COVERAGE_FACTOR * math.hypot(*self.budget_kwh("cooling").values())

    def budget_kwh(self, of: Literal["heat", "cooling"]) -> dict[str, float]:
        """The standard uncertainty from each term, and from sampling."""
        terms = {name: abs(s_j) for name, s_j in getattr(self, f"{of}_terms_kwh").items()}
        if COUNTER_STEP in terms:
            terms[COUNTER_STEP] = terms[COUNTER_STEP] / self.volume_m3 if self.volume_m3 > 1e-9 else 0.0
        if (variance_kwh2 := getattr(self, f"{of}_sampling_kwh2")) > 0:
            terms["sampling"] = math.hypot(terms.get("sampling", 0), math.sqrt(variance_kwh2))
        return terms

    @property
    def is_cooling(self) -> bool:
        """Whether there was more of that than of heat."""
        return self.cooling_kwh > self.heat_kwh

    @property
    def has_reverse_flow(self) -> bool:
        """Whether there was more of it than a meter's noise at rest explains."""
        return self.reverse_volume_m3 > max(0.01 * self.volume_m3, 1)

    @property
    def count(self) -> int:
        """Samples, valid or not."""
        return self.samples + self.invalid_samples

    def with_counts_of(self, other: "Totals") -> Self:
        return replace(self, samples=other.samples, invalid_samples=other.invalid_samples)

    def is_close(self, other: "Totals") -> bool:
        """Equal but for rounding, which may differ from one machine to another."""
        return all(
            math.isclose(getattr(self, name), getattr(other, name), rel_tol=1e-9, abs_tol=1e-9) for name in TOTAL_NAMES
        )

    def as_dict(self) -> TotalValues:
        return TotalValues(**{name: getattr(self, name) for name in (*TOTAL_NAMES, "samples")})

    def vector(self, terms: tuple[str, ...]) -> Floats:
        heat, cooling = self.heat_terms_kwh.get, self.cooling_terms_kwh.get
        zeros = repeat(0.0)
        return np.array([*_sums_of(self), *map(heat, terms, zeros), *map(cooling, terms, zeros)], dtype=float)

    @classmethod
    def from_vector(cls, terms: tuple[str, ...], vector: Floats) -> Self:
        values = vector.tolist()
        sums = dict(zip(SUMS, values, strict=False))
        sums["samples"], sums["invalid_samples"] = round(sums["samples"]), round(sums["invalid_samples"])
        heat, cooling = values[len(SUMS) :], values[len(SUMS) + len(terms) :]
        return cls(
            **sums,
            heat_terms_kwh={term: s_j for term, s_j in zip(terms, heat, strict=False) if s_j},
            cooling_terms_kwh={term: s_j for term, s_j in zip(terms, cooling, strict=True) if s_j},
        )

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.heat_terms_kwh | self.cooling_terms_kwh)

    def _plus(self, other: "Totals", weight: float) -> Self:
        terms = tuple(dict.fromkeys(self.terms + other.terms))
        return self.from_vector(terms, self.vector(terms) + weight * other.vector(terms))

    @classmethod
    def summed(cls, parts: "list[Totals]") -> Self:
        terms = tuple(dict.fromkeys(term for one in parts for term in one.terms))
        return cls.from_vector(terms, sum((one.vector(terms) for one in parts), cls().vector(terms)))

    def __add__(self, other: "Totals") -> Self:
        return self._plus(other, 1)

    def __sub__(self, other: "Totals") -> Self:
        return self._plus(other, -1)

    def toward(self, later: "Totals", share: float) -> Self:
        """The totals part of the way from these to later ones."""
        return self._plus(later - self, share)


def per_volume(terms: tuple[str, ...], sums: Floats, volume_m3: Floats) -> None:
    """Turn the row of `COUNTER_STEP`, if there is one, into kWh."""
    if COUNTER_STEP in terms:
        sums[terms.index(COUNTER_STEP)] /= np.where(volume_m3 > 1e-9, volume_m3, np.inf)


class RunningTotals:
    """The totals so far at every sample of a batch. Most stand still, so only the others get an array."""

    def __init__(self, terms: tuple[str, ...], start: Floats, rows: list[int], table: Floats) -> None:
        """`start` is a vector of totals; `table` has one line for each of its `rows` that moves."""
        self.terms = terms
        self._start = start
        self._count = table.shape[1]
        self._moving = dict(zip(rows, table, strict=True))

    def __getitem__(self, sample: int) -> Totals:
        vector = self._start.copy()
        vector[list(self._moving)] = [values[sample] for values in self._moving.values()]
        return Totals.from_vector(self.terms, vector)

    def vectors(self, samples: Ints) -> Floats:
        """The totals at these samples, a column each."""
        table = self._start.repeat(len(samples)).reshape(-1, len(samples))
        table[list(self._moving)] = [values[samples] for values in self._moving.values()]
        return table

    def column(self, name: str) -> Floats:
        """One of `SUMS`. Changing the array changes these totals."""
        if ROW[name] not in self._moving:
            self._moving[ROW[name]] = np.full(self._count, self._start[ROW[name]])
        return self._moving[ROW[name]]

    def columns(self) -> dict[str, Floats]:
        """One array for each of `TOTAL_NAMES`."""
        table = self._start.repeat(self._count).reshape(-1, self._count)
        table[list(self._moving)] = list(self._moving.values())
        heat_terms, cooling_terms = table[len(SUMS) :].reshape(2, len(self.terms), self._count)
        for own in (heat_terms, cooling_terms):
            per_volume(self.terms, own, table[ROW["volume_m3"]])
        derived = {
            f"{of}_u95_kwh": expanded(terms, np.maximum(table[ROW[f"{of}_sampling_kwh2"]], 0))
            for of, terms in (("heat", heat_terms), ("cooling", cooling_terms))
        }
        return {name: derived[name] if name in derived else table[ROW[name]] for name in TOTAL_NAMES}
