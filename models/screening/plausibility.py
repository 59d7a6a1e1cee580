"""Flags for samples that compute well but should not be taken on trust."""

import numpy as np

from ..corrections.power import OperatingPoint, ambient_c
from ..flags import BIT, VOIDING
from ..installation import Installation
from ..instruments.flow import TURBULENT_REYNOLDS
from ..samples import Samples
from ..spec import Bools, Floats, Ints

MIN_DELTA_T_K = 5.0  # the method's stated range begins here
_SWAPPED_DELTA_T_K = -1.0
_WARMEST_CHILLED_RETURN_C = 35.0
_RATE_WINDOW_S = 10.0  # long enough that noise and 0.1 K steps do not look like a change
_SOUND_SPEED_DRIFT_PERCENT = 0.3
_SAME_TEMPERATURE_K = 2.0
_COOLED_DOWN_S, _COOLED_DOWN_K = 86_400.0, 5.0

Memory = dict[str, list[float]]


def screen(installation: Installation, samples: Samples, point: OperatingPoint, memory: Memory) -> tuple[Ints, Memory]:
    """Each sample's flags: those it came with, plus, if none of them voids it, those found here."""
    sound = np.flatnonzero(point.flags & VOIDING == 0)
    if not len(sound):
        return point.flags, memory
    kept = slice(None) if len(sound) == len(samples) else sound
    history = _History(samples.time_s[kept], dict(memory))
    checks = installation.checks
    flow_m3h, delta_t_k = point.flow_m3h[kept], point.delta_t_k[kept]
    supply_c, return_c = point.t_supply_sensor_c[kept], point.t_return_sensor_c[kept]
    flowing = flow_m3h > 0
    found = {"reverse_flow": flow_m3h < 0, "low_delta_t": flowing & (np.abs(delta_t_k) < MIN_DELTA_T_K)}

    if point.reynolds is not None:
        found["low_reynolds"] = flowing & (point.reynolds[kept] < TURBULENT_REYNOLDS)

    changing = history.rate_k_s(supply_c, return_c) > checks.fast_change_k_min / 60
    if installation.has_surface_sensor:
        found["fast_change"] = changing
    steady_flow = flowing & ~changing
    found["swapped"] = steady_flow & (delta_t_k < _SWAPPED_DELTA_T_K) & (return_c > _WARMEST_CHILLED_RETURN_C)

    patience_s = checks.frozen_after_s or max(900.0, 5 * installation.max_gap_s)
    readings = np.array([samples.flow_reading[kept], supply_c, return_c])
    flow_stuck, supply_stuck, return_stuck = history.unchanged_s(readings, flowing) > patience_s
    # A coarse temperature channel may rightly stand still for hours.
    found["unchanging"] = (supply_stuck & (not installation.supply_sensor.step_k)) | (
        return_stuck & (not installation.return_sensor.step_k)
    )
    flow_stuck &= samples.volume_m3 is None  # the same count in each step is no sign of a hang
    if checks.frozen_voids:
        found["frozen"] = flow_stuck
    elif not installation.flow_meter.step_m3h:
        found["unchanging"] |= flow_stuck

    # Three cross-checks suggest drift: a second sensor, the sound speed, and a pipe that has cooled down.
    drift = np.zeros_like(flowing)
    for own_c, second_c in ((supply_c, samples.t_supply_check_c), (return_c, samples.t_return_check_c)):
        if second_c is not None:
            drift |= steady_flow & (np.abs(own_c - second_c[kept]) > checks.drift_k)
    if samples.sound_speed_m_s is not None and checks.sound_speed_baseline:
        at_c, then_m_s = checks.sound_speed_baseline
        is_alike = np.abs(point.at_flow_sensor.t_c[kept] - at_c) <= _SAME_TEMPERATURE_K
        off_percent = 100 * (samples.sound_speed_m_s[kept] / then_m_s - 1)
        found["sound_speed"] = ~changing & is_alike & (np.abs(off_percent) > checks.sound_speed_percent)
    elif samples.sound_speed_m_s is not None:
        off_percent = sound_speed_deviation_percent(samples.sound_speed_m_s, point)[kept]
        found["sound_speed"] = ~changing & (np.abs(off_percent) > checks.sound_speed_percent)
        if (baseline := checks.sound_speed_baseline_percent) is not None:
            drift |= steady_flow & (np.abs(off_percent - baseline) > _SOUND_SPEED_DRIFT_PERCENT)
    if (
        installation.has_surface_sensor
        and (cooled := history.lasted_s(~flowing, "standing_since_s") > _COOLED_DOWN_S).any()
    ):
        for side, t_c in ((installation.supply_side, supply_c), (installation.return_side, return_c)):
            air_c = np.broadcast_to(ambient_c(side, samples), len(samples))[kept]
            cooled &= np.abs(t_c - air_c) < _COOLED_DOWN_K
        drift |= cooled & (np.abs(supply_c - return_c) > checks.drift_k)
    found["sensor_drift"] = drift

    flags = point.flags.copy()
    for name, hit in found.items():
        if np.count_nonzero(hit):
            flags[sound[hit]] |= BIT[name]
    return flags, history.memory


