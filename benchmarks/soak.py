"""The long forms of the stress scenarios that the tests run briefly. Each fails if data is lost."""

import asyncio
import gzip
import json
import logging
import os
import platform
import shutil
import socket
import subprocess
import sys
import time
import tomllib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

from harness import Influxd, memory_mib, run_benchmarks
from meter_checks import verdict_rates

from heatclamp.config import HOUR_MS
from heatclamp.daemon.clock import Clock
from heatclamp.daemon.service import Daemon
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import Plant
from heatclamp.storage.accounting import read_status
from heatclamp.storage.influx.outbox import sample_lines_between
from heatclamp.storage.store import read_store

from healthy_plants import all_cases, meter_case
from installation_families import FAMILIES, errors_percent, summarize_coverage
from prerequisites import RELEASE_0_1, RELEASE_0_2, RELEASE_0_3, ROOT, unpack_release
from random_faults import run_random_faults
from scenarios import drain_backlog, kill_repeatedly, run_fleet
from servers import fetch, free_port
from sites import (
    JANUARY_MS,
    fill_store,
    influx_table,
    latest_block,
    make_site,
    metering,
    run_in_background,
    run_simulator,
    simulated_records,
    wait_until,
)
from upgrades import compare_after_upgrade


def soak_tests(*_: object) -> str:
    """The long ones too, and with commands in processes of their own."""
    command = [sys.executable, "-m", "pytest", "-q", "-n", "6", "--dist", "worksteal"]
    process = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    assert not process.returncode, process.stdout
    return process.stdout.splitlines()[-1]


def soak_kills(folder: Path, influxd: Influxd) -> str:
    worst_s = kill_repeatedly(folder, influxd, "heat", 200)
    return (
        "after 200, InfluxDB holds exactly the store, which replays; "
        f"at most {worst_s:.2f} s lost, at a commit every 0.2 s"
    )


def soak_faults(folder: Path, _: Influxd) -> str:
    logging.disable()
    with ProcessPoolExecutor() as workers:
        runs = [workers.submit(run_random_faults, folder / str(seed), seed, 25) for seed in range(400)]
    assert not (failed := {seed: run.exception() for seed, run in enumerate(runs) if run.exception()}), failed
    return (
        f"{sum(run.result().total() for run in runs)} on {len(runs)} boxes; no period changed unasked, no energy made"
    )


def soak_upgrades(folder: Path, _: Influxd) -> str:
    """Release 0.1 has no random faults of its own. The parts `tests` and `systemd` upgrade its stores."""
    results = []
    for old_format, commit in ((2, RELEASE_0_2), (3, RELEASE_0_3)):
        (own_folder := folder / commit).mkdir()
        release = unpack_release(commit, own_folder)
        with ProcessPoolExecutor() as workers:
            runs = [
                workers.submit(compare_after_upgrade, own_folder / str(seed), release, old_format, seed, 25)
                for seed in range(40)
            ]
        assert not (failed := {seed: run.exception() for seed, run in enumerate(runs) if run.exception()}), failed
        held = Counter(kind for run in runs for kind in run.result())
        results.append(f"{len(runs)} stores of format {old_format} are the same afterwards; they held {dict(held)}")
    return "\n".join(results)


def soak_coverage(_: Path, __: Influxd) -> str:
    with ProcessPoolExecutor() as workers:
        rows = dict(zip(FAMILIES, workers.map(_family_coverage, FAMILIES), strict=True))
    assert all(row[0] >= 93 for row in rows.values()), rows
    return "".join(
        f"\n{name}: {coverage:.1f} %, rms {rms:.1f} %, U {u95:.1f} %" for name, (coverage, rms, u95) in rows.items()
    )


def _family_coverage(name: str) -> tuple[float, float, float]:
    return summarize_coverage(errors_percent(FAMILIES[name], 1000))


def soak_verdicts(_: Path, __: Influxd) -> str:
    kits = {"procedure, ±1 %": (True, 1), "procedure, ±2 %": (True, 2), "defaults": (False, 2)}
    with ProcessPoolExecutor() as workers:
        runs = {
            (name, load): workers.submit(verdict_rates, 400, *load, *kit)
            for name, kit in kits.items()
            for load in ((80, 45), (45, 38))
        }
    lines = ""
    for (name, (supply_c, return_c)), run in runs.items():
        rates = run.result()
        if name.startswith("procedure"):
            assert rates["condemned"] <= 1, rates
            assert rates["confirmed"] >= (80 if "±1" in name else 70), rates
            assert min(rates["volume caught"], rates["delta_t caught"]) >= 98, rates
        figures = ", ".join(f"{outcome} {percent:.1f} %" for outcome, percent in rates.items())
        lines += f"\n{name} at {supply_c}/{return_c} °C: {figures}"
    return lines


