"""`calibrate transmitter`: from repeated readings against a reference to errors, U and a correction curve."""

import statistics
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common.errors import InputError
from ...common.toml_files import toml_key, toml_string
from ...devices.profile import SIGNALS
from ...devices.units import UNITS, unit_name
from ...models.lab.transmitter_calibration import CalibratedPoint, TransmitterScale, calibrate_point
from ...models.rounding import decimal_places, decimal_step, format_fixed
from ..importers.tables import Worksheet, describe_stated_unit
from .certificate import CalibrationFindings, CertificateDetails
from .stated_uncertainty import COVERAGE_SUFFIX_PATTERN, UNCERTAINTY_NAME_PATTERN, read_u95_column

_DEFAULT_PERMITTED_SHARE = 0.01  # of the span


@dataclass(frozen=True)
class Transmitter:
    """The transmitter under calibration, and where it is wired in the site file."""

    signal: str
    range: tuple[float, float]
    unit: str
    permitted: float | None  # its permitted error, in `unit`
    channel: str  # DEVICE.CHANNEL in the site file
    input: str

    @property
    def scale(self) -> TransmitterScale:
        """The nominal line from the signal to the measured value."""
        return TransmitterScale(*SIGNALS[self.signal][1:], *self.range)


class _OutputReading(NamedTuple):
    """One reading of the output, with its line in the table."""

    line: int
    reference: float
    output: float
    u95: float  # of the reference


def read_transmitter_points(
    sheet: Worksheet, transmitter: Transmitter, u95_reference: tuple[float, float] | None, step: float | None
) -> list[CalibratedPoint]:
    """Read a table of references and outputs, and calibrate each of its points.

    `u95_reference` has an absolute and a relative part. Without it, the table needs a column U. `step` is the
    output's resolution, by default that of the readings' last digit.
    """
    sheet.small_columns = outputs = sheet.find_all(r"(output|reading|ausgang|messwert)\d*(ma|v)?")
    references = sheet.numbers(sheet.require("reference", "ref(erence|erenz)?(value|wert)?"))
    u95_column = sheet.find("U", f"({UNCERTAINTY_NAME_PATTERN}|uref(erence)?|referenceu(95)?){COVERAGE_SUFFIX_PATTERN}")
    if not outputs:
        raise InputError(
            f"{sheet.path}: has no column output, nor output1, output2, …; {sheet.table.missing_column_hint()}"
        )
    if (u95_column is None) == (u95_reference is None):
        raise InputError("give the reference's uncertainty once: by a column U, --reference-u95 or --reference-budget")
    _require_unit(sheet, outputs, SIGNALS[transmitter.signal][0])
    if u95_column is None:
        absolute, relative = u95_reference or (0, 0)
        u95s = [absolute + relative * abs(reference) for reference in references]
    else:
        sheet.texts(u95_column)  # refuses an empty cell
        u95s = [u95 or 0.0 for u95 in read_u95_column(sheet, u95_column, transmitter.unit, references)]
    point_column = sheet.find("point", "point|(mess)?punkt")
    keys = references if point_column is None else sheet.texts(point_column)

    groups: dict[object, list[_OutputReading]] = {}
    readings = zip(*(sheet.optional_numbers(column) for column in outputs), strict=True)
    for line, key, reference, u95, row in zip(sheet.line_numbers, keys, references, u95s, readings, strict=True):
        if u95 < 0 or (u95 == 0 and u95_column is not None):
            raise sheet.line_error(line, "U must be above 0; correct it")
        for output in (output for output in row if output is not None):
            _require_within_signal(sheet, line, output, transmitter.signal)
            groups.setdefault(key, []).append(_OutputReading(line, reference, output, u95))
    if not groups:
        raise InputError(f"{sheet.path}: has no readings of the output; fill them in")
    return _calibrate_groups(sheet, transmitter, list(groups.values()), step)


def _require_unit(sheet: Worksheet, outputs: list[int], signal_unit: str) -> None:
    for column in outputs:
        if (unit := describe_stated_unit(sheet.table, column)[0]) not in (None, signal_unit):
            raise InputError(f"{sheet.path}: the output is in {unit}, but --signal says {signal_unit}; correct one")


def _require_within_signal(sheet: Worksheet, line: int, output: float, signal: str) -> None:
    unit, low, high = SIGNALS[signal]
    if not low - 0.1 * (high - low) <= output <= high + 0.1 * (high - low):
        raise sheet.line_error(line, f"{output:g} {unit} is far outside {signal}; check it, and --signal")


