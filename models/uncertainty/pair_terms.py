"""The budget's terms for the temperature difference: the sensors' mounting, and the pair's own errors."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..corrections.power import OperatingPoint
from ..edition import FIRST_EDITION, SECOND_EDITION
from ..installation import Installation
from ..instruments.pt100 import TOLERANCE_K
from ..instruments.surface import FILM_TURBULENT_REYNOLDS, Surface
from ..spec import Floats
from ..stated_terms import Stated
from .term import ROOT_3, ErrorSource, Load, Premise, Remedy, TermSize, rectangular_size, restate_terms

# The cautious values, which stand in for keys that a site file leaves out.
CAUTIOUS_TOLERANCE = "B"
CAUTIOUS_CONTACT_PERCENT = 10.0
CONTACT_KEY = "surface.contact_percent"
_PUBLISHED_MOUNTING = TermSize("rectangular", "published", "u = 0.006 %", percent=0.006)
_CALIBRATED_PAIR = TermSize("normal", "extended", "u = 0.03 K", kelvin=0.03)
CALIBRATED_SENSOR_U_K = _CALIBRATED_PAIR.kelvin / 2**0.5


def _mounting_size(installation: Installation) -> TermSize:
    """Return the size of the error from mounting the sensors on the surface.

    u(Δt)² = Σ ((s·C)² + (a·(t − t_room))²)/3 over the sides. C is the surface model's correction, s the share of it
    that is in doubt, and ±a the contact's half-width. Nothing cancels between the sides, unless both contacts were
    measured against one meter.
    """
    if not installation.has_surface_sensor:
        return _PUBLISHED_MOUNTING
    surfaces = installation.supply_side.surface, installation.return_side.surface
    half_widths = [surface.contact.half_width if surface else 0.0 for surface in surfaces]
    correlations = [
        (surface and surface.loss_percent is not None and surface.loss_correlation) or 0 for surface in surfaces
    ]
    correlation = min(correlations)

    def formula(point: OperatingPoint) -> Floats:
        squares_k2, contacts_k = np.zeros(len(point.power_kw)), []
        for side, surface, half_width, loss in zip(
            point.sides, surfaces, half_widths, installation.losses, strict=True
        ):
            if side.reynolds is None or surface is None:
                continue
            model_k = side.liquid.t_c - side.at_sensor.t_c
            if loss:
                model_k = model_k - loss * (side.liquid.t_c - side.ambient_c)
            squares_k2 += (np.where(side.reynolds < FILM_TURBULENT_REYNOLDS, 1.0, 0.3) * model_k) ** 2
            if half_width:
                t_c = side.liquid.t_c if surface.has_class_or_loss else side.at_sensor.t_c
                contacts_k.append(half_width * (t_c - side.ambient_c))
                squares_k2 += contacts_k[-1] ** 2
        if correlation and len(contacts_k) == 2:
            squares_k2 = np.maximum(squares_k2 - 2 * correlation * contacts_k[0] * contacts_k[1], 0)
        return np.sqrt(squares_k2 / 3.0) * point.kw_per_k

    contacts = dict.fromkeys(_describe_contact(surface) for surface in surfaces if surface)
    basis = f"per side ±30 % of the correction, ±100 % below Re 10⁴; contact {' and '.join(contacts)}"
    return replace(_PUBLISHED_MOUNTING, origin="extended", basis=basis, formula=formula)


def _describe_contact(surface: Surface) -> str:
    if surface.loss_percent is not None:
        return f"{surface.loss_percent:.2f} %, u = {surface.loss_u_percent:.2g}"
    return f"{surface.mounting or ''} ±{100 * surface.contact.half_width:g} %".strip()


def _first_edition_mounting_size(installation: Installation) -> TermSize:
    """Return the first edition's size of the mounting, in which the two sides' corrections may cancel."""
    if not installation.has_surface_sensor:
        return _PUBLISHED_MOUNTING

    def formula(point: OperatingPoint) -> Floats:
        reynolds = np.min([side.reynolds for side in point.sides if side.reynolds is not None], axis=0)
        share = np.where(reynolds < FILM_TURBULENT_REYNOLDS, 1.0 / ROOT_3, 0.3 / ROOT_3)
        return share * np.abs(point.surface_correction_k) * point.heat_coefficient_kwh_m3k * point.forward_m3h

    basis = "±30 % of the surface correction, ±100 % below Re 10⁴; u ≥ 0.006 %"
    return replace(_PUBLISHED_MOUNTING, origin="extended", basis=basis, formula=formula)


def _mounting_premises(installation: Installation) -> Iterator[Premise]:
    if unstated_surfaces := {
        key: surface for key, surface in installation.surfaces.items() if not surface.is_contact_stated
    }:
        changes = {
            key: surface.replace(contact_percent=CAUTIOUS_CONTACT_PERCENT) for key, surface in unstated_surfaces.items()
        }
        taken_percent = max(surface.contact_percent or 0 for surface in unstated_surfaces.values())
        yield Premise(
            CONTACT_KEY,
            f"{taken_percent:g}",
            f"{CAUTIOUS_CONTACT_PERCENT:g}",
            partial(Installation.replace, **changes),
            is_about_mounting=True,
            other_key="surface.mounting",
        )


def _mounting_remedies(installation: Installation, _: Load) -> Iterator[Remedy]:
    thicker = {
        key: surface.replace(insulation_mm=max(surface.insulation_mm, 50))
        for key, surface in installation.surfaces.items()
    }
    yield Remedy("Insulate the pipe at the sensors with 50 mm", installation.replace(**thicker))
    poor = {
        key: surface
        for key, surface in installation.surfaces.items()
        if surface.mounting in ("dry", "bare") and surface.loss_percent is None
    }
    if poor:
        better = {key: surface.replace(mounting="paste") for key, surface in poor.items()}
        yield Remedy(
            'Put the sensors on paste and under insulation (mounting = "paste")',
            installation.replace(**better),
            "paste",
        )


def sensor_classes(installation: Installation) -> list[str]:
    """Return the tolerance classes of supply and return. A pair that was zeroed is no longer taken as calibrated."""
    is_zeroed = installation.supply_sensor.zeroed_at_c is not None
    return [
        sensor.tolerance or (CAUTIOUS_TOLERANCE if is_zeroed and not sensor.certificate else "calibrated")
        for sensor in (installation.supply_sensor, installation.return_sensor)
    ]


def _calibration_size(installation: Installation) -> TermSize:
    """Return the size of the sensors' own errors.

    Each sensor errs on its own within its class. After a common zero, only their slopes do.

    A measured loss includes the sensor's error at that temperature. What is left is its error at the room's
    temperature, which fades as the water nears the temperature of the measurement.
    """
    zero_c, classes = installation.supply_side.sensor.zeroed_at_c, sensor_classes(installation)
    surfaces = installation.supply_side.surface, installation.return_side.surface
    measured_at_c = [
        surface.loss_at_c if surface and surface.loss_percent is not None else None for surface in surfaces
    ]
    if classes == ["calibrated", "calibrated"] and measured_at_c == [None, None]:
        return _CALIBRATED_PAIR

    def variance_k2(tolerance_class: str, t_c: Floats | float) -> Floats | float:
        if tolerance_class == "calibrated":
            return _CALIBRATED_PAIR.kelvin**2 / 2
        fixed_k, slope = TOLERANCE_K[tolerance_class]
        limit_k = fixed_k + slope * np.abs(t_c) if zero_c is None else slope * (t_c - zero_c)
        return limit_k**2 / 3

    def formula(point: OperatingPoint) -> Floats:
        squares_k2 = np.full(len(point.power_kw), 0.0 if zero_c is None else installation.supply_sensor.zeroed_u_k**2)
        for side, tolerance_class, at_c in zip(point.sides, classes, measured_at_c, strict=True):
            if at_c is None:
                squares_k2 += variance_k2(tolerance_class, side.at_sensor.t_c)
            else:
                share_left = (at_c - side.liquid.t_c) / np.maximum(np.abs(at_c - side.ambient_c), 1)
                squares_k2 += share_left**2 * variance_k2(tolerance_class, side.ambient_c)
        return np.sqrt(squares_k2) * point.kw_per_k

    basis = f"sensors {' and '.join(classes)} by IEC 60751"
    if zero_c is not None:
        basis += f", zeroed at {zero_c:g} °C"
    if measured_at_c != [None, None]:
        basis += ", less what the measured contact holds"
    return TermSize("trapezoidal", "site", basis, formula=formula)


def _calibration_premises(installation: Installation) -> Iterator[Premise]:
    for key, sensor in (("supply_sensor", installation.supply_sensor), ("return_sensor", installation.return_sensor)):
        if not (sensor.tolerance or sensor.certificate or installation.supply_sensor.zeroed_at_c is not None):
            put_in = partial(Installation.replace, **{key: sensor.replace(tolerance=CAUTIOUS_TOLERANCE)})
            yield Premise(f"{key}.tolerance", "calibrated", CAUTIOUS_TOLERANCE, put_in)


def _calibration_remedies(installation: Installation, load: Load) -> Iterator[Remedy]:
    yield Remedy(
        "Calibrate the sensor pair to u = 0.01 K", restate_terms(installation, pair_calibration=Stated(kelvin=0.01))
    )
    is_uncalibrated = sensor_classes(installation) != ["calibrated", "calibrated"]
    if is_uncalibrated and not installation.has_measured_contact:
        zeroed = installation.supply_sensor.replace(zeroed_at_c=(load.t_supply_c + load.t_return_c) / 2)
        change = "Zero the pair in a flask of warm water (calibrate zero)"
        yield Remedy(change, installation.replace(supply_sensor=zeroed), "pair_zero")


_MOUNTING = ErrorSource(
    "mounting",
    "Sensor mounting",
    "delta_t",
    _mounting_size,
    premises=_mounting_premises,
    remedies=_mounting_remedies,
    replaced_by="losses",
)
SOURCES = (
    replace(_MOUNTING, size=_first_edition_mounting_size, until_edition=FIRST_EDITION),
    replace(_MOUNTING, since_edition=SECOND_EDITION),
    ErrorSource(
        "pair_drift",
        "Drift of the pair",
        "delta_t",
        lambda _: TermSize("normal", "published", "u = 0.00341 %", 0.00341),
    ),
    ErrorSource(
        "pair_calibration",
        "Calibration of the pair",
        "delta_t",
        _calibration_size,
        premises=_calibration_premises,
        remedies=_calibration_remedies,
        replaced_by="offset",
    ),
    ErrorSource(
        "pair_repeatability",
        "Repeatability of the pair",
        "delta_t",
        lambda _: TermSize("normal", "extended", "u = 0.5 %, at least 0.025 K", percent=0.5, kelvin=0.025),
        replaced_by="scatter",
    ),
    ErrorSource(
        "pair_reproducibility", "Reproducibility of the pair", "delta_t", lambda _: rectangular_size("published", 0.2)
    ),
)
