"""What `heatclamp check` finds: each device read once, and each point computed from that."""

import asyncio
import os
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..devices.bus import Device, Reading
from ..devices.diagnosis import remedy
from ..devices.link import SocketAddress
from ..devices.profile import Channel
from ..devices.readings import Fault
from ..devices.survey import Seen, channels_seen
from ..devices.units import STANDARD_UNIT
from ..models import FLAGS, Results, Samples, State, flag_names
from ..models.assessment.case import Assessment, typical_point
from ..models.assessment.premises import contact_advice
from ..models.meter import SampleValues
from ..models.rounding import with_u95
from ..models.screening.plausibility import sound_speed_deviation_percent
from .acquisition import Field
from .outputs import Finding, Level, package_of
from .site import NotifySettings, Setup, Site, calibrations_of, is_running
from .systemd import SANDBOX_REMEDY, is_shut_out

_BORE_PERCENT = 0.2  # of the diameter; twice that in the flow
_BUSY_SHARE = 0.7
_SILENCES = (Fault.NO_REPLY, Fault.BAD_REPLY)
_MOST_HOPELESS = 2  # devices of a bus that more patience does not help; each costs five timeouts
_LONGEST_COUNT_S = 10.0


@dataclass
class Checkup:
    findings: list[Finding] = field(default_factory=list)
    channels: dict[str, dict[str, Seen]] = field(default_factory=dict)  # by device
    samples: dict[str, SampleValues] = field(default_factory=dict)  # by point, where valid
    assumed: list[str] = field(default_factory=list)

    def add(self, level: Level, subject: str, text: str) -> None:
        self.findings.append(Finding(level, subject, text))


async def check_site(site: Site, sends_test: bool = False) -> Checkup:
    checkup, buses = Checkup(), Field(site)
    readings: dict[str, Reading] = {}
    polls_s: dict[str, float] = {}
    steps: dict[str, dict[str, float]] = {}

    async def visit(bus: str) -> None:
        hopeless, buses.buses[bus].link.expects_silence = 0, True
        for name in (name for name, device in site.devices.items() if device.bus == bus):
            device = buses.device(name, list(site.profiles[name].channels))
            readings[name] = await device.read()
            error = readings[name].error
            if name in polled and (error is None or error.fault is Fault.NO_REPLY):
                # Now as the daemon would poll it. A device may answer that, though silent on some other register.
                lean = buses.device(name, polled[name])
                if not (await lean.read()).error:
                    reading = await lean.read()  # the first has also read what is read seldom
                    polls_s[name] = time.monotonic() - reading.monotonic_s
                    readings[name] = reading._replace(fields=readings[name].fields | reading.fields)
            keys, last = None, readings[name].error
            if (last := last or error) and last.fault in _SILENCES and hopeless < _MOST_HOPELESS:
                keys = await remedy(
                    device.bus, partial(buses.device, name, polled.get(name, list(device.profile.channels)))
                )
                hopeless += keys is None
            _check_device(checkup, site, name, device, readings[name], keys)
            steps[name] = device.driver.steps
            if name in counters and not readings[name].error:
                counting[name] = readings[name], await _read_again(buses.device(name, polled[name]), counters[name])

    polled, counting = site.channels_read(), {}
    counters = {
        one.sources["volume_m3"][0]: min(one.settings.interval_s, _LONGEST_COUNT_S)
        for one in site.points.values()
        if "volume_m3" in one.sources
    }
    try:
        await asyncio.gather(*map(visit, site.buses))
    finally:
        buses.close()
    _check_buses(checkup, site, polls_s)
    for setup in site.points.values():
        _check_point(checkup, setup.with_steps(steps), readings, counting)
    _check_state_dir(checkup, site)
    if site.influx is None:
        checkup.add("ok", "influx", "not set up; the local store alone serves")
    # A test is asked for, so a site without any destination for it must fail.
    outputs = dict(site.outputs)
    if sends_test:
        outputs.setdefault("notify", NotifySettings())
    for settings in outputs.values():
        checkup.findings += package_of(settings).check(settings, site, sends_test)
    return checkup


async def _read_again(device: Device, after_s: float) -> Reading:
    await asyncio.sleep(after_s)
    return await device.read()


def _check_device(checkup: Checkup, site: Site, name: str, device: Device, reading: Reading, keys: str | None) -> None:
    """`keys` is what has helped when it did not answer: empty if a mere second try has."""
    subject, bus = f"device {name}", site.devices[name].bus
    advice = _advice(bus, keys)
    if error := reading.error:
        if advice:
            remedies = [advice]
        elif error.fault is Fault.LINK_DOWN or error.has_remedy:
            remedies = []
        else:
            remedies = [FLAGS[error.fault.name.lower()].remedy, device.profile.hint]
        if is_running(site.state_dir) and isinstance(site.buses[bus].address, SocketAddress):
            remedies.append("The daemon is running, and some gateways serve only one client")
        checkup.add("failure", subject, ". ".join(filter(None, [str(error), *remedies])))
        return
    if advice:
        checkup.add("warning", subject, f"it has missed a request. {advice}")
    checkup.channels[name] = channels_seen(device, reading, list(device.profile.measured))
    _check_channels(checkup, site, name, device)


