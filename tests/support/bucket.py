"""A bucket in memory, for boxes whose time is made up. It answers only the statements that the uplink makes."""

import json
import re
from collections import defaultdict
from datetime import datetime
from urllib.parse import parse_qsl, urlsplit

from heatclamp.config import to_epoch_ms


def parse_line(line):
    """Return a line's measurement, site, point, time and numeric fields. Its names must need no escaping."""
    head, text, at_ms = line.split(" ")
    measurement, *tags = head.split(",")
    tags = dict(tag.split("=") for tag in tags)
    fields = {name: float(value) for name, value in re.findall(r"(\w+)=([-\d.e+]+)", text)}
    return measurement, tags["site"], tags.get("point"), int(at_ms), fields


class FakeBucket:
    """The lines that a bucket holds."""

    def __init__(self):
        self.series = defaultdict(dict)  # by measurement, site and point, and then by time

    def fields_at(self, measurement, site, point, at_ms):
        """Return the fields at this time, or None."""
        return self.series[measurement, site, point].get(at_ms)

    def write(self, line):
        """Store one line."""
        *names, at_ms, fields = parse_line(line)
        self.series[tuple(names)].setdefault(at_ms, {}).update(fields)  # InfluxDB merges fields

    def answer_query(self, route):
        """Return the status, headers and body for a SELECT, a DELETE, or the list of retention policies."""
        query = dict(parse_qsl(urlsplit(route).query))
        if query["q"].startswith("SHOW RETENTION POLICIES"):
            policies = {"columns": ["name", "default"], "values": [["autogen", True]]}
            return 200, {}, json.dumps({"results": [{"series": [policies]}]})
        params = json.loads(query["params"])
        verb, columns, measurements = re.match(r"(SELECT|DELETE) (.*?) ?FROM (.*?)\s+WHERE", query["q"]).groups()
        times_ms = {
            key: to_epoch_ms(datetime.fromisoformat(params[key])) for key in params.keys() & {"start", "end", "time"}
        }
        points, results = [name for key, name in params.items() if key.startswith("point")], []
        for measurement, point in ((name, point) for name in measurements.split(", ") for point in points):
            series = self.series[measurement, params["site"], point]
            if verb == "DELETE":
                del series[times_ms["time"]]
                continue
            names = columns.split(", ")
            within = [at_ms for at_ms in list(series) if times_ms["start"] <= at_ms < times_ms["end"]]
            values = [[at_ms, *map(series[at_ms].get, names)] for at_ms in within]
            results.append(
                {"name": measurement, "tags": {"point": point}, "columns": ["time", *names], "values": values}
            )
        return 200, {}, json.dumps({"results": [{"series": results}]})
