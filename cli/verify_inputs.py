"""Where `verify` gets the billing meter's plate, and the readings that were taken from its display."""

from collections.abc import Mapping
from typing import NamedTuple

from ..analysis.recordings import Recording, StoreRecording
from ..analysis.reports import TypedReadings
from ..commissioning.meter_readings import parse_shown_value
from ..common.errors import InputError
from ..config import Site, Window, parse_time_ms
from ..config.billing_meter import BillingMeter, energy_unit
from ..storage.accounting import ShownValue, display_readings
from ..storage.ledger import PointSelection
from .parsers import has_time_of_day


class PointChoice(NamedTuple):
    """The point, the period and the site names that the flags ask for."""

    point: str | None
    window: Window
    sites: list[str] | None


def billing_meter(
    recording: Recording, site: Site | None, selection: PointChoice, flags: Mapping[str, object]
) -> BillingMeter:
    """Return the meter's plate: from the flags, else from the site file if it is of that site, else as recorded."""
    setup, (point, window, sites) = None, selection
    if isinstance(recording, StoreRecording):
        names = recording.ledger.stored_points()
        if point in names or len(names) == 1:
            selected = PointSelection(point if point in names else names[0], tuple(sites) if sites else None)
            setup = recording.ledger.last_setup(selected, window)
        if setup and site and setup.site == site.general.name:
            setup = site.points.get(setup.name, setup)
    elif site and (point in site.points or len(site.points) == 1):
        setup = site.points.get(point or "") or site.point(None)
    stated = (setup and setup.settings.billing_meter) or BillingMeter()
    return stated.model_copy(update={key: value for key, value in flags.items() if value is not None})


def recorded_readings(recording: Recording, selection: PointChoice) -> TypedReadings | None:
    """Return the readings of `heatclamp reading` in a period, or None if there are none or the meter is logged."""
    if not (isinstance(recording, StoreRecording) and len(recording.ledger.stores) == 1):
        return None
    point, window, sites = selection
    name, *others = recording.selected_points(point)
    if others or len(recording.store.references.raw_readings(name, *window)) > 1:
        return None
    readings = [
        reading
        for site in sites or recording.sites_within(window, name)[-1:]
        for reading in display_readings(recording.store, name, site)
        if not reading.withdrawn_ms and window.start_ms <= reading.time_ms <= window.end_ms
    ]
    if recording.offset_ms and any(reading.has_typed_time for reading in readings):
        recording.warnings.append("readings whose time was typed are taken at that time, and are not shifted")
    shown = {reading.time_ms: (reading.energy, reading.volume) for reading in readings}
    if len(shown) == 1:
        raise InputError(f"{recording.name}: has only one reading of the display; add another with `heatclamp reading`")
    return TypedReadings.of(shown) if shown else None


def parse_readings(texts: list[str], unit: str | None, zone: str) -> TypedReadings:
    """Parse the values of --reading, each of which is TIME=VALUE."""
    try:
        unit = energy_unit(unit or "")
    except ValueError:
        raise InputError("--reading needs the register's unit; give --reference-unit kWh, MWh or GJ") from None
    shown: dict[int, tuple[ShownValue, ShownValue | None]] = {}
    for text in texts:
        time_text, _, value_text = text.rpartition("=")
        try:
            energy = parse_shown_value(value_text if time_text else "", unit)
        except ValueError:
            raise InputError(f"--reading: cannot read {text}; write it as '2026-01-15 08:00=1203.41'") from None
        if not has_time_of_day(time_text):
            remedy = f"add the time at which it was read, as in '{time_text.strip()} 08:00={value_text}'"
            raise InputError(f"--reading: {time_text} has no time of day, and a day's heat hangs on that; {remedy}")
        shown[parse_time_ms("--reading", time_text, zone)] = energy, None
    if len(shown) < 2:
        raise InputError("--reading: give two, at different times")
    return TypedReadings.of(shown)
