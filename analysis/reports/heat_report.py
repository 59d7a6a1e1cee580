"""The heat report."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from ...daemon.site import Site, moment
from ...models import Installation, Pipe, Sensor, Surface, Totals
from ...models.rounding import decimals, fixed, with_u95
from ..recordings import Outcome, OwnStore, Recording, Slice, Track, Window, replay, stored_slices, stored_window
from .html_file import write_document
from .report_figures import ReportFigures

_INSTALLATIONS_SHOWN = 10


@dataclass
class Section:
    """One point's part of a report."""

    outcome: Outcome
    figures: ReportFigures
    days: list[Slice]
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # on corrections, losses and other settings


def stored_section(
    source: OwnStore, track: Track, window: Window, site: Site, totals_only: bool, tick: Callable[[], None]
) -> Section:
    """The totals are the stored ones, so they reach back beyond raw data that has been pruned."""
    figures, point = ReportFigures(track), track.name
    outcome = Outcome(track) if totals_only else replay(track, [figures], tick)
    warnings = source.warnings[:] + ["the raw data does not give the stored totals"] * (
        not totals_only and outcome.agrees is False
    )
    start_ms, end_ms = stored_window(source, point, window)
    if start_ms <= end_ms:
        outcome.start_ms, outcome.end_ms = start_ms, end_ms
    outcome.totals = track.stored = source.totals_at(point, window.end_ms) - source.totals_at(point, window.start_ms)
    if not outcome.installations and (block := source.store.begun_by(point, end_ms)):
        setup = source.store.setup(block.setup)
        outcome.installations.append((block.start_ms, setup.installation))
        if last := block.last["sample"]:  # stands for the mean load, which only a replay could give
            outcome.load_sums[:] = 1, last["flow_m3h"], last["t_supply_c"], last["t_return_c"]
        outcome.calibrations = {one[:2]: one for one in setup.calibrations(end_ms)}
    return Section(
        outcome,
        figures,
        list(stored_slices(source, point, "day", window)),
        warnings + outcome.warnings(),
        source.remarks(point, window, site),
    )


def write_report(path: Path, recording: Recording, sections: list[Section]) -> None:
    name = recording.path.resolve().name
    write_document(
        path,
        "report.html",
        recording.inputs(),
        title=sections[0].outcome.track.site or name,
        points=[_point(section) for section in sections],
        assumed=recording.assumed,
    )


def _point(section: Section) -> dict[str, Any]:
    outcome, figures, totals = section.outcome, section.figures, section.outcome.totals
    zone = ZoneInfo(outcome.track.timezone)

    def local(time_ms: float | None) -> str:
        return "–" if time_ms is None else moment(round(time_ms), zone).strftime("%Y-%m-%d %H:%M:%S")

    energies = ("heat_kwh", "heat_u95_kwh", "cooling_kwh", "cooling_u95_kwh")
    daily: dict[str, Any] = {name: [round(getattr(day.totals, name), 6) for day in section.days] for name in energies}
    daily["day"] = [local(day.start_ms)[:10] for day in section.days]
    is_cooling = totals.cooling_kwh > totals.heat_kwh
    described = [(since_ms, list(_describe(one))) for since_ms, one in outcome.installations[-_INSTALLATIONS_SHOWN:]]
    return {
        "name": outcome.track.name,
        "timezone": outcome.track.timezone,
        "start": local(outcome.start_ms),
        "end": local(outcome.end_ms),
        "totals": totals,
        "stored": outcome.track.stored if outcome.agrees is False else None,
        "peak": figures.peak and f"{with_u95(figures.peak[0], figures.peak[1], 'kW')} at {local(figures.peak[2])}",
        "warnings": section.warnings,
        "caution": outcome.caution(),
        "remarks": section.remarks,
        "marked_days": [(local(day.start_ms)[:10], day) for day in section.days if day.flags],
        "charts": {"runs": figures.chart.series(zone), "daily": daily, "duration": figures.load_duration()},
        "budget_of": "cooling" if is_cooling else "heat",
        "budget": _budget(totals, is_cooling),
        "calibrations": list(outcome.calibrations.values()),
        "gap_count": figures.gap_count,
        "gaps": sorted(
            (local(end_ms - 1000 * length_s), local(end_ms), length_s) for length_s, end_ms in figures.longest_gaps
        ),
        "flags": [
            (name, seen.samples, local(seen.first_ms), local(seen.last_ms)) for name, seen in outcome.flags.items()
        ],
        "installations": [(local(next(same)[0]), rows) for rows, same in groupby(described, lambda one: one[1])],
    }


