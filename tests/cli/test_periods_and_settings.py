"""Every result says which period it is of, and which settings it rests on. The point meters 515.18 kW in Berlin."""

import json
import re
import shlex

import pytest
import typer.main

from heatclamp.cli.main import app
from heatclamp.config import HOUR_MS, differing_keys, load_site
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import Plant

from browser import document_text
from scenarios import close_past_periods
from sites import JANUARY_MS, fill_store, heatclamp, invoke, invoke_json, make_site

KW = 515.18
HIGH_FLOW = "flow_meter.curve = [[0, -9], [99, -9]]\n"  # the flow meter turns out to read 9 % low


def record(folder, *runs_h, point=""):
    site = make_site(folder, interval_s=300, site='timezone = "Europe/Berlin"', point=point)
    site.path.write_text(site.path.read_text().replace("ambient_c = 25", 'ambient_c = 25, mounting = "foil"'))
    site = load_site(site.path)
    plant = Plant(site.points["p1"].settings, LOADS["steady"])
    for from_h, to_h in runs_h:
        fill_store(site, (to_h - from_h) * 3600, 300, JANUARY_MS + from_h * HOUR_MS, plant=plant)
    close_past_periods(site)
    return site


def add_keys(site, keys):
    site.path.write_text(site.path.read_text() + keys)


def readings(*values):
    """Return the flags for readings, each of an hour of UTC after 2026-01-15 00:00 and a value in kWh."""
    times = (f"2026-01-{15 + hour // 24}T{hour % 24:02}:00Z={kwh:.0f}" for hour, kwh in values)
    return *(word for time in times for word in ("--reading", time)), "--reference-unit", "kWh", "--qp", "15"


def test_every_command_with_from_and_to_takes_a_period():
    commands = dict(typer.main.get_command(app).commands)
    commands |= commands.pop("calibrate").commands
    flags = {name: {flag for option in command.params for flag in option.opts} for name, command in commands.items()}
    assert len([name for name in flags if "--from" in flags[name]]) == 14
    assert [name for name in flags if ("--from" in flags[name]) != ("--period" in flags[name])] == []


@pytest.mark.parametrize(
    ("command", "basis"),
    [
        ("report -o out.html", "recorded"),
        ("statement -o out.html", "recorded"),
        ("export --what hourly -o out.csv", "recorded"),
        ("fleet", "recorded"),
        ("balance --add p1", "recorded"),
        ("replay state", "recorded"),
        ("replay state -c site.toml", "recomputed"),
        ("correct --reason test", "recomputed"),
    ],
)
def test_a_result_states_its_period_and_its_settings(tmp_path, command, basis):
    record(tmp_path, (0, 49))
    words = *command.split(), "--period", "2026-01-16"
    result = json.loads(heatclamp(*words, "--json", cwd=tmp_path).stdout)
    assert result["period"] == {
        "start": "2026-01-15T23:00:00.000Z",
        "end": "2026-01-16T23:00:00.000Z",
        "timezone": "Europe/Berlin",
    }
    assert result["settings"] == {"basis": basis, "file": "site.toml" if basis == "recomputed" else None, "changes": []}
    process = heatclamp(*words, cwd=tmp_path)
    sentence = "as recorded" if basis == "recorded" else "recomputed with site.toml"
    expected = f"Period: from 2026-01-16 00:00 up to 2026-01-17 00:00 (Europe/Berlin). The figures are {sentence}."
    assert expected in process.stdout + process.stderr


@pytest.mark.parametrize(
    ("keys", "changed"),
    [
        (
            "[points.p1.supply_surface]\nloss_percent = 3\nloss_u_percent = 1\n",
            ["supply_surface.loss_percent", "supply_surface.loss_u_percent"],
        ),
        ("supply_pipe = { outer_diameter_mm = 51.0, wall_mm = 2.3 }\nfluid.kind = 'water'\n", []),
        ("return_pipe = { outer_diameter_mm = 51.0, wall_mm = 2.9 }\n", ["return_pipe.wall_mm"]),
        ("contract.capacity_kw = 5\nsupply_sensor = { offset_k = 1, due = 2030-01-01 }\n", ["supply_sensor.offset_k"]),
    ],
)
def test_only_keys_that_really_changed_are_named(tmp_path, keys, changed):
    site = make_site(tmp_path)
    add_keys(site, keys)
    assert differing_keys(site.points["p1"], load_site(site.path).points["p1"]) == changed


