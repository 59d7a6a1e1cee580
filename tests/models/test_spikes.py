"""The truth is the same series without the spike, or the plain trapezoids of the first edition."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heatclamp.models import Installation, Meter, State
from heatclamp.models.edition import FIRST_EDITION

from cases import PIPE, STANDARD, compute, flags_of, make_samples

INSTALLATIONS = {"bare": Installation(), "pipe": Installation(pipe=PIPE), "surface": STANDARD}
SPIKES = [
    ("flow_m3h", 100),
    ("flow_m3h", -100),
    ("flow_m3h", 200_000),
    ("t_supply_c", 150),
    ("t_supply_c", 0),
    ("t_return_c", 85),
    ("t_return_c", 0.5),
]


def steady(count=12):
    return {"flow_m3h": np.full(count, 5.0), "t_supply_c": np.full(count, 70.0), "t_return_c": np.full(count, 40.0)}


@pytest.mark.parametrize("kind", INSTALLATIONS)
@pytest.mark.parametrize("step_s", [1, 60, 900])
@pytest.mark.parametrize(("column", "value"), SPIKES)
def test_an_isolated_reading_is_flagged_and_books_nothing(kind, step_s, column, value):
    installation, time_s, columns = INSTALLATIONS[kind].replace(max_gap_s=3 * step_s), step_s * np.arange(12), steady()
    clean = compute(installation, time_s, **columns).state.totals
    columns[column][5] = value
    results = compute(installation, time_s, **columns)
    assert [index for index, flags in enumerate(flags_of(results)) if flags] == [5]
    assert np.isnan(results.columns["power_kw"][5])
    totals = results.state.totals
    assert totals.heat_kwh == pytest.approx(clean.heat_kwh, rel=1e-12)
    assert totals.volume_m3 == pytest.approx(clean.volume_m3, rel=1e-12)
    assert totals.cooling_kwh == 0
    assert totals.reverse_volume_m3 == 0
    assert totals.missing_s == 0
    assert totals.invalid_samples == 1


@pytest.mark.parametrize("at", [0, 1, 11])
@pytest.mark.parametrize(("column", "value"), SPIKES)
def test_a_spike_at_either_end_costs_at_most_its_own_step(at, column, value):
    columns = steady()
    clean_kwh = compute(**columns).state.totals.heat_kwh
    columns[column][at] = value
    results = compute(**columns)
    assert results.state.totals.heat_kwh == pytest.approx(clean_kwh * (1 if at == 1 else 10 / 11), rel=1e-12)
    assert results.state.totals.cooling_kwh == results.state.totals.reverse_volume_m3 == 0
    assert any(flags & {"spike", "uneven_start"} for flags in flags_of(results))


def test_a_spike_at_standstill_and_just_after_downtime():
    meter = Meter(Installation())
    state = meter.compute(make_samples(flow_m3h=[5, 5, 0, 0, 100, 0])).state
    assert state.totals.volume_m3 == pytest.approx(7.5 / 3600)
    after = meter.compute(make_samples([100, 101, 102], flow_m3h=[100, 5, 5]), state.interrupted()).state
    assert after.totals.volume_m3 == pytest.approx(12.5 / 3600)


REAL_STEPS = {
    "a pump starts": (1, {"flow_m3h": [0, 0, 0, 15, 15, 15]}, 0),
    "a second pump starts": (1, {"flow_m3h": [0.7, 0.7, 0.7, 15, 15, 15]}, 1),
    "it ramps up": (1, {"flow_m3h": [0.5, 0.5, 3, 9, 15, 15]}, 1),
    "a large one starts": (1, {"flow_m3h": [0, 0, 900, 900, 900, 0]}, 1),
    "only the first tap waits": (1, {"flow_m3h": [0.05, 0.05, 0.9, 0.9, 0.05, 0.05, 0.9, 0.05]}, 1),
    "hot water arrives": (1, {"t_supply_c": [61, 61, 61, 85, 90, 90, 61, 61]}, 1),
    "one slow sample catches a tap": (60, {"flow_m3h": [0.05, 0.05, 0.9, 0.05], "t_return_c": [60, 60, 15, 58]}, 0),
    "or a burner's cycle": (900, {"t_supply_c": [40, 40, 75, 41], "t_return_c": [35, 35, 42, 36]}, 0),
}


@pytest.mark.parametrize("case", REAL_STEPS)
def test_a_real_step_loses_no_energy(case):
    step_s, columns, waiting = REAL_STEPS[case]
    series = make_samples(step_s * np.arange(len(next(iter(columns.values())))), **columns)
    plain, screened = (
        Meter(Installation(max_gap_s=900), *edition).compute(series) for edition in ([FIRST_EDITION], [])
    )
    assert screened.state.totals.heat_kwh == plain.state.totals.heat_kwh
    assert screened.state.totals.volume_m3 == plain.state.totals.volume_m3
    assert screened.state.totals.invalid_samples == waiting


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([1, 1, 1, 30, 100]),
            st.sampled_from([0, 0.5, 5, 5, 5, 100, 3000, -100, np.nan]),
            st.sampled_from([70, 70, 70, 150, 20]),
            st.sampled_from([40, 40, 40, 85]),
        ),
        min_size=2,
        max_size=40,
    ),
    st.integers(1, 7),
)
def test_the_cut_into_batches_changes_no_bit(rows, size):
    steps_s, flow_m3h, supply_c, return_c = np.array(rows).T
    series = make_samples(steps_s.cumsum(), flow_m3h=flow_m3h, t_supply_c=supply_c, t_return_c=return_c)
    meter, state, parts = Meter(Installation()), State(), []
    for start in range(0, len(rows), size):
        parts.append(meter.compute(series[start : start + size], state))
        state = State.from_dict(json.loads(json.dumps(parts[-1].state.as_dict())))
    whole = meter.compute(series)
    assert state == whole.state
    assert [flags for part in parts for flags in flags_of(part)] == flags_of(whole)
    assert [part.running[at] for part in parts for at in range(len(part.valid))] == [
        whole.running[at] for at in range(len(rows))
    ]
