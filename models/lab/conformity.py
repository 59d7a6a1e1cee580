"""The permissible errors of a heat meter by EN 1434, and the verdict on an inline meter."""

from typing import Literal

import numpy as np

from ..spec import Floats

Verdict = Literal["conforms", "does not conform", "inconclusive"]

_FLOW_LIMITS_BY_CLASS = {1: (1.0, 0.01, 3.5), 2: (2.0, 0.02, 5.0), 3: (3.0, 0.05, 5.0)}
IN_SERVICE_FACTOR = 2  # a meter in service may err by this many times the limits of a new one


def flow_limit_percent(flow_m3h: Floats, qp_m3h: float, accuracy_class: int) -> Floats:
    """Return the permissible error of a new meter's flow sensor.

    Class 1: 1 + 0.01·q_p/q, at most 3.5. Class 2: 2 + 0.02·q_p/q. Class 3: 3 + 0.05·q_p/q. Both at most 5.
    """
    base, slope, maximum = _FLOW_LIMITS_BY_CLASS[accuracy_class]
    return np.minimum(base + slope * qp_m3h / flow_m3h, maximum)


def temperature_limit_percent(delta_t_k: Floats, min_delta_t_k: float) -> Floats:
    """Return the permissible error of a new meter's sensor pair and calculator together.

    The pair has 0.5 + 3·Δt_min/Δt, and the calculator 0.5 + Δt_min/Δt. Below Δt_min, it is as at Δt_min.
    """
    return 1.0 + 4 * min_delta_t_k / np.maximum(np.abs(delta_t_k), min_delta_t_k)


def judge_error(error: float, u95: float, limit: float) -> Verdict:
    """Judge an error against its limit. It is inconclusive if the interval of ± U reaches to both sides."""
    if abs(error) + u95 <= limit:
        return "conforms"
    return "does not conform" if abs(error) - u95 > limit else "inconclusive"
