"""The terms that only a changing load has. Those of lag keep their sign. All sizes are our assumptions."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..corrections.lag import UNKNOWN_DAMPING_S
from ..corrections.power import Lags, OperatingPoint
from ..edition import FIRST
from ..installation import Installation
from ..spec import Floats
from .term import ROOT_3, Law, Size, Source

_RESPONSE_TOLERANCE_S = 4.0  # half-widths
_WALL_TOLERANCE = 0.3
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


_RESPONSE = f"±{_RESPONSE_TOLERANCE_S:g} s of the sensor's response"
_supply = _of_surface(_RESPONSE, lambda lags: _RESPONSE_TOLERANCE_S * lags.supply.slope_k_s)
_return = _of_surface(_RESPONSE, lambda lags: _RESPONSE_TOLERANCE_S * lags.return_.slope_k_s)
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
    noise=lambda lags: np.sqrt(lags.supply.rest_noise_k**2 + lags.return_.rest_noise_k**2),
    divisor=1,
)
_whole = _of_surface(
    "±100 % of the lag, which is not undone",
    lambda lags: lags.supply.whole_k - lags.return_.whole_k,
    noise=lambda lags: np.sqrt(lags.supply.whole_noise_k**2 + lags.return_.whole_noise_k**2),
)


def _left_in(own: Installation) -> Size | None:
    return _whole(own) if own.flow_meter.damping_s is None else None


def _damping(own: Installation) -> Size | None:
    if own.flow_meter.damping_s is not None:
        return None

    def law(point: OperatingPoint) -> Floats:
        if point.flow_slope_m3h_s is None:
            return np.zeros(len(point.power_kw))
        return UNKNOWN_DAMPING_S * point.flow_slope_m3h_s * point.heat_coefficient_kwh_m3k * point.delta_t_k / ROOT_3

    basis = f"±{UNKNOWN_DAMPING_S:g} s of the flow meter's damping"
    return Size("rectangular", "assumed", basis, law=law, is_signed=True)


_source = partial(Source, acts_on="power", since_edition=FIRST + 1, needs_time=True)
SOURCES = (
    _source("lag_supply", "Lag of the supply sensor", size=_supply, cures=(_IMMERSE,)),
    _source("lag_return", "Lag of the return sensor", size=_return, cures=(_IMMERSE,)),
    _source("lag_wall", "Lag of the wall", size=_wall, cures=(_IMMERSE,)),
    _source("lag_film", "Lag of the film", size=_film, cures=(_IMMERSE,)),
    _source("lag_remainder", "Remaining lag", size=_remainder, cures=(_IMMERSE,)),
    _source("lag_left_in", "Lag that is not undone", size=_left_in, cures=(_STATE_DAMPING, _IMMERSE)),
    _source("flow_damping", "Damping of the flow meter", size=_damping, cures=(_STATE_DAMPING,)),
    # No error of the power. `integrate` sums it as a variance of the energy.
    _source("sampling", "Sampling", size=lambda _: None, cures=(_POLL_FASTER,)),
)
