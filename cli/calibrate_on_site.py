"""The subcommands of `heatclamp calibrate` that work on a recording: zero, contact and in-place."""

import re
import time
from contextlib import closing
from functools import partial
from typing import Annotated, Literal

import typer

from ..analysis.lab import (
    TYPED_WINDOW_MS,
    ReferenceMeterSpec,
    WaterOption,
    calibrate_against_meter,
    calibrate_contact,
    calibrate_zero,
)
from ..analysis.recordings import StoreRecording
from ..common.errors import InputError
from ..common.numbers import parse_number
from ..config import load_site, parse_window
from ..models.assessment.contact_calibration import THERMOMETERS, Thermometer
from ..models.rounding import format_with_u95
from . import recordings
from .common import (
    JsonOption,
    OptionalSiteOption,
    PointOption,
    SiteOption,
    echo,
    localize_times,
    make_console,
    make_table,
    print_json,
)
from .log_flags import LogFlags, log_option, with_log_flags
from .parsers import number_option, text_option
from .site_lines import ApplyOption, apply_on_site, load_site_to_change, print_site_lines, update_as_dict

_WATER_HELP = "A number, a log's column by its name, meter (the point's reference) or check (its second channel)."


@with_log_flags
def zero(
    sources: recordings.OptionalSourcesArgument = None,
    of: Annotated[
        Literal["flow", "pair"],
        typer.Option(help="flow: the water stands. pair: both sensors are in one flask, or on one pipe."),
    ] = "flow",
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    config: OptionalSiteOption = None,
    point: PointOption = None,
    apply: ApplyOption = False,
    as_json: JsonOption = False,
    *,
    flags: LogFlags,
) -> None:
    """Take the flow's zero offset, or the sensor pair's, from a part of a recording.

    Example: heatclamp calibrate zero state --of flow --from '2026-01-15 08:00' --to '2026-01-15 08:10'
    """
    site = load_site_to_change(config, apply or not sources)
    with closing(flags.open(sources or ([site.state_dir] if site else []), site, point)) as recording:
        window = parse_window(period, start, end, recording.timezone)
        result = recordings.run_with_progress(recording, partial(calibrate_zero, recording, point, window, of))
    scope = recordings.ResultScope(window, recording.timezone, recording.basis)
    update = apply_on_site(site, point, result, f"the zero of the {of} was taken") if apply else None
    if as_json:
        print_json({**result, **scope.as_dict(), **update_as_dict(update)})
        return
    recordings.print_assumptions(recording)
    echo(
        f"The offset is {format_with_u95(result['offset'], result['u95'], result['unit'])}, from "
        f"{result['samples']} samples."
    )
    recordings.print_scope(scope, result["warnings"])
    print_site_lines(result["site_lines"], update)