def soak_healthy_plants(folder: Path, _: Influxd) -> str:
    with ProcessPoolExecutor() as workers:
        cases = all_cases()
        runs = [workers.submit(meter_case, folder / str(place), case) for place, case in enumerate(cases)]
    outcomes = {case: run.result() for case, run in zip(cases, runs, strict=True)}
    wrong = {case: outcome for case, outcome in outcomes.items() if outcome.alarms or abs(outcome.cost_percent) >= 0.1}
    assert not wrong, wrong
    highest_percent = max(abs(outcome.cost_percent) for outcome in outcomes.values())
    return f"{len(cases)} weeks; no alarm, and the checks cost at most {highest_percent:.3f} % of the heat"


def soak_fleet(folder: Path, influxd: Influxd) -> str:
    run_fleet(folder, influxd, "heat", 20)
    return (
        "twenty daemons into one influxd; every sample and total is right, and `fleet --influx` agrees with each store"
    )


def soak_backlog(folder: Path, influxd: Influxd) -> str:
    fill_store(site := make_site(folder, more=influx_table(influxd.url)), week_s := 7 * 86_400)
    stored = (site.state_dir / "heatclamp.sqlite").stat().st_size / week_s
    with read_store(site.state_dir) as store:
        hour = next(sample_lines_between(store, "p1", JANUARY_MS + 100 * HOUR_MS, JANUARY_MS + 101 * HOUR_MS))
    bulk, few = (len(gzip.compress("\n".join(hour[:count]).encode(), 1)) / count for count in (3600, 5))
    began_s = time.perf_counter()
    drain_backlog(site)
    took_s = time.perf_counter() - began_s
    assert influxd.query("SELECT count(power_kw) FROM heat", "heat")[0]["count"] == week_s + 1
    return (
        f"a week at 1 Hz drains in {took_s:.0f} s; a sample takes {stored:.0f} bytes in the store, and on the uplink "
        f"{bulk:.0f} in large requests or {few:.0f} in requests of five"
    )


def soak_month(folder: Path, influxd: Influxd) -> str:
    """The real recorder, store, jobs and forwarder. Only time is sped up, and the buffer is fed without a bus."""
    site = make_site(folder, interval_s=3600, site="keep_days = 3", more=influx_table(influxd.url))
    setup, real_s, skipped_s = site.points["p1"], time.monotonic, 0.0
    plant, sizes_mib = Plant(setup.settings, LOADS["day"]), []

    async def run() -> None:
        nonlocal skipped_s
        time.monotonic = lambda: real_s() + skipped_s
        daemon = Daemon(site, Clock(lambda: time.time() + skipped_s - 31 * 86_400))
        task = asyncio.create_task(daemon.run())
        await wait_until(lambda: daemon._recorder.buffers)
        buffer = daemon._recorder.buffers[0]
        add, buffer.add = buffer.add, lambda *_: None
        for hour in range(30 * 24):
            _, records = simulated_records(setup, plant, range(3600 * hour, 3600 * (hour + 1), 2))
            for second, record in enumerate(records):
                add(time.monotonic() + 2 * second, record)
            skipped_s += 3600
            await daemon._write(daemon._recorder.commit)
            await daemon.run_housekeeping()
            await wait_until(lambda: not read_status(site)["backlog"])
            sizes_mib.append(memory_mib(os.getpid(), "VmRSS"))
        daemon.stop()
        await task

    try:
        asyncio.run(run())
    finally:
        time.monotonic = real_s
    assert (
        influxd.query("SELECT count(power_kw) FROM heat", "heat")[0]["count"]
        == latest_block(site).cumulative_count
        == 30 * 43_200
    )
    return f"memory {sizes_mib[48]:.0f} MiB after two days, and {max(sizes_mib[48:]):.0f} MiB at most up to day 30"


def soak_dead_unit(folder: Path, _: Influxd) -> str:
    """The defaults, ten times as fast: the timeout is as long as the interval."""
    site = make_site(folder, 10, f"serial://{folder}/tty?baud=115200", 0.1, bus="timeout_s = 0.1\nquiet_s = 0.005")

    async def run() -> None:
        async with metering(site) as (rig, _):
            rig.devices["clamp4"].faults.silent = True
            await asyncio.sleep(30)

    asyncio.run(run())
    kept = min(latest_block(site, name).totals.samples for name in site.points if name != "p4") / 300
    return f"with one of ten dead, the worst of the others keeps {kept:.1%} of its samples"


