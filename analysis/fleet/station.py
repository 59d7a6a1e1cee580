"""`Station`: one point of a fleet, with its summary of a period and its present state."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ...config import Window, format_iso
from ...storage.balances import PointName
from ...storage.ledger import Ledger, LiveState, PointSelection, Problem, Summary, find_problems
from ...ui import state_text, summary_as_dict


@dataclass(frozen=True)
class Station:
    """One row of a fleet."""

    summary: Summary
    live: LiveState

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
        return {
            **self.name._asdict(),
            **summary.total_values,
            "has_safe_u95": summary.has_safe_u95,
            **summary_as_dict(summary),
            "capacity_kw": summary.contract.capacity_kw,
            "target_delta_t_k": summary.contract.target_delta_t_k,
            "timezone": summary.timezone,
            "last_heard": format_iso(live.last_heard_ms),
            "alarm_count": live.alarm_count,
            "alarms": live.alarms,
            "state": state_text(self.problems),
        }


def read_stations(ledger: Ledger, window: Window) -> list[Station]:
    """Return a station for each point that was recorded or heard of in a period, or that should be and is silent."""
    stations = []
    for name in dict.fromkeys(PointName(stay.site, stay.point) for stay in ledger.stays(window)):
        selection = PointSelection.of(name)
        live = ledger.live_state(selection, window)
        assert live
        was_recorded = ledger.recorded(selection, window) is not None
        if was_recorded or live.silent_s or window.start_ms < live.last_heard_ms < window.end_ms:
            stations.append(Station(ledger.summary(selection, window), live))
    return stations
