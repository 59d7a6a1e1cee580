"""InfluxDB's line protocol. Times are in milliseconds, the one precision that every version reads alike."""

import re
import time
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from pydantic_core import to_json

from ...config import Setup, Span
from ...models import Results, flag_names
from ...models.integration.totals import TOTAL_NAMES
from ...models.meter import SAMPLE_NAMES
from ...models.spec import Floats, Ints
from ..accounting import Slice, figure_values
from .sum_fields import sum_fields

PERIOD_MEASUREMENT: dict[Span, str] = {"hour": "heat_hourly", "day": "heat_daily"}

_TOTALS = ",".join(f"{name}=%s" for name in TOTAL_NAMES)
_SAMPLE = ",".join(f"{name}=%s" for name in SAMPLE_NAMES)


def _texts(columns: dict[str, Floats]) -> Iterator[tuple[str, ...]]:
    """Row by row, each float's shortest exact form. pydantic's JSON writer finds it ten times as fast as repr."""
    texts = to_json(np.array(list(columns.values())).T.ravel().tolist()).decode()[1:-1].split(",")
    return zip(*[iter(texts)] * len(columns), strict=True)


@lru_cache(maxsize=16_384)
def tag_set(site: str, point: str | None = None, revision: str | None = None) -> str:
    """Names have passed `checked_name`, which refuses what escaping cannot make safe."""
    tags = {"point": point, "revision": revision, "site": site}
    return "".join(f",{key}=" + re.sub(r"([, =])", r"\\\1", value) for key, value in tags.items() if value)


def sample_lines(tags: str, time_ms: Ints, results: Results) -> list[str]:
    """One line a sample. An invalid one has its flags and the totals, and no measured value."""
    values, totals = _texts(results.columns), _texts(results.running.columns())
    rows = zip(results.valid.tolist(), results.flags.tolist(), values, totals, time_ms.tolist(), strict=True)
    return [
        f"heat{tags} {_SAMPLE % own + ',' if valid else ''}{_flags(bits)},{_TOTALS % sums} {at_ms}"
        for valid, bits, own, sums, at_ms in rows
    ]


@lru_cache(maxsize=1024)
def _flags(bits: int) -> str:
    return f'flags="{",".join(flag_names(bits))}"'


def period_line(
    tags: str, span: Span, one: Slice, setup: Setup | None, recorded_s: float, missing_before_s: float
) -> str:
    """A figure that is not known is left out. `missing_before_s` is of the time before it that has no line."""
    contract = setup and setup.settings.contract
    fields: dict[str, Any] = {**one.totals.as_dict(), "missing_before_s": missing_before_s}
    fields["flags"] = ",".join(one.flags) or None
    fields["heat_uncorrected_kwh"] = one.uncorrected and one.uncorrected.heat_kwh
    fields |= figure_values(one.figures, contract)
    fields |= sum_fields(one, recorded_s)
    if setup:
        fields |= {"timezone": setup.timezone, **setup.kit._asdict()}
    if contract:
        fields |= {"capacity_kw": contract.capacity_kw, "target_delta_t_k": contract.target_delta_t_k}
    text = ",".join(f"{name}={_field_text(name, value)}" for name, value in fields.items() if value is not None)
    return f"{PERIOD_MEASUREMENT[span]}{tags} {text} {one.start_ms}"


def _field_text(name: str, value: float | str | bool) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, str):
        return '"' + re.sub(r'["\\]', r"\\\g<0>", " ".join(value.splitlines())) + '"'
    return f"{value}i" if name == "samples" or name.startswith("hours_") else str(float(value))


def health_line(site: str, time_ms: int, counts: Mapping[str, object]) -> str:
    return f"heatclamp{tag_set(site)} {','.join(f'{name}={count}i' for name, count in counts.items())} {time_ms}"


def probe_line(site: str) -> str:
    """One that only tries whether the bucket takes writes."""
    return health_line(site, int(time.time() * 1000), {"checked": 1})


def period_of_line(line: str) -> tuple[str, Span, int] | None:
    """The point, span and start, if it is the line of an hour or day."""
    for span, measurement in PERIOD_MEASUREMENT.items():
        if found := re.match(rf"{measurement},point=((?:\\.|[^, ])+)", line):
            return found[1].replace("\\", ""), span, int(line.rpartition(" ")[2])
    return None
