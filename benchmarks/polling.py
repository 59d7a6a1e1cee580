"""The daemon at work: its CPU beside collectd's, its schedule and its memory."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Influxd, Outcome, cpu_s, medians, memory_mib, time_process

from heatclamp.config import DAY_MS, HOUR_MS, Site, load_site
from heatclamp.daemon.recorder import recommended_commit_interval_s
from heatclamp.storage.accounting import close_complete_periods, read_status
from heatclamp.storage.store import SendStatus, create_store

from prerequisites import RELEASE_0_3, ROOT, release_preamble, unpack_release
from servers import fetch, free_port
from sites import JANUARY_MS, fill_store, influx_table, run_simulator, stored_samples

# The command, on a box whose clock is so many seconds off.
SHIFTED_CLOCK_SCRIPT = """
import sys, time
shift_s, real_s = float(sys.argv.pop(1)), time.time
time.time = lambda: real_s() + shift_s
from heatclamp.cli.start import start
start()
"""
MIDNIGHT_MS = JANUARY_MS + DAY_MS
LEAD_S = 50  # before midnight
SIX_FLOATS = {
    "flow": "m3/h",
    "velocity": "m/s",
    "sound_speed": "m/s",
    "heat_rate": "kW",
    "t_supply": "C",
    "t_return": "C",
}
METERS_PER_BUS = 100
LONG_COMMIT_S = 15
WARM_UP_S = LONG_COMMIT_S + 3  # the first commit builds what the later ones reuse


def make_site_with_meters(folder: Path, count: int, influxd: Influxd) -> Site:
    """Meters of six floats at 1 Hz, each on a pipe of its own size, with InfluxDB and the status page."""
    channels = [
        f'{name} = {{ address = {2 * at}, unit = "{unit}" }}' for at, (name, unit) in enumerate(SIX_FLOATS.items())
    ]
    channels[0] = channels[0].replace(" }", ', sound_speed = "sound_speed" }')
    (folder / "six.toml").write_text('name = "six floats"\n[channels]\n' + "\n".join(channels))
    text = '[site]\nname = "bench"\nstate_dir = "state"\n'
    text += influx_table(influxd.url) + f'[web]\nlisten = "127.0.0.1:{free_port()}"\n'
    for number in range(count):
        bus, unit = divmod(number, METERS_PER_BUS)
        text += f'[buses.b{bus}]\nurl = "tcp://127.0.0.1:{free_port()}"\n' * (unit == 0)
        text += f'[devices.m{number}]\nbus = "b{bus}"\nprofile = "six.toml"\nunit = {unit + 1}\n[points.p{number}]\n'
        text += f'flow = "m{number}.flow"\nsupply = "m{number}.t_supply"\nreturn = "m{number}.t_return"\n'
        text += f"pipe = {{ outer_diameter_mm = {51 + number / 10}, wall_mm = 2.3 }}\nsurface = {{}}\n"
    (folder / "site.toml").write_text(text)
    return load_site(folder / "site.toml")


def with_general_keys(site: Site, file_name: str, **keys: object) -> Site:
    """Write a copy of the site file with other keys under [site], and load it."""
    keys = {"state_dir": site.state_dir.name} | keys
    lines = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    path = site.path.with_name(file_name)
    path.write_text(site.path.read_text().replace(f'state_dir = "{site.state_dir.name}"\n', lines))
    return load_site(path)


@contextlib.contextmanager
def daemon_on_one_core(site: Site, shift_s: float = 0, release: Path | None = None) -> Iterator[subprocess.Popen[str]]:
    """Run the daemon of this checkout, or of the release that is unpacked in `release`."""
    script = (release_preamble(release) if release else "") + SHIFTED_CLOCK_SCRIPT
    command = [sys.executable, "-c", script, str(shift_s), "run", "-c", site.path]
    log = site.path.with_name("log")
    with (
        log.open("w") as errors,
        subprocess.Popen(command, stderr=errors, text=True, preexec_fn=lambda: os.sched_setaffinity(0, [0])) as daemon,
    ):
        try:
            while "metering" not in log.read_text():
                assert daemon.poll() is None
                time.sleep(0.1)
            yield daemon
        finally:
            daemon.terminate()


@contextlib.contextmanager
def simulator_on_other_cores(site: Site, influxd: Influxd) -> Iterator[None]:
    with run_simulator(site) as simulator:
        for task in (
            *Path(f"/proc/{simulator.pid}/task").iterdir(),
            *Path(f"/proc/{influxd.process.pid}/task").iterdir(),
        ):
            os.sched_setaffinity(int(task.name), os.sched_getaffinity(0) - {0} or {0})
        yield


def cpu_per_reading_us(pid: int) -> float:
    """Measure over a whole minute, which holds the daemon's housekeeping once and a whole number of commits."""
    time.sleep(WARM_UP_S)
    before_s = cpu_s(pid)
    time.sleep(60)
    return (cpu_s(pid) - before_s) / 60 / METERS_PER_BUS * 1e6


