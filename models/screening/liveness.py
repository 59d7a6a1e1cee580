"""The liveness rules, which ask whether each instrument is still measuring.

What is certainly wrong is void, and what is only suspect gets a warning. A steady plant repeats its readings too, so
each rule needs a second sign to agree. All thresholds are our assumptions.
"""

import numpy as np

from ..corrections.power import OperatingPoint
from ..flags import valid_indices
from ..installation import Installation
from ..instruments.pt100 import Sensor
from ..samples import Samples
from ..spec import Bools, Floats, Ints
from .lookback import LivenessState, Lookback
from .plausibility import MAX_COOLING_TAU_S, FlagHits, add_flag_hits

# A DS18B20 before its first conversion; a PTA8D08's open input; a register that has been cleared.
_POWER_ON_C = 85.0, 97.7, 0.0
_POWER_ON_JUMP_K = 5.0  # a larger jump to such a value is a fault at once
_POWER_ON_SMALL_JUMP_K = 1.0  # a jump above this is suspect if the value then stays
_POWER_ON_STEP_K = 0.2  # only channels with a step up to this are checked
_SWING_K, _SWING_STEPS = 5.0, 20  # a change in one pipe that the other cannot miss, also in steps of its channel
_MAX_REGULATED_S = 86_400.0  # a controller may hold a supply within one coarse step for hours
_ROOM_C, _WARM_C, _APART_K = 20.0, 35.0, 10.0
_AT_REST_S = 7200.0  # after this long, standing water must have cooled noticeably
_FIRST_PULSE_S = 30.0  # the shortest wait for a counter that still reads 0
_REGISTER_STEPS = 3  # a register may be off by this many of its steps
_FLOAT_STEP = 4e-7  # relative; a register that is sent as a float has steps too
_REFRESH_RANGE_S = 120.0, 7200.0  # a meter renews its values within the first, unless it has shown itself slower
_WINDOW_S = 300.0  # the flow is compared with the meter's register in windows of this length
_MAX_STEP_S = 20.0  # a window with a longer step between samples is not judged
_MAX_REGISTER_RATIO = 1.5  # flow and register differ if one is this many times the other


def screen_liveness(
    installation: Installation, samples: Samples, point: OperatingPoint, state: LivenessState
) -> tuple[Ints, LivenessState]:
    """Return each sample's flags with those of the liveness rules added, and the state for the next batch."""
    indices = valid_indices(point.flags)
    if not len(indices):
        return point.flags, state
    selected = slice(None) if len(indices) == len(samples) else indices
    batch = _LivenessInput(installation, samples, point, selected, state)
    return add_flag_hits(point.flags, indices, (rule(batch) for rule in _RULES)), batch.lookback.next_state()


class _LivenessInput:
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
        self.frozen_after_s = installation.checks.frozen_after_s or max(900.0, 5 * installation.max_gap_s)

        self.lookback = lookback = Lookback(samples.time_s[selected], self.flow_m3h > 0, installation.max_gap_s, state)
        self.flow_still = None if self.is_counted else lookback.stillness("flow", samples.flow_reading[selected])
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


def _impossible_flow(batch: _LivenessInput) -> FlagHits:
    """Void a flow that is faster than any heating pipe carries."""
    if not batch.is_counted:  # a counter may give in one step what has flowed in many, and has its own test
        yield "flow_out_of_range", np.abs(batch.flow_m3h) > batch.installation.highest_possible_m3h


def _power_on_value(batch: _LivenessInput) -> FlagHits:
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
        if (
            installation.is_water and (is_ice := read_c == 0).any()
        ):  # a single such float is left to the screen for spikes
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


def _stuck_flow(batch: _LivenessInput) -> FlagHits:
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


def _stuck_temperature(batch: _LivenessInput) -> FlagHits:
    """Warn of a temperature that has not changed for too long while water flowed.

    A coarse one counts as stuck only if the other pipe has swung meanwhile.
    """
    installation = batch.installation
    sides = (
        ("supply", installation.supply_sensor, batch.supply_still),
        ("return", installation.return_sensor, batch.return_still),
    )
    for name, sensor, still in sides:
        if still is None:
            continue
        swing_k = np.abs(still.companion_change)
        swings = (swing_k > _SWING_K) & (batch.flow_m3h > 0)
        is_long = still.flowing_s > batch.frozen_after_s
        if swings.any():
            swings &= swing_k > _SWING_STEPS * _step_k(batch, name, sensor)
        has_swung = batch.lookback.latched(f"{name} swing", swings, until=still.moved)
        if is_long.any():
            is_fine = np.equal(_step_k(batch, name, sensor), 0)
            is_too_long = still.flowing_s > _MAX_REGULATED_S if name == "supply" else is_long
            yield "unchanging", is_long & (is_fine | (has_swung & is_too_long))


def _step_k(batch: _LivenessInput, name: str, sensor: Sensor) -> Floats | float:
    """Return the resolution of a temperature channel, or 0 for a fine one.

    Where the flow is not known to be fine, as in a log, a round temperature shows its own step.
    """
    read_c = batch.column(f"t_{name}_c")
    if sensor.step_k or read_c is None or batch.installation.checks.frozen_voids is not False:
        return sensor.step_k or 0.0
    return np.where(read_c % 0.5 == 0, 1.0, 0.1 * _is_round(10 * read_c))


