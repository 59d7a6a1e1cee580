"""`Station`, one point of a fleet in a period, and `Fleet`, the interface of a source of stations."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ...config import BalanceSettings, format_iso
from ...models import Totals
from ...models.operation.figures import WELL_MEASURED_SHARE, Contract, Figures
from ...models.rounding import format_count, format_duration
from ...models.screening.plausibility import MAX_CHILLED_RETURN_C
from ...storage.accounting import figure_values
from ...storage.balances import Balance, BalanceHour, PointName, compute_balance, resolve_coefficients
from ..recordings import FOREVER_MS, Window

SILENT_AFTER_S = 900.0


@dataclass
class Station:
    """One point of a fleet, with its totals, figures and health in a period."""

    name: PointName
    timezone: str | None = None
    totals: Totals = field(default_factory=Totals)
    figures: Figures = field(default_factory=Figures)
    contract: Contract = field(default_factory=Contract)
    period_s: float = 0.0
    measured_s: float = 0.0
    last_heard_ms: int | None = None
    silent_s: float = 0.0  # how long a box that should be reporting has been silent
    alarms: list[str] | None = None  # None for InfluxDB, which has only their count
    alarm_count: int | None = None
    # The summed U of the heat, and of the cooling, of periods that an earlier release wrote without their terms.
    without_terms_u95_kwh: tuple[float, float] = (0.0, 0.0)
    stored_figures: dict[str, Any] = field(default_factory=dict)  # stored values for what `figures` cannot give

    @property
    def share_measured(self) -> float:
        """The share of the period that was measured, from 0 to 1."""
        return min(self.measured_s / self.period_s, 1) if self.period_s else 0.0

    @cached_property
    def values(self) -> dict[str, Any]:
        """The station's values, as `--json` and the CSV file have them."""
        totals: dict[str, Any] = {**self.totals.as_dict()}
        for kind, u95_kwh in zip(("heat", "cooling"), self.without_terms_u95_kwh, strict=True):
            totals[f"{kind}_u95_kwh"] += u95_kwh
        figures = figure_values(self.figures.if_covering(self.totals.volume_m3), self.contract)
        figures |= {name: value for name, value in self.stored_figures.items() if not figures[name]}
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
            "last_heard": self.last_heard_ms and format_iso(self.last_heard_ms),
            "alarm_count": self.alarm_count,
            "alarms": self.alarms,
        }

    @cached_property
    def problems(self) -> list[tuple[int, str]]:
        """The station's problems, each with a severity from 1 to 4. The most severe come first."""
        values = self.values
        problems = []
        if self.silent_s:
            problems.append((4, f"silent for {format_duration(self.silent_s)}"))
        if self.alarm_count:
            problems.append((3, format_count(self.alarm_count, "alarm")))
        if self.totals.is_cooling and (values["t_return_mean_c"] or 0) > MAX_CHILLED_RETURN_C:
            problems.append((3, "sensors probably swapped"))
        if self.totals.has_reverse_flow:
            problems.append((3, "reverse flow"))
        if not self.measured_s:
            problems.append((3, "nothing measured"))
        elif self.share_measured < WELL_MEASURED_SHARE:
            problems.append((2, f"{format_duration(self.period_s - self.measured_s)} missing"))
        if self.contract.is_missed_by(values["delta_t_mean_k"]):
            problems.append((1, "Δt below target"))
        if hours := values["hours_above_capacity"]:
            problems.append((1, f"{hours} h above capacity"))
        return problems

    @property
    def severity(self) -> int:
        """The severity of the worst problem, or 0 if there is none."""
        return self.problems[0][0] if self.problems else 0

    @property
    def state(self) -> str:
        """The problems in words, or "ok"."""
        return ", ".join(text for _, text in self.problems) or "ok"


class Fleet(ABC):
    """A source of stations and of their hours."""

    def __init__(self, now_ms: int) -> None:
        self.now_ms = now_ms
        self.warnings: list[str] = []

    @abstractmethod
    def stations(self, window: Window) -> list[Station]:
        """Return a station for each point that has data in the window, or that should have and is silent."""

    @abstractmethod
    def names(self, window: Window) -> set[PointName]:
        """Return the names of the points that have any data in the window."""

    @abstractmethod
    def hours(self, name: PointName, window: Window) -> Iterable[BalanceHour]:
        """Return a point's closed hours that lie wholly within the window."""

    def balance(self, settings: BalanceSettings, own_site: str, window: Window) -> Balance:
        """Compute a balance over the window. A point that is named without a site is looked for at `own_site`."""
        coefficients = resolve_coefficients(settings, self.names(window), own_site)
        start_ms = None if window.start_ms == -FOREVER_MS else window.start_ms
        end_ms = None if window.end_ms > self.now_ms else window.end_ms
        return compute_balance(coefficients, lambda name: self.hours(name, window), (start_ms, end_ms))

    def period_s(self, window: Window, first_ms: int, last_ms: int) -> float:
        """Return the window's length for a point whose data runs from `first_ms` to `last_ms`.

        An open end is replaced by that of the data, and future time does not count.
        """
        start_ms = first_ms if window.start_ms == -FOREVER_MS else window.start_ms
        end_ms = last_ms if window.end_ms == FOREVER_MS else min(window.end_ms, max(self.now_ms, last_ms))
        return max(end_ms - start_ms, 0) / 1000
