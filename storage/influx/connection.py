"""HTTP requests to InfluxDB, through influxdb-client, and the errors for those that get no response."""

import gzip
import io
import json
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import urllib3
from urllib3.exceptions import ConnectTimeoutError, HTTPError, ProxyError, SSLError

from ...common.backoff import retry_after_s
from ...common.errors import Failure
from ...common.log import log, log_causes
from ...config import InfluxSettings
from .statements import rewrite_statement

_MAX_RESULT_BYTES = 2**23  # the most that is read of a query's result
_MAX_ERROR_BYTES = 2**16  # and of any other response
_MAX_QUOTED_CHARACTERS = 200
_PLAIN_TEXT = "text/plain; charset=utf-8"
_FORM = "application/x-www-form-urlencoded"

QueryParameters = Mapping[str, str]


class InfluxUnavailable(Failure):
    """InfluxDB takes no writes now. The caller should keep its lines and try again."""

    def __init__(
        self, cause: str, remedy: str = "", retry_after_s: float = 0.0, is_transient: bool = False, status: int = 0
    ) -> None:
        super().__init__(cause, remedy)
        self.retry_after_s = retry_after_s
        self.is_transient = is_transient  # the server or the link is only busy, so a command may wait for it
        self.status = status  # of HTTP, or 0 without a response


class RequestInterrupted(InfluxUnavailable):
    """The request began and got no response, as when the link is too slow for its size."""


class InfluxResponse(NamedTuple):
    """An HTTP response from InfluxDB, or from whatever answers in its place."""

    status: int
    headers: Mapping[str, str]
    text: str

    @property
    def retry_after_s(self) -> float:
        """The wait that the header `Retry-After` asks for, up to an hour, or 0."""
        return retry_after_s(self.headers.get("Retry-After"))


class _BoundedPool:
    """A stand-in for the library's connection pool that limits how much of a response is read.

    The library reads a response to its end, however long. A box must survive one that has no end.
    """

    def __init__(self, pool: urllib3.PoolManager) -> None:
        self._pool = pool
        self.clear = pool.clear

    def request(self, method: str, url: str, **options: Any) -> urllib3.HTTPResponse:
        response = self._pool.request(method, url, **options)
        is_query_result = method == "GET" and response.status == 200
        max_bytes = _MAX_RESULT_BYTES if is_query_result else _MAX_ERROR_BYTES
        body = response.read(max_bytes)
        if len(body) == max_bytes:
            response.close()
        response.release_conn()
        headers = response.headers.copy()
        for name in ("Content-Encoding", "Content-Length"):  # these described the body before it was decompressed
            headers.discard(name)
        return urllib3.HTTPResponse(io.BytesIO(body), headers, response.status, preload_content=False)


