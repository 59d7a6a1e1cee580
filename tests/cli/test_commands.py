import os
import re
import signal
import subprocess
import sys

import pytest
from typer.main import get_command

from heatclamp.cli.main import app
from heatclamp.models.integration.totals import TOTAL_NAMES
from heatclamp.models.meter import SAMPLE_NAMES

from prerequisites import ROOT
from servers import wait_for
from sites import (
    fill_store,
    heatclamp,
    heatclamp_json,
    invoke,
    latest_block,
    make_site,
    run_in_background,
    run_simulator,
    stored_samples,
)

COMMANDS = list(get_command(app).commands)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(command):
    assert f"Example: heatclamp {command}" in invoke(command, "--help").stdout


def loaded_modules(script, *arguments, **environment):
    """Run a script in a new Python, and return the names of the modules that it has loaded by its end."""
    report = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    command = [sys.executable, "-c", f"{report}\n{script}", *arguments]
    process = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert process.returncode == 0, process.stderr
    return set(process.stderr.split())


@pytest.mark.parametrize(
    "environment",
    [{}, {"_HEATCLAMP_COMPLETE": "complete_bash", "COMP_WORDS": "heatclamp re", "COMP_CWORD": "1"}],
    ids=["help", "completion"],
)
def test_listing_the_commands_imports_none_of_them(environment):
    script = "from heatclamp.cli.main import app; app(prog_name='heatclamp')"
    loaded = loaded_modules(script, "--help", **environment)
    assert {name for name in loaded if name.startswith("heatclamp.")} == {"heatclamp.cli", "heatclamp.cli.main"}
    assert "numpy" not in loaded


def test_commands_load_no_heavy_library_that_they_can_do_without():
    need_polars = {"calibrate", "compare", "export", "replay", "report", "setup", "statement", "verify"}
    script = "\n".join(f"import heatclamp.cli.{name}" for name in COMMANDS if name not in need_polars)
    assert loaded_modules(script) & {"polars", "GTC", "influxdb_client"} == set()

    script = "\n".join(f"import heatclamp.cli.{name}" for name in need_polars)
    assert loaded_modules(script) & {"GTC", "influxdb_client"} == set()


def test_a_mistyped_command_gets_a_suggestion():
    assert "Did you mean 'status'" in heatclamp("stauts", code=2).stderr


def test_the_demo_shows_power_and_ends_with_the_truth(tmp_path):
    output = heatclamp("demo", "--duration", 3, "--state-dir", tmp_path).stdout
    assert re.search(r"power [\d.]+ ± [\d.]+ kW +heat [\d.]+ ± [\d.]+ kWh", output)
    assert "within the stated uncertainty" in output
    assert f"The data is in {tmp_path}" in output

    again = heatclamp_json("demo", "--duration", 3, "--state-dir", tmp_path, "--load", "steady")
    assert again["heat_kwh"] / again["true_heat_kwh"] == pytest.approx(1.0053, abs=0.004)  # its flaws
    assert heatclamp_json("status", "-c", tmp_path / "site.toml")["points"]["dryer"]["heat_kwh"] > again["heat_kwh"]


def test_the_demo_keeps_out_of_a_real_site(tmp_path):
    fill_store(site := make_site(tmp_path), 2)
    for folder in (tmp_path, site.state_dir):
        assert "another site's files" in heatclamp("demo", "--state-dir", folder, code=2).stderr


def test_simulate_run_and_status(tmp_path):
    site = make_site(tmp_path)
    empty = heatclamp_json("status", "-c", site.path)
    assert empty["points"]["p1"]["last"] is None
    assert empty["points"]["p1"]["samples"] == 0
    assert empty["backlog"] == 0
    assert not site.state_dir.exists()

    with run_simulator(site), run_in_background("run", "-c", site.path, stderr=subprocess.PIPE) as daemon:
        assert "metering p1" in daemon.stderr.readline()
        wait_for(lambda: latest_block(site))
        assert heatclamp_json("status", "-c", site.path)["running"]
        assert "another heatclamp daemon" in heatclamp("run", "-c", site.path, code=1).stderr
        daemon.send_signal(signal.SIGINT)
        assert daemon.wait(60) == 0

    status = heatclamp_json("status", "-c", site.path)
    point = status["points"]["p1"]
    assert not status["running"]
    assert set(point) >= {*TOTAL_NAMES, "samples", "last"}
    assert set(point["last"]) >= {*SAMPLE_NAMES, "time", "flags"}
    assert point["samples"] == len(stored_samples(site))
    assert point["heat_kwh"] == stored_samples(site)[-1]["heat_kwh"]
    assert point["last"]["power_kw"] == stored_samples(site)[-1]["power_kw"]
    assert point["last"]["flags"] == []
    assert re.search(r"Power +5\d\d ± 1\d kW", heatclamp("status", "-c", site.path).stdout)


@pytest.mark.parametrize("command", ["run", "simulate", "status"])
def test_a_wrong_site_file_exits_2_before_anything_starts(tmp_path, command):
    assert "No such file" in heatclamp(command, "-c", tmp_path / "site.toml", code=2).stderr
    (tmp_path / "site.toml").write_text((ROOT / "examples/minimal.toml").read_text().replace(".flow", ".flwo"))
    process = heatclamp(command, "-c", tmp_path / "site.toml", code=2)
    assert process.stdout == ""
    assert process.stderr.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["site.toml"]


def test_simulate_leaves_real_ports_and_files_alone(tmp_path):
    (existing_file := tmp_path / "tty").write_text("mine")
    for url in (f"serial://{existing_file}", "serial:///dev/ttyHEATCLAMP"):
        assert "may be a real port" in heatclamp("simulate", "-c", make_site(tmp_path, url=url).path, code=2).stderr
    assert existing_file.read_text() == "mine"
