"""Writing to InfluxDB: what the response to a write means, and how many lines the next one should have.

A write ends in one of three ways. It is accepted, some of its lines are rejected, or InfluxDB is unavailable and the
lines are kept for a retry.
"""

import contextlib
import re
import time
from dataclasses import dataclass

from ...common.errors import Failure
from ...config import InfluxSettings
from .connection import InfluxConnection, InfluxResponse, InfluxUnavailable, RequestInterrupted

# The most lines in one request, which suits every version. Senders take as many from the store at a time.
MAX_BATCH_LINES = 5000
_SUCCESSES_BEFORE_GROWING = 4  # after a 413, before a larger request is tried again
_REMEDIES = {
    401: "check the token",
    403: "give the token the right to write to the bucket",
    404: 'create the bucket or database; for InfluxDB before 1.8, set api = "v1"',
    407: "put the proxy's login in influx.proxy",
}


class RequestTooLarge(Exception):
    """The request had too many lines. `InfluxClient.request_lines` has been lowered."""


@dataclass(frozen=True)
class WriteRejection:
    """The server's rejection of some or all of the lines of a write."""

    reason: str
    dropped_count: int | None  # how many lines, if the server says


class InfluxClient:
    """A writer to InfluxDB that adapts the size of its requests to the server and the link."""

    def __init__(self, settings: InfluxSettings) -> None:
        self.settings = settings
        self.connection = InfluxConnection(settings)
        self.request_lines = MAX_BATCH_LINES
        self._size_before_413: int | None = None  # before the present run of "413 Content Too Large"
        self._successes_needed = 0  # before the size may grow

    def close(self) -> None:
        """Close the connection."""
        self.connection.close()

    def write(self, lines: list[str]) -> WriteRejection | None:
        """Write lines in as many requests as it takes, and return the first rejection, if there is one.

        Raises InfluxUnavailable. `Delivery` also finds out which lines are rejected, and keeps its progress.
        """
        start = 0
        while part := lines[start : start + self.request_lines]:
            with contextlib.suppress(RequestTooLarge):
                if rejection := self.post(part):
                    return rejection if len(part) == len(lines) else WriteRejection(rejection.reason, None)
                start += len(part)
        return None

    def post(self, lines: list[str]) -> WriteRejection | None:
        """Write lines in one request, and return None if all are accepted.

        Raises InfluxUnavailable and RequestTooLarge.
        """
        began_s = time.monotonic()
        try:
            response = self.connection.write(lines)
        except RequestInterrupted as error:
            self._shrink(len(lines))
            error.is_transient = len(lines) > 1  # a smaller request may get through
            raise
        self._adapt_size(response.status, len(lines), time.monotonic() - began_s)
        if response.status == 204:
            return None
        if self._is_payload_rejected(response):
            dropped = re.search(r"dropped=(\d+)", response.text)
            return WriteRejection(str(self._describe(response)), int(dropped[1]) if dropped else None)
        retry_after_s = 0.0 if response.status < 300 else response.retry_after_s
        is_busy = response.status in (408, 429, 504) or (response.status == 503 and "Retry-After" in response.headers)
        failure = self._describe(response)
        raise InfluxUnavailable(failure.cause, failure.remedy, retry_after_s, is_busy, response.status)

    def _adapt_size(self, status: int, line_count: int, took_s: float) -> None:
        """Lower the size of a request after a 413 or a timeout, and raise it after a full one that went quickly."""
        if status == 413 and line_count > 1:
            self._size_before_413 = self._size_before_413 or self.request_lines
            self.request_lines = line_count // 2
            self._successes_needed = _SUCCESSES_BEFORE_GROWING
            raise RequestTooLarge
        if status == 413 and self._size_before_413:
            # Even a single line gets 413, so the size was not the cause. InfluxDB Cloud also says this of old data.
            self.request_lines = self._size_before_413
            self._successes_needed = 0
        if status != 429:
            self._size_before_413 = None
        if status in (408, 504):
            self._shrink(line_count)
        was_full = line_count >= self.request_lines
        was_quick = took_s < self.settings.timeout_s / 3
        if status == 204 and was_full and was_quick:
            self._grow()

    def _grow(self) -> None:
        self._successes_needed = max(self._successes_needed - 1, 0)
        if not self._successes_needed:
            self.request_lines = min(2 * self.request_lines, MAX_BATCH_LINES)

    def _shrink(self, line_count: int) -> None:
        self.request_lines = max(min(line_count, self.request_lines) // 4, 1)

    def _is_payload_rejected(self, response: InfluxResponse) -> bool:
        """Tell whether the server objects to the lines themselves, and not to our settings."""
        # Cloud Dedicated answers a partial write with 201, and 2.0 with 500.
        if response.status == 201 or (response.status == 500 and "partial write" in response.text.lower()):
            return True
        return response.status in (400, 413, 422) and not self._is_org_rejected(response)

    def _is_org_rejected(self, response: InfluxResponse) -> bool:
        """Tell whether the server objects to the organization.

        Only the server's own words count. What it quotes of our lines or names may hold "org" too.
        """
        if self.settings.api != "v2" or response.status not in (400, 404):
            return False
        if re.search(r"unable to parse|partial write|\b(site|point)=", response.text):
            return False
        without_bucket = re.sub(rf"(?<!\w){re.escape(self.settings.bucket)}(?!\w)", "", response.text)
        return bool(re.search(r"(?<![\w./-])org(ID|anization)?\b", without_bucket, re.IGNORECASE))

    def _describe(self, response: InfluxResponse) -> Failure:
        """Return cause and remedy for a response other than 204."""
        url, status = self.settings.url, response.status
        if status < 300 and status != 201:  # a captive portal says 200 to anything
            return Failure(f"{url} answered {status}, not 204", "is something else in its place?")
        detail = response.text
        remedy = _REMEDIES.get(status, "")
        location = response.headers.get("Location") if status < 400 else None
        if location:
            base_url = re.sub(r"(/api/v2)?/write$|(?<=//)[^/]*@", "", location.partition("?")[0])  # without a login
            detail = f"it has moved to {base_url}"
            remedy = "if that is your InfluxDB, put it in influx.url"
        elif self._is_org_rejected(response):
            remedy = "check influx.org" if self.settings.org else "set influx.org"
        return Failure(f"{url} answered {status} ({self.connection.sanitize(detail)})", remedy)