def _advice(bus: str, keys: str | None) -> str | None:
    if keys == "":
        remedy = f"If it misses its first request after another unit's, set pause_s in buses.{bus}"
        return f"It answers at a second try. {remedy}"
    return keys and f"It answers with {keys}; set that in buses.{bus}"


def _check_channels(checkup: Checkup, site: Site, name: str, device: Device) -> None:
    profile, subject, seen = device.profile, f"device {name}", checkup.channels[name]
    for remark in device.driver.remarks.values():
        checkup.add("warning", subject, remark)
    for own in site.channels_read().get(name, []) if profile.protocol == "sysfs" else ():
        if "refused" in seen[own].flags and not profile.channels[own].optional:
            checkup.add(
                "failure", subject, f"its folder has no file {profile.channels[own].key}; check path and the channel"
            )
    for own, channel in profile.channels.items():
        if channel.unit_from and (code := seen[channel.unit_from].value) is not None and code not in channel.unit_codes:
            text = (
                f"{own} has no value, since the meter's unit has the unknown code {code:g}. "
                f"Set the meter to {channel.unit}"
            )
            checkup.add("warning", subject, text)
    judges = {rule.when for rule in profile.rules if rule.judges_signal}
    quality = "".join(f", signal quality {value:g}" for judge in judges if (value := seen[judge].value) is not None)
    if all("refused" in one.flags for one in seen.values()):
        checkup.add(
            "failure", subject, f"answers, but refuses every register. {profile.hint or FLAGS['refused'].remedy}"
        )
    else:
        checkup.add("ok", subject, f"answers as {profile.name}{quality}")


def _check_buses(checkup: Checkup, site: Site, polls_s: dict[str, float]) -> None:
    for bus in site.buses:
        own = {name: seconds for name, seconds in polls_s.items() if site.devices[name].bus == bus}
        if not own:
            continue
        share = sum(
            seconds / min(setup.settings.interval_s for setup in site.points.values() if name in setup.fields)
            for name, seconds in own.items()
        )
        text = f"a round of polls takes {1000 * sum(own.values()):.0f} ms, which keeps it {share:.0%} busy"
        if share < _BUSY_SHARE:
            checkup.add("ok", f"bus {bus}", text)
        else:
            remedy = "Raise interval_s or the baud rate"
            if site.buses[bus].framing == "ascii":
                remedy += ", or use RTU in place of ASCII"
            checkup.add("failure" if share > 1 else "warning", f"bus {bus}", f"{text}. {remedy}")


def _computed(
    setup: Setup, readings: dict[str, Reading], time_s: float, state: State | None
) -> tuple[Samples, Results]:
    record = b"".join(readings[device].fields[name] for device, names in setup.fields.items() for name in names)
    samples = setup.samples(np.array([time_s]), np.frombuffer(record, setup.record_type))
    return samples, setup.meter.compute(samples, state)


def _check_point(
    checkup: Checkup, setup: Setup, readings: dict[str, Reading], counting: dict[str, tuple[Reading, Reading]]
) -> None:
    """A counter gives a flow only with two readings, which `counting` has by device."""
    subject = f"point {setup.name}"
    samples, results = _computed(setup, readings, 0, None)
    if (counter := setup.sources.get("volume_m3")) and (both := counting.get(counter[0])):
        step_s, step_m3 = both[1].monotonic_s - both[0].monotonic_s, setup.installation.flow_meter.step_m3 or 0
        samples, results = _computed(setup, readings | {counter[0]: both[1]}, step_s, results.state)
        if (step_m3h := 3600 * step_m3 / setup.settings.interval_s) > 0.05 * results.point.flow_m3h[0]:
            text = (
                f"a step of its counter is {step_m3h:.3g} m³/h in one sample, so the power jumps, "
                "though the heat is right"
            )
            checkup.add("warning", subject, f"{text}. Raise interval_s for a steadier power")
    for name in flag_names(int(results.flags[0])):
        flag = FLAGS[name]
        is_told = name in ("no_reply", "bad_reply") and any(readings[device].error for device in setup.fields)
        advice = "See its devices" if is_told else flag.remedy
        checkup.add("failure" if flag.voids else "warning", subject, f"{name}: {flag.meaning}. {advice}")
    _check_bore(checkup, setup)
    for calibration in calibrations_of(setup, int(time.time() * 1000)):
        if calibration.overdue:
            checkup.add("warning", subject, f"{calibration}. Recalibrate it")
        else:
            checkup.add("ok", subject, str(calibration))
    if results.valid[0]:
        sample = checkup.samples[setup.name] = results.sample(0)
        water = f"{sample['flow_m3h']:.3f} m³/h at {sample['t_supply_c']:.2f}/{sample['t_return_c']:.2f} °C"
        checkup.add("ok", subject, f"{water} is {with_u95(sample['power_kw'], sample['power_u95_kw'], 'kW')}")
        _check_sound_speed(checkup, subject, samples, results)
    _check_uncertainty(checkup, setup)
    _check_reference(checkup, setup)


