"""A fleet's overview as one page that sorts and filters."""

from pathlib import Path
from zoneinfo import ZoneInfo

from ..fleet import FLEET_HEADERS, FleetOverview, describe_ranking, ranking_rows, station_cells
from .html_file import WrittenDocument, write_document


def write_fleet_page(path: Path, overview: FleetOverview, period: str, zone: ZoneInfo) -> WrittenDocument:
    """Write the overview as HTML or PDF. `period` is the text that names its time."""
    return write_document(
        path,
        "fleet.html",
        [],
        period=period,
        headers=FLEET_HEADERS,
        stations=[(station, station_cells(station, zone)) for station in overview.stations],
        ranking=ranking_rows(overview),
        ranking_in_words=describe_ranking(overview),
        balances=overview.balances,
        warnings=overview.warnings,
    )
