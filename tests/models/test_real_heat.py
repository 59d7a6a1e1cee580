"""Real heat is booked, and what is rejected shows in the voided time and in U. The truth is the plain trapezoid."""

import json
import math

import numpy as np
import pytest

from heatclamp.models import Installation, Meter, Samples, State, Totals
from heatclamp.models.edition import FIRST_EDITION, THIRD_EDITION
from heatclamp.models.flags import FLAG_BITS, VOIDING_FLAGS
from heatclamp.storage.store.tables.serialization import pack_totals, unpack_totals

from cases import PIPE, compute, make_samples

KWH_PER_M3 = 515.18 / 15  # at 90/60 °C


def draws(step_s, seed):
    """Return twenty draws of hot water on a pipe that cools in between, with sensors in the water."""
    random = np.random.default_rng(seed)
    length_s, delay_s, ramp_s = random.uniform((step_s, 0, 0.1), (60, 3, 4))
    supply_tau_s, return_tau_s = random.uniform(1, 6, 2)
    idle_m3h, idle_return_c = random.choice([0, 0.06]), random.choice([22, 50])
    time_s = np.arange(0, 20 * 607, step_s, dtype=float)
    cycle_s = (time_s - 100) % 607

    def warmth(tau_s):
        rise = 1 - np.exp(-np.clip(cycle_s - delay_s, 0, length_s) / tau_s)
        return rise * np.exp(-np.maximum(cycle_s - delay_s - length_s, 0) / 60)

    opening = np.minimum(cycle_s / ramp_s, 1) * (cycle_s < length_s)
    return Samples(
        time_s,
        flow_m3h=idle_m3h + 1.5 * opening,
        t_supply_c=22 + 48 * warmth(supply_tau_s),
        t_return_c=idle_return_c + (15 - idle_return_c) * warmth(return_tau_s),
    )


def heat_kwh(samples, *edition):
    return Meter(Installation(pipe=PIPE), *edition).compute(samples).state.totals.heat_kwh


@pytest.mark.parametrize("step_s", [1, 2, 5, 10, 20])
def test_draws_on_a_cooled_pipe_are_exact(step_s):
    for seed in range(60):
        samples = draws(step_s, seed)
        assert heat_kwh(samples) == pytest.approx(heat_kwh(samples, FIRST_EDITION), rel=1e-12), seed


def test_edition_3_loses_some_of_them():
    series = [draws(1, seed) for seed in range(60)]
    assert any(heat_kwh(samples, THIRD_EDITION) < 0.99 * heat_kwh(samples, FIRST_EDITION) for samples in series)


@pytest.mark.parametrize(("counted_m3h", "booked_m3h"), [(30, 30), (5, 5)])
def test_the_register_decides_on_a_single_high_flow(counted_m3h, booked_m3h):
    flow_m3h, true_m3h = np.full((2, 9), 5.0)
    flow_m3h[4], true_m3h[4] = 30, counted_m3h
    totals = compute(flow_m3h=flow_m3h, own_m3=100 + true_m3h.cumsum() / 3600).state.totals
    assert totals.volume_m3 == pytest.approx((7 * 5 + booked_m3h) / 3600)


def test_u_covers_single_samples_that_were_real_after_all():
    flow_m3h = np.full(3601, 5.0)
    flow_m3h[30::60] = 30
    totals = compute(flow_m3h=flow_m3h).state.totals
    lost_kwh = 60 * 25 / 3600 * KWH_PER_M3
    assert totals.heat_kwh == pytest.approx(5 * KWH_PER_M3, rel=1e-4)
    assert totals.voided_s == {"spike": 60}
    assert totals.budget_kwh("heat")["rejected"] == pytest.approx(lost_kwh / math.sqrt(3), rel=1e-4)
    assert totals.heat_u95_kwh > lost_kwh


def test_a_confirmed_jump_is_neither_voided_time_nor_in_u():
    totals = compute(flow_m3h=[0.7, 0.7, 0.7, 15, 15, 15]).state.totals
    assert totals.voided_s == {}
    assert "rejected" not in totals.terms


@pytest.mark.parametrize(
    ("flag", "length_s", "variance_kwh2", "missing_s"),
    [("poor_signal", 30, (515.18 * 30 / 3600) ** 2 / 3, 0), ("no_reply", 30, 0, 0), ("poor_signal", 90, 0, 91)],
)
def test_a_step_across_rejected_readings_is_in_u_or_missing(flag, length_s, variance_kwh2, missing_s):
    time_s = np.arange(400.0)
    flow_m3h = np.where(time_s < 50, 15.0, 0)
    flags = FLAG_BITS[flag] * ((time_s >= 200) & (time_s < 200 + length_s))
    clean = compute(time_s=time_s, flow_m3h=flow_m3h).state.totals
    samples = make_samples(time_s, flow_m3h=flow_m3h)
    totals = Meter(Installation()).compute(Samples(**vars(samples) | {"flags": flags})).state.totals
    assert totals.voided_s == {flag: length_s}
    assert totals.missing_s == missing_s
    assert totals.heat_sampling_kwh2 - clean.heat_sampling_kwh2 == pytest.approx(variance_kwh2, rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_the_cut_into_batches_changes_no_bit_of_the_account(seed):
    random = np.random.default_rng(seed)
    count = 400
    flags = random.choice([0, FLAG_BITS["poor_signal"], FLAG_BITS["no_reply"]], count, p=[0.8, 0.15, 0.05])
    flow_m3h = random.choice([0, 0.4, 2.5, 5, 100], count, p=[0.1, 0.1, 0.1, 0.65, 0.05])
    samples = Samples(
        86_000 + random.choice([1.001, 7, 30], count).cumsum(),
        flow_m3h=flow_m3h,
        t_supply_c=random.choice([70.0, 20, 120], count, p=[0.8, 0.15, 0.05]),
        t_return_c=random.choice([40.0, 85], count, p=[0.9, 0.1]),
        own_m3=50 + flow_m3h.cumsum() / 3600,
        flags=flags,
    )
    meter, state, pieces = Meter(Installation()), State(), []
    size = 1 + seed
    for start in range(0, count, size):
        results = meter.compute(samples[start : start + size], state)
        state = State.from_dict(json.loads(json.dumps(results.state.as_dict())))
        pieces += [results.running[index] for index in range(len(results.valid))]
    whole = meter.compute(samples)
    assert whole.state.totals.voided_s.keys() == {"poor_signal", "no_reply", "spike"}
    assert state == whole.state
    assert pieces == [whole.running[index] for index in range(count)]


def test_every_voiding_flag_has_its_code_in_the_store():
    totals = Totals(voided_s={flag: 1.5 + place for place, flag in enumerate(VOIDING_FLAGS)})
    assert unpack_totals(pack_totals(totals)) == totals