def measure_collectd(folder: Path, site: Site) -> tuple[float, float]:
    """Its CPU for one meter, and the mean flow that it has logged for the first."""
    unpacked = ROOT / ".servers/usr"
    data = "".join(
        f'<Data "{name}">\nRegisterBase {2 * at}\nRegisterType Float\nRegisterCmd ReadHolding\n'
        f'Type gauge\nInstance "{name}"\n</Data>\n'
        for at, name in enumerate(SIX_FLOATS)
    )
    collect = "".join(f'Collect "{name}"\n' for name in SIX_FLOATS)
    units = "".join(f'<Slave {unit}>\nInstance "m{unit}"\n{collect}</Slave>\n' for unit in range(1, METERS_PER_BUS + 1))
    (folder / "collectd.conf").write_text(
        f'Hostname "bench"\nInterval 1\nBaseDir "{folder}"\nPIDFile "{folder}/pid"\n'
        f'PluginDir "{unpacked}/lib/collectd"\n'
        f'TypesDB "{unpacked}/share/collectd/types.db"\n'
        "LoadPlugin modbus\nLoadPlugin csv\n"
        f'<Plugin csv>\nDataDir "{folder}/csv"\n</Plugin>\n<Plugin modbus>\n{data}'
        f'<Host "field">\nAddress "127.0.0.1"\n'
        f'Port "{site.buses["b0"].url.rpartition(":")[2]}"\n{units}</Host>\n</Plugin>\n'
    )
    libraries = {"LD_LIBRARY_PATH": ":".join(map(str, unpacked.glob("lib/*-linux-*")))}
    command = [unpacked / "sbin/collectd", "-f", "-C", folder / "collectd.conf"]
    with subprocess.Popen(
        command, env=libraries, stderr=subprocess.DEVNULL, preexec_fn=lambda: os.sched_setaffinity(0, [0])
    ) as peer:
        cpu_us = cpu_per_reading_us(peer.pid)
        peer.terminate()
    flows = np.loadtxt(next(folder.glob("csv/field/modbus-m1/gauge-flow-*")), delimiter=",", skiprows=1)[:, 1]
    assert len(flows) >= 60 + WARM_UP_S - 2
    return cpu_us, float(flows.mean())


def bench_cpu(folder: Path, influxd: Influxd) -> Outcome:
    site = make_site_with_meters(folder, 100, influxd)
    release = unpack_release(RELEASE_0_3, folder)

    def measure_us(state_dir: str, their_m3h: float, release: Path | None = None, **keys: object) -> float:
        variant = with_general_keys(site, f"{state_dir}.toml", state_dir=state_dir, **keys)
        with daemon_on_one_core(variant, release=release) as daemon:
            cpu_us = cpu_per_reading_us(daemon.pid)
        assert abs(np.mean([row["flow_m3h"] for row in stored_samples(variant, "p0")]) / their_m3h - 1) < 0.003
        assert read_status(variant)["backlog"] == 0
        return cpu_us

    def run_once(run: int) -> tuple[float, ...]:
        (run_folder := folder / str(run)).mkdir()
        collectd_us, their_m3h = measure_collectd(run_folder, site)
        long_us = measure_us("long", their_m3h, commit_interval_s=LONG_COMMIT_S)
        default_us = measure_us("default", their_m3h)
        released_us = measure_us("released", their_m3h, release)
        ratios = default_us / released_us, default_us / collectd_us, long_us / collectd_us
        return *ratios, default_us, long_us, released_us, collectd_us

    with simulator_on_other_cores(site, influxd):
        to_release, to_collectd, long_to_collectd, *each_us = medians(run_once)
    figures = (
        f"{to_release:.2f}× release 0.3 and {to_collectd:.2f}× collectd; "
        f"with a commit every {LONG_COMMIT_S} s, {long_to_collectd:.2f}× collectd. "
        "A reading takes {:.0f} µs, and {:.0f} with that interval; release 0.3 {:.0f}, collectd {:.0f}".format(*each_us)
    )
    targets = {
        "at most 0.85 of release 0.3's CPU": to_release <= 0.85,
        f"less than collectd's CPU with a commit every {LONG_COMMIT_S} s": long_to_collectd < 1,
    }
    return Outcome(figures, targets)


