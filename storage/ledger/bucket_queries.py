"""The ledger's queries of InfluxDB, each grouped by site and point.

Anyone may have written the names and values in a bucket. So names go into queries only as parameters, and numbers are
checked before use.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ...config import Window
from ..balances import PointName
from ..influx import InfluxConnection, QueryFailed, QueryRow, query_rows_between

NamedRows = list[tuple[PointName, QueryRow]]
Value = TypeVar("Value")

_SITES_PER_QUERY = 25
_MAX_POINTS_BY_NAME = 50  # for more points, one query for all is quicker than queries by name
_PARALLEL_QUERIES = 4


def query_by_point(
    connection: InfluxConnection,
    select: str,
    measurement: str,
    window: Window,
    names: Collection[PointName] | None = None,
    where: str = "",
) -> NamedRows:
    """Query the lines that begin in a window, of the named points or of all. Return each row with its point's name.

    An aggregate comes in several rows for a point if the server has refused to answer for the whole span at once.
    """
    if window.start_ms >= window.end_ms or (names is not None and not names):
        return []
    named_rows = []
    for condition, parameters in _name_conditions(names):
        statement = f"""SELECT {select} FROM {measurement} WHERE time >= $start AND time < $end{condition}
            {where and f"AND {where}"} GROUP BY site, point, revision"""
        for row in query_rows_between(connection, statement, parameters, *window):
            name = PointName(str(row.get("site") or ""), str(row.get("point") or ""))
            if name.site and (names is None or name in names):
                named_rows.append((name, row))
    return named_rows


def run_in_parallel(queries: Sequence[Callable[[], Value]]) -> list[Value]:
    """Run the queries in parallel threads, and return the result of each.

    InfluxDB 1.x gives a query one core, and summing a field costs it ten times as much as fetching it.
    """
    with ThreadPoolExecutor(_PARALLEL_QUERIES) as threads:
        try:
            return list(threads.map(lambda query: query(), queries))
        except QueryFailed as error:
            if not error.retry_for_s:
                raise
    return [query() for query in queries]  # the server is busy, or takes only one at a time


def _name_conditions(names: Collection[PointName] | None) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the extra WHERE condition and its parameters for each query that is needed to cover the names."""
    if names is None or len(names) > _MAX_POINTS_BY_NAME:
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


def total_by_point(rows: NamedRows, column: str) -> dict[PointName, float]:
    """Add up one column of an aggregate's rows for each point."""
    totals: dict[PointName, float] = {}
    for name, row in rows:
        totals[name] = totals.get(name, 0) + (numeric_field(row, column) or 0)
    return totals


def group_by_value(pairs: Iterable[tuple[PointName, Value]]) -> dict[Value, set[PointName]]:
    """Group the names that have the same value, so that one query can serve each group."""
    groups: dict[Value, set[PointName]] = {}
    for name, value in pairs:
        groups.setdefault(value, set()).add(name)
    return groups
