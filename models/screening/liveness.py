"""Is it still measuring? What is certainly wrong is void, and what is only suspect is flagged.

A steady plant repeats its readings too, so each rule asks for a second witness. All thresholds are our assumptions.
"""

import numpy as np

from ..corrections.power import OperatingPoint
from ..flags import sound_samples
from ..installation import Installation
from ..instruments.pt100 import Sensor
from ..samples import Samples
from ..spec import Bools, Floats, Ints
from .lookback import Lookback, Signs
from .plausibility import SLOWEST_COOLING_S, Hits, with_hits

# A DS18B20 before its first conversion; a PTA8D08's open input; a register that has been cleared.
_POWER_ON_C = 85.0, 97.7, 0.0
_POWER_ON_JUMP_K, _POWER_ON_HOP_K, _POWER_ON_STEP_K = 5.0, 1.0, 0.2
_SWING_K, _SWING_STEPS = 5.0, 20  # of one pipe, which the other cannot miss
_REGULATED_S = 86_400.0  # a controller may hold a supply within one coarse step for hours
_ROOM_C, _WARM_C, _APART_K = 20.0, 35.0, 10.0
_AT_REST_S, _FIRST_PULSE_S = 7200.0, 30.0
_REGISTER_STEPS = 3
_REFRESH_S = 120.0, 7200.0  # a meter renews its values within the first, unless it has shown itself slower
_WINDOW_S, _QUICK_S, _TIMES_APART = 300.0, 20.0, 1.5


def screen_liveness(
    installation: Installation, samples: Samples, point: OperatingPoint, signs: Signs
) -> tuple[Ints, Signs]:
    """Each sample's flags, with those found here."""
    sound = sound_samples(point.flags)
    if not len(sound):
        return point.flags, signs
    seen = _Seen(installation, samples, point, slice(None) if len(sound) == len(samples) else sound, signs)
    return with_hits(point.flags, sound, (rule(seen) for rule in _RULES)), seen.past.signs()


class _Seen:
    """The sound samples of a batch. A channel's stillness is None if it has moved at each of them."""

    def __init__(
        self, own: Installation, samples: Samples, point: OperatingPoint, kept: Ints | slice, signs: Signs
    ) -> None:
        self.installation, self._samples, self._kept = own, samples, kept
        self.flow_m3h, self.power_kw = point.flow_m3h[kept], point.power_kw[kept]
        self.supply_c, self.return_c = point.t_supply_sensor_c[kept], point.t_return_sensor_c[kept]
        self.is_counted = samples.volume_m3 is not None
        self.patience_s = own.checks.frozen_after_s or max(900.0, 5 * own.max_gap_s)

        self.past = past = Lookback(samples.time_s[kept], self.flow_m3h > 0, own.max_gap_s, signs)
        self.flow = None if self.is_counted else past.stillness("flow", samples.flow_reading[kept])
        self.supply = past.stillness("supply", self.supply_c, beside=self.return_c)
        self.return_ = past.stillness("return", self.return_c, beside=self.supply_c)
        self.sound_speed_m_s = self.column("sound_speed_m_s")
        self.sound_speed = None if self.sound_speed_m_s is None else past.stillness("sound", self.sound_speed_m_s)

    def column(self, name: str) -> Floats | None:
        """As the device gave it."""
        values = getattr(self._samples, name)
        return None if values is None else values[self._kept]


def _faster_than_any_pipe(seen: _Seen) -> Hits:
    if not seen.is_counted:  # a counter may give in one step what has flowed in many, and has its own test
        yield "flow_out_of_range", np.abs(seen.flow_m3h) > seen.installation.highest_possible_m3h


def _power_on_value(seen: _Seen) -> Hits:
    """Water reaches such a value step by step, or with a change that shows elsewhere. A chip jumps to it."""
    own = seen.installation
    if (air_c := seen.column("t_ambient_c")) is not None:
        yield "sensor_fault", air_c == _POWER_ON_C[0]
    for name, sensor, other in (("supply", own.supply_sensor, "return"), ("return", own.return_sensor, "supply")):
        if (read_c := seen.column(f"t_{name}_c")) is None:
            continue
        if own.is_water and (is_ice := read_c == 0).any():  # a single such float is left to the screen for spikes
            yield "sensor_fault", is_ice if sensor.step_k else is_ice & (seen.past.change(name) == 0)
        if not 0 < (sensor.step_k or 0) <= _POWER_ON_STEP_K or not (is_such := _is_power_on(read_c)).any():
            continue
        jump_k, echo_k = seen.past.change(name), seen.past.change(other)
        is_echoed = (echo_k / jump_k > 0.1) & ~_is_power_on(getattr(seen, f"{other}_c"))
        is_real = (is_echoed | seen.past.starts) & ~seen.past.follows_a_gap
        size_k = np.where(is_such & ~is_real, np.abs(jump_k), 0)
        yield "sensor_fault", seen.past.latched(f"{name} power-on", size_k > _POWER_ON_JUMP_K, until=jump_k != 0)
        # A small jump may be real, but then the value does not stay.
        has_hopped = seen.past.latched(f"{name} hop", size_k > _POWER_ON_HOP_K, until=jump_k != 0)
        if still := seen.supply if name == "supply" else seen.return_:
            yield "unchanging", has_hopped & (still.flowing_s > seen.patience_s)


