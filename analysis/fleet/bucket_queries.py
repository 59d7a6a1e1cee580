"""The fleet's InfluxDB queries, and the conversion of their rows into plain sums.

Anyone may have written the names and values in a bucket. So names go into queries only as parameters, and numbers are
checked before use.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from ...config import DAY_MS, HOUR_MS, Span
from ...storage.balances import PointName
from ...storage.influx import ADDITIVE_FIELD_PATTERNS, InfluxConnection, QueryFailed, QueryRow, query_rows_between

Sums = dict[str, float]
NOMINAL_LENGTH_MS: dict[Span, int] = {"hour": HOUR_MS, "day": DAY_MS}
SELECT_SUMS = [f"sum(/^({pattern})$/)" for pattern in ADDITIVE_FIELD_PATTERNS]
# Earlier releases wrote no term sums. For their lines, these fields give what sums can be had.
_LEGACY_FIELDS = "heat_u95_kwh|cooling_u95_kwh|t_supply_mean_c|t_return_mean_c|t_outdoor_mean_c|excess_volume_m3"
SELECT_LINES = (
    f"/^({'|'.join(ADDITIVE_FIELD_PATTERNS)}|{_LEGACY_FIELDS}|length_s|flags|fluid|flow_meter_make|.*_channel)$/"
)
_SITES_PER_QUERY = 25
_PARALLEL_QUERIES = 4


def query_by_point(
    connection: InfluxConnection,
    select: str,
    measurement: str,
    start_ms: int,
    end_ms: int,
    names: Collection[PointName] | None = None,
) -> Iterator[tuple[PointName, QueryRow]]:
    """Query a measurement by site and point, and yield each row with its point's name.

    An aggregate comes in several rows for a point if the server has refused to answer for the whole span at once.
    """
    if start_ms >= end_ms:
        return
    for condition, parameters in _where_conditions(names):
        statement = f"""SELECT {select} FROM {measurement} WHERE time >= $start AND time < $end{condition}
            GROUP BY site, point, revision"""
        for row in query_rows_between(connection, statement, parameters, start_ms, end_ms):
            name = PointName(str(row.get("site") or ""), str(row.get("point") or ""))
            if name.site and (names is None or name in names):
                yield name, row


def run_in_parallel(
    queries: Sequence[Callable[[], Iterable[tuple[PointName, QueryRow]]]],
) -> list[list[tuple[PointName, QueryRow]]]:
    """Run the queries in parallel threads, and return the rows of each.

    InfluxDB 1.x gives a query one core, and summing a field costs it ten times as much as fetching it.
    """
    with ThreadPoolExecutor(_PARALLEL_QUERIES) as threads:
        try:
            return list(threads.map(lambda query: list(query()), queries))
        except QueryFailed as error:
            if not error.retry_for_s:
                raise
    return [list(query()) for query in queries]  # the server is busy, or takes only one at a time


def _where_conditions(names: Collection[PointName] | None) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the extra WHERE condition and its parameters for each query that is needed to cover the names."""
    if names is None:
        yield "", {}
    elif len(names) == 1:
        yield " AND site = $site AND point = $point", next(iter(names))._asdict()
    else:
        sites = sorted({name.site for name in names})
        for first in range(0, len(sites), _SITES_PER_QUERY):
            parameters = {f"site{index}": site for index, site in enumerate(sites[first : first + _SITES_PER_QUERY])}
            yield f" AND ({' OR '.join(f'site = ${key}' for key in parameters)})", parameters


def numeric_field(row: QueryRow, name: str) -> float | None:
    """Return a row's value as a float, or None if it is absent, not a number, or absurdly large."""
    value = row.get(name)
    return float(value) if isinstance(value, int | float) and math.isfinite(value) and abs(value) < 1e100 else None


def add_sums(sums: Sums, more: Sums) -> None:
    """Add `more` to `sums` in place."""
    for name, value in more.items():
        sums[name] = sums.get(name, 0.0) + value


def aggregate_sums(row: QueryRow) -> Sums:
    """Return a row's numbers by field name. InfluxDB 1.x and 2.x call the columns of an aggregate sum_FIELD."""
    values = ((name.removeprefix("sum_"), numeric_field(row, name)) for name in row if name != "time")
    return {name: value for name, value in values if value is not None}


def has_term_sums(row: QueryRow) -> bool:
    """Return whether a period's line has the sums of the uncertainty terms, which came together with `length_s`."""
    return numeric_field(row, "length_s") is not None


def period_end_ms(row: QueryRow, span: Span) -> int:
    """Return the end of a line's period. A line without `length_s` is taken to have the nominal length."""
    return row["time"] + round(1000 * (numeric_field(row, "length_s") or NOMINAL_LENGTH_MS[span] / 1000))


def line_sums(row: QueryRow, span: Span) -> Sums:
    """Return the additive sums of one period's line. For a line without term sums, derive them from its means."""
    sums = aggregate_sums(row)
    if has_term_sums(row):
        return {name: value for name, value in sums.items() if not re.fullmatch(_LEGACY_FIELDS, name)}
    sums["measured_s"] = max(NOMINAL_LENGTH_MS[span] / 1000 - sums.get("missing_s", 0), 0)
    if "t_supply_mean_c" in sums and "t_return_mean_c" in sums:
        sums["means_volume_m3"] = volume_m3 = sums.get("volume_m3", 0)
        sums |= {f"{side}_c_m3": volume_m3 * sums[f"t_{side}_mean_c"] for side in ("supply", "return")}
    if "t_outdoor_mean_c" in sums:
        sums |= {"outdoor_s": sums["measured_s"], "outdoor_c_s": sums["measured_s"] * sums["t_outdoor_mean_c"]}
    return sums
