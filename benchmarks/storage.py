"""The parts of the benchmark on the store: wear, size, and the upgrade."""

import contextlib
import json
import os
import sqlite3
import subprocess
import time
from pathlib import Path

from harness import Influxd

from heatclamp.common.alarms import Alarms
from heatclamp.config import DAY_MS, HOUR_MS, Site, load_site
from heatclamp.storage.accounting import read_status
from heatclamp.storage.store import create_store, prune_store, read_store

from prerequisites import RELEASE_0_2, run_release, unpack_release
from servers import fetch, free_port, wait_for
from sites import heatclamp, influx_table, make_site, run_in_background, run_simulator

# Release 0.2 records two days of each point, and they are copied until the store is full.
# That release runs this, so it uses that release's names.
FILL_OLD_STORE = """
import sys
from dataclasses import replace
from pathlib import Path
import numpy as np, sites
from heatclamp.daemon.books import close_books
from heatclamp.daemon.store import Position, Store, periods_between, save_period
site, limit, day_ms = sites.load_site(Path(sys.argv[1])), int(sys.argv[2]) * 2**20, 86_400_000
for point in site.points:
    sites.fill(site, 2 * 86_400 + 60, point=point, start_ms=sites.JANUARY_MS - 400 * day_ms)
with Store.create(site.state_dir) as store:
    with store.transaction():
        close_books(store, site, is_vouched=True)
    days = {}
    for point in site.points:
        blocks = list(store.blocks(point))
        store.db.execute("DELETE FROM samples WHERE block = ?", (blocks[48].id,))
        store.db.execute("DELETE FROM blocks WHERE id = ?", (blocks[48].id,))
        samples = [store.samples(block, -1, 10**6) for block in blocks[24:48]]
        hours = list(periods_between(store, point, blocks[24].start_ms, blocks[47].end_ms))
        days[point] = blocks[24:48], samples, hours, blocks[47].state.totals - blocks[23].state.totals
    day = 0
    while store.path.stat().st_size < limit:
        day += 1
        with store.transaction():
            for blocks, samples, periods, gain in days.values():
                more, ms = type(gain)().toward(gain, day), day * day_ms
                for block, (offsets_ms, records) in zip(blocks, samples):
                    keys = "start_ms", "end_ms", "settled_ms", "steady_ms", "clock_ms"
                    times = {key: getattr(block, key) + ms for key in keys}
                    edge = replace(block.state.edge, time_s=block.state.edge.time_s + ms / 1000)
                    block = replace(block, id=0, state=replace(block.state, edge=edge), **times).plus(more)
                    block = replace(block, id=store.save(block))
                    store.add_samples(block, offsets_ms, records.view(f"V{records.itemsize}").tolist())
                for one in periods:
                    moved = {"start_ms": one.start_ms + ms, "end_ms": one.end_ms + ms, "at_end": one.at_end + more}
                    save_period(store, one._replace(id=0, **moved))
"""


def make_ten_point_site(folder: Path, more: str = "") -> Site:
    """TUF-2000s at 1 Hz, with the default commit interval."""
    site = make_site(folder, 10, interval_s=1, more=more)
    site.path.write_text(site.path.read_text().replace("commit_interval_s = 0.2\n", ""))
    return load_site(site.path)


def written_bytes(pid: int) -> int:
    return int(Path(f"/proc/{pid}/io").read_text().partition("\nwrite_bytes:")[2].split()[0])


def bench_wear(folder: Path, influxd: Influxd) -> str:
    """In real time, and long enough for several packings and checkpoints of the write-ahead log."""
    sites = make_ten_point_site(folder / "with", influx_table(influxd.url)), make_ten_point_site(folder / "without")
    span_s = float(os.environ.get("WEAR_S", 1200))
    with contextlib.ExitStack() as running:
        for site in sites:
            running.enter_context(run_simulator(site, "--load", "day"))
        pids = [
            running.enter_context(run_in_background("run", "-c", site.path, stderr=subprocess.DEVNULL)).pid
            for site in sites
        ]
        time.sleep(30)
        before = list(map(written_bytes, pids))
        time.sleep(span_s)
        mb = [(written_bytes(pid) - then) / span_s * 86_400 / 1e6 for pid, then in zip(pids, before, strict=True)]
    assert min(mb) > 0, "this file system does not count what is written; set TMPDIR to a folder on a disk"
    assert all(point["samples"] > 0.99 * span_s for site in sites for point in read_status(site)["points"].values())
    return "{:.0f} MB a day with InfluxDB, and {:.0f} without".format(*mb)


def size_per_hour_kb(site: Site) -> float:
    with read_store(site.state_dir) as store:
        hours = sum(
            (block.end_ms - store.opening_totals(block.point).time_ms) / HOUR_MS for block in store.latest_blocks()
        )
        return store.sizes_bytes()[1] / hours / 1000


def bench_size(folder: Path, _: Influxd) -> str:
    sizes_kb = []
    for days in (10, 50):
        heatclamp("demo", "--days", days, "--duration", 1, "--state-dir", folder / str(days))
        sizes_kb.append(size_per_hour_kb(site := load_site(folder / str(days) / "site.toml")))
    site.path.write_text(site.path.read_text().replace("[site]", "[site]\nkeep_days = 0.01"))
    site = load_site(site.path)
    with create_store(site.state_dir) as store:
        while prune_store(store, site, int(time.time() * 1000) + DAY_MS, Alarms()):
            pass
    return (
        f"for each point and hour: {sizes_kb[0]:.2f} kB in the store of demo --days 10, "
        f"and {size_per_hour_kb(site):.2f} kB in that of 50 days once it is pruned"
    )


def bench_upgrade(folder: Path, _: Influxd) -> str:
    """Of a store of release 0.2 that has reached the default limit, while ten points are polled."""
    site = make_ten_point_site(folder, f'[web]\nlisten = "127.0.0.1:{(port := free_port())}"')
    run_release(unpack_release(RELEASE_0_2, folder), FILL_OLD_STORE, site.path, os.environ.get("UPGRADE_MIB", 4096))
    path, health = site.state_dir / "heatclamp.sqlite", {}
    with read_store(path) as store:
        old_mib, counts = (
            path.stat().st_size / 2**20,
            {block.point: block.cumulative_count for block in store.latest_blocks()},
        )

    def is_done() -> bool:
        health.update(json.loads(fetch(f"http://127.0.0.1:{port}/api/status"))["health"])
        with contextlib.suppress(sqlite3.Error), read_store(path) as store:
            return store.version >= 3 and all(
                block.cumulative_count > counts[block.point] for block in store.latest_blocks()
            )
        return False

    with run_simulator(site):
        began_s = time.monotonic()
        with run_in_background("run", "-c", site.path, stderr=subprocess.PIPE) as daemon:
            while "metering" not in daemon.stderr.readline():
                assert daemon.poll() is None
            start_s = time.monotonic() - began_s
            wait_for(lambda: time.sleep(5) or is_done(), "the upgrade", 3600)
            took_s = time.monotonic() - began_s
    with read_store(path) as store:
        assert (
            min(block.cumulative_count - counts[block.point] for block in store.latest_blocks())
            > 0.99 * (took_s - start_s) - 2
        )
    return (
        f"{old_mib:.0f} MiB become {path.stat().st_size / 2**20:.0f} in {took_s:.0f} s; polling begins after "
        f"{start_s:.1f} s, and {health['polls_missed']} of {health['polls']} polls are missed"
    )
