"""The unit of each channel: the file's, the user's, or for a temperature °C if nothing speaks against it."""

import re
from typing import Any, NamedTuple

import numpy as np

from ....common.errors import InputError
from ..series import Doubt, LogOptions, Part, Question, Series, ask, explained, flag_of, meaning
from ..tables import Scale, read_unit
from .roles import celsius, never_falls

CELSIUS = Scale("temperature", 1, 0, "C")
_EXPLAINED = {
    "gpm": "US gallons a minute",
    "0.1 l/min": "or any other factor",
    "m3": "a volume register",
    "10 l": "pulses of this volume",
    "0.1 C": "tenths of °C",
    "0.01 C": "hundredths of °C",
    "ohm": "of a Pt100",
}


class UnitFlag(NamedTuple):
    """The flag that gives a channel's unit."""

    field: str  # of LogOptions
    quantities: tuple[str, ...]  # that the unit may be of
    usual: tuple[str, ...]

    def ask(self, doubt: Doubt, **facts: Any) -> Question:
        candidates = explained({name: _EXPLAINED.get(name, "") for name in self.usual})
        return ask(doubt, field=self.field, candidates=candidates, **facts)


RATES = "m3/h", "l/h", "l/min", "l/s", "m3/s", "kg/s", "kg/h", "t/h", "gpm", "imp gpm", "0.1 l/min"
FLOW = UnitFlag("flow_unit", ("flow", "mass flow", "volume"), (*RATES, "m3", "10 l"))
TEMPERATURE = UnitFlag("temperature_unit", ("temperature", "resistance"), ("C", "F", "K", "0.1 C", "0.01 C", "ohm"))
AIR = UnitFlag("temperature_unit", ("temperature",), ("C", "F", "K", "0.1 C"))
ENERGY = UnitFlag("reference_unit", ("energy",), ("kWh", "MWh", "GJ", "Wh", "MJ", "Gcal"))
VOLUME = UnitFlag("reference_volume_unit", ("volume",), ("m3", "l"))


def given_unit(options: LogOptions, flag: UnitFlag, role: str) -> Scale | None:
    """--temperature-unit F,C is for supply and return."""
    if (text := getattr(options, flag.field)) is None:
        return None
    both = re.split(r"(?<!\d),|,(?!\d)", text) if flag.field == "temperature_unit" else [text]
    unit = read_unit(both[-1 if role == "return" else 0])
    if unit and unit.quantity == "resistance" and flag is AIR:
        return None
    if unit is None and (number := re.match(r"\s*[1-9]\d*[.,]\d\d0(?!\d)", text)):
        remedy = "write it without a mark for thousands, and with no 0 at the end of its decimals"
        raise InputError(f"{flag_of(flag.field)}: {number[0]} can be read in two ways; {remedy}")
    if unit is None or unit.quantity not in flag.quantities:
        raise InputError(f"{flag_of(flag.field)}: unknown unit {text}; write it as one of {', '.join(flag.usual)}")
    return unit


def with_divisor(unit: Scale, part: Part) -> Scale:
    """The file's row of divisors applies to a unit that has no factor of its own."""
    return unit.times(part.stated.factor) if unit.factor == 1 else unit


class Units:
    """Settles units one channel after the other. What is in doubt comes back as a question."""

    def __init__(self, options: LogOptions, warnings: list[str]) -> None:
        self._options = options
        self._warnings = warnings

    def of(self, series: Series, flag: UnitFlag, role: str) -> dict[Part, Scale] | Question:
        given = given_unit(self._options, flag, role)
        overrides = given is not None and _overrides(given, series)
        if overrides:
            facts = {"name": series.name, "stated": series.unit, "given": given, "flag": flag_of(flag.field)}
            if flag.field in self._options.from_mapping:
                return flag.ask(Doubt.OTHER_UNIT_GIVEN, **facts)
            self._warnings.append(Doubt.OTHER_UNIT_GIVEN.warning.format(**facts))
        if not given and _may_be_imperial(series):
            return flag.ask(Doubt.IMPERIAL_TITLE, name=series.name)
        units = {}
        for part in series.parts:
            unit = part.stated.unit if part.stated.unit and not overrides else _unstated_unit(part, given, flag)
            if unit is None or unit.quantity not in flag.quantities:
                return _why_no_unit(series, part, unit, flag)
            units[part] = unit
        if len(kinds := sorted({one.quantity for one in units.values()})) > 1:
            raise InputError(
                f"column {series.name} is a {kinds[0]} in one file and a {kinds[1]} in another; replay them apart"
            )
        return units

    def counts(self, volume: Series) -> str | Question:
        """Whether a volume is a running total, or that of each row."""
        if self._options.flow_counts:
            return self._options.flow_counts
        if never_falls(volume):
            return "total"
        steps = np.diff(volume.values)
        if np.count_nonzero(steps < 0) >= max(0.2 * np.count_nonzero(steps), 3) and np.count_nonzero(steps > 0):
            return "step"
        return ask(Doubt.TOTAL_OR_STEP, name=volume.name, extent=volume.extent)

    def check_rate(self, flow: Series) -> Question | None:
        """A flow that only rises may be a register."""
        if self._options.flow_counts:
            raise InputError("--flow-counts is for a volume or pulses; give their unit, as in --flow-unit '10 l'")
        if flow.unit or not never_falls(flow) or (np.diff(flow.values) < 0).any():
            return None
        if not self._options.flow:
            return ask(Doubt.REGISTER_AS_FLOW, name=flow.name, extent=flow.extent)
        self._warnings.append(Doubt.REGISTER_AS_FLOW.warning.format(name=flow.name, extent=flow.extent))
        return None


