"""Resolve each channel's unit: the file's, the user's, or for a temperature °C if nothing speaks against it."""

import re
from typing import Any, NamedTuple

import numpy as np

from ....common.errors import InputError
from ..series import (
    Doubt,
    LogOptions,
    LogQuestion,
    Series,
    SeriesPart,
    explained_candidates,
    flag_for_field,
    interpret_name,
    make_question,
)
from ..tables import ScaledUnit, parse_unit
from .roles import is_rising, median_celsius

CELSIUS = ScaledUnit("temperature", 1, 0, "C")
_UNIT_EXPLANATIONS = {
    "gpm": "US gallons a minute",
    "0.1 l/min": "or any other factor",
    "m3": "a volume register",
    "10 l": "pulses of this volume",
    "0.1 C": "tenths of °C",
    "0.01 C": "hundredths of °C",
    "ohm": "of a Pt100",
}


class UnitFlag(NamedTuple):
    """The command-line flag that gives the unit of one kind of channel."""

    field: str  # of LogOptions
    quantities: tuple[str, ...]  # that the unit may be of
    usual_units: tuple[str, ...]  # the units that are offered as answers

    def make_question(self, doubt: Doubt, **facts: Any) -> LogQuestion:
        """Make a question that this flag answers, with the usual units as its candidates."""
        candidates = explained_candidates({name: _UNIT_EXPLANATIONS.get(name, "") for name in self.usual_units})
        return make_question(doubt, field=self.field, candidates=candidates, **facts)


FLOW_RATE_UNITS = "m3/h", "l/h", "l/min", "l/s", "m3/s", "kg/s", "kg/h", "t/h", "gpm", "imp gpm", "0.1 l/min"
FLOW_FLAG = UnitFlag("flow_unit", ("flow", "mass flow", "volume"), (*FLOW_RATE_UNITS, "m3", "10 l"))
TEMPERATURE_FLAG = UnitFlag(
    "temperature_unit", ("temperature", "resistance"), ("C", "F", "K", "0.1 C", "0.01 C", "ohm")
)
AUXILIARY_TEMPERATURE_FLAG = UnitFlag("temperature_unit", ("temperature",), ("C", "F", "K", "0.1 C"))
ENERGY_FLAG = UnitFlag("reference_unit", ("energy",), ("kWh", "MWh", "GJ", "Wh", "MJ", "Gcal"))
VOLUME_FLAG = UnitFlag("reference_volume_unit", ("volume",), ("m3", "l"))


def given_unit(options: LogOptions, flag: UnitFlag, role: str) -> ScaledUnit | None:
    """Return the unit that the user has given for this role, or None.

    "--temperature-unit F,C" gives the supply's and the return's.
    """
    if (text := getattr(options, flag.field)) is None:
        return None
    texts = re.split(r"(?<!\d),|,(?!\d)", text) if flag.field == "temperature_unit" else [text]
    if len(texts) > 2:
        raise InputError("--temperature-unit: give one unit, or the supply's and the return's, as in F,C")
    unit = parse_unit(texts[-1 if role == "return" else 0])
    if unit and unit.quantity == "resistance" and flag is AUXILIARY_TEMPERATURE_FLAG:
        return None
    if unit is None and (number := re.match(r"\s*[1-9]\d*[.,]\d\d0(?!\d)", text)):
        remedy = "write it without a mark for thousands, and with no 0 at the end of its decimals"
        raise InputError(f"{flag_for_field(flag.field)}: {number[0]} can be read in two ways; {remedy}")
    if unit is None or unit.quantity not in flag.quantities:
        raise InputError(
            f"{flag_for_field(flag.field)}: unknown unit {text}; write it as one of {', '.join(flag.usual_units)}"
        )
    return unit


def with_divisor(unit: ScaledUnit, part: SeriesPart) -> ScaledUnit:
    """Apply the file's row of divisors to a unit, unless that has a factor of its own."""
    return unit.times(part.stated.factor) if unit.factor == 1 else unit


class UnitResolver:
    """The rules that resolve units, one channel after the other.

    It appends to the list of warnings that it is given.
    """

    def __init__(self, options: LogOptions, warnings: list[str]) -> None:
        self._options = options
        self._warnings = warnings

    def resolve(self, series: Series, flag: UnitFlag, role: str) -> dict[SeriesPart, ScaledUnit] | LogQuestion:
        """Return the unit of each part of a series, or the question that must be answered first."""
        given = given_unit(self._options, flag, role)
        is_overridden = given is not None and _is_overriding(given, series)
        if is_overridden:
            facts = {"name": series.name, "stated": series.unit, "given": given, "flag": flag_for_field(flag.field)}
            if flag.field in self._options.from_mapping:
                return flag.make_question(Doubt.OTHER_UNIT_GIVEN, **facts)
            self._warnings.append(Doubt.OTHER_UNIT_GIVEN.warning.format(**facts))
        if not given and _may_be_imperial(series):
            return flag.make_question(Doubt.IMPERIAL_TITLE, name=series.name)
        units = {}
        for part in series.parts:
            unit = part.stated.unit if part.stated.unit and not is_overridden else _unstated_unit(part, given, flag)
            if unit is None or unit.quantity not in flag.quantities:
                return _missing_unit_question(series, part, unit, flag)
            units[part] = unit
        quantities = sorted({unit.quantity for unit in units.values()})
        if len(quantities) > 1:
            raise InputError(
                f"column {series.name} is a {quantities[0]} in one file and a {quantities[1]} in another; "
                "replay them apart"
            )
        return units

    def resolve_count_mode(self, volume: Series) -> str | LogQuestion:
        """Return "total" if a volume is a running total, "step" if it is that of each row, or else a question."""
        if self._options.flow_counts:
            return self._options.flow_counts
        if is_rising(volume):
            return "total"
        steps = np.diff(volume.values)
        if np.count_nonzero(steps < 0) >= max(0.2 * np.count_nonzero(steps), 3) and np.count_nonzero(steps > 0):
            return "step"
        return make_question(Doubt.TOTAL_OR_STEP, name=volume.name, extent=volume.range_text)

    def check_rate(self, flow: Series) -> LogQuestion | None:
        """Return a question if a flow has no stated unit and only rises, since it may be a register."""
        if self._options.flow_counts:
            raise InputError("--flow-counts is for a volume or pulses; give their unit, as in --flow-unit '10 l'")
        if flow.unit or not is_rising(flow) or (np.diff(flow.values) < 0).any():
            return None
        if not self._options.flow:
            return make_question(Doubt.REGISTER_AS_FLOW, name=flow.name, extent=flow.range_text)
        self._warnings.append(Doubt.REGISTER_AS_FLOW.warning.format(name=flow.name, extent=flow.range_text))
        return None


