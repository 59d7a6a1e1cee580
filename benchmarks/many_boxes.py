"""`fleet --influx` on a year of days, beside one plain query that fetches them."""

import json
import time
import urllib.parse
import urllib.request
from pathlib import Path

from harness import Influxd, medians, time_process

from heatclamp.config import DAY_MS, format_iso
from heatclamp.storage.influx.periods import period_lines, with_site_names
from heatclamp.storage.store import read_store

from scenarios import close_past_periods
from servers import fetch
from sites import HEATCLAMP, JANUARY_MS, fill_store, influx_table, make_site

_START_MS, _DAYS, _POINTS = JANUARY_MS - 365 * DAY_MS, 365, 5


def bench_fleet(boxes: int, folder: Path, influxd: Influxd) -> str:
    contract = "contract = { capacity_kw = 400, target_delta_t_k = 35 }"
    site = make_site(folder, point=contract, more=influx_table(influxd.url))
    fill_store(site, 7 * 86_400 + 60, 60)
    close_past_periods(site)
    with read_store(site.state_dir) as store:
        days = list(store.periods.between("p1", 0, 2**61, "day"))
        week = [line.split(" ")[1] for line in period_lines(store, with_site_names(store, days))]
    for day in range(_DAYS):
        lines = (
            f"heat_daily,point=p{point},site=box{box} {week[(day + box + point) % 7]} {_START_MS + day * DAY_MS}"
            for box in range(boxes)
            for point in range(_POINTS)
        )
        fetch(f"{influxd.url}/write?db=heat&precision=ms", "\n".join(lines).encode())
    period = format_iso(_START_MS), format_iso(JANUARY_MS)
    query = "SELECT * FROM heat_daily WHERE time >= '{}' AND time < '{}' GROUP BY *".format(*period)
    url = f"{influxd.url}/query?{urllib.parse.urlencode({'db': 'heat', 'q': query, 'epoch': 'ms', 'chunked': 'true'})}"

    def pair(_: int) -> tuple[float, ...]:
        began_s = time.perf_counter()
        with urllib.request.urlopen(url) as answer:
            series = sum(1 for _ in answer)  # it is only fetched, and not parsed
        plain_s = time.perf_counter() - began_s
        command = HEATCLAMP, "fleet", "--influx", "-c", site.path, "--from", period[0], "--to", period[1], "--json"
        ours_s, peak_mib, output = time_process(*command)
        rows = json.loads(output)["points"]
        assert len(rows) == series == boxes * _POINTS
        assert abs(rows[0]["heat_kwh"] / sum(day.totals.heat_kwh for day in days) * 7 / _DAYS - 1) < 1e-3
        return ours_s / plain_s, ours_s, plain_s, peak_mib

    return "{:.2f}×: ours {:.1f} s, the plain query {:.1f} s; {:.0f} MiB".format(*medians(pair))
