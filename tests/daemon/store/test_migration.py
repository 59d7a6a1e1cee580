"""From format 1, with the release that had it as the writer."""

import json
import os
import socket
import sqlite3
import struct
import subprocess
import sys
from contextlib import closing

import pytest

from heatclamp.daemon.alarms import Alarms
from heatclamp.daemon.clock import Clock
from heatclamp.daemon.housekeeping import Housekeeping
from heatclamp.daemon.recorder import Recorder
from heatclamp.daemon.recovery import Connections
from heatclamp.daemon.site import load_site
from heatclamp.daemon.store import Store, periods_between

from outside import FORMAT_1, run_release
from scenarios import drain, forward
from servers import Scripted
from sites import exported, heatclamp, influx_table, invoke_json, latest, make_site

# Thirty hours with a spike, which that release books; then the lines that it would send, and its totals.
WRITER = """
import json, struct, sys
from pathlib import Path
import heatclamp.daemon.outbox as outbox, heatclamp.daemon.periods as periods, sites
plain = sites.simulated_records
def with_spike(*arguments):
    trace, rows = plain(*arguments)
    rows[500] = struct.pack("<f", 4.5 * struct.unpack_from("<f", rows[500])[0]) + rows[500][4:]
    return trace, rows
sites.simulated_records = with_spike
sites.fill(site := sites.load_site(Path(sys.argv[1])), 30 * 3600, step_s=10, load="steady")
with sites.Store.create(site.state_dir) as store:
    with store.transaction():
        periods.close_periods(store, "p1", site.general.zone)
    lines = [line for part in outbox.lines_between(store, "p1", 0, 2**62) for line in part]
    print(json.dumps([lines, store.latest("p1").state.totals.as_dict()]))
"""


@pytest.fixture
def old(tmp_path, releases):
    """The site, the server, and the lines and totals as that release has them."""
    with Scripted() as server:
        site = make_site(tmp_path, more=influx_table(server.url))
        yield site, server, *json.loads(run_release(releases[FORMAT_1], WRITER, site.path))


def version(site):
    with closing(sqlite3.connect(site.state_dir / "heatclamp.sqlite")) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def test_it_replays_to_its_totals_and_its_samples_go_out_as_they_would_have(old):
    site, server, lines, totals = old
    days = exported(site, "daily")
    assert version(site) == 1  # reading changes nothing
    forward(site)
    assert (version(site), exported(site, "daily")) == (2, days)
    assert [line for line in server.accepted if line.startswith("heat,")] == lines
    assert latest(site).state.totals.as_dict() == totals
    as_recorded = invoke_json("replay", site.state_dir)
    assert (as_recorded["agrees"], "spike" in as_recorded["flags"]) == (True, False)
    assert invoke_json("replay", site.state_dir, "-c", site.path)["flags"]["spike"] == 1


def test_a_kill_leaves_the_old_format_whole_and_no_second_copy_is_made(old):
    site, _, _, totals = old
    size = (site.state_dir / "heatclamp.sqlite").stat().st_size
    killer = "import os, sys, pathlib, heatclamp.daemon.store as s; s.Store.create(pathlib.Path(sys.argv[1]), "
    killer += "lambda text: 'periods' in text and os.kill(os.getpid(), 9))"
    assert subprocess.run([sys.executable, "-c", killer, site.state_dir], check=False).returncode == -9
    assert (version(site), invoke_json("replay", site.state_dir)["agrees"]) == (1, True)
    with Store.create(site.state_dir) as store:
        assert sum(path.stat().st_size for path in site.state_dir.iterdir()) < 1.2 * size
        assert store.latest("p1").state.totals.as_dict() == totals


def test_systemd_hears_of_the_progress(old):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := f"\0heatclamp-{os.getpid()}")
        heatclamp("run", "-c", old[0].path, "--duration", 0, env=os.environ | {"NOTIFY_SOCKET": "@" + address[1:]})
        first = systemd.recv(4096).decode()
    assert "migrating the store" in first
    assert "EXTEND_TIMEOUT_USEC=" in first


def test_a_flipped_bit_in_an_old_sample_is_not_sent(old):
    site, server, lines, totals = old
    with closing(sqlite3.connect(site.state_dir / "heatclamp.sqlite")) as db, db:
        where = "WHERE block = 5 AND offset_ms = 100000"
        (record,) = db.execute(f"SELECT record FROM samples {where}").fetchone()
        db.execute(f"UPDATE samples SET record = ? {where}", [struct.pack("<f", 30) + record[4:]])
    drain(site)
    sent = {line.split()[-1] for line in server.accepted if line.startswith("heat,")}
    assert [index for index, line in enumerate(lines) if line.split()[-1] not in sent] == [4 * 360 + 10]
    assert latest(site).state.totals.heat_kwh == totals["heat_kwh"]


def test_its_periods_get_their_figures_before_their_samples_go(old):
    site, _, _, totals = old
    with closing(sqlite3.connect(site.state_dir / "heatclamp.sqlite")) as db, db:  # as that release prunes
        db.execute("DELETE FROM samples WHERE block <= 4")
        db.execute("UPDATE blocks SET pruned = 1 WHERE id <= 4")
    before = exported(site, "hourly")
    assert [row["t_return_mean_c"] for row in before[:4]] + [exported(site, "daily")[0]["peak_60min_kw"]] == [""] * 5
    assert [float(row["t_return_mean_c"]) for row in before[4:]] == pytest.approx([60] * 26, abs=0.05)

    site.path.write_text(site.path.read_text().replace("[site]", "[site]\nkeep_days = 0.3").partition("[influx]")[0])
    connections = Connections(site.state_dir, Alarms())
    chores = Housekeeping(Recorder(load_site(site.path), connections, Clock(), Alarms()), Alarms())
    with closing(connections):
        chores.prune()
        chores.add_figures(60)
    with Store.read(site.state_dir) as store:
        assert store.latest_pruned("p1").id > 20
        assert [one.figures is None for one in periods_between(store, "p1", 0, 2**61)] == [True] * 4 + [False] * 27
    assert (exported(site, "hourly"), latest(site).state.totals.as_dict()) == (before, totals)
