"""What --help says of a flag that is left out is what happens."""

import re

import pytest
import typer.main

from heatclamp.cli.main import app

from sites import heatclamp


def stated_default(command, flag):
    (option,) = (option for option in typer.main.get_command(app).commands[command].params if flag in option.opts)
    return re.search(r"Default[a-z ]*: ([\w.]*\w)", option.help)[1]


@pytest.mark.parametrize(
    ("flag", "key"),
    [
        ("--mounting", "mounting"),
        ("--insulation", "insulation_mm"),
        ("--room", "ambient_c"),
        ("--material", "material"),
        ("--inside", "inside"),
        ("--straight-run", "straight_run_d"),
        ("--flow-sensor-in", "flow_sensor_in"),
        ("--tolerance", "tolerance"),
        ("--accuracy", "accuracy_percent"),
        ("--zero-stability", "zero_stability_m_s"),
    ],
)
def test_init_writes_the_default_that_its_help_names(tmp_path, flag, key):
    heatclamp("init", "--outer-diameter", 60.3, "--wall", 2.9, cwd=tmp_path)
    written = re.search(rf'(?m)^{key} = "?([\w.]+)', (tmp_path / "site.toml").read_text())[1]
    assert written == stated_default("init", flag)
