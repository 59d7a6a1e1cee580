"""Each piece of work beside its peer, in one run. docs/performance.md explains them."""

import contextlib
import json
import os
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import many_boxes
import numpy as np
import polars as pl
import storage
from harness import Influxd, best_s, cpu_s, main, medians, memory_mib, timed

from heatclamp.analysis.recordings import OwnStore, Window, replay
from heatclamp.daemon.books import Account, close_books, read_status
from heatclamp.daemon.site import DAY_MS, Site, load_site
from heatclamp.daemon.store import create_store, read_store, stretches, walk
from heatclamp.daemon.web.history import View
from heatclamp.models import Installation, heat

from outside import ROOT
from servers import fetch, free_port
from sites import HEATCLAMP, JANUARY_MS, background, fill, heatclamp_json, influx_table, make_site, recorded, simulator

SIX_FLOATS = {
    "flow": "m3/h",
    "velocity": "m/s",
    "sound_speed": "m/s",
    "heat_rate": "kW",
    "t_supply": "C",
    "t_return": "C",
}
METERS_A_BUS = 100


def many_meters(folder: Path, count: int, influxd: Influxd, commit_interval_s: int = 5) -> Site:
    """Meters of six floats at 1 Hz, each on a pipe of its own size, with InfluxDB and the status page."""
    channels = [
        f'{name} = {{ address = {2 * at}, unit = "{unit}" }}' for at, (name, unit) in enumerate(SIX_FLOATS.items())
    ]
    channels[0] = channels[0].replace(" }", ', sound_speed = "sound_speed" }')
    (folder / "six.toml").write_text('name = "six floats"\n[channels]\n' + "\n".join(channels))
    text = f'[site]\nname = "bench"\nstate_dir = "state{count}-{commit_interval_s}"\n'
    text += f"commit_interval_s = {commit_interval_s}\n"
    text += influx_table(influxd.url) + f'[web]\nlisten = "127.0.0.1:{free_port()}"\n'
    for number in range(count):
        bus, unit = divmod(number, METERS_A_BUS)
        text += f'[buses.b{bus}]\nurl = "tcp://127.0.0.1:{free_port()}"\n' * (unit == 0)
        text += f'[devices.m{number}]\nbus = "b{bus}"\nprofile = "six.toml"\nunit = {unit + 1}\n[points.p{number}]\n'
        text += f'flow = "m{number}.flow"\nsupply = "m{number}.t_supply"\nreturn = "m{number}.t_return"\n'
        text += f"pipe = {{ outer_diameter_mm = {51 + number / 10}, wall_mm = 2.3 }}\nsurface = {{}}\n"
    (folder / "site.toml").write_text(text)
    return load_site(folder / "site.toml")


@contextlib.contextmanager
def on_one_core(site: Site) -> Iterator[subprocess.Popen[str]]:
    with background(
        "run", "-c", site.path, stderr=subprocess.PIPE, preexec_fn=lambda: os.sched_setaffinity(0, [0])
    ) as daemon:
        assert daemon.stderr
        while "metering" not in daemon.stderr.readline():
            assert daemon.poll() is None
        yield daemon


@contextlib.contextmanager
def plant_on_the_other_cores(site: Site, influxd: Influxd) -> Iterator[None]:
    with simulator(site) as plant:
        for task in (*Path(f"/proc/{plant.pid}/task").iterdir(), *Path(f"/proc/{influxd.process.pid}/task").iterdir()):
            os.sched_setaffinity(int(task.name), os.sched_getaffinity(0) - {0} or {0})
        yield


def cpu_us_a_reading(pid: int) -> float:
    time.sleep(12)
    before_s = cpu_s(pid)
    time.sleep(30)
    return (cpu_s(pid) - before_s) / 30 / METERS_A_BUS * 1e6


def collectd(folder: Path, site: Site) -> tuple[float, float]:
    """Its CPU for one meter, and the mean flow that it has logged for the first."""
    unpacked = ROOT / ".servers/usr"
    data = "".join(
        f'<Data "{name}">\nRegisterBase {2 * at}\nRegisterType Float\nRegisterCmd ReadHolding\n'
        f'Type gauge\nInstance "{name}"\n</Data>\n'
        for at, name in enumerate(SIX_FLOATS)
    )
    collect = "".join(f'Collect "{name}"\n' for name in SIX_FLOATS)
    units = "".join(f'<Slave {unit}>\nInstance "m{unit}"\n{collect}</Slave>\n' for unit in range(1, METERS_A_BUS + 1))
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
        cpu_us = cpu_us_a_reading(peer.pid)
        peer.terminate()
    flows = np.loadtxt(next(folder.glob("csv/field/modbus-m1/gauge-flow-*")), delimiter=",", skiprows=1)[:, 1]
    assert len(flows) >= 40
    return cpu_us, float(flows.mean())