def _is_power_on(t_c: Floats) -> Bools:
    return np.isin(t_c.round(4), _POWER_ON_C)


def _stuck_flow(seen: _Seen) -> Hits:
    """A coarse flow may rightly stand still for good, as behind a pump with one speed."""
    if seen.flow is None:
        return
    own, is_stuck = seen.installation, (seen.flow.flowing_s > seen.patience_s) & (seen.flow_m3h > 0)
    if own.checks.frozen_voids:
        yield "frozen", is_stuck
    elif not own.flow_meter.step_m3h:
        yield "unchanging", is_stuck


def _stuck_temperature(seen: _Seen) -> Hits:
    """A coarse one is stuck only if the other pipe has swung meanwhile."""
    own = seen.installation
    sides = ("supply", own.supply_sensor, seen.supply), ("return", own.return_sensor, seen.return_)
    for name, sensor, still in sides:
        if still is None:
            continue
        swing_k = np.abs(still.beside_change)
        swings, is_long = (swing_k > _SWING_K) & (seen.flow_m3h > 0), still.flowing_s > seen.patience_s
        if swings.any():
            swings &= swing_k > _SWING_STEPS * _step_k(seen, name, sensor)
        has_swung = seen.past.latched(f"{name} swing", swings, until=still.moved)
        if is_long.any():
            is_fine = np.equal(_step_k(seen, name, sensor), 0)
            is_too_long = still.flowing_s > _REGULATED_S if name == "supply" else is_long
            yield "unchanging", is_long & (is_fine | (has_swung & is_too_long))


def _step_k(seen: _Seen, name: str, sensor: Sensor) -> Floats | float:
    """Where the flow is not known to be fine, as in a log, a round temperature shows its own step."""
    read_c = seen.column(f"t_{name}_c")
    if sensor.step_k or read_c is None or seen.installation.checks.frozen_voids is not False:
        return sensor.step_k or 0.0
    return np.where(read_c % 0.5 == 0, 1.0, 0.1 * _is_round(10 * read_c))


def _hung_at_rest(seen: _Seen) -> Hits:
    """A meter at rest may show exactly 0, but its other fine values go on wavering."""
    own = seen.installation
    if not (seen.flow and own.checks.frozen_voids):
        return
    is_hung, is_alive = np.zeros((2, len(seen.flow_m3h)), bool)
    if seen.sound_speed_m_s is not None:
        is_alive = np.isfinite(seen.sound_speed_m_s)
        if seen.sound_speed:
            is_alive &= seen.sound_speed.seen_s <= seen.patience_s
            is_hung = (seen.sound_speed.seen_s > seen.patience_s) & ~_is_round(seen.sound_speed_m_s)
    if seen.supply and seen.return_ and _is_fine(own.supply_sensor) and _is_fine(own.return_sensor):
        may_rest = _is_round(seen.supply_c) & (seen.supply_c < _WARM_C)
        is_hung |= (np.minimum(seen.supply.seen_s, seen.return_.seen_s) > seen.patience_s) & ~may_rest & ~is_alive
    yield "unchanging", is_hung & (seen.flow.seen_s > seen.patience_s) & (seen.flow_m3h <= 0)


def _is_fine(sensor: Sensor) -> bool:
    return not sensor.step_k


def _is_round(values: Floats) -> Bools:
    """A device may send tenths as a float."""
    return np.abs(10 * values - np.round(10 * values)) < 2e-6 * np.abs(values) + 1e-9


def are_hot_and_apart(supply_c: Floats, return_c: Floats) -> Bools:
    return (return_c > _WARM_C) & (supply_c - return_c > _APART_K)


