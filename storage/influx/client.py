"""One write to InfluxDB: what its answer means, and how many lines the next one should have."""

import contextlib
import re
import time
from dataclasses import dataclass

from ...common.errors import Failure
from ...config import InfluxSettings
from .connection import Answer, BrokeOff, Connection, Unavailable

MAX_LINES = 5000  # suits every version
_PROVEN_AFTER = 4  # requests of a reduced size, before a larger one is tried
_REMEDIES = {
    401: "check the token",
    403: "give the token the right to write to the bucket",
    404: 'create the bucket or database; for InfluxDB before 1.8, set api = "v1"',
    407: "put the proxy's login in influx.proxy",
}


class TooLarge(Exception):
    """The request had too many lines. `Influx.lines_at_once` has been lowered."""


@dataclass(frozen=True)
class Refusal:
    """The server takes offence at some of the lines."""

    reason: str
    dropped: int | None  # how many, if it says


class Influx:
    def __init__(self, settings: InfluxSettings) -> None:
        self.settings = settings
        self.connection = Connection(settings)
        self.lines_at_once = MAX_LINES
        self._before_413: int | None = None  # the size before a run of such answers
        self._to_prove = 0

    def close(self) -> None:
        self.connection.close()

    def write(self, lines: list[str]) -> Refusal | None:
        """None once every line is accepted. Raises Unavailable. `Delivery` does more, and keeps its progress."""
        start = 0
        while part := lines[start : start + self.lines_at_once]:
            with contextlib.suppress(TooLarge):
                if refusal := self.post(part):
                    return refusal if len(part) == len(lines) else Refusal(refusal.reason, None)
                start += len(part)
        return None

    def post(self, lines: list[str]) -> Refusal | None:
        """One request. Raises Unavailable and TooLarge."""
        began_s = time.monotonic()
        try:
            answer = self.connection.write(lines)
        except BrokeOff as error:
            self._shrink(len(lines))
            error.will_pass = len(lines) > 1
            raise
        self._adapt_size(answer.status, len(lines), time.monotonic() - began_s)
        if answer.status == 204:
            return None
        if self._blames_lines(answer):
            dropped = re.search(r"dropped=(\d+)", answer.text)
            return Refusal(str(self._describe(answer)), int(dropped[1]) if dropped else None)
        retry_after_s = 0.0 if answer.status < 300 else answer.retry_after_s
        is_busy = answer.status in (408, 429, 504) or (answer.status == 503 and retry_after_s > 0)
        failure = self._describe(answer)
        raise Unavailable(failure.cause, failure.remedy, retry_after_s, will_pass=is_busy)

    def _adapt_size(self, status: int, count: int, took_s: float) -> None:
        if status == 413 and count > 1:
            self._before_413 = self._before_413 or self.lines_at_once
            self.lines_at_once, self._to_prove = count // 2, _PROVEN_AFTER
            raise TooLarge
        if status == 413 and self._before_413:  # so the size was not the cause; Cloud also says this of old data
            self.lines_at_once, self._to_prove = self._before_413, 0
        if status != 429:
            self._before_413 = None
        if status in (408, 504):
            self._shrink(count)
        if status == 204 and count >= self.lines_at_once and took_s < self.settings.timeout_s / 3:
            self._grow()

    def _grow(self) -> None:
        self._to_prove = max(self._to_prove - 1, 0)
        if not self._to_prove:
            self.lines_at_once = min(2 * self.lines_at_once, MAX_LINES)

    def _shrink(self, count: int) -> None:
        self.lines_at_once = max(min(count, self.lines_at_once) // 4, 1)

    def _blames_lines(self, answer: Answer) -> bool:
        # Cloud Dedicated answers a partial write with 201, and 2.0 with 500.
        is_partial = answer.status == 201 or (answer.status == 500 and "partial write" in answer.text.lower())
        return is_partial or (answer.status in (400, 413, 422) and not self._blames_org(answer))

    def _blames_org(self, answer: Answer) -> bool:
        """Only the server's own words count. What it quotes of our lines or names may hold "org" too."""
        if self.settings.api != "v2" or answer.status not in (400, 404):
            return False
        if re.search(r"unable to parse|partial write|\b(site|point)=", answer.text):
            return False
        own_words = re.sub(rf"(?<!\w){re.escape(self.settings.bucket)}(?!\w)", "", answer.text)
        return bool(re.search(r"(?<![\w./-])org(ID|anization)?\b", own_words, re.IGNORECASE))

    def _describe(self, answer: Answer) -> Failure:
        url, status = self.settings.url, answer.status
        if status < 300 and status != 201:  # a captive portal says 200 to anything
            return Failure(f"{url} answered {status}, not 204", "is something else in its place?")
        said, remedy = answer.text, _REMEDIES.get(status, "")
        if status < 400 and (location := answer.headers.get("Location")):
            address = re.sub(r"(/api/v2)?/write$|(?<=//)[^/]*@", "", location.partition("?")[0])
            said, remedy = f"it has moved to {address}", "if that is your InfluxDB, put it in influx.url"
        elif self._blames_org(answer):
            remedy = "check influx.org" if self.settings.org else "set influx.org"
        return Failure(f"{url} answered {status} ({self.connection.quoted(said)})", remedy)
