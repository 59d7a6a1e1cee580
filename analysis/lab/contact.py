"""`calibrate contact`: measuring what each surface sensor loses, against a temperature in the water."""

from collections.abc import Callable, Iterator
from typing import Literal, TypedDict

from ...common.errors import InputError
from ...common.toml_files import toml_key
from ...config import Window, format_iso
from ...models import Installation
from ...models.assessment.contact_calibration import (
    ContactReading,
    MeasuredContact,
    Thermometer,
    estimate_contact,
    expected_contact,
    with_measured_contact,
    without_measured_contact,
    without_pair_zero,
)
from ...models.assessment.load_case import Assessment
from ...models.assessment.premises import with_cautious_values
from ...models.instruments.surface import MEASURED_CONTACT_KEYS
from ...models.uncertainty.term import Load
from ...ui import phrase
from ..recordings import Recording, ReplayOutcome, replay
from ..reports import register_name
from .site_changes import format_toml_table, with_changed_installation
from .wall_temperatures import SIDES, WallTemperatureObserver, WaterTemperatureSource, reference_meter_temperatures

# Where a side's water temperature comes from: a typed value, the point's reference meter, or a second channel.
WaterOption = float | Literal["meter", "logged"]
TYPED_WINDOW_MS = 300_000  # by default, a typed temperature stands for this much of the latest samples
_POSSIBLE_LOSS = (-0.05, 0.3)


class ContactSideResult(TypedDict):
    """The temperatures and the contact loss of one side."""

    water_c: float
    sensor_c: float  # after the surface model
    room_c: float
    measured_percent: float
    measured_u95_percent: float
    loss_percent: float  # to apply, after weighing it against the class
    loss_u95_percent: float
    is_outside_class: bool


class ContactResult(TypedDict):
    """The result, as `calibrate contact --json` prints it."""

    start: str
    end: str
    sides: dict[str, ContactSideResult]
    u95_before_percent: float | None  # with cautious values for what is not stated
    u95_after_percent: float | None
    site_lines: str
    warnings: list[str]


def calibrate_contact(
    recording: Recording,
    point: str | None,
    window: Window,
    water_options: dict[int, WaterOption],
    thermometer: Thermometer,
    on_progress: Callable[[], None],
) -> ContactResult:
    """Replay a window, and measure the contact loss of the surface sensors.

    `water_options` has an entry for each side with a temperature in the water: 0 is the supply, and 1 the return.
    """

    def as_measured(installation: Installation) -> Installation:
        """Return the installation as it will be in force beside the new losses."""
        if installation.in_place:
            raise InputError(
                phrase("contact after in place"),
                "remove the table in_place, measure the contact, and then calibrate in place again",
            )
        supply = installation.supply_side.surface
        keeps_loss_made_with_zero = 0 not in water_options and supply and supply.loss_percent is not None
        if keeps_loss_made_with_zero and supply and supply.loss_sensor_k is None:
            return installation
        return without_pair_zero(installation)

    track = with_changed_installation(
        next(recording.tracks(recording.require_single_point(point), window)), as_measured
    )
    observer = WallTemperatureObserver()
    outcome = replay(track, [observer], on_progress)
    recording.finish_track()
    if outcome.start_ms is None or outcome.end_ms is None or not outcome.totals.samples:
        raise InputError(phrase("no valid samples"), "check --from and --to")
    before = observer.installation
    readings = {}
    for index, source in water_options.items():
        if not (before.supply_side, before.return_side)[index].surface:
            raise InputError(
                f"the {SIDES[index]} sensor has no surface table, so it counts as being in the water; add one"
            )
        if source != "meter":
            water = WaterTemperatureSource() if source == "logged" else WaterTemperatureSource(typed_c=source)
        elif (water := reference_meter_temperatures(recording, track, index)) is None:
            raise InputError(
                f"no {SIDES[index]} temperature of a reference meter is logged; type it, or name its column"
            )
        readings[index] = observer.contact_reading(index, water)
        _require_plausible_loss(SIDES[index], readings[index])

    contact = estimate_contact(without_measured_contact(before), readings, thermometer)
    reference_name = (register_name(recording, track.name) or "the heat meter") if thermometer.common_k else None
    after = with_measured_contact(before, readings, contact.losses, reference_name)
    cases = [
        Assessment(with_cautious_values(installation), *_load_at_water_temperatures(outcome, readings))
        for installation in (before, after)
    ]
    tables = []
    for index in readings:
        key = f"{SIDES[index]}_surface"
        values = after.surfaces[key].model_dump(include=set(MEASURED_CONTACT_KEYS), exclude_none=True)
        if before.surfaces[key].loss_reference and not reference_name:
            values["loss_reference"] = ""  # so that the pasted lines leave no key of the measurement before
        tables.append(format_toml_table(f"points.{toml_key(track.name)}.{key}", values))
    warnings = list(_warnings(before, readings, contact, outcome))
    return ContactResult(
        start=format_iso(outcome.start_ms),
        end=format_iso(outcome.end_ms),
        sides={SIDES[index]: _side_result(index, wall, contact) for index, wall in readings.items()},
        u95_before_percent=cases[0].percent(cases[0].u95_kw),
        u95_after_percent=cases[1].percent(cases[1].u95_kw),
        site_lines="\n\n".join(tables),
        warnings=warnings + recording.warnings,
    )


def _require_plausible_loss(side: str, reading: ContactReading) -> None:
    if not _POSSIBLE_LOSS[0] <= reading.loss <= _POSSIBLE_LOSS[1]:
        raise InputError(
            phrase(
                f"{side} loss impossible",
                sensor=f"{reading.t_c:.1f}",
                water=f"{reading.water_c:.1f}",
                loss=f"{reading.loss:.0%}",
            ),
            "check that the sides are not swapped, and that the sensor is on the pipe",
        )


def _load_at_water_temperatures(outcome: ReplayOutcome, readings: dict[int, ContactReading]) -> Load:
    """Return the mean load, with the water's measured temperatures in place of the sensors'."""
    if (load := outcome.mean_load()) is None:
        raise InputError(phrase("no load"), "measure under load")
    return load._replace(**{f"t_{SIDES[index]}_c": reading.water_c for index, reading in readings.items()})


def _side_result(index: int, reading: ContactReading, contact: MeasuredContact) -> ContactSideResult:
    return ContactSideResult(
        water_c=reading.water_c,
        sensor_c=reading.t_c,
        room_c=reading.room_c,
        measured_percent=100 * reading.loss,
        measured_u95_percent=200 * contact.u_measured[index],
        loss_percent=100 * float(contact.losses.x[index]),
        loss_u95_percent=200 * float(contact.losses.u[index]),
        is_outside_class=contact.is_outside[index],
    )


def _warnings(
    installation: Installation, readings: dict[int, ContactReading], measured: MeasuredContact, outcome: ReplayOutcome
) -> Iterator[str]:
    """Warn of a loss outside the range of its mounting class, and of flow that was not turbulent."""
    for index in (index for index in readings if measured.is_outside[index]):
        surface = without_measured_contact(installation).surfaces[f"{SIDES[index]}_surface"]
        expected = expected_contact(surface)
        low, high = (100 * (expected.loss + sign * expected.half_width) for sign in (-1, 1))
        stated = phrase("the class", class_name=surface.mounting) if surface.mounting else phrase("what was expected")
        loss = f"{100 * readings[index].loss:.1f}"
        yield phrase(f"{SIDES[index]} loss outside", loss=loss, stated=stated, low=f"{low:zg}", high=f"{high:g}")
    if "low_reynolds" in outcome.flags:
        yield phrase("contact not turbulent")
