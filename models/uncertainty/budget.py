"""The uncertainty budget of the power, at each sample's own operating point."""

import math
from dataclasses import replace

import numpy as np

from ..corrections.power import OperatingPoint
from ..edition import CURRENT, FIRST
from ..installation import Installation
from ..instruments import flow, surface
from ..spec import Floats
from ..stated import Stated
from .field_terms import flow_calibration, fluid_terms, lag_terms, mounting_per_side, pair_tolerance, with_in_place
from .term import Origin, Term

COVERAGE_FACTOR = 2.0
_ROOT_3 = math.sqrt(3)


def budget_terms(installation: Installation, edition: int = CURRENT) -> list[Term]:
    """The defaults for this installation, the site's replacements, then the site's own terms."""
    terms = [_INTEGRATION, *_pair_terms(installation, edition), *_flow_terms(installation), _resolution(installation)]
    if edition > FIRST:
        terms += [flow_calibration(installation), *lag_terms(installation)]
    terms += fluid_terms(installation)
    budget = installation.budget
    terms = [_restated(term, stated) if (stated := getattr(budget, term.name, None)) else term for term in terms]
    terms = with_in_place(terms, installation.in_place) if installation.in_place else terms
    own = [_restated(Term(name, "power", "", "site", ""), stated) for name, stated in budget.extra.items()]
    return [term for term in terms if term.name not in budget.extra] + own


def contributions_kw(terms: list[Term], point: OperatingPoint) -> Floats:
    """u_j of every term (rows) and sample (columns). In kW, so that Δt = 0 and q = 0 stay finite."""
    per_kelvin = point.kw_per_k
    per_m3h = point.heat_coefficient_kwh_m3k * np.abs(point.delta_t_k)
    u_kw = np.array([term.percent / 100 for term in terms])[:, None] * np.abs(point.power_kw)
    for row, term in zip(u_kw, terms, strict=True):
        if term.flow_m3h:
            np.maximum(row, np.hypot(term.kelvin * per_kelvin, term.flow_m3h * per_m3h), out=row)
        elif term.kelvin:
            np.maximum(row, term.kelvin * per_kelvin, out=row)
        if term.law and term.is_signed:
            row[:] = term.law(point)
        elif term.law:
            np.maximum(row, term.law(point), out=row)
    return u_kw


def expanded(contributions: Floats, variance: Floats | float = 0.0) -> Floats:
    """U = 2·√(Σ u_j² + variance) over the first axis: the terms are independent of each other."""
    # Summed strictly in order: numpy's own sum would round differently for a batch of one.
    if 0 < contributions.size < 1000:  # one call, where calls are what costs
        return COVERAGE_FACTOR * np.sqrt((contributions * contributions).cumsum(axis=0)[-1] + variance)
    squares = sum((row * row for row in contributions), np.zeros(contributions.shape[1:]))
    return COVERAGE_FACTOR * np.sqrt(squares + variance)


_INTEGRATION = Term(
    "integration", "power", "trapezoidal", "published", "sum ±0.1 %, heat coefficient ±0.15 %",
    percent=math.hypot(0.1, 0.15) / _ROOT_3,
)  # fmt: skip


def _pair_terms(installation: Installation, edition: int) -> list[Term]:
    mounting = Term("mounting", "delta_t", "rectangular", "published", "u = 0.006 %", percent=0.006)
    if installation.has_surface_sensor and edition > FIRST:
        mounting = mounting_per_side(mounting, installation)
    elif installation.has_surface_sensor:
        basis = "±30 % of the surface correction, ±100 % below Re 10⁴; u ≥ 0.006 %"
        mounting = replace(mounting, origin="extended", basis=basis, law=_mounting_kw)
    return [
        mounting,
        Term("pair_drift", "delta_t", "normal", "published", "u = 0.00341 %", percent=0.00341),
        pair_tolerance(Term("pair_calibration", "delta_t", "normal", "extended", "u = 0.03 K", 0, 0.03), installation),
        Term("pair_repeatability", "delta_t", "normal", "extended", "u = 0.5 %, at least 0.025 K", 0.5, 0.025),
        Term("pair_reproducibility", "delta_t", "rectangular", "published", "±0.2 %", percent=0.2 / _ROOT_3),
    ]


