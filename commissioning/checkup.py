"""What `heatclamp check` finds: each device read once, and each point computed from that."""

import asyncio
import os
import sqlite3
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..common.errors import InputError
from ..common.systemd import SANDBOX_REMEDY, is_shut_out
from ..config import NotifySettings, Records, Setup, Site, is_running, moment
from ..config.state_directory import wrong_owner
from ..daemon.acquisition import Field
from ..daemon.clock import Clock
from ..daemon.inspection import Verdict, of_bus, of_device, of_point, of_reference
from ..daemon.outputs import Finding, Level, package_of
from ..devices.bus import Device, Reading
from ..devices.channel_values import Seen, channels_seen
from ..devices.device_info import Told
from ..devices.diagnosis import remedy
from ..devices.link import SocketAddress
from ..devices.readings import Fault
from ..models import FLAGS, Results, Samples, State, flag_names
from ..models.assessment.load_case import Assessment, typical_point
from ..models.assessment.premises import contact_advice
from ..models.flags import BIT
from ..models.meter import SampleValues
from ..models.rounding import with_u95
from ..models.screening.liveness import are_hot_and_apart
from ..models.screening.plausibility import sound_speed_deviation_percent
from ..storage.accounting import in_words, known_devices, met
from ..storage.store import file_swap as swapping
from ..storage.store import lack_of_room, read_store, space_of

_SILENCES = (Fault.NO_REPLY, Fault.BAD_REPLY)
_MOST_HOPELESS = 2  # devices of a bus that more patience does not help; each costs five timeouts
_LONGEST_COUNT_S = 10.0


class Sight(NamedTuple):
    """A point as one reading shows it, also if that is not valid. A value that is not known is NaN."""

    flags: tuple[str, ...]
    flow_m3h: float
    t_supply_c: float
    t_return_c: float
    signal: float
    sound_speed_m_s: float
    sound_speed_off_percent: float  # from water's


@dataclass
class Checkup:
    findings: list[Finding] = field(default_factory=list)
    channels: dict[str, dict[str, Seen]] = field(default_factory=dict)  # by device
    samples: dict[str, SampleValues] = field(default_factory=dict)  # by point, where valid
    assumed: list[str] = field(default_factory=list)
    sights: dict[str, Sight] = field(default_factory=dict)  # by point

    def add(self, level: Level, subject: str, text: str) -> None:
        self.findings.append(Finding(level, subject, text))

    def take(self, of: str, verdicts: Iterable[Verdict]) -> None:
        self.findings += [one.finding(of) for one in verdicts]


async def check_site(site: Site, sends_test: bool = False) -> Checkup:
    checkup, buses = Checkup(), Field(site)
    readings: dict[str, Reading] = {}
    polls_s: dict[str, float] = {}
    told: dict[str, Told] = {}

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
                    polls_s[name] = lean.poll_s
                    readings[name] = reading._replace(fields=readings[name].fields | reading.fields)
            keys, last = None, readings[name].error
            if (last := last or error) and last.fault in _SILENCES and hopeless < _MOST_HOPELESS:
                keys = await remedy(
                    device.bus, partial(buses.device, name, polled.get(name, list(device.profile.channels)))
                )
                hopeless += keys is None
            _check_device(checkup, site, name, device, readings[name], keys)
            told[name] = device.told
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
    unaccepted = _check_identities(checkup, site, told)
    for bus in site.buses:
        checkup.take(
            "bus", of_bus(site, bus, {name: s for name, s in polls_s.items() if site.devices[name].bus == bus})
        )
    for setup in (replace(one.with_told(told), unaccepted=unaccepted) for one in site.points.values()):
        _check_point(checkup, setup, readings, counting)
        _check_uncertainty(checkup, setup)
        if setup.reference and not (reading := readings[setup.reference[0]]).error:
            checkup.take("point", of_reference(setup, reading))
    _check_state_dir(checkup, site)
    _check_clock(checkup, site)
    if site.influx is None:
        checkup.add("ok", "influx", "not set up; the local store alone serves")
    # A test is asked for, so a site without any destination for it must fail.
    outputs = dict(site.outputs)
    if sends_test:
        outputs.setdefault("notify", NotifySettings())
    for settings in outputs.values():
        checkup.findings += package_of(settings).check(settings, site, sends_test)
    return checkup