@with_log_flags
def contact(
    config: SiteOption,
    sources: recordings.OptionalSourcesArgument = None,
    point: PointOption = None,
    supply_water: Annotated[
        str | None, text_option("--supply-water", "°C|COL", f"The supply's temperature in the water. {_WATER_HELP}")
    ] = None,
    return_water: Annotated[str | None, text_option("--return-water", "°C|COL", "And the return's.")] = None,
    thermometer: Annotated[
        Literal["probe", "meter", "dial"] | None,
        typer.Option(
            case_sensitive=False, help="One checked probe in the pockets, a heat meter's own sensors, or a dial."
        ),
    ] = None,
    u95_k: Annotated[float | None, number_option("--reference-u95", "K", "The thermometer's own U.", 0.001, 10)] = None,
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    apply: ApplyOption = False,
    as_json: JsonOption = False,
    *,
    flags: LogFlags,
) -> None:
    """Measure what each surface sensor loses, against a temperature in the water, at a steady load.

    A typed temperature stands for the period that is given, or for the store's last five minutes.

    Example: heatclamp calibrate contact -c site.toml --supply-water 80.2 --return-water 45.1 --thermometer probe
    """
    water_by_side: dict[int, WaterOption] = {}
    for index, (side, text) in enumerate((("supply", supply_water), ("return", return_water))):
        if text is not None:
            water_by_side[index] = _parse_water(side, text, flags)
    if not water_by_side:
        raise InputError("give the water's temperature with --supply-water, --return-water or both")
    reference_thermometer = _choose_thermometer("meter" if "meter" in water_by_side.values() else thermometer, u95_k)
    site = load_site(config)
    with closing(flags.open(sources or [site.state_dir], site, point)) as recording:
        window = parse_window(period, start, end, recording.timezone)
        is_typed = any(isinstance(water, float) for water in water_by_side.values())
        if is_typed and not (period or start) and isinstance(recording, StoreRecording):
            window = window._replace(start_ms=min(window.end_ms, int(time.time() * 1000)) - TYPED_WINDOW_MS)
        result = recordings.run_with_progress(
            recording,
            lambda on_progress: calibrate_contact(
                recording, point, window, water_by_side, reference_thermometer, on_progress
            ),
        )
    scope = recordings.ResultScope(window, recording.timezone, recording.basis)
    update = apply_on_site(site, point, result, "the contact was measured") if apply else None
    if as_json:
        print_json({**result, **scope.as_dict(), **update_as_dict(update)})
        return
    recordings.print_assumptions(recording)
    echo(localize_times(f"{result['start']} to {result['end']}", recording.timezone))
    rows = make_table("  Side", ">Water °C", ">Sensor °C", ">Room °C", ">Loss as measured", ">To apply")
    for side, values in result["sides"].items():
        rows.add_row(
            f"  {side}",
            *(f"{t_c:.2f}" for t_c in (values["water_c"], values["sensor_c"], values["room_c"])),
            f"{values['measured_percent']:.2f} ± {values['measured_u95_percent']:.2f} %",
            f"{values['loss_percent']:.2f} ± {values['loss_u95_percent']:.2f} %",
        )
    make_console().print(rows)
    echo(f"U before: {result['u95_before_percent']:.2f} %. U after: {result['u95_after_percent']:.2f} %.")
    echo("Both are at this load, with cautious values for anything not stated. It holds until a sensor is moved.")
    recordings.print_scope(scope, result["warnings"])
    print_site_lines(result["site_lines"], update)


def _parse_water(side: str, text: str, flags: LogFlags) -> WaterOption:
    """Parse --supply-water or --return-water. If it names a log's column, also add that to `flags`."""
    if match := re.fullmatch(r"(?i)\s*([-+]?\d+[.,]?\d*) ?°?c?\s*", text):
        t_c = parse_number(match[1], may_have_thousands=False)
        if not -60 <= t_c <= 250:
            raise InputError(f"--{side}-water: {text} is no temperature of the water; give it in °C")
        return t_c
    if text.lower() == "meter":
        return "meter"
    if text.lower() != "check":
        flags.add(**{f"{side}_water": text})
    return "logged"


def _choose_thermometer(kind: str | None, u95_k: float | None) -> Thermometer:
    """Return the uncertainty of what measured the water, from its kind or its stated U."""
    if kind == "meter" and u95_k:
        return THERMOMETERS[kind]._replace(common_k=u95_k / 2)
    if u95_k:
        return Thermometer(u95_k / 2, is_one_probe=kind == "probe")
    if kind is None:
        raise InputError(
            "say what measured the water: --thermometer probe (checked, in a pocket), meter (a heat meter's display) "
            "or dial; or give its U with --reference-u95"
        )
    return THERMOMETERS[kind]


