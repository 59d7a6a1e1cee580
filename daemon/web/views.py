"""What the status page, its API and Prometheus are shown."""

import sqlite3
from datetime import datetime
from typing import TYPE_CHECKING, Any

from ...models import FLAGS
from ...models.assessment import Assessment
from ...models.meter import SAMPLE_NAMES
from ...models.rounding import duration, with_u95
from ...models.totals import TOTAL_NAMES
from ..inputs import InputError
from ..pages import Outline
from ..site import milliseconds
from ..store import Position, Store, empty_status, read_status, recompute, resume, stretches

if TYPE_CHECKING:
    from ..service import Daemon

_CHART_SAMPLES = 900
_COUNTERS = ("heat_kwh", "cooling_kwh", "volume_m3", "reverse_volume_m3", "estimated_kwh", "missing_s", "samples")
_COUNTERS += ("invalid_samples", "polls", "polls_missed", "polls_late", "dropped")


def live_status(daemon: "Daemon") -> dict[str, Any]:
    """`status --json`, with what only the running daemon knows."""
    site, alarms, now_ms = daemon.site, daemon.alarms.active(), daemon.now_ms()
    try:
        status = read_status(site)
    except (InputError, sqlite3.Error):  # the store's own alarm says why
        status = empty_status(site)
    status["points"] = {name: status["points"][name] for name in site.points}
    for name, point in status["points"].items():
        last, interval_s = point["last"], site.points[name].settings.interval_s
        point["age_s"] = last and (now_ms - milliseconds(datetime.fromisoformat(last["time"]))) / 1000
        point["old_after_s"] = 3 * interval_s + 2 * site.general.commit_interval_s + 5
        calibrations = site.points[name].calibrations(now_ms)
        point["calibrations"] = [one._asdict() | {"text": str(one)} for one in calibrations]
        point["text"] = {
            "power": last and with_u95(last["power_kw"], last["power_u95_kw"], "kW"),
            "missing": duration(point["missing_s"]),
            "flags": [FLAGS[flag]._asdict() for flag in point["flags"] if flag in FLAGS],
        } | {
            kind: with_u95(point[f"{kind}_kwh"], point[f"{kind}_u95_kwh"], "kWh")
            for kind in ("heat", "cooling", "estimated")
        }
    devices = {name: alarms.get(f"device {name}") for setup in site.points.values() for name in setup.profiles}
    return status | {"alarms": alarms, "devices": devices, "influx": bool(site.influx), "health": daemon.health()}


def point_detail(daemon: "Daemon", name: str) -> dict[str, Any]:
    """The chart of the latest samples, and the budget of the last."""
    setup, outline = daemon.site.points[name], Outline(300)
    detail: dict[str, Any] = {"runs": [], "budget": []}
    try:
        with Store.read(daemon.site.state_dir) as store, store.transaction(write=False):
            if (latest := store.latest(name)) is None:
                return detail
            from_ms = latest.end_ms - int(1000 * _CHART_SAMPLES * setup.settings.interval_s)
            before = store.block(name, "start_ms <= ?", from_ms, last=True)
            position, state = resume(store, name, Position(before.id if before else 0))
            for stretch, results in recompute(stretches(store, name, position, until=latest), state):
                outline.add(stretch.time_ms, results, (stretch.time_ms >= from_ms) & (stretch.time_ms <= latest.end_ms))
        detail["runs"] = outline.series(daemon.site.general.zone)
        if (last := latest.last["sample"]) and last["power_kw"]:
            case = Assessment(setup.installation, last["flow_m3h"], last["t_supply_c"], last["t_return_c"])
            lines = sorted((line for line in case.lines if line.u_kw), key=lambda line: -line.share)
            detail["budget"] = [
                {"name": term.name, "u_percent": case.percent(u), "share": share} for term, u, share in lines
            ]
    except (InputError, sqlite3.Error, ValueError):
        pass
    return detail


def metrics_text(status: dict[str, Any]) -> str:
    """Prometheus's text format. An old sample's values are left out, so that nothing looks held."""

    def label(name: str, value: str) -> str:
        return f'{name}="' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'

    site = label("site", status["site"])
    series: dict[str, list[tuple[str, float]]] = {}
    for name, point in status["points"].items():
        values = {key: point[key] for key in (*TOTAL_NAMES, "samples", "invalid_samples")}
        if point["last"]:
            values["sample_age_s"] = point["age_s"]
            if point["age_s"] <= point["old_after_s"]:
                values |= {key: point["last"][key] for key in SAMPLE_NAMES}
        for key, value in values.items():
            series.setdefault(key, []).append((f"{label('point', name)},{site}", value))
    for key, value in (status["health"] | {key: status[key] for key in ("backlog", "rejected")}).items():
        series[key] = [(site, value)]
    series["device_up"] = [
        (f"{label('device', name)},{site}", int(not fault)) for name, fault in status["devices"].items()
    ]

    lines = []
    for key, rows in series.items():
        metric, kind = (f"heatclamp_{key}_total", "counter") if key in _COUNTERS else (f"heatclamp_{key}", "gauge")
        lines += [f"# TYPE {metric} {kind}", *(f"{metric}{{{labels}}} {value}" for labels, value in rows)]
    return "\n".join([*lines, ""])
