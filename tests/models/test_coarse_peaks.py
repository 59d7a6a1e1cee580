"""Samples that lie further apart than a window say nothing of its peak."""

import numpy as np
import pytest

from heatclamp.models import Installation
from heatclamp.models.operation.figures import Figures
from heatclamp.models.operation.hourly import HourlyFigures

from cases import compute


@pytest.mark.parametrize(
    ("step_s", "peaks_kw"),
    [(900, [515.18, 515.18]), (1200, [None, 515.18]), (3600, [None, 515.18]), (4800, [None, None])],
)
def test_a_peak_needs_samples_that_are_no_further_apart_than_its_window(step_s, peaks_kw):
    time_s, hourly = step_s * np.arange(6), HourlyFigures(0, 2**62, lambda _: 0)
    hours = [*hourly.feed(1000 * time_s, compute(Installation(max_gap_s=5000), time_s)), *hourly.finish()]
    values = Figures.merge(figures for _, figures in hours).values()
    assert [values["peak_15min_kw"], values["peak_60min_kw"]] == pytest.approx(peaks_kw, abs=0.005)


@pytest.mark.parametrize(
    ("step_s", "has_counter", "expected"),
    [(60, False, [False, False]), (300, False, [True, False]), (900, False, [True, True]), (900, True, [False, False])],
)
def test_a_peak_from_few_samples_and_no_counter_is_marked(step_s, has_counter, expected):
    time_s, hourly = np.arange(0, 7201, step_s), HourlyFigures(0, 2**62, lambda _: 0)
    counter = {"flow_m3h": None, "volume_m3": time_s / 240} if has_counter else {}
    results = compute(Installation(max_gap_s=5000), time_s, **counter)
    hours = [*hourly.feed(1000 * time_s, results), *hourly.finish()]
    values = Figures.merge(figures for _, figures in hours).values()
    assert [values["peak_15min_is_coarse"], values["peak_60min_is_coarse"]] == expected