class Watch:
    """One point, checked as often as is wanted, over links that stay open."""

    def __init__(self, site: Site, point: str) -> None:
        self.setup, self._field = site.points[point], Field(site)
        self._devices = {name: self._field.device(name, site.channels_read()[name]) for name in self.setup.fields}
        self._readings: dict[str, Reading] = {}
        self.errors: list[str] = []
        for bus in self._field.buses.values():
            bus.link.expects_silence = True

    async def look(self) -> Checkup:
        before, self._readings = self._readings, {name: await one.read() for name, one in self._devices.items()}
        self.setup = self.setup.with_told({name: one.told for name, one in self._devices.items()})
        self.errors = [
            ". ".join(filter(None, (str(one.error), self.setup.profiles[name].hint)))
            for name, one in self._readings.items()
            if one.error
        ]
        checkup, counter = Checkup(), self.setup.sources.get("volume_m3", ("",))[0]
        counting = {counter: (before[counter], self._readings[counter])} if counter in before else {}
        _check_point(checkup, self.setup, self._readings | (before if counting else {}), counting)
        return checkup

    def close(self) -> None:
        self._field.close()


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
    checkup.channels[name] = channels_seen(device.profile, reading.fields, list(device.profile.measured))
    checkup.take("device", verdicts := list(of_device(site, name, device, reading)))
    if not any(one.level == "failure" for one in verdicts):
        seen, judges = checkup.channels[name], {rule.when for rule in device.profile.rules if rule.judges_signal}
        quality = "".join(f", signal quality {value:g}" for one in judges if (value := seen[one].value) is not None)
        checkup.add("ok", subject, f"answers as {device.profile.name}{quality}")


def _advice(bus: str, keys: str | None) -> str | None:
    if keys == "":
        remedy = f"If it misses its first request after another unit's, set pause_s in buses.{bus}"
        return f"It answers at a second try. {remedy}"
    return keys and f"It answers with {keys}; set that in buses.{bus}"


def _check_identities(checkup: Checkup, site: Site, told: dict[str, Told]) -> dict[str, list[str]]:
    """Gives, by device, the keys that have changed."""
    unaccepted, known = {}, {}
    with suppress(InputError, sqlite3.Error), read_store(site.state_dir) as store:
        known = known_devices(store)
    for name, own in told.items():
        one = met(known, site, name, dict(own.identity))
        if one.unaccepted:
            unaccepted[name] = one.unaccepted
            remedy = "If that is as it should be, run `heatclamp accept` once the daemon has seen it"
            checkup.add("warning", f"device {name}", f"it has changed: {in_words(one.accepted, one.seen)}. {remedy}")
    return unaccepted


def _records(setup: Setup, readings: dict[str, Reading]) -> Records:
    record = b"".join(readings[device].fields[name] for device, names in setup.fields.items() for name in names)
    return np.frombuffer(record, setup.record_type)


def _computed(
    setup: Setup, readings: dict[str, Reading], time_s: float, state: State | None
) -> tuple[Samples, Results]:
    samples = setup.samples(np.array([time_s]), _records(setup, readings))
    return samples, setup.meter.compute(samples, state)


def _sight(setup: Setup, records: Records, samples: Samples, results: Results, flags: int) -> Sight:
    point, signal, speed_m_s = results.point, setup.signal_quality(records), samples.sound_speed_m_s
    off_percent = None if speed_m_s is None else sound_speed_deviation_percent(speed_m_s, point)
    columns = point.flow_m3h, point.t_supply_c, point.t_return_c, signal, speed_m_s, off_percent
    return Sight(flag_names(flags), *(np.nan if one is None else float(one[0]) for one in columns))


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
    flags = int(results.flags[0]) & ~(BIT["other_bore"] | BIT["device_changed"])  # these are told with their figures
    # One reading cannot show how long it has been so, and the fitter can see whether water flows.
    if (
        results.valid[0]
        and not results.point.flow_m3h[0]
        and are_hot_and_apart(results.point.t_supply_c, results.point.t_return_c)[0]
    ):
        flags |= BIT["hot_without_flow"]
    sight = checkup.sights[setup.name] = _sight(setup, _records(setup, readings), samples, results, flags)
    for name in sight.flags:
        flag = FLAGS[name]
        is_told = name in ("no_reply", "bad_reply") and any(readings[device].error for device in setup.fields)
        advice = "See its devices" if is_told else flag.remedy
        checkup.add("failure" if flag.voids else "warning", subject, f"{name}: {flag.meaning}. {advice}")
    checkup.take("point", of_point(setup, int(time.time() * 1000)))
    if results.valid[0]:
        sample = checkup.samples[setup.name] = results.sample(0)
        water = f"{sample['flow_m3h']:.3f} m³/h at {sample['t_supply_c']:.2f}/{sample['t_return_c']:.2f} °C"
        checkup.add("ok", subject, f"{water} is {with_u95(sample['power_kw'], sample['power_u95_kw'], 'kW')}")
        _check_sound_speed(checkup, subject, sight, results)


