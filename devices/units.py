"""The units that a channel may have, and how each converts to the one used for its quantity."""

from typing import NamedTuple

_US_GALLON_M3, _IMPERIAL_GALLON_M3, _CUBIC_FOOT_M3 = 3.785411784e-3, 4.54609e-3, 0.3048**3
_POUND_KG, _BTU_KWH = 0.45359237, 1055.05585262 / 3.6e6  # the Btu and the calorie of the steam tables


class Unit(NamedTuple):
    """A unit's quantity, and its conversion: standard value = value·scale + offset."""

    quantity: str
    scale: float = 1.0
    offset: float = 0.0


# The first of each quantity is the one that readings are converted to.
UNITS = {
    "m3/h": Unit("flow"),
    "m3/s": Unit("flow", 3600),
    "m3/min": Unit("flow", 60),
    "m3/d": Unit("flow", 1 / 24),
    "l/h": Unit("flow", 1e-3),
    "l/min": Unit("flow", 0.06),
    "l/s": Unit("flow", 3.6),
    "gpm": Unit("flow", 60 * _US_GALLON_M3),
    "gal/h": Unit("flow", _US_GALLON_M3),
    "imp gpm": Unit("flow", 60 * _IMPERIAL_GALLON_M3),
    "imp gal/h": Unit("flow", _IMPERIAL_GALLON_M3),
    "ft3/h": Unit("flow", _CUBIC_FOOT_M3),
    "kg/s": Unit("mass flow"),
    "kg/h": Unit("mass flow", 1 / 3600),
    "t/h": Unit("mass flow", 1 / 3.6),
    "lb/h": Unit("mass flow", _POUND_KG / 3600),
    "C": Unit("temperature"),
    "K": Unit("temperature", 1, -273.15),
    "F": Unit("temperature", 5 / 9, -160 / 9),
    "delta K": Unit("temperature difference"),
    "ohm": Unit("resistance"),
    "m/s": Unit("speed"),
    "ft/s": Unit("speed", 0.3048),
    "s": Unit("time"),
    "us": Unit("time", 1e-6),
    "ns": Unit("time", 1e-9),
    "m3": Unit("volume"),
    "l": Unit("volume", 1e-3),
    "gal": Unit("volume", _US_GALLON_M3),
    "imp gal": Unit("volume", _IMPERIAL_GALLON_M3),
    "ft3": Unit("volume", _CUBIC_FOOT_M3),
    "Mgal": Unit("volume", 1e6 * _US_GALLON_M3),
    "bbl": Unit("volume", 42 * _US_GALLON_M3),
    "kWh": Unit("energy"),
    "Wh": Unit("energy", 1e-3),
    "MWh": Unit("energy", 1e3),
    "GWh": Unit("energy", 1e6),
    "kJ": Unit("energy", 1 / 3600),
    "MJ": Unit("energy", 1 / 3.6),
    "GJ": Unit("energy", 1e3 / 3.6),
    "Gcal": Unit("energy", 1163),
    "Mcal": Unit("energy", 1.163),
    "kcal": Unit("energy", 1.163e-3),
    "Btu": Unit("energy", _BTU_KWH),
    "kBtu": Unit("energy", 1e3 * _BTU_KWH),
    "MMBtu": Unit("energy", 1e6 * _BTU_KWH),
    "kW": Unit("power"),
    "W": Unit("power", 1e-3),
    "MW": Unit("power", 1e3),
    "GJ/h": Unit("power", 1e3 / 3.6),
    "Btu/h": Unit("power", _BTU_KWH),
    "mA": Unit("current"),
    "uA": Unit("current", 1e-3),
    "V": Unit("voltage"),
    "mV": Unit("voltage", 1e-3),
    "mm": Unit("length"),
    "%": Unit("ratio"),
    "": Unit("number"),
}
STANDARD_UNIT = {unit.quantity: name for name, unit in reversed(UNITS.items())}

_SPELLINGS = {"°": "", "º": "", "³": "3", "^": "", "µ": "u", "μ": "u", "ω": "ohm", "deg": "", "hr": "h", " ": ""}


def _normalise(text: str) -> str:
    text = text.lower()
    for spelling, plain in _SPELLINGS.items():
        text = text.replace(spelling, plain)
    return text


_BY_NORMALISED_NAME = {_normalise(name): name for name in UNITS}


def unit_name(text: str) -> str | None:
    """Return the key in `UNITS` for a unit as people spell it, such as "m³/h" or "°C", or None."""
    return _BY_NORMALISED_NAME.get(_normalise(text))
