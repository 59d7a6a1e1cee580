"""The uncertainty of sums and differences of points."""

import math
from dataclasses import replace

import numpy as np
import pytest

from heatclamp.models import Installation, Meter, Totals, heat
from heatclamp.models.operation.balance import BalanceItem, Kit, sum_balance
from heatclamp.simulators.as_built import draw_as_built
from heatclamp.simulators.heat_network import network_load
from heatclamp.simulators.loads import constant_load
from heatclamp.simulators.plant import Plant

from installation_families import stated_installation

IMMERSED = Installation(flow_meter={"accuracy_percent": 2, "damping_s": 0})
KIT = Kit("one make", "water", "m.flow", "m.supply", "m.return")


def day(flow_m3h, supply_c, return_c, installation=IMMERSED):
    return heat(range(0, 86_401, 60), flow_m3h, supply_c, return_c, installation=installation)


PLANT, STATION = day(30, 85, 50), day(10, 82, 52)


def network(plant_make="one make", sign=-1):
    stations = [BalanceItem(f"box{n}", "p", sign, KIT, STATION) for n in range(3)]
    return [BalanceItem("plant", "p", 1, KIT._replace(flow_meter_make=plant_make), PLANT), *stations]


def test_the_worked_example():
    assert sum_balance(network())[:2] == pytest.approx((4163.42, 841.11), abs=0.02)
    assert sum_balance(network(sign=1)[1:])[:2] == pytest.approx((24_795.82, 552.46), abs=0.02)
    assert sum_balance(network()[:1])[:2] == pytest.approx((28_959.24, 890.17), abs=0.02)


def test_a_make_that_is_not_known_takes_the_larger_result():
    assert sum_balance(network("another")).u95_kwh == pytest.approx(sum_balance(network("")).u95_kwh)
    assert sum_balance(network("another")).u95_kwh > 1000
    assert sum_balance(network("", sign=1)).u95_kwh == pytest.approx(sum_balance(network(sign=1)).u95_kwh)


def test_a_sites_own_term_takes_the_larger_result():
    first, second = (Totals(heat_kwh=100, heat_terms_kwh={"own": kwh}) for kwh in (3, 4))
    results = [
        sum_balance([BalanceItem("a", "p", 1, KIT, first), BalanceItem("b", "p", sign, KIT, second)]).u95_kwh
        for sign in (1, -1)
    ]
    assert results == pytest.approx([14, 10])


def test_a_shared_instrument_shares_its_errors():
    def difference(**other):
        return sum_balance(
            [BalanceItem("a", "p", 1, KIT, PLANT), BalanceItem("a", "q", -1, KIT._replace(**other), PLANT)]
        )

    assert difference().u95_kwh == pytest.approx(0, abs=1e-4)
    own_pair = difference(supply_channel="x.1", return_channel="x.2").budget_kwh
    assert "hydraulic" not in own_pair
    assert own_pair["pair_drift"] == pytest.approx(PLANT.heat_terms_kwh["pair_drift"] * 2**0.5)
    assert "pair_drift" not in difference(flow_channel="x.3").budget_kwh


def test_cooling_is_negative_and_a_common_factor_cancels_in_it():
    chiller = day(30, 6, 12)
    result = sum_balance([BalanceItem("a", "p", 1, KIT, PLANT), BalanceItem("b", "p", 1, KIT, chiller)])
    assert result.kwh == pytest.approx(PLANT.heat_kwh - chiller.cooling_kwh)
    assert result.budget_kwh["integration"] / result.kwh == pytest.approx(
        PLANT.heat_terms_kwh["integration"] / PLANT.heat_kwh
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("old", [{0}, {1}, {1, 2, 3}, {0, 1, 2, 3}])
def test_hours_without_terms_are_on_the_safe_side(sign, old):
    shares = network("another", sign)
    without_terms = [
        share._replace(totals=Totals(heat_kwh=share.totals.heat_kwh), without_terms_u95_kwh=share.totals.heat_u95_kwh)
        if at in old
        else share
        for at, share in enumerate(shares)
    ]
    assert sum_balance(shares).u95_kwh < sum_balance(without_terms).u95_kwh <= 890.2 + 3 * 254.3


def holds_the_loss(seed):
    """A plant and two to five stations, each built with errors of its own. Meters of one make share half of theirs."""
    random, time_s, loss_kw = np.random.default_rng(seed), np.arange(0, 601.0, 60), 15
    site = stated_installation(
        accuracy_percent=2, tolerance=["calibrated", "A"][seed % 2], mounting=["foil", "paste", "dry"][seed % 3]
    )
    loads = [constant_load(random.uniform(0.1, 0.3), 82, random.uniform(35, 60)) for _ in range(random.integers(2, 6))]
    builds = [
        draw_as_built(site.replace(flow_meter={"accuracy_percent": 0, "damping_s": 0}), 10 * seed + at)
        for at in range(len(loads) + 1)
    ]
    stations = [(load, built.pipe) for load, (built, _) in zip(loads, builds[1:], strict=True)]
    loads.insert(0, network_load(stations, builds[0][0].pipe, loss_kw, site.pressure_bar))
    of_make, shares = dict(zip("AB", random.normal(0, 1, 2), strict=True)), []
    for at, (load, (built, flaws)) in enumerate(zip(loads, builds, strict=True)):
        make = random.choice(["A", "B"])
        error_percent = 2 / math.sqrt(3) * (of_make[make] + random.normal()) / math.sqrt(2)
        trace = Plant(built, load, replace(flaws, flow_percent=flaws.flow_percent + error_percent), seed).advance(
            time_s
        )
        totals = Meter(site).compute(trace.samples()).state.totals
        shares.append(BalanceItem(str(at), "p", -1 if at else 1, KIT._replace(flow_meter_make=make), totals))
    result = sum_balance(shares)
    return abs(result.kwh - loss_kw / 6) / result.u95_kwh


@pytest.mark.long
def test_u_holds_the_true_loss_of_simulated_networks():
    errors = np.array([holds_the_loss(seed) for seed in range(300)])
    print(np.mean(errors <= 1), np.sqrt(np.mean(errors**2)))
    assert np.mean(errors <= 1) >= 0.93
    assert np.sqrt(np.mean(errors**2)) > 0.35  # it would be 0.5 for a U that is just right
