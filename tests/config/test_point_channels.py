"""What a point takes from its channels, as docs/site-file.md has it."""

import math

import numpy as np
import pytest

from heatclamp.common.errors import InputError
from heatclamp.config import load_site, setup_from_json, setup_to_json
from heatclamp.models import Meter

from cases import flags_of, make_samples

PROFILE = """name = "a meter"
renewal_s = 0
[channels]
flow = { address = 0, unit = "m3/h", counter = "volume" }
volume = { address = 2, unit = "m3" }
other_volume = { address = 4, unit = "m3" }
energy = { address = 6, unit = "kWh" }
coarse_flow = { address = 8, type = "u16", scale = 0.5, unit = "m3/h" }
t_supply = { address = 9, type = "i16", scale = 0.1, unit = "C" }
t_return = { address = 10, type = "i16", scale = 0.1, unit = "C" }
"""
SITE = """[site]
name = "north"
[buses.field]
url = "tcp://127.0.0.1:1"
[devices.meter]
bus = "field"
profile = "meter.toml"
[points.p]
supply = "meter.t_supply"
return = "meter.t_return"
"""


@pytest.fixture
def load_point(tmp_path):
    def setup_with(more="", flow="flow"):
        (tmp_path / "meter.toml").write_text(PROFILE)
        (tmp_path / "site.toml").write_text(f'{SITE}flow = "meter.{flow}"\n{more}')
        return load_site(tmp_path / "site.toml").point("p")

    return setup_with


def test_the_steps_of_integer_registers_go_into_the_budget(load_point):
    results = Meter(load_point(flow="coarse_flow").installation).compute(make_samples())
    u_kw = results.contributions_kw[results.terms.index("resolution"), 0]
    assert u_kw == pytest.approx(515.18 * math.hypot(0.1 / 30, 0.1 / 30, 0.5 / 15) / math.sqrt(12), rel=1e-4)


@pytest.mark.parametrize(
    ("flow", "more", "flags"),
    [("flow", "", {"frozen"}), ("flow", "checks.frozen_voids = false", {"unchanging"}), ("coarse_flow", "", set())],
)
def test_a_flow_that_repeats_for_a_quarter_of_an_hour_is_void_unless_it_has_a_step(load_point, flow, more, flags):
    raised = flags_of(Meter(load_point(more, flow).installation).compute(make_samples(60 * np.arange(17))))
    assert raised[14] == set()
    assert raised[16] == flags


@pytest.mark.parametrize(
    ("more", "counter"),
    [
        ("", ("meter", "volume")),
        ('counter = "meter.other_volume"', ("meter", "other_volume")),
        ("counter = false", None),
        ("flow_meter.reversed = true", None),  # its forward counter then stands still
    ],
)
def test_the_counter_is_the_flows_own_unless_the_point_says_otherwise(load_point, more, counter):
    assert load_point(more).sources.get("counter_m3") == counter


@pytest.mark.parametrize(
    ("more", "key"),
    [
        ("flow_meter.rollover_m3 = 100", "rollover_m3"),
        ('reference = "meter.energy"\nreference_volume = "meter.flow"', "reference_volume"),
    ],
)
def test_a_key_that_does_not_fit_its_channel_is_refused(load_point, more, key):
    with pytest.raises(InputError, match=key):
        load_point(more)


@pytest.mark.parametrize(("more", "is_assumed"), [("", True), (", wall_tolerance_mm = 0.05", False)])
def test_a_recording_remembers_whether_the_walls_tolerance_was_stated(load_point, more, is_assumed):
    setup = load_point(f"pipe = {{ outer_diameter_mm = 51, wall_mm = 2.3{more} }}")
    caution = setup_from_json(setup_to_json(setup)).premises.caution()
    assert ("pipe.wall_tolerance_mm" in caution.keys) == is_assumed
