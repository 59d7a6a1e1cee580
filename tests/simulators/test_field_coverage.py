"""Does U hold the truth in a plant room? `make soak ONLY=coverage` runs more of each family."""

from dataclasses import replace

import fluids
import numpy as np
import pytest

from heatclamp.models import Installation, Pipe, Surface
from heatclamp.models.uncertainty import budget
from heatclamp.simulators.pipe_wall import draw_pipe_wall, friction_factor
from heatclamp.simulators.thermal import SurfaceSensor

from installation_families import FAMILIES, errors_percent, summarize_coverage

RUNS = 100


@pytest.mark.long
@pytest.mark.parametrize("name", FAMILIES)
def test_u_holds_the_truth_and_is_not_idle(name):
    covered, rms, u95 = summarize_coverage(errors_percent(family := FAMILIES[name], RUNS))
    assert covered >= 93
    assert u95 <= 3 * rms or family.site.flow_meter.damping_s is None or family.poll_every > 2


def disable(monkeypatch, name):
    if name == "surface correction":
        monkeypatch.setattr("heatclamp.models.corrections.power.water_temperature_c", lambda t_c, *_: t_c)
    elif name == "sampling":
        monkeypatch.setattr("heatclamp.models.integration.energy._sampling_kwh2", lambda *_: ({}, None))
    elif name == "lag terms":
        monkeypatch.setattr(budget, "SOURCES", [source for source in budget.SOURCES if not source.needs_time])
    else:
        term = {"tolerances": "pair_calibration", "contact": "mounting"}[name]
        as_published = [
            replace(source, size=lambda _, size=source.size: size(Installation())) if source.name == term else source
            for source in budget.SOURCES
        ]
        monkeypatch.setattr(budget, "SOURCES", as_published)


@pytest.mark.long
@pytest.mark.parametrize(
    ("part", "name"),
    [
        ("surface correction", "thin insulation on PEX"),
        ("lag terms", "taps, steel"),
        ("lag terms", "taps, damping not stated"),
        ("tolerances", "class B at 5 K"),
        ("contact", "calibrated at 5 K"),
        ("sampling", "taps, polled every 60 s"),
    ],
)
def test_it_fails_without_each_part(monkeypatch, part, name):
    disable(monkeypatch, part)
    assert summarize_coverage(errors_percent(FAMILIES[name], RUNS // 2))[0] < 88


def test_the_shells_delay_as_the_exact_solution_for_a_slab():
    """A thin wall on a wide pipe is a slab. With its inside held, its outside follows a known series."""
    pipe, time_s = Pipe(outer_diameter_mm=2000, wall_mm=3, material="pex"), np.arange(0, 60, 0.02)
    sensor = SurfaceSensor(pipe, Surface(insulation_mm=1000, response_s=0, paste_mm=0), 16, shells=20, film_factor=1e4)
    read_c = sensor.read_c(np.diff(time_s, prepend=0), 20 + 10.0 * (time_s > 0), 1e3 + 0 * time_s, 20 + 0 * time_s)
    odd, fourier = np.arange(1, 200, 2)[:, None], 0.38 / 2.1e6 * (time_s[100:] - 0.01) / 0.003**2
    series = 4 / np.pi * ((-1) ** (odd // 2) / odd * np.exp(-((odd * np.pi / 2) ** 2) * fourier)).sum(axis=0)
    assert read_c[100:] == pytest.approx(30 - 10 * series, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize("name", ["paste, 35/30 °C", "dry, 80/45 °C", "bare, 80/45 °C", "bare, dryer"])
def test_it_fails_without_the_class(name):
    site = FAMILIES[name].site
    unclassed = site.replace(surface=site.surface.replace(mounting=None, contact_percent=0.15))
    assert summarize_coverage(errors_percent(FAMILIES[name], RUNS, unclassed))[0] < 92


@pytest.mark.long
def test_it_fails_if_slow_sensors_are_taken_for_quick_ones():
    site = FAMILIES["paste, taps"].site
    quick = site.replace(surface=site.surface.replace(response_s=4))
    assert summarize_coverage(errors_percent(FAMILIES["paste, taps"], RUNS // 2, quick))[0] < 88


@pytest.mark.parametrize(("inside", "most_percent"), [("treated", 88), ("corroded", 40)])
def test_it_fails_on_a_used_pipe_that_is_taken_for_clean(inside, most_percent):
    family = FAMILIES[f"DN 50, {inside}"]
    taken_for_clean = family.site.replace(pipe=family.site.pipe.replace(inside=None))
    assert summarize_coverage(errors_percent(family, RUNS, taken_for_clean))[0] < most_percent


@pytest.mark.parametrize(("inside", "means_percent"), [("treated", (1.6, 1.1, 0.8)), ("corroded", (5.6, 3.7, 2.6))])
def test_the_simulated_deposits_give_the_worked_mean_errors(inside, means_percent):
    random = np.random.default_rng(0)
    walls = [draw_pipe_wall(inside, random) for _ in range(1000)]
    for bore_mm, mean_percent in zip((28.5, 54.5, 107.1), means_percent, strict=True):
        reynolds = np.array([bore_mm / 1000 * 0.7 / 6e-7])  # 0.7 m/s at 45 °C
        ratios = [wall.reading_ratio(bore_mm, reynolds) for wall in walls]
        assert 100 * (np.mean(ratios) - 1) == pytest.approx(mean_percent, rel=0.15)


def test_the_friction_factor_is_that_of_another_implementation():
    assert friction_factor(np.array([1e5]), 1e-3) == pytest.approx(fluids.Colebrook(1e5, 1e-3), rel=1e-5)