def soak_flood(folder: Path, _: Influxd) -> str:
    site = make_site(folder, 10, interval_s=0.2, more=f'[web]\nlisten = "127.0.0.1:{(port := free_port())}"')

    def client(number: int) -> None:
        path, end_s = ("api/status", "plotly.js", "api/point?name=p1", "metrics")[number % 4], time.monotonic() + 20
        while time.monotonic() < end_s:
            with socket.create_connection(("127.0.0.1", port)) as connection:
                connection.sendall(f"GET /{path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
                time.sleep(5 * (number % 10 == 1))  # some are slow to read
                while connection.recv(2**16):
                    pass

    with run_simulator(site), run_in_background("run", "-c", site.path, stderr=subprocess.DEVNULL):
        time.sleep(5)
        with ThreadPoolExecutor(50) as clients:
            list(clients.map(client, range(50)))
        health = json.loads(fetch(f"http://127.0.0.1:{port}/api/status"))["health"]
    return (
        f"under 50 clients, {health['polls_missed']} of {health['polls']} polls missed and {health['polls_late']} late"
    )


def download_wheels(source: Path, folder: Path) -> None:
    """Fetch what the installer of this source needs, since there is no network inside the booted system."""
    wheels = ["wheel", "--quiet", "-w", folder / "wheels", "-c", source / "constraints.txt", "setuptools"]
    needs = tomllib.loads((source / "pyproject.toml").read_text())["project"]["dependencies"]
    subprocess.run([sys.executable, "-m", "pip", *wheels, *needs], check=True)


def run_under_systemd(shared: Path, script: str, *arguments: str) -> str:
    """It needs root, and Debian's systemd and python3-venv."""
    boot, inside = Path(__file__).with_name("boot-systemd.sh"), Path(__file__).with_name(script)
    return subprocess.check_output([boot, shared, sys.executable, inside, *arguments], text=True).strip()


def soak_systemd(folder: Path, _: Influxd) -> str:
    results = []
    for name, commit in (("0.1", RELEASE_0_1), ("0.2", RELEASE_0_2), ("0.3", RELEASE_0_3)):
        (shared := folder / name).mkdir()
        for source in (unpack_release(commit, shared) / "heatclamp", ROOT):
            download_wheels(source, shared)
        results.append(f"from {name}: {run_under_systemd(shared, 'under_systemd.py', name)}")
    return "\n".join(results)


def soak_guide(folder: Path, _: Influxd) -> str:
    download_wheels(ROOT, folder)
    return run_under_systemd(folder, "guide_under_systemd.py")


def soak_bundle(folder: Path, _: Influxd) -> str:
    """OTHER_PYTHON names the folder of a Python of another minor version that can be moved, such as conda-forge's."""
    (shared := folder / "given").mkdir()
    pythons = [Path("/usr/bin/python3")]
    if other := os.environ.get("OTHER_PYTHON"):
        pythons.append(shutil.copytree(other, shared / "python", symlinks=True) / "bin/python3")
    versions = " ".join(python.resolve().name.removeprefix("python") for python in pythons)
    target = ["--cpu", platform.machine(), "--python", versions, "--glibc", platform.libc_ver()[1]]
    build = [sys.executable, ROOT / "deploy/bundle.py", *target, "--output", shared]
    subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
    results = [f"a new box: {run_under_systemd(shared, 'under_systemd.py', 'bundle')}"]
    download_wheels(unpack_release(RELEASE_0_3, shared) / "heatclamp", shared)
    results.append(f"from 0.3: {run_under_systemd(shared, 'under_systemd.py', 'bundle')}")
    return "\n".join(results)


if __name__ == "__main__":
    run_benchmarks(
        {
            "tests": soak_tests,
            "kills": soak_kills,
            "faults": soak_faults,
            "upgrades": soak_upgrades,
            "coverage": soak_coverage,
            "verdicts": soak_verdicts,
            "healthy": soak_healthy_plants,
            "fleet": soak_fleet,
            "backlog": soak_backlog,
            "month": soak_month,
            "dead-unit": soak_dead_unit,
            "flood": soak_flood,
            "systemd": soak_systemd,
            "guide": soak_guide,
            "bundle": soak_bundle,
        }
    )
