from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from . import recorded as shared
from . import typed
from .common import JsonOption, OptionalSiteOption, PointOption, SiteOption, console, local, print_json, say, table
from .log_flags import DecimalOption, EncodingOption, LogFlags, SheetOption, with_log_flags
from .typed import number

if TYPE_CHECKING:
    from ..analysis.lab import Details, Findings, Offset

app = typer.Typer(
    help="Calibrate sensors and transmitters, and print the lines for the site file.\n\n"
    "Example: heatclamp calibrate pair bath.csv --point dryer",
    no_args_is_help=True,
)

ForPointOption = Annotated[str, typer.Option("--point", metavar="NAME", help="The point that the lines are for.")]
CertificateOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Also write an HTML certificate.")]
DetailsOption = Annotated[Path | None, typer.Option(metavar="FILE", help="TOML with laboratory, customer and so on.")]


@app.command(short_help="Fit both Pt100s to bath readings")
def pair(
    readings: Annotated[Path, typer.Argument(metavar="FILE", help="Columns reference (°C), r_supply, r_return (ohm).")],
    after: Annotated[Path | None, typer.Argument(metavar="[AFTER]", help="The same, after a campaign.")] = None,
    point: ForPointOption = "main",
    delta_t: Annotated[float, number("--delta-t", "K", "At which to state U and the drift.", 0.1, 200)] = 5,
    reference_u95: Annotated[float, number("--reference-u95", "K", "U of the reference thermometer.", 0, 10)] = 0.02,
    bath_u95: Annotated[float, number("--bath-u95", "K", "U of the bath's evenness.", 0, 10)] = 0.01,
    certificate: CertificateOption = None,
    details: DetailsOption = None,
    decimal: DecimalOption = None,
    sheet: SheetOption = None,
    encoding: EncodingOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit R0, A and B of both Pt100s to bath readings. With two files, the later counts, and the drift is judged.

    Example: heatclamp calibrate pair before.csv after.csv --point dryer --certificate pair.html
    """
    from ..analysis.lab import load_details, pair_findings, read_pair
    from ..analysis.tables import Worksheet

    files = [readings, after] if after else [readings]
    *before, latest = (
        read_pair(Worksheet(file, sheet, decimal, encoding), reference_u95 / 2, bath_u95 / 2) for file in files
    )
    known = load_details(details, files[-1])
    findings = pair_findings(latest, before[0] if before else None, delta_t, point, known)
    _finish(findings, known, certificate, [*files, details], as_json)


@app.command(short_help="Correct a current or voltage output")
def transmitter(
    readings: Annotated[Path, typer.Argument(metavar="FILE", help="Columns reference and output, a row a reading.")],
    range_: Annotated[tuple[str, str], typer.Option("--range", metavar="LOW HIGH", help="At the signal's ends.")],
    unit: Annotated[str, typer.Option(metavar="UNIT", help="Of the range and the reference.")],
    signal: Annotated[
        str, typer.Option(metavar="KIND", help="4-20mA, 0-10mA, 0-5V, 1-5V, 1-10V and others.")
    ] = "4-20mA",
    reference_u95: Annotated[
        str | None, typer.Option(metavar="U", help="The reference's U (k = 2), in the unit or as in 0.9%.")
    ] = None,
    reference_budget: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A budget whose last result gives its relative uncertainty.")
    ] = None,
    permitted: Annotated[float | None, number("--permitted", "ERROR", "The device's, in the unit.", 1e-12)] = None,
    resolution: Annotated[
        float | None, number("--resolution", "STEP", "Of the output. Default: its digits.", 0, 10)
    ] = None,
    channel: Annotated[str, typer.Option(metavar="DEVICE.CHANNEL", help="That the lines define.")] = "module.signal",
    input_: Annotated[str, typer.Option("--input", metavar="NAME", help="The module's input that it is on.")] = "in1",
    point: ForPointOption = "main",
    certificate: CertificateOption = None,
    details: DetailsOption = None,
    decimal: DecimalOption = None,
    sheet: SheetOption = None,
    encoding: EncodingOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give error and U of a current or voltage output at each point, and its correction curve.

    Example: heatclamp calibrate transmitter readings.csv --range 0 30 --unit m/s --reference-budget pitot.toml
    """
    from ..analysis.lab import Transmitter, load_details, read_points, transmitter_findings
    from ..analysis.tables import Worksheet
    from ..daemon.errors import InputError
    from ..devices.profile import signal_name

    try:
        ends = typed.decimal(range_[0]), typed.decimal(range_[1])
    except ValueError as error:
        raise InputError(f"--range: {error}") from None
    if not 0 < abs(ends[1] - ends[0]) < 1e15:
        raise InputError("--range: give two different numbers")
    if not all(channel.rpartition(".")):
        raise InputError("--channel: write DEVICE.CHANNEL")
    try:
        item = Transmitter(signal_name(signal), ends, unit, permitted, channel, input_)
    except ValueError as error:
        raise InputError(f"--signal: {error}") from None
    points = read_points(
        Worksheet(readings, sheet, decimal, encoding), item, _reference(reference_u95, reference_budget), resolution
    )
    known = load_details(details, readings)
    _finish(
        transmitter_findings(item, points, point, known),
        known,
        certificate,
        [readings, reference_budget, details],
        as_json,
    )


def _reference(stated: str | None, budget: Path | None) -> tuple[float, float] | None:
    """The absolute and the relative part of its U."""
    import re

    from ..daemon.errors import InputError

    if stated and budget:
        raise InputError("give --reference-u95 or --reference-budget, not both")
    if budget:
        from ..analysis.free_budgets import evaluate_file

        result = evaluate_file(budget)
        if not result["value"]:
            raise InputError(f"{budget}: its last result is 0, so it has no relative uncertainty; use --reference-u95")
        return 0.0, 2 * result["u"] / abs(result["value"])
    if stated is None:
        return None
    found = re.fullmatch(r"([0-9]{0,9}[.,]?[0-9]{1,12}) ?(%?)", stated.strip())
    if not (found and (size := float(found[1].replace(",", ".")))):
        raise InputError("--reference-u95: give a number above 0, such as 0.05 or 0.9%")
    return (0.0, size / 100) if found[2] else (size, 0.0)


@app.command(short_help="Take the zero offset of the flow or the sensor pair")
@with_log_flags
def zero(
    sources: shared.SourcesArgument,
    of: Annotated[
        Literal["flow", "pair"], typer.Option(help="flow: the water stands. pair: both sensors are on one pipe.")
    ] = "flow",
    start: shared.FromOption = None,
    end: shared.ToOption = None,
    config: OptionalSiteOption = None,
    point: PointOption = None,
    as_json: JsonOption = False,
    *,
    flags: LogFlags,
) -> None:
    """Take the flow's zero offset, or the sensor pair's, from a stretch of a recording.

    Example: heatclamp calibrate zero state --of flow --from '2026-01-15 08:00' --to '2026-01-15 08:10'
    """
    from contextlib import closing

    from ..analysis.lab import Zero
    from ..analysis.recordings import replay
    from ..models.rounding import with_u95

    with closing(flags.open(sources, shared.optional_site(config), point)) as recording:
        window = shared.window(start, end, recording.timezone)

        def work(tick: Callable[[], None]) -> "Offset":
            track = next(recording.tracks(recording.one_point(point), window))
            replay(track, [observer := Zero(of)], tick)
            return observer.result(track.name if track.site else point or "main")

        result = shared.patiently(recording, work)
    if as_json:
        print_json(result)
        return
    shared.say_assumed(recording)
    say(f"The offset is {with_u95(result['offset'], result['u95'], result['unit'])}, from {result['samples']} samples.")
    shared.say_warnings(result["warnings"])
    _say_lines(result["site_lines"])


@app.command("in-place", short_help="Calibrate a point against an inline heat meter")
@with_log_flags
def in_place(
    config: SiteOption,
    sources: shared.OptionalSourcesArgument = None,
    point: PointOption = None,
    reference: Annotated[str | None, typer.Option(metavar="COL", help="The log's energy register.")] = None,
    reference_unit: Annotated[str | None, typer.Option(metavar="UNIT", help="kWh, MWh, GJ, Wh, MJ or Gcal.")] = None,
    reference_volume: Annotated[str | None, typer.Option(metavar="COL", help="The log's volume register.")] = None,
    reference_volume_unit: Annotated[str | None, typer.Option(metavar="UNIT", help="m3 or l.")] = None,
    qp: Annotated[float | None, number("--qp", "M3H", "The meter's permanent flow q_p.", 0.001, 1e6)] = None,
    accuracy_class: Annotated[
        int, typer.Option("--class", min=1, max=3, metavar="1|2|3", help="The meter's class.")
    ] = 2,
    is_old: Annotated[bool, typer.Option("--old", help="It has long been in service: double its limits.")] = False,
    u95: Annotated[float | None, number("--reference-u95", "PERCENT", "Its own U, in place of a class.", 0, 50)] = None,
    u95_k: Annotated[float | None, number("--reference-u95-k", "K", "And that of its Δt.", 0, 10)] = None,
    uses_scatter: Annotated[
        bool, typer.Option("--use-scatter", help="Let the scatter over three days or more replace the repeatabilities.")
    ] = False,
    start: shared.FromOption = None,
    end: shared.ToOption = None,
    as_json: JsonOption = False,
    *,
    flags: LogFlags,
) -> None:
    """Calibrate the flow's gain and the offset of Δt against an inline heat meter.

    Its registers come from the point's reference device, or from columns of a log.

    Example: heatclamp calibrate in-place -c site.toml --point dryer --qp 15
    """
    from contextlib import closing

    from ..analysis.lab import Reference, calibrate_recording
    from ..daemon.errors import InputError
    from ..daemon.site import load_site

    if (u95 is None) != (u95_k is None):
        raise InputError("--reference-u95 and --reference-u95-k go together; give both")
    site = load_site(config)
    known = Reference(accuracy_class, qp, is_old, None if u95 is None or u95_k is None else (u95, u95_k))
    flags.add(reference=reference, reference_unit=reference_unit)
    flags.add(reference_volume=reference_volume, reference_volume_unit=reference_volume_unit)
    with closing(flags.open(sources or [site.state_dir], site, point)) as recording:
        window = shared.window(start, end, recording.timezone)
        result = shared.patiently(
            recording, lambda tick: calibrate_recording(recording, point, window, known, uses_scatter, tick)
        )
    if as_json:
        print_json(result)
        return
    shared.say_assumed(recording)
    fitted, applied = result["fitted"], result["in_place"]
    say(local(f"{result['start']} to {result['end']}, in {result['stretches']} stretches", recording.timezone))
    rows = table("", "")
    rows.add_row("  Heat", f"{result['heat_kwh']:.6g} kWh measured, {result['reference_kwh']:.6g} kWh on the register")
    if result["is_separable"]:
        gain = f"{fitted['gain_percent']:+.2f} ± {2 * fitted['gain_u_percent']:.2f} %"
        rows.add_row("  To agree", f"flow {gain}, Δt {fitted['offset_k']:+.3f} ± {2 * fitted['offset_u_k']:.3f} K")
    rows.add_row(
        "  To apply", f"flow × {applied['flow_gain']}, Δt {applied['delta_t_offset_k']:+} K, weighing both sides"
    )
    rows.add_row("  U before", f"{result['u95_before_percent']:.2f} %, with cautious values for anything not stated")
    rows.add_row(
        "  U after", f"{result['u95_after_percent']:.2f} %, both at the mean Δt of {result['delta_t_k']:.1f} K"
    )
    console().print(rows)
    say("This holds for the flows and temperatures seen, until a sensor is moved.")
    shared.say_warnings(result["warnings"])
    _say_lines(result["site_lines"])


def _finish(
    findings: "Findings", details: "Details", certificate: Path | None, inputs: list[Path | None], as_json: bool
) -> None:
    from ..analysis.files import check_document
    from ..analysis.lab import write_certificate

    warnings = findings.warnings
    if certificate:
        check_document(certificate, *inputs)
        warnings = warnings + write_certificate(certificate, details, findings, list(filter(None, inputs)))
    if as_json:
        marks = {"certificate": details.number, "due": str(details.due)}
        print_json(findings.data | marks | {"site_lines": findings.site_lines, "warnings": warnings})
        return
    rows = table(*(f">{header}" for header in findings.headers))
    for row in findings.rows:
        rows.add_row(*row)
    console().print(rows)
    for statement in ["", *findings.statements]:
        say(statement)
    if certificate:
        say(f"Wrote {certificate}")
    shared.say_warnings(warnings)
    _say_lines(findings.site_lines)


def _say_lines(lines: str) -> None:
    say(f"\n# For the site file, in place of any such keys there:\n{lines}")
