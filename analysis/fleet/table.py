"""A fleet's overview as rows of text for the terminal and the page, and as a table for a spreadsheet."""

from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ...config import to_datetime, to_epoch_ms
from ...models.rounding import format_percent_down
from ...ui import Phrase, Table, Translator, column_kinds, figure_texts, format_main_energy, phrase, state_text
from .overview import FleetOverview
from .station import BillingStation, Station

_COLUMNS = ("site", "point", "state", "energy", "measured", "return", "delta t", "excess", "peak", "release", "heard")


class SortableCell(NamedTuple):
    """The text of a table's cell, and a key to sort it by."""

    text: str
    sort_key: float | None = None  # None sorts by the text


def fleet_headers(t: Translator) -> list[str]:
    """Return the headers of the columns that `station_cells` fills."""
    return [t(f"fleet {column}") for column in _COLUMNS]


def station_cells(station: Station, zone: ZoneInfo, t: Translator) -> list[SortableCell]:
    """Return a station's cells, in the order of `fleet_headers`."""
    values, heard_ms = station.values, station.live.last_heard_ms
    texts = {name: figure.text for name, figure in figure_texts(values, t).items()}
    peak_kw, capacity_kw = values["peak_60min_kw"], values["capacity_kw"]
    peak = SortableCell("–")
    if peak_kw is not None and capacity_kw:
        text = t("fleet of capacity", peak=f"{abs(peak_kw):.0f}", capacity=f"{capacity_kw:.10g}")
        peak = SortableCell(text, abs(peak_kw) / capacity_kw)
    elif peak_kw is not None:
        peak = SortableCell(f"{abs(peak_kw):.0f} kW", 0)
    energy = format_main_energy(values, cooling_label=t("page cooling")) + ("*" if values["has_safe_u95"] else "")
    numbers = [
        SortableCell(energy, max(values["heat_kwh"], values["cooling_kwh"])),
        SortableCell(f"{format_percent_down(values['share_measured'])} %", values["share_measured"]),
        *(
            SortableCell(texts.get(name, "–"), values[name])
            for name in ("t_return_mean_c", "delta_t_mean_k", "excess_volume_m3")
        ),
    ]
    return [
        SortableCell(station.name.site),
        SortableCell(station.name.point),
        SortableCell(state_text(station.problems, t), -station.severity),
        *(SortableCell(t.localize_numbers(text), sort_key) for text, sort_key in numbers),
        peak,
        SortableCell(station.live.release or "–"),
        SortableCell(t.format_time(to_datetime(heard_ms, zone)), heard_ms),
    ]


def ranking_rows(overview: FleetOverview, t: Translator) -> list[tuple[str, ...]]:
    """Return the ranking as text: site, point, excess volume, and the fall of the return alone and together."""
    rows = []
    for station, excess_m3, *falls_k in overview.ranking:
        numbers = (f"{excess_m3:.1f} m³", *("–" if fall_k is None else f"{fall_k:.2f} K" for fall_k in falls_k))
        rows.append((*station.name, *map(t.localize_numbers, numbers)))
    return rows


def describe_ranking(overview: FleetOverview) -> Phrase:
    """Return the sentence that introduces the ranking, or that says why there is none."""
    if overview.ranking and overview.t_return_mean_c is None:
        return phrase("billing ranked")
    if overview.ranking:
        return phrase("fleet ranked", return_c=f"{overview.t_return_mean_c:.1f}")
    if all(isinstance(each, BillingStation) and not each.values["volume_m3"] for each in overview.stations):
        return phrase("billing no volume")
    has_target = any(station.values["excess_volume_m3"] is not None for station in overview.stations)
    return phrase("fleet no excess" if has_target else "fleet no target")


def fleet_table(overview: FleetOverview) -> Table:
    """Return a table with a row for each station, which ends with the times that its period begins and ends."""
    falls_k = {rank.station.name: rank.return_fall_k for rank in overview.ranking}
    # These go last, so that the columns of the released file keep their places.
    last = ("return_fall_k", "period_state", "start", "end", "source", "release", "is_finished", "needs_attention")
    kinds = column_kinds([*(name for name in overview.stations[0].values if name not in last), *last])
    rows = []
    for station in overview.stations:
        row = station.values | {"alarms": "; ".join(station.live.alarms or ())}
        row |= {
            name: to_epoch_ms(datetime.fromisoformat(row[name])) for name in row if kinds[name] == "time" and row[name]
        }
        start_ms, end_ms = station.summary.period if station.summary.whole else (None, None)
        rows.append(row | {"return_fall_k": falls_k.get(station.name), "start": start_ms, "end": end_ms})
    return Table.from_rows(kinds, rows)
