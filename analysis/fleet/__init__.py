"""Many boxes side by side.

The ledger gives a `Station` for each point. `build_overview` sorts and ranks them, and adds the balances. This package
does not load polars.
"""

from .kits import KIT_COLUMNS
from .overview import FleetOverview, build_overview
from .table import describe_ranking, fleet_headers, fleet_table, ranking_rows, station_cells

__all__ = [
    "KIT_COLUMNS",
    "FleetOverview",
    "build_overview",
    "describe_ranking",
    "fleet_headers",
    "fleet_table",
    "ranking_rows",
    "station_cells",
]
