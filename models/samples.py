"""What goes into the computation."""

from dataclasses import dataclass, fields
from typing import Self

from .spec import Floats, Ints

# A sample stands without these.
SPARE_COLUMNS = (
    "sound_speed_m_s",
    "counter_m3",
    "t_supply_check_c",
    "t_return_check_c",
    "t_outdoor_c",
    "own_m3",
    "own_kwh",
)


@dataclass(frozen=True)
class Samples:
    """A batch of uncorrected readings of one point, one array element a sample, NaN where there is none.

    Give the flow in one of its four forms, and each sensor as a temperature or as a resistance.
    """

    time_s: Floats  # never decreasing; only differences matter

    flow_m3h: Floats | None = None
    mass_flow_kg_s: Floats | None = None
    transit_difference_s: Floats | None = None  # with transit_time_s
    transit_time_s: Floats | None = None

    t_supply_c: Floats | None = None
    r_supply_ohm: Floats | None = None
    t_return_c: Floats | None = None
    r_return_ohm: Floats | None = None
    t_ambient_c: Floats | None = None

    # These only cross-check and estimate, so NaN in them voids nothing.
    sound_speed_m_s: Floats | None = None
    counter_m3: Floats | None = None
    t_supply_check_c: Floats | None = None
    t_return_check_c: Floats | None = None

    flags: Ints | None = None  # what the devices reported, as sums of `flags.BIT`
    max_gap_s: Floats | None = None  # for the step up to each sample, in place of the installation's
    t_outdoor_c: Floats | None = None  # only for the heat signature
    volume_m3: Floats | None = None  # a counter's readings, as the flow
    own_m3: Floats | None = None  # the flow meter's own registers, which only cross-check
    own_kwh: Floats | None = None

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, part: slice) -> Self:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return type(self)(**{name: values[part] for name, values in columns.items() if values is not None})

    @property
    def flow_reading(self) -> Floats:
        """The flow in whichever form it was given."""
        for reading in (self.flow_m3h, self.mass_flow_kg_s, self.transit_difference_s):
            if reading is not None:
                return reading
        raise ValueError("samples need flow_m3h, mass_flow_kg_s, transit_difference_s or volume_m3")
