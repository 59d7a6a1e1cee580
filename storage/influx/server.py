"""Which InfluxDB answers, and what will not work with it.

Queries and writes adapt to the answers that they get, so they work without this. It serves to warn, and to keep
deletions where they belong.
"""

import re
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

from ...config import InfluxSettings
from .connection import InfluxConnection, InfluxUnavailable

_QUICK_TIMEOUT_S = 3.0
OLD_FIGURES_MAY_STAY = (
    "InfluxDB 3 cannot delete, and of two lines for one time it may keep either, so the old figures may stay there"
)


class InfluxServer(NamedTuple):
    """A server's version and build, as it names them. Both are empty if it does not."""

    version: str = ""
    build: str = ""

    @property
    def is_cloud(self) -> bool:
        """Whether it is one of InfluxData's hosted services, whose version numbers say nothing."""
        return "cloud" in f"{self.version} {self.build}".lower()

    @property
    def major(self) -> int | None:
        """The first number of its version, if that is known."""
        match = re.match(r"v?(\d{1,3})\.", self.version)
        return int(match[1]) if match and not self.is_cloud else None

    @property
    def is_append_only(self) -> bool:
        """Whether it neither deletes, nor promises that a line takes the place of an earlier one."""
        return (self.major or 0) >= 3

    def __str__(self) -> str:
        if self.is_cloud:
            return "InfluxDB Cloud"
        return " ".join(filter(None, ("InfluxDB", self.version.removeprefix("v"), self.build)))

    def limits(self, bucket: str) -> Iterator[str]:
        """Yield a sentence on each thing that will not work with this server and this bucket."""
        if self.is_append_only:
            yield f"{OLD_FIGURES_MAY_STAY} after `correct` and `settle --replace`"
            if "enterprise" not in self.build.lower():
                yield (
                    "a query may read only about 3 days of samples or 18 days of hours, so the dashboard fails "
                    "on longer ranges. Raise the server's --query-file-limit for those"
                )
        elif self.is_cloud:
            yield "InfluxDB Cloud is untested, and may not delete for `settle --replace`"
        elif self.major == 2 and "/" in bucket:
            default = bucket.partition("/")[0]
            yield f"`settle --replace` will refuse, since this server would delete in the bucket {default}"


def identify_server(connection: InfluxConnection) -> InfluxServer:
    """Ask the server for its version. The result is empty if it cannot be reached, or does not say."""
    try:
        headers = connection.ping().headers
    except InfluxUnavailable:
        return InfluxServer()
    return InfluxServer(*(connection.sanitize(headers.get(f"X-Influxdb-{name}", "")) for name in ("Version", "Build")))


def identify_server_quickly(settings: InfluxSettings) -> InfluxServer:
    """Identify the server for a command that also works offline, and so should not wait long for it."""
    quick = settings.model_copy(update={"timeout_s": min(settings.timeout_s, _QUICK_TIMEOUT_S)})
    with closing(InfluxConnection(quick)) as connection:
        return identify_server(connection)
