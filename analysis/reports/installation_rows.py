"""An installation's settings in words."""

from collections.abc import Iterator
from typing import Any

from ...models import Installation, Pipe, Sensor, Surface
from ...models.instruments.in_place import CORRELATIONS
from ...ui import Phrase, Words, phrase

_ELSEWHERE = {"certificate", "due"}


def installation_rows(installation: Installation, t: Words) -> Iterator[tuple[str, str]]:
    if hasattr(installation, "flow"):
        channels = (f"{t(f'key {role}')} {getattr(installation, role)}" for role in ("flow", "supply", "return_"))
        yield t("channels"), ", ".join(channels)
    yield from mounting_rows(installation, t)
    if meter := installation.flow_meter.model_dump(exclude_defaults=True, exclude=_ELSEWHERE):
        yield t("flow meter"), _listed(meter, t)
    fluid, bar = installation.fluid, f"{installation.pressure_bar:g}"
    kind = "water" if fluid is None else "table" if fluid.table else fluid.kind
    yield (
        t("fluid"),
        t(f"fluid {kind}", bar=bar, share=f"{fluid.glycol_percent:.3g}" if fluid and fluid.is_glycol else ""),
    )
    if installation.in_place:
        yield (
            t("in place"),
            _listed(installation.in_place.model_dump(exclude_defaults=True, exclude=set(CORRELATIONS[1:])), t),
        )
    yield t("gap limit"), t.figure(f"{installation.max_gap_s:g} s")
    if terms := installation.budget.model_dump(exclude_defaults=True):
        own = terms.pop("extra", {})
        yield t("own terms"), ", ".join(f"{t.term(name)} ({_listed(one, t)})" for name, one in (terms | own).items())


def mounting_rows(installation: Installation, t: Words) -> Iterator[tuple[str, str]]:
    yield t("flow sensor"), t(f"flow sensor in {installation.flow_sensor_in}", run=f"{installation.straight_run_d:g}")
    for name, side in (("supply", installation.supply_side), ("return", installation.return_side)):
        yield t(f"{name} pipe"), _pipe(side.pipe, t)
        yield t(f"{name} sensor"), f"{_sensor(side.sensor, t)}; {_surface(side.surface, t)}"


def _listed(settings: dict[str, Any], t: Words) -> str:
    def spelt(value: Any) -> str:
        if isinstance(value, dict):
            return _listed(value, t)
        if isinstance(value, list | tuple):
            return "; ".join(" → ".join(map(spelt, pair)) for pair in value)
        return t.otherwise(f"value {value}", value) if isinstance(value, str) else t.figure(f"{value:.10g}")

    return ", ".join(t.text(f"key {key}").format(spelt(value)) for key, value in settings.items() if value is not None)


def _pipe(pipe: Pipe | None, t: Words) -> str:
    if pipe is None:
        return t("not given")
    size = f"{pipe.outside_m * 1000:.1f} × {pipe.wall_mm:g}"
    return t("pipe", size=size, bore=f"{pipe.bore_m * 1000:.1f}", conductivity=f"{pipe.conductivity_w_mk:g}")


def _sensor(sensor: Sensor, t: Words) -> str:
    return _listed(sensor.model_dump(exclude_defaults=True, exclude=_ELSEWHERE), t) or t("standard curve")


def _surface(surface: Surface | None, t: Words) -> str:
    if surface is None:
        return t("in the water")
    names = ("insulation_mm", "insulation_w_mk", "paste_mm", "paste_conductivity_w_mk")
    sizes = {name: f"{getattr(surface, name):g}" for name in names}
    ambient = surface.ambient_c if isinstance(surface.ambient_c, str) else f"{surface.ambient_c:g} °C"
    more = {"ambient": ambient, "response": f"{surface.response_s:g}", "contact": _contact(surface)}
    return t("on the surface", **sizes, **more)


def _contact(surface: Surface) -> Phrase:
    loss, half_width = (f"{100 * share:.3g}" for share in surface.contact)
    if surface.loss_u_percent is not None:
        return phrase("contact measured", loss=loss, u95=f"{2 * surface.loss_u_percent:.2g}")
    return phrase(f"contact {surface.mounting or 'not stated'}", loss=loss, half_width=half_width)
