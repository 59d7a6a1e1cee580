"""`Summary`: all that is said of one point in one period."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ...config import Window
from ...models import Totals
from ...models.operation.figures import Contract, Figures
from ..accounting import Slice, with_iso_times
from ..balances import PointName


@dataclass(frozen=True)
class Summary:
    """A point's totals and figures in a period, how much of that was measured, and the contract to judge it by."""

    name: PointName
    timezone: str | None  # None if the source does not say
    period: Window  # as asked for, but an open end is that of the recording, and time to come is cut off
    whole: Slice | None = None  # the recorded part of the period; None if there is none
    contract: Contract = field(default_factory=Contract)
    is_calibration_overdue: bool = False  # where the recorded part ends

    @staticmethod
    def reported_period(requested: Window, recorded: Window | None, now_ms: int) -> Window:
        """Return the period to report for a request: an open end is that of the recording, and no time is to come."""
        if recorded is None:
            return requested
        start_ms, end_ms = requested.closed_by(recorded)
        return Window(start_ms, max(min(end_ms, max(now_ms, recorded.end_ms)), start_ms))

    @property
    def recorded(self) -> Window | None:
        """The part of the period between the point's first sample and its last."""
        return self.whole.window if self.whole else None

    @property
    def totals(self) -> Totals:
        """The totals of the period."""
        return self.whole.totals if self.whole else Totals()

    @property
    def figures(self) -> Figures:
        """The mean temperatures and peaks of the period."""
        return self.whole.figures if self.whole else Figures()

    @property
    def period_s(self) -> float:
        """The length of the period, or 0 if nothing was recorded in it."""
        return self.period.length_s if self.whole else 0.0

    @property
    def measured_s(self) -> float:
        """The time within the period that was measured."""
        return min(self.whole.measured_s, self.period_s) if self.whole else 0.0

    @property
    def share_measured(self) -> float:
        """The share of the period that was measured, from 0 to 1."""
        return self.measured_s / self.period_s if self.period_s else 0.0

    @property
    def has_safe_u95(self) -> bool:
        """Whether U is only an upper bound, since an earlier release sent part of the period without its terms."""
        return bool(self.whole) and any(value for name, value in self.whole.plain_sums.items() if "u95" in name)

    @cached_property
    def total_values(self) -> dict[str, Any]:
        """The totals under their public names."""
        return (self.whole or Slice(0, 0, Totals())).total_values()

    @cached_property
    def figure_values(self) -> dict[str, Any]:
        """The figures under their public names, compared with the contract, and with ISO times."""
        return with_iso_times((self.whole or Slice(0, 0, Totals())).figure_values(self.contract))

    @cached_property
    def values(self) -> dict[str, Any]:
        """The totals, the time measured and the figures, as JSON has them."""
        coverage = {"period_s": self.period_s, "measured_s": self.measured_s, "share_measured": self.share_measured}
        return self.total_values | coverage | self.figure_values