def _mounting_kw(point: OperatingPoint) -> Floats:
    """The first edition's, in which the two corrections may cancel."""
    assert point.film_reynolds is not None
    share = np.where(point.film_reynolds < surface.TURBULENT_REYNOLDS, 1.0 / _ROOT_3, 0.3 / _ROOT_3)
    return share * np.abs(point.surface_correction_k) * point.heat_coefficient_kwh_m3k * point.forward_m3h


def _flow_terms(installation: Installation) -> list[Term]:
    def band(name: str, origin: Origin, percent: float, why: str = "") -> Term:
        return Term(name, "flow", "rectangular", origin, f"±{percent:g} %{why}", percent=percent / _ROOT_3)

    if installation.straight_run_d < 10:
        hydraulic = band("hydraulic", "assumed", 11, " under 10 D of straight pipe")
    elif installation.straight_run_d < 30:
        hydraulic = band("hydraulic", "published", 2, " under 30 D of straight pipe")
    else:
        hydraulic = band("hydraulic", "published", 1, " from 30 D of straight pipe")

    area = Term("area", "flow", "trapezoidal", "published", "as for DN 50: no pipe given", percent=0.278)
    profile = Term("profile", "flow", "rectangular", "assumed", "unknown: no pipe given")
    zero = Term("zero_stability", "flow", "rectangular", "assumed", "not stated")
    if pipe := installation.flow_pipe:
        u_bore_mm = math.hypot(pipe.diameter_tolerance_mm, 2 * pipe.wall_tolerance_mm) / _ROOT_3
        area = replace(
            area,
            origin="published" if pipe.diameter_tolerance_mm == pipe.wall_tolerance_mm == 0.05 else "site",
            basis=f"diameter ±{pipe.diameter_tolerance_mm:g} mm, wall ±{pipe.wall_tolerance_mm:g} mm",
            percent=100 * 2 * u_bore_mm / (pipe.bore_m * 1000),
        )
        profile = replace(profile, basis="±2 % below Re 10⁴, ±11 % from Re 2000 to 4000", law=_profile_kw)
        if zero_m_s := installation.flow_meter.zero_stability_m_s:
            u_m3h = zero_m_s * pipe.area_m2 * 3600 / _ROOT_3
            zero = replace(zero, origin="site", basis=f"±{zero_m_s:g} m/s", flow_m3h=u_m3h)

    return [
        hydraulic,
        area,
        band("temperature_compensation", "published", 0.1),
        Term("flow_repeatability", "flow", "normal", "published", "u = 0.5 %", percent=0.5),
        band("flow_reproducibility", "published", 0.5),
        profile,
        zero,
    ]


def _profile_kw(point: OperatingPoint) -> Floats:
    reynolds = point.reynolds
    assert reynolds is not None
    if not (reynolds < 1e4).any():
        return np.zeros(len(reynolds))
    transitional = (reynolds >= flow.LAMINAR_REYNOLDS) & (reynolds <= flow.TURBULENT_REYNOLDS)
    half_width = np.where(transitional, 0.11, (reynolds < 1e4) * 0.02)
    return half_width / _ROOT_3 * np.abs(point.power_kw)


def _resolution(installation: Installation) -> Term:
    """Rounding to a step errs by ± half of it, in each coarse channel on its own."""
    step_k = max(steps_k := [installation.supply_sensor.step_k or 0, installation.return_sensor.step_k or 0])
    step_m3h = installation.flow_meter.step_m3h or 0
    steps = [f"{step:.3g} {unit}" for step, unit in ((step_k, "K"), (step_m3h, "m³/h")) if step]
    return Term(
        "resolution",
        "power",
        "triangular" if all(steps_k) else "rectangular",
        "assumed",
        f"steps of {' and '.join(steps)}" if steps else "no coarse channel",
        kelvin=math.hypot(*steps_k) / math.sqrt(12),
        flow_m3h=step_m3h / math.sqrt(12),
    )


def _restated(term: Term, stated: Stated) -> Term:
    sizes = {"%": stated.percent, "K": stated.kelvin, "m³/h": stated.flow_m3h}
    text = ", ".join(f"{size:g} {unit}" for unit, size in sizes.items() if size is not None)
    if stated.distribution != "normal":
        basis = f"±{text}"
    else:
        basis = f"u = {text}" if stated.k == 1 else f"U = {text} (k = {stated.k:g})"
    standard = [(size or 0) / stated.divisor for size in sizes.values()]
    return Term(term.name, term.acts_on, stated.distribution, "site", basis, *standard, law=None)
