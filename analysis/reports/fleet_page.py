"""A fleet's overview as one page that sorts and filters."""

from pathlib import Path
from zoneinfo import ZoneInfo

from ..fleet import HEADERS, Overview, cells, ranking_in_words, ranking_rows
from .html_file import Written, write_document


def write_fleet_page(path: Path, overview: Overview, period: str, zone: ZoneInfo) -> Written:
    """Write the overview as HTML or PDF. `period` is the text that names its time."""
    return write_document(
        path,
        "fleet.html",
        [],
        period=period,
        headers=HEADERS,
        stations=[(station, cells(station, zone)) for station in overview.stations],
        ranking=ranking_rows(overview),
        ranking_in_words=ranking_in_words(overview),
        balances=overview.balances,
        warnings=overview.warnings,
    )
