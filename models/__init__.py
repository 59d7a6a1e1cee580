"""Physics and statistics: from a point's readings to its heat, and the uncertainty of that heat.

All of it is pure, with no files, clock, network or logging. An `Installation` describes a measuring point, and
`Samples` holds a batch of its readings. `Meter.compute` turns those into `Results` and into the `State` that the next
batch starts from, which holds the `Totals`. `heat` does the same for a whole series in one call.

A batch passes through `corrections`, `screening`, `uncertainty` and `integration`, which rest on `materials` and
`instruments`. `assessment`, `operation` and `lab` answer further questions from the results.

The names listed here are the public Python interface. Other code imports from the module itself, so that an import
leads to the equation.
"""

from .flags import FLAGS, flag_names
from .installation import Checks, Installation
from .instruments.flow import FlowMeter, Transit
from .instruments.in_place import InPlace
from .instruments.pt100 import Sensor
from .instruments.surface import Surface
from .integration.totals import Totals
from .materials.fluid import Fluid
from .materials.pipe import Pipe
from .meter import Meter, Results, State
from .samples import Samples
from .series import HeatWarning, heat
from .stated_terms import Budget, Stated

__all__ = [
    "FLAGS",
    "Budget",
    "Checks",
    "FlowMeter",
    "Fluid",
    "HeatWarning",
    "InPlace",
    "Installation",
    "Meter",
    "Pipe",
    "Results",
    "Samples",
    "Sensor",
    "State",
    "Stated",
    "Surface",
    "Totals",
    "Transit",
    "flag_names",
    "heat",
]
