"""Work on recorded data: importing logs, replay, export, meter checks, calibration, fleets and documents.

Every source of samples is opened as a `Recording`, which gives a `Track` for each point. `replay` runs a track
through the same computation as the daemon, and observers collect what a report or a calibration needs.

The names listed here are the public Python interface, and `read` is the way in. Each is imported when it is first
used, since the commands that need no polars import this package too.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..common.errors import InputError
    from ..models.operation.short_peaks import ShortPeak
    from .heat_data import HeatData, MeterVerdict, read
    from .importers.logs import OpenQuestions
    from .power_budget import PowerBudget, budget, load_installation
    from .recordings import stored_totals

__all__ = [
    "HeatData",
    "InputError",
    "MeterVerdict",
    "OpenQuestions",
    "PowerBudget",
    "ShortPeak",
    "budget",
    "load_installation",
    "read",
    "stored_totals",
]
_MODULES = {
    **dict.fromkeys(("HeatData", "MeterVerdict", "read"), ".heat_data"),
    **dict.fromkeys(("PowerBudget", "budget", "load_installation"), ".power_budget"),
    "InputError": "..common.errors",
    "OpenQuestions": ".importers.logs",
    "ShortPeak": "..models.operation.short_peaks",
    "stored_totals": ".recordings",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
