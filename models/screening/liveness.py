"""The liveness rules, which ask whether each instrument is still measuring.

A steady plant and a slow meter repeat their readings too. So a repeat is suspect only if it outlasts the channel's own
pace, and it voids only if nothing speaks for the reading. All thresholds are our assumptions.
"""

from functools import cache

import numpy as np

from ..arrays import any_true
from ..corrections.power import OperatingPoint
from ..edition import THIRD_EDITION
from ..flags import valid_indices
from ..installation import Installation
from ..samples import Samples
from ..spec import Bools, Floats, Ints
from . import third_edition
from .fault_values import screen_fault_values
from .liveness_input import FLOAT_STEP, LivenessInput, shown_step
from .lookback import LivenessState, Spell
from .plausibility import MAX_COOLING_TAU_S, FlagHits, add_flag_hits

_SWING_K, _SWING_STEPS = 5.0, 20  # a change in one pipe that the other cannot miss, also in steps of its channel
_MAX_REGULATED_S = 86_400.0  # a supply that keeps one coarse value for longer is worth a remark
_ROOM_C, _WARM_C, _APART_K = 20.0, 35.0, 10.0
_AT_REST_S = 7200.0  # after this long, standing water must have cooled noticeably
_FIRST_PULSE_S = 30.0  # the shortest wait for a counter that still reads 0
_REGISTER_STEPS = 3  # a register may be off by this many of its steps
_REGISTER_TOLERANCE = 0.05  # relative; within this, a register confirms a flow
_MIN_METERED_K = 3.0  # a heat meter may ignore a smaller Δt
_USUAL_RENEWAL_S = 120.0  # any meter may keep its registers for this long
_WINDOW_S = 300.0  # the flow is compared with the meter's register in windows of this length
_MAX_STEP_S = 20.0  # a window with a longer step between samples is not judged
_MAX_REGISTER_RATIO = 1.5  # flow and register differ if one is this many times the other


def screen_liveness(
    installation: Installation, samples: Samples, point: OperatingPoint, state: LivenessState, edition: int
) -> tuple[Ints, LivenessState]:
    """Return each sample's flags with those of the liveness rules added, and the state for the next batch."""
    indices = valid_indices(point.flags)
    if not len(indices):
        return point.flags, state
    selected = slice(None) if len(indices) == len(samples) else indices
    batch = LivenessInput(installation, samples, point, selected, state)
    rules = (*(third_edition.RULES if edition == THIRD_EDITION else _VOIDING_RULES), *_COMMON_RULES)
    return add_flag_hits(point.flags, indices, (rule(batch) for rule in rules)), batch.lookback.next_state()


def _impossible_flow(batch: LivenessInput) -> FlagHits:
    """Void a flow that is faster than any heating pipe carries."""
    if not batch.is_counted:  # a counter may give in one step what has flowed in many, and has its own test
        yield "flow_out_of_range", np.abs(batch.flow_m3h) > batch.installation.highest_possible_m3h


def _stuck_flow(batch: LivenessInput) -> FlagHits:
    """Flag a fine forward flow that has not changed for too long. It is void unless the meter's register counts it.

    A coarse flow may rightly stand still for good, as behind a pump with one speed.
    """
    installation, still = batch.installation, batch.flow_still
    is_coarse = installation.flow_meter.step_m3h and not installation.checks.frozen_voids
    if still is None or is_coarse:
        return
    has_gap = batch.lookback.latched("flow gap", batch.lookback.follows_a_gap & ~still.moved, until=still.moved)
    if not any_true(still.flowing_s > batch.frozen_after_s):
        return
    is_stuck = (still.flowing_s > batch.longest_repeat_s("flow")) & (batch.flow_m3h > 0) & batch.is_flow_fine()
    is_void = is_stuck & ~_is_counted_by_register(batch, still, has_gap) & bool(installation.checks.frozen_voids)
    yield "frozen", is_void
    yield "unchanging", is_stuck & ~is_void


def _is_counted_by_register(batch: LivenessInput, still: Spell, has_gap: Bools) -> Bools:
    """Return where the meter's own register has gained what the flow would add while it has kept its value.

    A meter that measures all the time counts on with its last flow when it hangs, so its register proves nothing.
    """
    if "own_m3" not in batch.registers or batch.installation.flow_meter.renewal_s == 0:
        return np.zeros(len(batch.flow_m3h), bool)
    read_m3h = batch.column("flow_m3h")
    flow_m3h = batch.flow_m3h if read_m3h is None else read_m3h
    passed_m3, gained_m3 = flow_m3h * still.flowing_s / 3600, still.companion_change
    behind_m3 = flow_m3h * np.nan_to_num(batch.lookback.pace("own_m3").hold_s) / 3600
    tolerance_m3 = _REGISTER_TOLERANCE * passed_m3 + behind_m3 + _visible_gain(batch, "own_m3")
    # The register also counts in a gap, so more than what has passed says nothing against the flow after one.
    is_not_too_much = has_gap | (gained_m3 <= passed_m3 + tolerance_m3)
    return (gained_m3 > 0) & (gained_m3 >= passed_m3 - tolerance_m3) & is_not_too_much


