"""Reading from InfluxDB, in InfluxQL that 1.x, 2.x and 3 all answer.

A query gives its whole result or fails, and never gives a part. Names travel as bound parameters.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from ...common.errors import Failure
from ...config import HOUR_MS, format_iso
from .connection import InfluxConnection, InfluxResponse, InfluxUnavailable, QueryParameters

QueryRow = dict[str, Any]  # its tags and fields, `time` in milliseconds, and `measurement`

# How long it is worth retrying while the server is busy, and after what may be a passing glitch.
_BUSY_RETRY_FOR_S = 120.0
_GLITCH_RETRY_FOR_S = 5.0
_BUSY_STATUSES = (429, 503)
_GLITCH_STATUSES = (408, 500, 502, 504)
_TOO_WIDE_ERROR = re.compile(r"file.limit|max-select|memory|time.range|query.timeout", re.IGNORECASE)
_PERMANENT_ERROR = re.compile(r"not found|not implemented|not supported|unsupported|required", re.IGNORECASE)
_NEXT_CHUNK = re.compile(r"\S")
_GRANT_REMEDY = "give the token the right to read the bucket; on 1.x, GRANT ALL ON the database"
_NEEDS_INFLUXQL = "it needs InfluxQL on /query, and before InfluxDB 2.4 a DBRP mapping for the bucket"


class QueryFailed(Failure):
    """A query got no complete result."""

    def __init__(self, message: str, retry_for_s: float = 0.0, retry_after_s: float = 0.0) -> None:
        super().__init__(message)
        self.retry_for_s = retry_for_s  # 0 if trying again will not help
        self.retry_after_s = retry_after_s


class _QueryTooWide(QueryFailed):
    """The query hit a limit of the server. One for a shorter span of time may be answered."""


def query_rows(
    connection: InfluxConnection, statement: str, parameters: QueryParameters, method: str = "GET"
) -> list[QueryRow]:
    """Return all rows of a statement's result, or raise QueryFailed.

    Rows of a revision are left out, if the statement groups by that tag.
    """
    try:
        response = connection.query(statement, parameters, method)
    except InfluxUnavailable as error:
        raise QueryFailed(str(error), _GLITCH_RETRY_FOR_S) from None
    if response.status != 200:
        raise _query_error(connection, response)
    try:
        all_rows = _decode_rows(connection, response)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise QueryFailed(f"{connection.settings.url} answers a query with something else; {_NEEDS_INFLUXQL}") from None
    # The statement cannot do this: InfluxDB 3 takes any comparison with a tag that was never written for false.
    return [row for row in all_rows if not row.get("revision")]


def query_rows_between(
    connection: InfluxConnection, statement: str, parameters: QueryParameters, start_ms: int, end_ms: int
) -> list[QueryRow]:
    """Return the rows of a statement that has `time >= $start AND time < $end`, or raise QueryFailed.

    A span that is too much for the server is halved, down to an hour.
    """
    try:
        return query_rows(
            connection, statement, {**parameters, "start": format_iso(start_ms), "end": format_iso(end_ms)}
        )
    except _QueryTooWide:
        if end_ms - start_ms <= HOUR_MS:
            raise
    middle_ms = (start_ms + end_ms) // 2
    earlier = query_rows_between(connection, statement, parameters, start_ms, middle_ms)
    return earlier + query_rows_between(connection, statement, parameters, middle_ms, end_ms)


def _decode_rows(connection: InfluxConnection, response: InfluxResponse) -> list[QueryRow]:
    """Return the rows of all chunks. A response of another shape raises ValueError, KeyError or the like."""
    truncated = _QueryTooWide(
        f"{connection.settings.url} gives only a part of a query's result; raise its limit on rows"
    )
    decoded: list[QueryRow] = []
    is_partial = False
    for result in _chunk_results(response.text, truncated):
        if "error" in result:
            raise _query_error(connection, response._replace(text=result["error"]))
        is_partial = bool(result.get("partial"))  # the last chunk says whether more should have come
        for series in result.get("series") or []:
            is_partial = is_partial or bool(series.get("partial"))
            if "time" not in series["columns"]:  # VictoriaMetrics gives one fixed result to every query
                raise ValueError
            shared = {**(series.get("tags") or {}), "measurement": series["name"]}
            for values in series.get("values") or []:
                decoded.append(shared | dict(zip(series["columns"], values, strict=True)))
    if is_partial:
        raise truncated
    if not all(isinstance(row["time"], int) for row in decoded):
        raise ValueError
    return decoded


def _chunk_results(text: str, truncated: QueryFailed) -> Iterator[dict[str, Any]]:
    """Yield the one result of each chunk, and raise `truncated` if the text breaks off within one."""
    text = text.strip()
    decoder = json.JSONDecoder()
    offset = 0
    while True:
        try:
            chunk, offset = decoder.raw_decode(text, offset)
        except json.JSONDecodeError:
            if text.startswith('{"results"'):
                raise truncated from None
            raise
        yield chunk if "error" in chunk else chunk["results"][0]
        next_chunk = _NEXT_CHUNK.search(text, offset)
        if not next_chunk:
            return
        offset = next_chunk.start()


def _query_error(connection: InfluxConnection, response: InfluxResponse) -> QueryFailed:
    """Return the error for a refused query, with a remedy or with how long it is worth retrying."""
    status = response.status
    text = f"{connection.settings.url} answered a query with {status} ({connection.sanitize(response.text)})"
    if status in _BUSY_STATUSES:
        return QueryFailed(text, _BUSY_RETRY_FOR_S, response.retry_after_s)
    if _TOO_WIDE_ERROR.search(response.text):
        return _QueryTooWide(text)
    if status in _GLITCH_STATUSES:
        return QueryFailed(text, _GLITCH_RETRY_FOR_S)
    if status in (401, 403) or "authoriz" in response.text:
        return QueryFailed(f"{text}; {_GRANT_REMEDY}")
    if status == 200 and not _PERMANENT_ERROR.search(response.text):  # how 1.x says that it has too many queries
        return QueryFailed(text, _BUSY_RETRY_FOR_S)
    return QueryFailed(f"{text}; {_NEEDS_INFLUXQL}, and a token that may read it")
