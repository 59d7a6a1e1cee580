"""The tables of a point's samples and of its hours, days or months, as `export` and the page's downloads have them."""

import math
from collections.abc import Iterable, Iterator
from datetime import UTC, tzinfo
from functools import cache
from typing import Any, NamedTuple

from ..config import AnySpan, Window, to_datetime
from ..models import Results, Totals, flag_names
from ..models.integration.totals import TOTAL_NAMES
from ..models.meter import SAMPLE_NAMES
from ..models.operation.figures import Contract
from ..models.spec import Bools, Ints
from ..storage.accounting import Slice
from ..storage.balances import PointName
from ..storage.ledger import Ledger, PointSelection
from .tables import Batch, ColumnKind, Table

SPANS_BY_NAME: dict[str, AnySpan] = {"hourly": "hour", "daily": "day", "monthly": "month"}
_KINDS_BY_NAME: dict[str, ColumnKind] = {
    **dict.fromkeys(("time", "start", "end", "last_heard"), "time"),
    **dict.fromkeys(("site", "point", "flags", "timezone", "alarms", "state", "period_state"), "text"),
    **dict.fromkeys(("source", "release", "customer", "customer_number", "meter_number"), "text"),
    **dict.fromkeys(("samples", "hours_above_capacity", "hours_judged", "alarm_count"), "count"),
    "local_date": "date",
    "has_safe_u95": "boolean",
    "is_finished": "boolean",
    "needs_attention": "boolean",
}


class PeriodOfPoint(NamedTuple):
    """What a row of a table of periods is made from."""

    part: Slice
    point: str
    contract: Contract | None
    zone: tzinfo


def column_kinds(names: Iterable[str]) -> dict[str, ColumnKind]:
    """Return the kind of each of these public names."""

    def kind(name: str) -> ColumnKind:
        if name.endswith("_time"):
            return "time"
        return "boolean" if name.endswith("_is_coarse") else _KINDS_BY_NAME.get(name, "number")

    return {name: kind(name) for name in names}


def periods_table(ledger: Ledger, selections: Iterable[PointSelection], window: Window, span: AnySpan) -> Table:
    """Return the totals and figures of each hour, day or month of a period, point after point."""
    contract = cache(lambda name: ledger.contract(name, window))

    def rows() -> Iterator[PeriodOfPoint]:
        for selection in selections:
            zone = next((reader.zone for reader in ledger.readers(selection, window)), UTC)
            for part in ledger.rows(selection, window, span):
                yield PeriodOfPoint(part, selection.point, contract(PointName(part.site or "", selection.point)), zone)

    return slices_table(rows())


def slices_table(periods: Iterable[PeriodOfPoint]) -> Table:
    """Return the totals and figures of hours, days or months."""
    kinds = column_kinds(_period_row(Slice(0, 0, Totals()), "", None, UTC))
    return Table.from_rows(kinds, (_period_row(*period) for period in periods))


def load_profile_table(periods: Iterable[PeriodOfPoint]) -> Table:
    """Return the totals of short periods, each with its mean power and flow over the time that was measured."""

    def row(part: Slice, point: str) -> dict[str, Any]:
        totals = part.totals
        per_hour = 3600 / part.measured_s if part.measured_s > 1e-3 else math.nan
        return {
            "start": part.start_ms,
            "end": part.end_ms,
            "point": point,
            "power_kw": per_hour * (totals.heat_kwh - totals.cooling_kwh),
            "power_u95_kw": per_hour * (totals.heat_u95_kwh + totals.cooling_u95_kwh),
            "flow_m3h": per_hour * totals.volume_m3,
            **part.total_values(),
            "flags": ",".join(part.flags) or None,
            "site": part.site,
        }

    kinds = column_kinds(row(Slice(0, 0, Totals()), ""))
    return Table.from_rows(kinds, (row(period.part, period.point) for period in periods))


def _period_row(part: Slice, point: str, contract: Contract | None, zone: tzinfo) -> dict[str, Any]:
    return {
        "start": part.start_ms,
        "end": part.end_ms,
        "point": point,
        **part.total_values(),
        "flags": ",".join(part.flags) or None,
        "heat_uncorrected_kwh": part.uncorrected.heat_kwh if part.uncorrected else None,
        **part.figure_values(contract),
        "local_date": f"{to_datetime(part.start_ms, zone):%Y-%m-%d}",
        "site": part.site,
    }


def samples_table(computed: Iterable[tuple[str, Ints, Results, Bools]]) -> Table:
    """Return each sample's results, flags and running totals.

    `computed` gives for each batch its point, its times, its results, and which of its samples are wanted.
    """
    flags_text = cache(lambda bits: ",".join(flag_names(bits)) or None)

    def batch(point: str, time_ms: Ints, results: Results, wanted: Bools) -> Batch:
        numbers = {"time": time_ms, **results.columns, **results.running.columns()}
        flags = list(map(flags_text, results.flags[wanted].tolist()))
        return {name: values[wanted] for name, values in numbers.items()} | {
            "point": [point] * len(flags),
            "flags": flags,
        }

    kinds = column_kinds(("time", "point", *SAMPLE_NAMES, "flags", *TOTAL_NAMES))
    return Table(kinds, (batch(*item) for item in computed))
