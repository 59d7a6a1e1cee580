"""The liveness rules of edition 3 that void samples, kept so that its recordings replay to their stored totals.

They also void some readings of healthy plants, so edition 4 replaces them. Nothing here may change.
"""

import numpy as np

from ..spec import Bools, Floats
from .liveness_input import LivenessInput
from .plausibility import FlagHits

_POWER_ON_C = 85.0, 97.7, 0.0
_POWER_ON_JUMP_K, _POWER_ON_SMALL_JUMP_K, _POWER_ON_STEP_K = 5.0, 1.0, 0.2
_REGISTER_STEPS, _FLOAT_STEP = 3, 4e-7
_REFRESH_RANGE_S = 120.0, 7200.0


def _power_on_value(batch: LivenessInput) -> FlagHits:
    """Void a temperature that is a chip's power-on value.

    Water reaches such a value step by step, or with a change that shows elsewhere. A chip jumps to it.
    """
    installation = batch.installation
    if (air_c := batch.column("t_ambient_c")) is not None:
        yield "sensor_fault", air_c == _POWER_ON_C[0]
    for name, sensor, other in (
        ("supply", installation.supply_sensor, "return"),
        ("return", installation.return_sensor, "supply"),
    ):
        if (read_c := batch.column(f"t_{name}_c")) is None:
            continue
        if installation.is_water and (is_ice := read_c == 0).any():
            # A single such float is left to the screen for spikes.
            yield "sensor_fault", is_ice if sensor.step_k else is_ice & (batch.lookback.change(name) == 0)
        if not 0 < (sensor.step_k or 0) <= _POWER_ON_STEP_K:
            continue
        is_power_on_value = _is_power_on(read_c)
        if not is_power_on_value.any():
            continue
        jump_k, other_jump_k = batch.lookback.change(name), batch.lookback.change(other)
        shows_in_other_pipe = (other_jump_k / jump_k > 0.1) & ~_is_power_on(getattr(batch, f"{other}_c"))
        is_real = (shows_in_other_pipe | batch.lookback.flow_starts) & ~batch.lookback.follows_a_gap
        size_k = np.where(is_power_on_value & ~is_real, np.abs(jump_k), 0)
        yield "sensor_fault", batch.lookback.latched(f"{name} power-on", size_k > _POWER_ON_JUMP_K, until=jump_k != 0)
        # A small jump may be real, but then the value does not stay.
        has_jumped = batch.lookback.latched(f"{name} hop", size_k > _POWER_ON_SMALL_JUMP_K, until=jump_k != 0)
        still = batch.supply_still if name == "supply" else batch.return_still
        if still:
            yield "unchanging", has_jumped & (still.flowing_s > batch.frozen_after_s)


def _is_power_on(t_c: Floats) -> Bools:
    return np.isin(t_c.round(4), _POWER_ON_C)


def _stuck_flow(batch: LivenessInput) -> FlagHits:
    """Flag a forward flow that has not changed for too long.

    A coarse flow may rightly stand still for good, as behind a pump with one speed.
    """
    if batch.flow_still is None:
        return
    installation = batch.installation
    is_stuck = (batch.flow_still.flowing_s > batch.frozen_after_s) & (batch.flow_m3h > 0)
    if installation.checks.frozen_voids:
        yield "frozen", is_stuck
    elif not installation.flow_meter.step_m3h:
        yield "unchanging", is_stuck


def _stuck_register(batch: LivenessInput) -> FlagHits:
    """Void a flow that repeats while the meter's own registers do not count it: all are an old reading."""
    checks = batch.installation.checks
    lookback = batch.lookback
    registers: list[tuple[str, float | None, Floats, Floats]] = []
    if (own_m3 := batch.column("own_m3")) is not None:
        registers.append(("own_m3", checks.register_step_m3, batch.flow_m3h, own_m3))
    if (own_kwh := batch.column("own_kwh")) is not None:
        power_kw = np.where(batch.supply_c - batch.return_c > 3, batch.power_kw, 0)
        registers.append(("own_kwh", checks.register_step_kwh, power_kw, own_kwh))
    if not registers:
        return
    is_overdue, moved = np.zeros((2, len(batch.flow_m3h)), bool)
    for name, step, per_hour, values in registers:
        is_read = np.isfinite(values) & (values != 0)  # a meter whose register is turned off sends 0
        still = lookback.stillness(name, np.where(is_read, values, np.nan))
        moved |= is_read & still.moved if still else is_read
        if still and batch.flow_still:
            visible_gain = _REGISTER_STEPS * (step or 0) + _FLOAT_STEP * np.abs(values)
            uncounted = per_hour * np.minimum(still.flowing_s, batch.flow_still.flowing_s) / 3600
            is_overdue |= is_read & (uncounted > visible_gain)
    hold_s, usual_s = lookback.hold_times_s("register", moved)
    min_refresh_s, max_refresh_s = _REFRESH_RANGE_S
    allowed_s = checks.frozen_after_s or np.clip(3 * usual_s, max(min_refresh_s, batch.installation.max_gap_s), None)
    if batch.flow_still:
        is_old = np.minimum(hold_s, batch.flow_still.flowing_s) > np.minimum(
            allowed_s, max(max_refresh_s, batch.frozen_after_s)
        )
        yield "frozen", is_old & is_overdue & (batch.flow_m3h > 0)


RULES = (_power_on_value, _stuck_flow, _stuck_register)
