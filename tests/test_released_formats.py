"""What a release has written opens, whole, in every later one. A fixture never changes; a new format adds one.

Each holds an hour at 515.18 kW around midnight in Vienna, with ten minutes of downtime, a change of settings,
closed periods, a forwarding position and two readings of an inline meter. From format 2 on, it has a correction
and figures too.
"""

import shutil

import pytest

from heatclamp.config import load_site

from prerequisites import RELEASE_0_3, ROOT, run_release, unpack_release
from sites import (
    JANUARY_MS,
    fill_store,
    heatclamp,
    heatclamp_json,
    influx_table,
    invoke,
    invoke_json,
    latest_block,
    make_site,
)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_released_store_export_and_site_file(tmp_path, influxd, database, version):
    shutil.copytree(ROOT / f"tests/fixtures/v{version}", tmp_path, dirs_exist_ok=True)
    with (tmp_path / "site.toml").open("a") as file:
        file.write(influx_table(influxd.url, database))
    site = load_site(tmp_path / "site.toml")
    site.state_dir.mkdir()
    (tmp_path / "heatclamp.sqlite").rename(site.state_dir / "heatclamp.sqlite")

    for source in (site.state_dir, tmp_path / "raw.csv"):
        result = heatclamp_json("replay", source)
        assert result["agrees"] is True
        assert result["samples"] == 62
        assert result["missing_s"] == 600
        assert result["heat_kwh"] == pytest.approx(515.18, rel=1e-4)
        assert result["estimated_kwh"] == pytest.approx(515.18 / 6, rel=1e-4)
    assert heatclamp_json("verify", "-c", site.path)["reference_kwh"] == 258

    heatclamp("run", "-c", site.path, "--duration", 0)  # which migrates it, and sends what was left
    assert latest_block(site, "dryer").totals.heat_kwh == result["heat_kwh"]
    assert len(influxd.query("SELECT power_kw FROM heat", database)) == 32
    (day,) = influxd.query("SELECT heat_kwh FROM heat_daily WHERE time < '2026-01-15T00:00:00Z'", database)
    assert day["heat_kwh"] == pytest.approx(515.18 / 2, rel=1e-4)
    figures = heatclamp_json("status", "-c", site.path)["points"]["dryer"]
    assert figures["t_return_mean_c"] == pytest.approx(60, rel=1e-3)
    assert figures["peak_15min_kw"] == pytest.approx(515.18, rel=1e-3)


@pytest.mark.parametrize("version", [3, 4])
def test_a_released_archive(tmp_path, influxd, database, version):
    """Two hours at 515.18 kW, from 23:30 in Vienna. Its last samples are not yet packed."""
    archive = ROOT / f"tests/fixtures/v{version}/archive.zip"
    result = invoke_json("replay", archive)
    assert result["agrees"] is True
    assert result["samples"] == 121
    assert result["heat_kwh"] == pytest.approx(2 * 515.18, rel=1e-3)
    invoke("statement", archive, "-o", tmp_path / "statement.html")
    assert "Example Dairy" in (tmp_path / "statement.html").read_text()

    invoke("resend", archive, "-c", make_site(tmp_path, more=influx_table(influxd.url, database)).path)
    days = influxd.query("SELECT heat_kwh FROM heat_daily WHERE site = 'dairy'", database)
    assert [day["heat_kwh"] for day in days] == pytest.approx([0.5 * 515.18, 1.5 * 515.18], rel=1e-3)


def test_what_an_archive_has_from_format_4_on(tmp_path):
    """One poll went unanswered 30 s after a sample. The display was typed an hour apart, and had gained 515.2 kWh."""
    archive = ROOT / "tests/fixtures/v4/archive.zip"
    assert invoke_json("replay", archive)["voided_s"] == {"no_reply": 30}
    result = invoke_json("verify", archive, "-o", tmp_path / "protocol.html")
    assert result["reference_kwh"] == pytest.approx(515.2)
    assert result["error_percent"] == pytest.approx(0, abs=0.1)
    assert "F-81" in (tmp_path / "protocol.html").read_text()


# Release 0.3 runs this, so it uses that release's names.
RECORD_TWO_HOURS = """
import pathlib, sites
sites.fill(sites.load_site(pathlib.Path(sys.argv[1])), 7200, 10, load="steady")
"""


def test_metering_goes_on_from_the_saved_state_of_release_0_3(tmp_path):
    site = make_site(tmp_path / "box", interval_s=10)
    run_release(unpack_release(RELEASE_0_3, tmp_path), RECORD_TWO_HOURS, site.path)
    fill_store(site, 3590, 10, JANUARY_MS + 7_210_000, "steady", restart=False)

    result = heatclamp_json("replay", site.state_dir)
    assert result["agrees"]
    assert result["missing_s"] == 0
    assert result["heat_kwh"] == pytest.approx(3 * 515.18, rel=1e-3)


READ_THE_STORE = """
import pathlib
from typer.testing import CliRunner
from heatclamp.cli.main import app
result = CliRunner().invoke(app, ["replay", sys.argv[1]])
print(result.exit_code, result.output, result.exception)
"""


def test_release_0_3_refuses_a_store_that_this_release_has_written_to(tmp_path):
    release, site = unpack_release(RELEASE_0_3, tmp_path), make_site(tmp_path / "box", interval_s=10)
    run_release(release, RECORD_TWO_HOURS, site.path)
    invoke("statement", site.state_dir, "-o", tmp_path / "statement.html")
    assert run_release(release, READ_THE_STORE, site.state_dir).startswith("0 ")  # reading has changed nothing
    fill_store(site, 60, 10, JANUARY_MS + 7_210_000, "steady")
    assert "written by a newer heatclamp" in run_release(release, READ_THE_STORE, site.state_dir)