class InfluxConnection:
    """A synchronous connection to InfluxDB, for writes and queries.

    It is synchronous on purpose: the library's own batching loses what it holds when the process ends.
    Each request returns the server's response, whatever its status, or raises InfluxUnavailable.
    """

    def __init__(self, settings: InfluxSettings) -> None:
        from influxdb_client.client.influxdb_client import InfluxDBClient  # 0.2 s, which most commands do not need
        from influxdb_client.service.write_service import WriteService

        self.settings = settings
        self.binds_parameters = True  # InfluxDB 3.0 to 3.6 ignore them, which `query_rows` finds out
        token = settings.token.get_secret_value()
        proxy = urlsplit(settings.proxy.get_secret_value() if settings.proxy else "")
        proxy_login, _, proxy_address = proxy.netloc.rpartition("@")
        self._proxy_url = f"{proxy.scheme}://{proxy_address}" if proxy_address else None
        proxy_headers = urllib3.make_headers(proxy_basic_auth=unquote(proxy_login)) if proxy_login else {}
        # Every version takes a login as "Basic" on the routes of 1.x, and a token as "Token". For /api/v2/write, 1.8
        # also takes a login as "Token", but not one with a space.
        is_login = ":" in token and (settings.api == "v1" or " " in token)
        client = InfluxDBClient(
            settings.url,
            token,
            timeout=round(1000 * settings.timeout_s),
            auth_basic=is_login,
            ssl_ca_cert=settings.ca_file and str(settings.ca_file),
            proxy=self._proxy_url,
            proxy_headers=proxy_headers,
        )
        self._api: Any = client.api_client
        self._post_write = WriteService(self._api).post_write_with_http_info
        self._api.user_agent += " heatclamp"
        self._pool = self._api.rest_client.pool_manager = _BoundedPool(self._api.rest_client.pool_manager)
        passwords = [token.partition(":")[2], unquote(proxy.password or "")]
        secrets = [token, client.auth_header_value or "", *proxy_headers.values(), *passwords]
        self._secrets = [secret.split()[-1] for secret in secrets if secret.strip()]  # without "Token" or "Basic"

    def close(self) -> None:
        """Close the sockets that are kept open between requests."""
        self._pool.clear()

    def write(self, lines: list[str]) -> InfluxResponse:
        """Post lines of line protocol in one request."""
        settings = self.settings
        body = "\n".join(lines).encode()
        if settings.gzip:  # here, since the library would do it only for v2, and at its slowest level
            body = gzip.compress(body, compresslevel=1)
        if settings.api == "v2":
            encoding = {"content_encoding": "gzip"} if settings.gzip else {}
            post = partial(self._post_write, settings.org, settings.bucket, body, precision="ms", **encoding)
            return self._request("POST", "/api/v2/write", post)
        headers = {"Content-Type": _PLAIN_TEXT}
        if settings.gzip:
            headers["Content-Encoding"] = "gzip"
        return self._call("POST", "/write", _database_and_policy(settings.bucket) | {"precision": "ms"}, headers, body)

    def query(
        self,
        statement: str,
        parameters: QueryParameters,
        method: str = "GET",
        is_chunked: bool = True,
        bucket: str | None = None,
    ) -> InfluxResponse:
        """Send a statement in InfluxQL, which every version answers. One that changes something needs POST.

        A chunked result has a line for each chunk. Without that, 1.x silently drops whole series at its limit on rows.
        `bucket` is by default our own.
        """
        bucket = bucket or self.settings.bucket
        if self.binds_parameters:
            query = _database_and_policy(bucket) | {"params": json.dumps(parameters)}
        else:
            query = {"db": bucket}  # such a server also refuses a database that differs from the statement's
        query["q"] = rewrite_statement(statement, bucket, {} if self.binds_parameters else parameters)
        query |= {"epoch": "ms", "chunked": "true"} if is_chunked else {"epoch": "ms"}
        headers = {"Accept": "application/json", "Content-Type": _FORM if method == "POST" else _PLAIN_TEXT}
        if self.settings.gzip:
            headers["Accept-Encoding"] = "gzip"
        log.debug("InfluxQL: %s, with %s", statement, json.dumps(parameters))
        return self._call(method, "/query", query, headers)

    def ping(self) -> InfluxResponse:
        """Call the route whose response names the server's version in its headers."""
        return self._call("GET", "/ping", {}, {})

    def _call(
        self, method: str, route: str, query: dict[str, str], headers: dict[str, str], body: bytes | None = None
    ) -> InfluxResponse:
        """Call a route of the 1.x API, which the library has no method for."""
        call = partial(self._api.call_api, route, method, query_params=query, header_params=headers, body=body)
        return self._request(method, route, call)

    def _request(self, method: str, route: str, call: Callable[..., Any]) -> InfluxResponse:
        """Make one request, and log its outcome. `method` and `route` are those that `call` uses."""
        try:
            answer = self._send(call)
        except InfluxUnavailable as error:
            log.debug("%s %s%s: no answer", method, self.settings.url, route)
            log_causes(error)
            raise
        log.debug("%s %s%s: %s", method, self.settings.url, route, answer.status)
        return answer

    def _send(self, call: Callable[..., Any]) -> InfluxResponse:
        from influxdb_client.rest import ApiException

        try:
            response, status, headers = call(_preload_content=False, urlopen_kw={"redirect": False})
            return InfluxResponse(status, headers, response.data.decode(errors="replace"))
        except ApiException as error:
            if not error.status:  # the library's way to hand on a failure of TLS
                raise self._network_failure(error.__context__ or error) from None
            return InfluxResponse(error.status, error.headers or {}, (error.body or b"").decode(errors="replace"))
        except (HTTPError, OSError) as error:
            raise self._network_failure(error) from None

    def _network_failure(self, error: BaseException) -> InfluxUnavailable:
        """Turn an error of the network or of TLS into one that gives cause and remedy."""
        url = self.settings.url
        cause = self.sanitize(_root_cause(error))
        if isinstance(error, SSLError) and re.search("CERTIFICATE|WRONG_VERSION", str(error), re.IGNORECASE):
            return InfluxUnavailable(
                f"{url} failed TLS ({cause})", "if the server has a private CA, name it in influx.ca_file"
            )
        if isinstance(error, ProxyError) and "timed out" not in cause:
            return InfluxUnavailable(
                f"the proxy {self._proxy_url} does not pass requests on ({cause})", "check influx.proxy"
            )
        if isinstance(error, ConnectTimeoutError):  # which a refused connection is too
            return InfluxUnavailable(f"{url} is out of reach ({cause})")
        return RequestInterrupted(f"{url} is out of reach ({cause})")

    def sanitize(self, text: str) -> str:
        """Make a server's text fit for a message: short, on one line, and without secrets.

        A proxy may quote the request's headers back.
        """
        for secret in self._secrets:
            text = text.replace(secret, "***")
        line = " ".join(text.split())[:_MAX_QUOTED_CHARACTERS]
        return "".join(character for character in line if character.isprintable())


def _database_and_policy(bucket: str) -> dict[str, str]:
    """Return a bucket as the 1.x API names it: a database, and perhaps a retention policy."""
    database, _, retention_policy = bucket.partition("/")
    return {"db": database, "rp": retention_policy} if retention_policy else {"db": database}


def _root_cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return getattr(error, "strerror", None) or str(error)