def measure_daemon(
    site: Site, influxd: Influxd, seconds: float, clock_s: float | None = None
) -> tuple[dict[str, int], float, float]:
    """The daemon's health, its peak memory and its share of the core, with a page open on it."""
    assert site.web
    with (
        simulator_on_other_cores(site, influxd),
        daemon_on_one_core(site, clock_s - time.time() if clock_s else 0) as daemon,
    ):
        began_s, before_s, page = time.monotonic(), cpu_s(daemon.pid), f"http://{site.web.listen}/"
        urllib.request.urlopen(urllib.request.Request(page + "plotly.js", headers={"Accept-Encoding": "gzip"})).read()
        views = ["api/history?name=p0&range=hour", "api/point?name=p0", "api/status"]
        for path in ("", "api/status", "api/status", *views * int(seconds / 7.5 - 0.5)):
            answer = fetch(page + path)
            time.sleep(2.5 * path.startswith("api") + 5 * (not path))
        share = (cpu_s(daemon.pid) - before_s) / (time.monotonic() - began_s)
        return json.loads(answer)["health"], memory_mib(daemon.pid), share


def record_a_day(site: Site) -> None:
    """Up to just before midnight, its last hour at 1 Hz. All that has closed counts as sent."""
    for name in site.points:
        fill_store(site, 23 * 3600 - 30, step_s=30, point=name)
        fill_store(site, 3600 - LEAD_S - 1, start_ms=MIDNIGHT_MS - HOUR_MS, point=name, restart=False)
    with create_store(site.state_dir) as store, store.transaction():
        close_complete_periods(store, site, is_clock_verified=True)
        for block in store.latest_blocks():
            store.uplink.set_sent(block.point, block.end, block.cumulative_count)
            store.uplink.set_send_status(list(store.periods.between(block.point, 0, MIDNIGHT_MS)), SendStatus.SENT)


def bench_schedule(count: int, follows_check: bool, folder: Path, influxd: Influxd) -> Outcome:
    """Poll across midnight, so that every point closes an hour and a day, and sends them.

    With `follows_check`, the commit interval is the one that `check` recommends, and else the default.
    """
    record_a_day(site := make_site_with_meters(folder, count, influxd))
    if follows_check:
        site = with_general_keys(site, "site.toml", commit_interval_s=recommended_commit_interval_s(site))
    shutil.copytree(site.state_dir, folder / "before")
    missed: list[int] = []

    def run_once(_: int) -> tuple[float, ...]:
        shutil.rmtree(site.state_dir)
        shutil.copytree(folder / "before", site.state_dir)
        influxd.query("DROP DATABASE heat")
        influxd.query("CREATE DATABASE heat")
        health, mib, share = measure_daemon(site, influxd, 200, clock_s=MIDNIGHT_MS / 1000 - LEAD_S)
        for measurement in ("heat_hourly", "heat_daily"):
            assert influxd.query(f"SELECT count(heat_kwh) FROM {measurement}", "heat")[0]["count"] == count
        assert not health["dropped"]
        missed.append(health["polls_missed"])
        return health["polls"], 1 - health["polls_late"] / health["polls"], share, mib

    figures = "{:.0f} polls, {:.2%} within 50 ms; {:.0%} of the core; {:.0f} MiB".format(*medians(run_once))
    figures += f"; missed {missed}, with a commit every {site.general.commit_interval_s:g} s"
    return Outcome(figures, {"no poll missed in three runs": not any(missed)})


def bench_memory(folder: Path, influxd: Influxd) -> Outcome:
    required = (
        "numpy, pymodbus, serial, pydantic_settings, apscheduler.schedulers.asyncio, influxdb_client, aiohttp.web"
    )
    _, bare_mib, _ = time_process(sys.executable, "-c", f"import {required}, jinja2, typer, time; time.sleep(1)")
    (mib,) = medians(lambda _: measure_daemon(make_site_with_meters(folder, 10, influxd), influxd, 20)[1:2])
    figures = f"{mib:.0f} MiB with ten points; the imports alone {bare_mib:.0f} MiB"
    return Outcome(figures, {"at most 110 MiB": mib <= 110})
