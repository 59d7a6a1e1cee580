"""A check of the linear budget, by propagating distributions through the model itself (JCGM 101)."""

import math
from typing import NamedTuple

import numpy as np

from ..corrections.power import operating_point
from ..spec import Floats
from .load_case import Assessment, steady_samples

COVERAGE_PROBABILITY = math.erf(2 / math.sqrt(2))  # 95.45 %, what k = 2 stands for
_TRIALS_AT_ONCE = 50_000


class MonteCarloResult(NamedTuple):
    """The distribution of the power over all trials. The field names are keys of JSON output."""

    trials: int  # those that gave liquid water and a possible flow
    mean_kw: float
    u_kw: float
    low_kw: float  # the ends of the probabilistically symmetric interval
    high_kw: float

    @property
    def u95_kw(self) -> float:
        """Half the width of the interval, to compare with the linear budget's U."""
        return (self.high_kw - self.low_kw) / 2


def run_monte_carlo(case: Assessment, trials: int = 1_000_000, seed: int = 0) -> MonteCarloResult:
    """Propagate the budget's terms through the model with random trials. It needs a forward flow and Δt ≠ 0."""
    if case.percent(1) is None:
        raise ValueError("there is no power here to spread; choose a flow and a Δt other than 0")
    random = np.random.default_rng(seed)
    counts = [min(_TRIALS_AT_ONCE, trials - start) for start in range(0, trials, _TRIALS_AT_ONCE)]
    power_kw = np.concatenate([_draw_powers_kw(case, count, random) for count in counts])
    power_kw = power_kw[np.isfinite(power_kw)]
    low_kw, high_kw = np.quantile(power_kw, [(1 - COVERAGE_PROBABILITY) / 2, (1 + COVERAGE_PROBABILITY) / 2]).tolist()
    return MonteCarloResult(len(power_kw), float(power_kw.mean()), float(power_kw.std(ddof=1)), low_kw, high_kw)


def _draw_powers_kw(case: Assessment, count: int, random: np.random.Generator) -> Floats:
    """Return the power of each of this many trials, or NaN where a trial is not a valid sample.

    Each term disturbs the input that it belongs to. The water's properties and the corrections follow from there.
    """
    point, installation = case.point, case.ideal_installation
    size_kw = abs(case.power_kw)
    flow_m3h, supply_c, return_c = (
        np.full(count, values[0]) for values in (point.flow_m3h, point.t_supply_sensor_c, point.t_return_sensor_c)
    )
    factor = np.ones(count)

    def within(half_width: float) -> Floats:
        return random.uniform(-half_width, half_width, count)

    for term, u_kw, _ in case.lines:
        is_default = not installation.budget.stated(term.name)
        if is_default and term.name == "area" and (pipe := installation.flow_pipe):
            bore_error_mm = within(pipe.diameter_tolerance_mm) - 2 * within(pipe.wall_tolerance_mm)
            flow_m3h *= (1 + bore_error_mm / (pipe.bore_m * 1000)) ** 2
        elif is_default and term.name == "integration":
            factor *= (1 + within(0.001)) * (1 + within(0.0015))
        elif is_default and term.name == "resolution":
            supply_c += within((installation.supply_sensor.step_k or 0) / 2)
            return_c += within((installation.return_sensor.step_k or 0) / 2)
            flow_m3h += within((installation.flow_meter.step_m3h or 0) / 2)
        else:
            error = u_kw / size_kw * _unit_draws(term.size.distribution, count, random)
            if term.source.acts_on == "delta_t":
                supply_c += error * point.delta_t_k[0] / 2
                return_c -= error * point.delta_t_k[0] / 2
            elif term.source.acts_on == "flow":
                flow_m3h *= 1 + error
            else:
                factor *= 1 + error
    disturbed = operating_point(installation, steady_samples(flow_m3h, supply_c, return_c))
    return np.where(disturbed.flags == 0, disturbed.power_kw * factor, np.nan)


def _unit_draws(distribution: str, count: int, random: np.random.Generator) -> Floats:
    """Draw from this distribution, scaled to mean 0 and standard deviation 1."""
    draws = {
        "normal": lambda: random.standard_normal(count),
        "rectangular": lambda: math.sqrt(3) * random.uniform(-1, 1, count),
        "triangular": lambda: math.sqrt(6) * random.triangular(-1, 0, 1, count),
        "u_shaped": lambda: math.sqrt(2) * np.sin(random.uniform(-np.pi / 2, np.pi / 2, count)),
        # As the area's: a diameter and two walls, measured alike.
        "trapezoidal": lambda: math.sqrt(3 / 5) * (random.uniform(-1, 1, count) + random.uniform(-2, 2, count)),
    }
    return draws[distribution]()
