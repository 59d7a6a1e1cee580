"""`calibrate transmitter`: from repeated readings against a reference to errors, U and a correction curve."""

import statistics
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common.errors import InputError
from ...common.toml_files import toml_key, toml_text
from ...devices.profile import SIGNALS
from ...devices.units import UNITS, unit_name
from ...models.lab.transmitter_calibration import CalibratedPoint, Scale, calibrate_point
from ...models.rounding import decimal_step, decimals, fixed
from ..importers.tables import Worksheet, stated_unit
from .certificate import Details, Findings
from .stated_uncertainty import COVERAGE, NAME, in_unit_of

_ASSUMED_PERMITTED = 0.01  # of the span


@dataclass(frozen=True)
class Transmitter:
    signal: str
    range: tuple[float, float]
    unit: str
    permitted: float | None  # its permitted error, in `unit`
    channel: str  # DEVICE.CHANNEL in the site file
    input: str

    @property
    def scale(self) -> Scale:
        return Scale(*SIGNALS[self.signal][1:], *self.range)


class _Reading(NamedTuple):
    line: int
    reference: float
    output: float
    u95: float  # of the reference


def read_points(
    sheet: Worksheet, item: Transmitter, u95_reference: tuple[float, float] | None, step: float | None
) -> list[CalibratedPoint]:
    """`u95_reference` is an absolute and a relative part. Without it, the table needs a column U."""
    sheet.small = outputs = sheet.find_all(r"(output|reading|ausgang|messwert)\d*(ma|v)?")
    references = sheet.numbers(sheet.require("reference", "ref(erence|erenz)?(value|wert)?"))
    stated = sheet.find("U", f"({NAME}|uref(erence)?|referenceu(95)?){COVERAGE}")
    if not outputs:
        raise InputError(f"{sheet.path}: has no column output, nor output1, output2, …; {sheet.table.listing()}")
    if (stated is None) == (u95_reference is None):
        raise InputError("give the reference's uncertainty once: by a column U, --reference-u95 or --reference-budget")
    _require_unit(sheet, outputs, SIGNALS[item.signal][0])
    if stated is None:
        absolute, relative = u95_reference or (0, 0)
        u95s = [absolute + relative * abs(reference) for reference in references]
    else:
        sheet.texts(stated)
        u95s = [u95 or 0.0 for u95 in in_unit_of(sheet, stated, item.unit, references)]
    named = sheet.find("point", "point|(mess)?punkt")
    keys = references if named is None else sheet.texts(named)

    groups: dict[object, list[_Reading]] = {}
    readings = zip(*(sheet.optional_numbers(column) for column in outputs), strict=True)
    for line, key, reference, u95, row in zip(sheet.lines, keys, references, u95s, readings, strict=True):
        if u95 < 0 or (u95 == 0 and stated is not None):
            raise sheet.refusal(line, "U must be above 0; correct it")
        for output in (output for output in row if output is not None):
            _require_within(sheet, line, output, item.signal)
            groups.setdefault(key, []).append(_Reading(line, reference, output, u95))
    if not groups:
        raise InputError(f"{sheet.path}: has no readings of the output; fill them in")
    return _calibrated(sheet, item, list(groups.values()), step)


def _require_unit(sheet: Worksheet, outputs: list[int], signal_unit: str) -> None:
    for column in outputs:
        if (unit := stated_unit(sheet.table, column)[0]) not in (None, signal_unit):
            raise InputError(f"{sheet.path}: the output is in {unit}, but --signal says {signal_unit}; correct one")


def _require_within(sheet: Worksheet, line: int, output: float, signal: str) -> None:
    unit, low, high = SIGNALS[signal]
    if not low - 0.1 * (high - low) <= output <= high + 0.1 * (high - low):
        raise sheet.refusal(line, f"{output:g} {unit} is far outside {signal}; check it, and --signal")


def _calibrated(
    sheet: Worksheet, item: Transmitter, groups: list[list[_Reading]], step: float | None
) -> list[CalibratedPoint]:
    if step is None:
        step = decimal_step(np.array([one.output for group in groups for one in group]))
    points = []
    for group in groups:
        lines, references, outputs, u95s = map(list, zip(*group, strict=True))
        if len(group) < 2:
            raise sheet.refusal(lines[0], "this point has one reading; repeat it, or group rows by a column point")
        points.append(calibrate_point(item.scale, references, outputs, statistics.fmean(u95s) / 2, step))
    return sorted(points)


def transmitter_findings(item: Transmitter, points: list[CalibratedPoint], point: str, details: Details) -> Findings:
    unit, signal_unit = item.unit, SIGNALS[item.signal][0]
    permitted = item.permitted or _ASSUMED_PERMITTED * abs(item.range[1] - item.range[0])
    limit = f"{permitted:.3g} {unit}" + ("" if item.permitted else " (assumed: 1 % of the span; give --permitted)")
    warnings = [
        f"at {one.reference:.6g} {unit} the reference is too coarse: its U of {one.reference_u95:.2g} {unit} is over "
        f"a third of the permitted error of {limit}"
        for one in points
        if one.reference_u95 > permitted / 3
    ]
    if len(points) == 1:
        warnings.append("with one point, the curve is a constant offset; calibrate at several")
    rows = []
    for number, one in enumerate(points, 1):
        places = min(decimals(one.u95), 9)
        numbers = [fixed(value, places) for value in (one.indicated, one.error, one.u95)]
        rows.append([str(number), fixed(one.reference, places), f"{one.output:.4f}", *numbers, "2"])
    worst = max(points, key=lambda one: abs(one.error))
    return Findings(
        f"Transmitter, {item.range[0]:g} to {item.range[1]:g} {unit} on {item.signal.upper().replace('MA', ' mA')}",
        "Repeated readings of the output against a reference, after JJF(Zhejiang) 1126-2016. U combines the "
        "reference's uncertainty with the larger of one reading's repeatability and the resolution.",
        ["Point", f"Reference {unit}", f"Output {signal_unit}", f"Indicated {unit}", f"Error {unit}", f"U {unit}", "k"],
        rows,
        [f"The largest error is {worst.error:+.3g} {unit}, at {worst.reference:.6g} {unit}"],
        warnings,
        _site_lines(item, points, point, details),
        {"unit": unit, "points": [one._asdict() for one in points]},
    )


def _site_lines(item: Transmitter, points: list[CalibratedPoint], point: str, details: Details) -> str:
    device, _, channel = item.channel.rpartition(".")
    curve = {f"{one.indicated:.6g}": f"{one.error:.4g}" for one in points}
    lines = [
        f"[devices.{toml_key(device)}.analog.{toml_key(channel)}]",
        f"input = {toml_text(item.input)}",
        f"signal = {toml_text(item.signal)}",
        f"range = [{item.range[0]!r}, {item.range[1]!r}]",
        f"unit = {toml_text(item.unit)}",
        f"curve = [{', '.join(f'[{at}, {error}]' for at, error in curve.items())}]",
        f"certificate = {toml_text(details.number)}",
        f"due = {details.due}",
    ]
    quantity, scale, _ = UNITS[unit_name(item.unit) or ""]
    largest = max(one.u95 for one in points) * scale
    relative = max((100 * one.u95 / abs(one.reference) for one in points if one.reference), default=100)
    size = {"flow": f"flow_m3h = {largest:.3g}", "temperature": f"kelvin = {largest:.3g}"}.get(
        quantity, f"percent = {min(relative, 100):.3g}"
    )
    return "\n".join(
        [*lines, "", f"[points.{toml_key(point)}.budget.extra.{toml_key(f'transmitter_{channel}')}]", size, "k = 2"]
    )
