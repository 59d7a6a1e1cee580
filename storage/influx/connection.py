"""Requests to InfluxDB, through influxdb-client, and what to say when one fails."""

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
from ...config import InfluxSettings

_ERROR_BYTES = 2**16  # the most that is read of an answer
_RESULT_BYTES = 2**23  # unless it is a query's result
_TEXT = "text/plain; charset=utf-8"

Parameters = Mapping[str, str]


class Unavailable(Failure):
    """Nothing can be written now. Keep the lines and try again."""

    def __init__(self, cause: str, remedy: str = "", retry_after_s: float = 0.0, will_pass: bool = False) -> None:
        super().__init__(cause, remedy)
        self.retry_after_s = retry_after_s
        self.will_pass = will_pass  # the server or the link is only busy


class BrokeOff(Unavailable):
    """The request began and got no answer, as when the link is too slow for its size."""


class Answer(NamedTuple):
    status: int
    headers: Mapping[str, str]
    text: str

    @property
    def retry_after_s(self) -> float:
        return retry_after_s(self.headers.get("Retry-After"))


class _BoundedPool:
    """The library reads an answer to its end, however long. A box must survive one that has no end."""

    def __init__(self, pool: urllib3.PoolManager) -> None:
        self._pool = pool
        self.clear = pool.clear

    def request(self, method: str, url: str, **options: Any) -> urllib3.HTTPResponse:
        answer = self._pool.request(method, url, **options)
        most = _RESULT_BYTES if method == "GET" and answer.status == 200 else _ERROR_BYTES
        body = answer.read(most)
        if len(body) == most:
            answer.close()
        answer.release_conn()
        headers = answer.headers.copy()
        for name in ("Content-Encoding", "Content-Length"):  # they told of the body before it was unpacked
            headers.discard(name)
        return urllib3.HTTPResponse(io.BytesIO(body), headers, answer.status, preload_content=False)


class Connection:
    """Synchronous on purpose: the library's own batching loses what it holds when the process ends.

    Each request gives the server's answer, whatever its status, or raises Unavailable.
    """

    def __init__(self, settings: InfluxSettings) -> None:
        from influxdb_client.client.influxdb_client import InfluxDBClient  # 0.2 s, which most commands do not need
        from influxdb_client.service.write_service import WriteService

        self.settings = settings
        token = settings.token.get_secret_value()
        proxy = urlsplit(settings.proxy.get_secret_value() if settings.proxy else "")
        login, _, address = proxy.netloc.rpartition("@")
        self._proxy = f"{proxy.scheme}://{address}" if address else None
        proxy_headers = urllib3.make_headers(proxy_basic_auth=unquote(login)) if login else {}
        client = InfluxDBClient(
            settings.url,
            token,
            timeout=round(1000 * settings.timeout_s),
            auth_basic=settings.api == "v1" and bool(token),
            ssl_ca_cert=settings.ca_file and str(settings.ca_file),
            proxy=self._proxy,
            proxy_headers=proxy_headers,
        )
        self._api: Any = client.api_client
        self._post_write = WriteService(self._api).post_write_with_http_info
        self._api.user_agent += " heatclamp"
        self._pool = self._api.rest_client.pool_manager = _BoundedPool(self._api.rest_client.pool_manager)
        passwords = [token.partition(":")[2], unquote(proxy.password or "")]
        secrets = [token, client.auth_header_value or "", *proxy_headers.values(), *passwords]
        self._secrets = [secret.split()[-1] for secret in secrets if secret.strip()]

    def close(self) -> None:
        self._pool.clear()

    def write(self, lines: list[str]) -> Answer:
        settings, body = self.settings, "\n".join(lines).encode()
        if settings.gzip:  # here, since the library would do it only for v2, and at its slowest level
            body = gzip.compress(body, compresslevel=1)
        if settings.api == "v2":
            encoding = {"content_encoding": "gzip"} if settings.gzip else {}
            post = partial(self._post_write, settings.org, settings.bucket, body, precision="ms", **encoding)
            return self._request(post)
        headers = {"Content-Type": _TEXT} | ({"Content-Encoding": "gzip"} if settings.gzip else {})
        return self._call("POST", "/write", {"precision": "ms"}, headers, body)

    def query(self, statement: str, parameters: Parameters, method: str = "GET") -> Answer:
        """InfluxQL, which every version answers. A statement that changes something needs POST.

        The answer comes in chunks, a line each. Otherwise 1.x drops whole series at its limit on rows, without a sign.
        """
        query = {"q": statement, "params": json.dumps(parameters), "epoch": "ms", "chunked": "true"}
        headers = {"Accept": "application/json", "Content-Type": _TEXT}
        if self.settings.gzip:
            headers["Accept-Encoding"] = "gzip"
        return self._call(method, "/query", query, headers, b"")

    def _call(self, method: str, route: str, query: dict[str, str], headers: dict[str, str], body: bytes) -> Answer:
        database, _, policy = self.settings.bucket.partition("/")
        query = {"db": database} | ({"rp": policy} if policy else {}) | query
        call = self._api.call_api
        return self._request(partial(call, route, method, query_params=query, header_params=headers, body=body))

    def _request(self, call: Callable[..., Any]) -> Answer:
        from influxdb_client.rest import ApiException

        try:
            answer, status, headers = call(_preload_content=False, urlopen_kw={"redirect": False})
            return Answer(status, headers, answer.data.decode(errors="replace"))
        except ApiException as error:
            if not error.status:  # the library's way to hand on a failure of TLS
                raise self._unreachable(error.__context__ or error) from None
            return Answer(error.status, error.headers or {}, (error.body or b"").decode(errors="replace"))
        except (HTTPError, OSError) as error:
            raise self._unreachable(error) from None

    def _unreachable(self, error: BaseException) -> Unavailable:
        url, cause = self.settings.url, self.quoted(_root_cause(error))
        if isinstance(error, SSLError) and re.search("CERTIFICATE|WRONG_VERSION", str(error), re.IGNORECASE):
            return Unavailable(
                f"{url} failed TLS ({cause})", "if the server has a private CA, name it in influx.ca_file"
            )
        if isinstance(error, ProxyError) and "timed out" not in cause:
            return Unavailable(f"the proxy {self._proxy} does not pass requests on ({cause})", "check influx.proxy")
        if isinstance(error, ConnectTimeoutError):  # which a refused connection is too
            return Unavailable(f"{url} is out of reach ({cause})")
        return BrokeOff(f"{url} is out of reach ({cause})")

    def quoted(self, text: str) -> str:
        """Short, on one line, and without secrets: a proxy may quote the request's headers back."""
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return "".join(letter for letter in " ".join(text.split())[:200] if letter.isprintable())


def _root_cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return getattr(error, "strerror", None) or str(error)
