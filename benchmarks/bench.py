"""Each piece of work beside its peer, in one run. docs/performance.md explains them."""

import contextlib
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import many_boxes
import numpy as np
import polars as pl
import polling
import storage
from harness import Influxd, Outcome, best_time_s, medians, run_benchmarks, time_process

from heatclamp.analysis.recordings import open_store_recording, replay
from heatclamp.config import DAY_MS, Site, Window
from heatclamp.daemon.outputs.web.history import HistoryView
from heatclamp.daemon.outputs.web.periods import requested_period
from heatclamp.models import Installation, heat
from heatclamp.simulators.billing_town import simulate_town, write_billing_export
from heatclamp.storage.accounting import close_complete_periods
from heatclamp.storage.ledger import Ledger
from heatclamp.storage.store import create_store, iter_segments, read_store, walk_history
from heatclamp.ui import Translator

from sites import HEATCLAMP, JANUARY_MS, fill_store, heatclamp_json, make_site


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


def bench_csv(folder: Path, _: Influxd) -> Outcome:
    log, site = write_log(folder / "10.csv", 10), make_site(folder)
    plain_kwh = heatclamp_json("replay", log)["heat_kwh"]  # without corrections

    def pair(_: int) -> tuple[float, ...]:
        theirs_s, _, their_kwh = time_process(sys.executable, Path(__file__).with_name("pandas_script.py"), log)
        assert abs(plain_kwh / float(their_kwh) - 1) < 1e-7
        ours_s, mib, _ = time_process(HEATCLAMP, "replay", log, "-c", site.path)
        return theirs_s / ours_s, ours_s, mib, theirs_s

    ratio, ours_s, mib, theirs_s = medians(pair)
    figures = f"{ratio:.1f}× as fast: ours {ours_s:.1f} s in {mib:.0f} MiB, pandas {theirs_s:.1f} s"
    return Outcome(figures, {"at least 3 times as fast as pandas": ratio >= 3, "under 400 MiB": mib < 400})


def bench_read(folder: Path, _: Influxd) -> str:
    code = "import sys; from heatclamp.analysis import read; print(read(sys.argv[1]).totals())"
    short_log, log = write_log(folder / "1.csv", 1), write_log(folder / "10.csv", 10)

    def pair(_: int) -> tuple[float, ...]:
        replay_s, (read_s, mib, _) = (
            time_process(HEATCLAMP, "replay", log)[0],
            time_process(sys.executable, "-c", code, log),
        )
        return read_s / replay_s, mib, time_process(sys.executable, "-c", code, short_log)[1]

    return "{:.2f} of replay's time, in {:.0f} MiB; a tenth of the rows takes {:.0f} MiB".format(*medians(pair))


def bench_billing(folder: Path, _: Influxd) -> Outcome:
    time_ms = JANUARY_MS + DAY_MS // 24 * np.arange(365 * 24 + 1)
    for count in (400, 4000):
        town = simulate_town(time_ms, count, rng := np.random.default_rng(0))
        names = [f"station {index}" for index in range(count)]
        write_billing_export(folder / f"{count}.csv", names, time_ms, town.heat_kwh, town.volume_m3, rng)
    script = "import sys, polars; polars.read_csv(sys.argv[1], try_parse_dates=True)"

    def pair(_: int) -> tuple[float, ...]:
        theirs_s = time_process(sys.executable, "-c", script, folder / "400.csv")[0]
        (ours_s, mib, _), (large_s, large_mib, _) = (
            time_process(HEATCLAMP, "fleet", "--billing", folder / f"{count}.csv") for count in (400, 4000)
        )
        return ours_s / theirs_s, ours_s, mib, large_s / ours_s, large_mib

    ratio, ours_s, mib, growth, large_mib = medians(pair)
    figures = (
        f"{ratio:.1f}×: {ours_s:.1f} s, in {mib:.0f} MiB; ten times the meters {growth:.1f}×, in {large_mib:.0f} MiB"
    )
    targets = {
        "at most 3 times as long as polars": ratio <= 3,
        "under 500 MiB": mib < 500,
        "time grows no faster than the file": growth <= 10,
    }
    return Outcome(figures, targets)


def bench_models(*_: object) -> str:
    second, installation = np.arange(5e6), Installation(pipe={"outer_diameter_mm": 51, "wall_mm": 2.3}, surface={})
    columns = 10 + 4 * np.sin(second / 9000), 88 + 5 * np.sin(second / 14_000), 55 + 3 * np.sin(second / 5000)
    return f"{5 / best_time_s(lambda: heat(second, *columns, installation), 3):.2f} million samples a second"