def _check_uncertainty(checkup: Checkup, setup: Setup) -> None:
    subject = f"point {setup.name}"
    if (sample := checkup.samples.get(setup.name)) and sample["power_kw"]:
        percent = 100 * sample["power_u95_kw"] / abs(sample["power_kw"])
        checkup.add("ok", subject, f"expect U = {percent:.1f} % at this load")
        case = Assessment(setup.installation, sample["flow_m3h"], sample["t_supply_c"], sample["t_return_c"])
    else:
        case = Assessment(setup.installation, *typical_point(setup.installation))
        where = f"{case.flow_m3h:.3g} m³/h and {case.t_supply_c:.0f}/{case.t_return_c:.0f} °C"
        checkup.add("ok", subject, f"expect U = {case.percent(case.u95_kw):.1f} % at {where}")
    if caution := setup.premises.of_sample(sample):
        checkup.assumed.append(f"{subject}: {caution.text}")
        checkup.add("warning", subject, f"{caution.text}. State them in the site file")
    with suppress(ValueError):  # the sample is at the edge of what is possible
        for advice in contact_advice(case):
            checkup.add("warning", subject, advice)
    if setup.settings.flow_meter.damping_s is None:
        text = "lag is not undone, and widens U when the load changes; state flow_meter.damping_s to undo it"
        checkup.add("ok", subject, text)
    for column, side in (("t_supply_c", "supply"), ("t_return_c", "return")):
        if setup.steps.get(column, 0) > 0.05:
            checkup.add(
                "warning", subject, f"its {side} comes in steps of {setup.steps[column]:.3g} K, which U includes"
            )


def _check_reference(checkup: Checkup, setup: Setup) -> None:
    subject = f"point {setup.name}"
    if setup.reference and (seen := checkup.channels.get(setup.reference[0], {}).get(setup.reference[1])):
        if seen.value is None:
            checkup.add(
                "failure", subject, f"its reference gives no reading ({', '.join(seen.flags)}); check the channel"
            )
        else:
            checkup.add("ok", subject, f"its reference reads {seen.value:.10g} {STANDARD_UNIT['energy']}")


def _check_sound_speed(checkup: Checkup, subject: str, samples: Samples, results: Results) -> None:
    if samples.sound_speed_m_s is not None and np.isfinite(measured_m_s := samples.sound_speed_m_s[0]):
        off_percent = sound_speed_deviation_percent(samples.sound_speed_m_s, results.point)[0]
        level: Level = "warning" if "sound_speed" in flag_names(int(results.flags[0])) else "ok"
        if np.isfinite(off_percent):
            text = f"the sound speed, {measured_m_s:.1f} m/s, is {off_percent:+.2f} % from that of water"
        else:
            baseline = f"[{results.point.at_flow_sensor.t_c[0]:.1f}, {measured_m_s:.0f}]"
            text = f"this fluid's sound speed is not known; checks.sound_speed_baseline = {baseline} would watch it"
        checkup.add(level, subject, text)


def _check_bore(checkup: Checkup, setup: Setup) -> None:
    device, name = next(iter(setup.sources.values()))
    channel, pipe = setup.profiles[device].measured[name], setup.settings.flow_pipe
    seen = checkup.channels.get(device, {}).get(channel.bore or "") if isinstance(channel, Channel) else None
    if not (pipe and seen and seen.value):
        return
    stated_mm = setup.settings.flow_meter.inner_diameter_mm
    text = f"the meter is set up for a bore of {seen.value:.2f} mm, and the survey gives {pipe.bore_m * 1000:.2f} mm"
    off_percent = 100 * ((seen.value / (stated_mm or pipe.bore_m * 1000)) ** 2 - 1)
    if abs(off_percent) <= 2 * _BORE_PERCENT:
        checkup.add("ok", f"point {setup.name}", text + ("; the difference is corrected" if stated_mm else ""))
    else:
        remedy = f"Set the meter up anew, or set flow_meter.inner_diameter_mm = {seen.value:.2f}"
        checkup.add("warning", f"point {setup.name}", f"{text}, so the flow is {off_percent:+.1f} % off. {remedy}")


def _check_state_dir(checkup: Checkup, site: Site) -> None:
    folder = site.state_dir.absolute()
    if is_shut_out(site.path, folder):
        checkup.add("failure", "store", f"{folder}: {SANDBOX_REMEDY}")
    nearest = next(one for one in (folder, *folder.parents) if os.path.exists(one))  # noqa: PTH110 (never raises)
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        checkup.add("warning", "store", f"this user cannot write to {nearest}; the daemon's user must be able to")
