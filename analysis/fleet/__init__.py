"""Many boxes side by side, from their stores or from InfluxDB alone. It does not load polars."""

from .bucket import BucketFleet
from .overview import Overview, overview_of
from .station import Fleet, Station
from .stores import StoredFleet
from .table import HEADERS, cells, ranking_in_words, ranking_rows, write_fleet_csv

__all__ = [
    "HEADERS",
    "BucketFleet",
    "Fleet",
    "Overview",
    "Station",
    "StoredFleet",
    "cells",
    "overview_of",
    "ranking_in_words",
    "ranking_rows",
    "write_fleet_csv",
]
