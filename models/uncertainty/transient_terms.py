"""The terms that only a changing load has: lag, damping, noise and sampling.

Those of lag keep their sign, so that they cancel over a load cycle as the errors do. All sizes are our assumptions.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import any_true
from ..corrections.lag import UNKNOWN_DAMPING_S
from ..corrections.lag_results import Lags
from ..corrections.power import OperatingPoint
from ..edition import FOURTH_EDITION, SECOND_EDITION, THIRD_EDITION
from ..installation import Installation
from ..spec import Floats
from .term import ROOT_3, ErrorSource, TermFormula, TermSize

REJECTED_TERM = "rejected"
_RESPONSE_TOLERANCE_S = 4.0  # half-widths
_WALL_TOLERANCE = 0.3
_MAX_RESPONSE_S = 30.0
_STATE_DAMPING = "Set the flow meter's damping to 0, and state flow_meter.damping_s"
_IMMERSE = "Put the sensors in the water, where no wall delays them"
_MEND_SPIKES = "Find the cause of the spikes, in the wires, the shielding or the transducers' coupling"
_POLL_FASTER = "Poll more often than the load changes (interval_s)"

DeltaTError = Callable[[Lags], Floats]  # gives an error of Δt at each sample, in K


def _formula_in_kw(error_k: DeltaTError, divisor: float) -> TermFormula:
    """Turn an error of Δt into a standard uncertainty of the power."""

    def formula(point: OperatingPoint) -> Floats:
        if point.lags is None:
            return np.zeros(len(point.power_kw))
        return error_k(point.lags) * (point.kw_per_k / divisor)

    return formula


def _surface_size(
    basis: str, error_k: DeltaTError, noise: DeltaTError | None = None, divisor: float = ROOT_3
) -> Callable[[Installation], TermSize | None]:
    """Return the size function for an error of Δt that only sensors on the surface have, from its half-width in K."""
    size = TermSize(
        "rectangular",
        "assumed",
        basis,
        formula=_formula_in_kw(error_k, divisor),
        is_signed=True,
        noise=noise and _formula_in_kw(noise, divisor),
    )
    return lambda installation: size if installation.has_surface_sensor else None


def _response_size(index: int, installation: Installation) -> TermSize | None:
    """Return the second edition's size of one sensor's lag, which trusts the default time constant."""
    basis = f"±{_RESPONSE_TOLERANCE_S:g} s of the sensor's response"
    return _surface_size(basis, lambda lags: _RESPONSE_TOLERANCE_S * lags[:2][index].slope_k_s)(installation)


def _slow_response_size(index: int, installation: Installation) -> TermSize | None:
    """Return the size of one sensor's lag.

    Unless it is a foil or its response is stated, a sensor may be much slower than the default.
    """
    surface = (installation.supply_side, installation.return_side)[index].surface
    tolerance_s = _RESPONSE_TOLERANCE_S
    if surface and surface.mounting != "foil" and "response_s" not in surface.model_fields_set:
        tolerance_s = _MAX_RESPONSE_S - surface.response_s
    return _surface_size(
        f"±{tolerance_s:g} s of the sensor's response",
        lambda lags: tolerance_s * lags[:2][index].per_response_k_s,
        noise=lambda lags: tolerance_s * lags[:2][index].noise.per_response_k_s,
    )(installation)


_wall_size = _surface_size(
    f"±{100 * _WALL_TOLERANCE:g} % of the wall's lag",
    lambda lags: _WALL_TOLERANCE * (lags.supply.wall_k - lags.return_.wall_k),
)
_film_size = _surface_size(
    "±100 % of what a film below Re 10⁴ adds to it", lambda lags: lags.supply.film_k - lags.return_.film_k
)
_remainder_size = _surface_size(
    "u = the lag's second order, which is not undone",
    lambda lags: lags.supply.remainder_k - lags.return_.remainder_k,
    noise=lambda lags: np.hypot(lags.supply.noise.remainder_k, lags.return_.noise.remainder_k),
    divisor=1.0,
)
_whole_lag_size = _surface_size(
    "±100 % of the lag, which is not undone",
    lambda lags: np.where(lags.is_undone, 0.0, lags.supply.total_k - lags.return_.total_k),
    noise=lambda lags: np.hypot(lags.supply.noise.total_k, lags.return_.noise.total_k),
)


def _lag_left_in_size(installation: Installation) -> TermSize | None:
    """Return the second edition's size of the lag that is not undone. That edition undoes all of it or none."""
    return _whole_lag_size(installation) if installation.flow_meter.damping_s is None else None