def _hung_at_rest(batch: _LivenessInput) -> FlagHits:
    """Warn of a meter that has hung while it shows no flow.

    A meter at rest may show exactly 0, but its other fine values go on wavering.
    """
    installation = batch.installation
    if not (batch.flow_still and installation.checks.frozen_voids):
        return
    is_hung, is_alive = np.zeros((2, len(batch.flow_m3h)), bool)
    if batch.sound_speed_m_s is not None:
        is_alive = np.isfinite(batch.sound_speed_m_s)
        if batch.sound_speed_still:
            is_alive &= batch.sound_speed_still.seen_s <= batch.frozen_after_s
            is_hung = (batch.sound_speed_still.seen_s > batch.frozen_after_s) & ~_is_round(batch.sound_speed_m_s)
    if (
        batch.supply_still
        and batch.return_still
        and _is_fine(installation.supply_sensor)
        and _is_fine(installation.return_sensor)
    ):
        may_rest = _is_round(batch.supply_c) & (batch.supply_c < _WARM_C)
        are_both_still = np.minimum(batch.supply_still.seen_s, batch.return_still.seen_s) > batch.frozen_after_s
        is_hung |= are_both_still & ~may_rest & ~is_alive
    yield "unchanging", is_hung & (batch.flow_still.seen_s > batch.frozen_after_s) & (batch.flow_m3h <= 0)


def _is_fine(sensor: Sensor) -> bool:
    return not sensor.step_k


def _is_round(values: Floats) -> Bools:
    """Return which values are whole tenths, within a float's precision. A device may send tenths as a float."""
    return np.abs(10 * values - np.round(10 * values)) < 2e-6 * np.abs(values) + 1e-9


def is_hot_and_apart(supply_c: Floats, return_c: Floats) -> Bools:
    """Return where the return is warm and the supply much warmer, as they are while heat is drawn."""
    return (return_c > _WARM_C) & (supply_c - return_c > _APART_K)


def _hot_without_flow(batch: _LivenessInput) -> FlagHits:
    """Warn of pipes that stay hot and far apart while no flow is measured, since standing water cools.

    A flow meter whose sound speed wavers is alive, and is believed.
    """
    installation = batch.installation
    is_standing = np.abs(batch.flow_m3h) <= installation.creep_m3h / 10
    rest = batch.lookback.spell("rest", ~is_standing, companion=batch.return_c)
    if rest is None:
        return
    is_hot = is_hot_and_apart(batch.supply_c, batch.return_c)
    step_m3 = (installation.flow_meter.step_m3 or 0) if batch.is_counted else 0
    min_fall_k = (batch.return_c - _ROOM_C) * rest.seen_s / MAX_COOLING_TAU_S - (installation.return_sensor.step_k or 0)
    # A counter has to rest for at least the time in which the creep flow would make two of its steps.
    has_rested = rest.seen_s > max(_AT_REST_S, 7200 * step_m3 / installation.creep_m3h)
    stays_hot = has_rested & (-rest.companion_change < min_fall_k)
    if (volume_m3 := batch.column("volume_m3")) is not None:
        first_pulse_s = max(_FIRST_PULSE_S, 3600 * step_m3 / installation.flow_at_m3h(0.1, without_pipe_m3h=0.5))
        stays_hot |= (volume_m3 == 0) & (rest.seen_s > (installation.checks.frozen_after_s or first_pulse_s))
    if batch.sound_speed_m_s is not None:
        is_still = batch.sound_speed_still.seen_s > batch.frozen_after_s if batch.sound_speed_still else False
        stays_hot &= np.isnan(batch.sound_speed_m_s) | is_still
    yield "hot_without_flow", batch.lookback.latched("hot", stays_hot & is_hot, until=~is_standing | ~is_hot)


def _stuck_register(batch: _LivenessInput) -> FlagHits:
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


def _register_differs(batch: _LivenessInput) -> FlagHits:
    """Warn of a flow that does not add up to the meter's own volume register.

    They must differ twice in a row and in the same direction, since a register that lags makes up for it in the next
    window.
    """
    installation = batch.installation
    register_m3, flow_m3h = batch.column("own_m3"), batch.column("flow_m3h")
    if register_m3 is None or flow_m3h is None:
        return
    slack_m3 = _REGISTER_STEPS * (installation.checks.register_step_m3 or 0) + installation.creep_m3h * _WINDOW_S / 3600

    def direction(summed_m3: float, first_m3: float, last_m3: float) -> int | None:
        """Return 1 if the register gained far more than the flow, −1 if far less, else 0; None if it is unusable."""
        if not 0 < first_m3 <= last_m3:
            return None
        tolerance_m3 = slack_m3 + _FLOAT_STEP * last_m3
        counted_m3 = last_m3 - first_m3
        if counted_m3 > _MAX_REGISTER_RATIO * summed_m3 + tolerance_m3:
            return 1
        return -1 if summed_m3 > _MAX_REGISTER_RATIO * counted_m3 + tolerance_m3 else 0

    yield (
        "register_differs",
        batch.lookback.compare_windows(np.maximum(flow_m3h, 0), register_m3, direction, _WINDOW_S, _MAX_STEP_S),
    )


_RULES = (
    _impossible_flow,
    _power_on_value,
    _stuck_flow,
    _stuck_temperature,
    _hung_at_rest,
    _hot_without_flow,
    _stuck_register,
    _register_differs,
)