def _stated_units(series: Series) -> list[Scale]:
    return [one for part in series.parts for one in (part.stated.unit, *part.row_units) if one]


def _overrides(given: Scale, series: Series) -> bool:
    """Whether the flag contradicts the files. Where only some of them state a unit, the flag is for the others."""
    if not all(part.stated.unit for part in series.parts):
        return False
    factor = series.parts[0].stated.factor
    return not any(given.is_like(one) or given.is_like(one.times(1 / factor)) for one in _stated_units(series))


def _may_be_imperial(series: Series) -> bool:
    stated = _stated_units(series)
    is_gallons = stated and re.match("gal|gpm", stated[0].name)
    return bool(is_gallons and re.search(r"(?i)\b(imp(erial)?|uk)\b", series.parts[0].table.preamble))


def _unstated_unit(part: Part, given: Scale | None, flag: UnitFlag) -> Scale | None:
    if given:
        return with_divisor(given, part)
    if "temperature" in flag.quantities and not part.stated.doubt and not _unknown_text(part):
        return with_divisor(CELSIUS, part)
    return None


def _why_no_unit(series: Series, part: Part, wrong: Scale | None, flag: UnitFlag) -> Question:
    name = f"{series.name} in {part.table.path.name}" if len(series.parts) > 1 else series.name
    if part.stated.doubt:
        return flag.ask(Doubt.UNCLEAR_UNIT, name=name, extent=series.extent, reason=part.stated.doubt)
    if text := wrong or _unknown_text(part):
        return flag.ask(Doubt.UNKNOWN_UNIT, name=name, extent=series.extent, text=text, quantity=flag.quantities[0])
    return flag.ask(Doubt.NO_UNIT, name=name, extent=series.extent)


def _unknown_text(part: Part) -> str:
    """What stands in the place of a unit and is not understood, unlike "Avg" or "primary"."""
    unknown = (
        text
        for text in part.stated.remarks
        if any(len(word) > 1 and not word.isdecimal() for word in meaning(text).unknown) or re.search("[°/]", text)
    )
    return next(unknown, "")


def temperature_doubt(supply: float, return_: float) -> Question | None:
    """For usual values that have no unit: what else than °C they may be."""
    low, high = sorted((supply, return_))
    if 250 < low <= high < 480:
        units = "K, or tenths of °C"
    elif high > 250:
        units = "tenths of °C" if high < 1500 else "hundredths of °C"
    elif high > 150 or (high > 100 and low >= 80):
        units = "°F or ohm" if low > 100 and high < 160 else "°F"
    elif low >= 80:
        return TEMPERATURE.ask(Doubt.PERHAPS_FAHRENHEIT, supply=supply, return_=return_)
    else:
        return None
    return TEMPERATURE.ask(Doubt.HARDLY_CELSIUS, supply=supply, return_=return_, units=units)


def speaks_of_fahrenheit(series: list[Series], flow_unit: Scale | None) -> str:
    for one in series:
        if one.unit and one.unit.name == "F":
            return f"column {one.name} is in °F"
        if one.meaning.duty == "cooling" and one.meaning.role == "supply" and celsius(one) > 32:
            return f"column {one.name} is too warm for chilled water in °C"
    if flow_unit and re.match("gal|gpm|ft3|lb", flow_unit.name):
        return f"the flow is in {flow_unit.name}"
    titles = " ".join({part.table.preamble for one in series for part in one.parts})
    return "the title speaks of °F" if re.search(r"(?i)fahrenheit|(°|deg\.? ?)f\b", titles) else ""
