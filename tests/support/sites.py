"""Site files, running daemons and filled stores for tests."""

import asyncio
import contextlib
import csv
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from typer.testing import CliRunner

from heatclamp.cli.demo_town import records_from_trace
from heatclamp.cli.main import app, main
from heatclamp.cli.simulate import simulated_rig
from heatclamp.config import load_site
from heatclamp.daemon.service import Daemon
from heatclamp.models import flag_names
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import Plant
from heatclamp.storage.store import (
    ComputedSegment,
    NewSamples,
    NoStoreError,
    append_samples,
    create_store,
    read_store,
    replay_history,
)

from servers import free_port

HEATCLAMP = str(Path(sys.executable).with_name("heatclamp"))
JANUARY_MS = 1_768_435_200_000  # 2026-01-15 00:00 UTC

POINT = """
[devices.clamp{n}]
bus = "field"
profile = "tuf2000"
unit = {unit}

[points.p{n}]
interval_s = {interval_s}
flow = "clamp{n}.flow"
supply = "clamp{n}.r_supply"
return = "clamp{n}.r_return"
pipe = {{ outer_diameter_mm = 51.0, wall_mm = 2.3 }}
surface = {{ ambient_c = 25 }}
{point}
"""


def make_site(folder, points=1, url=None, interval_s=0.05, name="test", site="", bus="", point="", more=""):
    """Write and load a site file with points p1, p2, …, each with its own TUF-2000, clamp1, clamp2, …, on one bus.

    `site`, `bus` and `point` are further lines for those tables, and `more` goes at the end.
    """
    folder.mkdir(parents=True, exist_ok=True)
    text = f'[site]\nname = "{name}"\ncommit_interval_s = 0.2\n{site}\n'
    text += f'[buses.field]\nurl = "{url or f"tcp://127.0.0.1:{free_port()}"}"\n{bus}\n'
    text += "".join(POINT.format(n=n, unit=n, interval_s=interval_s, point=point) for n in range(1, points + 1))
    (folder / "site.toml").write_text(text + more)
    return load_site(folder / "site.toml")


def influx_table(url, bucket="heat", api="v1", more=""):
    """Return the site file's table for InfluxDB."""
    return f'[influx]\nurl = "{url}"\napi = "{api}"\nbucket = "{bucket}"\n{more}\n'


async def wait_until(condition, what="the condition", timeout_s=60):
    """Wait in the event loop until the condition gives something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(0.03)
    return result


@contextlib.asynccontextmanager
async def daemon_running(site, **options):
    """Run a daemon in this event loop, and yield it after its first poll."""
    daemon = Daemon(site, **options)
    task = asyncio.create_task(daemon.run())
    await wait_until(lambda: daemon.poll_stats.polls or task.done(), "the first poll")
    try:
        yield daemon
    finally:
        daemon.stop()
        await task


@contextlib.asynccontextmanager
async def metering(site, load="steady", **options):
    """Run the site's simulator and its daemon in this event loop, and yield the rig and the daemon."""
    async with simulated_rig(site, load, keep_truth=True) as rig, daemon_running(site, **options) as daemon:
        yield rig, daemon


def latest_block(site, point="p1"):
    """Return the point's latest block, or None if there is none or no store."""
    with contextlib.suppress(NoStoreError), read_store(site.state_dir) as store:
        return store.latest_block(point)
    return None


async def wait_for_samples(site, count, point="p1", kind="samples"):
    """Wait until the total `kind` has grown by `count` in the store."""

    def current_total():
        return getattr(block.totals, kind) if (block := latest_block(site, point)) else 0

    goal = current_total() + count
    await wait_until(lambda: current_total() >= goal, f"{count} more {kind} of {point}")


def stored_samples(site, point="p1"):
    """Return every stored sample, derived again: time_ms, flags, the values and the totals so far."""
    rows = []
    with read_store(site.state_dir) as store:
        for segment, results in (step for step in replay_history(store, point) if isinstance(step, ComputedSegment)):
            columns = results.columns | results.running.columns()
            for index, time_ms in enumerate(segment.time_ms.tolist()):
                row = {name: float(values[index]) for name, values in columns.items()}
                rows.append(row | {"time_ms": time_ms, "flags": flag_names(int(results.flags[index]))})
    return rows


