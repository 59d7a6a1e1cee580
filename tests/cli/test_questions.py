"""Doubts about a log are asked once, and the answers can be kept."""

import os
import pty
import re
import shlex
import subprocess

import pytest

from logs import HEAT_KWH, csv_text, flow_m3h, format_minute, return_c, run_json, supply_c
from sites import HEATCLAMP, heatclamp, make_site, run_simulator, stored_samples

EXPECTED_HEAT = pytest.approx(HEAT_KWH, rel=2e-5)
COLUMNS = {"flow": flow_m3h, "T1": supply_c, "T2": return_c}


@pytest.fixture(autouse=True)
def _a_log_with_four_doubts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my log.csv").write_text(csv_text(COLUMNS, time=lambda minute: format_minute(minute, "01/02/%Y %H:%M")))


def test_one_message_ends_with_a_line_to_complete():
    message = heatclamp("replay", "my log.csv", code=2).stderr
    assert "4 things are in doubt" in message
    assert re.search(r"\n +T2 +column 4 +no unit +44[.\d]* to 4[56]", message)
    line = message.splitlines()[-1]
    for answer in ("ORDER dmy", "COLUMN T1", "COLUMN T2", "UNIT m3/h"):
        line = line.replace(*answer.split(), 1)
    assert run_json(line.removeprefix("  heatclamp "))["heat_kwh"] == EXPECTED_HEAT


def test_a_terminal_is_asked_in_turn():
    master, slave = pty.openpty()
    os.write(master, b"b\nT9\nT1\na\nm3/h\n")
    process = subprocess.run(
        [HEATCLAMP, "replay", "my log.csv"], stdin=slave, stderr=slave, stdout=subprocess.PIPE, timeout=100
    )
    output = os.read(master, 2**16).decode()
    assert process.returncode == 0
    assert b"2026-01-02 11:00" in process.stdout
    assert "has no column T9" in output
    line = next(line for line in output.splitlines() if line.startswith("  heatclamp"))
    assert shlex.split(line)[3:] == ["--time-format", "mdy", "--supply", "T1", "--return", "T2", "--flow-unit", "m3/h"]


def test_a_mapping_reads_next_months_files(tmp_path):
    (tmp_path / "t.csv").write_text(
        csv_text({"T3": return_c}, time=lambda minute: format_minute(minute - 30, "01.02.%Y %H:%M"))
    )
    flags = "--time-format dmy --supply 3 --return T3 --flow-unit m3/h --offset t.csv=30min"
    assert run_json(f"replay 'my log.csv' t.csv {flags} --save-mapping m.toml")["heat_kwh"] == EXPECTED_HEAT

    (tmp_path / "a.csv").write_text(
        csv_text({"T1": supply_c, "flow": flow_m3h}, time=lambda at: format_minute(at, "01/03/%Y %H:%M"))
    )
    (tmp_path / "b.csv").write_text(
        csv_text({"T3": return_c}, time=lambda minute: format_minute(minute - 30, "01.03.%Y %H:%M"))
    )
    result = run_json("replay a.csv b.csv --mapping m.toml")
    assert result["heat_kwh"] == EXPECTED_HEAT
    assert result["start"] == "2026-03-01T11:00:00.000Z"

    (tmp_path / "a.csv").write_text((tmp_path / "a.csv").read_text().replace("flow", "flow [l/min]"))
    assert "says l/min, but the mapping says m3/h" in run_json("replay a.csv b.csv --mapping m.toml")
    assert "is an input" in run_json("replay a.csv b.csv --mapping m.toml --flow-unit l/min --save-mapping a.csv")
    (tmp_path / "m.toml").write_text('suply = "T1"')
    assert "m.toml: suply: unknown key; did you mean supply?" in run_json("replay a.csv --mapping m.toml")


def test_several_files_play_over_the_wire(tmp_path):
    site = make_site(tmp_path)
    (tmp_path / "q.csv").write_text(csv_text({"q": 250.0}))
    (tmp_path / "t.csv").write_text(csv_text({"T1": 90.0, "T2": 60.0}, range(0, 125, 2)))
    with run_simulator(site, "--play", "q.csv", "t.csv", *shlex.split("--flow-unit l/min --supply T1 --return T2")):
        heatclamp("run", "-c", site.path, "--duration", 0.5)
    assert {(row["flow_m3h"], round(row["delta_t_k"])) for row in stored_samples(site)} == {(15, 30)}
