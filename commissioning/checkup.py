"""The checks of `heatclamp check`: read each device once, compute each point from that, and judge the result.

The clock, the state directory and the outputs are checked too. `LivePointCheck` repeats the checks of one point for the
guide.
"""

import asyncio
import os
import sqlite3
import time
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..common.errors import InputError
from ..common.files import nearest_existing
from ..common.systemd import SANDBOX_REMEDY, is_blocked_by_sandbox
from ..config import NotifySettings, PointSetup, Records, Site, is_daemon_running, to_datetime
from ..config.alarm_kinds import LEFTOVER_KEYS
from ..config.state_directory import ownership_problem
from ..daemon.acquisition import BusSet
from ..daemon.clock import Clock
from ..daemon.inspection import (
    RuleResult,
    inspect_battery,
    inspect_bus,
    inspect_device,
    inspect_point,
    inspect_reference,
    inspect_unread_registers,
)
from ..daemon.outputs import Finding, Level, import_output_package
from ..daemon.recorder import recommended_commit_interval_s
from ..devices.bus import Device, DeviceReading
from ..devices.channel_values import ChannelValue, decode_channels
from ..devices.device_info import DeviceInfo
from ..devices.diagnosis import find_working_framing, find_working_settings, hint_for_failure
from ..devices.link import SocketAddress
from ..devices.modbus import GatewayError
from ..devices.readings import Fault, ReadError
from ..models import FLAGS, Results, Samples, State, flag_names
from ..models.assessment.load_case import Assessment, typical_load
from ..models.assessment.premises import contact_advice
from ..models.flags import FLAG_BITS
from ..models.meter import SampleValues
from ..models.rounding import format_with_u95
from ..models.screening.liveness import is_hot_and_apart
from ..models.screening.plausibility import sound_speed_deviation_percent
from ..storage.accounting import describe_identity_change, read_known_devices, update_identity
from ..storage.archives import find_leftovers
from ..storage.store import estimate_space, file_swap, read_store, upgrade_space_shortage

_NO_ANSWER_FAULTS = (Fault.NO_REPLY, Fault.BAD_REPLY)
_MAX_FAILED_DIAGNOSES = 2  # for each bus, since trying other settings on a dead device costs five timeouts
_MAX_COUNTER_WAIT_S = 10.0  # between the two readings of a volume counter
_COARSE_COUNTER_SHARE = 0.05  # of the flow; a counter with larger steps gets a warning
_COARSE_TEMPERATURE_STEP_K = 0.05


class LiveReading(NamedTuple):
    """A point's values from one reading, whether or not that is valid. A value that is not known is NaN."""

    flags: tuple[str, ...]
    flow_m3h: float
    t_supply_c: float
    t_return_c: float
    signal_quality: float
    sound_speed_m_s: float
    sound_speed_off_percent: float  # from the sound speed of water


@dataclass
class Checkup:
    """All that a check has found: its findings, and the values that it has read and computed."""

    findings: list[Finding] = field(default_factory=list)
    channels: dict[str, dict[str, ChannelValue]] = field(default_factory=dict)  # by device
    samples: dict[str, SampleValues] = field(default_factory=dict)  # by point, where valid
    assumed: list[str] = field(default_factory=list)  # the premises of U that the site file does not state
    live_readings: dict[str, LiveReading] = field(default_factory=dict)  # by point
    _topics: dict[Finding, Hashable] = field(default_factory=dict)

    def add(self, level: Level, subject: str, text: str, topic: Hashable = None) -> None:
        """Add one finding.

        Give a `topic` to findings whose figures differ from subject to subject, while one remedy serves them all.
        """
        finding = Finding(level, subject, text)
        self.findings.append(finding)
        if topic:
            self._topics[finding] = topic

    def add_results(self, subject_kind: str, results: Iterable[RuleResult], topic: Hashable = None) -> None:
        """Add the results of the inspection's rules on a bus, a device or a point as findings."""
        for result in results:
            self.add(*result.as_finding(subject_kind), topic)

    def topic_of(self, finding: Finding) -> Hashable:
        """Return what a finding has in common with those that it can stand for: its topic, or else its whole text."""
        return self._topics.get(finding, finding.text)


