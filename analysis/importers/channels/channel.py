"""A channel: a series whose role and unit are settled."""

from dataclasses import dataclass, field

from ..series import Series, SeriesPart
from ..tables import ScaledUnit

# The names of the channels that hold a reference meter's registers.
ENERGY_REGISTER = "register_kwh"
VOLUME_REGISTER = "register_m3"


@dataclass(eq=False)
class LogChannel:
    """A series with its role, and with the unit and the clock offset of each of its parts."""

    role: str  # flow, supply, return, ambient, outdoor, supply water, return water, reference or reference volume
    name: str  # its field in `Samples`, or a register's name
    series: Series
    units: dict[SeriesPart, ScaledUnit]
    is_unit_assumed: bool = False  # neither the file nor the user has stated it
    count_mode: str | None = None  # for a flow given as a volume: a running "total", or that of each "step"
    offsets_ms: dict[SeriesPart, int] = field(default_factory=dict)  # added to its times

    @property
    def unit(self) -> ScaledUnit:
        """The unit of its first part."""
        return next(iter(self.units.values()))

    @property
    def is_register(self) -> bool:
        """Whether it is a reference meter's energy or volume."""
        return self.name in (ENERGY_REGISTER, VOLUME_REGISTER)

    @property
    def is_required(self) -> bool:
        """Whether a row without it gives no sample."""
        return self.role in ("flow", "supply", "return", "ambient")

    def __str__(self) -> str:
        units = dict.fromkeys(
            str(unit) for part, part_unit in self.units.items() for unit in (part_unit, *part.row_units[1:])
        )
        counts = {"total": ", a running total", "step": " in each row", None: ""}[self.count_mode]
        offsets = "".join(
            f", its clock moved by {offset_ms / 1000:+g} s"
            for offset_ms in sorted(set(self.offsets_ms.values()))
            if offset_ms
        )
        return f"{self.role}: {self.series.name} ({' and '.join(units)}{counts}){offsets}"
