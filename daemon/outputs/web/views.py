"""The latest state of the site, in the forms that the status page, its API and Prometheus get."""

import math
import sqlite3
from collections.abc import Mapping
from datetime import datetime
from types import MappingProxyType
from typing import Any, NamedTuple, TypedDict

from ....common.errors import InputError
from ....common.release import running_release
from ....config import Window, calibration_statuses, period_bounds, to_datetime, to_epoch_ms
from ....config.alarm_kinds import DEVICE, LIMIT_ALARMS
from ....models import FLAGS, Results
from ....models.integration.totals import TOTAL_NAMES
from ....models.meter import SAMPLE_NAMES
from ....models.rounding import format_duration, format_with_u95
from ....storage.accounting import PointStatus, SiteStatus, empty_status, read_status
from ....storage.balances import Balance
from ....storage.ledger import Ledger, PointSummaries, breached_limits, point_problems
from ....storage.store import UplinkCounts, read_store, results_between
from ....ui import (
    ChartRun,
    ChartSeries,
    Translator,
    balances_as_dict,
    describe_flag,
    figure_texts,
    format_main_energy,
    period_table,
    state_text,
    state_with_marks,
    summaries_as_dict,
)
from ....ui.rendering import natural_sort_key
from ...snapshot import DaemonSnapshot, Health

_CHART_SAMPLES = 900
_CHART_BUCKETS = 300
_OLD_FIGURES_MS = 30_000
_GRAVITY_BY_SEVERITY = (0, 1, 1, 2, 3)
# The values that only grow, which Prometheus calls counters.
_COUNTERS = ("heat_kwh", "cooling_kwh", "volume_m3", "reverse_volume_m3", "estimated_kwh", "missing_s", "samples")
_COUNTERS += ("invalid_samples", "polls", "polls_missed", "polls_late", "dropped")


class SlowFigures(NamedTuple):
    """What is too costly to work out for each request, and when it was last worked out."""

    summaries: Mapping[str, PointSummaries] = MappingProxyType({})
    balances: Mapping[str, Balance | str] = MappingProxyType({})  # of this month
    made_ms: int = 0

    def are_old(self, now_ms: int) -> bool:
        """Return whether they must be marked as old, as they are after a time in which nobody asked."""
        return abs(now_ms - self.made_ms) > _OLD_FIGURES_MS


class LivePoint(PointStatus):
    """A point's status, with what the page needs to show it. It also has the keys of its summaries, if known."""

    state: str
    age_s: float | None
    old_after_s: float
    gravity: int  # how serious its state is, from 0 to 3
    calibrations: list[dict[str, object]]
    text: dict[str, Any]  # figures as the page writes them


class LiveStatus(UplinkCounts):
    """The JSON of `/api/status`: that of `status --json`, with what only the running daemon knows."""

    site: str
    running: bool
    raw_days: float
    points: dict[str, LivePoint]
    alarms: dict[str, str]
    order: list[str]  # of the points, with trouble first
    devices: dict[str, str | None]  # each one's fault
    influx: bool
    outputs: dict[str, str]  # by the key of its alarm, where each one sends or listens
    titles: dict[str, str]  # of the outputs, by the same keys
    alarms_of: dict[str, str]  # by key, whether it is of the site, a device or a point
    health: Health
    release: str
    balances: Mapping[str, Mapping[str, Any]]  # of this month
    old_figures_s: float | None  # the age of the points' summaries and of the balances, if they are old
    local_time: str  # on the site's clock


class PointDetail(TypedDict):
    """The JSON of `/api/point`."""

    runs: list[ChartRun]
    budget: list[dict[str, object]]
    signal: float | None  # the signal quality at the latest poll


