"""Samples, closed periods and the box's health as InfluxDB's line protocol.

Times are in milliseconds, the one precision that every version reads alike.
"""

import re
import time
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from pydantic_core import to_json

from ...common.release import running_release
from ...config import PointSetup, Span, earliest_due
from ...models import Results, flag_names
from ...models.integration.totals import TOTAL_NAMES
from ...models.meter import SAMPLE_NAMES
from ...models.spec import Floats, Ints
from ..accounting import Slice, figure_values
from .sum_fields import sum_fields

PERIOD_MEASUREMENT: dict[Span, str] = {"hour": "heat_hourly", "day": "heat_daily"}

_TOTALS_FORMAT = ",".join(f"{name}=%s" for name in TOTAL_NAMES)
_VALUES_FORMAT = ",".join(f"{name}=%s" for name in SAMPLE_NAMES)


def _format_rows(columns: dict[str, Floats]) -> Iterator[tuple[str, ...]]:
    """Return the columns row by row, with each float in its shortest exact form.

    pydantic's JSON writer finds that form ten times as fast as `repr`.
    """
    row_after_row = np.array(list(columns.values())).T.ravel().tolist()
    texts = iter(to_json(row_after_row).decode()[1:-1].split(","))
    return zip(*[texts] * len(columns), strict=True)  # all share one iterator, so each tuple takes the next row


@lru_cache(maxsize=16_384)
def tag_set(site: str, point: str | None = None, revision: str | None = None) -> str:
    """Return the escaped tags of a line, each with its leading comma.

    The names have passed `validate_name`, which refuses what escaping cannot make safe.
    """
    tags = {"point": point, "revision": revision, "site": site}
    return "".join(f",{key}=" + re.sub(r"([, =])", r"\\\1", value) for key, value in tags.items() if value)


def sample_lines(tags: str, time_ms: Ints, results: Results) -> list[str]:
    """Return one line for each sample. An invalid sample has its flags and the totals, and no measured value."""
    value_rows = _format_rows(results.columns)
    total_rows = _format_rows(results.running.columns())
    samples = zip(results.valid.tolist(), results.flags.tolist(), value_rows, total_rows, time_ms.tolist(), strict=True)
    lines = []
    for is_valid, flags, values, totals, sample_ms in samples:
        measured = _VALUES_FORMAT % values + "," if is_valid else ""
        lines.append(f"heat{tags} {measured}{_flags_field(flags)},{_TOTALS_FORMAT % totals} {sample_ms}")
    return lines


@lru_cache(maxsize=1024)
def _flags_field(flags: int) -> str:
    return f'flags="{",".join(flag_names(flags))}"'


def period_line(
    tags: str, span: Span, period: Slice, setup: PointSetup | None, recorded_s: float, missing_before_s: float
) -> str:
    """Return the line of an hour or day. A figure that is not known is left out.

    `recorded_s` is the part of the period in which the point existed. `missing_before_s` is the missing time just
    before it, for which there is no line.
    """
    contract = setup.settings.contract if setup else None
    fields: dict[str, Any] = {**period.totals.as_dict(), "missing_before_s": missing_before_s}
    fields["flags"] = ",".join(period.flags) or None
    fields["heat_uncorrected_kwh"] = period.uncorrected and period.uncorrected.heat_kwh
    fields |= figure_values(period.figures, contract)
    fields |= sum_fields(period, recorded_s)
    if setup:
        fields |= {"timezone": setup.timezone, **setup.kit._asdict()}
        fields["calibration_due"] = earliest_due(setup) or ""  # empty, to tell it from a line that does not say
    if contract:
        fields |= {"capacity_kw": contract.capacity_kw, "target_delta_t_k": contract.target_delta_t_k}
    text = ",".join(f"{name}={_format_value(name, value)}" for name, value in fields.items() if value is not None)
    return f"{PERIOD_MEASUREMENT[span]}{tags} {text} {period.start_ms}"


def _format_value(name: str, value: float | str | bool) -> str:
    """Write a field's value. Its name decides between integer and float, since a field's type must never change."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, str):
        return '"' + re.sub(r'["\\]', r"\\\g<0>", " ".join(value.splitlines())) + '"'
    is_count = name == "samples" or name.startswith("hours_")
    return f"{value}i" if is_count else str(float(value))


def health_line(site: str, time_ms: int, counts: Mapping[str, object]) -> str:
    """Return a line of the measurement `heatclamp`, which holds the box's own counts and its release."""
    fields = ",".join(f"{name}={count}i" for name, count in counts.items())
    return f"heatclamp{tag_set(site)} {fields},release={_format_value('release', running_release())} {time_ms}"


def probe_line(site: str) -> str:
    """Return a harmless line, to try whether the bucket takes writes."""
    return health_line(site, int(time.time() * 1000), {"checked": 1})


def parse_period_key(line: str) -> tuple[str, Span, int] | None:
    """Return the point, span and start of an hour's or day's line, and None for any other line."""
    for span, measurement in PERIOD_MEASUREMENT.items():
        if match := re.match(rf"{measurement},point=((?:\\.|[^, ])+)", line):
            point = match[1].replace("\\", "")
            return point, span, int(line.rpartition(" ")[2])
    return None