def bench_store(folder: Path, _: Influxd) -> str:
    fill_store(site := make_site(folder), 14 * 86_400)

    def read() -> None:
        with read_store(site.state_dir) as store:
            assert sum(len(segment.records) for segment in iter_segments(walk_history(store, "p1"))) > 14 * 86_400

    def ours() -> None:
        with contextlib.closing(open_store_recording(site.state_dir)) as source:
            assert replay(next(source.tracks(None, Window()))).matches_stored

    def pair(_: int) -> tuple[float, ...]:
        theirs_s, ours_s = best_time_s(read, 2), best_time_s(ours, 2)
        return ours_s / theirs_s, ours_s, theirs_s

    return "{:.1f}×: 1.2 million samples {:.2f} s; only reading them {:.2f} s".format(*medians(pair))


def make_thirty_point_site(folder: Path, days: int) -> Site:
    """One point is recorded, its last day at 1 Hz. The others get copies of its totals, and that day's samples."""
    site, last_ms = make_site(folder, 30, interval_s=1, point="max_gap_s = 200"), JANUARY_MS + (days - 1) * DAY_MS
    if days > 1:
        fill_store(site, (days - 1) * 86_400 - 120, step_s=120)
        with create_store(site.state_dir) as store, store.transaction():
            while close_complete_periods(store, site, is_clock_verified=True):
                pass
            blocks, periods = list(store.blocks("p1")), list(store.periods.between("p1", 0, 2**61))
            for name in list(site.points)[1:]:
                for block in blocks:
                    store.save_block(
                        replace(
                            block,
                            id=store.next_block_id(),
                            point=name,
                            pruned=True,
                            setup_id=store.setups.get_or_add(site.points[name]),
                        )
                    )
                for period in periods:
                    store.periods.save(period._replace(id=0, point=name))
    for name in site.points:
        fill_store(site, 86_400 - 1800, step_s=1 if name == "p1" else 60, start_ms=last_ms, point=name)
    with create_store(site.state_dir) as store, store.transaction():
        close_complete_periods(store, site, is_clock_verified=True)
    return site


def bench_year(folder: Path, _: Influxd) -> str:
    day, whole = (make_thirty_point_site(folder / str(days), days) for days in (1, 365))

    def view(name: str) -> None:
        with Ledger(site=whole) as ledger:
            last_ms = ledger.stores[0].latest_blocks["p1"].end_ms
            requested = requested_period({"range": name}, whole.general.zone, last_ms)
            assert HistoryView(ledger, whole, "p1", requested).history(Translator("en"))["runs"]

    def pair(_: int) -> list[float]:
        commands = (["report", "--totals-only", "-o", folder / "report.html"], ["status"])
        times_s = [
            [time_process(HEATCLAMP, *words, "-c", site.path, runs=2)[0] for site in (whole, day)] for words in commands
        ]
        times_s.append([best_time_s(partial(view, name), 2) for name in ("year", "day")])
        return [long_s / short_s for long_s, short_s in times_s]

    return (
        "a year over a day, for 30 points: report --totals-only {:.1f}×, status {:.1f}×; a point's view {:.1f}×".format(
            *medians(pair)
        )
    )


def bench_help(*_: object) -> str:
    ours_s, theirs_s = (
        time_process(HEATCLAMP, "--help", runs=15)[0],
        time_process(sys.executable, "-c", "import typer", runs=15)[0],
    )
    return f"{ours_s:.3f} s; importing typer {theirs_s:.3f} s, so {ours_s / theirs_s:.2f}×"


if __name__ == "__main__":
    run_benchmarks(
        {
            "cpu": polling.bench_cpu,
            "schedule": partial(polling.bench_schedule, 500, False),
            "thousand": partial(polling.bench_schedule, 1000, True),
            "memory": polling.bench_memory,
            "models": bench_models,
            "csv": bench_csv,
            "read": bench_read,
            "store": bench_store,
            "wear": storage.bench_wear,
            "size": storage.bench_size,
            "upgrade": storage.bench_upgrade,
            "year": bench_year,
            "fleet": partial(many_boxes.bench_fleet, 200),
            "small-fleet": partial(many_boxes.bench_fleet, 20),
            "billing": bench_billing,
            "help": bench_help,
        }
    )