def _stated_units(series: Series) -> list[ScaledUnit]:
    return [unit for part in series.parts for unit in (part.stated.unit, *part.row_units) if unit]


def _is_overriding(given: ScaledUnit, series: Series) -> bool:
    """Return whether the flag contradicts the files. Where only some of them state a unit, it is for the others."""
    if not all(part.stated.unit for part in series.parts):
        return False
    factor = series.parts[0].stated.factor
    return not any(
        given.is_equivalent(unit) or given.is_equivalent(unit.times(1 / factor)) for unit in _stated_units(series)
    )


def _may_be_imperial(series: Series) -> bool:
    """Return whether the unit is in US gallons while the file's title speaks of imperial ones."""
    units = _stated_units(series)
    is_gallons = units and re.match("gal|gpm", units[0].name)
    return bool(is_gallons and re.search(r"(?i)\b(imp(erial)?|uk)\b", series.parts[0].table.preamble))


def _unstated_unit(part: SeriesPart, given: ScaledUnit | None, flag: UnitFlag) -> ScaledUnit | None:
    """Return the user's unit for a part or, for a temperature about whose unit the file says nothing, °C."""
    if given:
        return with_divisor(given, part)
    if "temperature" in flag.quantities and not part.stated.doubt and not _unknown_text(part):
        return with_divisor(CELSIUS, part)
    return None


def _missing_unit_question(
    series: Series, part: SeriesPart, wrong_unit: ScaledUnit | None, flag: UnitFlag
) -> LogQuestion:
    name = f"{series.name} in {part.table.path.name}" if len(series.parts) > 1 else series.name
    if part.stated.doubt:
        return flag.make_question(Doubt.UNCLEAR_UNIT, name=name, extent=series.range_text, reason=part.stated.doubt)
    if text := wrong_unit or _unknown_text(part):
        return flag.make_question(
            Doubt.UNKNOWN_UNIT, name=name, extent=series.range_text, text=text, quantity=flag.quantities[0]
        )
    return flag.make_question(Doubt.NO_UNIT, name=name, extent=series.range_text)


def _unknown_text(part: SeriesPart) -> str:
    """Return a text that stands in the place of a unit and is not understood, unlike "Avg" or "primary"."""
    texts = (
        text
        for text in part.stated.remarks
        if any(len(word) > 1 and not word.isdecimal() for word in interpret_name(text).unknown_words)
        or re.search("[°/]", text)
    )
    return next(texts, "")


def temperature_unit_question(supply: float, return_: float) -> LogQuestion | None:
    """Return a question if these typical temperatures, which have no unit, may be in another unit than °C."""
    low, high = sorted((supply, return_))
    if 250 < low <= high < 480:
        units = "K, or tenths of °C"
    elif high > 250:
        units = "tenths of °C" if high < 1500 else "hundredths of °C"
    elif high > 150 or (high > 100 and low >= 80):
        units = "°F or ohm" if low > 100 and high < 160 else "°F"
    elif low >= 80:
        return TEMPERATURE_FLAG.make_question(Doubt.PERHAPS_FAHRENHEIT, supply=supply, return_=return_)
    else:
        return None
    return TEMPERATURE_FLAG.make_question(Doubt.UNLIKELY_CELSIUS, supply=supply, return_=return_, units=units)


def find_fahrenheit_hint(all_series: list[Series], flow_unit: ScaledUnit | None) -> str:
    """Return a phrase for anything in the log that suggests °F, or "" if nothing does."""
    for series in all_series:
        if series.unit and series.unit.name == "F":
            return f"column {series.name} is in °F"
        if series.meaning.duty == "cooling" and series.meaning.role == "supply" and median_celsius(series) > 32:
            return f"column {series.name} is too warm for chilled water in °C"
    if flow_unit and re.match("gal|gpm|ft3|lb", flow_unit.name):
        return f"the flow is in {flow_unit.name}"
    titles = " ".join({part.table.preamble for series in all_series for part in series.parts})
    return "the title speaks of °F" if re.search(r"(?i)fahrenheit|(°|deg\.? ?)f\b", titles) else ""
