"""A named material or a maker's table gives the numbers that it stands for."""

import math
import re

import pytest

from heatclamp.models import Installation, Pipe

from cases import PIPE, compute_one
from prerequisites import ROOT


def in_the_manual(key):
    """By name, the conductivities in that key's row of the site file's manual."""
    rows = (ROOT / "docs/site-file.md").read_text().splitlines()
    (row,) = (row for row in rows if row.startswith(f"| `{key}` |"))
    return {name: float(value) for name, value in re.findall(r"`(\w+)` ([\d.]*\d)", row)}


def test_each_insulation_conducts_as_the_manual_says():
    listed = in_the_manual("insulation")
    assert len(listed) == 6
    for name, w_mk in listed.items():
        named = Installation(pipe=PIPE, surface={"insulation": name})
        stated = Installation(pipe=PIPE, surface={"insulation_conductivity_w_mk": w_mk})
        assert compute_one(named) == compute_one(stated), name


def test_each_wall_conducts_as_the_manual_says():
    listed = in_the_manual("material")
    assert len(listed) == 9
    for name, w_mk in listed.items():
        named = Pipe(outer_diameter_mm=51, wall_mm=2.3, material=name)
        stated = named.replace(wall_conductivity_w_mk=w_mk)
        assert compute_one(Installation(pipe=named, surface={})) == compute_one(
            Installation(pipe=stated, surface={})
        ), name


@pytest.mark.parametrize(("reynolds", "flags"), [(3950, ["low_reynolds"]), (4050, [])])
def test_a_makers_viscosity_gives_the_reynolds_number(reynolds, flags):
    table = [(20, 1040, 3.8, 8, 0.45), (100, 990, 4.0, 2, 0.48)]  # so 4 mm²/s at 60 °C, halfway in the logarithm
    flow_m3h = 3600 * reynolds * 4e-6 * math.pi / 4 * 0.0464
    assert compute_one(Installation(pipe=PIPE, fluid={"table": table}), flow_m3h=flow_m3h)["flags"] == flags