async def check_site(site: Site, sends_test: bool = False) -> Checkup:
    """Read every device, and check the buses, points, state directory, clock and outputs of a site.

    With `sends_test`, a notice also goes to each destination of alarms.
    """
    checkup = Checkup()
    survey = _DeviceSurvey(site, checkup)
    await survey.read_all()
    unaccepted = _check_identities(checkup, site, survey.device_infos)
    for bus in site.buses:
        durations_s = {name: poll_s for name, poll_s in survey.polls_s.items() if site.devices[name].bus == bus}
        checkup.add_results("bus", inspect_bus(site, bus, durations_s))
    for configured in site.points.values():
        setup = replace(configured.with_device_info(survey.device_infos), unaccepted=unaccepted)
        _check_point(checkup, setup, survey.readings, survey.counter_readings)
        _check_uncertainty(checkup, setup)
        if setup.reference:
            reading = survey.readings[setup.reference[0]]
            if not reading.error:
                checkup.add_results("point", inspect_reference(setup, reading))
    for point, leftovers in find_leftovers(site).items():
        checkup.add("warning", f"point {point}", f"{leftovers}. {LEFTOVER_KEYS.remedy}")
    _check_state_dir(checkup, site)
    _check_commit_interval(checkup, site)
    _check_clock(checkup, site)
    if site.influx is None:
        checkup.add("ok", "influx", "not set up; the local store alone serves")
    outputs = dict(site.outputs)
    if sends_test:  # so that a site without any destination for the test fails
        outputs.setdefault("notify", NotifySettings())
    for settings in outputs.values():
        checkup.findings += import_output_package(settings).check(settings, site, sends_test)
    return checkup


