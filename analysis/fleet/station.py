"""`Station`: one point of a fleet, with its summary of a period and its present state."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from ...config import CustomerSettings, Window, format_iso
from ...storage.balances import PointName
from ...storage.ledger import (
    BillingSummary,
    Ledger,
    LiveState,
    PointSelection,
    Problem,
    Summary,
    find_problems,
    needs_attention,
)
from ...ui import state_text, summary_as_dict
from ...ui.billing_wording import meter_faults


@dataclass(frozen=True)
class Station:
    """One row of a fleet."""

    summary: Summary
    live: LiveState
    # The Δt that its excess is measured against if its contract has none. Missing this one is no problem.
    default_target_k: float | None = field(default=None, kw_only=True)

    @property
    def name(self) -> PointName:
        """The names of the site and of the point."""
        return self.summary.name

    @cached_property
    def problems(self) -> list[Problem]:
        """The problems of the present and of the period, the most severe first."""
        return find_problems(self.summary, self.live)

    @property
    def severity(self) -> int:
        """The severity of the worst problem, or 0 if there is none."""
        return self.problems[0].severity if self.problems else 0

    @cached_property
    def values(self) -> dict[str, Any]:
        """The station's values, as `--json` has them."""
        summary, live = self.summary, self.live
        target_k = summary.contract.target_delta_t_k or self.default_target_k
        return {
            **self.name._asdict(),
            **summary.total_values,
            "has_safe_u95": summary.has_safe_u95,
            **summary_as_dict(summary),
            "capacity_kw": summary.contract.capacity_kw,
            "target_delta_t_k": target_k,
            **({"excess_volume_m3": summary.figures.excess_volume_m3(target_k)} if self.default_target_k else {}),
            "timezone": summary.timezone,
            "last_heard": format_iso(live.last_heard_ms),
            "alarm_count": live.alarm_count,
            "alarms": live.alarms,
            "state": state_text(self.problems),
            "source": "box",
            "release": live.release,
            "is_finished": live.is_finished,
            "needs_attention": self.needs_attention,
        }

    @property
    def needs_attention(self) -> bool:
        """Whether someone should see to its box."""
        return needs_attention(self.summary, self.live)

    def with_contract(self, **overrides: float) -> Self:
        """Return the station with these keys of its contract replaced."""
        return replace(self, summary=replace(self.summary, contract=self.summary.contract.replace(**overrides)))


@dataclass(frozen=True)
class BillingStation(Station):
    """A station that is known from its billing meter alone. That tells its Δt, but not its temperatures."""

    billed: BillingSummary

    @cached_property
    def faults(self) -> list[Problem]:
        """What its register did in the period. That is only a remark, unless it leaves heat unknown."""
        record, heat, summary = self.billed
        kinds = meter_faults(record, heat, summary.period)
        return [Problem(2 if heat.unknown_s >= 1 else 0, f"register {kind}") for kind in kinds]

    @cached_property
    def problems(self) -> list[Problem]:
        of_contract = [problem for problem in find_problems(self.summary) if problem.key == "below target"]
        return sorted(self.faults + of_contract, key=lambda problem: -problem.severity)

    @cached_property
    def values(self) -> dict[str, Any]:
        of_meter = {"source": "billing meter", "period_state": state_text(self.problems)}
        return super().values | dict.fromkeys(("t_supply_mean_c", "t_return_mean_c")) | of_meter

    @property
    def needs_attention(self) -> bool:
        return False


def read_stations(ledger: Ledger, window: Window, customers: CustomerSettings | None = None) -> list[Station]:
    """Return a station for each point that was recorded or heard of in a period, or that should be and is silent.

    The billing meters follow, except where a point has measured the same station.
    """
    stations: list[Station] = []
    for name in dict.fromkeys(PointName(stay.site, stay.point) for stay in ledger.stays(window)):
        selection = PointSelection.of(name)
        live = ledger.live_state(selection, window)
        assert live
        was_recorded = ledger.recorded(selection, window) is not None
        if was_recorded or live.silent_s or window.start_ms < live.last_heard_ms < window.end_ms:
            stations.append(Station(ledger.summary(selection, window), live))
    measuring = [station.name for station in stations if station.summary.measured_s]
    for billed in ledger.billing_summaries(window, measuring, customers):
        last_read_ms = int(billed.record.energy_kwh.time_ms[-1])
        stations.append(BillingStation(billed.summary, LiveState(last_read_ms), billed))
    return stations