def sound_speed_deviation_percent(sound_speed_m_s: Floats, point: OperatingPoint) -> Floats:
    """How far the meter's sound speed lies from IF97's at the water's temperature. NaN for another fluid."""
    return 100 * (sound_speed_m_s / point.at_flow_sensor.sound_speed_m_s - 1)


class _History:
    """Looks back in time, across batches, with a memory of fixed size."""

    def __init__(self, time_s: Floats, memory: Memory) -> None:
        self.time_s = time_s
        self.memory = memory

    def lasted_s(self, holds: Bools, key: str) -> Floats:
        """For how long each row of conditions has held without a break."""
        rows = holds.reshape(-1, len(self.time_s))
        if not np.count_nonzero(rows):
            self.memory[key] = [float(self.time_s[-1])] * len(rows)
            return np.zeros(holds.shape)
        before_s = np.array(self.memory.get(key) or [self.time_s[0]] * len(rows))[:, None]
        since_s = np.maximum.accumulate(np.where(rows, before_s, self.time_s), axis=1)
        self.memory[key] = since_s[:, -1].tolist()
        return (self.time_s - since_s).reshape(holds.shape)

    def unchanged_s(self, readings: Floats, counts: Bools) -> Floats:
        """For how long each row has repeated itself exactly, while `counts` held."""
        repeats = np.empty(readings.shape, bool)
        repeats[:, 0] = readings[:, 0] == self.memory.get("last_readings", np.nan)
        repeats[:, 1:] = readings[:, 1:] == readings[:, :-1]
        self.memory["last_readings"] = readings[:, -1].tolist()
        return self.lasted_s(repeats & counts, "unchanged_since_s")

    def rate_k_s(self, supply_c: Floats, return_c: Floats) -> Floats:
        """The faster of the two rates of change, since the first sample of the previous window.

        Windows lie on a fixed grid in time, so two anchors are all that must be remembered.
        """
        anchors = np.array(self.memory.get("rate_anchors", [])).reshape(3, -1)
        rows = np.concatenate((anchors, [self.time_s, supply_c, return_c]), axis=1)
        window = np.floor(rows[0] / _RATE_WINDOW_S)
        opens = np.concatenate(([True], window[1:] != window[:-1]))
        firsts = np.flatnonzero(opens)
        self.memory["rate_anchors"] = rows[:, firsts[-2:]].ravel().tolist()
        change = np.abs(rows - rows.take(firsts[np.maximum(np.cumsum(opens) - 2, 0)], axis=1))
        return (np.maximum(change[1], change[2]) / np.maximum(change[0], _RATE_WINDOW_S))[anchors.shape[1] :]
