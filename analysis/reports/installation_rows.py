"""An installation's settings as rows of a label and a text, for the documents."""

from collections.abc import Iterator
from typing import Any

from ...models import Installation, Pipe, Sensor, Surface
from ...models.instruments.in_place import CORRELATION_KEYS
from ...models.materials.pipe import CORRODING_MATERIALS
from ...ui import Phrase, Translator, phrase

# Calibrations have a table of their own, and the last two keys only guide the checks.
_LEFT_OUT = {"serial", "certificate", "due", "renewal_s", "fault_values_c"}


def installation_rows(installation: Installation, t: Translator) -> Iterator[tuple[str, str]]:
    """Yield the rows that describe a whole installation: channels, mounting, flow meter, fluid and restated terms."""
    if hasattr(installation, "flow"):
        channels = (f"{t(f'key {role}')} {getattr(installation, role)}" for role in ("flow", "supply", "return_"))
        yield t("channels"), ", ".join(channels)
    yield from mounting_rows(installation, t)
    if meter := installation.flow_meter.model_dump(exclude_defaults=True, exclude={*_LEFT_OUT, "zero_stability_m_s"}):
        yield t("flow meter"), _describe_settings(meter, t)
    fluid, bar = installation.fluid, f"{installation.pressure_bar:g}"
    if fluid is None:
        kind = "water"
    elif fluid.table:
        kind = "table"
    else:
        kind = fluid.kind
    yield (
        t("fluid"),
        t(f"fluid {kind}", bar=bar, share=f"{fluid.glycol_percent:.3g}" if fluid and fluid.is_glycol else ""),
    )
    if installation.in_place:
        yield (
            t("in place"),
            _describe_settings(
                installation.in_place.model_dump(
                    exclude_defaults=True, exclude={*CORRELATION_KEYS[1:], "sensor_curves"}
                ),
                t,
            ),
        )
    yield t("gap limit"), t.localize_numbers(f"{installation.max_gap_s:g} s")
    if terms := installation.budget.model_dump(exclude_defaults=True):
        extra_terms = terms.pop("extra", {})
        yield (
            t("own terms"),
            ", ".join(
                f"{t.term_title(name)} ({_describe_settings(term, t)})" for name, term in (terms | extra_terms).items()
            ),
        )


def mounting_rows(installation: Installation, t: Translator) -> Iterator[tuple[str, str]]:
    """Yield the rows that describe the pipes, and how the sensors are mounted on them."""
    yield t("flow sensor"), t(f"flow sensor in {installation.flow_sensor_in}", run=f"{installation.straight_run_d:g}")
    if pipe := installation.flow_pipe:
        is_open = pipe.inside is None and pipe.material in CORRODING_MATERIALS
        yield t("inside"), t(f"inside {'not stated' if is_open else pipe.inside or 'clean'}")
        meter = installation.flow_meter
        is_stated = "zero_stability_m_s" in meter.model_fields_set
        yield t("zero"), t.localize_numbers(f"±{meter.zero_stability_m_s:g} m/s") if is_stated else t("zero not stated")
    for name, side in (("supply", installation.supply_side), ("return", installation.return_side)):
        yield t(f"{name} pipe"), _describe_pipe(side.pipe, t)
        yield t(f"{name} sensor"), f"{_describe_sensor(side.sensor, t)}; {_describe_surface(side.surface, t)}"


def _describe_settings(settings: dict[str, Any], t: Translator) -> str:
    """List the settings that are not None, each in the wording of its key."""

    def format_value(value: Any) -> str:
        if isinstance(value, dict):
            return _describe_settings(value, t)
        if isinstance(value, list | tuple):
            return "; ".join(" → ".join(map(format_value, pair)) for pair in value)
        return t.text_or(f"value {value}", value) if isinstance(value, str) else t.localize_numbers(f"{value:.10g}")

    return ", ".join(
        t.raw_text(f"key {key}").format(format_value(value)) for key, value in settings.items() if value is not None
    )


def _describe_pipe(pipe: Pipe | None, t: Translator) -> str:
    if pipe is None:
        return t("not given")
    size = f"{pipe.outside_m * 1000:.1f} × {pipe.wall_mm:g}"
    return t("pipe", size=size, bore=f"{pipe.bore_m * 1000:.1f}", conductivity=f"{pipe.conductivity_w_mk:g}")


def _describe_sensor(sensor: Sensor, t: Translator) -> str:
    return _describe_settings(sensor.model_dump(exclude_defaults=True, exclude=_LEFT_OUT), t) or t("standard curve")


def _describe_surface(surface: Surface | None, t: Translator) -> str:
    if surface is None:
        return t("in the water")
    names = ("insulation_mm", "insulation_w_mk", "paste_mm", "paste_conductivity_w_mk")
    sizes = {name: f"{getattr(surface, name):g}" for name in names}
    ambient = surface.ambient_c if isinstance(surface.ambient_c, str) else f"{surface.ambient_c:g} °C"
    details = {"ambient": ambient, "response": f"{surface.response_s:g}", "contact": _describe_contact(surface)}
    has_no_paste = surface.mounting == "dry"
    return t("on the dry surface" if has_no_paste else "on the surface", **sizes, **details)


def _describe_contact(surface: Surface) -> Phrase:
    loss, half_width = (f"{100 * share:.3g}" for share in surface.contact)
    if surface.loss_u_percent is not None:
        return phrase("contact measured", loss=loss, u95=f"{2 * surface.loss_u_percent:.2g}")
    return phrase(f"contact {surface.mounting or 'not stated'}", loss=loss, half_width=half_width)