class _DeviceSurvey:
    """One reading of every device of a site, which adds its findings on the devices to a checkup.

    The results are by device. The buses are read at the same time, and the devices of one bus in turn.
    """

    def __init__(self, site: Site, checkup: Checkup) -> None:
        self._site, self._checkup = site, checkup
        self._buses = BusSet(site)
        self._polled_channels = site.polled_channels()
        self._counter_waits_s = {
            setup.sources["volume_m3"][0]: min(setup.settings.interval_s, _MAX_COUNTER_WAIT_S)
            for setup in site.points.values()
            if "volume_m3" in setup.sources
        }
        self.readings: dict[str, DeviceReading] = {}
        self.counter_readings: dict[str, tuple[DeviceReading, DeviceReading]] = {}
        self.polls_s: dict[str, float] = {}  # how long one of the daemon's polls takes
        self.device_infos: dict[str, DeviceInfo] = {}

    async def read_all(self) -> None:
        try:
            await asyncio.gather(*map(self._read_bus, self._site.buses))
        finally:
            self._buses.close()

    async def _read_bus(self, bus: str) -> None:
        self._buses.buses[bus].link.expects_silence = True
        failed_diagnoses = 0
        for name in (name for name, settings in self._site.devices.items() if settings.bus == bus):
            device = self._buses.make_device(name, list(self._site.profiles[name].channels))
            reading = await device.read()
            first_error = reading.error
            if name in self._polled_channels and (first_error is None or first_error.fault is Fault.NO_REPLY):
                reading = await self._poll_like_daemon(name, reading)
            self.readings[name] = reading

            advice = None
            error = reading.error or first_error
            is_diagnosed = bool(error and error.fault in _NO_ANSWER_FAULTS and failed_diagnoses < _MAX_FAILED_DIAGNOSES)
            if error and is_diagnosed:
                advice = await self._diagnose(name, device, error, has_answered=not reading.error)
                failed_diagnoses += advice is None
            _check_device(self._checkup, self._site, name, device, reading, advice, is_diagnosed)
            self.device_infos[name] = device.info

            if name in self._counter_waits_s and not reading.error:
                counter = self._buses.make_device(name, self._polled_channels[name])
                await asyncio.sleep(self._counter_waits_s[name])
                self.counter_readings[name] = reading, await counter.read()

    async def _diagnose(self, name: str, device: Device, error: ReadError, has_answered: bool) -> str | None:
        """Try a device that has failed to answer with other settings. Return the advice, or None if nothing helps."""
        settings = self._site.devices[name]
        new_device = partial(
            self._buses.make_device, name, self._polled_channels.get(name, list(device.profile.channels))
        )
        working_settings = await find_working_settings(device.bus, new_device)
        if working_settings == "":
            hint = f"If it misses its first request after another unit's, set pause_s in buses.{settings.bus}"
            return f"It answers at a second try. {hint}"
        if working_settings:
            return f"It answers with {working_settings}; set that in buses.{settings.bus}"
        is_framing_right = has_answered or isinstance(error, GatewayError)
        if not is_framing_right and (framing := await find_working_framing(device.bus, new_device)):
            is_alone = sum(other.bus == settings.bus for other in self._site.devices.values()) == 1
            table = f"devices.{name}" if settings.framing or not is_alone else f"buses.{settings.bus}"
            return f'It answers with framing = "{framing}"; set that in {table}'
        return None

    async def _poll_like_daemon(self, name: str, full_reading: DeviceReading) -> DeviceReading:
        """Time a poll of only the channels that the daemon reads, and return the full reading updated with it.

        A device may answer this poll although it is silent on some other register.
        """
        device = self._buses.make_device(name, self._polled_channels[name])
        if (await device.read()).error:
            return full_reading
        reading = await device.read()  # the first poll has also read the channels that are seldom read
        self.polls_s[name] = device.read_duration_s
        return reading._replace(fields=full_reading.fields | reading.fields)


class LivePointCheck:
    """A check of one point that can be repeated, over links that stay open."""

    def __init__(self, site: Site, point: str) -> None:
        self.setup = site.points[point]
        self._buses = BusSet(site)
        self._devices = {
            name: self._buses.make_device(name, site.polled_channels()[name]) for name in self.setup.fields
        }
        self._readings: dict[str, DeviceReading] = {}
        self.errors: list[str] = []  # of the devices that failed in the latest check
        for bus in self._buses.buses.values():
            bus.link.expects_silence = True

    async def check(self) -> Checkup:
        """Read the point's devices again, and return the checkup of the point."""
        previous = self._readings
        self._readings = {name: await device.read() for name, device in self._devices.items()}
        self.setup = self.setup.with_device_info({name: device.info for name, device in self._devices.items()})
        self.errors = [
            ". ".join(filter(None, (str(reading.error), hint_for_failure(self._devices[name], reading.error))))
            for name, reading in self._readings.items()
            if reading.error
        ]
        checkup = Checkup()
        counter = self.setup.sources.get("volume_m3", ("",))[0]
        if counter in previous:  # the flow is the counter's step since the previous check
            counter_readings = {counter: (previous[counter], self._readings[counter])}
            _check_point(checkup, self.setup, self._readings | previous, counter_readings)
        else:
            _check_point(checkup, self.setup, self._readings, {})
        return checkup

    def close(self) -> None:
        """Close the links."""
        self._buses.close()


