"""`calibrate pair`: from a table of bath readings to the sensors' coefficients, their uncertainty and their drift."""

import numpy as np

from ...common.errors import InputError
from ...common.toml_files import toml_key, toml_string
from ...models.instruments import pt100
from ...models.lab.pair_calibration import (
    REPRODUCIBILITY_PERCENT,
    PairCalibration,
    bath_points,
    fit_sensor,
    pair_drift_k,
)
from ...models.rounding import decimal_places, decimal_step, format_fixed
from ..importers.tables import Worksheet, describe_stated_unit
from .certificate import CalibrationFindings, CertificateDetails
from .wall_temperatures import SIDES

_SUSPECT_RESIDUAL_K = 0.05
_MIN_SPAN_K = 20.0


def read_pair_calibration(sheet: Worksheet, u_reference_k: float, u_bath_k: float) -> PairCalibration:
    """Read a table of bath temperatures and both sensors' resistances, and fit each sensor's curve.

    The two uncertainties are standard ones, of the reference thermometer and of the bath.
    """
    reference = sheet.require(
        "reference", "t?ref(erence|erenz)?(temp(eratur|erature)?)?c?|(bath|bad|temp|temperature?|t)c?"
    )
    if (unit := describe_stated_unit(sheet.table, reference)[0]) not in (None, "C"):
        raise InputError(f"{sheet.path}: the reference is in {unit}; give it in °C")
    sheet.small_columns = [reference]
    t_c = np.array(sheet.numbers(reference))
    patterns = ("r?(supply|vorlauf|vl)(ohm)?|r1(ohm)?", "r?(return|rücklauf|ruecklauf|rl)(ohm)?|r2(ohm)?")
    r_ohm = np.array(
        [sheet.numbers(sheet.require(f"r_{side}", pattern)) for side, pattern in zip(SIDES, patterns, strict=True)]
    )
    for line, value_c in zip(sheet.line_numbers, t_c, strict=True):
        if not -200 <= value_c <= 850:
            raise sheet.line_error(line, "the reference is outside a Pt100's range; give it in °C")
    if len(bath_points(t_c)) < 3 or np.ptp(t_c) < _MIN_SPAN_K:
        raise InputError(
            f"{sheet.path}: has {len(bath_points(t_c))} bath points over {np.ptp(t_c):.0f} K; R0, A and B need three "
            f"or more, over {_MIN_SPAN_K:.0f} K or more"
        )
    sensors = []
    for side, readings_ohm in zip(SIDES, r_ohm, strict=True):
        try:
            sensors.append(fit_sensor(t_c, readings_ohm))
        except ValueError:
            r0_ohm = readings_ohm / pt100.resistance_ohm(t_c)
            line = sheet.line_numbers[int(np.abs(r0_ohm - np.median(r0_ohm)).argmax())]
            raise sheet.line_error(
                line, f"r_{side} fits no platinum sensor, and this row least; check it, and give Ω"
            ) from None
    return PairCalibration(t_c, r_ohm, (sensors[0], sensors[1]), u_reference_k, u_bath_k, decimal_step(r_ohm))


