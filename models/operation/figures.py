"""A period's figures: its mean temperatures and peaks, and how it meets a contract.

They are kept as sums and highest values, so that periods can be merged without their samples.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, Self

from pydantic import Field

from ..spec import Spec

WELL_MEASURED_SHARE = 0.99  # if less of a period was measured, the reader is told
MIN_COVERED_SHARE = 0.9  # the share of a window's time, or of a period's volume, that a figure must rest on
_MIXED_SHARE = 0.1  # of the greater energy; with more of the other, heating and cooling would cancel in a mean


class Contract(Spec):
    """What was agreed for a station. It changes no measurement."""

    capacity_kw: float | None = Field(default=None, gt=0, le=1e7)
    target_delta_t_k: float | None = Field(default=None, gt=0, le=200)
    design_outdoor_c: float | None = Field(default=None, ge=-60, le=20)

    def is_missed_by(self, delta_t_mean_k: float | None) -> bool:
        """Return whether this mean Δt is known and falls short of the target."""
        return delta_t_mean_k is not None and abs(delta_t_mean_k) < (self.target_delta_t_k or 0)


class Peak(NamedTuple):
    """The highest mean of a period over one window of the clock, such as a quarter of an hour."""

    value: float  # a power is negative when cooling
    u95: float | None  # None for a flow that carried no energy, since the budget is that of the energy
    start_ms: int
    is_coarse: bool | None = None  # it rests on few samples and no counter; None if that was not noted


# By field of `Figures`, the public name without its unit, and that unit.
PEAK_NAMES = {
    "power_15min": ("peak_15min", "kw"),
    "power_60min": ("peak_60min", "kw"),
    "flow_15min": ("peak_flow_15min", "m3h"),
    "flow_60min": ("peak_flow_60min", "m3h"),
}
# The fields of `Figures` that are plain sums, in their order.
SUMMED_FIELDS = (
    "measured_s",
    "heat_kwh",
    "cooling_kwh",
    "volume_m3",
    "supply_c_m3",
    "return_c_m3",
    "outdoor_c_s",
    "outdoor_s",
    "quality_sum",
    "quality_count",
)


@dataclass(frozen=True, slots=True)
class Figures:
    """The sums and highest values of a period, from which its means and peaks follow."""

    measured_s: float = 0.0
    heat_kwh: float = 0.0
    cooling_kwh: float = 0.0
    volume_m3: float = 0.0
    supply_c_m3: float = 0.0  # ∫t dV
    return_c_m3: float = 0.0
    outdoor_c_s: float = 0.0  # ∫t dτ
    outdoor_s: float = 0.0
    quality_sum: float = 0.0  # of the flow meter's signal, over the samples that tell it
    quality_count: float = 0.0
    power_15min: Peak | None = None
    power_60min: Peak | None = None
    flow_15min: Peak | None = None
    flow_60min: Peak | None = None
    hourly_kw: tuple[float, ...] = ()  # the mean of each hour that counts, so that any capacity can be tried later

    @classmethod
    def from_values(cls, sums: Iterable[float], peaks: Iterable[Peak | None], hourly_kw: Iterable[float]) -> Self:
        """Build figures from values in the order of `SUMMED_FIELDS` and `PEAK_NAMES`."""
        fields: list[Any] = [*sums, *peaks, tuple(hourly_kw)]
        return cls(*fields)

    @classmethod
    def merge(cls, parts: Iterable["Figures"]) -> Self:
        """Return the figures of several periods taken together. Of equal peaks, the first stands."""
        parts = list(parts)
        sums = (sum(getattr(part, name) for part in parts) for name in SUMMED_FIELDS)
        peaks = (
            max(filter(None, (getattr(part, name) for part in parts)), key=lambda peak: abs(peak.value), default=None)
            for name in PEAK_NAMES
        )
        return cls.from_values(sums, peaks, chain.from_iterable(part.hourly_kw for part in parts))

    def shifted(self, shift_ms: int) -> Self:
        """Return the figures with the times of their peaks moved."""
        peaks = {name: peak for name in PEAK_NAMES if (peak := getattr(self, name))}
        return replace(self, **{name: peak._replace(start_ms=peak.start_ms + shift_ms) for name, peak in peaks.items()})

    def if_covering(self, volume_m3: float) -> "Figures":
        """Return these figures if they cover most of a period with this volume, and else empty ones."""
        return self if self.volume_m3 >= MIN_COVERED_SHARE * volume_m3 - 1e-9 else Figures()

    @property
    def is_cooling(self) -> bool:
        """Whether there was more cooling than heat."""
        return self.cooling_kwh > self.heat_kwh

    @property
    def is_mixed(self) -> bool:
        """Whether there was so much of both heat and cooling that they would cancel in a mean."""
        return min(self.heat_kwh, self.cooling_kwh) > _MIXED_SHARE * max(self.heat_kwh, self.cooling_kwh)

    @property
    def t_supply_mean_c(self) -> float | None:
        """The supply's mean temperature, weighted by volume."""
        return _ratio(self.supply_c_m3, self.volume_m3)

    @property
    def t_return_mean_c(self) -> float | None:
        """The return's mean temperature, weighted by volume."""
        return _ratio(self.return_c_m3, self.volume_m3)

    @property
    def delta_t_mean_k(self) -> float | None:
        """The mean Δt, weighted by volume. It is None for a mixed period."""
        return None if self.is_mixed else _ratio(self.supply_c_m3 - self.return_c_m3, self.volume_m3)

    @property
    def m3_per_mwh(self) -> float | None:
        """The volume that it took to carry one MWh. It is None for a mixed period."""
        return None if self.is_mixed else _ratio(1000 * self.volume_m3, max(self.heat_kwh, self.cooling_kwh))

    @property
    def t_outdoor_mean_c(self) -> float | None:
        """The mean outdoor temperature, weighted by time."""
        return _ratio(self.outdoor_c_s, self.outdoor_s)

    @property
    def signal_quality(self) -> float | None:
        """The mean of the flow meter's signal quality."""
        return _ratio(self.quality_sum, self.quality_count)

    def hours_above(self, capacity_kw: float | None) -> int | None:
        """Return in how many hours the mean power was above this capacity, or None if that cannot be told."""
        return sum(abs(kw) > capacity_kw for kw in self.hourly_kw) if capacity_kw and self.hourly_kw else None

    def excess_volume_m3(self, target_delta_t_k: float | None) -> float | None:
        """Return how much more water flowed than the energy would have needed at the target Δt.

        That is V − ∫dE/(k·Δt_target). Since dE = k·Δt·dV, it equals V − ∫Δt dV/Δt_target.
        """
        if self.is_mixed or not (target_delta_t_k and self.measured_s):
            return None
        kelvin_m3 = (self.supply_c_m3 - self.return_c_m3) * (-1 if self.is_cooling else 1)
        return self.volume_m3 - kelvin_m3 / target_delta_t_k

    def values(self, contract: Contract | None = None) -> dict[str, Any]:
        """Return the figures under their public names, with None for what is not known. Times are in milliseconds."""
        contract = contract or _NO_CONTRACT
        named: dict[str, Any] = {
            name: getattr(self, name) for name in ("t_supply_mean_c", "t_return_mean_c", "delta_t_mean_k", "m3_per_mwh")
        }
        for field, (name, unit) in PEAK_NAMES.items():
            names = f"{name}_{unit}", f"{name}_u95_{unit}", f"{name}_time"
            named |= zip(names, (getattr(self, field) or (None,) * 3)[:3], strict=True)
        return named | {
            "hours_above_capacity": self.hours_above(contract.capacity_kw),
            "hours_judged": len(self.hourly_kw) if contract.capacity_kw and self.measured_s else None,
            "excess_volume_m3": self.excess_volume_m3(contract.target_delta_t_k),
            "t_outdoor_mean_c": self.t_outdoor_mean_c,
            **{
                f"{name}_is_coarse": (peak := getattr(self, field)) and peak.is_coarse
                for field, (name, _) in PEAK_NAMES.items()
            },
        }


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole > 1e-9 else None


_NO_CONTRACT = Contract()
FIGURE_NAMES = tuple(Figures().values())
