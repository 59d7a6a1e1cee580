"""The terms of the temperature difference."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..corrections.power import OperatingPoint
from ..edition import FIRST
from ..installation import Installation
from ..instruments.pt100 import TOLERANCE_K
from ..instruments.surface import FILM_TURBULENT_REYNOLDS
from ..spec import Floats
from ..stated import Stated
from .term import ROOT_3, Load, Premise, Remedy, Size, Source, band, restated

CAUTIOUS_TOLERANCE = "B"
CAUTIOUS_CONTACT_PERCENT = 0.15
_PUBLISHED_MOUNTING = Size("rectangular", "published", "u = 0.006 %", percent=0.006)
_CALIBRATED_PAIR = Size("normal", "extended", "u = 0.03 K", kelvin=0.03)


def _mounting(own: Installation) -> Size:
    """u(Δt)² = Σ ((s·C)² + (e·(t − t_ambient))²)/3 over the sides, so that nothing cancels between them."""
    if not own.has_surface_sensor:
        return _PUBLISHED_MOUNTING
    surfaces = own.supply_side.surface, own.return_side.surface
    contacts = [(surface and surface.contact_percent) or 0.0 for surface in surfaces]

    def law(point: OperatingPoint) -> Floats:
        squares_k2 = np.zeros(len(point.power_kw))
        for side, contact_percent in zip(point.sides, contacts, strict=True):
            if side.reynolds is None:
                continue
            share = np.where(side.reynolds < FILM_TURBULENT_REYNOLDS, 1.0, 0.3)
            squares_k2 += (share * (side.liquid.t_c - side.read.t_c)) ** 2
            if contact_percent:
                squares_k2 += (contact_percent / 100 * (side.read.t_c - side.ambient_c)) ** 2
        return np.sqrt(squares_k2 / 3) * point.kw_per_k

    basis = f"per side ±30 % of the correction, ±100 % below Re 10⁴; contact ±{max(contacts):g} %"
    return replace(_PUBLISHED_MOUNTING, origin="extended", basis=basis, law=law)


def _first_mounting(own: Installation) -> Size:
    """The first edition's, in which the two corrections may cancel."""
    if not own.has_surface_sensor:
        return _PUBLISHED_MOUNTING

    def law(point: OperatingPoint) -> Floats:
        reynolds = np.min([side.reynolds for side in point.sides if side.reynolds is not None], axis=0)
        share = np.where(reynolds < FILM_TURBULENT_REYNOLDS, 1.0 / ROOT_3, 0.3 / ROOT_3)
        return share * np.abs(point.surface_correction_k) * point.heat_coefficient_kwh_m3k * point.forward_m3h

    basis = "±30 % of the surface correction, ±100 % below Re 10⁴; u ≥ 0.006 %"
    return replace(_PUBLISHED_MOUNTING, origin="extended", basis=basis, law=law)


def _mounting_premises(own: Installation) -> Iterator[Premise]:
    unstated = {key: one for key, one in own.surfaces.items() if one.contact_percent is None}
    if unstated:
        changes = {key: one.replace(contact_percent=CAUTIOUS_CONTACT_PERCENT) for key, one in unstated.items()}
        yield Premise("surface.contact_percent", "0", f"{CAUTIOUS_CONTACT_PERCENT:g}", changes, is_of_mounting=True)


def _mounting_remedies(own: Installation, _: Load) -> Iterator[Remedy]:
    thicker = {key: one.replace(insulation_mm=max(one.insulation_mm, 50)) for key, one in own.surfaces.items()}
    yield Remedy("Insulate the pipe at the sensors with 50 mm", own.replace(**thicker))
    if checked := {key: one.replace(contact_percent=0) for key, one in own.surfaces.items() if one.contact_percent}:
        yield Remedy("Check the sensors' contact against thermometers in the water", own.replace(**checked))


def _calibration(own: Installation) -> Size:
    """Each sensor errs on its own within its class. After a common zero, only their slopes do."""
    supply, zero_c = own.supply_sensor, own.supply_sensor.zeroed_at_c
    classes = [
        one.tolerance or ("calibrated" if zero_c is None or one.certificate else CAUTIOUS_TOLERANCE)
        for one in (supply, own.return_sensor)
    ]
    if classes == ["calibrated", "calibrated"]:
        return _CALIBRATED_PAIR

    def variance_k2(name: str, t_c: Floats) -> Floats | float:
        if name == "calibrated":
            return _CALIBRATED_PAIR.kelvin**2 / 2
        fixed_k, slope = TOLERANCE_K[name]
        limit_k = fixed_k + slope * np.abs(t_c) if zero_c is None else slope * (t_c - zero_c)
        return limit_k**2 / 3

    def law(point: OperatingPoint) -> Floats:
        squares_k2 = np.full(len(point.power_kw), 0.0 if zero_c is None else supply.zeroed_u_k**2)
        for side, name in zip(point.sides, classes, strict=True):
            squares_k2 += variance_k2(name, side.read.t_c)
        return np.sqrt(squares_k2) * point.kw_per_k

    basis = f"sensors {' and '.join(classes)} by IEC 60751"
    if zero_c is not None:
        basis += f", zeroed at {zero_c:g} °C"
    return Size("trapezoidal", "site", basis, law=law)


def _calibration_premises(own: Installation) -> Iterator[Premise]:
    for key, sensor in (("supply_sensor", own.supply_sensor), ("return_sensor", own.return_sensor)):
        if not (sensor.tolerance or sensor.certificate or own.supply_sensor.zeroed_at_c is not None):
            changes = {key: sensor.replace(tolerance=CAUTIOUS_TOLERANCE)}
            yield Premise(f"{key}.tolerance", "calibrated", CAUTIOUS_TOLERANCE, changes)


def _calibration_remedies(own: Installation, load: Load) -> Iterator[Remedy]:
    yield Remedy("Calibrate the sensor pair to u = 0.01 K", restated(own, pair_calibration=Stated(kelvin=0.01)))
    if {own.supply_sensor.tolerance, own.return_sensor.tolerance} - {None, "calibrated"}:
        zeroed = own.supply_sensor.replace(zeroed_at_c=load.t_return_c)
        yield Remedy("Zero the pair with flow but no load (calibrate zero)", own.replace(supply_sensor=zeroed))


_MOUNTING = Source(
    "mounting", "Sensor mounting", "delta_t", _mounting, premises=_mounting_premises, remedies=_mounting_remedies
)
SOURCES = (
    replace(_MOUNTING, size=_first_mounting, until_edition=FIRST),
    replace(_MOUNTING, since_edition=FIRST + 1),
    Source(
        "pair_drift", "Drift of the pair", "delta_t", lambda _: Size("normal", "published", "u = 0.00341 %", 0.00341)
    ),
    Source(
        "pair_calibration",
        "Calibration of the pair",
        "delta_t",
        _calibration,
        premises=_calibration_premises,
        remedies=_calibration_remedies,
        in_place="offset",
    ),
    Source(
        "pair_repeatability",
        "Repeatability of the pair",
        "delta_t",
        lambda _: Size("normal", "extended", "u = 0.5 %, at least 0.025 K", percent=0.5, kelvin=0.025),
        in_place="scatter",
    ),
    Source("pair_reproducibility", "Reproducibility of the pair", "delta_t", lambda _: band("published", 0.2)),
)