def live_cpu(folder: Path, influxd: Influxd) -> str:
    with plant_on_the_other_cores(site := many_meters(folder, 100, influxd), influxd):

        def pair(run: int) -> tuple[float, float, float]:
            (own := folder / str(run)).mkdir()
            theirs_us, their_m3h = collectd(own, site)
            with on_one_core(site) as daemon:
                ours_us = cpu_us_a_reading(daemon.pid)
            assert abs(np.mean([row["flow_m3h"] for row in recorded(site, "p0")]) / their_m3h - 1) < 0.003
            assert read_status(site)["backlog"] == 0
            return ours_us / theirs_us, ours_us, theirs_us

        return "{:.2f}×: ours {:.0f} µs a reading, collectd {:.0f} µs".format(*medians(pair))


def run_for(site: Site, influxd: Influxd, seconds: float) -> tuple[dict[str, int], float, float]:
    """The daemon's health, its peak memory and its share of the core, with a page open on it."""
    assert site.web
    with plant_on_the_other_cores(site, influxd), on_one_core(site) as daemon:
        began_s, before_s, page = time.monotonic(), cpu_s(daemon.pid), f"http://{site.web.listen}/"
        urllib.request.urlopen(urllib.request.Request(page + "plotly.js", headers={"Accept-Encoding": "gzip"})).read()
        views = ["api/history?name=p0&range=hour", "api/point?name=p0", "api/status"]
        for path in ("", "api/status", "api/status", *views * int(seconds / 7.5 - 0.5)):
            answer = fetch(page + path)
            time.sleep(2.5 * path.startswith("api") + 5 * (not path))
        share = (cpu_s(daemon.pid) - before_s) / (time.monotonic() - began_s)
        return json.loads(answer)["health"], memory_mib(daemon.pid), share


def schedule(count: int, folder: Path, influxd: Influxd) -> str:
    def once(run: int) -> tuple[float, ...]:
        (own := folder / str(run)).mkdir()
        health, mib, share = run_for(many_meters(own, count, influxd), influxd, float(os.environ.get("SCHEDULE_S", 80)))
        missed.append(health["polls_missed"])
        return health["polls"], 1 - health["polls_late"] / health["polls"], share, mib

    missed: list[int] = []
    return (
        "{:.0f} polls, {:.2%} within 50 ms; {:.0%} of the core; {:.0f} MiB".format(*medians(once))
        + f"; missed {missed}"
    )


def memory(folder: Path, influxd: Influxd) -> str:
    required = (
        "numpy, pymodbus, serial, pydantic_settings, apscheduler.schedulers.asyncio, influxdb_client, aiohttp.web"
    )
    _, bare_mib, _ = timed(sys.executable, "-c", f"import {required}, jinja2, typer, time; time.sleep(1)")
    (mib,) = medians(lambda _: run_for(many_meters(folder, 10, influxd), influxd, 20)[1:2])
    return f"{mib:.0f} MiB with ten points; the imports alone {bare_mib:.0f} MiB"


def write_log(path: Path, millions: int) -> Path:
    with path.open("wb") as file:
        for part in range(millions):
            second, noise = np.arange(part * 10**6, (part + 1) * 10**6), np.random.default_rng(part).normal
            columns = {
                "time": pl.Series(JANUARY_MS + 1000 * second).cast(pl.Datetime("ms")),
                "flow_m3h": noise(10 + 4 * np.sin(second / 9000), 0.03).round(3),
                "supply": noise(88 + 5 * np.sin(second / 14_000), 0.01).round(2),
                "return": noise(55 + 3 * np.sin(second / 5000), 0.01).round(2),
            }
            pl.DataFrame(columns).write_csv(file, include_header=not part, datetime_format="%Y-%m-%dT%H:%M:%SZ")
    return path


def csv(folder: Path, _: Influxd) -> str:
    log, site = write_log(folder / "10.csv", 10), make_site(folder)
    plain_kwh = heatclamp_json("replay", log)["heat_kwh"]  # without corrections

    def pair(_: int) -> tuple[float, ...]:
        theirs_s, _, their_kwh = timed(sys.executable, Path(__file__).with_name("pandas_script.py"), log)
        assert abs(plain_kwh / float(their_kwh) - 1) < 1e-7
        ours_s, mib, _ = timed(HEATCLAMP, "replay", log, "-c", site.path)
        return theirs_s / ours_s, ours_s, mib, theirs_s

    return "{:.1f}× as fast: ours {:.1f} s in {:.0f} MiB, pandas {:.1f} s".format(*medians(pair))


