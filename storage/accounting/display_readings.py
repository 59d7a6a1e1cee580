"""The readings that a person takes from the billing meter's display.

They are entries of the journal, so they have its checksums, and go into every backup, salvage and archive.
"""

import json
import re
from typing import NamedTuple

from ...common.errors import InputError
from ...config import format_iso
from ...devices.units import UNITS
from ..store import JournalEvent, Store

# A comma before exactly three digits is refused, since it could also separate thousands.
_SHOWN_NUMBER = r"\s*([0-9]{1,15})(?:(?:\.|,(?![0-9]{3}\s*$))([0-9]{1,9}))?\s*"


class ShownValue(NamedTuple):
    """A register as its display shows it."""

    value: float
    decimals: int
    unit: str

    @classmethod
    def parse(cls, text: str, unit: str) -> "ShownValue":
        """Read a register as typed from a display, whose digits tell its step. Raise ValueError with the remedy."""
        if not (match := re.fullmatch(_SHOWN_NUMBER, text)):
            raise ValueError(f"cannot read {text}; write all its digits with a decimal point, as in 1203.41")
        whole, fraction = match.groups("")
        return cls(float(f"{whole}.{fraction or 0}"), len(fraction), unit)

    @property
    def standard(self) -> float:
        """The value in kWh or m³."""
        return self.value * UNITS[self.unit].scale

    @property
    def step(self) -> float:
        """What its last digit is worth, in kWh or m³."""
        return UNITS[self.unit].scale / 10**self.decimals

    def __str__(self) -> str:
        return f"{self.value:.{self.decimals}f} {self.unit.replace('m3', 'm³')}"


class DisplayReading(NamedTuple):
    """One look at the display."""

    number: int  # counts from 1 for each point
    site: str
    time_ms: int
    energy: ShownValue
    volume: ShownValue | None
    has_typed_time: bool = False  # its time is not from the box's clock, and is never shifted with that
    withdrawn_ms: int | None = None

    def as_dict(self) -> dict[str, object]:
        """Return the reading as `--json` prints it."""
        return {
            "number": self.number,
            "time": format_iso(self.time_ms),
            "shown": str(self.energy),
            "energy_kwh": self.energy.standard,
            "volume_m3": self.volume and self.volume.standard,
            "withdrawn": self.withdrawn_ms and format_iso(self.withdrawn_ms),
        }


def display_readings(store: Store, point: str, site: str) -> list[DisplayReading]:
    """Return a point's readings at a site in the order of time, with those that were withdrawn."""
    readings: dict[int, DisplayReading] = {}
    for event in store.journal.display_events(point):
        fields = json.loads(event.text)
        number = fields["number"]
        if event.kind == "reading":
            energy, volume = ShownValue(*fields["energy"]), fields["volume"] and ShownValue(*fields["volume"])
            readings[number] = DisplayReading(
                number, fields["site"], event.start_ms, energy, volume, event.has_typed_time
            )
        elif number in readings:  # a salvage may have lost the reading itself
            readings[number] = readings[number]._replace(withdrawn_ms=event.made_ms)
    at_site = (reading for reading in readings.values() if reading.site == site)
    return sorted(at_site, key=lambda reading: reading.time_ms)


def add_display_reading(
    store: Store, point: str, site: str, time_ms: int, energy: ShownValue, volume: ShownValue | None, now_ms: int
) -> DisplayReading:
    """Record a reading, and return it. The same reading again is not added; another at its time is an InputError."""
    with store.transaction():
        for earlier in display_readings(store, point, site):
            if earlier.time_ms == time_ms and not earlier.withdrawn_ms:
                if (earlier.energy, earlier.volume) == (energy, volume):
                    return earlier
                remedy = f"take that back first, with --withdraw {earlier.number}"
                raise InputError(f"at that time, {earlier.energy} is on record already; {remedy}")
        numbers = (json.loads(event.text)["number"] for event in store.journal.display_events(point))
        reading = DisplayReading(max(numbers, default=0) + 1, site, time_ms, energy, volume)
        text = json.dumps({"number": reading.number, "site": site, "energy": energy, "volume": volume})
        store.journal.add(JournalEvent("reading", point, time_ms, time_ms, now_ms, text))
    return reading


def withdraw_display_reading(store: Store, point: str, site: str, number: int, now_ms: int) -> None:
    """Mark a reading as mistyped. It stays on record, and is no longer used. Raise InputError if there is none."""
    with store.transaction():
        readings = {reading.number: reading for reading in display_readings(store, point, site)}
        if number not in readings:
            raise InputError(f"--withdraw: {point} has no reading {number}; `heatclamp reading` lists them")
        if not readings[number].withdrawn_ms:
            store.journal.add(JournalEvent("withdrawn", point, now_ms, now_ms, now_ms, json.dumps({"number": number})))
