"""Judging an inline heat meter against the permissible errors of EN 1434."""

from typing import Literal

import numpy as np

from ..spec import Floats

Verdict = Literal["conforms", "does not conform", "inconclusive"]

_FLOW_SENSOR = {1: (1.0, 0.01, 3.5), 2: (2.0, 0.02, 5.0), 3: (3.0, 0.05, 5.0)}
IN_SERVICE = 2  # times the limits of a new meter


def flow_limit_percent(flow_m3h: Floats, qp_m3h: float, accuracy_class: int) -> Floats:
    """Class 1: 1 + 0.01·q_p/q, at most 3.5. Class 2: 2 + 0.02·q_p/q. Class 3: 3 + 0.05·q_p/q. Both at most 5."""
    base, slope, most = _FLOW_SENSOR[accuracy_class]
    return np.minimum(base + slope * qp_m3h / flow_m3h, most)


def temperature_limit_percent(delta_t_k: Floats, min_delta_t_k: float) -> Floats:
    """The pair's 0.5 + 3·Δt_min/Δt and the calculator's 0.5 + Δt_min/Δt; below Δt_min, as at Δt_min."""
    return 1.0 + 4 * min_delta_t_k / np.maximum(np.abs(delta_t_k), min_delta_t_k)


def verdict(error: float, u95: float, limit: float) -> Verdict:
    if abs(error) + u95 <= limit:
        return "conforms"
    return "does not conform" if abs(error) - u95 > limit else "inconclusive"