def models(*_: object) -> str:
    second, installation = np.arange(5e6), Installation(pipe={"outer_diameter_mm": 51, "wall_mm": 2.3}, surface={})
    columns = 10 + 4 * np.sin(second / 9000), 88 + 5 * np.sin(second / 14_000), 55 + 3 * np.sin(second / 5000)
    return f"{5 / best_s(lambda: heat(second, *columns, installation), 3):.2f} million samples a second"


def store(folder: Path, _: Influxd) -> str:
    fill(site := make_site(folder), 14 * 86_400)

    def read() -> None:
        with read_store(site.state_dir) as store:
            assert sum(len(one.records) for one in stretches(walk(store, "p1"))) > 14 * 86_400

    def ours() -> None:
        with contextlib.closing(OwnStore(site.state_dir)) as source:
            assert replay(next(source.tracks(None, Window()))).agrees

    theirs_s, ours_s = best_s(read, 3), best_s(ours, 3)
    return f"1.2 million samples {ours_s:.2f} s; only reading them {theirs_s:.2f} s: {ours_s / theirs_s:.2f}×"


def thirty_points(folder: Path, days: int) -> Site:
    """One point is recorded, its last day at 1 Hz. The others get copies of its books, and only that day's samples."""
    site, last_ms = make_site(folder, 30, interval_s=1, point="max_gap_s = 200"), JANUARY_MS + (days - 1) * DAY_MS
    if days > 1:
        fill(site, (days - 1) * 86_400 - 120, step_s=120)
        with create_store(site.state_dir) as store, store.transaction():
            while close_books(store, site, is_vouched=True):
                pass
            blocks, periods = list(store.blocks("p1")), list(store.periods.between("p1", 0, 2**61))
            for name in list(site.points)[1:]:
                for block in blocks:
                    store.save(
                        replace(
                            block,
                            id=store.next_block_id(),
                            point=name,
                            pruned=True,
                            setup=store.setups.id_of(site.points[name]),
                        )
                    )
                for one in periods:
                    store.periods.save(one._replace(id=0, point=name))
    for name in site.points:
        fill(site, 86_400 - 1800, step_s=1 if name == "p1" else 60, start_ms=last_ms, point=name)
    with create_store(site.state_dir) as store, store.transaction():
        close_books(store, site, is_vouched=True)
    return site


def year(folder: Path, _: Influxd) -> str:
    day, whole = (thirty_points(folder / str(days), days) for days in (1, 365))

    def view(name: str) -> None:
        with read_store(whole.state_dir) as store:
            latest = store.latest("p1")
            assert latest
            assert View(Account(store, latest), whole, name, 0, latest.end_ms).history()["runs"]

    def pair(_: int) -> list[float]:
        commands = (["report", "--totals-only", "-o", folder / "report.html"], ["status"])
        times_s = [
            [timed(HEATCLAMP, *words, "-c", site.path, runs=2)[0] for site in (whole, day)] for words in commands
        ]
        times_s.append([best_s(partial(view, name), 2) for name in ("year", "day")])
        return [long_s / short_s for long_s, short_s in times_s]

    return (
        "a year over a day, for 30 points: report --totals-only {:.1f}×, status {:.1f}×; a point's view {:.1f}×".format(
            *medians(pair)
        )
    )


def help_(*_: object) -> str:
    ours_s, theirs_s = timed(HEATCLAMP, "--help", runs=15)[0], timed(sys.executable, "-c", "import typer", runs=15)[0]
    return f"{ours_s:.3f} s; importing typer {theirs_s:.3f} s, so {ours_s / theirs_s:.2f}×"


if __name__ == "__main__":
    main(
        {
            "cpu": live_cpu,
            "schedule": partial(schedule, 500),
            "thousand": partial(schedule, 1000),
            "memory": memory,
            "models": models,
            "csv": csv,
            "store": store,
            "wear": storage.wear,
            "size": storage.size,
            "upgrade": storage.upgrade,
            "year": year,
            "fleet": partial(many_boxes.fleet, 200),
            "small-fleet": partial(many_boxes.fleet, 20),
            "help": help_,
        }
    )
