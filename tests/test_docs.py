"""The manual lists what the code has, and what it shows works."""

import re
import shlex
import struct
import textwrap
import typing
from dataclasses import replace

import pytest
from pydantic import BaseModel
from typer.main import get_command
from typer.testing import CliRunner

from heatclamp import models
from heatclamp.cli.main import app
from heatclamp.config import HOUR_MS, load_site
from heatclamp.config.alarm_kinds import ALARM_KINDS, FLAG_ALARMS, LIMIT_ALARMS
from heatclamp.config.settings import SiteFile
from heatclamp.devices.profile import load_profile, shipped_profiles
from heatclamp.models import FLAGS
from heatclamp.models.integration.totals import TOTAL_NAMES
from heatclamp.models.meter import SAMPLE_NAMES
from heatclamp.models.operation.figures import FIGURE_NAMES
from heatclamp.models.uncertainty.budget import TERM_TITLES
from heatclamp.simulators.loads import constant_load
from heatclamp.storage.store import create_store

from prerequisites import ROOT
from sites import JANUARY_MS, fill_store, heatclamp, influx_table, run_simulator

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text()


def keys(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield field.alias or name
            yield from keys(field.annotation)
    for inner in typing.get_args(kind):
        yield from keys(inner)


def test_every_key_of_the_site_file_is_listed():
    text = "".join(path.read_text() for path in PAGES)
    assert {key for key in keys(SiteFile) if not re.search(rf"`\[?{key}[`.\]]", text)} == set()


def test_every_field_and_flag_is_listed():
    assert [name for name in (*SAMPLE_NAMES, *TOTAL_NAMES, *FIGURE_NAMES) if f"`{name}`" not in page("data.md")] == []
    for name, flag in FLAGS.items():
        assert f"| `{name}` | {'voids' if flag.voids else 'warns'} | {flag.meaning} | {flag.remedy} |" in page(
            "alarms.md"
        )


def test_every_alarm_has_its_row():
    for kind in (kind for name, kind in ALARM_KINDS.items() if name not in FLAG_ALARMS | LIMIT_ALARMS):
        assert f"| `{kind.key('NAME')}` | {kind.meaning} | {kind.remedy} |" in page("alarms.md")


def test_every_term_is_listed_and_every_key_of_the_budget_is_a_term():
    text = "".join(path.read_text() for path in PAGES)
    assert [name for name in TERM_TITLES if f"`{name}`" not in text] == []
    assert set(models.Budget.model_fields) - set(TERM_TITLES) == {"extra"}


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text()):
        linked = path.parent / target if target else path
        assert linked.exists()
        if heading:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


@pytest.mark.parametrize("name", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_the_paths_named_for_developers_exist(name):
    paths = re.findall(r"`([a-z]+/[\w/.*]*)`", (ROOT / name).read_text())
    assert len(paths) > 3
    assert [path for path in paths if not any(ROOT.glob(path))] == []


def blocks(language, pages=PAGES):
    matches = (
        re.findall(rf"^ *```{language}\n(.*?)^ *```", path.read_text(), re.MULTILINE | re.DOTALL) for path in pages
    )
    return [textwrap.dedent(block) for page_blocks in matches for block in page_blocks]


def test_every_command_and_profile_is_listed():
    names = list(get_command(app).commands)
    assert [name for name in names if f"`{name}`" not in page("interface.md")] == []
    assert [name for name in shipped_profiles() if f"| `{name}` |" not in page("devices.md")] == []


def test_every_flag_is_listed_with_its_command():
    table, _, for_logs = page("interface.md").partition("## Flags")[2].partition("The *flags for logs*")
    commands = dict(get_command(app).commands)
    commands |= {f"calibrate {name}": subcommand for name, subcommand in commands.pop("calibrate").commands.items()}
    for name, command in commands.items():
        row = re.search(rf"^\| `{name}` \|(.*)", table, re.MULTILINE)[1].replace("flags for logs", for_logs)
        flags = {
            flag
            for parameter in command.params
            for flag in (*parameter.opts, *parameter.secondary_opts)
            if flag.startswith("-")
        }
        assert set(re.findall(r"`(-[\w-]+)`", row)) == flags - {"--json", "--verbose", "--config", "--output"}, name


@pytest.mark.parametrize("path", [path for path in PAGES if blocks("python", [path])], ids=lambda path: path.name)
def test_python_snippets_print_what_they_say(path, tmp_path, monkeypatch, capsys):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks("python", [path]))
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)
    assert all((tmp_path / name).stat().st_size for name in re.findall(r'write_html\("(.*)"', code))


