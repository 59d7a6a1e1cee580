"""What the liveness rules know of a batch: its readings, how long each has repeated, and how long it may.

A channel is *fine* if its resolution is so high that real water keeps it wavering. Otherwise it is *coarse*.
"""

from typing import NamedTuple

import numpy as np

from ..corrections.power import OperatingPoint
from ..installation import Installation
from ..instruments.pt100 import Sensor
from ..samples import Samples
from ..spec import SLOWEST_RENEWAL_S, Bools, Floats, Ints
from .lookback import LivenessState, Lookback, Spell

FLOAT_STEP = 4e-7  # relative; a value that is sent as a float has steps too
_TIMES_USUAL_HOLD = 3.0  # a channel may keep a value for this many times as long as it did before
_DECIMAL_STEPS = (100.0, 10.0, 1.0, 0.1, 0.01, 0.001, 0.0001)
_CHANCE_STEP = 2e-5  # relative; a float is a multiple of a smaller step too often by chance
_WAVERING_FLOW = 0.001  # relative; a real flow wavers by more than this
_WAVERING_K = 0.1  # a real temperature wavers by more than any step below this
_WAVERS_PER_LIMIT = 10  # a channel that wavers has moved this often within the time for which it may repeat


class Register(NamedTuple):
    """One of the flow meter's own registers."""

    values: Floats  # NaN where it was not read
    still: Spell | None


class LivenessInput:
    """The samples of a batch that are valid so far, as the rules see them.

    Each `*_still` says for how long a channel has not changed. It is None if the channel has changed at every sample.
    """

    def __init__(
        self,
        installation: Installation,
        samples: Samples,
        point: OperatingPoint,
        selected: Ints | slice,
        state: LivenessState,
    ) -> None:
        self.installation = installation
        self._samples, self._selected = samples, selected
        self.flow_m3h, self.power_kw = point.flow_m3h[selected], point.power_kw[selected]
        self.supply_c, self.return_c = point.t_supply_sensor_c[selected], point.t_return_sensor_c[selected]
        self.is_counted = samples.volume_m3 is not None
        self.frozen_after_s = installation.frozen_after_s

        self.lookback = lookback = Lookback(
            samples.time_s[selected], self.flow_m3h > 0.0, installation.max_gap_s, state
        )
        self.registers: dict[str, Register] = {}
        for name in ("own_m3", "own_kwh"):
            if (values := self.column(name)) is not None:
                is_read = np.isfinite(values) & (values != 0)  # a meter whose register is turned off sends 0
                values = np.where(is_read, values, np.nan)
                self.registers[name] = Register(values, lookback.stillness(name, values))
        self.flow_still = None
        if not self.is_counted:
            register_m3 = np.fmax(self.registers["own_m3"].values, 0) if "own_m3" in self.registers else None
            self.flow_still = lookback.stillness("flow", samples.flow_reading[selected], companion=register_m3)
        self.supply_still = lookback.stillness("supply", self.supply_c, companion=self.return_c)
        self.return_still = lookback.stillness("return", self.return_c, companion=self.supply_c)
        self.sound_speed_m_s = self.column("sound_speed_m_s")
        self.sound_speed_still = (
            None if self.sound_speed_m_s is None else lookback.stillness("sound", self.sound_speed_m_s)
        )

    def column(self, name: str) -> Floats | None:
        """Return a column of the samples as the device gave it, without corrections."""
        values = getattr(self._samples, name)
        return None if values is None else values[self._selected]

    def sensor(self, side: str) -> Sensor:
        """Return the sensor of the "supply" or the "return"."""
        return self.installation.supply_sensor if side == "supply" else self.installation.return_sensor

    def _stated_renewal_s(self, channel: str) -> float | None:
        return (self.sensor(channel) if channel in ("supply", "return") else self.installation.flow_meter).renewal_s

    def renewal_s(self, channel: str) -> float:
        """Return for how long a channel may repeat by its kind of device, before it has shown its own pace."""
        stated_s = self._stated_renewal_s(channel)
        if stated_s is None and channel in self.registers and not self.installation.checks.frozen_voids:
            stated_s = SLOWEST_RENEWAL_S
        return stated_s + self.installation.max_gap_s if stated_s else 0.0

    def longest_repeat_s(self, channel: str, shortest_s: float | None = None) -> Floats | float:
        """Return for how long a healthy channel may keep its value, by its kind of device and by its pace so far.

        It is never less than `shortest_s`, which is `frozen_after_s` by default.
        """
        shortest_s = shortest_s or self.frozen_after_s
        always_measures = self._stated_renewal_s(channel) == 0 and channel not in self.registers
        if self.installation.checks.frozen_after_s or always_measures:
            return shortest_s
        by_kind_s = self.renewal_s(channel)
        by_pace_s = np.minimum(
            _TIMES_USUAL_HOLD * self.lookback.pace(channel).hold_s, max(by_kind_s, SLOWEST_RENEWAL_S)
        )
        return np.maximum(np.nan_to_num(by_pace_s, nan=by_kind_s), shortest_s)

    def is_flow_fine(self) -> Bools | bool:
        """Return where a flow without a stated step is fine.

        A device that does not measure all the time may send a coarse value as a float, which its digits show.
        """
        read_m3h = self.column("flow_m3h")
        if read_m3h is None or not self.installation.flow_meter.renewal_s or self.installation.checks.frozen_after_s:
            return True
        size_m3h = np.abs(read_m3h)
        return self._observed_step("flow", read_m3h, _WAVERING_FLOW * size_m3h, 10 * _WAVERING_FLOW * size_m3h) == 0

    def step_k(self, side: str) -> Floats | float:
        """Return the resolution of a temperature, or 0 for a fine one.

        Unless its device is known to be fine, a temperature without a stated step shows one by its digits.
        """
        sensor, read_c = self.sensor(side), self.column(f"t_{side}_c")
        may_be_coarse = self.installation.checks.frozen_voids is False or sensor.renewal_s
        if sensor.step_k or read_c is None or not may_be_coarse:
            return sensor.step_k or 0.0
        return self._observed_step(side, read_c, _WAVERING_K, _WAVERING_K)

    def _observed_step(self, channel: str, values: Floats, coarse: Floats | float, waver: Floats | float) -> Floats:
        """Return the step that a channel's digits show, or 0 where it is fine.

        A step below `coarse` counts as fine if the channel was wavering: moving often, and by less than `waver`.
        """
        step, pace = np.minimum(shown_step(values), 1.0), self.lookback.pace(channel)
        was_wavering = (pace.hold_s < self.frozen_after_s / _WAVERS_PER_LIMIT) & (pace.change < waver)
        is_chance = step < _CHANCE_STEP * np.abs(values)
        return np.where(is_chance | (was_wavering & (step < coarse)), 0.0, step)


def shown_step(values: Floats) -> Floats:
    """Return the largest of 100, 10 and so on to 0.0001 of which each value is a multiple, or 0 if it is of none.

    That holds within the precision of a 32-bit float, in which devices send them.
    """
    precision = FLOAT_STEP / 4 * np.abs(values) + 1e-9
    is_multiple = [np.abs(values - step * np.round(values / step)) < precision for step in _DECIMAL_STEPS]
    return np.select(is_multiple, _DECIMAL_STEPS, 0.0)
