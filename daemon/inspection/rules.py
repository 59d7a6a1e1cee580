"""The rules that say what is wrong with a device, a point or a bus. None of them reads anything itself."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ...common.alarms import AlarmKind
from ...config import PointSetup, Site, calibration_statuses
from ...config.alarm_kinds import BUS_OVERLOAD, CALIBRATION_OVERDUE, DEVICE_COMPLAINT, FLAG_ALARMS, REFERENCE_METER
from ...devices.bus import Device, DeviceReading
from ...devices.channel_values import decode_channels
from ...devices.diagnosis import hint_for_failure
from ...devices.profile import BATTERY_INTERVAL_S, MIN_BATTERY_INTERVAL_S
from ...devices.readings import Fault, ReadError
from ...devices.units import STANDARD_UNIT
from ..outputs import Finding, Level

OTHER_BORE = FLAG_ALARMS["other_bore"]
_CHECK_THE_PROFILE = "Check that the profile is the right one for the device"
_BUSY_SHARE = 0.7  # of its time; a shared bus that is busier gets a warning


class RuleResult(NamedTuple):
    """One thing that a rule has found, good or bad."""

    level: Level
    subject: str  # the name of the device, point or bus
    cause: str
    remedy: str = ""
    alarm: AlarmKind | None = None  # the alarm that the daemon raises for it

    def as_finding(self, subject_type: str) -> Finding:
        """Return it as `heatclamp check` shows it. `subject_type` is a word such as "device" or "bus"."""
        text = ". ".join(filter(None, (self.cause, self.remedy)))
        return Finding(self.level, f"{subject_type} {self.subject}", text)


def inspect_device(site: Site, name: str, device: Device, reading: DeviceReading) -> Iterator[RuleResult]:
    """Check a device that has answered: its own complaints and remarks, and the channels that it refuses."""
    profile = device.profile
    for complaint in device.info.complaints.values():
        yield RuleResult("warning", name, complaint, alarm=DEVICE_COMPLAINT)
    for remark in device.info.remarks.values():
        yield RuleResult("warning", name, remark)
    refused = [key for key, field in reading.fields.items() if field[-1] == Fault.REFUSED]
    needed = {key for point in site.points_of_device(name) for key in site.points[point].fields.get(name, [])}
    if error := _telling_refusal(device, refused, needed):
        is_total = len(refused) == len(reading.fields) and not error.has_remedy
        cause = f"answers, but refuses every register; it {error}" if is_total else str(error)
        remedy = "" if error.has_remedy else hint_for_failure(device, error) or _CHECK_THE_PROFILE
        yield RuleResult("failure", name, cause, remedy, DEVICE_COMPLAINT)
    elif len(refused) == len(reading.fields):
        remedy = profile.hint_for("refused") or _CHECK_THE_PROFILE
        yield RuleResult("failure", name, "answers, but refuses every register", remedy, DEVICE_COMPLAINT)
    if profile.protocol == "sysfs":
        for channel in (profile.channels[key] for key in refused if key in needed):
            if not channel.optional:
                cause = f"its folder has no file {channel.key}; check path and the channel"
                yield RuleResult("failure", name, cause, alarm=DEVICE_COMPLAINT)


def _telling_refusal(device: Device, refused: list[str], needed: set[str]) -> ReadError | None:
    """Return the device's answer for the first refused channel that voids a sample, or for any if all are refused."""
    is_total = len(refused) == len(device.names)
    voiding = (key for key in refused if is_total or (key in needed and not device.profile.channels[key].optional))
    return next(filter(None, map(device.info.refusals.get, voiding)), None)


def inspect_unread_registers(name: str, device: Device) -> Iterator[RuleResult]:
    """List the energy and volume registers that an M-Bus meter sends, and that no channel reads."""
    if not (unread := device.info.unread_registers):
        return
    texts = (f"{record} ({quantity.value:.10g} {quantity.unit})" for record, quantity in unread.items())
    cause = f"it also has registers that are not read: {'; '.join(texts)}"
    counting = [record for record, quantity in unread.items() if quantity.value and not record.startswith("volume")]
    if not counting:
        yield RuleResult("ok", name, cause)
        return
    key, *numbers = counting[0].split(", ")
    table = ", ".join([f'key = "{key}"', *(number.replace(" ", " = ") for number in numbers)])
    remedy = f"If one is its cooling, name it in devices.{name}, as in channels.cooling = {{ {table} }}"
    yield RuleResult("warning", name, cause, remedy)


def inspect_battery(site: Site, name: str) -> Iterator[RuleResult]:
    """Warn of a meter that may run on a battery, and is read so often that this may drain it."""
    if not site.profiles[name].may_run_on_battery or site.devices[name].mains_powered:
        return
    for point, setup in site.points.items():
        is_reference = setup.reference and setup.reference[0] == name
        for key, is_used in (("interval_s", name in setup.fields), ("reference_interval_s", is_reference)):
            if is_used and (interval_s := getattr(setup.settings, key)) < MIN_BATTERY_INTERVAL_S:
                cause = f"it is read every {interval_s:g} s, which can drain a battery or exceed its ration of reads"
                remedy = (
                    f"Set points.{point}.{key} = {BATTERY_INTERVAL_S} or what its manual allows, "
                    f"or state devices.{name}.mains_powered = true"
                )
                yield RuleResult("warning", name, cause, remedy)


