"""Questions to the bucket, and its rows as plain sums. Names and values in it are users' text."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from ...config import DAY_MS, HOUR_MS, Span
from ...storage.balances import Name
from ...storage.influx import ADDITIVE, Connection, Row, Unreadable, rows_between

Sums = dict[str, float]
LENGTH_MS: dict[Span, int] = {"hour": HOUR_MS, "day": DAY_MS}
SUMS = [f"sum(/^({pattern})$/)" for pattern in ADDITIVE]
# Of a line from before the term sums, the sums that can be had come from these.
_OLD = "heat_u95_kwh|cooling_u95_kwh|t_supply_mean_c|t_return_mean_c|t_outdoor_mean_c|excess_volume_m3"
LINES = f"/^({'|'.join(ADDITIVE)}|{_OLD}|length_s|flags|fluid|flow_meter_make|.*_channel)$/"
_SITES_AT_ONCE = 25
_QUERIES_AT_ONCE = 4


def ask(
    connection: Connection,
    select: str,
    measurement: str,
    start_ms: int,
    end_ms: int,
    names: Collection[Name] | None = None,
) -> Iterator[tuple[Name, Row]]:
    """An aggregate comes in several rows for a point if the server has refused the whole span."""
    if start_ms >= end_ms:
        return
    for condition, parameters in _conditions(names):
        statement = f"""SELECT {select} FROM {measurement} WHERE time >= $start AND time < $end{condition}
            GROUP BY site, point, revision"""
        for row in rows_between(connection, statement, parameters, start_ms, end_ms):
            name = Name(str(row.get("site") or ""), str(row.get("point") or ""))
            if name.site and (names is None or name in names):
                yield name, row


def at_once(questions: Sequence[Callable[[], Iterable[tuple[Name, Row]]]]) -> list[list[tuple[Name, Row]]]:
    """InfluxDB 1.x gives a query one core, and adding up a field costs it ten times as much as fetching that."""
    with ThreadPoolExecutor(_QUERIES_AT_ONCE) as threads:
        try:
            return list(threads.map(lambda question: list(question()), questions))
        except Unreadable as error:
            if not error.patience_s:
                raise
    return [list(question()) for question in questions]  # the server is busy, or takes only one at a time


def _conditions(names: Collection[Name] | None) -> Iterator[tuple[str, dict[str, str]]]:
    if names is None:
        yield "", {}
    elif len(names) == 1:
        yield " AND site = $site AND point = $point", next(iter(names))._asdict()
    else:
        sites = sorted({name.site for name in names})
        for first in range(0, len(sites), _SITES_AT_ONCE):
            parameters = {f"site{at}": site for at, site in enumerate(sites[first : first + _SITES_AT_ONCE])}
            yield f" AND ({' OR '.join(f'site = ${key}' for key in parameters)})", parameters


def number(row: Row, name: str) -> float | None:
    value = row.get(name)
    return float(value) if isinstance(value, int | float) and math.isfinite(value) and abs(value) < 1e100 else None


def add_to(sums: Sums, more: Sums) -> None:
    for name, value in more.items():
        sums[name] = sums.get(name, 0.0) + value


def of_aggregate(row: Row) -> Sums:
    """In InfluxDB 1.x and 2.x the columns are called sum_FIELD."""
    values = ((name.removeprefix("sum_"), number(row, name)) for name in row if name != "time")
    return {name: value for name, value in values if value is not None}


def has_terms(row: Row) -> bool:
    return number(row, "length_s") is not None


def end_ms_of(row: Row, span: Span) -> int:
    return row["time"] + round(1000 * (number(row, "length_s") or LENGTH_MS[span] / 1000))


def of_line(row: Row, span: Span) -> Sums:
    sums = of_aggregate(row)
    if has_terms(row):
        return {name: value for name, value in sums.items() if not re.fullmatch(_OLD, name)}
    sums["measured_s"] = max(LENGTH_MS[span] / 1000 - sums.get("missing_s", 0), 0)
    if "t_supply_mean_c" in sums and "t_return_mean_c" in sums:
        sums["means_volume_m3"] = volume_m3 = sums.get("volume_m3", 0)
        sums |= {f"{side}_c_m3": volume_m3 * sums[f"t_{side}_mean_c"] for side in ("supply", "return")}
    if "t_outdoor_mean_c" in sums:
        sums |= {"outdoor_s": sums["measured_s"], "outdoor_c_s": sums["measured_s"] * sums["t_outdoor_mean_c"]}
    return sums
