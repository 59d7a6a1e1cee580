"""The checks of an installation that `heatclamp check` and the daemon share."""

from .inspector import Inspector
from .rules import Verdict, of_bus, of_device, of_point, of_reference

__all__ = ["Inspector", "Verdict", "of_bus", "of_device", "of_point", "of_reference"]