def _check_device(
    checkup: Checkup,
    site: Site,
    name: str,
    device: Device,
    reading: DeviceReading,
    advice: str | None,
    is_diagnosed: bool,
) -> None:
    """Add the findings on one device.

    `advice` names the settings with which it answered after it had failed to. `is_diagnosed` says that any were tried.
    """
    subject = f"device {name}"
    bus = site.devices[name].bus
    if error := reading.error:
        if advice:
            remedies = [advice]
        elif error.fault is Fault.LINK_DOWN or error.has_remedy:
            remedies = []
        elif error.fault is Fault.REFUSED:
            remedies = [hint_for_failure(device, error)]
        else:
            remedies = [FLAGS[error.fault.name.lower()].remedy, hint_for_failure(device, error, is_diagnosed)]
        if is_daemon_running(site.state_dir) and isinstance(site.buses[bus].address, SocketAddress):
            remedies.append("The daemon is running, and some gateways serve only one client")
        is_plain_silence = error.fault in _NO_ANSWER_FAULTS and not error.has_remedy
        topic = (error.fault, *remedies) if is_plain_silence else None
        checkup.add("failure", subject, ". ".join(filter(None, [str(error), *remedies])), topic)
        return
    if advice:
        checkup.add("warning", subject, f"it has missed a request. {advice}")
    checkup.channels[name] = decode_channels(device.profile, reading.fields, list(device.profile.all_channels))
    results = list(inspect_device(site, name, device, reading))
    checkup.add_results("device", [*results, *inspect_unread_registers(name, device)])
    checkup.add_results("device", inspect_battery(site, name), topic="battery")
    if not any(result.level == "failure" for result in results):
        signal_channels = {rule.when for rule in device.profile.rules if rule.is_about_signal_quality}
        values = (checkup.channels[name][channel].value for channel in signal_channels)
        quality = "".join(f", signal quality {value:g}" for value in values if value is not None)
        checkup.add("ok", subject, f"answers as {device.profile.name}{quality}")


def _check_identities(checkup: Checkup, site: Site, device_infos: dict[str, DeviceInfo]) -> dict[str, list[str]]:
    """Warn of each device that differs from what was accepted. Return the keys that have changed, by device."""
    unaccepted = {}
    stored_devices = {}
    with suppress(InputError, sqlite3.Error), read_store(site.state_dir) as store:
        stored_devices = read_known_devices(store)
    for name, info in device_infos.items():
        device = update_identity(stored_devices, site, name, dict(info.identity))
        if device.unaccepted_keys:
            unaccepted[name] = device.unaccepted_keys
            advice = "If that is as it should be, run `heatclamp accept` once the daemon has seen it"
            checkup.add(
                "warning",
                f"device {name}",
                f"it has changed: {describe_identity_change(device.accepted, device.reported)}. {advice}",
            )
    return unaccepted


def _as_records(setup: PointSetup, readings: dict[str, DeviceReading]) -> Records:
    """Return the readings of a point's devices as an array of one record."""
    record = b"".join(readings[device].fields[name] for device, names in setup.fields.items() for name in names)
    return np.frombuffer(record, setup.record_type)


def _compute_sample(
    setup: PointSetup, readings: dict[str, DeviceReading], time_s: float, state: State | None
) -> tuple[Samples, Results]:
    samples = setup.decode_samples(np.array([time_s]), _as_records(setup, readings))
    return samples, setup.meter.compute(samples, state)


def _live_reading(setup: PointSetup, records: Records, samples: Samples, results: Results, flags: int) -> LiveReading:
    point = results.point
    signal = setup.decode_signal_quality(records)
    speed_m_s = samples.sound_speed_m_s
    off_percent = None if speed_m_s is None else sound_speed_deviation_percent(speed_m_s, point)
    columns = point.flow_m3h, point.t_supply_c, point.t_return_c, signal, speed_m_s, off_percent
    return LiveReading(flag_names(flags), *(np.nan if column is None else float(column[0]) for column in columns))


