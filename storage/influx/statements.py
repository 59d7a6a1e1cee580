"""Rewriting our InfluxQL for servers that ignore a part of the request: the retention policy, or bound parameters."""

import re
from collections.abc import Mapping

# The measurements that a SELECT reads, or a parameter. One pass finds both, so no name is ever taken for either.
_SOURCES_OR_PARAMETER = re.compile(r"\bFROM\s+(?P<sources>\w+(?:,\s*\w+)*|/\.\*/)|\$(?P<parameter>\w+)")


def quote(text: str, mark: str) -> str:
    """Return a text as a string of InfluxQL if the mark is `'`, or as an identifier if it is `"`."""
    escaped = text.replace("\\", "\\\\").replace(mark, f"\\{mark}").replace("\n", "\\n")
    return f"{mark}{escaped}{mark}"


def rewrite_statement(statement: str, bucket: str, inlined: Mapping[str, str]) -> str:
    """Return a statement with these parameters written into it, and with a SELECT's measurements named in full.

    InfluxDB 3 reads the bucket "a/b" only if the statement names both parts. A DELETE cannot name them.
    """
    database, _, retention_policy = bucket.partition("/")
    prefix = ""
    if retention_policy and statement.startswith("SELECT"):
        prefix = "".join(quote(part, '"') + "." for part in (database, retention_policy))

    def replacement(match: re.Match[str]) -> str:
        if match["sources"]:
            return "FROM " + ", ".join(prefix + name.strip() for name in match["sources"].split(","))
        return quote(inlined[match["parameter"]], "'") if match["parameter"] in inlined else match[0]

    return _SOURCES_OR_PARAMETER.sub(replacement, statement)