def test_toml_snippets_load(tmp_path):
    profile, *parts = sorted(blocks("toml"), key=lambda block: not block.startswith("name"))
    (tmp_path / "own.toml").write_text(profile)
    minimal = (ROOT / "examples/minimal.toml").read_text().replace("tuf2000", "own.toml")
    (tmp_path / "site.toml").write_text("\n".join([minimal + 'reference = "billing.heat"', *parts]))
    site = load_site(tmp_path / "site.toml")
    assert len(parts) == 8
    assert set(site.devices) == {"clamp", "billing", "module", "supply_pt100"}


def test_the_commands_shown_run(tmp_path, monkeypatch, influxd, database):
    """In a folder that has what they name: a site on a simulated port, with a day's recording."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    text = (ROOT / "examples/site.toml").read_text().replace(":8750", ":0").replace('"tcp" ', '"rtu" ')
    text = text.replace("tcp://127.0.0.1:5020", f"serial://{tmp_path}/tty?baud=9600") + influx_table(
        influxd.url, database
    )
    for name in ("site.toml", "recalibrated.toml"):
        (tmp_path / name).write_text(text)
    site = load_site(tmp_path / "site.toml")
    fill_store(site, 3600, 10, JANUARY_MS + 5 * HOUR_MS, constant_load(0, 22, 22), "dryer")
    fill_store(site, 14 * 3600, 30, JANUARY_MS + 6 * HOUR_MS + 60_000, point="dryer")
    fill_store(site, 600, 10, JANUARY_MS + 21 * HOUR_MS, constant_load(0.7, 80.2, 45.1), "dryer")
    with create_store(site.state_dir) as store:  # and an inline meter that has been logged
        setup = replace(site.point(None), reference=("inline", "heat"))
        setup.profiles["inline"] = load_profile("mbus")
        rows = [(JANUARY_MS + hour * HOUR_MS, struct.pack("<dB", 400 * hour, 0)) for hour in (8, 18)]
        store.references.add("dryer", store.setups.get_or_add(setup), rows)

    replacements = {
        "probe /dev/ttyUSB0": f"probe {tmp_path}/tty --units 1",
        "--damping 0 -o site.toml": "--damping 0 -o new.toml",
        "/mnt/usb": ".",
        "--thermometer probe": "--thermometer probe --to '2026-01-15 22:10'",
        "--duration 10": "--duration 1",
    }
    lines = [line for block in blocks("sh") for line in block.splitlines() if line.startswith("heatclamp ")]
    assert len(lines) > 20
    with run_simulator(site):
        for line in lines:
            for shown, replacement in replacements.items():
                line = line.replace(shown, replacement)
            words = shlex.split(line, comments=True)[1:]
            if words[0] == "run":
                heatclamp(*words)
            elif words[0] not in ("simulate", "demo"):  # the one is running, and the other has its own test
                result = CliRunner().invoke(app, words)  # in this process, which is several times as quick
                assert result.exit_code == 0, (line, result.exception, result.output)


def test_the_example_of_a_max31865_warns_of_the_missing_driver():
    section = page("devices.md").partition("## Sensors on the box")[2].partition("\n## ")[0]
    assert "Raspberry Pi 5" in section
    assert "`CONFIG_MAX31865`" in section
