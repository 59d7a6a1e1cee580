"""Reading from InfluxDB, in InfluxQL that 1.x, 2.x and 3 all answer.

A query gives its whole result or fails, and never gives a part. Names travel as bound parameters, or as quoted
strings to a server that ignores those.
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
_IGNORED_PARAMETER_ERROR = re.compile(r"parameter|placeholder", re.IGNORECASE)
_NEXT_CHUNK = re.compile(r"\S")
_GRANT_REMEDY = "give the token the right to read the bucket; on 1.x, GRANT ALL ON the database"
_NEEDS_INFLUXQL = "it needs InfluxQL on /query, a DBRP mapping for the bucket on InfluxDB Cloud and before 2.4"


class QueryFailed(Failure):
    """A query got no complete result."""

    def __init__(self, message: str, retry_for_s: float = 0.0, retry_after_s: float = 0.0) -> None:
        super().__init__(message)
        self.retry_for_s = retry_for_s  # 0 if trying again will not help
        self.retry_after_s = retry_after_s


class _QueryTooWide(QueryFailed):
    """The query hit a limit of the server. One for a shorter span of time may be answered."""


class _ParametersIgnored(QueryFailed):
    """The server has not bound the parameters. It may answer the statement with their values written into it."""


def query_rows(
    connection: InfluxConnection, statement: str, parameters: QueryParameters, bucket: str | None = None
) -> list[QueryRow]:
    """Return all rows of a SELECT's result, or raise QueryFailed. `bucket` is by default our own.

    Rows of a revision are left out, if the statement groups by that tag.
    """
    were_bound = connection.binds_parameters
    try:
        all_rows = read_rows(connection, statement, parameters, bucket)
    except _ParametersIgnored:
        if not were_bound:
            raise
        connection.binds_parameters = False
        try:
            all_rows = read_rows(connection, statement, parameters, bucket)
        except _ParametersIgnored:
            connection.binds_parameters = True  # so they were not the cause
            raise
    if not all(isinstance(row.get("time"), int) for row in all_rows):  # VictoriaMetrics has one result for any query
        raise _not_influxql(connection)
    # The statement cannot do this: InfluxDB 3 takes any comparison with a tag that was never written for false.
    return [row for row in all_rows if not row.get("revision")]


def read_retention_policies(connection: InfluxConnection) -> dict[str, bool]:
    """Return for each retention policy of our database whether it is the default. Raises QueryFailed."""
    rows = read_rows(connection, "SHOW RETENTION POLICIES", {})
    return {str(row.get("name")): row.get("default") is True for row in rows}


def run_deletion(connection: InfluxConnection, statement: str, parameters: QueryParameters) -> None:
    """Send a DELETE, and raise QueryFailed if the server objects.

    InfluxDB 2 gives no result for one that succeeds. So only a query can show that it has had its effect.
    """
    response = _send(connection, statement, parameters, "POST")
    if response.text.strip() not in ("", "{}"):
        _decode_rows(connection, response)


def read_rows(
    connection: InfluxConnection, statement: str, parameters: QueryParameters, bucket: str | None = None
) -> list[QueryRow]:
    """Return the rows of a statement's result.

    From 3.7 on, InfluxDB sends no bytes for a chunked result without rows, but so may a proxy or a captive portal.
    The same query without chunks always has a result, so an empty response counts only if that has no rows either.
    """
    for _ in range(2):  # a first row may have arrived between the two requests
        response = _send(connection, statement, parameters, bucket=bucket)
        if response.text.strip():
            return _decode_rows(connection, response)
        if not _decode_rows(connection, _send(connection, statement, parameters, is_chunked=False, bucket=bucket)):
            return []
    raise QueryFailed(
        f"{connection.settings.url} answers a query with nothing, though it has rows", _GLITCH_RETRY_FOR_S
    )


def _send(
    connection: InfluxConnection,
    statement: str,
    parameters: QueryParameters,
    method: str = "GET",
    is_chunked: bool = True,
    bucket: str | None = None,
) -> InfluxResponse:
    """Send a statement, and return the response if its status is 200. Otherwise raise QueryFailed."""
    try:
        response = connection.query(statement, parameters, method, is_chunked, bucket)
    except InfluxUnavailable as error:
        raise QueryFailed(str(error), _GLITCH_RETRY_FOR_S) from None
    if response.status != 200:
        raise _query_error(connection, response)
    return response


def _not_influxql(connection: InfluxConnection) -> QueryFailed:
    return QueryFailed(f"{connection.settings.url} answers a query with something else; {_NEEDS_INFLUXQL}")


def query_rows_between(
    connection: InfluxConnection,
    statement: str,
    parameters: QueryParameters,
    start_ms: int,
    end_ms: int,
    bucket: str | None = None,
) -> list[QueryRow]:
    """Return the rows of a statement that has `time >= $start AND time < $end`, or raise QueryFailed.

    A span that is too much for the server is halved, down to an hour.
    """
    try:
        return query_rows(
            connection, statement, {**parameters, "start": format_iso(start_ms), "end": format_iso(end_ms)}, bucket
        )
    except _QueryTooWide:
        if end_ms - start_ms <= HOUR_MS:
            raise
    middle_ms = (start_ms + end_ms) // 2
    earlier = query_rows_between(connection, statement, parameters, start_ms, middle_ms, bucket)
    return earlier + query_rows_between(connection, statement, parameters, middle_ms, end_ms, bucket)


def _decode_rows(connection: InfluxConnection, response: InfluxResponse) -> list[QueryRow]:
    """Return the rows of all chunks, or raise QueryFailed."""
    try:
        return _parse_rows(connection, response)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise _not_influxql(connection) from None


def _parse_rows(connection: InfluxConnection, response: InfluxResponse) -> list[QueryRow]:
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
            shared = {**(series.get("tags") or {}), "measurement": series.get("name")}
            for values in series.get("values") or []:
                decoded.append(shared | dict(zip(series["columns"], values, strict=True)))
    if is_partial:
        raise truncated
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
    if _IGNORED_PARAMETER_ERROR.search(response.text):
        return _ParametersIgnored(text)
    if _TOO_WIDE_ERROR.search(response.text):
        return _QueryTooWide(text)
    if status in _GLITCH_STATUSES:
        return QueryFailed(text, _GLITCH_RETRY_FOR_S)
    if status in (401, 403) or "authoriz" in response.text:
        return QueryFailed(f"{text}; {_GRANT_REMEDY}")
    if status == 200 and not _PERMANENT_ERROR.search(response.text):  # how 1.x says that it has too many queries
        return QueryFailed(text, _BUSY_RETRY_FOR_S)
    return QueryFailed(f"{text}; {_NEEDS_INFLUXQL}, and a token that may read it")