def _budget(totals: Totals, is_cooling: bool) -> list[dict[str, Any]]:
    terms = totals.budget_kwh("cooling" if is_cooling else "heat")
    kwh = totals.cooling_kwh if is_cooling else totals.heat_kwh
    variance = sum(u_kwh**2 for u_kwh in terms.values())
    if not (variance and kwh):
        return []
    places = decimals(max(terms.values())) + 1
    return [
        {"name": name, "u": fixed(u_kwh, places), "percent": 100 * u_kwh / kwh, "share": u_kwh**2 / variance}
        for name, u_kwh in sorted(terms.items(), key=lambda term: -term[1])
        if u_kwh > 5e-6 * kwh
    ]


def _describe(installation: Installation) -> Iterator[tuple[str, str]]:
    channels = [f"{role.strip('_')} {getattr(installation, role, '')}" for role in ("flow", "supply", "return_")]
    if hasattr(installation, "flow"):
        yield "Channels", ", ".join(channels)
    yield (
        "Flow sensor",
        f"in the {installation.flow_sensor_in}, after {installation.straight_run_d:g} D of straight pipe",
    )
    if meter := installation.flow_meter.model_dump(exclude_defaults=True, exclude={"certificate", "due"}):
        yield "Flow meter", _listed(meter)
    for name, side in (("Supply", installation.supply_side), ("Return", installation.return_side)):
        yield f"{name} pipe", _pipe(side.pipe)
        yield f"{name} sensor", f"{_sensor(side.sensor)}; {_surface(side.surface)}"
    yield "Fluid", f"{installation.fluid or 'water'}, at {installation.pressure_bar:g} bar"
    if installation.in_place:
        yield "Calibrated in place", _listed(installation.in_place.model_dump(exclude_defaults=True))
    yield "Gap limit", f"{installation.max_gap_s:g} s"
    if terms := installation.budget.model_dump(exclude_defaults=True):
        yield "Own budget terms", _listed(terms)


def _listed(settings: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} ({_listed(value)})" if isinstance(value, dict) else f"{key} = {value}"
        for key, value in settings.items()
    )


def _pipe(pipe: Pipe | None) -> str:
    if pipe is None:
        return "not given"
    size = f"{pipe.outside_m * 1000:.1f} × {pipe.wall_mm:g} mm"
    return f"{size}, bore {pipe.bore_m * 1000:.1f} mm, wall {pipe.conductivity_w_mk:g} W/(m·K)"


def _sensor(sensor: Sensor) -> str:
    return _listed(sensor.model_dump(exclude_defaults=True, exclude={"certificate", "due"})) or "standard curve"


def _surface(surface: Surface | None) -> str:
    if surface is None:
        return "taken as the water's temperature"
    ambient = f"from {surface.ambient_c}" if isinstance(surface.ambient_c, str) else f"{surface.ambient_c:g} °C"
    return (
        f"on the surface, under {surface.insulation_mm:g} mm of insulation at {surface.insulation_w_mk:g} W/(m·K), "
        f"on {surface.paste_mm:g} mm of paste at {surface.paste_conductivity_w_mk:g} W/(m·K); ambient {ambient}; "
        f"response {surface.response_s:g} s; contact ±{surface.contact_percent or 0:g} %"
    )
