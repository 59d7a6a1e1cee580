"""What a newcomer types is understood, and many points fit on a screen."""

import re
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from typer.testing import CliRunner

from heatclamp.cli import common
from heatclamp.cli.main import app
from heatclamp.common.errors import InputError
from heatclamp.common.numbers import parse_duration_s
from heatclamp.config import load_site
from heatclamp.config.periods import parse_time
from heatclamp.simulators.loads import constant_load

from sites import fill_store, invoke, invoke_json, make_site, run_simulator


def test_the_site_file_is_found(tmp_path, monkeypatch):
    installed, here, named = (make_site(tmp_path / name, name=name) for name in ("etc", "here", "named"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(common, "INSTALLED_SITE", tmp_path / "none.toml")
    with pytest.raises(InputError, match="give -c SITE"):
        invoke("status")
    monkeypatch.setattr(common, "INSTALLED_SITE", installed.path)
    assert invoke_json("status")["site"] == "etc"
    monkeypatch.chdir(here.path.parent)
    assert invoke_json("status")["site"] == "here"
    monkeypatch.setenv("HEATCLAMP_CONFIG", str(named.path))
    assert invoke_json("status")["site"] == "named"
    assert invoke_json("status", "-c", here.path)["site"] == "here"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("20.12.2026", "2026-12-20 00:00:00"),
        ("5.1.26 8:30", "2026-01-05 08:30:00"),
        ("2026-12", "2026-12-01 00:00:00"),
        ("12.2026", "2026-12-01 00:00:00"),
        ("2026", "2026-01-01 00:00:00"),
        ("Yesterday", "2026-02-28 00:00:00"),
        ("today 06:00", "2026-03-01 06:00:00"),
        ("now", "2026-02-28 23:30:00+00:00"),
        ("2026-01-15T08:00+01:00", "2026-01-15 08:00:00+01:00"),
    ],
)
def test_times(text, expected):
    assert str(parse_time(text, datetime(2026, 3, 1, 0, 30, tzinfo=ZoneInfo("Europe/Vienna")))) == expected


def test_durations_and_decimal_commas():
    assert [parse_duration_s(text) for text in ("90", "1h", "1h30m", "1,5 min", "2d", "1e3")] == [
        90,
        3600,
        5400,
        90,
        172_800,
        1000,
    ]
    assert invoke_json("budget", "--flow", "7,5")["value"] == pytest.approx(
        invoke_json("budget", "--flow", "7.5")["value"]
    )
    for text, cause in (("1,500", "two ways"), ("nan", "finite"), ("-1", "at least"), ("much", "no number")):
        result = CliRunner().invoke(app, ["budget", "--flow", text])
        assert result.exit_code == 2
        assert cause in result.output


def test_help_is_grouped_and_cuts_nothing_short():
    for words in (["--help"], ["calibrate", "--help"]):
        assert not re.search(r"\w\.\.\.$", invoke(*words).stdout, re.MULTILINE)
    assert re.search(r"\nEvaluate:\n  statement +Write one page for the customer\n", invoke("--help").stdout)


def test_a_wrong_answer_costs_only_itself(tmp_path):
    (tmp_path / "q.toml").write_text('name = "Flow alone"\nchannels.flow = { address = 0, unit = "m3/h" }')
    answers = ["north", "10.0.0.1", "tcp://10.0.0.1:502", "", "tuf200", "q.toml", "", "mv110_8a", "60,3", "40", "2,9"]
    result = CliRunner().invoke(app, ["init", "-o", str(tmp_path / "site.toml")], input="\n".join([*answers, ""]))
    assert result.exit_code == 0
    assert "did you mean tuf2000?" in result.stdout
    assert "leaves no bore" in result.stdout
    site = load_site(tmp_path / "site.toml")
    assert site.general.name == "north"
    assert site.point(None).settings.pipe.wall_mm == 2.9
    assert len(site.devices) == 2
    assert {path.name for path in tmp_path.iterdir()} == {"q.toml", "site.toml"}


def test_html_does_not_pass_for_another_format(tmp_path):
    fill_store(site := make_site(tmp_path), 5)
    for command in (["report", "-c", site.path, "-o"], ["replay", site.state_dir, "--report"]):
        with pytest.raises(InputError, match=r"name it r\.html"):
            invoke(*command, tmp_path / "r.docx")


def test_status_has_a_row_for_each_point_and_trouble_first(tmp_path):
    site = make_site(tmp_path, points=11, site='timezone = "Europe/Vienna"')
    fill_store(site, 24 * 3600, step_s=60, load="steady", point="p9")
    for point in set(site.points) - {"p9", "p10"}:
        fill_store(site, 1, start_ms=int(time.time() * 1000), load="steady", point=point)
    lines = invoke("status", "-c", site.path).stdout.splitlines()
    assert [line.split()[0] for line in lines[3:14]] == ["p9", "p10", *(f"p{n}" for n in range(1, 9)), "p11"]
    assert re.match(
        r"p9 +silent for .* \(51\d ± 10 kW\).* 12\.3\d ± 0\.2\d MWh +30.0 K +2026-01-16 01:00:00 CET", lines[3]
    )
    assert len(lines) <= 24  # it fits a terminal
    assert "01:00:00 CET; these values are old" in invoke("status", "-c", site.path, "--point", "p9").stdout


def test_a_chiller_shows_its_cooling_and_not_0_kwh_of_heat(tmp_path):
    site = make_site(tmp_path, points=2)
    for point in site.points:
        fill_store(site, 3600, step_s=60, load=constant_load(1, 6, 12), point=point)
    for words in (["status"], ["report", "--totals-only", "-o", tmp_path / "report.html"]):
        assert len(re.findall(r"cooling 10\d\.\d ± ", invoke(*words, "-c", site.path).stdout)) == 2


def test_a_budget_without_a_sample_says_that_its_load_is_assumed(tmp_path):
    assert "the load is assumed" in invoke("budget", "-c", make_site(tmp_path).path).stdout


@pytest.mark.long
def test_check_has_a_row_for_each_point_and_opens_with_its_verdict(tmp_path):
    site = make_site(tmp_path, points=11, interval_s=5, bus="timeout_s = 0.3")
    with run_simulator(site):
        site.path.write_text(site.path.read_text().replace("unit = 10\n", "unit = 99\n"))
        flags = [], ["--point", "p2"], ["--point", "p2", "--details"]
        result, single_point, details = (
            CliRunner().invoke(app, ["check", "-c", str(site.path), *more]) for more in flags
        )
    lines = result.stdout.splitlines()
    assert [line.split()[0] for line in lines[4:7]] == ["p10", "p1", "p2"]
    assert lines[4].split()[1] == "FAILED"
    assert result.exit_code == 1
    assert len(lines) < 27
    assert lines[0][:19] == "FAILED: 2 failures,"
    assert lines[1][:9] == "Mend what"
    assert "Channel of" not in single_point.stdout
    assert "Channel of clamp2" in details.stdout
    assert "clamp3" not in details.stdout


@pytest.mark.parametrize("twice", [["-c", "a", "-c", "b"], ["-ca", "--config=b"], ["--point", "a", "--point", "b"]])
def test_a_second_site_or_point_is_not_silently_the_only_one(twice):
    result = CliRunner().invoke(app, ["status", *twice])
    assert result.exit_code == 2
    assert "takes one value, and was given a and b" in result.output