def simulated_records(setup, plant, time_s):
    """Advance the plant, and return its trace and the records that polling would give."""
    trace = plant.advance(np.array(time_s, float))
    records = records_from_trace(setup, trace)
    return trace, records.view(f"V{records.itemsize}").tolist()


def fill_store(site, seconds, step_s=1, start_ms=JANUARY_MS, load="day", point="p1", plant=None, restart=True):
    """Record a simulated plant in the store without waiting for it, and return its trace."""
    setup = site.points[point]
    plant = plant or Plant(setup.settings, LOADS.get(load, load))
    trace, rows = simulated_records(
        setup, plant, (start_ms - JANUARY_MS) / 1000 + np.arange(0, seconds + step_s / 2, step_s)
    )
    times_ms = (JANUARY_MS + np.round(trace.time_s * 1000).astype(np.int64)).tolist()
    site.state_dir.mkdir(exist_ok=True)
    with create_store(site.state_dir) as store, store.transaction():
        for _ in append_samples(
            store, store.latest_block(point), NewSamples(setup, store.setups.get_or_add(setup), times_ms, rows, restart)
        ):
            pass
    return trace


def heatclamp(*arguments, code=0, input="", cwd=".", **options):
    """Run the command as a user does, assert its exit code, and return the completed process.

    Starting Python takes longer than most commands, so the command runs in this process if it can.
    """
    command = [HEATCLAMP, *map(str, arguments)]
    if options or "OWN_PROCESSES" in os.environ or command[1:2] in (["run"], ["demo"], ["simulate"], ["setup"]):
        result = subprocess.run(command, capture_output=True, text=True, timeout=180, input=input, cwd=cwd, **options)
    else:
        with ThreadPoolExecutor(1) as thread:  # both the test and the command may have an event loop
            result = thread.submit(_run_in_this_process, command, input, cwd).result()
    assert result.returncode == code, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result


def _run_in_this_process(command, stdin_text, cwd):
    with (
        CliRunner().isolation(stdin_text) as (stdout, stderr, _),
        contextlib.chdir(cwd),
        mock.patch.object(sys, "argv", command),
    ):
        with pytest.raises(SystemExit) as exit_info:
            main()
        sys.stdout.flush()
        sys.stderr.flush()
        return subprocess.CompletedProcess(
            command, exit_info.value.code, stdout.getvalue().decode(), stderr.getvalue().decode()
        )


def heatclamp_json(*arguments, **options):
    """Run the command as `heatclamp` does, with --json, and return the object."""
    return json.loads(heatclamp(*arguments, "--json", **options).stdout)


def invoke(*arguments):
    """Run the command, always in this process, so that a test may patch it.

    Where the user would get a message, this raises the error.
    """
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def invoke_json(*arguments):
    """Run the command as `invoke` does, with --json, and return the object."""
    return json.loads(invoke(*arguments, "--json").stdout)


def export_rows(site, what, *more):
    """Return the rows of `export --what WHAT` as dicts."""
    return list(csv.DictReader(invoke("export", "-c", site.path, "--what", what, *more).stdout.splitlines()))


@contextlib.contextmanager
def run_in_background(*arguments, **options):
    """Run the command in a process of its own, yield that, and terminate it at the end."""
    process = subprocess.Popen([HEATCLAMP, *map(str, arguments)], text=True, **options)
    try:
        yield process
    finally:
        process.terminate()
        process.wait(60)


@contextlib.contextmanager
def run_simulator(site, *arguments):
    """Run `simulate` for this site in a process of its own, and yield that once it serves."""
    with run_in_background("simulate", "-c", site.path, *arguments, stdout=subprocess.PIPE) as process:
        assert "Serving" in process.stdout.readline()
        yield process


# The flags that name the columns of the PreDist reference data.
PREDIST_FLAGS = ["--flow", "p_net_meter_flow", "--flow-unit", "l/h"]
PREDIST_FLAGS += ["--supply", "p_net_supply_temperature", "--return", "p_net_return_temperature"]


def flip_bit(data, at, bit=3):
    """Return the bytes with one bit flipped."""
    changed = bytearray(data)
    changed[at] ^= 1 << bit
    return bytes(changed)