def case_of(setup: Setup, sample: SampleValues | None) -> Assessment:
    """At the sample's load, or at a typical one if no heat passes."""
    if sample and sample["power_kw"]:
        return Assessment(setup.installation, sample["flow_m3h"], sample["t_supply_c"], sample["t_return_c"])
    return Assessment(setup.installation, *typical_point(setup.installation))


def _check_uncertainty(checkup: Checkup, setup: Setup) -> None:
    subject, sample = f"point {setup.name}", checkup.samples.get(setup.name)
    case = case_of(setup, sample)
    if sample and sample["power_kw"]:
        percent = 100 * sample["power_u95_kw"] / abs(sample["power_kw"])
        checkup.add("ok", subject, f"expect U = {percent:.1f} % at this load")
    else:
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


def _check_sound_speed(checkup: Checkup, subject: str, sight: Sight, results: Results) -> None:
    if np.isfinite(measured_m_s := sight.sound_speed_m_s):
        level: Level = "warning" if "sound_speed" in sight.flags else "ok"
        if np.isfinite(off_percent := sight.sound_speed_off_percent):
            text = f"the sound speed, {measured_m_s:.1f} m/s, is {off_percent:+.2f} % from that of water"
        else:
            baseline = f"[{results.point.at_flow_sensor.t_c[0]:.1f}, {measured_m_s:.0f}]"
            text = f"this fluid's sound speed is not known; checks.sound_speed_baseline = {baseline} would watch it"
        checkup.add(level, subject, text)


def _check_clock(checkup: Checkup, site: Site) -> None:
    clock = Clock()
    shows = f"it shows {moment(clock.now_ms(), site.general.zone):%Y-%m-%d %H:%M} in {site.general.timezone}"
    if clock.has_time_service():
        checkup.add("ok", "clock", f"{shows}, and a time service keeps it")
    elif clock.has_battery():
        checkup.add("ok", "clock", f"{shows}, by its battery clock")
    else:
        cause = "but no time service has set it, and there is no battery clock. After each power cut it will be behind"
        remedy = "Bring the box online, or fit a battery clock. Documents can shift the times later, with --offset"
        checkup.add("ok" if site.general.trust_clock else "warning", "clock", f"{shows}, {cause}. {remedy}")


def _check_state_dir(checkup: Checkup, site: Site) -> None:
    folder = site.state_dir.absolute()
    if is_shut_out(site.path, folder):
        checkup.add("failure", "store", f"{folder}: {SANDBOX_REMEDY}")
    nearest = next(one for one in (folder, *folder.parents) if os.path.exists(one))  # noqa: PTH110 (never raises)
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        checkup.add("warning", "store", f"this user cannot write to {nearest}; the daemon's user must be able to")
    if cause := wrong_owner(folder):
        checkup.add("failure", "store", cause)
    if lack := lack_of_room(folder):
        checkup.add("failure", "store", lack)
    space = space_of(site, None)
    with suppress(InputError, sqlite3.Error), read_store(folder) as store:
        space = space_of(site, store)
    if space.is_tight:
        checkup.add("warning", "store", f"{space}; raise site.max_store_mib, or make room on the disk")
    else:
        checkup.add("ok", "store", str(space))
    for path in swapping.old_stores(folder):
        text = f"{path.name} is the store from before the upgrade; delete it once you need no way back"
        checkup.add("ok", "store", text)
