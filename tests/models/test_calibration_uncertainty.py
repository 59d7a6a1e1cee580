"""What a calibration says of its own uncertainty, against sums by hand and the scatter of many trials."""

import math

import numpy as np
import pytest

from heatclamp.models import Sensor
from heatclamp.models.instruments.in_place import RegisterIntervals, fit_registers
from heatclamp.models.lab.pair_calibration import PairCalibration
from heatclamp.models.lab.transmitter_calibration import TransmitterScale, calibrate_point

BATHS_C = np.array([20.0, 90, 110])
RANGE_C = np.arange(20, 111)
# Three baths fix the parabola, so each one's error acts through its Lagrange polynomial.
WEIGHTS = np.vander(RANGE_C, 3) @ np.linalg.inv(np.vander(BATHS_C, 3))


def perfect_pair(u_reference_k=0.0, u_bath_k=0.0, step_ohm=0.0):
    r_ohm = 100 * (1 + 3.9083e-3 * BATHS_C - 5.775e-7 * BATHS_C**2)
    return PairCalibration(BATHS_C, np.array([r_ohm, r_ohm]), (Sensor(), Sensor()), u_reference_k, u_bath_k, step_ohm)


def test_the_step_of_the_resistance_counts_for_each_sensor():
    u_k = perfect_pair(step_ohm=0.01).u_delta_t_k(np.array([110.0]), np.array([90.0]))
    assert u_k == pytest.approx(math.sqrt(2) * 0.01 / math.sqrt(12) / 0.39083)


def test_the_pairs_term_covers_every_delta_t_in_the_baths_range_and_no_more():
    u_k = np.hypot(0.01 * np.linalg.norm(WEIGHTS[:, None] - WEIGHTS, axis=2), 0.005)
    delta_t_k = np.abs(RANGE_C[:, None] - RANGE_C)
    kelvin, percent = perfect_pair(u_reference_k=0.01, u_bath_k=0.005).budget_term()
    assert (u_k / np.maximum(kelvin, percent / 100 * delta_t_k)).max() == pytest.approx(1, abs=0.01)


def test_a_transmitters_u_joins_its_scatter_and_the_reference():
    point = calibrate_point(
        TransmitterScale(4, 20, 0, 32), [10, 10, 10], [8.98, 9, 9.02], u_reference=0.03, output_step=0.001
    )
    assert point.u95 == pytest.approx(2 * math.hypot(0.04, 0.03))


def stretches(delta_t_k, errors):
    kwh_per_k = np.full(len(delta_t_k), 100.0)
    heat_kwh = kwh_per_k * delta_t_k
    return RegisterIntervals(
        heat_kwh, kwh_per_k / 1.15, kwh_per_k, heat_kwh * (1 + errors), None, np.ones(len(errors), bool)
    )


def test_a_fit_in_place_owns_up_to_a_scatter_that_is_larger_than_assumed():
    rng, delta_t_k = np.random.default_rng(0), np.linspace(10, 40, 28)
    fits = [
        fit_registers(stretches(delta_t_k, rng.normal(0, 0.02, 28)), step_kwh=0).gain_and_offset for _ in range(400)
    ]
    stated = np.mean([fit.covariance.diagonal() for fit in fits], axis=0)
    assert np.sqrt(stated) == pytest.approx(np.std([fit.x for fit in fits], axis=0), rel=0.1)


def test_at_a_single_delta_t_the_gain_stays_unknown():
    fit = fit_registers(stretches(np.full(28, 30.0), np.zeros(28)), step_kwh=0)
    assert fit.gain_and_offset.covariance[0, 0] > 1