def pair_findings(
    pair: PairCalibration, previous: PairCalibration | None, delta_t_k: float, point: str, details: CertificateDetails
) -> CalibrationFindings:
    """Describe a pair's calibration for the terminal, the certificate and the site file.

    U is stated for `delta_t_k`. With the `previous` calibration, the drift since then is judged too.
    """
    worst_k = np.abs(pair.residuals_k).max(axis=1).tolist()
    kelvin, percent = pair.budget_term()
    u95_k = 2 * pair.worst_u_k(delta_t_k)
    data: dict[str, object] = {"delta_t_k": delta_t_k, "delta_t_u95_k": u95_k}
    statements, lines = [], []
    for side, sensor, residuals_k, largest_k in zip(SIDES, pair.sensors, pair.residuals_k, worst_k, strict=True):
        data[side] = sensor.model_dump(include={"r0_ohm", "a", "b"}) | {"residuals_k": residuals_k.tolist()}
        statements.append(
            f"{side.capitalize()}: R0 = {sensor.r0_ohm:.5f} Ω, A = {sensor.a:.6e}, B = {sensor.b:.5e}; "
            f"single readings lie up to {1000 * largest_k:.1f} mK from this curve"
        )
        lines += [f"[points.{toml_key(point)}.{side}_sensor]", f"r0_ohm = {sensor.r0_ohm:.5f}", f"a = {sensor.a:.7e}"]
        lines.append(f"b = {sensor.b:.6e}")
        if side == "supply":
            lines.append("offset_k = 0  # the new curves take the place of any zero of the pair")
        lines += [f"certificate = {toml_string(details.number)}", f"due = {details.due}", ""]
    lines += [
        f"[points.{toml_key(point)}.budget.pair_calibration]",
        f"kelvin = {kelvin:.2g}",
        f"percent = {percent:.2g}",
    ]
    statements.append(
        f"With these curves, Δt = {delta_t_k:g} K has U = {u95_k:.2g} K (k = 2) from {pair.t_c.min():.0f} to "
        f"{pair.t_c.max():.0f} °C, "
        f"given U = {2 * pair.u_reference_k:g} K for the reference and {2 * pair.u_bath_k:g} K for the bath"
    )

    warnings = []
    if len(pair.t_c) == 3:
        warnings.append("three readings leave no residuals, so U cannot show a bad one; take more")
    if max(worst_k) > _SUSPECT_RESIDUAL_K:
        at_c = pair.t_c[np.abs(pair.residuals_k).max(axis=0).argmax()]
        warnings.append(f"a residual of {max(worst_k):.2f} K at {at_c:g} °C suggests an unsettled bath or a slip")
    if previous:
        change_k = pair_drift_k(previous, pair, delta_t_k)
        change_percent = 100 * change_k / delta_t_k
        is_within = abs(change_percent) <= REPRODUCIBILITY_PERCENT
        data["drift"] = {"change_k": change_k, "change_percent": change_percent, "within_band": is_within}
        statements.append(
            f"Since the calibration before, Δt = {delta_t_k:g} K has changed by up to {change_k:+.4f} K, or "
            f"{change_percent:+.2f} %: {'within' if is_within else 'OUTSIDE'} ±{REPRODUCIBILITY_PERCENT:g} %"
        )
        if not is_within:
            warnings.append(
                f"the pair has drifted; for that campaign, "
                f"the lines set budget.pair_reproducibility to ±{abs(change_percent):.2g} %"
            )
            lines += ["", f"[points.{toml_key(point)}.budget.pair_reproducibility]"]
            lines += ['distribution = "rectangular"', f"percent = {min(abs(change_percent), 100):.3g}"]
    return CalibrationFindings(
        "Pair of platinum resistance thermometers",
        "Comparison with a reference thermometer in a bath. R0, A and B of IEC 60751 are fitted "
        "by least squares. "
        "Each row is the mean of the readings at one bath point. "
        "Indicated values and errors are by the standard curve; "
        "residuals are by the fitted one.",
        ["Point", "Sensor", "Reference °C", "Output Ω", "Indicated °C", "Error K", "Mean residual K", "U K", "k"],
        _certificate_rows(pair),
        statements,
        warnings,
        "\n".join(lines),
        data,
    )


def _certificate_rows(pair: PairCalibration) -> list[list[str]]:
    """Return a row for each sensor and bath point, rounded to the digits of its uncertainty."""
    rows = []
    for side, name in enumerate(SIDES):
        for number, indexes in enumerate(bath_points(pair.t_c), 1):
            t_c, r_ohm = pair.t_c[indexes].mean(), pair.r_ohm[side, indexes].mean()
            indicated_c = float(pt100.temperature_c([r_ohm], pair.sensors[side].nominal)[0])
            u95_k = 2 * float(pair.u_sensor_k(side, np.array([t_c]))[0])
            kelvins = [indicated_c, indicated_c - t_c, pair.residuals_k[side, indexes].mean(), u95_k]
            places = min(decimal_places(u95_k), 4)
            rows.append(
                [
                    str(number),
                    name,
                    format_fixed(t_c, places),
                    f"{r_ohm:.4f}",
                    *(format_fixed(value_k, places) for value_k in kelvins),
                    "2",
                ]
            )
    return rows
