"""The terms that a plant room adds to the published budget."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..corrections.lag import RESPONSE_TOLERANCE_S, UNKNOWN_DAMPING_S, WALL_TOLERANCE
from ..corrections.power import OperatingPoint
from ..installation import Installation
from ..instruments.in_place import InPlace
from ..instruments.pt100 import TOLERANCE_K
from ..instruments.surface import TURBULENT_REYNOLDS
from ..spec import Floats
from .term import Term

# A calibration in place takes their place.
GAIN_TERMS, OFFSET_TERM = ("integration", "hydraulic", "area", "flow_calibration"), "pair_calibration"
_ROOT_3 = math.sqrt(3)


def mounting_per_side(published: Term, installation: Installation) -> Term:
    """u(Δt)² = Σ ((s·C)² + (e·(t − t_ambient))²)/3 over the sides, so that nothing cancels between them."""
    surfaces = installation.supply_side.surface, installation.return_side.surface
    contacts = [(surface and surface.contact_percent) or 0.0 for surface in surfaces]

    def law(point: OperatingPoint) -> Floats:
        squares_k2 = np.zeros(len(point.power_kw))
        for side, contact_percent in zip(point.sides, contacts, strict=True):
            if side.reynolds is not None:
                share = np.where(side.reynolds < TURBULENT_REYNOLDS, 1.0, 0.3)
                squares_k2 += (share * (side.liquid.t_c - side.read.t_c)) ** 2
                squares_k2 += (contact_percent / 100 * (side.read.t_c - side.ambient_c)) ** 2 if contact_percent else 0
        return np.sqrt(squares_k2 / 3) * point.kw_per_k

    basis = f"per side ±30 % of the correction, ±100 % below Re 10⁴; contact ±{max(contacts):g} %"
    return replace(published, origin="extended", basis=basis, law=law)


def pair_tolerance(calibrated: Term, installation: Installation) -> Term:
    """Each sensor errs on its own within its class. After a common zero, only their slopes do."""
    supply, return_ = installation.supply_sensor, installation.return_sensor
    zero_c = supply.zeroed_at_c
    classes = [
        one.tolerance or ("calibrated" if zero_c is None or one.certificate else "B") for one in (supply, return_)
    ]
    if classes == ["calibrated"] * 2:
        return calibrated

    def law(point: OperatingPoint) -> Floats:
        squares_k2 = np.full(len(point.power_kw), 0.0 if zero_c is None else supply.zeroed_u_k**2)
        for side, name in zip(point.sides, classes, strict=True):
            if name == "calibrated":
                squares_k2 += calibrated.kelvin**2 / 2
            else:
                fixed_k, slope = TOLERANCE_K[name]
                limit_k = (
                    fixed_k + slope * np.abs(side.read.t_c) if zero_c is None else slope * (side.read.t_c - zero_c)
                )
                squares_k2 += limit_k**2 / 3
        return np.sqrt(squares_k2) * point.kw_per_k

    basis = f"sensors {' and '.join(classes)} by IEC 60751" + ("" if zero_c is None else f", zeroed at {zero_c:g} °C")
    return Term(calibrated.name, "delta_t", "trapezoidal", "site", basis, law=law)


def flow_calibration(installation: Installation) -> Term:
    if (percent := installation.flow_meter.accuracy_percent) is None:
        return Term("flow_calibration", "flow", "rectangular", "published", "taken as calibrated out")
    return Term("flow_calibration", "flow", "rectangular", "site", f"±{percent:g} %", percent=percent / _ROOT_3)


def lag_terms(installation: Installation) -> list[Term]:
    """`Lag` works out their sizes."""
    bases: dict[str, str] = {}
    is_left_in = installation.flow_meter.damping_s is None
    if installation.has_surface_sensor:
        bases["lag_supply"] = bases["lag_return"] = f"±{RESPONSE_TOLERANCE_S:g} s of the sensor's response"
        bases["lag_wall"] = f"±{100 * WALL_TOLERANCE:g} % of the wall's lag"
        bases["lag_film"] = "±100 % of what a film below Re 10⁴ adds to it"
        bases["lag_remainder"] = "u = the lag's second order, which is not undone"
        bases |= {"lag_left_in": "±100 % of the lag, which is not undone"} if is_left_in else {}
    bases |= {"flow_damping": f"±{UNKNOWN_DAMPING_S:g} s of the flow meter's damping"} if is_left_in else {}
    term = partial(Term, acts_on="power", distribution="rectangular", origin="assumed", is_signed=True, needs_time=True)
    return [term(name, basis=basis, law=partial(_lag_kw, name)) for name, basis in bases.items()]


def _lag_kw(name: str, point: OperatingPoint) -> Floats:
    return point.lag_kw[name] if point.lag_kw else np.zeros(len(point.power_kw))


def fluid_terms(installation: Installation) -> list[Term]:
    if (fluid := installation.fluid) is None or installation.is_water:
        return []

    def law(point: OperatingPoint) -> Floats:
        supply, return_ = (side.liquid.enthalpy_per_point_kj_kg for side in point.sides)
        kg_s = point.forward_m3h * point.at_flow_sensor.density_kg_m3 / 3600
        per_point_kw = point.power_kw * point.at_flow_sensor.density_per_point + kg_s * (supply - return_)
        return np.abs(per_point_kw) * (fluid.tolerance_percent / _ROOT_3)

    concentration = Term("concentration", "power", "rectangular", "assumed", f"±{fluid.tolerance_percent:g} points")
    # A maker's table does not say how k changes with the concentration, so it gets a glycol's usual 0.3 % a point.
    own = {"law": law} if fluid.is_glycol else {"percent": 0.3 * fluid.tolerance_percent / _ROOT_3}
    return [Term("fluid_data", "power", "normal", "assumed", "u = 1 %", percent=1.0), replace(concentration, **own)]


def with_in_place(terms: list[Term], in_place: InPlace) -> list[Term]:
    def column(name: str, share: float, kelvin: float) -> Term:
        def law(point: OperatingPoint) -> Floats:
            return share * point.power_kw + kelvin * point.kw_per_k

        basis = f"u = {100 * share:.3g} % with {kelvin:+.3g} K" if share else f"u = {kelvin:.3g} K"
        return Term(name, "power", "normal", "site", basis, law=law, is_signed=True)

    replaced = {*GAIN_TERMS, OFFSET_TERM}
    own = [column("in_place_gain", *in_place.columns[0]), column("in_place_offset", *in_place.columns[1])]
    if scatter := in_place.scatter_percent:
        replaced |= {"pair_repeatability", "flow_repeatability"}
        own.append(Term("in_place_scatter", "power", "normal", "site", f"u = {scatter:g} %", percent=scatter))
    return [term for term in terms if term.name not in replaced] + own
