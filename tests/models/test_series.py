"""`heat` and `Samples` with what analysts hold. An hour of 15 m³/h at 90/60 °C is 515.18 kWh by IAPWS-IF97."""

import pickle
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest

from heatclamp.models import HeatWarning, Installation, Meter, Samples, heat

KW = 515.18
SECONDS = np.arange(0, 3601, 300)
# The clocks go forward in the middle of this hour.
ZONED = [
    (datetime(2026, 3, 29, 0, 30, tzinfo=UTC) + timedelta(seconds=int(s))).astimezone(ZoneInfo("Europe/Vienna"))
    for s in SECONDS
]
NAIVE = [datetime(2026, 1, 15) + timedelta(seconds=int(s)) for s in SECONDS]
TIMES = {
    "list of integers": SECONDS.tolist(),
    "datetimes": NAIVE,
    "datetimes with a zone": ZONED,
    "durations": [timedelta(seconds=int(s)) for s in SECONDS],
    "numpy in minutes": np.array(NAIVE, "datetime64[m]"),
    "numpy in nanoseconds": np.array(NAIVE, "datetime64[ns]"),
    "list of numpy's": list(np.array(NAIVE, "datetime64[s]")),
    "pandas": pd.Series(NAIVE),
    "pandas with a zone": pd.Series(ZONED),
    "pandas index": pd.DatetimeIndex(ZONED),
    "pandas durations": pd.to_timedelta(SECONDS, "s"),
    "list of pandas'": list(pd.Series(ZONED)),
    "polars": pl.Series(NAIVE),
    "polars with a zone": pl.Series(ZONED),
    "polars integers": pl.Series(SECONDS),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", TIMES)
def test_times_of_any_kind_give_the_hour(kind):
    assert heat(TIMES[kind], 15, 90, 60).heat_kwh == pytest.approx(KW, rel=1e-4)
    samples = Samples(TIMES[kind], flow_m3h=[15] * 13, t_supply_c=90, t_return_c=pl.Series([60] * 13))
    totals = Meter(Installation(max_gap_s=600)).compute(samples).state.totals
    assert totals.heat_kwh == pytest.approx(KW, rel=1e-4)


def test_dates_are_times():
    assert heat([date(2026, 1, day) for day in (1, 2, 3)], 15, 90, 60).heat_kwh == pytest.approx(48 * KW, rel=1e-4)


@pytest.mark.parametrize(
    "column",
    [list, pl.Series, lambda values: pd.Series(values, dtype="Int64"), lambda values: pd.Series(values, dtype=object)],
)
def test_a_missing_reading_is_an_invalid_sample(column):
    totals = heat(SECONDS, column([15] * 6 + [None] + [15] * 6), 90, 60)
    assert (totals.samples, totals.invalid_samples) == (12, 1)


def test_the_gap_limit_follows_the_steps_unless_it_is_stated():
    with_gap = np.append(SECONDS, SECONDS + 3600 + 1800)
    assert heat(with_gap, 15, 90, 60).missing_s == 1800
    jittered = 60 * np.arange(61) + np.random.default_rng(1).uniform(-0.5, 0.5, 61)
    assert heat(jittered, 15, 90, 60).missing_s == 0
    assert heat([0, 30, 60, 90, 180, 210], 15, 90, 60).missing_s == 90  # as in every release
    with pytest.warns(HeatWarning, match="60.0 min of 60.0 min were not integrated.*gap limit of 60 s"):
        heat(SECONDS, 15, 90, 60, Installation(max_gap_s=60))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((SECONDS, 15, 363.15, 333.15), "13 of 13 samples are invalid"),
        ((SECONDS, np.nan, 90, 60), "not_a_number"),
        (([], [], [], []), "no time"),
    ],
)
def test_a_zero_is_never_silent(arguments, cause):
    with pytest.warns(HeatWarning, match=cause):
        assert heat(*arguments).heat_kwh == 0


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"time_s": SECONDS[::-1]}, "time_s must not decrease, and does at index 1"),
        ({"time_s": 1_768_435_200_000 + 1000 * SECONDS}, "time_s is too large for seconds"),
        ({"time_s": pd.Series([*NAIVE[:-1], None])}, "time_s must be finite"),
        ({"time_s": [*NAIVE[:-1], ZONED[-1]]}, "time_s mixes times with and without a zone"),
        ({"time_s": list(map(str, NAIVE))}, "time_s must hold seconds or datetimes"),
        ({"flow_m3h": [15, 15]}, "flow_m3h has 2 values, and time_s has 13"),
        ({"flow_m3h": pl.Series(NAIVE)}, "flow_m3h holds times"),
        ({"t_supply_c": ["hot"] * 13}, "t_supply_c must hold numbers"),
        ({"t_return_c": pd.DataFrame({"a": SECONDS, "b": SECONDS})}, "t_return_c must be one column"),
        ({"t_return_c": None}, "t_return_c is None"),
        ({"installation": "site.toml"}, "installation must be an Installation"),
    ],
)
def test_wrong_input_names_its_argument(wrong, message):
    with pytest.raises(ValueError, match=message):
        heat(**{"time_s": SECONDS, "flow_m3h": 15, "t_supply_c": 90, "t_return_c": 60} | wrong)


def test_results_and_meters_can_be_pickled():
    meter = Meter(Installation(pipe={"outer_diameter_mm": 51, "wall_mm": 2.3}, surface={}))
    samples = Samples(range(20), flow_m3h=15, t_supply_c=np.linspace(80, 90, 20), t_return_c=60)
    results = pickle.loads(pickle.dumps(meter.compute(samples)))
    again = pickle.loads(pickle.dumps(meter)).compute(samples)
    assert results.budget_kw(19) == again.budget_kw(19) == meter.compute(samples).budget_kw(19)
