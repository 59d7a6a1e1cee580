"""A bucket in memory, for boxes whose time is made up. It answers only the statements that the uplink makes."""

import json
import re
from collections import defaultdict
from datetime import datetime
from urllib.parse import parse_qsl, urlsplit

from heatclamp.config import milliseconds


def parsed(line):
    """Measurement, site, point, time and the fields that are numbers. Names must need no escaping."""
    head, text, at_ms = line.split(" ")
    measurement, *tags = head.split(",")
    tags = dict(tag.split("=") for tag in tags)
    fields = {name: float(value) for name, value in re.findall(r"(\w+)=([-\d.e+]+)", text)}
    return measurement, tags["site"], tags.get("point"), int(at_ms), fields


class Bucket:
    def __init__(self):
        self.series = defaultdict(dict)  # by measurement, site and point, and then by time

    def at(self, measurement, site, point, at_ms):
        return self.series[measurement, site, point].get(at_ms)

    def write(self, line):
        *names, at_ms, fields = parsed(line)
        self.series[tuple(names)].setdefault(at_ms, {}).update(fields)  # InfluxDB merges fields

    def answer(self, route):
        query = dict(parse_qsl(urlsplit(route).query))
        given = json.loads(query["params"])
        verb, columns, measurements = re.match(r"(SELECT|DELETE) (.*?) ?FROM (.*?)\s+WHERE", query["q"]).groups()
        times_ms = {
            key: milliseconds(datetime.fromisoformat(given[key])) for key in given.keys() & {"start", "end", "time"}
        }
        points, found = [name for key, name in given.items() if key.startswith("point")], []
        for measurement, point in ((one, point) for one in measurements.split(", ") for point in points):
            own = self.series[measurement, given["site"], point]
            if verb == "DELETE":
                del own[times_ms["time"]]
                continue
            names = columns.split(", ")
            within = [at_ms for at_ms in list(own) if times_ms["start"] <= at_ms < times_ms["end"]]
            values = [[at_ms, *map(own[at_ms].get, names)] for at_ms in within]
            found.append({"name": measurement, "tags": {"point": point}, "columns": ["time", *names], "values": values})
        return 200, {}, json.dumps({"results": [{"series": found}]})
