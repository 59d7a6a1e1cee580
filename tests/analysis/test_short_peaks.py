"""Short peaks, the design flow, and advice that can be followed."""

from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import polars as pl
import pytest

from heatclamp.analysis import InputError, budget, read
from heatclamp.models import Installation, Meter, Samples
from heatclamp.models.operation.short_peaks import ShortPeakFinder

from browser import document_text
from sites import invoke, invoke_json

KWH_PER_M3 = 46.3  # at 65/25 °C with the flow measured in the return, from the steam tables


def write_log(path, step_s, flow_m3h, supply_c=65.0, return_c=25.0, **more):
    times = [datetime(2026, 1, 5) + timedelta(seconds=step_s * index) for index in range(len(flow_m3h))]
    pl.DataFrame({"time": times, "flow [m3/h]": flow_m3h, "supply": supply_c, "return": return_c, **more}).write_csv(
        path
    )
    return path


@pytest.fixture
def taps(tmp_path):
    """An hour in which a tap draws 48 kW for 11 samples, every three minutes."""
    is_open = np.isin(np.arange(3601) % 180, range(100, 111))
    return write_log(tmp_path / "taps.csv", 1, is_open * 48 / KWH_PER_M3)


def test_a_draw_of_ten_seconds_is_found(taps, tmp_path):
    asked = invoke_json("replay", taps, "--peak-window", "10s")
    assert asked["peak_15min_kw"] == pytest.approx(48 * 11 / 180, rel=0.01)
    assert asked["short_peak"]["power_kw"] == pytest.approx(48, rel=0.005)
    assert asked["short_peak"]["flow_m3h"] == pytest.approx(48 / KWH_PER_M3)
    assert read(taps).peak("10s").power_kw == asked["short_peak"]["power_kw"]
    assert read(taps).peak(timedelta(minutes=1)).power_kw == pytest.approx(48 * 11 / 60, rel=0.005)
    invoke("replay", taps, "-o", tmp_path / "report.html")
    assert "Over 10 s, the highest power was 4" in document_text(tmp_path / "report.html")


def test_a_steady_load_shows_no_short_peak_unasked_and_coarse_samples_give_none(tmp_path):
    steady = write_log(tmp_path / "steady.csv", 30, np.full(121, 2.0))
    assert invoke_json("replay", steady, "-o", tmp_path / "report.html")["short_peak"] is None
    assert "there is no peak over 10 s" in " ".join(invoke_json("replay", steady, "--peak-window", 10)["warnings"])
    with pytest.raises(InputError, match="further apart"):
        read(steady).peak(10)


@pytest.mark.parametrize("seed", range(5))
def test_the_peak_is_that_of_a_search_by_brute_force_however_the_batches_are_cut(seed):
    rng = np.random.default_rng(seed)
    time_s = np.cumsum(rng.integers(1, 6, 300)).astype(float)
    time_s[150:] += 500  # a gap
    samples = Samples(time_s, flow_m3h=rng.uniform(1, 2, 300), t_supply_c=65, t_return_c=25)
    meter, state, finder = Meter(Installation()), None, ShortPeakFinder(20)
    for start, stop in pairwise([0, *sorted(rng.choice(np.arange(1, 300), 30, replace=False)), 300]):
        results = meter.compute(samples[start:stop], state)
        state = results.state
        finder.feed((1000 * time_s[start:stop]).astype(int), results, np.ones(stop - start, bool))
    mean_m3h = (samples.flow_m3h[1:] + samples.flow_m3h[:-1]) / 2
    mean_m3h[149] = np.nan
    by_second = np.lib.stride_tricks.sliding_window_view(np.repeat(mean_m3h, np.diff(time_s).astype(int)), 20)
    assert finder.result().flow_m3h == pytest.approx(np.nanmean(by_second[np.isnan(by_second).sum(1) <= 2], 1).max())


def test_a_sizing_gives_the_design_flow(tmp_path):
    outdoor_c = np.repeat(np.linspace(8, -4, 11), 24)[:241]
    log = write_log(tmp_path / "days.csv", 3600, 6 * (18 - outdoor_c) / KWH_PER_M3, **{"outdoor [°C]": outdoor_c})
    result = invoke_json("replay", log, "--design-outdoor", -12)
    assert result["sizing"]["design_flow_m3h"] == pytest.approx(6 * 30 / KWH_PER_M3, rel=0.03)
    assert "At the Δt of the colder days, 40 K, that takes about 3.9" in result["sizing"]["answer"]


def test_for_cooling_nothing_is_asked_for_that_would_not_help(tmp_path):
    chiller = write_log(tmp_path / "chiller.csv", 300, np.full(25, 10.0), 6.0, 12.0)
    assert invoke_json("replay", chiller, "--capacity", 100)["sizing"]["lacking"] == []
    on_pipe = Installation(pipe={"outer_diameter_mm": 60.3, "wall_mm": 2.9}, flow_meter={"zero_stability_m_s": 0.015})

    def advice(installation, *load):
        return " ".join(each["change"] for each in budget(installation, *load).improvements)

    assert "in-place" in advice(on_pipe.replace(straight_run_d=10), 2, 70, 60)
    assert "in-place" not in advice(on_pipe.replace(straight_run_d=10), 2, 6, 12)
    in_place = {"flow_gain": 1, "delta_t_offset_k": 0, "gain_u_percent": 1, "offset_u_k": 0.05}
    assert "calibrate zero" in advice(on_pipe, 2, 70, 60)
    assert "calibrate zero" not in advice(on_pipe.replace(in_place=in_place), 2, 70, 60)