@with_log_flags
def in_place(
    config: SiteOption,
    sources: recordings.OptionalSourcesArgument = None,
    point: PointOption = None,
    reference: Annotated[str | None, log_option("--reference", "COL", "The log's energy register.")] = None,
    reference_unit: Annotated[str | None, typer.Option(metavar="UNIT", help="kWh, MWh, GJ, Wh, MJ or Gcal.")] = None,
    reference_volume: Annotated[
        str | None, log_option("--reference-volume", "COL", "The log's volume register.")
    ] = None,
    reference_volume_unit: Annotated[str | None, log_option("--reference-volume-unit", "UNIT", "m3 or l.")] = None,
    supply_water: Annotated[
        str | None, log_option("--supply-water", "COL", "The meter's own supply temperature.")
    ] = None,
    return_water: Annotated[str | None, log_option("--return-water", "COL", "And its return temperature.")] = None,
    qp: Annotated[float | None, number_option("--qp", "M3H", "The meter's permanent flow q_p.", 0.001, 1e6)] = None,
    accuracy_class: Annotated[
        int, typer.Option("--class", min=1, max=3, metavar="1|2|3", help="The meter's class.")
    ] = 2,
    is_old: Annotated[bool, typer.Option("--old", help="It has long been in service: double its limits.")] = False,
    u95: Annotated[
        float | None, number_option("--reference-u95", "PERCENT", "Its own U, in place of a class.", 0, 50)
    ] = None,
    u95_k: Annotated[float | None, number_option("--reference-u95-k", "K", "And that of its Δt.", 0, 10)] = None,
    uses_scatter: Annotated[
        bool, typer.Option("--use-scatter", help="Let the scatter over three days or more replace the repeatabilities.")
    ] = False,
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    apply: ApplyOption = False,
    as_json: JsonOption = False,
    *,
    flags: LogFlags,
) -> None:
    """Calibrate the flow's gain, the offset of Δt and each sensor's contact against an inline heat meter.

    Its registers come from the point's reference device, or from columns of a log.

    Example: heatclamp calibrate in-place -c site.toml --point dryer --qp 15
    """
    if (u95 is None) != (u95_k is None):
        raise InputError("--reference-u95 and --reference-u95-k go together; give both")
    site = load_site(config)
    stated_u95 = None if u95 is None or u95_k is None else (u95, u95_k)
    meter = ReferenceMeterSpec(accuracy_class, qp, is_old, stated_u95)
    flags.add(reference=reference, reference_unit=reference_unit)
    flags.add(reference_volume=reference_volume, reference_volume_unit=reference_volume_unit)
    flags.add(supply_water=supply_water, return_water=return_water)
    if not reference:
        flags.refuse("reference_unit", "it is for the log's column that --reference names")
    with closing(flags.open(sources or [site.state_dir], site, point)) as recording:
        window = parse_window(period, start, end, recording.timezone)
        result = recordings.run_with_progress(
            recording,
            lambda on_progress: calibrate_against_meter(recording, point, window, meter, uses_scatter, on_progress),
        )
    scope = recordings.ResultScope(window, recording.timezone, recording.basis)
    update = apply_on_site(site, point, result, "the point was calibrated in place") if apply else None
    if as_json:
        print_json({**result, **scope.as_dict(), **update_as_dict(update)})
        return
    recordings.print_assumptions(recording)
    fitted, applied = result["fitted"], result["in_place"]
    echo(
        localize_times(f"{result['start']} to {result['end']}, in {result['stretches']} intervals", recording.timezone)
    )
    rows = make_table("", "")
    rows.add_row("  Heat", f"{result['heat_kwh']:.6g} kWh measured, {result['reference_kwh']:.6g} kWh on the register")
    if result["is_separable"]:
        gain = f"{fitted['gain_percent']:+.2f} ± {2 * fitted['gain_u_percent']:.2f} %"
        rows.add_row("  To agree", f"flow {gain}, Δt {fitted['offset_k']:+.3f} ± {2 * fitted['offset_u_k']:.3f} K")
    rows.add_row(
        "  To apply", f"flow × {applied['flow_gain']}, Δt {applied['delta_t_offset_k']:+} K, weighing both sides"
    )
    losses = (f"{side} {applied[f'{side}_loss_percent']:.2f} %" for side in ("supply", "return"))
    rows.add_row("", f"contact: {' and '.join(losses)} lost")
    rows.add_row("  U before", f"{result['u95_before_percent']:.2f} %, with cautious values for anything not stated")
    rows.add_row(
        "  U after", f"{result['u95_after_percent']:.2f} %, both at the mean Δt of {result['delta_t_k']:.1f} K"
    )
    make_console().print(rows)
    echo("This holds for the flows seen, until a sensor is moved. U grows with the distance from these temperatures.")
    recordings.print_scope(scope, result["warnings"])
    print_site_lines(result["site_lines"], update)
