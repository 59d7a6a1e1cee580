"""One point of a fleet in a period, and what a source of them must give."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ...config import BalanceSettings, iso
from ...models import Totals
from ...models.operation.figures import WELL_MEASURED, Contract, Figures
from ...models.rounding import counted, duration
from ...models.screening.plausibility import WARMEST_CHILLED_RETURN_C
from ...storage.accounting import figure_values
from ...storage.balances import Balance, Hour, Name, balance, coefficients_of
from ..recordings import FOREVER_MS, Window

SILENT_AFTER_S = 900.0


@dataclass
class Station:
    name: Name
    timezone: str | None = None
    totals: Totals = field(default_factory=Totals)
    figures: Figures = field(default_factory=Figures)
    contract: Contract = field(default_factory=Contract)
    period_s: float = 0.0
    measured_s: float = 0.0
    last_heard_ms: int | None = None
    silent_s: float = 0.0  # how long a box that should be heard has not been
    alarms: list[str] | None = None  # the bucket knows only how many
    alarm_count: int | None = None
    # Of periods whose terms are not known, the sum of their U: of the heat, and of the cooling.
    without_terms_u95_kwh: tuple[float, float] = (0.0, 0.0)
    as_filed: dict[str, Any] = field(default_factory=dict)  # figures that stand in where `figures` cannot tell

    @property
    def share_measured(self) -> float:
        return min(self.measured_s / self.period_s, 1) if self.period_s else 0.0

    @cached_property
    def values(self) -> dict[str, Any]:
        """As `--json` and the CSV file have them."""
        totals: dict[str, Any] = {**self.totals.as_dict()}
        for kind, u95_kwh in zip(("heat", "cooling"), self.without_terms_u95_kwh, strict=True):
            totals[f"{kind}_u95_kwh"] += u95_kwh
        figures = figure_values(self.figures.of_volume(self.totals.volume_m3), self.contract)
        figures |= {name: value for name, value in self.as_filed.items() if not figures[name]}
        return {
            **self.name._asdict(),
            **totals,
            "has_safe_u95": any(self.without_terms_u95_kwh),
            "period_s": self.period_s,
            "measured_s": self.measured_s,
            "share_measured": self.share_measured,
            **figures,
            "capacity_kw": self.contract.capacity_kw,
            "target_delta_t_k": self.contract.target_delta_t_k,
            "timezone": self.timezone,
            "last_heard": self.last_heard_ms and iso(self.last_heard_ms),
            "alarm_count": self.alarm_count,
            "alarms": self.alarms,
        }

    @cached_property
    def troubles(self) -> list[tuple[int, str]]:
        """Each with how grave it is, from 1 to 4. The gravest come first."""
        found, values = [], self.values
        if self.silent_s:
            found.append((4, f"silent for {duration(self.silent_s)}"))
        if self.alarm_count:
            found.append((3, counted(self.alarm_count, "alarm")))
        if self.totals.is_cooling and (values["t_return_mean_c"] or 0) > WARMEST_CHILLED_RETURN_C:
            found.append((3, "sensors probably swapped"))
        if self.totals.has_reverse_flow:
            found.append((3, "reverse flow"))
        if not self.measured_s:
            found.append((3, "nothing measured"))
        elif self.share_measured < WELL_MEASURED:
            found.append((2, f"{duration(self.period_s - self.measured_s)} missing"))
        if self.contract.is_missed_by(values["delta_t_mean_k"]):
            found.append((1, "Δt below target"))
        if hours := values["hours_above_capacity"]:
            found.append((1, f"{hours} h above capacity"))
        return found

    @property
    def gravity(self) -> int:
        return self.troubles[0][0] if self.troubles else 0

    @property
    def state(self) -> str:
        return ", ".join(text for _, text in self.troubles) or "ok"


class Fleet(ABC):
    def __init__(self, now_ms: int) -> None:
        self.now_ms = now_ms
        self.warnings: list[str] = []

    @abstractmethod
    def stations(self, window: Window) -> list[Station]: ...

    @abstractmethod
    def names(self, window: Window) -> set[Name]:
        """Those that have anything in this time."""

    @abstractmethod
    def hours(self, name: Name, window: Window) -> Iterable[Hour]:
        """The closed ones that lie wholly within this time."""

    def balance(self, settings: BalanceSettings, own_site: str, window: Window) -> Balance:
        coefficients = coefficients_of(settings, self.names(window), own_site)
        start_ms = None if window.start_ms == -FOREVER_MS else window.start_ms
        end_ms = None if window.end_ms > self.now_ms else window.end_ms
        return balance(coefficients, lambda name: self.hours(name, window), (start_ms, end_ms))

    def period_s(self, window: Window, first_ms: int, last_ms: int) -> float:
        """An open end is that of the point's own data, and time to come does not count."""
        start_ms = first_ms if window.start_ms == -FOREVER_MS else window.start_ms
        end_ms = last_ms if window.end_ms == FOREVER_MS else min(window.end_ms, max(self.now_ms, last_ms))
        return max(end_ms - start_ms, 0) / 1000
