"""The terms that only a changing load has. Those of lag keep their sign. All sizes are our assumptions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..corrections.lag import UNKNOWN_DAMPING_S
from ..corrections.lag_results import Lags
from ..corrections.power import OperatingPoint
from ..edition import SECOND, THIRD
from ..installation import Installation
from ..spec import Floats
from .term import ROOT_3, Law, Size, Source

_RESPONSE_TOLERANCE_S = 4.0  # half-widths
_WALL_TOLERANCE = 0.3
_SLOWEST_RESPONSE_S = 30.0
_STATE_DAMPING = "Set the flow meter's damping to 0, and state flow_meter.damping_s"
_IMMERSE = "Put the sensors in the water, where no wall delays them"
_POLL_FASTER = "Poll more often than the load changes (interval_s)"

Kelvin = Callable[[Lags], Floats]


def _law(of: Kelvin, divisor: float) -> Law:
    def law(point: OperatingPoint) -> Floats:
        if point.lags is None:
            return np.zeros(len(point.power_kw))
        return of(point.lags) * (point.kw_per_k / divisor)

    return law


def _of_surface(
    basis: str, of: Kelvin, noise: Kelvin | None = None, divisor: float = ROOT_3
) -> Callable[[Installation], Size | None]:
    """For an error of Δt, given as a half-width in K, that only sensors on the surface have."""
    size = Size(
        "rectangular", "assumed", basis, law=_law(of, divisor), is_signed=True, noise=noise and _law(noise, divisor)
    )
    return lambda own: size if own.has_surface_sensor else None


def _response(index: int, own: Installation) -> Size | None:
    """The second edition's, which trusts the default time constant."""
    basis = f"±{_RESPONSE_TOLERANCE_S:g} s of the sensor's response"
    return _of_surface(basis, lambda lags: _RESPONSE_TOLERANCE_S * lags[:2][index].slope_k_s)(own)


def _slow_response(index: int, own: Installation) -> Size | None:
    """Unless it is a foil or its response is stated, a sensor may be much slower than the default."""
    surface = (own.supply_side, own.return_side)[index].surface
    tolerance_s = _RESPONSE_TOLERANCE_S
    if surface and surface.mounting != "foil" and "response_s" not in surface.model_fields_set:
        tolerance_s = _SLOWEST_RESPONSE_S - surface.response_s
    return _of_surface(
        f"±{tolerance_s:g} s of the sensor's response",
        lambda lags: tolerance_s * lags[:2][index].per_response_k_s,
        noise=lambda lags: tolerance_s * lags[:2][index].noise.per_response_k_s,
    )(own)


_wall = _of_surface(
    f"±{100 * _WALL_TOLERANCE:g} % of the wall's lag",
    lambda lags: _WALL_TOLERANCE * (lags.supply.wall_k - lags.return_.wall_k),
)
_film = _of_surface(
    "±100 % of what a film below Re 10⁴ adds to it", lambda lags: lags.supply.film_k - lags.return_.film_k
)
_remainder = _of_surface(
    "u = the lag's second order, which is not undone",
    lambda lags: lags.supply.rest_k - lags.return_.rest_k,
    noise=lambda lags: np.hypot(lags.supply.noise.rest_k, lags.return_.noise.rest_k),
    divisor=1,
)
_whole = _of_surface(
    "±100 % of the lag, which is not undone",
    lambda lags: np.where(lags.is_undone, 0.0, lags.supply.whole_k - lags.return_.whole_k),
    noise=lambda lags: np.hypot(lags.supply.noise.whole_k, lags.return_.noise.whole_k),
)


def _left_in(own: Installation) -> Size | None:
    """The second edition undoes all of it or none."""
    return _whole(own) if own.flow_meter.damping_s is None else None


def _noise(own: Installation) -> Size | None:
    """It belongs to one sample's power, and averages out of the energy."""

    def noise_k(lags: Lags) -> Floats:
        supply, return_ = lags.supply.noise, lags.return_.noise
        read_k = np.hypot(supply.read_k, return_.read_k)
        if not lags.is_undone.any():
            return read_k
        return np.where(lags.is_undone, np.hypot(supply.undone_k, return_.undone_k), read_k)

    if not own.has_surface_sensor:
        return None
    basis = "u = the readings' noise, as undoing the lag amplifies it"
    return Size("normal", "assumed", basis, law=_law(noise_k, 1), summed=lambda point: np.zeros(len(point.power_kw)))


def _damping(own: Installation) -> Size | None:
    if own.flow_meter.damping_s is not None:
        return None

    def law(point: OperatingPoint) -> Floats:
        if point.flow_slope_m3h_s is None:
            return np.zeros(len(point.power_kw))
        return UNKNOWN_DAMPING_S * point.flow_slope_m3h_s * point.heat_coefficient_kwh_m3k * point.delta_t_k / ROOT_3

    basis = f"±{UNKNOWN_DAMPING_S:g} s of the flow meter's damping"
    return Size("rectangular", "assumed", basis, law=law, is_signed=True)


_source = partial(Source, acts_on="power", since_edition=SECOND, needs_time=True)
_SUPPLY = _source("lag_supply", "Lag of the supply sensor", size=partial(_response, 0), cures=(_IMMERSE,))
_RETURN = _source("lag_return", "Lag of the return sensor", size=partial(_response, 1), cures=(_IMMERSE,))
_LEFT_IN = _source("lag_left_in", "Lag that is not undone", size=_left_in, cures=(_STATE_DAMPING, _IMMERSE))
SOURCES = (
    replace(_SUPPLY, until_edition=SECOND),
    replace(_SUPPLY, since_edition=THIRD, size=partial(_slow_response, 0)),
    replace(_RETURN, until_edition=SECOND),
    replace(_RETURN, since_edition=THIRD, size=partial(_slow_response, 1)),
    _source("lag_wall", "Lag of the wall", size=_wall, cures=(_IMMERSE,)),
    _source("lag_film", "Lag of the film", size=_film, cures=(_IMMERSE,)),
    _source("lag_remainder", "Remaining lag", size=_remainder, cures=(_IMMERSE,)),
    replace(_LEFT_IN, until_edition=SECOND),
    replace(_LEFT_IN, since_edition=THIRD, size=_whole),
    _source("flow_damping", "Damping of the flow meter", size=_damping, cures=(_STATE_DAMPING,)),
    _source("noise", "Noise of the readings", size=_noise, since_edition=THIRD),
    # No error of the power. `integrate` sums it as a variance of the energy.
    _source("sampling", "Sampling", size=lambda _: None, cures=(_POLL_FASTER,)),
)
