"""Many boxes side by side.

The ledger gives a `Station` for each point. `build_overview` sorts and ranks them, and adds the balances. This package
does not load polars.
"""

from .billing_table import billing_table
from .kits import KIT_COLUMNS
from .overview import FleetOverview, build_overview
from .station import BillingStation, read_stations
from .table import describe_ranking, fleet_headers, fleet_table, ranking_rows, station_cells

__all__ = [
    "KIT_COLUMNS",
    "BillingStation",
    "FleetOverview",
    "billing_table",
    "build_overview",
    "describe_ranking",
    "fleet_headers",
    "fleet_table",
    "ranking_rows",
    "read_stations",
    "station_cells",
]