def live_status(snapshot: DaemonSnapshot, slow: SlowFigures, t: Translator) -> LiveStatus:
    """Read the site's status from the store, and add the daemon's own state and the texts for the page.

    The summaries and the balances may be older than the rest, or not yet there.
    """
    site, alarms = snapshot.site, snapshot.alarm_messages
    try:
        status = read_status(site, snapshot.now_ms)
    except (InputError, sqlite3.Error):  # the store's own alarm says why
        status = empty_status(site)
    status["running"], status["alarms"] = True, alarms
    points = {name: _live_point(snapshot, status, name, slow.summaries.get(name), t) for name in site.points}
    are_figures_old = bool(slow.summaries) and slow.are_old(snapshot.now_ms)
    destinations = site.destinations()
    return {
        **status,
        "points": points,
        "order": sorted(points, key=lambda name: (-points[name]["gravity"], natural_sort_key(name))),
        "devices": {name: alarms.get(DEVICE.key(name)) for setup in site.points.values() for name in setup.profiles},
        "influx": bool(site.influx),
        "outputs": {kind.key(): where for kind, where in destinations.items()},
        "titles": {kind.key(): kind.title for kind in destinations},
        "alarms_of": {key: alarm.kind.subject_type for key, alarm in snapshot.alarms.items()},
        "health": snapshot.health,
        "release": running_release(),
        "balances": _translate_balances(slow.balances, t),
        "old_figures_s": abs(snapshot.now_ms - slow.made_ms) / 1000 if are_figures_old else None,
        "local_time": f"{to_datetime(snapshot.now_ms, site.general.zone):%Y-%m-%dT%H:%M}",
    }


def _live_point(
    snapshot: DaemonSnapshot, status: SiteStatus, name: str, summaries: PointSummaries | None, t: Translator
) -> LivePoint:
    site, point = snapshot.site, status["points"][name]
    last = point["last"]
    limits = breached_limits(snapshot.alarms, name)
    problems = point_problems(site, status, name, summaries, snapshot.now_ms)
    calibrations = calibration_statuses(site.points[name], snapshot.now_ms)
    summary = summaries_as_dict(summaries) if summaries else {}
    assumed = point["assumed"]
    cautious_percent = point["cautious_u95_percent"]
    if cautious_percent and t.language != "en":
        assumed = [t("premises", percent=f"{cautious_percent:.1f}")]
    text: dict[str, Any] = {
        "power": last and t.localize_numbers(format_with_u95(last["power_kw"], last["power_u95_kw"], "kW")),
        "missing": format_duration(point["missing_s"]),
        "flags": [FLAGS[flag]._asdict() | {"text": describe_flag(flag, t)} for flag in point["flags"] if flag in FLAGS],
        "limits": [snapshot.alarms[LIMIT_ALARMS[limit].key(name)].message for limit in limits],
        "assumed": assumed,
        "heat": t.localize_numbers(format_with_u95(point["heat_kwh"], point["heat_u95_kwh"], "kWh")),
        "cooling": format_with_u95(point["cooling_kwh"], point["cooling_u95_kwh"], "kWh"),
        "estimated": format_with_u95(point["estimated_kwh"], point["estimated_u95_kwh"], "kWh"),
    }
    if summary:
        today, month = summary["today"], summary["this_month"]
        text["today"] = t.localize_numbers(format_main_energy(today, month, t("page cooling")))
        text["month"] = {key: t.localize_numbers(figure.text) for key, figure in figure_texts(month, t).items()}
        text["periods"] = period_table([today, month, {**point, **summary}], site.general.zone, t)
        text["since"] = t.format_date(datetime.fromisoformat(summary["since"]).astimezone(site.general.zone))
    return LivePoint(
        **point,
        **summary,
        state=state_text(problems),
        age_s=(snapshot.now_ms - to_epoch_ms(datetime.fromisoformat(last["time"]))) / 1000 if last else None,
        old_after_s=site.stale_after_s(name),
        gravity=_GRAVITY_BY_SEVERITY[problems[0].severity if problems else 0],
        calibrations=[{**calibration._asdict(), "text": str(calibration)} for calibration in calibrations],
        text=text | {"state": state_with_marks(problems, point, t).replace("_", " ")},
    )


def _translate_balances(balances: Mapping[str, Balance | str], t: Translator) -> dict[str, dict[str, Any]]:
    documents = balances_as_dict(balances)
    for document in documents.values():
        if "error" not in document:
            document |= {
                "text": t.localize_numbers(document["text"]),
                "notes": [t.translate(note) for note in document["notes"]],
            }
        elif t.language != "en":
            document["error"] = t("no balance").removesuffix(".")
    return documents


