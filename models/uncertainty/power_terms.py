"""The budget's terms for the power as a whole: calculator, resolution, fluid, and calibration in place."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..corrections.power import OperatingPoint
from ..edition import SECOND_EDITION, THIRD_EDITION
from ..installation import Installation
from ..spec import Floats
from ..stated_terms import Stated
from .term import ROOT_3, ErrorSource, Load, Remedy, TermSize, restate_terms

# Melinder's ρ·c lies below the makers' tables, by 1.8 % on average and 4.9 % at worst.
_GLYCOL_DATA_PERCENT = {"ethylene_glycol": 2.5, "propylene_glycol": 1.7}


def _integration_size(_: Installation) -> TermSize:
    basis = "sum ±0.1 %, heat coefficient ±0.15 %"
    return TermSize("trapezoidal", "published", basis, percent=math.hypot(0.1, 0.15) / ROOT_3)


def _resolution_size(installation: Installation) -> TermSize:
    """Return the size of the error from coarse channels. Each on its own errs by ± half its step."""
    steps_k = [installation.supply_sensor.step_k or 0, installation.return_sensor.step_k or 0]
    step_m3h = installation.flow_meter.step_m3h or 0
    steps = [f"{step:.3g} {unit}" for step, unit in ((max(steps_k), "K"), (step_m3h, "m³/h")) if step]
    return TermSize(
        "triangular" if all(steps_k) else "rectangular",
        "assumed",
        f"steps of {' and '.join(steps)}" if steps else "no coarse channel",
        kelvin=math.hypot(*steps_k) / math.sqrt(12),
        flow_m3h=step_m3h / math.sqrt(12),
    )


def _resolution_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    finer = restate_terms(installation, resolution=Stated(percent=0))
    yield Remedy("Read the temperatures and the flow with a finer resolution", finer)


def _fluid_data_size(glycol_percent: dict[str, float], installation: Installation) -> TermSize | None:
    """Return the size of the error in the property data of a fluid other than water."""
    if installation.fluid is None or installation.is_water:
        return None
    percent = glycol_percent.get(installation.fluid.kind, 1.0)
    return TermSize("normal", "assumed", f"u = {percent:g} %", percent=percent)


def _concentration_size(installation: Installation) -> TermSize | None:
    """Return the size of the error from not knowing a fluid's concentration exactly."""
    if (fluid := installation.fluid) is None or installation.is_water:
        return None

    def formula(point: OperatingPoint) -> Floats:
        supply, return_ = (side.liquid.enthalpy_per_percent_kj_kg for side in point.sides)
        kg_s = point.forward_m3h * point.at_flow_sensor.density_kg_m3 / 3600
        per_percent_kw = point.power_kw * point.at_flow_sensor.density_per_percent + kg_s * (supply - return_)
        return np.abs(per_percent_kw) * (fluid.tolerance_percent / ROOT_3)

    basis = f"±{fluid.tolerance_percent:g} points"
    if fluid.is_glycol:
        return TermSize("rectangular", "assumed", basis, formula=formula)
    # A maker's table does not say how k changes with the concentration, so it gets a glycol's usual 0.3 % a point.
    return TermSize("rectangular", "assumed", basis, percent=0.3 * fluid.tolerance_percent / ROOT_3)


def _concentration_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    if installation.fluid and installation.fluid.tolerance_percent > 1:
        fluid = installation.fluid.replace(tolerance_percent=1)
        yield Remedy("Measure the fluid's concentration to ±1 point", installation.replace(fluid=fluid))


def _in_place_size(column: int, installation: Installation) -> TermSize | None:
    """Return the size of one of the four independent errors that a calibration in place leaves.

    Each has a part in the gain, the offset and the two losses; see `InPlace.columns`.
    """
    if installation.in_place is None or (column > 1 and not installation.in_place.has_losses):
        return None
    share, kelvin, *losses = installation.in_place.columns[column]

    def formula(point: OperatingPoint) -> Floats:
        error_k = kelvin
        for side, loss, sign in zip(point.sides, losses, (1, -1), strict=True):
            if loss and side.reynolds is not None:
                error_k = error_k + sign * loss * (side.liquid.t_c - side.ambient_c)
        return share * point.power_kw + error_k * point.kw_per_k

    basis = f"u = {100 * share:.3g} % with {kelvin:+.3g} K" if share else f"u = {kelvin:.3g} K"
    if any(losses):
        losses_text = f"{100 * losses[0]:+.2g} and {100 * losses[1]:+.2g} points of loss"
        basis = f"{basis}, {losses_text}" if share or kelvin else f"u = {losses_text}"
    return TermSize("normal", "site", basis, formula=formula, is_signed=True)


def _scatter_size(installation: Installation) -> TermSize | None:
    """Return the size of the scatter that a calibration in place has measured."""
    if installation.in_place and (percent := installation.in_place.scatter_percent):
        return TermSize("normal", "site", f"u = {percent:g} %", percent=percent)
    return None


INTEGRATION = ErrorSource("integration", "Integration", "power", _integration_size, replaced_by="gain", shared="always")
RESOLUTION = ErrorSource("resolution", "Resolution", "power", _resolution_size, remedies=_resolution_remedies)
SOURCES = (
    ErrorSource(
        "fluid_data", "Fluid data", "power", partial(_fluid_data_size, {}), until_edition=SECOND_EDITION, shared="fluid"
    ),
    ErrorSource(
        "fluid_data",
        "Fluid data",
        "power",
        partial(_fluid_data_size, _GLYCOL_DATA_PERCENT),
        since_edition=THIRD_EDITION,
        shared="fluid",
    ),
    ErrorSource(
        "concentration",
        "Glycol concentration",
        "power",
        _concentration_size,
        remedies=_concentration_remedies,
        shared="fluid",
    ),
    ErrorSource("in_place_gain", "Factor found in place", "power", partial(_in_place_size, 0), shared="not known"),
    ErrorSource("in_place_offset", "Offset found in place", "power", partial(_in_place_size, 1), shared="not known"),
    ErrorSource(
        "in_place_supply_loss", "Supply contact found in place", "power", partial(_in_place_size, 2), shared="not known"
    ),
    ErrorSource(
        "in_place_return_loss", "Return contact found in place", "power", partial(_in_place_size, 3), shared="not known"
    ),
    ErrorSource("in_place_scatter", "Scatter in place", "power", _scatter_size),
)