def _noise_size(installation: Installation) -> TermSize | None:
    """Return the size of the readings' noise, which is in one sample's power and averages out of the energy."""

    def noise_k(lags: Lags) -> Floats:
        supply, return_ = lags.supply.noise, lags.return_.noise
        reading_k = np.hypot(supply.reading_k, return_.reading_k)
        if not any_true(lags.is_undone):
            return reading_k
        return np.where(lags.is_undone, np.hypot(supply.undone_k, return_.undone_k), reading_k)

    if not installation.has_surface_sensor:
        return None
    basis = "u = the readings' noise, as undoing the lag amplifies it"
    return TermSize(
        "normal",
        "assumed",
        basis,
        formula=_formula_in_kw(noise_k, 1.0),
        summand=lambda point: np.zeros(len(point.power_kw)),
    )


def _damping_size(installation: Installation) -> TermSize | None:
    """Return the size of the flow meter's damping, if the site file does not state it."""
    if installation.flow_meter.damping_s is not None:
        return None

    def formula(point: OperatingPoint) -> Floats:
        if point.flow_slope_m3h_s is None:
            return np.zeros(len(point.power_kw))
        return UNKNOWN_DAMPING_S * point.flow_slope_m3h_s * point.heat_coefficient_kwh_m3k * point.delta_t_k / ROOT_3

    basis = f"±{UNKNOWN_DAMPING_S:g} s of the flow meter's damping"
    return TermSize("rectangular", "assumed", basis, formula=formula, is_signed=True)


_source = partial(ErrorSource, acts_on="power", since_edition=SECOND_EDITION, needs_time=True)
_SUPPLY = _source("lag_supply", "Lag of the supply sensor", size=partial(_response_size, 0), removed_by=(_IMMERSE,))
_RETURN = _source("lag_return", "Lag of the return sensor", size=partial(_response_size, 1), removed_by=(_IMMERSE,))
_LEFT_IN = _source(
    "lag_left_in", "Lag that is not undone", size=_lag_left_in_size, removed_by=(_STATE_DAMPING, _IMMERSE)
)
SOURCES = (
    replace(_SUPPLY, until_edition=SECOND_EDITION),
    replace(_SUPPLY, since_edition=THIRD_EDITION, size=partial(_slow_response_size, 0)),
    replace(_RETURN, until_edition=SECOND_EDITION),
    replace(_RETURN, since_edition=THIRD_EDITION, size=partial(_slow_response_size, 1)),
    _source("lag_wall", "Lag of the wall", size=_wall_size, removed_by=(_IMMERSE,)),
    _source("lag_film", "Lag of the film", size=_film_size, removed_by=(_IMMERSE,)),
    _source("lag_remainder", "Remaining lag", size=_remainder_size, removed_by=(_IMMERSE,)),
    replace(_LEFT_IN, until_edition=SECOND_EDITION),
    replace(_LEFT_IN, since_edition=THIRD_EDITION, size=_whole_lag_size),
    _source("flow_damping", "Damping of the flow meter", size=_damping_size, removed_by=(_STATE_DAMPING,)),
    _source("noise", "Noise of the readings", size=_noise_size, since_edition=THIRD_EDITION),
    # Sampling is no error of the power, so it has no size. `integrate` sums it as a variance of the energy.
    _source("sampling", "Sampling", size=lambda _: None, removed_by=(_POLL_FASTER,)),
    # Nor has this one a size. `account_for_voids` sums it.
    _source(
        REJECTED_TERM,
        "Rejected readings",
        size=lambda _: None,
        removed_by=(_MEND_SPIKES,),
        since_edition=FOURTH_EDITION,
    ),
)
