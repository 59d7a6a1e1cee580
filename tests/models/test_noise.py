"""Undoing the lag must not make heat of noise."""

import numpy as np
import pytest

from heatclamp.models import Meter, Samples

from installation_families import stated_installation


def noisy(supply_c, return_c, noise_k, step_k, step_s=1):
    """Six hours at 1.2 m³/h in DN 25. The return has the room's temperature, so that the surface loses nothing."""
    site = stated_installation().replace(surface={"ambient_c": return_c, "mounting": "foil"})
    time_s = np.arange(0, 21_600.1, step_s)
    read_c = np.array([[supply_c], [return_c]]) + np.random.default_rng(0).normal(0, noise_k, (2, len(time_s)))
    if step_k:
        read_c = step_k * np.round(read_c / step_k)
        site = site.replace(supply_sensor={"step_k": step_k}, return_sensor={"step_k": step_k})
    return Meter(site).compute(Samples(time_s, flow_m3h=1.2 + 0 * time_s, t_supply_c=read_c[0], t_return_c=read_c[1]))


@pytest.mark.parametrize(
    ("noise_k", "step_k", "step_s"), [(0.05, 0, 1), (0.05, 0, 0.5), (0.05, 0, 5), (0.02, 1 / 16, 1)]
)
def test_water_that_circulates_unused_makes_little_heat(noise_k, step_k, step_s):
    totals = noisy(50, 50, noise_k, step_k, step_s).state.totals
    print(4 * totals.heat_kwh)
    assert 4 * max(totals.heat_kwh, totals.cooling_kwh) <= 2


def test_a_samples_u_holds_the_noise_and_the_energys_does_not():
    results, quiet = noisy(35, 30, 0.05, 0), noisy(35, 30, 0, 0)
    off_kw = results.columns["power_kw"] - quiet.columns["power_kw"]
    assert 0.93 <= np.mean(np.abs(off_kw) <= results.columns["power_u95_kw"]) <= 0.995
    totals, truth = results.state.totals, quiet.state.totals
    assert totals.heat_kwh == pytest.approx(truth.heat_kwh, rel=1e-3)
    assert totals.heat_u95_kwh < 1.15 * truth.heat_u95_kwh
