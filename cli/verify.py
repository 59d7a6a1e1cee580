from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

from . import recorded as shared
from .common import JsonOption, OptionalSiteOption, PointOption, console, number, print_json, say, table
from .log_flags import LogFlags, with_log_flags

if TYPE_CHECKING:
    from ..analysis.recordings import Recording, Track
    from ..analysis.reports import RegisterColumn, RegisterReadings, Verification


@with_log_flags
def verify(
    sources: shared.OptionalSourcesArgument = None,
    config: OptionalSiteOption = None,
    point: PointOption = None,
    reference: Annotated[str | None, typer.Option(metavar="COL", help="The log's column with the register.")] = None,
    reading: Annotated[
        list[str] | None, typer.Option(metavar="TIME=VALUE", help="A reading of the register; give two or more.")
    ] = None,
    reference_unit: Annotated[str | None, typer.Option(metavar="UNIT", help="kWh, MWh, GJ, Wh, MJ or Gcal.")] = None,
    resolution: Annotated[
        float | None, number("--resolution", "KWH", "The register's step. Default: from its digits.", 0, 1e9)
    ] = None,
    qp: Annotated[float | None, number("--qp", "M3H", "The meter's permanent flow q_p.", 0.001, 1e6)] = None,
    accuracy_class: Annotated[int, typer.Option("--class", min=2, max=3, metavar="2|3", help="The meter's class.")] = 2,
    min_delta_t: Annotated[float, number("--min-delta-t", "K", "The meter's smallest Δt.", 0.1, 100)] = 3,
    is_other_meter: Annotated[
        bool, typer.Option("--other-meter", help="It is not the meter that the point was calibrated against.")
    ] = False,
    start: shared.FromOption = None,
    end: shared.ToOption = None,
    report: shared.ReportOption = None,
    as_json: JsonOption = False,
    *,
    flags: LogFlags,
) -> None:
    """Check an inline heat meter against our heat, by the limits of EN 1434.

    Its register comes from a column of the log, from readings typed in, or from the point's reference channel.

    Example: heatclamp verify -c site.toml --reading '2026-01-15 08:00=1203.41' --reading '2026-01-22 08:00=1251.07'
    --reference-unit MWh --qp 15
    """
    from contextlib import closing

    from ..analysis.files import check_target
    from ..analysis.recordings import Window, replay
    from ..analysis.reports import (
        TYPED_TIME_S,
        LoadSeen,
        ReportFigures,
        Section,
        register_name,
        require_independent,
        with_caution,
        write_report,
    )
    from ..analysis.reports import verify as check_meter
    from ..daemon.errors import InputError

    flags.add(reference=reference, reference_unit=reference_unit)
    site = shared.optional_site(config)
    if not (paths := sources or (site and [site.state_dir])):
        raise InputError("name a recording, or give -c SITE to use that site's store")
    if reading and (reference or start or end):
        raise InputError("--reading sets the register and the period; leave out --reference, --from and --to")
    if report:
        check_target(report, config)
    with closing(flags.open(paths, site if sources else None, point, [report])) as recording:
        zone = recording.timezone
        typed = _typed(reading, reference_unit, zone) if reading else None
        window = Window(typed[0][0][0], typed[0][-1][0]) if typed else shared.window(start, end, zone)

        def work(tick: Callable[[], None]) -> "tuple[Section, Verification]":
            track = next(recording.tracks(recording.one_point(point), window))
            register, load, figures = _register(recording, track, typed), LoadSeen(min_delta_t), ReportFigures(track)
            outcome = replay(track, [register, load, *[figures] * bool(report)], tick)
            shared.require_samples(recording, [outcome])
            require_independent(outcome, None if typed else register_name(recording, track.name), is_other_meter)
            if typed and 2 <= len(register.anchors) < len(typed[0]):
                recording.warnings.append("readings that lie outside the recording are left out")
            step_kwh = register.resolution_kwh if resolution is None else resolution
            check = check_meter(register.anchors, step_kwh, load, qp, accuracy_class, TYPED_TIME_S * bool(typed))
            check = with_caution(check, outcome.caution())
            return Section(outcome, figures, figures.days.slices(), recording.warnings + outcome.warnings()), check

        section, check = shared.patiently(recording, work)
        if report:
            write_report(report, recording, [section], check)
    warnings, assumed = check.warnings + section.warnings, section.outcome.assumed()
    if as_json:
        print_json(vars(check) | {"warnings": warnings, **assumed, "assumed": recording.assumed + assumed["assumed"]})
    else:
        shared.say_assumed(recording)
        _show(check)
        for line in assumed["assumed"]:
            say(f"{line}.")
        shared.say_warnings(warnings)
        if report:
            say(f"Wrote {report}")