def _stuck_temperature(batch: LivenessInput) -> FlagHits:
    """Warn of a temperature that has not changed for too long while water flowed.

    A coarse one counts as stuck only if the other pipe has swung meanwhile. A coarse supply gets only a remark, since
    a controller may hold it.
    """
    for side, still in (("supply", batch.supply_still), ("return", batch.return_still)):
        if still is None:
            continue
        swing_k = np.abs(still.companion_change)
        swings = (swing_k > _SWING_K) & (batch.flow_m3h > 0)
        if any_true(swings):
            swings &= swing_k > _SWING_STEPS * batch.step_k(side)
        has_swung = batch.lookback.latched(f"{side} swing", swings, until=still.moved)
        if not any_true(still.flowing_s > batch.frozen_after_s):
            continue
        is_long = still.flowing_s > batch.longest_repeat_s(side)
        is_fine = np.equal(batch.step_k(side), 0)
        if side == "supply":
            yield "unchanging", is_long & is_fine
            yield "steady_supply", has_swung & ~is_fine & (still.flowing_s > _MAX_REGULATED_S)
        else:
            yield "unchanging", is_long & (is_fine | has_swung)


def _hung_at_rest(batch: LivenessInput) -> FlagHits:
    """Warn of a meter that has hung while it shows no flow.

    A meter at rest may show exactly 0, but its other fine values go on wavering.
    """
    if not (batch.flow_still and batch.installation.checks.frozen_voids):
        return
    is_resting = (batch.flow_still.seen_s > batch.frozen_after_s) & (batch.flow_m3h <= 0)
    if not any_true(is_resting):
        return
    is_hung, is_alive = np.zeros((2, len(batch.flow_m3h)), bool)
    if batch.sound_speed_m_s is not None:
        is_alive = np.isfinite(batch.sound_speed_m_s)
        if batch.sound_speed_still:
            is_still = batch.sound_speed_still.seen_s > batch.longest_repeat_s("sound")
            is_alive &= ~is_still
            is_hung = is_still & (shown_step(batch.sound_speed_m_s) < 0.1)
    if batch.supply_still and batch.return_still:
        # Tenths may rest for hours in a cellar, even where a device that measures all the time sends them as floats.
        are_both_stuck = ~((shown_step(batch.supply_c) >= 0.1) & (batch.supply_c < _WARM_C))
        for side, still in (("supply", batch.supply_still), ("return", batch.return_still)):
            are_both_stuck &= (still.seen_s > batch.longest_repeat_s(side)) & np.equal(batch.step_k(side), 0)
        is_hung |= are_both_stuck & ~is_alive
    yield "unchanging", is_hung & is_resting


def is_hot_and_apart(supply_c: Floats, return_c: Floats) -> Bools:
    """Return where the return is warm and the supply much warmer, as they are while heat is drawn."""
    return (return_c > _WARM_C) & (supply_c - return_c > _APART_K)


def _hot_without_flow(batch: LivenessInput) -> FlagHits:
    """Warn of pipes that stay hot and far apart while no flow is measured, since standing water cools.

    A flow meter whose sound speed wavers is alive, and is believed.
    """
    installation = batch.installation
    is_standing = np.abs(batch.flow_m3h) <= installation.creep_m3h / 10
    rest = batch.lookback.spell("rest", ~is_standing, companion=batch.return_c)
    if rest is None:
        return
    is_hot = is_hot_and_apart(batch.supply_c, batch.return_c)
    # A slow meter shows a new flow only some time after that has warmed the pipes.
    if (renewal_s := batch.renewal_s("flow")) and (warmth := batch.lookback.spell("warm", ~(is_hot & is_standing))):
        is_hot &= warmth.seen_s > (installation.checks.frozen_after_s or renewal_s)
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


