"""Each figure against sums that are written out here, with CoolProp's water."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from heatclamp.models import Installation, Meter, Samples, State, heat
from heatclamp.models.operation.figures import Contract, Figures
from heatclamp.models.operation.hourly import HourlyFigures
from heatclamp.models.operation.signature import heat_signature, student_t_95

from logs import power_kw

HOUR_MS = 3_600_000


def hours_of(time_s, flow, supply, return_, cuts=(), offset_ms=0, max_gap_s=60, from_ms=-(2**62)):
    columns = np.broadcast_arrays(*(np.asarray(column, float) for column in (time_s, flow, supply, return_)))
    samples = Samples(columns[0], flow_m3h=columns[1], t_supply_c=columns[2], t_return_c=columns[3])
    meter, state, hours = Meter(Installation(max_gap_s=max_gap_s)), State(), []
    hourly = HourlyFigures(from_ms, 2**62, lambda _: offset_ms)
    for start, stop in zip([0, *cuts], [*cuts, len(samples)], strict=True):
        state = (results := meter.compute(samples[start:stop], state)).state
        hours += hourly.feed((1000 * samples.time_s[start:stop]).astype(np.int64), results)
    return dict([*hours, *hourly.finish()])


TIME_S = np.arange(0, 3 * 3600 + 1, 10.0)
FLOW, SUPPLY, RETURN = 10 + 6 * np.sin(TIME_S / 1500), 85 + 5 * np.cos(TIME_S / 900), 50 + 8 * np.sin(TIME_S / 1400)


def test_means_are_weighted_by_volume_and_peaks_are_of_the_clocks_windows():
    figures = Figures.merge(hours_of(TIME_S, FLOW, SUPPLY, RETURN).values())
    kw = power_kw(FLOW, SUPPLY, RETURN)
    m3, kwh = (np.trapezoid(values, TIME_S) / 3600 for values in (FLOW, kw))
    assert figures.t_supply_mean_c == pytest.approx(np.trapezoid(FLOW * SUPPLY, TIME_S) / 3600 / m3, abs=1e-9)
    assert figures.t_return_mean_c == pytest.approx(np.trapezoid(FLOW * RETURN, TIME_S) / 3600 / m3, abs=1e-9)
    assert abs(figures.t_return_mean_c - RETURN.mean()) > 1
    assert figures.m3_per_mwh == pytest.approx(1000 * m3 / kwh, rel=1e-5)
    needed_m3 = np.trapezoid(kw / (kw / FLOW / (SUPPLY - RETURN) * 40), TIME_S) / 3600
    assert figures.excess_volume_m3(40) == pytest.approx(m3 - needed_m3)
    for peak, values, steps in (
        (figures.power_15min, kw, 90),
        (figures.power_60min, kw, 360),
        (figures.flow_15min, FLOW, 90),
        (figures.flow_60min, FLOW, 360),
    ):
        means = [np.trapezoid(values[at : at + steps + 1]) / steps for at in range(0, len(values) - 1, steps)]
        assert peak.value == pytest.approx(max(means), rel=1e-5)
        assert peak.start_ms == 10_000 * steps * np.argmax(means)
    assert [figures.hours_above(limit) for limit in (1, min(figures.hourly_kw), 1e4)] == [3, 2, 0]
    window = slice(at := figures.power_15min.start_ms // 10_000, at + 91)
    alone = heat(TIME_S[window], FLOW[window], SUPPLY[window], RETURN[window])
    assert figures.power_15min.u95 == pytest.approx(4 * alone.heat_u95_kwh, rel=1e-4)


def test_a_flows_uncertainty_leaves_out_the_thermometers():
    """The published terms of the flow, and that of the integration."""
    peak = hours_of(TIME_S[:361], 15, 62, 60)[0].flow_60min
    u_percent = np.hypot.reduce([1 / 3**0.5, 0.278, 0.1 / 3**0.5, 0.5, 0.5 / 3**0.5, 0.104])
    assert peak.value == pytest.approx(15, rel=1e-3)
    assert peak.u95 == pytest.approx(15 * 2 * u_percent / 100, rel=1e-3)


def test_a_blip_is_no_peak():
    time_s = np.arange(3601.0)
    figures = hours_of(time_s, np.where(abs(time_s - 1000) < 1.5, 24, 12), 90, 60)[0]
    assert figures.power_15min.value == pytest.approx(power_kw(12, 90, 60) * (1 + 3 / 900), rel=1e-4)


@pytest.mark.parametrize(("missing_s", "counts"), [(80, True), (100, False)])
def test_a_window_with_much_missing_time_does_not_count(missing_s, counts):
    time_s = TIME_S[(TIME_S <= 1200) | (1200 + missing_s <= TIME_S)][:350]
    peak = hours_of(time_s, np.where(abs(time_s - 1350) <= 450, 15, 10), 90, 60)[0].flow_15min
    assert peak.value == pytest.approx(15 if counts else 10, rel=0.01)
    assert (peak.start_ms == 900_000) == counts


def test_samples_an_hour_apart_tell_of_no_quarter_and_cooling_is_negative():
    figures = Figures.merge(hours_of(3600 * np.arange(4), 10, 6, 12, max_gap_s=4000).values())
    assert figures.power_15min is None
    assert figures.power_60min.value == pytest.approx(power_kw(10, 6, 12), rel=1e-4)
    assert figures.delta_t_mean_k == pytest.approx(-6)
    assert figures.excess_volume_m3(8) == pytest.approx(30 / 4)


def test_heating_and_cooling_do_not_cancel_in_a_mean_but_do_in_a_peak():
    time_s = 60 * np.arange(61)
    figures = hours_of(time_s, 10, np.where(time_s < 1800, 45, 25), 35)[0]
    assert figures.delta_t_mean_k is None
    assert figures.m3_per_mwh is None
    assert figures.excess_volume_m3(9) is None
    assert abs(figures.power_60min.value) < 0.1 * abs(figures.power_15min.value)


def test_no_peak_begins_before_the_time_asked_for():
    figures = Figures.merge(hours_of(TIME_S, 20 - TIME_S / 1000, 90, 60, from_ms=60_000).values())
    assert figures.power_15min.start_ms == HOUR_MS // 4
    assert figures.power_60min.start_ms == HOUR_MS


def test_hours_follow_a_zone_that_is_half_an_hour_off():
    assert list(hours_of(TIME_S[:400], 10, 90, 60, offset_ms=19_800_000)) == [-HOUR_MS // 2, HOUR_MS // 2]


def test_standing_water_has_no_mean_temperature():
    values = hours_of(TIME_S[:361], 0, 40, 30)[0].values(Contract(capacity_kw=5))
    assert [values[name] for name in ("t_return_mean_c", "m3_per_mwh", "peak_60min_kw", "hours_above_capacity")] == [
        None,
        None,
        0,
        0,
    ]


@given(st.sets(st.integers(1, len(TIME_S) - 1), max_size=6), st.integers(0, 1000), st.integers(0, 40))
def test_the_cut_into_batches_changes_no_figure(cuts, first_void, voids):
    flow = FLOW.copy()
    flow[first_void : first_void + voids] = np.nan
    whole, cut = (
        Figures.merge(hours_of(TIME_S, flow, SUPPLY, RETURN, boundaries).values()) for boundaries in ((), sorted(cuts))
    )
    assert cut.values(contract := Contract(capacity_kw=400, target_delta_t_k=30)) == pytest.approx(
        whole.values(contract) | {"t_outdoor_mean_c": None}
    )
    assert cut.measured_s == pytest.approx(whole.measured_s)


def days(t_c, kw):
    return [Figures(86_400, 24 * p, outdoor_c_s=86_400 * t, outdoor_s=86_400) for t, p in zip(t_c, kw, strict=True)]


def test_the_signature_finds_the_bend_and_scipys_line():
    t_c = np.random.default_rng(1).uniform(-5, 22, 120)
    kw = 20 + 12 * np.maximum(15 - t_c, 0) + np.random.default_rng(2).normal(0, 5, 120)
    signature = heat_signature(days(t_c, kw), -12, 0)
    line = stats.linregress(t_c[t_c < 15], kw[t_c < 15])
    assert signature.balance_c == pytest.approx(15, abs=0.3)
    assert signature.base_kw == pytest.approx(20, abs=2)
    assert signature.design_kw == pytest.approx(line.intercept - 12 * line.slope, rel=0.005)


@pytest.mark.long
@pytest.mark.parametrize("correlation", [0, 0.6])
def test_the_design_days_interval_holds_it_about_95_times_in_100_if_the_line_never_drifts(correlation, monkeypatch):
    for name in ("_DRIFT_DOWN", "_DRIFT_UP", "_STEEPENING_PER_K"):
        monkeypatch.setattr(f"heatclamp.models.operation.signature.{name}", 0)
    rng, hits = np.random.default_rng(3), 0
    for _ in range(300):
        t_c, noise = 2 + 7 * np.sin(np.arange(31) / 3 + rng.uniform(0, 6)), rng.normal(0, 8, 31)
        for day in range(1, 30):
            noise[day] = correlation * noise[day - 1] + (1 - correlation**2) ** 0.5 * noise[day]
        signature = heat_signature(days(t_c[:30], 10 * (18 - t_c[:30]) + noise[:30]), -12, 0)
        hits += abs(300 + noise[30] - signature.design_kw) <= signature.design_u95_kw
    assert 0.92 <= hits / 300 <= 0.99


@pytest.mark.parametrize(
    ("t_c", "slope", "refusal"),
    [
        (np.linspace(-10, 10, 6), 10, "too few days"),
        (np.linspace(2, 6, 20), 10, "too narrow"),
        (np.linspace(4, 12, 20), 10, "too far"),
        (np.linspace(23, 46, 20), 3, "too warm"),
        (np.linspace(-10, 10, 20), 0, "no dependence"),
    ],
)
def test_the_signature_refuses_what_the_days_do_not_show(t_c, slope, refusal):
    signature = heat_signature(days(t_c, 200 - slope * t_c), -12, 0.02)
    assert signature.refusal == refusal
    assert signature.design_kw is None


def test_students_factor():
    freedoms = np.array([3, 5, 12, 200])
    assert list(map(student_t_95, freedoms)) == pytest.approx(stats.t.ppf(0.975, freedoms), rel=0.002)
