"""A fleet's overview as one page that sorts and filters."""

from pathlib import Path
from zoneinfo import ZoneInfo

from ...config import FOREVER_MS
from ...ui import Language, Translator, basis_phrase
from ..fleet import KIT_COLUMNS, FleetOverview, describe_ranking, fleet_headers, ranking_rows, station_cells
from .document_context import format_period
from .html_file import WrittenDocument, write_document


def write_fleet_page(path: Path, overview: FleetOverview, zone: ZoneInfo, language: Language) -> WrittenDocument:
    """Write the overview as HTML or PDF."""
    t, window = Translator(language), overview.window
    is_open = FOREVER_MS in map(abs, window)  # and nothing was recorded in it
    return write_document(
        path,
        "fleet.html",
        [],
        language,
        period=t("nothing measured") if is_open else f"{format_period(*window, zone, t)} ({zone.key})",
        basis=[t.translate(basis_phrase(overview.basis))],
        headers=fleet_headers(t),
        stations=[(station, station_cells(station, zone, t)) for station in overview.stations],
        ranking=ranking_rows(overview, t),
        ranking_in_words=t.translate(describe_ranking(overview)),
        kit_headers=[t(f"fleet {column}") for column in KIT_COLUMNS],
        kits=[use.cells(zone, t) for use in overview.kits],
        balances=overview.balances,
        warnings=[t.translate(warning) for warning in overview.warnings],
    )
