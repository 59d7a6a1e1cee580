"""`calibrate contact`: what each surface sensor loses, against a temperature in the water."""

from collections.abc import Callable, Iterator
from typing import Literal, TypedDict

from ...common.errors import InputError
from ...common.toml_files import toml_key
from ...config import iso
from ...models import Installation
from ...models.assessment.contact_calibration import (
    MeasuredContact,
    Thermometer,
    Wall,
    expected_contact,
    measured_contact,
    with_contact,
    without_contact,
)
from ...models.assessment.load_case import Assessment
from ...models.assessment.premises import cautious
from ...models.uncertainty.term import Load
from ..recordings import Outcome, Recording, Window, replay
from ..reports import register_name
from .site_changes import revised, table_lines
from .wall_temperatures import SIDES, Walls, Water, meters_water

# A temperature as typed; the point's reference meter; or a second channel of the samples.
Given = float | Literal["meter", "logged"]
_POSSIBLE_LOSS = (-0.05, 0.3)
_KEYS = ("loss_percent", "loss_u_percent", "loss_at_c", "loss_correlation", "loss_reference")


class SideFound(TypedDict):
    water_c: float
    sensor_c: float  # after the surface model
    room_c: float
    measured_percent: float
    measured_u95_percent: float
    loss_percent: float  # to apply, after weighing it against the class
    loss_u95_percent: float
    is_outside_class: bool


class ContactFound(TypedDict):
    """As `calibrate contact --json` gives it."""

    start: str
    end: str
    sides: dict[str, SideFound]
    u95_before_percent: float | None  # with cautious values for what is not stated
    u95_after_percent: float | None
    site_lines: str
    warnings: list[str]


def calibrate_contact(
    recording: Recording,
    point: str | None,
    window: Window,
    given: dict[int, Given],
    thermometer: Thermometer,
    tick: Callable[[], None],
) -> ContactFound:
    """`given` is by the index of each side that has a temperature in the water."""
    had_in_place: list[bool] = []

    def uncalibrated(own: Installation) -> Installation:
        had_in_place.append(own.in_place is not None)
        return own.replace(in_place=None)

    track = revised(next(recording.tracks(recording.one_point(point), window)), uncalibrated)
    outcome = replay(track, [observer := Walls()], tick)
    recording.conclude()
    if outcome.start_ms is None or outcome.end_ms is None or not outcome.totals.samples:
        raise InputError("the stretch has no valid samples; check --from and --to")
    before = observer.installation
    walls = {}
    for index, source in given.items():
        if not (before.supply_side, before.return_side)[index].surface:
            raise InputError(
                f"the {SIDES[index]} sensor has no surface table, so it counts as being in the water; add one"
            )
        if source != "meter":
            water = Water() if source == "logged" else Water(typed_c=source)
        elif (water := meters_water(recording, track, index)) is None:
            raise InputError(
                f"no {SIDES[index]} temperature of a reference meter is logged; type it, or name its column"
            )
        walls[index] = observer.wall(index, water)
        _require_possible(SIDES[index], walls[index])

    found = measured_contact(without_contact(before), walls, thermometer)
    meter = (register_name(recording, track.name) or "the heat meter") if thermometer.common_k else None
    after = with_contact(before, walls, found.losses, meter)
    cases = [Assessment(cautious(one), *_load(outcome, walls)) for one in (before, after)]
    tables = []
    for index in walls:
        key = f"{SIDES[index]}_surface"
        values = after.surfaces[key].model_dump(include=set(_KEYS), exclude_none=True)
        tables.append(table_lines(f"points.{toml_key(track.name)}.{key}", values))
    warnings = list(_warnings(before, walls, found, outcome))
    if any(had_in_place):
        warnings.append("the calibration in place rests on the old contact; repeat it, or remove its table")
    return ContactFound(
        start=iso(outcome.start_ms),
        end=iso(outcome.end_ms),
        sides={SIDES[index]: _side(index, wall, found) for index, wall in walls.items()},
        u95_before_percent=cases[0].percent(cases[0].u95_kw),
        u95_after_percent=cases[1].percent(cases[1].u95_kw),
        site_lines="\n\n".join(tables),
        warnings=warnings + recording.warnings,
    )


def _require_possible(side: str, wall: Wall) -> None:
    if not _POSSIBLE_LOSS[0] <= wall.loss <= _POSSIBLE_LOSS[1]:
        raise InputError(
            f"the {side} sensor gives {wall.t_c:.1f} °C for water of {wall.water_c:.1f} °C, a loss of {wall.loss:.0%}, "
            "which no contact explains; check that the sides are not swapped, and that the sensor is on the pipe"
        )


def _load(outcome: Outcome, walls: dict[int, Wall]) -> Load:
    if (load := outcome.mean_load()) is None:
        raise InputError("no heat or cooling was measured in the stretch; measure under load")
    return load._replace(**{f"t_{SIDES[index]}_c": wall.water_c for index, wall in walls.items()})


def _side(index: int, wall: Wall, found: MeasuredContact) -> SideFound:
    return SideFound(
        water_c=wall.water_c,
        sensor_c=wall.t_c,
        room_c=wall.room_c,
        measured_percent=100 * wall.loss,
        measured_u95_percent=200 * found.u_seen[index],
        loss_percent=100 * float(found.losses.x[index]),
        loss_u95_percent=200 * float(found.losses.u[index]),
        is_outside_class=found.is_outside[index],
    )


def _warnings(own: Installation, walls: dict[int, Wall], found: MeasuredContact, outcome: Outcome) -> Iterator[str]:
    for index in (index for index in walls if found.is_outside[index]):
        surface = without_contact(own).surfaces[f"{SIDES[index]}_surface"]
        contact = expected_contact(surface)
        low, high = (100 * (contact.loss + sign * contact.half_width) for sign in (-1, 1))
        stated = f'the class "{surface.mounting}"' if surface.mounting else "what was expected"
        yield (
            f"the {SIDES[index]} sensor loses {100 * walls[index].loss:.1f} %, which is outside {stated} "
            f"({low:zg} to {high:g} %). Look at its paste, clamp and cover; the lines use the loss as measured"
        )
    if "low_reynolds" in outcome.flags:
        yield "the flow was not turbulent, so the water's film has added to the loss; repeat it at a higher flow"
