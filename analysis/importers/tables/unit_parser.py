"""Parse a unit as people spell it, with or without a factor. A spelling is understood completely or not at all."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from ....common.numbers import parse_number
from ....devices.units import UNITS, unit_name


class ScaledUnit(NamedTuple):
    """A unit with an optional factor, such as "0.1 l/min".

    A number in the file, times `scale`, plus `offset`, is in the standard unit of its quantity.
    """

    quantity: str
    scale: float
    offset: float
    name: str  # of the unit, without the factor
    factor: float = 1.0  # already included in `scale`

    def __str__(self) -> str:
        return self.name if self.factor == 1 else f"{self.factor:g} {self.name}"

    def times(self, factor: float) -> "ScaledUnit":
        """Return this unit multiplied by a further factor."""
        return self._replace(scale=self.scale * factor, factor=self.factor * factor)

    def is_equivalent(self, other: "ScaledUnit") -> bool:
        """Return whether both units convert a number in the same way, however they are spelt."""
        return (
            self.quantity == other.quantity
            and abs(self.scale / other.scale - 1) + abs(self.offset - other.offset) < 1e-9
        )


_IMPERIAL = r"(?:imp(?:erial)?|uk|i)"
_GALLON = r"gal(?:lons?|s)?"
# The spellings of each volume, with its key in `UNITS` of devices/units.py, which has the factor.
_VOLUME_NAMES = {
    r"m3|cbm|cum|kl|cubicmet(?:er|re)s?|kubikmeter|mc|м3": "m3",
    r"l|ltr?|lit(?:ers?|res?|r[io]s?)?|dm3|л": "l",
    rf"(?:us)?{_GALLON}|{_GALLON}us|usg": "gal",
    rf"{_IMPERIAL}{_GALLON}|{_GALLON}{_IMPERIAL}|ig": "imp gal",
    r"ft3|cf|cuft|cubicf(?:ee|oo)t": "ft3",
}
_MASSES_KG = {"kg": 1.0, "t": 1000.0, "lb": 0.45359237, "lbs": 0.45359237}
# Each unit of time has its name, and how many of it make an hour.
_TIME_UNITS = {
    r"s|secs?|se[gk]|se[ck]onde?s?|sekunde|с": ("s", 3600.0),
    r"min|mn|m|minu[ut]?t[eo]?s?|мин": ("min", 60.0),
    r"h|hrs?|hours?|std|stunde|u|uur|heure|h?ora|godz|hod|t|tim|time|timme|ч|час": ("h", 1.0),
    r"d|days?|tag|dag|jour": ("d", 1 / 24),
}
_PULSE = r"(?:pulses?|puls|imp(?:ulses?|uls)?|counts?)"
_ALIASES = {
    "m3h": "m3/h", "m3ph": "m3/h", "cmh": "m3/h", "m3s": "m3/s", "lh": "l/h", "lph": "l/h", "lmin": "l/min",
    "lpm": "l/min", "ls": "l/s", "lps": "l/s", "kgs": "kg/s", "kgh": "kg/h", "th": "t/h", "gpm": "gal/min",
    "gph": "gal/h", "celsius": "c", "centigrade": "c", "oc": "c", "?c": "c", "kelvin": "k",
    "fahrenheit": "f", "ohms": "ohm", "volts": "v", "watt": "w", "watts": "w", "btuh": "btu/h",
}  # fmt: skip
# These units are recognised because they show that a column plays no part in the heat.
_OTHER_UNITS = (
    r"m?bar[ag]?|[hkm]?pa|psi[ag]?|dbm?|k?hz|rpm|[1u]/min|w/m2|%?r[hf]|%r[hf]|a|ppm|lux|nm3(/h)?|s?cfm|km/h|ms|m"
    r"|kva?r?h?"
)
# Factors such as 1.000 and 2,500 are not accepted, since their mark may separate thousands.
_FACTOR = r"(0[.,]\d+|[1-9]\d*(?:[.,](?!\d\d0(?!\d))\d+)?)(?:e([-+]?\d))?|1/(10+)|10\^?(-\d)|10\^(\d)"
_FRACTIONS = {"tenths? ?(of)?|zehntel|deci": 0.1, "hundredths? ?(of)?|hundertstel|centi(?!grade)": 0.01, "milli": 0.001}


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> ScaledUnit | None:
    """Parse a unit such as "m³/h", "Deg F", "0.1 l/min", "gpm (imp)" or "10 l/pulse". Return None if it is unknown.

    "x10" and "/10" are not accepted, since makers use them both for multiplying and for dividing.
    """
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).strip().lower().replace("−", "-")
    if not text or len(text) > 40:
        return None
    for words, factor in _FRACTIONS.items():
        if prefix := re.match(rf"(?:{words})[ -]?(?:a )?", text):
            unit = _parse_without_factor(text[prefix.end() :] or "?")
            return unit and unit.times(factor)
    factor_and_unit = re.fullmatch(rf"(?:{_FACTOR})[ *x×·_]*([^\d/^-].*)", text)
    if not factor_and_unit or _parse_without_factor(text):
        return _parse_without_factor(text)
    number, exponent, divisor, negative_power, positive_power, unit_text = factor_and_unit.groups()
    if number:
        factor = parse_number(number, may_have_thousands=False) * 10 ** int(exponent or 0)
    else:
        factor = 1 / int(divisor or 1)
    factor *= 10.0 ** int(negative_power or positive_power or 0)
    if pulses_per_unit := re.fullmatch(rf"{_PULSE} ?(?:/|per) ?(.+)", unit_text):
        unit_text = pulses_per_unit[1]
        factor = 1 / factor if factor else 0
    unit = _parse_without_factor(unit_text)
    return unit.times(factor) if unit and factor else None


def _parse_without_factor(text: str) -> ScaledUnit | None:
    # Bring "l per min", "l·min-1", "l_min" and "deg C" to the forms "l/min" and "c".
    text = re.sub(r"[ _](?:per|pro)[ _]", "/", text)
    text = re.sub(r"[ .·*]+([a-z]+)\^?-1$", r"/\1", text)
    text = re.sub(r"^(?:degrees?|deg|grad|grd)(?=.)|[°^. ()]", "", text.replace("_", " " if "/" in text else "/"))
    text = re.sub(rf"^/|(?<=.)/{_PULSE}$", "", text)
    if gallons := re.fullmatch(rf"(us|{_IMPERIAL})?/?(gp[mh]|gal/min|gal/h)/?(us|{_IMPERIAL})?", text):
        text = (gallons[1] or gallons[3] or "") + _ALIASES.get(gallons[2], gallons[2])

    amount, _, time = _ALIASES.get(text, text).partition("/")
    volume = next((name for pattern, name in _VOLUME_NAMES.items() if re.fullmatch(pattern, amount)), None)
    time_unit, per_hour = next(
        (entry for pattern, entry in _TIME_UNITS.items() if re.fullmatch(pattern, time)), ("", 0)
    )
    if time_unit and volume:
        name = f"{volume}/{time_unit}".replace("gal/min", "gpm")
        return ScaledUnit("flow", UNITS[name].scale if name in UNITS else UNITS[volume].scale * per_hour, 0, name)
    if time_unit and amount in _MASSES_KG:
        return ScaledUnit("mass flow", _MASSES_KG[amount] * per_hour / 3600, 0, f"{amount}/{time_unit}")
    if text:
        name = volume if volume and not time else unit_name(_ALIASES.get(text, text))
        if name:
            return ScaledUnit(*UNITS[name], name)
    return ScaledUnit("other", 1, 0, text) if re.fullmatch(_OTHER_UNITS, text) else None