def _typed(readings: list[str], unit: str | None, zone: str) -> tuple[list[tuple[int, float]], float]:
    """Times and kWh in order, and the step that the digits typed suggest."""
    import re

    from ..daemon.errors import InputError
    from ..daemon.inputs import UNITS, unit_name

    name = unit_name(unit or "")
    if not name or UNITS[name].quantity != "energy":
        raise InputError("--reading needs the register's unit; give --reference-unit kWh, MWh or GJ")
    parsed, places = {}, 0
    for reading in readings:
        # A comma before three digits could part thousands as well.
        found = re.fullmatch(r"(.+)=\s*([0-9]{1,15})(?:(?:\.|,(?![0-9]{3}\s*$))([0-9]{1,9}))?\s*", reading)
        if not found:
            raise InputError(f"--reading: cannot read {reading}; write it as '2026-01-15 08:00=1203.41'")
        parsed[shared.time_ms("--reading", found[1], zone)] = float(f"{found[2]}.{found[3] or 0}") * UNITS[name].scale
        places = max(places, len(found[3] or ""))
    if len(parsed) < 2:
        raise InputError("--reading: give two, at different times")
    return sorted(parsed.items()), UNITS[name].scale / 10**places


def _register(
    recording: "Recording", track: "Track", typed: tuple[list[tuple[int, float]], float] | None
) -> "RegisterColumn | RegisterReadings":
    from ..analysis.logs import ForeignLog
    from ..analysis.recordings import OwnStore
    from ..analysis.reports import RegisterColumn, RegisterReadings
    from ..daemon.errors import InputError
    from ..daemon.store import read_references

    if typed:
        return RegisterReadings(track, *typed)
    if isinstance(recording, ForeignLog) and (column := recording.channels.get("reference")):
        apart = recording.own_readings("reference", track.window)
        return RegisterReadings(track, *apart) if apart else RegisterColumn(column.unit.scale)
    if isinstance(recording, OwnStore) and (logged := read_references(recording.store, track.name, *track.window))[0]:
        return RegisterReadings(track, *logged)
    raise InputError(
        f"{recording.path}: has no readings of an inline meter; give --reference COLUMN or two of --reading, "
        "or log the meter as the point's reference"
    )


def _show(check: "Verification") -> None:
    from ..models.rounding import with_u95

    say(f"{check.start} to {check.end}")
    rows = table("", "")
    rows.add_row("  Inline meter", f"{check.reference_kwh:.10g} kWh, in steps of {check.resolution_kwh:.3g} kWh")
    rows.add_row("  Measured", with_u95(check.heat_kwh, check.heat_u95_kwh, "kWh"))
    rows.add_row("  Its error", f"{check.error_percent:+.2f} % ± {check.error_u95_percent:.2f} %")
    rows.add_row("  En", f"{check.en:+.2f}")
    rows.add_row(
        "  Permissible", f"±{check.limit_percent:.2f} % by EN 1434, class {check.accuracy_class}, at the load seen"
    )
    rows.add_row("  Verdict", check.verdict)
    console().print(rows)
    say("This is a plausibility check, not a legal verification.")