def _check_point(
    checkup: Checkup,
    setup: PointSetup,
    readings: dict[str, DeviceReading],
    counter_readings: dict[str, tuple[DeviceReading, DeviceReading]],
) -> None:
    """Compute a point from one reading, and add its values and findings.

    A volume counter gives a flow only from two readings, which `counter_readings` has by device.
    """
    subject = f"point {setup.name}"
    samples, results = _compute_sample(setup, readings, 0, None)
    counter = setup.sources.get("volume_m3")
    if counter and counter[0] in counter_readings:
        first, second = counter_readings[counter[0]]
        elapsed_s = second.monotonic_s - first.monotonic_s
        samples, results = _compute_sample(setup, readings | {counter[0]: second}, elapsed_s, results.state)
        step_m3 = setup.installation.flow_meter.step_m3 or 0
        step_m3h = 3600 * step_m3 / setup.settings.interval_s
        if step_m3h > _COARSE_COUNTER_SHARE * results.point.flow_m3h[0]:
            text = (
                f"a step of its counter is {step_m3h:.3g} m³/h in one sample, so the power jumps, "
                "though the heat is right"
            )
            checkup.add("warning", subject, f"{text}. Raise interval_s for a steadier power", topic="coarse counter")
    # These two flags have findings of their own, which give the figures.
    flags = int(results.flags[0]) & ~(FLAG_BITS["other_bore"] | FLAG_BITS["device_changed"])
    # The daemon waits before it sets this flag. One reading cannot, but the fitter can see whether water flows.
    is_still = results.valid[0] and not results.point.flow_m3h[0]
    if is_still and is_hot_and_apart(results.point.t_supply_c, results.point.t_return_c)[0]:
        flags |= FLAG_BITS["hot_without_flow"]
    live = checkup.live_readings[setup.name] = _live_reading(
        setup, _as_records(setup, readings), samples, results, flags
    )
    has_failed_device = any(readings[device].error for device in setup.fields)
    for name in live.flags:
        flag = FLAGS[name]
        has_device_finding = name == "refused" or (name in ("no_reply", "bad_reply") and has_failed_device)
        advice = "See its devices" if has_device_finding else flag.remedy
        checkup.add("failure" if flag.voids else "warning", subject, f"{name}: {flag.meaning}. {advice}")
    checkup.add_results("point", inspect_point(setup, int(time.time() * 1000)))
    if results.valid[0]:
        sample = checkup.samples[setup.name] = results.sample(0)
        water = f"{sample['flow_m3h']:.3f} m³/h at {sample['t_supply_c']:.2f}/{sample['t_return_c']:.2f} °C"
        checkup.add("ok", subject, f"{water} is {format_with_u95(sample['power_kw'], sample['power_u95_kw'], 'kW')}")
        _check_sound_speed(checkup, subject, live, results)


def assess_point(setup: PointSetup, sample: SampleValues | None) -> Assessment:
    """Return the assessment of a point at the sample's load, or at a typical load if no heat passes."""
    if sample and sample["power_kw"]:
        return Assessment(setup.installation, sample["flow_m3h"], sample["t_supply_c"], sample["t_return_c"])
    return Assessment(setup.installation, *typical_load(setup.installation))


def _check_uncertainty(checkup: Checkup, setup: PointSetup) -> None:
    """Add the U to expect of a point, and what widens it or is only assumed."""
    subject = f"point {setup.name}"
    sample = checkup.samples.get(setup.name)
    case = assess_point(setup, sample)
    if sample and sample["power_kw"]:
        percent = 100 * sample["power_u95_kw"] / abs(sample["power_kw"])
        checkup.add("ok", subject, f"expect U = {percent:.1f} % at this load")
    else:
        where = f"{case.flow_m3h:.3g} m³/h and {case.t_supply_c:.0f}/{case.t_return_c:.0f} °C"
        checkup.add("ok", subject, f"expect U = {case.percent(case.u95_kw):.1f} % at {where}")
    if caution := setup.premises.caution_for_sample(sample):
        checkup.assumed.append(f"{subject}: {caution.text}")
        checkup.add("warning", subject, f"{caution.text}. State them in the site file", topic=tuple(caution.keys))
    with suppress(ValueError):  # the sample is at the edge of what is possible
        topic = None if case.installation.in_place else "contact"  # after a calibration in place, it has no figures
        for advice in contact_advice(case):
            checkup.add("warning", subject, advice, topic)
    if setup.settings.flow_meter.damping_s is None:
        text = "lag is not undone, and widens U when the load changes; state flow_meter.damping_s to undo it"
        checkup.add("ok", subject, text)
    for column, side in (("t_supply_c", "supply"), ("t_return_c", "return")):
        if setup.steps.get(column, 0) > _COARSE_TEMPERATURE_STEP_K:
            text = f"its {side} comes in steps of {setup.steps[column]:.3g} K, which U includes"
            checkup.add("warning", subject, text, topic=f"coarse {side}")


