"""A plant that runs in real time and feeds simulated devices."""

import time

import numpy as np

from ..devices.profile import Profile
from ..models.spec import Floats
from .device import Feed, RawValues, encode_channel
from .plant import Plant, PlantTrace

STEP_S = 0.05
_STEPS_AHEAD = 600
_TRUTH_STEPS = 2 * 10**6  # kept for `true_heat_kwh`: a little over a day

# Which of the plant's readings belongs on the channel behind each column of `Samples`.
READING_OF_COLUMN = {
    "flow_m3h": "flow",
    "mass_flow_kg_s": "mass_flow",
    "transit_difference_s": "transit_difference",
    "transit_time_s": "transit_time",
    "volume_m3": "volume",
    "t_supply_c": "t_supply",
    "r_supply_ohm": "r_supply",
    "t_return_c": "t_return",
    "r_return_ohm": "r_return",
    "t_ambient_c": "t_ambient",
    "t_outdoor_c": "t_outdoor",
    "sound_speed_m_s": "sound_speed",
    "counter_m3": "volume",
    "own_m3": "volume",
    "own_kwh": "heat",
    "t_supply_check_c": "t_supply_check",
    "t_return_check_c": "t_return_check",
    "reference": "heat",  # no column: an inline meter beside the point, which reads true
    "reference_volume": "true_volume",
}


class LivePlant:
    """A plant that follows the clock, computing half a minute ahead at a time.

    `stagger` keeps many plants from all computing at once.
    """

    def __init__(self, plant: Plant, start_s: float = 0.0, stagger: int = 0, keep_truth: bool = False) -> None:
        self._plant, self._start_s = plant, start_s
        self._began_s, self._began_wall_s = time.monotonic(), time.time()
        self._first_step = 0
        self._truth: list[Floats] | None = [] if keep_truth else None
        self._trace = self._advance(_STEPS_AHEAD + stagger * 37 % _STEPS_AHEAD)

    def _advance(self, count: int) -> PlantTrace:
        trace = self._plant.advance(self._start_s + (self._first_step + np.arange(count)) * STEP_S)
        if self._truth is not None and self._first_step < _TRUTH_STEPS:
            self._truth.append(trace.heat_kwh)
        return trace

    def current_trace(self) -> tuple[PlantTrace, int]:
        """Return the trace that holds the present moment, and that moment's index in it."""
        step = round((time.monotonic() - self._began_s) / STEP_S)
        while step >= self._first_step + len(self._trace.time_s):
            self._first_step += len(self._trace.time_s)
            self._trace = self._advance(_STEPS_AHEAD)
        return self._trace, step - self._first_step

    @property
    def reading_names(self) -> list[str]:
        """The names of the plant's readings."""
        return list(self._trace.readings)

    def true_heat_kwh(self, start_ms: int, end_ms: int) -> float | None:
        """Return the true heat between two wall-clock times, or None if it was not kept for them."""
        self.current_trace()
        heat_kwh = np.concatenate(self._truth or [[]])
        steps = (np.array([start_ms, end_ms]) / 1000 - self._began_wall_s) / STEP_S
        if steps[1] >= len(heat_kwh):
            return None
        return float(np.diff(np.interp(steps, np.arange(len(heat_kwh)), heat_kwh))[0])

    def make_feed(self, profile: Profile, readings: dict[str, str]) -> Feed:
        """Return a feed for a device. `readings` says, by channel, which of the plant's readings it shows."""
        encoded: tuple[PlantTrace | None, RawValues] = None, {}

        def current_values() -> tuple[RawValues, int]:
            nonlocal encoded
            trace, index = self.current_trace()
            if encoded[0] is not trace:
                parts = (encode_channel(profile, channel, trace.readings[name]) for channel, name in readings.items())
                encoded = trace, {channel: raw for part in parts for channel, raw in part.items()}
            return encoded[1], index

        current_values()
        return current_values
