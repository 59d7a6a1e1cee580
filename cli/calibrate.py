"""`heatclamp calibrate`: its group of subcommands, and the two that work on a laboratory's readings."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ..analysis.importers.tables import Worksheet
from ..analysis.lab import (
    CalibrationFindings,
    CertificateDetails,
    Transmitter,
    blank_field_warnings,
    load_certificate_details,
    pair_findings,
    read_pair_calibration,
    read_transmitter_points,
    transmitter_findings,
    write_certificate,
)
from ..commissioning.calibration_update import SiteUpdate, apply_site_lines
from ..common.errors import InputError
from ..common.files import check_document_path
from ..common.numbers import parse_number
from ..common.toml_files import suggest_choices
from ..config import Site
from ..devices.profile import signal_name
from ..models.assessment.recalibration import keys_before_new_curves
from . import recordings
from .calibrate_on_site import contact, in_place, zero
from .common import JsonOption, OptionalSiteOption, echo, make_console, make_table, print_json
from .log_flags import DecimalOption, EncodingOption, SheetOption
from .parsers import number_option
from .site_lines import ApplyOption, load_site_to_change, print_site_lines, update_as_dict

app = typer.Typer(
    help="Calibrate sensors and transmitters, and print the lines for the site file or write them.\n\n"
    "Example: heatclamp calibrate pair bath.csv --point dryer",
    no_args_is_help=True,
)

ForPointOption = Annotated[
    str | None, typer.Option("--point", metavar="NAME", help="That the lines are for. Default: the site's, or main.")
]
CertificateOption = Annotated[
    Path | None,
    typer.Option("--output", "-o", "--certificate", metavar="FILE", help="Also write a certificate, as HTML or PDF."),
]
DetailsOption = Annotated[Path | None, typer.Option(metavar="FILE", help="TOML with laboratory, customer and so on.")]


@app.command(short_help="Fit both Pt100s to bath readings")
def pair(
    readings: Annotated[Path, typer.Argument(metavar="FILE", help="Columns reference (°C), r_supply, r_return (ohm).")],
    after: Annotated[Path | None, typer.Argument(metavar="[AFTER]", help="The same, after a campaign.")] = None,
    config: OptionalSiteOption = None,
    point: ForPointOption = None,
    apply: ApplyOption = False,
    delta_t: Annotated[float, number_option("--delta-t", "K", "At which to state U and the drift.", 0.1, 200)] = 5,
    reference_u95: Annotated[
        float, number_option("--reference-u95", "K", "U of the reference thermometer.", 0, 10)
    ] = 0.02,
    bath_u95: Annotated[float, number_option("--bath-u95", "K", "U of the bath's evenness.", 0, 10)] = 0.01,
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
    site = load_site_to_change(config, apply)
    point = site.point(point).name if site else point or "main"
    files = [readings, after] if after else [readings]
    *earlier, latest = (
        read_pair_calibration(Worksheet(file, sheet, decimal, encoding), reference_u95 / 2, bath_u95 / 2)
        for file in files
    )
    certificate_details = load_certificate_details(details, files[-1])
    if site and not certificate_details.item:
        certificate_details = certificate_details.model_copy(update={"item": _describe_pair(site, point)})
    findings = pair_findings(latest, earlier[0] if earlier else None, delta_t, point, certificate_details)

    def write_lines() -> SiteUpdate:
        assert site
        keys = keys_before_new_curves(site.points[point].settings)
        return apply_site_lines(
            site, findings.site_lines, {("points", point, *path): value for path, value in keys.items()}
        )

    inputs = [*files, details]
    _report_findings(findings, certificate_details, certificate, inputs, as_json, write_lines if apply else None)


def _describe_pair(site: Site, point: str) -> str:
    """Return the serial numbers of a point's sensors in words, or an empty text if they have none."""
    settings = site.points[point].settings
    sensors = {"supply": settings.supply_sensor, "return": settings.return_sensor}
    return ", ".join(f"{side} sensor {sensor.serial}" for side, sensor in sensors.items() if sensor.serial)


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
    permitted: Annotated[
        float | None, number_option("--permitted", "ERROR", "The device's, in the unit.", 1e-12)
    ] = None,
    resolution: Annotated[
        float | None, number_option("--resolution", "STEP", "Of the output. Default: its digits.", 0, 10)
    ] = None,
    channel: Annotated[str, typer.Option(metavar="DEVICE.CHANNEL", help="That the lines define.")] = "module.signal",
    input_: Annotated[str, typer.Option("--input", metavar="NAME", help="The module's input that it is on.")] = "in1",
    config: OptionalSiteOption = None,
    point: ForPointOption = None,
    apply: ApplyOption = False,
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
    site = load_site_to_change(config, apply)
    point = site.point(point).name if site else point or "main"
    ends = _parse_range(range_)
    if not all(channel.rpartition(".")):
        raise InputError("--channel: write DEVICE.CHANNEL")
    if site and apply and (module := channel.rpartition(".")[0]) not in site.devices:
        choices = suggest_choices(module, site.devices)
        raise InputError(f"--channel: {site.path} has no device {module}, and stays as it is; {choices}")
    try:
        device = Transmitter(signal_name(signal), ends, unit, permitted, channel, input_)
    except ValueError as error:
        raise InputError(f"--signal: {error}") from None
    worksheet = Worksheet(readings, sheet, decimal, encoding)
    points = read_transmitter_points(
        worksheet, device, _reference_uncertainty(reference_u95, reference_budget), resolution
    )
    certificate_details = load_certificate_details(details, readings)
    findings = transmitter_findings(device, points, point, certificate_details)
    write_lines = partial(apply_site_lines, site, findings.site_lines) if site and apply else None
    inputs = [readings, reference_budget, details]
    _report_findings(findings, certificate_details, certificate, inputs, as_json, write_lines)