def month_balances(snapshot: DaemonSnapshot) -> dict[str, Balance | str]:
    """Return the site file's balances for this month's whole hours. One that cannot be drawn up gives the reason."""
    site = snapshot.site
    if not site.balances:
        return {}
    with Ledger(site=site, now_ms=snapshot.now_ms) as ledger:
        return ledger.site_balances(
            site.general.name, Window(*period_bounds(snapshot.now_ms, "month", site.general.zone))
        )


def point_detail(snapshot: DaemonSnapshot, name: str, t: Translator) -> PointDetail:
    """Return the chart of a point's latest samples, and the budget of the last valid one."""
    interval_s = snapshot.site.points[name].settings.interval_s
    chart = ChartSeries(_CHART_BUCKETS)
    signal = None
    try:
        with read_store(snapshot.site.state_dir) as store, store.transaction(write=False):
            if (latest := store.latest_block(name)) is None:
                return {"runs": [], "budget": [], "signal": None}
            from_ms = latest.end_ms - int(1000 * _CHART_SAMPLES * interval_s)
            last_valid = None
            for segment, results in results_between(store, name, from_ms, latest.end_ms, latest):
                chart.add(segment.time_ms, results, (segment.time_ms >= from_ms) & (segment.time_ms <= latest.end_ms))
                if (quality := segment.signal_quality) is not None:
                    signal = float(quality[-1]) if math.isfinite(quality[-1]) else None
                if results.valid.any():
                    last_valid = results
            if last_valid is None and (sample := latest.latest_values["sample"]):
                sample_ms = to_epoch_ms(datetime.fromisoformat(sample["time"]))
                segments = results_between(store, name, sample_ms, sample_ms, latest)
                last_valid = next((results for _, results in segments), None)
    except (InputError, sqlite3.Error, ValueError):
        return {"runs": [], "budget": [], "signal": None}
    budget = _last_budget(last_valid, t) if last_valid else []
    return {"runs": chart.series(snapshot.site.general.zone), "budget": budget, "signal": signal}


def _last_budget(results: Results, t: Translator) -> list[dict[str, object]]:
    """Return the terms of the last valid sample's budget, largest first."""
    valid = results.valid.nonzero()[0]
    if not len(valid):
        return []
    power_kw = abs(float(results.point.power_kw[valid[-1]]))
    if not power_kw:
        return []
    u_kw = {name: u for name, u in results.budget_kw(valid[-1]).items() if u}
    variance_kw2 = sum(u * u for u in u_kw.values())
    return [
        {"name": name, "title": t.term_title(name), "u_percent": 100 * u / power_kw, "share": u * u / variance_kw2}
        for name, u in sorted(u_kw.items(), key=lambda term: -term[1])
    ]


def metrics_text(status: LiveStatus) -> str:
    """Return the status in Prometheus's text format.

    A sample's values are left out once they are old or a poll is invalid, so that they do not look held.
    """

    def label(name: str, value: str) -> str:
        return f'{name}="' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'

    site = label("site", status["site"])
    series: dict[str, list[tuple[str, object]]] = {}
    for name, point in status["points"].items():
        values = {key: point[key] for key in (*TOTAL_NAMES, "samples", "invalid_samples")}
        if point["last"] and point["age_s"] is not None:
            values["sample_age_s"] = point["age_s"]
            is_recent = point["age_s"] <= point["old_after_s"]
            if is_recent and not any(FLAGS[flag].voids for flag in point["flags"]):
                values |= {key: point["last"][key] for key in SAMPLE_NAMES}
        for key, value in values.items():
            series.setdefault(key, []).append((f"{label('point', name)},{site}", value))
    uplink = {key: status[key] for key in ("backlog", "rejected", "held")}
    for key, value in {**status["health"], **uplink}.items():
        series[key] = [(site, value)]
    series["release_info"] = [(f"{label('release', status['release'])},{site}", 1)]
    series["device_up"] = [
        (f"{label('device', name)},{site}", int(not fault)) for name, fault in status["devices"].items()
    ]

    lines = []
    for key, rows in series.items():
        metric, kind = (f"heatclamp_{key}_total", "counter") if key in _COUNTERS else (f"heatclamp_{key}", "gauge")
        lines += [f"# TYPE {metric} {kind}", *(f"{metric}{{{labels}}} {value}" for labels, value in rows)]
    return "\n".join([*lines, ""])
