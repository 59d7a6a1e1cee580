"""Judging an inline heat meter against the permissible errors of EN 1434."""

from typing import Literal

import numpy as np

from .spec import Floats

Verdict = Literal["conforms", "does not conform", "inconclusive"]

_FLOW_SENSOR = {2: (2.0, 0.02), 3: (3.0, 0.05)}


def flow_limit_percent(flow_m3h: Floats, qp_m3h: float, accuracy_class: int) -> Floats:
    """Class 2: 2 + 0.02·q_p/q. Class 3: 3 + 0.05·q_p/q. Both at most 5."""
    base, slope = _FLOW_SENSOR[accuracy_class]
    return np.minimum(base + slope * qp_m3h / flow_m3h, 5.0)


def temperature_limit_percent(delta_t_k: Floats, min_delta_t_k: float) -> Floats:
    """The pair's 0.5 + 3·Δt_min/Δt and the calculator's 0.5 + Δt_min/Δt; below Δt_min, as at Δt_min."""
    return 1.0 + 4 * min_delta_t_k / np.maximum(np.abs(delta_t_k), min_delta_t_k)


def verdict(error: float, u95: float, limit: float) -> Verdict:
    if abs(error) + u95 <= limit:
        return "conforms"
    return "does not conform" if abs(error) - u95 > limit else "inconclusive"