@pytest.mark.parametrize(
    "command",
    ["report -o out.html", "statement -o out.html", "export -o out.csv", "fleet", "balance --add p1", "status"],
)
def test_the_command_that_is_named_applies_the_changed_keys(tmp_path, command):
    folder = tmp_path / "it's here"
    site = record(folder, (0, 49))
    add_keys(site, HIGH_FLOW)
    words = *command.split(), "-c", site.path, *(["--period", "2026-01-16"] if command != "status" else [])

    def changes():
        result = json.loads(heatclamp(*words, "--json", cwd=tmp_path).stdout)
        return (result["points"]["p1"] if command == "status" else result)["settings"]["changes"]

    (change,) = changes()
    assert change["keys"] == ["flow_meter.curve"]
    process = heatclamp(*words, cwd=tmp_path)
    assert change["command"] in process.stdout + process.stderr
    heatclamp(*shlex.split(change["command"])[1:])
    assert changes() == []
    (row,) = invoke_json("fleet", "-c", site.path, "--period", "2026-01-16")["points"]
    assert row["heat_kwh"] == pytest.approx(24 * KW / 0.91, rel=2e-3)


@pytest.mark.parametrize("source", [[], ["state"], ["raw.csv"]])
def test_verify_gives_no_verdict_that_hangs_on_the_settings(tmp_path, source):
    site = record(tmp_path, (0, 30))
    invoke("export", "-c", site.path, "--what", "raw", "-o", tmp_path / "raw.csv")
    add_keys(site, HIGH_FLOW)
    words = "verify", *source, "-c", "site.toml", *readings((2, 0), (26, 24 * KW / 0.91))
    result = json.loads(heatclamp(*words, "--json", "--report", "p.html", cwd=tmp_path).stdout)
    assert (result["verdict"], result["undecided_by"]) == ("inconclusive", "settings")
    assert result["error_percent"] == pytest.approx(9.89, abs=0.2)
    assert result["recomputed"]["error_percent"] == pytest.approx(0, abs=0.2)
    assert (result["recomputed"]["recorded_verdict"], result["recomputed"]["verdict"]) == (
        "does not conform",
        "conforms",
    )
    for text in (heatclamp(*words, cwd=tmp_path).stdout, document_text(tmp_path / "p.html")):
        assert re.search(r"no verdict.* error is \+9\.\d %.* site\.toml, it is [-+]0\.\d %", text)
        assert "conform" not in text
    (change,) = result["settings"]["changes"]
    heatclamp(*shlex.split(change["command"])[1:], cwd=tmp_path)
    if source != ["raw.csv"]:
        assert json.loads(heatclamp(*words, "--json", cwd=tmp_path).stdout)["verdict"] == "conforms"


def test_verify_keeps_a_verdict_that_both_settings_give(tmp_path):
    site = record(tmp_path, (0, 30))
    add_keys(site, "supply_sensor.offset_k = 0.03\n")
    result = invoke_json("verify", "-c", site.path, *readings((2, 0), (26, 24 * KW)))
    assert result["verdict"] == "conforms"
    assert abs(result["recomputed"]["error_percent"] - result["error_percent"]) == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("hours", [(1, 5, 9, 15, 20, 29), (1, 11, 20)])
def test_a_protocols_chart_and_readings_end_at_its_verdicts_figures(tmp_path, hours):
    """The gap is from 10 to 14 h. It is left out if readings enclose it, and estimated if they do not."""
    site = record(tmp_path, (0, 10), (14, 30))
    flags = readings(*((hour, 1000 + hour * KW) for hour in hours))
    result = invoke_json("verify", "-c", site.path, *flags, "--report", tmp_path / "p.html")
    chart = json.loads(re.search(r"const \{time, .*?\} = (.*);", (tmp_path / "p.html").read_text())[1])
    assert chart["inline"][-1] == pytest.approx(result["reference_kwh"])
    assert chart["ours"][-1] == pytest.approx(result["heat_kwh"])
    assert chart["ours"] == pytest.approx(chart["inline"], rel=5e-3)
    table = document_text(tmp_path / "p.html").partition("Readings")[2].partition("Measured by us")[0]
    first_kwh, last_kwh, *counted_kwh = map(int, re.findall(r"(\d+) kWh", table))
    assert last_kwh - first_kwh == sum(counted_kwh)
    assert len(counted_kwh) - 1 == len(chart["left_out"]) == (len(hours) > 3)


def test_a_statement_gives_small_amounts_and_nearly_whole_times_plainly(tmp_path):
    site = make_site(tmp_path, interval_s=300, point="max_gap_s = 400")
    plant = Plant(site.points["p1"].settings, LOADS["steady"])
    fill_store(site, 60 * 3600, 300, plant=plant)
    fill_store(site, 36 * 3600 - 600, 300, JANUARY_MS + 60 * HOUR_MS + 600_000, plant=plant)
    invoke("statement", "-c", site.path, "-o", tmp_path / "s.html")
    text = document_text(tmp_path / "s.html")
    assert "all but 10.0 min of 4 days (99.8 %)" in text
    assert re.search(r"MWh .* not included above 8\d(\.\d)? ± [\d.]+ kWh", text)


def test_the_warnings_of_an_export_have_local_times(tmp_path):
    site = record(tmp_path, (0, 2))
    add_keys(site, HIGH_FLOW)
    warnings = heatclamp("export", "-c", site.path, "--what", "hourly").stderr
    assert "Warning: p1 from 2026-01-15 01:00:00 CET to " in warnings
