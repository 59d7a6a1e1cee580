"""A series with its role settled."""

from dataclasses import dataclass, field

from ..series import Part, Series
from ..tables import Scale

REGISTER, VOLUME_REGISTER = "register_kwh", "register_m3"


@dataclass(eq=False)
class Channel:
    role: str  # flow, supply, return, ambient, outdoor, supply water, return water, reference or reference volume
    name: str  # in `Samples`, or of a register
    series: Series
    units: dict[Part, Scale]
    is_unit_assumed: bool = False  # neither the file nor the user has said it
    counts: str | None = None  # a volume as the flow is a running "total", or that of each "step"
    offsets_ms: dict[Part, int] = field(default_factory=dict)  # added to its times

    @property
    def unit(self) -> Scale:
        return next(iter(self.units.values()))

    @property
    def is_register(self) -> bool:
        return self.name in (REGISTER, VOLUME_REGISTER)

    @property
    def is_needed(self) -> bool:
        """A row without it gives no sample."""
        return self.role in ("flow", "supply", "return", "ambient")

    def __str__(self) -> str:
        units = dict.fromkeys(str(one) for part, own in self.units.items() for one in (own, *part.row_units[1:]))
        counts = {"total": ", a running total", "step": " in each row", None: ""}[self.counts]
        offsets = "".join(
            f", its clock moved by {one / 1000:+g} s" for one in sorted(set(self.offsets_ms.values())) if one
        )
        return f"{self.role}: {self.series.name} ({' and '.join(units)}{counts}){offsets}"
