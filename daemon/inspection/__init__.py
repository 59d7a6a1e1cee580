"""The checks of an installation that `heatclamp check` and the daemon share.

Each rule judges a device, a point, a reference meter or a bus from what has already been read, and yields
`RuleResult`s. `heatclamp check` prints them all. In the daemon, the `Inspector` turns some of them into alarms.
"""

from .inspector import Inspector
from .rules import (
    RuleResult,
    inspect_battery,
    inspect_bus,
    inspect_device,
    inspect_point,
    inspect_reference,
    inspect_unread_registers,
)

__all__ = [
    "Inspector",
    "RuleResult",
    "inspect_battery",
    "inspect_bus",
    "inspect_device",
    "inspect_point",
    "inspect_reference",
    "inspect_unread_registers",
]
