"""An operator's limits for a point, and the monitor that checks its results against them.

Each limit has hysteresis, so that a value near it does not raise and clear the alarm again and again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pydantic import Field

from ..installation import Installation
from ..meter import Results
from ..rounding import format_duration
from ..spec import Bools, Floats, Ints, Spec
from .figures import MIN_COVERED_SHARE

_HYSTERESIS_K, _HYSTERESIS_SHARE = 1.0, 0.05  # how far inside its limit a value must come to clear the alarm
_STANDING_M_S, _STANDING_M3H = 0.05, 0.02
_QUARTER_MS = 900_000


class LimitText(NamedTuple):
    """What to tell the operator about a limit that is broken."""

    label: str  # the state of a point that breaks it, in a few words
    remedy: str


LIMIT_TEXTS = {
    "t_return_max_c": LimitText(
        "return too hot", "Look for a valve that is stuck open, a bypass, or a fouled exchanger"
    ),
    "delta_t_min_k": LimitText(
        "Δt too low", "Look for a valve that is stuck open, a bypass, or a supply that is too cold"
    ),
    "power_15min_max_kw": LimitText("power too high", "Spread the load, or review the contracted capacity"),
    "no_data_max_s": LimitText("no data", "See the alarms of the point's devices, and its flags"),
}


class Limits(Spec):
    """The `limits` table of a point. A limit that is left out is not checked."""

    t_return_max_c: float | None = Field(default=None, ge=-50, le=250)
    delta_t_min_k: float | None = Field(default=None, gt=0, le=200)
    power_15min_max_kw: float | None = Field(default=None, gt=0, le=1e7)
    no_data_max_s: float | None = Field(default=None, ge=1, le=1e7)
    # For the two temperature limits: how long before an alarm is raised or cleared.
    hold_s: float = Field(default=600.0, ge=0, le=1e6)
    min_flow_m3h: float | None = Field(default=None, ge=0)  # below this the water stands


@dataclass
class _TemperatureLimit:
    """The state of one limit on a temperature. Only time with flow counts towards an alarm."""

    is_broken: bool
    pending_s: float = 0.0  # for how long every sample has pointed to the other state
    standing_s: float = 0.0
    value: float | None = None  # the last one that broke the limit

    def update(self, steps_s: Floats, values: Floats, excesses_k: Floats, is_flowing: Bools, hold_s: float) -> None:
        """Go through these samples. `excesses_k` is by how much each value breaks the limit."""
        for step_s, value, beyond_k, has_flow in zip(
            *(column.tolist() for column in (steps_s, values, excesses_k, is_flowing)), strict=True
        ):
            if not has_flow:
                self.standing_s += step_s
                if self.standing_s >= hold_s:
                    self.is_broken, self.pending_s = False, 0.0
                continue
            points_to_change = beyond_k < -_HYSTERESIS_K if self.is_broken else beyond_k > 0
            self.standing_s = 0.0
            self.pending_s = self.pending_s + step_s if points_to_change else 0.0
            if beyond_k > 0:
                self.value = value
            if points_to_change and self.pending_s >= hold_s:
                self.is_broken, self.pending_s = not self.is_broken, 0.0


class _Quarter(NamedTuple):
    """The quarter of an hour whose energy is being summed."""

    number: int
    kwh: float  # of heat and cooling
    measured_s: float


class LimitMonitor:
    """Follows one point's results, and knows which of its limits are broken."""

    def __init__(self, limits: Limits, installation: Installation, broken: set[str]) -> None:
        """Start with the limits in `broken` as broken, since their alarms were active before."""
        self.limits, self.installation = limits, installation
        self._return, self._delta_t = (
            _TemperatureLimit(name in broken) for name in ("t_return_max_c", "delta_t_min_k")
        )
        self._is_power_too_high = "power_15min_max_kw" in broken
        self._last_ms: int | None = None
        self._quarter = _Quarter(0, 0.0, 0.0)

    @property
    def _standing_m3h(self) -> float:
        usual_m3h = self.installation.flow_at_m3h(_STANDING_M_S, without_pipe_m3h=_STANDING_M3H)
        return usual_m3h if self.limits.min_flow_m3h is None else self.limits.min_flow_m3h

    def update(self, time_ms: Ints, results: Results) -> None:
        """Take in the valid samples of a batch."""
        valid = results.valid
        if not valid.any():
            return
        limits, point = self.limits, results.point
        time_ms = time_ms[valid]
        steps_s = np.diff(time_ms, prepend=self._last_ms or time_ms[0]) / 1000
        steps_s[(steps_s < 0) | (steps_s > self.installation.max_gap_s)] = 0
        self._last_ms = int(time_ms[-1])
        flows = point.flow_m3h[valid] > self._standing_m3h
        if limits.t_return_max_c is not None:
            t_c = point.t_return_c[valid]
            self._return.update(steps_s, t_c, t_c - limits.t_return_max_c, flows, limits.hold_s)
        if limits.delta_t_min_k:
            delta_t_k = np.abs(point.delta_t_k[valid])
            self._delta_t.update(steps_s, delta_t_k, limits.delta_t_min_k - delta_t_k, flows, limits.hold_s)
        if limits.power_15min_max_kw:
            kwh = sum(results.running.column(name)[valid] for name in ("heat_kwh", "cooling_kwh"))
            gains_kwh = np.diff(kwh, prepend=results.before.heat_kwh + results.before.cooling_kwh)
            self._update_power(time_ms, steps_s, gains_kwh, limits.power_15min_max_kw / 4)

    def _update_power(self, time_ms: Ints, steps_s: Floats, gains_kwh: Floats, max_kwh: float) -> None:
        """Check the power's limit over each quarter of an hour of the clock.

        It is broken as soon as a quarter has had too much energy, and cleared by a whole quarter that has not.
        """
        for end_ms, step_s, gain_kwh in zip(time_ms.tolist(), steps_s.tolist(), gains_kwh.tolist(), strict=True):
            at_ms = end_ms - round(1000 * step_s)
            kw = 3600 * gain_kwh / step_s if step_s else 0.0
            while at_ms < end_ms:  # a step is shared out over the quarters that it crosses
                number, kwh, measured_s = self._quarter
                if number != at_ms // _QUARTER_MS:
                    is_whole = measured_s >= MIN_COVERED_SHARE * 900
                    if is_whole and kwh * 900 / measured_s < (1 - _HYSTERESIS_SHARE) * max_kwh:
                        self._is_power_too_high = False
                    number, kwh, measured_s = at_ms // _QUARTER_MS, 0.0, 0.0
                part_s = (min(end_ms, (number + 1) * _QUARTER_MS) - at_ms) / 1000
                self._quarter = _Quarter(number, kwh + kw * part_s / 3600, measured_s + part_s)
                self._is_power_too_high |= self._quarter.kwh > max_kwh
                at_ms = min(end_ms, (number + 1) * _QUARTER_MS)

    def broken_limits(self, without_data_s: float) -> dict[str, str]:
        """Return the cause of each broken limit's alarm, by the limit's key."""
        limits = self.limits
        causes = {}
        if self._return.is_broken and limits.t_return_max_c is not None:
            at_value = "" if self._return.value is None else f", at {self._return.value:.1f} °C"
            causes["t_return_max_c"] = f"The return is above {limits.t_return_max_c:g} °C{at_value}"
        if self._delta_t.is_broken and limits.delta_t_min_k:
            at_value = "" if self._delta_t.value is None else f", at {self._delta_t.value:.1f} K"
            causes["delta_t_min_k"] = f"Δt is below {limits.delta_t_min_k:g} K{at_value}"
        if self._is_power_too_high and limits.power_15min_max_kw:
            causes["power_15min_max_kw"] = (
                f"The mean power of a quarter of an hour is above {limits.power_15min_max_kw:g} kW"
            )
        if limits.no_data_max_s and without_data_s > limits.no_data_max_s:
            causes["no_data_max_s"] = f"There has been no valid sample for over {format_duration(limits.no_data_max_s)}"
        return causes
