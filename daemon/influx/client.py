"""One write to InfluxDB, and what its answer means."""

import gzip
import math
import re
from dataclasses import dataclass

from influxdb_client.client.influxdb_client import InfluxDBClient
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError

from ..errors import Failure
from ..site import InfluxSettings

MAX_LINES = 5000  # suits every version
_LONGEST_RETRY_AFTER_S = 3600.0
_REMEDIES = {
    0: "if the server has a private CA, name it in influx.ca_file",
    401: "check the token",
    403: "give the token the right to write to the bucket",
    404: 'create the bucket or database; for InfluxDB before 1.8, set api = "v1"',
}


class Unavailable(Failure):
    """Nothing can be written now. Keep the lines and try again."""

    def __init__(self, message: str, retry_after_s: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


@dataclass(frozen=True)
class Refusal:
    """The server takes offence at some of the lines."""

    reason: str
    dropped: int | None  # how many, if it says


class Influx:
    """Synchronous on purpose: the client's own batching loses what it holds when the process ends."""

    def __init__(self, settings: InfluxSettings) -> None:
        self._settings = settings
        self._token = settings.token.get_secret_value()
        self._client = InfluxDBClient(
            settings.url,
            self._token,
            timeout=int(settings.timeout_s * 1000),
            auth_basic=settings.api == "v1" and bool(self._token),
            ssl_ca_cert=settings.ca_file and str(settings.ca_file),
        )
        self._max_lines = MAX_LINES

    def close(self) -> None:
        self._client.close()

    def write(self, lines: list[str]) -> Refusal | None:
        """None once every line is accepted. Raises Unavailable."""
        start = 0
        while start < len(lines):
            part = lines[start : start + self._max_lines]
            try:
                self._post(part)
            except ApiException as error:
                if error.status == 413 and len(part) > 1:
                    self._max_lines = len(part) // 2
                    continue
                reason = self._describe(error)
                if error.status not in (400, 413, 422):
                    raise Unavailable(reason, _seconds(error.retry_after)) from None
                dropped = re.search(r"dropped=(\d+)", str(error.body))
                return Refusal(reason, int(dropped[1]) if dropped and len(part) == len(lines) else None)
            except (HTTPError, OSError) as error:
                raise Unavailable(f"{self._settings.url} is out of reach ({_root_cause(error)})") from None
            start += len(part)
        return None

    def sift(self, lines: list[str], refusal: Refusal) -> list[tuple[str, str]]:
        """Write what can be written of refused lines, by halving. Returns the rest, each with the reason."""
        if len(lines) == 1 or refusal.dropped == len(lines):
            return [(line, refusal.reason) for line in lines]
        rejected = []
        for half in (lines[: len(lines) // 2], lines[len(lines) // 2 :]):
            if again := self.write(half):
                rejected += self.sift(half, again)
        return rejected

    def _post(self, lines: list[str]) -> None:
        settings = self._settings
        if settings.api == "v1":
            database, _, policy = settings.bucket.partition("/")
            route, query = "/write", [("db", database), *([("rp", policy)] if policy else [])]
        else:
            route, query = "/api/v2/write", [("org", settings.org), ("bucket", settings.bucket)]
        body, headers = "\n".join(lines).encode(), {"Content-Type": "text/plain; charset=utf-8"}
        if settings.gzip:
            body, headers["Content-Encoding"] = gzip.compress(body, compresslevel=1), "gzip"
        assert self._client.api_client
        answer = self._client.api_client.call_api(
            route, "POST", query_params=[*query, ("precision", "ms")], header_params=headers, body=body
        )
        assert isinstance(answer, tuple)
        if answer[1] != 204:  # a captive portal says 200 to anything
            raise Unavailable(f"{settings.url} answered {answer[1]}, not 204; is something else in its place?")

    def _describe(self, error: ApiException) -> str:
        body = error.body.decode(errors="replace") if isinstance(error.body, bytes) else error.body
        said = " ".join(str(body or error.reason).split())
        # A proxy may quote the request's headers back.
        for secret in (self._token, self._token.partition(":")[2], self._client.auth_header_value or ""):
            said = said.replace(secret.split()[-1], "***") if secret else said
        remedy = _REMEDIES.get(error.status or 0)
        status = f"answered {error.status}" if error.status else "failed TLS"
        return f"{self._settings.url} {status} ({said[:200]}){f'; {remedy}' if remedy else ''}"


def _seconds(retry_after: str | None) -> float:
    try:
        seconds = float(retry_after or 0)
    except ValueError:
        return 0.0
    return min(seconds, _LONGEST_RETRY_AFTER_S) if math.isfinite(seconds) else 0.0


def _root_cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return getattr(error, "strerror", None) or str(error)
