"""A point's past as a file to download, with the rows and the options of `heatclamp export`."""

import io
import re
from collections.abc import Mapping
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ....common.errors import InputError
from ....config import DAY_MS, to_datetime
from ....ui import (
    MAX_DECIMALS,
    SPANS_BY_NAME,
    EnergyUnit,
    Language,
    TableFormat,
    periods_table,
    samples_table,
    split_column_names,
    write_csv,
    write_xlsx,
)
from .history import MAX_SAMPLES, HistoryView
from .periods import calendar_range

_UNITS: dict[str, EnergyUnit] = {"kwh": "kWh", "mwh": "MWh", "gj": "GJ"}
_MAX_HOURLY_MS = 400 * DAY_MS
_MAX_WORKBOOK_SAMPLES = 10_000  # a workbook costs the box twenty times as much for each row as CSV
_NAME_FORMATS = {"day": "%Y-%m-%d", "week": "%G-W%V", "month": "%Y-%m", "year": "%Y"}


class Download(NamedTuple):
    """A file for the browser to save."""

    name: str
    body: bytes
    content_type: str


def make_download(view: HistoryView, query: Mapping[str, str], language: Language, is_workbook: bool) -> Download:
    """Write the rows of a period as CSV or as a workbook. Raise InputError for a bad or too costly request."""
    what = query.get("what") or view.default_rows
    form = _table_format(query, language, view.zone)
    if what == "samples":
        limit = _MAX_WORKBOOK_SAMPLES if is_workbook else MAX_SAMPLES
        if view.summary.totals.count > limit:
            raise InputError(
                f"a download has at most {limit} samples; choose a shorter period, or use heatclamp export"
            )
        point = view.selection.point
        table = samples_table((point, segment.time_ms, results, wanted) for segment, results, wanted in view.segments())
    elif what not in SPANS_BY_NAME:
        raise InputError(f"what is one of samples, {', '.join(SPANS_BY_NAME)}")
    elif what == "hourly" and view.summary.recorded and view.summary.recorded.length_s > _MAX_HOURLY_MS / 1000:
        raise InputError("a download has the hours of at most 400 days; choose a shorter period, or what=daily")
    else:
        table = periods_table(view.ledger, [view.selection], view.window, SPANS_BY_NAME[what])
    file = io.BytesIO()
    name = re.sub(r"[^A-Za-z0-9_]+", "-", f"{view.selection.point}-{_period_name(view)}-{what}").strip("-")
    if is_workbook:
        write_xlsx(table, form, file)
        return Download(
            f"{name}.xlsx", file.getvalue(), "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
        )
    write_csv(table, form, file)
    return Download(f"{name}.csv", file.getvalue(), "text/csv; charset=utf-8")


def _table_format(query: Mapping[str, str], language: Language, zone: ZoneInfo) -> TableFormat:
    unit, decimals = _UNITS.get(query.get("unit", "kWh").lower()), query.get("decimals")
    if unit is None:
        raise InputError(f"unit is one of {', '.join(_UNITS.values())}")
    if decimals is not None and decimals not in map(str, range(MAX_DECIMALS + 1)):
        raise InputError(f"decimals is a whole number from 0 to {MAX_DECIMALS}")
    if query.get("local_time", "0") not in ("0", "1"):
        raise InputError("local_time is 1 or 0")
    return TableFormat(
        language,
        zone if query.get("local_time") == "1" else None,
        unit,
        None if decimals is None else int(decimals),
        split_column_names([query.get("columns", "")]),
    )


def _period_name(view: HistoryView) -> str:
    """Name the period for a file's name: as the calendar does, or else by its two ends in local time."""
    start, end = (to_datetime(edge_ms, view.zone) for edge_ms in view.window)
    if span := calendar_range(view.window, view.zone):
        return start.strftime(_NAME_FORMATS[span])
    return f"{start:%Y-%m-%d-%H%M}-to-{end:%Y-%m-%d-%H%M}"
