"""`heatclamp reading`: record, withdraw and list the readings of the billing meter's display."""

import re
import time
from typing import Annotated

import typer

from ..commissioning.meter_readings import (
    reading_warnings,
    record_reading,
    stored_readings,
    usual_unit,
    withdraw_reading,
)
from ..common.errors import InputError
from ..config import Site, format_iso, load_site, parse_time_ms
from ..config.billing_meter import energy_unit
from ..config.periods import has_time_of_day
from ..storage.accounting import DisplayReading, ShownValue
from . import recordings
from .common import JsonOption, PointOption, SiteOption, echo, localize_times, make_console, make_table, print_json
from .parsers import text_option

_CLOCK_SLACK_MS = 300_000  # by which a watch may be ahead of the box


def reading(
    config: SiteOption,
    energy: Annotated[
        list[str] | None, typer.Argument(metavar="[ENERGY [UNIT]]", help="As shown, with all digits: 1203.41 MWh.")
    ] = None,
    volume: Annotated[str | None, text_option("--volume", "M3", "The volume register, if it is shown.")] = None,
    at: Annotated[str | None, text_option("--at", "TIME", "When it was read. Default: now.")] = None,
    withdraw: Annotated[int | None, text_option("--withdraw", "N", "Take back the reading with this number.")] = None,
    point: PointOption = None,
    as_json: JsonOption = False,
) -> None:
    """Record what the billing meter's display shows, for `verify`. Without a value, list the readings.

    The unit is needed only once. A reading that is withdrawn stays on record.

    Example: heatclamp reading 1203.41 MWh --volume 28114.52 -c site.toml
    """
    site = load_site(config)
    name, now_ms = site.point(point).name, int(time.time()) * 1000
    if (volume or at) and not energy:
        raise InputError("give the energy too, as in: heatclamp reading 1203.41 MWh")
    new = None
    if energy:  # parsed before anything is written, so that a typing error changes nothing
        shown = _parse_energy(" ".join(energy), usual_unit(site, name))
        new = _parse_time_ms(at, site, now_ms), shown, _parse_volume(volume)
    if withdraw is not None:
        withdraw_reading(site, name, withdraw, now_ms)
    if new:
        record_reading(site, name, *new, now_ms)
    readings = stored_readings(site, name)
    warnings = [f"{warning} with --withdraw" for warning in reading_warnings(readings)]
    if as_json:
        print_json({"point": name, "readings": [each.as_dict() for each in readings], "warnings": warnings})
    else:
        _print_readings(readings, site.general.timezone)
        recordings.print_warnings(warnings)


def _parse_energy(text: str, default_unit: str | None) -> ShownValue:
    match = re.fullmatch(r"(?s)(.*?)\s*((?:[A-Za-z]\S*)?)", text.strip())
    assert match
    if not (unit := match[2] or default_unit):
        raise InputError(f"give the unit of the display too, as in: heatclamp reading {text} MWh")
    try:
        unit = energy_unit(unit)
    except ValueError as error:
        raise InputError(f"{unit} {error}") from None
    try:
        return ShownValue.parse(match[1], unit)
    except ValueError as error:
        raise InputError(str(error)) from None


def _parse_volume(text: str | None) -> ShownValue | None:
    try:
        return ShownValue.parse(re.sub(r"m\^?[3³]\s*$", "", text), "m3") if text else None
    except ValueError as error:
        raise InputError(f"--volume: {error}") from None


def _parse_time_ms(text: str | None, site: Site, now_ms: int) -> int:
    if text is None:
        return now_ms
    if not has_time_of_day(text):
        raise InputError(f"--at: {text} lacks the date or the time of day; write both, as in '2026-01-15 08:00'")
    time_ms = parse_time_ms("--at", text, site.general.timezone)
    if time_ms > now_ms + _CLOCK_SLACK_MS:
        raise InputError(f"--at: {text} is in the future; check it, and the box's clock and time zone")
    return time_ms


def _print_readings(readings: list[DisplayReading], zone: str) -> None:
    if not readings:
        echo("No reading is on record yet.")
        return
    rows = make_table(">No.", "Read at", ">Energy", ">Volume", "")
    for each in readings:
        when = localize_times(format_iso(each.time_ms), zone)
        rows.add_row(
            str(each.number), when, str(each.energy), str(each.volume or ""), "withdrawn" if each.withdrawn_ms else ""
        )
    make_console().print(rows)
