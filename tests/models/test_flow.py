import math

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

from heatclamp.models import FlowMeter, Installation, Pipe, Transit
from heatclamp.models.instruments.flow import profile_factor

from cases import PIPE, compute, compute_one, flags_of

TRANSIT = Installation(
    pipe=PIPE, flow_meter=FlowMeter(transit=Transit(wedge_sound_speed_m_s=2500, wedge_angle_deg=30, delay_us=20))
)


def corrected(flow_m3h, **meter):
    return compute_one(Installation(pipe=PIPE, flow_meter=meter), flow_m3h=flow_m3h)["flow_m3h"]


@pytest.mark.parametrize(
    "survey", [{"outer_diameter_mm": 60}, {"circumference_mm": 60 * math.pi}, {"oval_axes_mm": (72, 50)}]
)
def test_three_ways_to_survey_a_pipe(survey):
    assert Pipe(wall_mm=2.5, **survey).bore_m == pytest.approx(0.055)


def test_a_meters_volume_flow_gets_no_second_profile_factor():
    assert corrected(15) == 15


def test_a_meter_set_up_with_another_bore():
    assert corrected(15, inner_diameter_mm=50) == pytest.approx(15 * 0.861184)  # (46.4/50)²


def test_zero_then_curve_then_cutoff():
    meter = {"zero_offset_m3h": 0.2, "curve": [(2, 4), (10, -2)], "cutoff_m3h": 0.5}
    assert corrected(6.2, **meter) == pytest.approx(6 / 1.01)
    assert corrected(20.2, **meter) == pytest.approx(20 / 0.98)  # level beyond the last point
    assert corrected(-1.8, **meter) == pytest.approx(-2 / 1.04)
    assert [corrected(flow_m3h, **meter) for flow_m3h in (0.71, -0.3)] == [0, 0]


def test_transducers_mounted_backwards():
    assert flags_of(compute(flow_m3h=-15)) == [{"reverse_flow"}]
    assert compute_one(Installation(flow_meter={"reversed": True}), flow_m3h=-15) == compute_one()


def test_profile_factor():
    at_4000 = 1 / (1.119 - 0.011 * math.log10(4000))
    expected = [0.75, 0.75, (0.75 + at_4000) / 2, at_4000, 0.9398]
    assert profile_factor(np.array([0, 2000, 3000, 4000, 1e5])) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize(("reynolds", "factor"), [(1000, 0.75), (3000, 0.838230), (1e5, 0.939850)])
@pytest.mark.parametrize("sign", [1, -1])
def test_flow_from_transit_times(reynolds, factor, sign):
    """Worked backwards by hand from a chosen Re, which needs no iteration."""
    viscosity, density = (PropsSI(key, "T", 333.15, "P", 16e5, "IF97::Water") for key in "VD")
    velocity_m_s = sign * reynolds * viscosity / density / 0.0464
    difference_s = velocity_m_s / factor * 2 * 63e-6 / 5000
    sample = compute_one(TRANSIT, flow_m3h=None, transit_difference_s=difference_s, transit_time_s=83e-6)
    assert sample["flow_m3h"] == pytest.approx(velocity_m_s * math.pi / 4 * 0.0464**2 * 3600, rel=5e-6)


def test_a_transit_time_within_the_delay_is_invalid():
    results = compute(TRANSIT, flow_m3h=None, transit_difference_s=5e-8, transit_time_s=[20e-6, 0, np.nan])
    assert flags_of(results) == [{"flow_out_of_range"}, {"flow_out_of_range"}, {"not_a_number"}]
