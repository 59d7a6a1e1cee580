"""The totals of heat, cooling and volume, with their correlated uncertainty.

`Totals` can be added and subtracted. For work on whole batches they are laid out as a vector.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import compress, repeat
from operator import attrgetter
from typing import Any, Literal, Self, TypedDict

import numpy as np

from ..flags import VOIDING_FLAGS
from ..rounding import format_count, format_duration, format_energy
from ..spec import Floats, Ints
from ..uncertainty.budget import COVERAGE_FACTOR, expanded_uncertainty
from ..uncertainty.flow_terms import COUNTER_STEP_TERM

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
# As a vector, totals are these sums, then the heat's S_j for each term, then the cooling's, and then the time that
# each of `VOIDING_FLAGS` has voided.
SUM_NAMES = (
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
SUM_ROWS = {name: row for row, name in enumerate(SUM_NAMES)}
_get_sums = attrgetter(*SUM_NAMES)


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
    """The energy, volume and missing time that have accumulated. Subtract two to get a period, with the right U.

    The errors of a clamp-on installation persist, so each term's S_j = ∫u_j dτ grows in step with the energy,
    and U = 2·√(Σ S_j² + Q), where Q is the variance from coarse sampling. Every field is a plain sum;
    U is not, which is why it is derived and never stored.

    Attributes
    ----------
    heat_kwh, cooling_kwh, estimated_kwh
        The energies. Each has its expanded uncertainty (k = 2) beside it, as in `heat_u95_kwh`.
    volume_m3, reverse_volume_m3, missing_s, samples, invalid_samples
        The volumes, the time that was not measured, and the numbers of samples.

    Examples
    --------
    >>> print(Totals(heat_kwh=30, volume_m3=2, samples=9, heat_terms_kwh={"area": 0.3}) - Totals(heat_kwh=10))
    Heat 20.00 ± 0.60 kWh, volume 2.000 m³, from 9 samples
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
    heat_terms_kwh: dict[str, float] = field(default_factory=dict)  # S_j, by term
    cooling_terms_kwh: dict[str, float] = field(default_factory=dict)
    heat_sampling_kwh2: float = 0.0  # Q
    cooling_sampling_kwh2: float = 0.0
    voided_s: dict[str, float] = field(default_factory=dict)  # by flag; editions before the fourth do not count it

    @property
    def heat_u95_kwh(self) -> float:
        """The heat's expanded uncertainty (k = 2)."""
        return COVERAGE_FACTOR * math.hypot(*self.budget_kwh("heat").values())

    @property
    def cooling_u95_kwh(self) -> float:
        """The cooling's expanded uncertainty (k = 2)."""
        return COVERAGE_FACTOR * math.hypot(*self.budget_kwh("cooling").values())

    def __str__(self) -> str:
        parts = [
            f"{label} {format_energy(getattr(self, f'{kind}_kwh'), getattr(self, f'{kind}_u95_kwh'))}"
            for kind, label in (("heat", "Heat"), ("cooling", "cooling"), ("estimated", "estimated for gaps"))
            if getattr(self, f"{kind}_kwh") or kind == "heat"
        ]
        parts += [f"volume {self.volume_m3:.3f} m³", f"from {format_count(self.samples, 'sample')}"]
        parts += [f"{format_duration(self.missing_s)} missing"] if self.missing_s else []
        return ", ".join(parts)

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        """Show the totals in a notebook as `print` does, and not with every term."""
        printer.text(str(self))

    def budget_kwh(self, of: Literal["heat", "cooling"]) -> dict[str, float]:
        """Return the standard uncertainty of the heat or the cooling from each term, and from sampling."""
        terms = {name: abs(s_j) for name, s_j in getattr(self, f"{of}_terms_kwh").items()}
        if COUNTER_STEP_TERM in terms:
            terms[COUNTER_STEP_TERM] = terms[COUNTER_STEP_TERM] / self.volume_m3 if self.volume_m3 > 1e-9 else 0.0
        if (variance_kwh2 := getattr(self, f"{of}_sampling_kwh2")) > 0:
            terms["sampling"] = math.hypot(terms.get("sampling", 0), math.sqrt(variance_kwh2))
        return terms

    @property
    def is_cooling(self) -> bool:
        """Whether there was more cooling than heat."""
        return self.cooling_kwh > self.heat_kwh

    @property
    def has_reverse_flow(self) -> bool:
        """Whether there was more reverse flow than a meter's noise at rest explains."""
        return self.reverse_volume_m3 > max(0.01 * self.volume_m3, 1)

    @property
    def count(self) -> int:
        """The number of samples, valid or not."""
        return self.samples + self.invalid_samples

    @property
    def voided_s_by_rank(self) -> dict[str, float]:
        """The time that each flag has voided, to the millisecond and with the longest first."""
        ranked = sorted(self.voided_s.items(), key=lambda item: -item[1])
        return {flag: round(time_s, 3) for flag, time_s in ranked if round(time_s, 3) > 0}

    def with_counts_of(self, other: "Totals") -> Self:
        """Return these totals with the other's numbers of valid and invalid samples."""
        return replace(self, samples=other.samples, invalid_samples=other.invalid_samples)

    def is_close(self, other: "Totals") -> bool:
        """Return whether both are equal but for rounding, which may differ from one machine to another."""
        return all(
            math.isclose(getattr(self, name), getattr(other, name), rel_tol=1e-9, abs_tol=1e-9) for name in TOTAL_NAMES
        )

    def as_dict(self) -> TotalValues:
        """Return the totals under their public names."""
        return TotalValues(**{name: getattr(self, name) for name in (*TOTAL_NAMES, "samples")})

    def vector(self, terms: tuple[str, ...]) -> Floats:
        """Return the totals as a vector: `SUM_NAMES`, the S_j of heat and of cooling, and the voided times."""
        values = list(_get_sums(self))
        parts = (self.heat_terms_kwh, terms), (self.cooling_terms_kwh, terms), (self.voided_s, VOIDING_FLAGS)
        for by_name, names in parts:
            values += map(by_name.get, names, repeat(0.0)) if by_name else [0.0] * len(names)
        return np.array(values, float)

    @classmethod
    def from_vector(cls, terms: tuple[str, ...], vector: Floats) -> Self:
        """Build totals from a vector that is laid out as by `vector`. Terms whose sum is 0 are left out."""
        values = vector.tolist()
        first_cooling, first_voided = len(SUM_NAMES) + len(terms), len(SUM_NAMES) + 2 * len(terms)
        sums = dict(zip(SUM_NAMES, values, strict=False))
        sums["samples"], sums["invalid_samples"] = round(sums["samples"]), round(sums["invalid_samples"])
        return cls(
            **sums,
            heat_terms_kwh=_nonzero_by_name(terms, values[len(SUM_NAMES) : first_cooling]),
            cooling_terms_kwh=_nonzero_by_name(terms, values[first_cooling:first_voided]),
            voided_s=_nonzero_by_name(VOIDING_FLAGS, values[first_voided:]),
        )

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the terms that have a sum."""
        return tuple(self.heat_terms_kwh | self.cooling_terms_kwh)

    def _plus(self, other: "Totals", weight: float) -> Self:
        terms = tuple(dict.fromkeys(self.terms + other.terms))
        return self.from_vector(terms, self.vector(terms) + weight * other.vector(terms))

    @classmethod
    def summed(cls, parts: "list[Totals]") -> Self:
        """Return the sum of several totals."""
        terms = tuple(dict.fromkeys(term for part in parts for term in part.terms))
        return cls.from_vector(terms, sum((part.vector(terms) for part in parts), cls().vector(terms)))

    def __add__(self, other: "Totals") -> Self:
        return self._plus(other, 1)

    def __sub__(self, other: "Totals") -> Self:
        return self._plus(other, -1)

    def toward(self, later: "Totals", share: float) -> Self:
        """Return the totals at this share of the way from these to later ones."""
        return self._plus(later - self, share)


def _nonzero_by_name(names: tuple[str, ...], values: list[float]) -> dict[str, float]:
    return dict(compress(zip(names, values, strict=True), values)) if any(values) else {}


def scale_counter_term(terms: tuple[str, ...], sums: Floats, volume_m3: Floats) -> None:
    """Divide the row of `COUNTER_STEP_TERM`, if there is one, by the volume, in place. That turns it into kWh."""
    if COUNTER_STEP_TERM in terms:
        sums[terms.index(COUNTER_STEP_TERM)] /= np.where(volume_m3 > 1e-9, volume_m3, np.inf)


class RunningTotals:
    """The totals so far at every sample of a batch. Most sums stand still, so only the others get an array."""

    def __init__(self, terms: tuple[str, ...], start: Floats, rows: Ints, table: Floats) -> None:
        """Take the vector of totals at the start, and a table with a line for each of its `rows` that changes."""
        self.terms = terms
        self._start, self._rows, self._table = start, rows, table
        self._count = table.shape[1]
        self._columns: dict[int, Floats] = {}  # those that were handed out, by row

    def __getitem__(self, sample: int) -> Totals:
        """Return the totals at one sample."""
        vector = self._start.copy()
        vector[self._rows] = self._table[:, sample]
        for row, values in self._columns.items():
            vector[row] = values[sample]
        return Totals.from_vector(self.terms, vector)

    def vectors(self, samples: Ints | slice) -> Floats:
        """Return the totals at these samples as vectors, a column each."""
        changing = self._table[:, samples]
        table = self._start.repeat(changing.shape[1]).reshape(len(self._start), -1)
        table[self._rows] = changing
        for row, values in self._columns.items():
            table[row] = values[samples]
        return table

    def column(self, name: str) -> Floats:
        """Return one of `SUM_NAMES` at every sample. Changing the array changes these totals."""
        return self._row(SUM_ROWS[name])

    def term_column(self, term: str, is_cooling: bool) -> Floats:
        """Return the heat's or the cooling's S_j of one of `terms` at every sample, as `column` does."""
        return self._row(len(SUM_NAMES) + is_cooling * len(self.terms) + self.terms.index(term))

    def voided_column(self, flag: str) -> Floats:
        """Return the time that a flag has voided up to every sample, as `column` does."""
        return self._row(len(SUM_NAMES) + 2 * len(self.terms) + VOIDING_FLAGS.index(flag))

    def _row(self, row: int) -> Floats:
        if row not in self._columns:
            rows = self._rows.tolist()
            is_in_table = row in rows
            self._columns[row] = (
                self._table[rows.index(row)] if is_in_table else self._start[row : row + 1].repeat(self._count)
            )
        return self._columns[row]

    def columns(self) -> dict[str, Floats]:
        """Return one array for each of `TOTAL_NAMES`."""
        table = self.vectors(slice(None))
        # These have the term on the first axis, and heat and cooling on the second.
        term_sums = table[len(SUM_NAMES) : -len(VOIDING_FLAGS)].reshape(2, -1, self._count).swapaxes(0, 1)
        sampling_kwh2 = np.array([table[SUM_ROWS["heat_sampling_kwh2"]], table[SUM_ROWS["cooling_sampling_kwh2"]]])
        scale_counter_term(self.terms, term_sums, table[SUM_ROWS["volume_m3"]])
        heat_u95_kwh, cooling_u95_kwh = expanded_uncertainty(term_sums, np.maximum(sampling_kwh2, 0.0))
        derived = {"heat_u95_kwh": heat_u95_kwh, "cooling_u95_kwh": cooling_u95_kwh}
        return {name: derived[name] if name in derived else table[SUM_ROWS[name]] for name in TOTAL_NAMES}