def inspect_point(setup: PointSetup, now_ms: int) -> Iterator[RuleResult]:
    """Check a point's bore and the age of its calibrations. The setup must hold what its devices have reported."""
    if bore := setup.bore:
        text = f"the meter is set up for a bore of {bore.set_mm:.2f} mm, and the survey gives {bore.surveyed_mm:.2f} mm"
        if bore.is_mismatch and (stated_mm := setup.settings.flow_meter.inner_diameter_mm):
            cause = f"{text}, but flow_meter.inner_diameter_mm says that it is set up for {stated_mm:g} mm"
            cause += f", so the flow is {bore.flow_error_percent:+.1f} % off"
            remedy = f"Remove that key, or set it to {bore.set_mm:.2f}"
            yield RuleResult("warning", setup.name, cause, remedy, OTHER_BORE)
        elif bore.is_mismatch:
            cause = f"{text}, so the flow is {bore.flow_error_percent:+.1f} % off"
            remedy = f"Set the meter up anew, or set flow_meter.inner_diameter_mm = {bore.set_mm:.2f}"
            yield RuleResult("warning", setup.name, cause, remedy, OTHER_BORE)
        else:
            is_corrected = setup.settings.flow_meter.inner_diameter_mm
            yield RuleResult("ok", setup.name, f"{text}; the difference is corrected" if is_corrected else text)
    for calibration in calibration_statuses(setup, now_ms):
        if calibration.overdue:
            yield RuleResult("warning", setup.name, str(calibration), CALIBRATION_OVERDUE.remedy, CALIBRATION_OVERDUE)
        else:
            yield RuleResult("ok", setup.name, str(calibration))


def inspect_reference(setup: PointSetup, reading: DeviceReading) -> Iterator[RuleResult]:
    """Check that a reference meter that has answered gives an energy."""
    assert setup.reference
    device, channel = setup.reference
    energy = decode_channels(setup.profiles[device], reading.fields, [channel])[channel]
    if energy.value is None:
        cause = f"its reference gives no reading ({', '.join(energy.flags)}); check the channel"
        yield RuleResult("failure", setup.name, cause, alarm=REFERENCE_METER)
    else:
        yield RuleResult("ok", setup.name, f"its reference reads {energy.value:.10g} {STANDARD_UNIT['energy']}")


def inspect_bus(site: Site, bus: str, polls_s: Mapping[str, float]) -> Iterator[RuleResult]:
    """Check that a bus keeps up with its points, and that the readings of each point lie close enough together.

    `polls_s` has the time that a poll takes, for each of the bus's devices that answers.
    """
    if not polls_s:
        return
    # Devices on a shared bus take turns, so their times add up. Those in sysfs are read side by side.
    is_shared = site.profiles[next(iter(polls_s))].protocol != "sysfs"
    combine = sum if is_shared else max
    setups_by_device = {name: [site.points[point] for point in site.points_of_device(name)] for name in polls_s}
    busy_share = combine(
        poll_s / min(setup.settings.interval_s for setup in setups_by_device[name] if name in setup.fields)
        for name, poll_s in polls_s.items()
    )
    text = f"a round of polls takes {1000 * combine(polls_s.values()):.0f} ms, which keeps it {busy_share:.0%} busy"
    remedy = BUS_OVERLOAD.remedy if is_shared else "Raise interval_s"
    if site.buses[bus].framing == "ascii":
        remedy += ", or use RTU in place of ASCII"
    if busy_share < _BUSY_SHARE or (busy_share <= 1 and not is_shared):
        yield RuleResult("ok", bus, text)
    elif busy_share <= 1:
        yield RuleResult("warning", bus, text, remedy)
    else:
        yield RuleResult("failure", bus, text, remedy, BUS_OVERLOAD)

    longest_wait_s = sum(sorted(polls_s.values())[1:]) if is_shared else 0
    for setup in dict.fromkeys(setup for setups in setups_by_device.values() for setup in setups):
        point_polls_s = sorted(polls_s[name] for name in setup.fields if name in polls_s)
        # If all of a point's devices are on this bus, they are read in one go. Else they may wait for a whole round.
        is_all_on_this_bus = setup.fields.keys() <= polls_s.keys()
        skew_s = min(sum(point_polls_s[1:]), longest_wait_s) if is_all_on_this_bus else longest_wait_s
        if point_polls_s and skew_s > setup.settings.max_skew_s:
            cause = f"the readings of {setup.name} may lie {skew_s:.1f} s apart, and are then stale"
            yield RuleResult("warning", bus, cause, f"Raise points.{setup.name}.max_skew_s")
