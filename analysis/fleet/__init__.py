"""Many boxes side by side, from their stores or from InfluxDB alone.

A `Fleet` gives a `Station` for each point, with its totals, figures and problems in a period. `StoredFleet` reads
stores and archives, and `BucketFleet` reads InfluxDB. `build_overview` sorts and ranks the stations, and adds the
balances. This package does not load polars.
"""

from .bucket import BucketFleet
from .overview import FleetOverview, build_overview
from .station import Fleet, Station
from .stores import StoredFleet
from .table import FLEET_HEADERS, describe_ranking, ranking_rows, station_cells, write_fleet_csv

__all__ = [
    "FLEET_HEADERS",
    "BucketFleet",
    "Fleet",
    "FleetOverview",
    "Station",
    "StoredFleet",
    "build_overview",
    "describe_ranking",
    "ranking_rows",
    "station_cells",
    "write_fleet_csv",
]