def _hot_without_flow(seen: _Seen) -> Hits:
    """Standing water cools. A flow meter whose sound speed wavers is alive, and is believed."""
    own = seen.installation
    stands = np.abs(seen.flow_m3h) <= own.creep_m3h / 10
    rest = seen.past.spell("rest", ~stands, beside=seen.return_c)
    if rest is None:
        return
    is_hot = are_hot_and_apart(seen.supply_c, seen.return_c)
    step_m3 = (own.flow_meter.step_m3 or 0) if seen.is_counted else 0
    least_fall_k = (seen.return_c - _ROOM_C) * rest.seen_s / SLOWEST_COOLING_S - (own.return_sensor.step_k or 0)
    stays_hot = (rest.seen_s > max(_AT_REST_S, 7200 * step_m3 / own.creep_m3h)) & (-rest.beside_change < least_fall_k)
    if (volume_m3 := seen.column("volume_m3")) is not None:
        first_pulse_s = max(_FIRST_PULSE_S, 3600 * step_m3 / own.flow_at_m3h(0.1, without_pipe_m3h=0.5))
        stays_hot |= (volume_m3 == 0) & (rest.seen_s > (own.checks.frozen_after_s or first_pulse_s))
    if seen.sound_speed_m_s is not None:
        is_still = seen.sound_speed.seen_s > seen.patience_s if seen.sound_speed else False
        stays_hot &= np.isnan(seen.sound_speed_m_s) | is_still
    yield "hot_without_flow", seen.past.latched("hot", stays_hot & is_hot, until=~stands | ~is_hot)


def _register_stands(seen: _Seen) -> Hits:
    """The flow repeats, and the meter's own registers do not count it: all are an old reading."""
    checks, past = seen.installation.checks, seen.past
    registers: list[tuple[str, float | None, Floats, Floats]] = []
    if (own_m3 := seen.column("own_m3")) is not None:
        registers.append(("own_m3", checks.register_step_m3, seen.flow_m3h, own_m3))
    if (own_kwh := seen.column("own_kwh")) is not None:
        power_kw = np.where(seen.supply_c - seen.return_c > 3, seen.power_kw, 0)
        registers.append(("own_kwh", checks.register_step_kwh, power_kw, own_kwh))
    if not registers:
        return
    is_overdue, moved = np.zeros((2, len(seen.flow_m3h)), bool)
    for name, step, per_hour, values in registers:
        is_read = np.isfinite(values) & (values != 0)  # a meter whose register is turned off sends 0
        still = past.stillness(name, np.where(is_read, values, np.nan))
        moved |= is_read & still.moved if still else is_read
        if still and seen.flow:
            least = _REGISTER_STEPS * (step or 0) + 4e-7 * np.abs(values)  # a float has steps too
            is_overdue |= is_read & (per_hour * np.minimum(still.flowing_s, seen.flow.flowing_s) / 3600 > least)
    hold_s, usual_s = past.holds("register", moved)
    least_s, most_s = _REFRESH_S
    allowed_s = checks.frozen_after_s or np.clip(3 * usual_s, max(least_s, seen.installation.max_gap_s), None)
    if seen.flow:
        is_old = np.minimum(hold_s, seen.flow.flowing_s) > np.minimum(allowed_s, max(most_s, seen.patience_s))
        yield "frozen", is_old & is_overdue & (seen.flow_m3h > 0)


def _register_differs(seen: _Seen) -> Hits:
    """Twice in a row and in the same direction, since a register that lags makes up for it in the next window."""
    own, register_m3, flow_m3h = seen.installation, seen.column("own_m3"), seen.column("flow_m3h")
    if register_m3 is None or flow_m3h is None:
        return
    slack_m3 = _REGISTER_STEPS * (own.checks.register_step_m3 or 0) + own.creep_m3h * _WINDOW_S / 3600

    def direction(ours_m3: float, first_m3: float, last_m3: float) -> int | None:
        if not 0 < first_m3 <= last_m3:
            return None
        own_slack_m3, theirs_m3 = slack_m3 + 4e-7 * last_m3, last_m3 - first_m3
        if theirs_m3 > _TIMES_APART * ours_m3 + own_slack_m3:
            return 1
        return -1 if ours_m3 > _TIMES_APART * theirs_m3 + own_slack_m3 else 0

    yield "register_differs", seen.past.windows(np.maximum(flow_m3h, 0), register_m3, direction, _WINDOW_S, _QUICK_S)


_RULES = (
    _faster_than_any_pipe,
    _power_on_value,
    _stuck_flow,
    _stuck_temperature,
    _hung_at_rest,
    _hot_without_flow,
    _register_stands,
    _register_differs,
)
