"""Physics and statistics. Pure: no files, clock, network or logging.

The names listed here are the public Python interface.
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
from .meter import Meter, Results, State, heat
from .samples import Samples
from .stated_terms import Budget, Stated

__all__ = [
    "FLAGS",
    "Budget",
    "Checks",
    "FlowMeter",
    "Fluid",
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
