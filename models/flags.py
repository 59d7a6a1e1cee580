"""The flags: everything that can be wrong with a sample, each with its meaning and its remedy."""

from functools import lru_cache
from typing import NamedTuple

from .spec import Ints


class Flag(NamedTuple):
    """What one flag means, whether it voids a sample, and what to do about it."""

    voids: bool  # otherwise it only warns, and the sample counts
    meaning: str
    remedy: str
    needs_flow: bool = False  # the fault cannot be detected while the water stands


def _void(meaning: str, remedy: str) -> Flag:
    return Flag(True, meaning, remedy)


def _warning(meaning: str, remedy: str, needs_flow: bool = False) -> Flag:
    return Flag(False, meaning, remedy, needs_flow)


FLAGS = {
    "link_down": _void("The port or gateway cannot be opened", "Check the bus's url, the cable and the power"),
    "no_reply": _void("A device does not answer", "Check its power, wiring, unit number, baud rate and framing"),
    "bad_reply": _void(
        "A device's reply is garbled", "Check baud rate, parity, termination, and for a unit number used twice"
    ),
    "refused": _void("A device refuses the request", "Run `heatclamp check`, which names its answer"),
    "stale": _void(
        "A reading is old, or too far in time from the sample's others", "Look for a slow or failing device on the bus"
    ),
    "not_a_number": _void("A value is absent or not a number", "Check the device's display and its sensor"),
    "no_signal": _void("The flow meter receives no ultrasound", "Check transducer cables, spacing and couplant"),
    "poor_signal": _void(
        "The flow meter's signal is too poor to measure", "Renew the couplant and realign the transducers"
    ),
    "empty_pipe": _void("The flow meter sees an empty pipe", "Vent the pipe, or move to one that stays full"),
    "not_ready": _void("A device is starting or adjusting its gain", "If it lasts, improve the signal"),
    "device_error": _void("A device reports a fault of its own", "Read the error on the device; restart it"),
    "sensor_fault": _void(
        "A sensor is open, shorted or out of range, or gives its power-on value", "Check the sensor and its wires"
    ),
    "not_liquid": _void(
        "A temperature would be ice or steam", "Check the sensor, its r0_ohm, and the point's pressure_bar"
    ),
    "flow_out_of_range": _void(
        "The flow is more than the pipe could carry", "Check the flow's unit and word order, and the pipe"
    ),
    "frozen": _void(
        "The flow meter repeats one value to the last bit, or while its own register stands still",
        "It has hung, or a gateway repeats an old reading; restart them",
    ),
    "unchanging": _warning(
        "A reading that should move has not changed for a long time", "Check that the device still measures"
    ),
    "weak_signal": _warning("The flow meter's signal quality is low", "Renew the couplant before the signal is lost"),
    "sound_speed": _warning(
        "The sound speed does not fit water at this temperature",
        "Check diameter, wall thickness, material and fluid as entered in the flow meter",
    ),
    "low_delta_t": _warning(
        "Δt is under 5 K, outside the method's stated range", "Expect a wide U; calibrate the sensor pair"
    ),
    "low_reynolds": _warning(
        "The flow is laminar or transitional", "Expect a wide U; measure on a narrower pipe if it is common"
    ),
    "reverse_flow": _warning(
        "Water flows backwards and counts only as reverse volume",
        "If it always does, set flow_meter.reversed; at standstill, set zero_offset_m3h or cutoff_m3h",
    ),
    "swapped": _warning(
        "The return is hot, and hotter than the supply",
        "Supply and return are probably swapped; check both",
        needs_flow=True,
    ),
    "fast_change": _warning(
        "A temperature changes faster than a surface sensor can follow",
        "Distrust the power for now; if load cycles last under a few minutes, use sensors in the water",
    ),
    "sensor_drift": _warning(
        "A cross-check suggests that a temperature sensor has drifted or come loose",
        "Check paste and clamps, then recalibrate the pair",
        needs_flow=True,
    ),
    "spike": _void(
        "A reading jumps further than it can; its energy counts only if the next sample confirms it",
        "If it recurs, check the sensor's wires, the shielding and the transducers' coupling",
    ),
    "uneven_start": _warning(
        "The first two samples disagree on a temperature; the third decides which of them counts",
        "Nothing, if the sensor was only starting up",
    ),
    "clock_doubtful": _warning(
        "The box's clock was in doubt, so the sample is dated after the last known time",
        "Its energy is right, but its time may not be; set the clock, or check NTP",
    ),
    "fluid_range": _void(
        "A temperature is below the fluid's freezing point, or beyond the end of its data",
        "Check the sensor and the point's fluid; above 100 °C a glycol needs the maker's table",
    ),
    "meter_error": _warning(
        "An inline meter reports an error, and its registers may stand still", "Read the error on its display"
    ),
    "counter_break": _void(
        "The counter that gives the flow has just begun, has gone back or has leapt",
        "Nothing, at a start; if it recurs, check the counter's wires and its rollover",
    ),
    "hot_without_flow": _warning(
        "No flow is measured, but the pipes stay hot and far apart",
        "If water flows, check the flow meter and the wires of its signal",
    ),
    "register_differs": _warning(
        "The flow does not add up to the flow meter's own register",
        "Check the units of both in the meter; if its register is turned off, set counter = false",
        needs_flow=True,
    ),
    "meter_status": _warning(
        "A meter reports a status, and its readings are taken all the same", "Read the status on its display"
    ),
    "other_bore": _warning(
        "The flow meter is set up for another bore than the survey gives",
        "Set the meter up anew, or set flow_meter.inner_diameter_mm",
    ),
    "device_changed": _warning(
        "A device has another serial number or other settings than were accepted",
        "See what has changed with `heatclamp accept`",
    ),
    "other_sensor": _void(
        "A sensor's path leads to another kind of chip, or to the computer's own",
        "Mend the device's path, and give its kernel_name",
    ),
    "steady_supply": _warning(
        "The supply has kept one value for a day, while the return has moved",
        "Nothing, if a controller holds it; otherwise check that its sensor still measures",
    ),
}

# In arrays, a sample's flags are bits. The numbering is never stored or sent; only the names are.
FLAG_BITS = {name: 1 << position for position, name in enumerate(FLAGS)}
VOIDING_FLAGS = tuple(name for name, flag in FLAGS.items() if flag.voids)
VOIDING_BITS = sum(FLAG_BITS[name] for name in VOIDING_FLAGS)


@lru_cache(maxsize=1024)
def flag_names(bits: int) -> tuple[str, ...]:
    """Return the names of the flags that are set in one element of `Results.flags`.

    Examples
    --------
    >>> results = Meter(Installation()).compute(Samples([0], flow_m3h=15, t_supply_c=61, t_return_c=60))
    >>> flag_names(results.flags[0])
    ('low_delta_t',)
    """
    return tuple(name for name, bit in FLAG_BITS.items() if bits & bit)


def valid_indices(flags: Ints) -> Ints:
    """Return the indices of the samples that no flag voids."""
    return (flags & VOIDING_BITS == 0).nonzero()[0]