def _parse_range(texts: tuple[str, str]) -> tuple[float, float]:
    try:
        ends = parse_number(texts[0]), parse_number(texts[1])
    except ValueError as error:
        raise InputError(f"--range: {error}") from None
    if not 0 < abs(ends[1] - ends[0]) < 1e15:
        raise InputError("--range: give two different numbers")
    return ends


def _reference_uncertainty(stated: str | None, budget: Path | None) -> tuple[float, float] | None:
    """Return the absolute and the relative part of the reference's U, or None if no flag gives it."""
    if stated and budget:
        raise InputError("give --reference-u95 or --reference-budget, not both")
    if budget:
        from ..analysis.free_budgets import evaluate_budget_file  # needs GTC, which is optional

        result = evaluate_budget_file(budget)
        if not result["value"]:
            raise InputError(f"{budget}: its last result is 0, so it has no relative uncertainty; use --reference-u95")
        return 0.0, 2 * result["u"] / abs(result["value"])
    if stated is None:
        return None
    match = re.fullmatch(r"([0-9]{0,9}[.,]?[0-9]{1,12}) ?(%?)", stated.strip())
    size = parse_number(match[1], may_have_thousands=False) if match else 0.0
    if not (match and size):
        raise InputError("--reference-u95: give a number above 0, such as 0.05 or 0.9%")
    return (0.0, size / 100) if match[2] else (size, 0.0)


app.command(short_help="Take the zero offset of the flow or the sensor pair")(zero)
app.command(short_help="Measure what the surface sensors lose")(contact)
app.command("in-place", short_help="Calibrate a point against an inline heat meter")(in_place)


def _report_findings(
    findings: CalibrationFindings,
    details: CertificateDetails,
    certificate: Path | None,
    inputs: list[Path | None],
    as_json: bool,
    write_lines: Callable[[], SiteUpdate] | None,
) -> None:
    """Write the certificate and the site file if that is asked for, and print the findings."""
    warnings = findings.warnings
    if certificate:
        check_document_path(certificate, *inputs)
        certificate = recordings.announce_document(
            write_certificate(certificate, details, findings, list(filter(None, inputs)))
        )
        warnings = warnings + blank_field_warnings(details)
    update = write_lines and write_lines()
    if as_json:
        certificate_keys = {"certificate": details.number, "due": str(details.due), **update_as_dict(update)}
        print_json(findings.data | certificate_keys | {"site_lines": findings.site_lines, "warnings": warnings})
        return
    rows = make_table(*(f">{header}" for header in findings.headers))
    for row in findings.rows:
        rows.add_row(*row)
    make_console().print(rows)
    for statement in ["", *findings.statements]:
        echo(statement)
    if certificate:
        echo(f"Wrote {certificate}")
    recordings.print_warnings(warnings)
    print_site_lines(findings.site_lines, update)
