"""What is wrong with a device, a point or a bus, from what has been read. No rule reads anything itself."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ...common.alarms import Kind
from ...config import Setup, Site, calibrations_of
from ...config.alarm_kinds import BUS, COMPLAINT, OF_FLAG, OVERDUE, REFERENCE
from ...devices.bus import Device, Reading
from ...devices.channel_values import channels_seen
from ...devices.readings import Fault
from ...devices.units import STANDARD_UNIT
from ...models import FLAGS
from ..outputs import Finding, Level

OTHER_BORE = OF_FLAG["other_bore"]
_BUSY_SHARE = 0.7


class Verdict(NamedTuple):
    level: Level
    subject: str  # its name
    cause: str
    remedy: str = ""
    alarm: Kind | None = None  # that the daemon sounds for it

    def finding(self, of: str) -> Finding:
        return Finding(self.level, f"{of} {self.subject}", ". ".join(filter(None, (self.cause, self.remedy))))


def of_device(site: Site, name: str, device: Device, reading: Reading) -> Iterator[Verdict]:
    """Of one that has answered."""
    profile = device.profile
    for complaint in device.told.complaints.values():
        yield Verdict("warning", name, complaint, alarm=COMPLAINT)
    for remark in device.told.remarks.values():
        yield Verdict("warning", name, remark)
    refused = [own for own, field in reading.fields.items() if field[-1] == Fault.REFUSED]
    if len(refused) == len(reading.fields):
        remedy = profile.hint or FLAGS["refused"].remedy
        yield Verdict("failure", name, "answers, but refuses every register", remedy, COMPLAINT)
    if profile.protocol == "sysfs":
        needed = {own for point in site.points_of_device(name) for own in site.points[point].fields.get(name, [])}
        for channel in (profile.channels[own] for own in refused if own in needed):
            if not channel.optional:
                cause = f"its folder has no file {channel.key}; check path and the channel"
                yield Verdict("failure", name, cause, alarm=COMPLAINT)


def of_point(setup: Setup, now_ms: int) -> Iterator[Verdict]:
    """The setup must hold what its devices have told."""
    if bore := setup.bore:
        text = f"the meter is set up for a bore of {bore.set_mm:.2f} mm, and the survey gives {bore.surveyed_mm:.2f} mm"
        if bore.is_off:
            remedy = f"Set the meter up anew, or set flow_meter.inner_diameter_mm = {bore.set_mm:.2f}"
            yield Verdict(
                "warning", setup.name, f"{text}, so the flow is {bore.off_percent:+.1f} % off", remedy, OTHER_BORE
            )
        else:
            is_corrected = setup.settings.flow_meter.inner_diameter_mm
            yield Verdict("ok", setup.name, f"{text}; the difference is corrected" if is_corrected else text)
    for calibration in calibrations_of(setup, now_ms):
        if calibration.overdue:
            yield Verdict("warning", setup.name, str(calibration), OVERDUE.remedy, OVERDUE)
        else:
            yield Verdict("ok", setup.name, str(calibration))


def of_reference(setup: Setup, reading: Reading) -> Iterator[Verdict]:
    """Of one that has answered."""
    assert setup.reference
    device, name = setup.reference
    seen = channels_seen(setup.profiles[device], reading.fields, [name])[name]
    if seen.value is None:
        cause = f"its reference gives no reading ({', '.join(seen.flags)}); check the channel"
        yield Verdict("failure", setup.name, cause, alarm=REFERENCE)
    else:
        yield Verdict("ok", setup.name, f"its reference reads {seen.value:.10g} {STANDARD_UNIT['energy']}")


def of_bus(site: Site, bus: str, polls_s: Mapping[str, float]) -> Iterator[Verdict]:
    """`polls_s` has the time that a poll takes, for each of its devices that answers."""
    if not polls_s:
        return
    is_shared = site.profiles[next(iter(polls_s))].protocol != "sysfs"
    total = sum if is_shared else max
    users = {name: [site.points[one] for one in site.points_of_device(name)] for name in polls_s}
    share = total(
        seconds / min(one.settings.interval_s for one in users[name] if name in one.fields)
        for name, seconds in polls_s.items()
    )
    text = f"a round of polls takes {1000 * total(polls_s.values()):.0f} ms, which keeps it {share:.0%} busy"
    remedy = BUS.remedy if is_shared else "Raise interval_s"
    if site.buses[bus].framing == "ascii":
        remedy += ", or use RTU in place of ASCII"
    if share < _BUSY_SHARE or (share <= 1 and not is_shared):
        yield Verdict("ok", bus, text)
    elif share <= 1:
        yield Verdict("warning", bus, text, remedy)
    else:
        yield Verdict("failure", bus, text, remedy, BUS)
    wait_s = sum(sorted(polls_s.values())[1:]) if is_shared else 0
    for setup in dict.fromkeys(one for own in users.values() for one in own):
        own_s = sorted(polls_s[name] for name in setup.fields if name in polls_s)
        # On its own bus a point's devices are read in one go. Those on another may wait for a whole round.
        apart_s = min(sum(own_s[1:]), wait_s) if setup.fields.keys() <= polls_s.keys() else wait_s
        if own_s and apart_s > setup.settings.max_skew_s:
            cause = f"the readings of {setup.name} may lie {apart_s:.1f} s apart, and are then stale"
            yield Verdict("warning", bus, cause, f"Raise points.{setup.name}.max_skew_s")