def _calibrate_groups(
    sheet: Worksheet, transmitter: Transmitter, groups: list[list[_OutputReading]], step: float | None
) -> list[CalibratedPoint]:
    """Calibrate a point from each group of readings, and sort the points."""
    if step is None:
        step = decimal_step(np.array([reading.output for group in groups for reading in group]))
    points = []
    for group in groups:
        lines, references, outputs, u95s = map(list, zip(*group, strict=True))
        if len(group) < 2:
            raise sheet.line_error(lines[0], "this point has one reading; repeat it, or group rows by a column point")
        points.append(calibrate_point(transmitter.scale, references, outputs, statistics.fmean(u95s) / 2, step))
    return sorted(points)


def transmitter_findings(
    transmitter: Transmitter, points: list[CalibratedPoint], point: str, details: CertificateDetails
) -> CalibrationFindings:
    """Describe a transmitter's calibration for the terminal, the certificate and the site file."""
    unit, signal_unit = transmitter.unit, SIGNALS[transmitter.signal][0]
    permitted = transmitter.permitted or _DEFAULT_PERMITTED_SHARE * abs(transmitter.range[1] - transmitter.range[0])
    limit = f"{permitted:.3g} {unit}" + (
        "" if transmitter.permitted else " (assumed: 1 % of the span; give --permitted)"
    )
    warnings = [
        f"at {calibrated.reference:.6g} {unit} the reference is too coarse: "
        f"its U of {calibrated.reference_u95:.2g} {unit} is over "
        f"a third of the permitted error of {limit}"
        for calibrated in points
        if calibrated.reference_u95 > permitted / 3
    ]
    if len(points) == 1:
        warnings.append("with one point, the curve is a constant offset; calibrate at several")
    rows = []
    for number, calibrated in enumerate(points, 1):
        places = min(decimal_places(calibrated.u95), 9)
        numbers = [format_fixed(value, places) for value in (calibrated.indicated, calibrated.error, calibrated.u95)]
        rows.append(
            [str(number), format_fixed(calibrated.reference, places), f"{calibrated.output:.4f}", *numbers, "2"]
        )
    worst = max(points, key=lambda calibrated: abs(calibrated.error))
    low, high = transmitter.range
    return CalibrationFindings(
        f"Transmitter, {low:g} to {high:g} {unit} on {transmitter.signal.upper().replace('MA', ' mA')}",
        "Repeated readings of the output against a reference, after JJF(Zhejiang) 1126-2016. U combines the "
        "reference's uncertainty with the larger of one reading's repeatability and the resolution.",
        ["Point", f"Reference {unit}", f"Output {signal_unit}", f"Indicated {unit}", f"Error {unit}", f"U {unit}", "k"],
        rows,
        [f"The largest error is {worst.error:+.3g} {unit}, at {worst.reference:.6g} {unit}"],
        warnings,
        _site_lines(transmitter, points, point, details),
        {"unit": unit, "points": [calibrated._asdict() for calibrated in points]},
    )


def _site_lines(
    transmitter: Transmitter, points: list[CalibratedPoint], point: str, details: CertificateDetails
) -> str:
    """Return the site file's tables for the correction curve, and for its term in the point's budget."""
    device, _, channel = transmitter.channel.rpartition(".")
    curve = {f"{calibrated.indicated:.6g}": f"{calibrated.error:.4g}" for calibrated in points}
    lines = [
        f"[devices.{toml_key(device)}.analog.{toml_key(channel)}]",
        f"input = {toml_string(transmitter.input)}",
        f"signal = {toml_string(transmitter.signal)}",
        f"range = [{transmitter.range[0]!r}, {transmitter.range[1]!r}]",
        f"unit = {toml_string(transmitter.unit)}",
        f"curve = [{', '.join(f'[{indicated}, {error}]' for indicated, error in curve.items())}]",
        f"certificate = {toml_string(details.number)}",
        f"due = {details.due}",
    ]
    quantity, scale, _ = UNITS[unit_name(transmitter.unit) or ""]
    largest_u95 = max(calibrated.u95 for calibrated in points) * scale
    largest_percent = max(
        (100 * calibrated.u95 / abs(calibrated.reference) for calibrated in points if calibrated.reference), default=100
    )
    size = {"flow": f"flow_m3h = {largest_u95:.3g}", "temperature": f"kelvin = {largest_u95:.3g}"}.get(
        quantity, f"percent = {min(largest_percent, 100):.3g}"
    )
    return "\n".join(
        [*lines, "", f"[points.{toml_key(point)}.budget.extra.{toml_key(f'transmitter_{channel}')}]", size, "k = 2"]
    )
