"""Reading from InfluxDB, in InfluxQL that 1.x, 2.x and 3 all answer. Names travel as bound parameters."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ...common.errors import Failure
from ...config import HOUR_MS, iso
from .connection import Answer, Connection, Parameters, Unavailable

Row = dict[str, Any]  # its tags and fields, `time` in milliseconds, and `measurement`

# How long a failure is worth waiting out.
_BUSY_S = 120.0
_GLITCH_S = 5.0
_BUSY_STATUSES = (429, 503)
_GLITCH_STATUSES = (408, 500, 502, 504)
_TOO_WIDE = re.compile(r"file.limit|max-select|memory|time.range|query.timeout", re.IGNORECASE)
_NEXT_CHUNK = re.compile(r"\S")
_LASTING = re.compile(r"not found|not implemented|not supported|unsupported|required", re.IGNORECASE)
_GRANT = "give the token the right to read the bucket; on 1.x, GRANT ALL ON the database"
_NEEDS_INFLUXQL = "it needs InfluxQL on /query, and before InfluxDB 2.4 a DBRP mapping for the bucket"


class Unreadable(Failure):
    """A query got no whole result."""

    def __init__(self, message: str, patience_s: float = 0.0, retry_after_s: float = 0.0) -> None:
        super().__init__(message)
        self.patience_s = patience_s  # 0 if trying again will not help
        self.retry_after_s = retry_after_s


class _TooWide(Unreadable):
    """A shorter span of time may be answered."""


def rows(connection: Connection, statement: str, parameters: Parameters, method: str = "GET") -> list[Row]:
    """All of the result, or Unreadable. Revisions are left out, if the statement groups by that tag."""
    try:
        answer = connection.query(statement, parameters, method)
    except Unavailable as error:
        raise Unreadable(str(error), _GLITCH_S) from None
    if answer.status != 200:
        raise _refused(connection, answer)
    try:
        found = _decoded(connection, answer)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise Unreadable(f"{connection.settings.url} answers a query with something else; {_NEEDS_INFLUXQL}") from None
    # Not in the statement: InfluxDB 3 takes any comparison with a tag that was never written for false.
    return [row for row in found if not row.get("revision")]


def rows_between(
    connection: Connection, statement: str, parameters: Parameters, start_ms: int, end_ms: int
) -> list[Row]:
    """For a statement with `time >= $start AND time < $end`. A span that the server refuses is halved."""
    try:
        return rows(connection, statement, {**parameters, "start": iso(start_ms), "end": iso(end_ms)})
    except _TooWide:
        if end_ms - start_ms <= HOUR_MS:
            raise
    middle_ms = (start_ms + end_ms) // 2
    earlier = rows_between(connection, statement, parameters, start_ms, middle_ms)
    return earlier + rows_between(connection, statement, parameters, middle_ms, end_ms)


def _decoded(connection: Connection, answer: Answer) -> list[Row]:
    cut = _TooWide(f"{connection.settings.url} gives only a part of a query's result; raise its limit on rows")
    found, is_partial = [], False
    for result in _results(answer.text, cut):
        if "error" in result:
            raise _refused(connection, answer._replace(text=result["error"]))
        is_partial = bool(result.get("partial"))  # the last chunk says whether more should have come
        for series in result.get("series") or []:
            is_partial = is_partial or bool(series.get("partial"))
            if "time" not in series["columns"]:  # VictoriaMetrics gives one fixed result to every query
                raise ValueError
            head = {**(series.get("tags") or {}), "measurement": series["name"]}
            found += [head | dict(zip(series["columns"], row, strict=True)) for row in series.get("values") or []]
    if is_partial:
        raise cut
    if not all(isinstance(row["time"], int) for row in found):
        raise ValueError
    return found


def _results(text: str, cut: Unreadable) -> Iterator[dict[str, Any]]:
    """The one result of each chunk."""
    at, text, decoder = 0, text.strip(), json.JSONDecoder()
    while True:
        try:
            chunk, at = decoder.raw_decode(text, at)
        except json.JSONDecodeError:
            if text.startswith('{"results"'):
                raise cut from None
            raise
        yield chunk if "error" in chunk else chunk["results"][0]
        if not (more := _NEXT_CHUNK.search(text, at)):
            return
        at = more.start()


def _refused(connection: Connection, answer: Answer) -> Unreadable:
    status = answer.status
    text = f"{connection.settings.url} answered a query with {status} ({connection.quoted(answer.text)})"
    if status in _BUSY_STATUSES:
        return Unreadable(text, _BUSY_S, answer.retry_after_s)
    if _TOO_WIDE.search(answer.text):
        return _TooWide(text)
    if status in _GLITCH_STATUSES:
        return Unreadable(text, _GLITCH_S)
    if status in (401, 403) or "authoriz" in answer.text:
        return Unreadable(f"{text}; {_GRANT}")
    if status == 200 and not _LASTING.search(answer.text):  # InfluxDB 1.x says so that it has too many queries
        return Unreadable(text, _BUSY_S)
    return Unreadable(f"{text}; {_NEEDS_INFLUXQL}, and a token that may read it")
