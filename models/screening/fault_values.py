"""The rule for temperatures that a chip or a module gives in place of a reading, such as a DS18B20's 85 °C.

Water may really have such a temperature. It gets there step by step, or with a change that shows elsewhere. A device
that fails jumps there. All thresholds are our assumptions.
"""

import numpy as np

from ..arrays import any_true
from ..spec import Bools, Floats
from .liveness_input import LivenessInput
from .plausibility import FlagHits
from .spikes import VALVE_MOVE_SHARE

_DS18B20_POWER_ON_C = 85.0
_KNOWN_FAULT_VALUES_C = (_DS18B20_POWER_ON_C, 97.7)  # for a device of unknown kind; 97.7 is a PTA8D08's open input
_CLEARED_C = 0.0  # any device's register may be cleared
_JUMP_K = 5.0  # a larger jump to such a value is a fault at once
_SMALL_JUMP_K = 1.0  # a jump above this is suspect if the value then stays
_MAX_STEP_K = 0.2  # a coarser channel has such a value too often for it to mean anything
_NEVER_ROUND_STEP_K = 0.01  # in finer steps, real water does not jump to a round value and stay there
_MIN_ICE_STEP_K, _CHILLED_C = 0.5, 20.0  # from this step on, the water of a chilled circuit may be rounded to 0 °C
_SLOW_HOLD_S = 10.0


def screen_fault_values(batch: LivenessInput) -> FlagHits:
    """Void a temperature that has jumped to a fault value, unless other evidence speaks for it."""
    if (air_c := batch.column("t_ambient_c")) is not None:
        yield "sensor_fault", air_c == _DS18B20_POWER_ON_C
    for side, other_side in (("supply", "return"), ("return", "supply")):
        if (read_c := batch.column(f"t_{side}_c")) is not None:
            yield from _ice(batch, side, other_side, read_c)
            yield from _jump_to_fault_value(batch, side, other_side, read_c)


def _ice(batch: LivenessInput, side: str, other_side: str, read_c: Floats) -> FlagHits:
    """Void water of exactly 0 °C, unless a coarse sensor in a chilled circuit has come there step by step."""
    if not (batch.installation.is_water and any_true(is_ice := read_c == _CLEARED_C)):
        return
    step_k, jump_k = batch.sensor(side).step_k, batch.lookback.change(side)
    if not step_k:
        is_ice &= jump_k == 0  # a single such float is left to the screen for spikes
    elif step_k >= _MIN_ICE_STEP_K:
        other_c = getattr(batch, f"{other_side}_c")
        has_jumped = batch.lookback.latched(f"{side} ice", is_ice & (np.abs(jump_k) > _JUMP_K), until=jump_k != 0)
        is_ice &= has_jumped | ~((other_c > _CLEARED_C) & (other_c < _CHILLED_C))
    yield "sensor_fault", is_ice


def _jump_to_fault_value(batch: LivenessInput, side: str, other_side: str, read_c: Floats) -> FlagHits:
    """Flag a temperature from its unexplained jump to a fault value, for as long as it stays there."""
    sensor, lookback = batch.sensor(side), batch.lookback
    if not 0 < (sensor.step_k or 0) <= _MAX_STEP_K:
        return
    of_device_c = sensor.fault_values_c or ()
    may_pass_on_any = sensor.fault_values_c is None or (sensor.step_k or 0) < _NEVER_ROUND_STEP_K
    fault_values_c = (_CLEARED_C, *of_device_c, *(_KNOWN_FAULT_VALUES_C if may_pass_on_any else ()))
    is_fault_value = np.isin(read_c.round(4), fault_values_c)
    if not any_true(is_fault_value):
        return
    jump_k = lookback.change(side)
    is_other_sound = ~np.isin(getattr(batch, f"{other_side}_c").round(4), fault_values_c)
    shows_in_other_pipe = (lookback.change(other_side) / jump_k > 0.1) & is_other_sound
    shows_in_flow = _has_flow_changed(batch) & ~lookback.follows_a_gap
    size_k = np.where(is_fault_value & ~shows_in_other_pipe & ~shows_in_flow, np.abs(jump_k), 0)
    # In a gap the water had time to get there. Only a device that is known to fail this way is still distrusted.
    is_fault = (size_k > _JUMP_K) & (~lookback.follows_a_gap | np.isin(read_c.round(4), (_CLEARED_C, *of_device_c)))
    is_void = lookback.latched(f"{side} power-on", is_fault, until=jump_k != 0)
    yield "sensor_fault", is_void
    is_suspect = lookback.latched(f"{side} hop", size_k > _SMALL_JUMP_K, until=jump_k != 0)
    if still := batch.supply_still if side == "supply" else batch.return_still:
        yield "unchanging", is_suspect & ~is_void & (still.flowing_s > batch.longest_repeat_s(side))


def _has_flow_changed(batch: LivenessInput) -> Bools:
    """Return where the flow has started or changed markedly, or where a slow meter has just renewed it."""
    lookback = batch.lookback
    if batch.is_counted or (read_m3h := batch.column("flow_m3h")) is None:
        return lookback.flow_starts
    change_m3h = lookback.change("flow")
    larger_m3h = np.maximum(np.abs(read_m3h), np.abs(read_m3h - change_m3h))
    has_valve_moved = np.abs(change_m3h) > np.maximum(VALVE_MOVE_SHARE * larger_m3h, batch.installation.creep_m3h)
    return lookback.flow_starts | has_valve_moved | lookback.ends_a_hold("flow", _SLOW_HOLD_S)
