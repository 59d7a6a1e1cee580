import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heatclamp.models import Installation, Sensor
from heatclamp.models.instruments.pt100 import resistance_ohm, temperature_c

from cases import compute_one

IEC_60751 = [(-200, 18.52), (-100, 60.26), (-20, 92.16), (0, 100.0), (50, 119.40), (90, 134.71), (150, 157.33)]


@pytest.mark.parametrize("r0_ohm", [100, 500, 1000])
@pytest.mark.parametrize(("t_c", "r_ohm"), IEC_60751)
def test_the_standard_table(t_c, r_ohm, r0_ohm):
    sensor = Sensor(r0_ohm=r0_ohm)
    assert resistance_ohm(t_c, sensor) * 100 / r0_ohm == pytest.approx(r_ohm, abs=0.005)
    assert temperature_c(r_ohm * r0_ohm / 100, sensor) == pytest.approx(t_c, abs=0.015)


@given(st.floats(-200, 400), st.floats(99, 101), st.floats(3.8e-3, 4e-3), st.floats(-7e-7, 0), st.floats(0, 5))
def test_the_inverse_is_exact(t_c, r0_ohm, a, b, lead_ohm):
    sensor = Sensor(r0_ohm=r0_ohm, a=a, b=b, lead_ohm=lead_ohm)
    assert temperature_c(resistance_ohm(t_c, sensor), sensor) == pytest.approx(t_c, abs=1e-9)


def test_own_coefficients_apply_to_a_resistance_and_to_a_devices_temperature():
    installation = Installation(supply_sensor=Sensor(r0_ohm=100.05, a=3.91e-3, b=-6e-7, lead_ohm=0.2))
    r_ohm = 100.05 * (1 + 3.91e-3 * 90 - 6e-7 * 90**2) + 0.2
    shown_c = np.roots([-5.775e-7, 3.9083e-3, 1 - r_ohm / 100]).min()
    assert shown_c > 90.5
    assert compute_one(installation, t_supply_c=None, r_supply_ohm=r_ohm)["t_supply_c"] == pytest.approx(90, abs=1e-9)
    assert compute_one(installation, t_supply_c=shown_c)["t_supply_c"] == pytest.approx(90, abs=1e-9)


def test_offset_and_curve_are_subtracted():
    installation = Installation(supply_sensor=Sensor(offset_k=0.1), return_sensor=Sensor(curve=[(80, 0.4), (40, 0.2)]))
    assert compute_one(installation)["t_supply_c"] == pytest.approx(89.9)
    assert compute_one(installation)["t_return_c"] == pytest.approx(59.7)
