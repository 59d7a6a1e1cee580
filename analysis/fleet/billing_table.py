"""The file for a billing system: one row for each point, with its numbers, its registers and its heat in a period."""

from collections.abc import Iterable
from typing import Any

from ...config import CustomerSettings, Window
from ...storage.ledger import Ledger, PointSelection
from ...ui import Table, column_kinds
from .station import BillingStation, Station

_COLUMNS = (
    *("site", "point", "customer", "customer_number", "meter_number", "source", "start", "end"),
    *("register_start_kwh", "register_end_kwh", "heat_kwh", "heat_u95_kwh", "estimated_kwh", "estimated_u95_kwh"),
    *("share_measured", "cooling_kwh", "cooling_u95_kwh", "volume_m3", "period_state"),
)


def billing_table(
    ledger: Ledger, stations: Iterable[Station], window: Window, customers: CustomerSettings | None
) -> Table:
    """Return a row for each station that has any time in a period. `customers` adds to what the sources know."""
    rows = []
    for station in stations:
        summary = station.summary
        if not summary.recorded:
            continue
        row: dict[str, Any] = station.values | dict(zip(("start", "end"), summary.period, strict=True))
        if isinstance(station, BillingStation):
            record = station.billed.record
            at_start_kwh, at_end_kwh = map(record.energy_kwh.shown_at, summary.recorded)
            details = customers.points.get(record.number) if customers else None
            names = (details and details.name) or record.name, details.number if details else "", record.number
        else:
            at_start_kwh = ledger.running_totals(PointSelection.of(station.name), window.start_ms).heat_kwh
            at_end_kwh = at_start_kwh + row["heat_kwh"]
            details = ledger.customer(station.name, customers)
            names = details.name, details.number, details.serial
        row |= zip(("customer", "customer_number", "meter_number"), names, strict=True)
        row |= {"register_start_kwh": at_start_kwh, "register_end_kwh": at_end_kwh}
        rows.append({name: row[name] for name in _COLUMNS})
    return Table.from_rows(column_kinds(_COLUMNS), rows)
