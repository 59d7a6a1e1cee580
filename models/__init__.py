"""Physics and statistics. Pure: no files, clock, network or logging.

The names listed here are the public Python interface.
"""

from .flags import FLAGS, flag_names
from .flow import FlowMeter, Transit
from .fluid import Fluid
from .in_place import InPlace
from .installation import Checks, Installation
from .meter import Meter, Results, State, heat
from .pipe import Pipe
from .pt100 import Sensor
from .samples import Samples
from .surface import Surface
from .terms import Budget, Stated
from .totals import Totals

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