def _check_sound_speed(checkup: Checkup, subject: str, live: LiveReading, results: Results) -> None:
    measured_m_s, off_percent = live.sound_speed_m_s, live.sound_speed_off_percent
    if not np.isfinite(measured_m_s):
        return
    topic = None
    if np.isfinite(off_percent):
        topic = "sound speed"
        text = f"the sound speed, {measured_m_s:.1f} m/s, is {off_percent:+.2f} % from that of water"
    else:
        baseline = f"[{results.point.at_flow_sensor.t_c[0]:.1f}, {measured_m_s:.0f}]"
        text = f"this fluid's sound speed is not known; checks.sound_speed_baseline = {baseline} would watch it"
    checkup.add("warning" if "sound_speed" in live.flags else "ok", subject, text, topic)


def _check_clock(checkup: Checkup, site: Site) -> None:
    clock = Clock()
    shows = f"it shows {to_datetime(clock.now_ms(), site.general.zone):%Y-%m-%d %H:%M} in {site.general.timezone}"
    if clock.has_time_service():
        checkup.add("ok", "clock", f"{shows}, and a time service keeps it")
    elif clock.has_battery():
        checkup.add("ok", "clock", f"{shows}, by its battery clock")
    else:
        cause = "but no time service has set it, and there is no battery clock. After each power cut it will be behind"
        advice = "Bring the box online, or fit a battery clock. Documents can shift the times later, with --offset"
        checkup.add("ok" if site.general.trust_clock else "warning", "clock", f"{shows}, {cause}. {advice}")


def _check_commit_interval(checkup: Checkup, site: Site) -> None:
    interval_s = recommended_commit_interval_s(site)
    if interval_s and site.general.commit_interval_s < interval_s:
        cause = f"committing {len(site.points)} points every {site.general.commit_interval_s:g} s can make polls late"
        remedy = f"Set site.commit_interval_s = {interval_s}. A power cut can then cost the samples of {interval_s} s"
        checkup.add("warning", "store", f"{cause}. {remedy}")


def _check_state_dir(checkup: Checkup, site: Site) -> None:
    folder = site.state_dir.absolute()
    if is_blocked_by_sandbox(site.path, folder):
        checkup.add("failure", "store", f"{folder}: {SANDBOX_REMEDY}")
    nearest = nearest_existing(folder)
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        checkup.add("warning", "store", f"this user cannot write to {nearest}; the daemon's user must be able to")
    if cause := ownership_problem(folder):
        checkup.add("failure", "store", cause)
    if problem := upgrade_space_shortage(folder):
        checkup.add("failure", "store", problem)
    space = estimate_space(site, None)
    with suppress(InputError, sqlite3.Error), read_store(folder) as store:
        space = estimate_space(site, store)
    if space.is_tight:
        checkup.add("warning", "store", f"{space}; raise site.max_store_mib, or make room on the disk")
    else:
        checkup.add("ok", "store", str(space))
    for path in file_swap.old_stores(folder):
        text = f"{path.name} is the store from before the upgrade; delete it once you need no way back"
        checkup.add("ok", "store", text)