def _stuck_register(batch: LivenessInput) -> FlagHits:
    """Void a flow that repeats while the meter's own registers do not count it: all are an old reading.

    One register must have stood for longer than its pace explains, though it should have gained visibly. No other may
    have moved lately.
    """
    checks, flow_still = batch.installation.checks, batch.flow_still
    shortest_s = checks.frozen_after_s or max(_USUAL_RENEWAL_S, batch.installation.max_gap_s)
    passed_kwh = _heat_while_still(batch)
    if flow_still is None or not any_true(flow_still.flowing_s > shortest_s):
        return
    is_overdue, has_moved_lately = np.zeros((2, len(batch.flow_m3h)), bool)
    for name, (values, still) in batch.registers.items():
        is_read = np.isfinite(values)
        held_s = np.minimum(still.flowing_s, flow_still.flowing_s) if still else np.zeros(len(values))
        has_moved_lately |= is_read & (held_s <= shortest_s)
        uncounted = batch.flow_m3h * held_s / 3600 if name == "own_m3" else passed_kwh
        is_old = held_s > batch.longest_repeat_s(name, shortest_s)
        is_overdue |= is_read & is_old & (uncounted > _visible_gain(batch, name))
    yield "frozen", is_overdue & ~has_moved_lately & (batch.flow_m3h > 0)


def _heat_while_still(batch: LivenessInput) -> Floats | float:
    """Return the heat that has passed since the flow or the meter's energy register last moved."""
    register = batch.registers.get("own_kwh")
    if register is None:
        return 0.0
    power_kw = np.where(batch.supply_c - batch.return_c > _MIN_METERED_K, batch.power_kw, 0)
    total_kwh = batch.lookback.running_total("heat", power_kw)
    if not (register.still and batch.flow_still):
        return 0.0
    spell = batch.lookback.spell("heat", register.still.moved | batch.flow_still.moved, companion=total_kwh)
    return spell.companion_change if spell else 0.0


def _visible_gain(batch: LivenessInput, name: str) -> Floats:
    """Return the gain that a register cannot hide in its steps.

    A slow device may round a register that it sends as a float. Its digits and its last gains show how coarsely.
    """
    checks, values = batch.installation.checks, batch.registers[name].values
    step = checks.register_step_m3 if name == "own_m3" else checks.register_step_kwh
    if not step and batch.installation.flow_meter.renewal_s:
        step = np.fmax(shown_step(values), batch.lookback.pace(name).change)
    return FLOAT_STEP * np.abs(values) + (0 if step is None else _REGISTER_STEPS * step)


def _register_differs(batch: LivenessInput) -> FlagHits:
    """Warn of a flow that does not add up to the meter's own volume register.

    They must differ twice in a row and in the same direction, since a register that lags makes up for it in the next
    window. One that is renewed seldom is not compared.
    """
    installation = batch.installation
    register, flow_m3h = batch.registers.get("own_m3"), batch.column("flow_m3h")
    if register is None or flow_m3h is None:
        return
    creep_m3 = installation.creep_m3h * _WINDOW_S / 3600

    @cache
    def visible_gain_m3() -> Floats:
        return _visible_gain(batch, "own_m3")

    @cache
    def is_seldom_renewed() -> Bools:
        hold_s = batch.lookback.pace("own_m3").hold_s
        held_s = register.still.seen_s if register.still else 0.0
        may_be_slow = np.isnan(hold_s) & (held_s < batch.renewal_s("own_m3"))
        return may_be_slow | (hold_s > _WINDOW_S / 4)

    def direction(index: int, summed_m3: float, first_m3: float) -> int | None:
        """Return 1 if the register gained far more than the flow, −1 if far less, else 0; None if it is unusable."""
        last_m3 = float(register.values[index])
        if not 0 < first_m3 <= last_m3:
            return None
        tolerance_m3 = creep_m3 + visible_gain_m3()[index]
        counted_m3 = last_m3 - first_m3
        is_more = counted_m3 > _MAX_REGISTER_RATIO * summed_m3 + tolerance_m3
        is_less = summed_m3 > _MAX_REGISTER_RATIO * counted_m3 + tolerance_m3
        if not (is_more or is_less) or is_seldom_renewed()[index]:
            return 0
        return 1 if is_more else -1

    forward_m3h = np.maximum(flow_m3h, 0)
    yield (
        "register_differs",
        batch.lookback.compare_windows(forward_m3h, register.values, direction, _WINDOW_S, _MAX_STEP_S),
    )


# These belong to the edition. The common rules only warn, but for the first, which is the same in both.
_VOIDING_RULES = (screen_fault_values, _stuck_flow, _stuck_register)
_COMMON_RULES = (_impossible_flow, _stuck_temperature, _hung_at_rest, _hot_without_flow, _register_differs)
