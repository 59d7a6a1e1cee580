import csv
import json
import math
from datetime import datetime
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heatclamp.models import Installation, Meter, State, heat
from heatclamp.models.flags import FLAG_BITS

from cases import PIPE, STANDARD, compute, make_samples
from prerequisites import reference_data

NAN = math.nan
KWH_PER_S = 515.180 / 3600  # 15 m³/h at 90/60 °C


def test_the_worked_two_hours():
    time_s = np.concatenate((np.arange(3601), 3600 + np.arange(3601)))
    totals = heat(time_s, 15, 90, np.repeat([85, 60], 3601))
    assert totals.heat_kwh == pytest.approx(599.977, abs=5e-4)
    assert totals.heat_u95_kwh == pytest.approx(12.300, abs=1e-3)
    assert totals.volume_m3 == pytest.approx(30)


def test_a_period_takes_its_uncertainty_from_the_sums_of_each_term():
    running = compute(Installation(max_gap_s=3600), [0, 3600, 3600, 7200], t_return_c=[88, 88, 60, 60]).running
    second_hour = running[3] - running[1]
    assert 100 * second_hour.heat_u95_kwh / second_hour.heat_kwh == pytest.approx(2.031, abs=6e-4)
    assert running[3].heat_u95_kwh - running[1].heat_u95_kwh < 0.97 * second_hour.heat_u95_kwh


def test_a_real_substation():
    with reference_data("recordings/predist_substation.csv").open() as file:
        rows = list(csv.DictReader(file))
    totals = heat(
        [datetime.fromisoformat(row["ts"] + "Z").timestamp() for row in rows],
        [float(row["p_net_meter_flow"]) / 1000 for row in rows],
        [float(row["p_net_supply_temperature"]) for row in rows],
        [float(row["p_net_return_temperature"]) for row in rows],
        Installation(max_gap_s=3000),
    )
    assert totals.samples == 72
    assert round(totals.heat_kwh, 2) == 1284.37


def test_heat_cooling_and_reverse_flow_are_kept_apart():
    cooling = heat([0, 60], 15, 60, 90, Installation(flow_sensor_in="supply"))
    assert cooling.cooling_kwh == pytest.approx(60 * KWH_PER_S)
    assert cooling.heat_kwh == pytest.approx(0)
    assert cooling.heat_u95_kwh == pytest.approx(0)
    assert cooling.cooling_u95_kwh == pytest.approx(0.02031 * cooling.cooling_kwh, rel=1e-3)
    backwards = heat([0, 60], -15, 90, 60)
    assert backwards.as_dict() == dict.fromkeys(backwards.as_dict(), 0) | {"reverse_volume_m3": 0.25, "samples": 2}


def test_short_holes_are_spanned_and_long_ones_are_missing():
    totals = heat([0, 30, 60, 90, 121, 131], [15, NAN, 15, NAN, 15, 15], 90, 60)
    assert totals.heat_kwh == pytest.approx(70 * KWH_PER_S)
    assert totals.missing_s == pytest.approx(61)
    assert totals.samples == 4
    assert totals.invalid_samples == 2


def test_a_gap_shows_as_missing_while_it_lasts():
    results = compute(None, [0, 10, 20, 50, 90, 100], flow_m3h=[NAN, NAN, 15, NAN, NAN, 15])
    assert results.running.columns()["missing_s"].tolist() == [0, 10, 20, 20, 90, 100]
    assert results.settled.tolist() == [True, True, True, False, True, True]


def test_downtime_is_never_integrated_however_short():
    meter = Meter(Installation())
    state = meter.compute(make_samples([0, 10])).state
    totals = meter.compute(make_samples([12, 22]), state.interrupted()).state.totals
    assert totals.heat_kwh == pytest.approx(20 * KWH_PER_S)
    assert totals.missing_s == pytest.approx(2)


def test_a_term_that_is_removed_keeps_what_it_has_added():
    state = Meter(Installation(budget={"extra": {"glycol": {"percent": 5}}})).compute(make_samples([0, 10])).state
    totals = Meter(Installation()).compute(make_samples([20, 30]), state).state.totals
    assert totals.heat_terms_kwh["glycol"] == pytest.approx(0.05 * 15 * KWH_PER_S)


@pytest.mark.parametrize("time_s", [[1, 0], [0, NAN], [0, math.inf]])
def test_time_must_run_forwards(time_s):
    with pytest.raises(ValueError, match="sort the samples"):
        heat(time_s, 15, 90, 60)


def rough_series(seed, count):
    """Gaps, faults, standstill, cooling, reverse and frozen flow, fast changes, and a counter."""
    random = np.random.default_rng(seed)
    time_s = 1.7e9 + np.cumsum(random.choice([0.3, 1, 7, 100], count, p=[0.3, 0.45, 0.2, 0.05]))
    flow_m3h = np.repeat(random.choice([0, 0.2, 15, 14, -1], count), 8)[:count]
    flow_m3h[random.random(count) < 0.15] = NAN
    return make_samples(
        time_s,
        flow_m3h=flow_m3h,
        t_supply_c=np.repeat(random.choice([90, 60, 50], count), 11)[:count] + random.normal(0, 0.01, count),
        sound_speed_m_s=random.normal(1553, 20, count),
        counter_m3=100 + (time_s - 1.7e9) / 300,
        flags=(random.random(count) < 0.02) * FLAG_BITS["poor_signal"],
    )


@given(st.integers(0, 2**32), st.sets(st.integers(1, 199), max_size=30))
def test_any_cut_into_batches_gives_the_same_results(seed, cuts):
    meter = Meter(STANDARD.replace(checks={"frozen_after_s": 8, "frozen_voids": True}))
    series = rough_series(seed, 200)
    whole = meter.compute(series)
    state, parts = State(), []
    for start, stop in pairwise([0, *sorted(cuts), 200]):
        parts.append(meter.compute(series[start:stop], state))
        state = State.from_dict(json.loads(json.dumps(parts[-1].state.as_dict(), allow_nan=False)))  # as stored
    assert state.totals.as_dict() == pytest.approx(whole.state.totals.as_dict(), rel=1e-12, abs=0)
    assert np.concatenate([part.flags for part in parts]).tolist() == whole.flags.tolist()
    for name, column in whole.running.columns().items():
        assert np.concatenate([part.running.columns()[name] for part in parts]) == pytest.approx(column, rel=1e-12)


def test_the_rough_series_moves_every_total():
    totals = [Meter(STANDARD).compute(rough_series(seed, 200)).state.totals.as_dict() for seed in range(5)]
    assert all(any(total[name] for total in totals) for name in totals[0])


any_number = st.one_of(st.floats(), st.floats(-50, 250), st.sampled_from([0.0, 60.0, 1e308, -1e308, 5e-324]))


@given(
    st.lists(st.tuples(*[any_number] * 5), min_size=2, max_size=20),
    st.sampled_from([Installation(), Installation(pipe=PIPE), STANDARD]),
    st.sampled_from(["flow_m3h", "mass_flow_kg_s"]),
)
def test_no_reading_puts_nan_into_a_total(rows, installation, flow_column):
    flow, supply, return_, sound_speed, counter = zip(*rows, strict=True)
    columns = {"flow_m3h": None, flow_column: flow, "sound_speed_m_s": sound_speed, "counter_m3": counter}
    results = compute(installation, t_supply_c=supply, t_return_c=return_, **columns)
    json.dumps(results.state.as_dict(), allow_nan=False)
    assert all(np.isfinite(column).all() for column in results.running.columns().values())
    assert all((np.isfinite(column) == results.valid).all() for column in results.columns.values())
