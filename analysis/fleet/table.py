"""A fleet's overview as rows of text for the terminal and the page, and as a CSV file."""

import csv
import io
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ...common.files import atomic_write_text
from ...config import to_datetime
from ...models.rounding import format_percent_down
from ...ui import escape_csv_formula, figure_texts, format_main_energy
from .overview import FleetOverview
from .station import Station

FLEET_HEADERS = ("Site", "Point", "State", "Energy", "Measured", "Return", "Δt", "Excess", "Peak, 60 min", "Last heard")


class SortableCell(NamedTuple):
    """The text of a table's cell, and a key to sort it by."""

    text: str
    sort_key: float | None = None  # None sorts by the text


def station_cells(station: Station, zone: ZoneInfo) -> list[SortableCell]:
    """Return a station's cells, in the order of `FLEET_HEADERS`."""
    values, heard_ms = station.values, station.last_heard_ms
    texts = {name: figure.text for name, figure in figure_texts(values).items()}
    peak_kw, capacity_kw = values["peak_60min_kw"], values["capacity_kw"]
    peak = SortableCell("–")
    if peak_kw is not None and capacity_kw:
        peak = SortableCell(f"{abs(peak_kw):.0f} of {capacity_kw:.10g} kW", abs(peak_kw) / capacity_kw)
    elif peak_kw is not None:
        peak = SortableCell(f"{abs(peak_kw):.0f} kW", 0)
    return [
        SortableCell(station.name.site),
        SortableCell(station.name.point),
        SortableCell(station.state, -station.severity),
        SortableCell(
            format_main_energy(values) + ("*" if values["has_safe_u95"] else ""),
            max(values["heat_kwh"], values["cooling_kwh"]),
        ),
        SortableCell(f"{format_percent_down(station.share_measured)} %", station.share_measured),
        *(
            SortableCell(texts.get(name, "–"), values[name])
            for name in ("t_return_mean_c", "delta_t_mean_k", "excess_volume_m3")
        ),
        peak,
        SortableCell(f"{to_datetime(heard_ms, zone):%Y-%m-%d %H:%M}" if heard_ms else "–", heard_ms),
    ]


def ranking_rows(overview: FleetOverview) -> list[tuple[str, ...]]:
    """Return the ranking as text: site, point, excess volume, and the fall of the return alone and together."""

    def kelvin(fall_k: float | None) -> str:
        return "–" if fall_k is None else f"{fall_k:.2f} K"

    return [
        (*rank.station.name, f"{rank.excess_volume_m3:.1f} m³", kelvin(rank.return_fall_k), kelvin(rank.together_k))
        for rank in overview.ranking
    ]


def describe_ranking(overview: FleetOverview) -> str:
    """Return the sentence that introduces the ranking, or that says why there is none."""
    if overview.ranking:
        return (
            f"The network's return is {overview.t_return_mean_c:.1f} °C. It would fall by this much if a station met "
            "its target Δt: alone, and together with those above it."
        )
    if any(station.values["excess_volume_m3"] is not None for station in overview.stations):
        return "No station takes more water than its target Δt allows."
    return "A ranking needs a target Δt. Give it with --target-delta-t, or in each point's contract."


def write_fleet_csv(path: Path, overview: FleetOverview) -> None:
    """Write a CSV file with a row for each station."""
    falls_k = {rank.station.name: rank.return_fall_k for rank in overview.ranking}
    rows = [
        {
            **station.values,
            "alarms": "; ".join(station.alarms or ()),
            "state": station.state,
            "return_fall_k": falls_k.get(station.name),
        }
        for station in overview.stations
    ]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows(
        [escape_csv_formula(cell) if isinstance(cell, str) else cell for cell in row.values()] for row in rows
    )
    atomic_write_text(path, text.getvalue())
