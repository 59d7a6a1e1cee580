"""The input of the computation: a batch of one point's readings."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from .columns import as_readings, as_seconds, broadcast_to_times
from .spec import Floats, Ints

# A sample is valid even if these columns have no value.
OPTIONAL_COLUMNS = (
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
    """A batch of one point's uncorrected readings, with one array element for each sample and NaN for no reading.

    Give the flow in one of its four forms, and each sensor as a temperature or as a resistance.

    Parameters
    ----------
    time_s
        Seconds, durations or datetimes, as a list or as a column of numpy, pandas or polars.
    flow_m3h, t_supply_c, t_return_c and the others
        Such a column in the unit that ends its name, or one number for all times. Each becomes an array of floats.

    Raises
    ------
    ValueError
        If an argument holds no numbers, or has another length than `time_s`.

    Examples
    --------
    >>> Samples([0, 10, 20], flow_m3h=[15, 14, None], t_supply_c=90, t_return_c=60).t_supply_c
    array([90., 90., 90.])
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

    # These serve only for cross-checks and estimates, so a NaN in them voids no sample.
    sound_speed_m_s: Floats | None = None
    counter_m3: Floats | None = None
    t_supply_check_c: Floats | None = None
    t_return_check_c: Floats | None = None

    flags: Ints | None = None  # what the devices reported, as sums of `flags.FLAG_BITS`
    max_gap_s: Floats | None = None  # the gap limit of the step up to each sample, in place of the installation's
    t_outdoor_c: Floats | None = None  # only for the heat signature
    volume_m3: Floats | None = None  # a volume counter's readings, from which the flow is derived
    own_m3: Floats | None = None  # the flow meter's own registers, used only for cross-checks
    own_kwh: Floats | None = None

    def __post_init__(self) -> None:
        given = vars(self)
        shape = getattr(self.time_s, "shape", None)
        # The daemon makes many small batches, all of them of arrays that need nothing.
        for name, values in given.items():
            if values is None:
                continue
            if (
                type(values) is not np.ndarray
                or values.shape != shape
                or (values.dtype.kind != "f" and name != "flags")
            ):
                break
        else:
            return
        time_s = np.atleast_1d(as_seconds("time_s", given.pop("time_s")))
        columns: dict[str, np.ndarray] = {
            name: as_readings(name, values) for name, values in given.items() if values is not None
        }
        if "flags" in columns:
            columns["flags"] = columns["flags"].astype(np.int64)
        given.update(broadcast_to_times(time_s, columns), time_s=time_s)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, part: slice) -> Self:
        """Return a slice of the batch as a batch."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return type(self)(**{name: values[part] for name, values in columns.items() if values is not None})

    @property
    def flow_reading(self) -> Floats:
        """The flow's column, in whichever form the flow was given."""
        for reading in (self.flow_m3h, self.mass_flow_kg_s, self.transit_difference_s):
            if reading is not None:
                return reading
        raise ValueError("samples need flow_m3h, mass_flow_kg_s, transit_difference_s or volume_m3")
