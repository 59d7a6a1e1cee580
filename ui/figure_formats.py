"""A period's totals and figures as text, the same in the terminal, on the status page and in a report."""

from collections.abc import Mapping, Sequence
from datetime import datetime, tzinfo
from typing import Any, NamedTuple

from ..models.operation.figures import PEAK_NAMES
from ..models.rounding import format_duration, format_energy, format_with_u95
from .translations import Translator

_ENGLISH = Translator("en")
TOTAL_LABELS = {
    "heat": "Heat",
    "cooling": "Cooling",
    "estimated": "Estimated in gaps",
    "volume": "Volume",
    "missing": "Missing",
}
FIGURE_LABELS = {
    "t_supply_mean_c": "Mean supply",
    "t_return_mean_c": "Mean return",
    "delta_t_mean_k": "Mean Δt",
    "m3_per_mwh": "Water per MWh",
    "excess_volume_m3": "Excess volume",
    "peak_15min": "Peak power, 15 min",
    "peak_60min": "Peak power, 60 min",
    "hours_above_capacity": "Above the capacity",
    "peak_flow_15min": "Peak flow, 15 min",
    "peak_flow_60min": "Peak flow, 60 min",
    "t_outdoor_mean_c": "Mean outdoor",
}
_MAIN_ROWS = ("heat", "cooling", "estimated", "missing", "t_return_mean_c", "delta_t_mean_k", "peak_60min")
_FORMATS = {
    "t_supply_mean_c": "{:.1f} °C",
    "t_return_mean_c": "{:.1f} °C",
    "delta_t_mean_k": "{:.1f} K",
    "m3_per_mwh": "{:.1f} m³",
    "excess_volume_m3": "{:+z.1f} m³",
    "t_outdoor_mean_c": "{:z.1f} °C",
}


class FigureText(NamedTuple):
    """A formatted total or figure."""

    text: str
    time: str | None = None  # when a peak's window began


class PeriodRow(NamedTuple):
    """One total or figure, as a row of a table whose columns are periods."""

    label: str
    cells: list[FigureText]  # one for each period
    is_main: bool  # the page shows the others only on request


def figure_texts(values: Mapping[str, Any], t: Translator = _ENGLISH) -> dict[str, FigureText]:
    """Format the figures that are known, in the order of `FIGURE_LABELS`, with their words in the language of `t`."""
    texts = {name: FigureText(form.format(values[name])) for name, form in _FORMATS.items() if values[name] is not None}
    if (judged := values["hours_judged"]) is not None:
        text = t("hours of", hours=values["hours_above_capacity"], judged=judged) if judged else t("not known")
        texts["hours_above_capacity"] = FigureText(text)
    for name, unit in PEAK_NAMES.values():
        if (value := values[f"{name}_{unit}"]) is not None:
            text = format_with_u95(value, values[f"{name}_u95_{unit}"] or 0, "kW" if unit == "kw" else "m³/h")
            if values[f"{name}_is_coarse"]:
                text += f" ({t('coarse')})"
            texts[name] = FigureText(text, values[f"{name}_time"])
    return {name: texts[name] for name in FIGURE_LABELS if name in texts}


def period_table(periods: Sequence[Mapping[str, Any]], zone: tzinfo, t: Translator = _ENGLISH) -> list[PeriodRow]:
    """Return the totals and figures of several periods side by side, translated and with local times."""

    def local(text: str, time: str | None) -> FigureText:
        return FigureText(
            t.localize_numbers(text), time and t.format_time(datetime.fromisoformat(time).astimezone(zone))
        )

    columns = [totals_texts(values) | figure_texts(values, t) for values in periods]
    return [
        PeriodRow(
            t.text_or(f"total {name}" if name in TOTAL_LABELS else name, label),
            [local(*column.get(name, FigureText("–"))) for column in columns],
            name in _MAIN_ROWS,
        )
        for name, label in (TOTAL_LABELS | FIGURE_LABELS).items()
        if any(name in column for column in columns)
    ]


def format_main_energy(
    totals: Mapping[str, Any], deciding_totals: Mapping[str, Any] | None = None, cooling_label: str = "cooling"
) -> str:
    """Format the heat, or the cooling if there was more of that.

    Cooling is prefixed with the word `cooling`. With `deciding_totals`, those totals decide which of the two is shown.
    """
    deciding = deciding_totals or totals
    if deciding["cooling_kwh"] > deciding["heat_kwh"]:
        return f"{cooling_label} {format_energy(totals['cooling_kwh'], totals['cooling_u95_kwh'])}"
    return format_energy(totals["heat_kwh"], totals["heat_u95_kwh"])


def totals_texts(totals: Mapping[str, Any]) -> dict[str, FigureText]:
    """Format a period's totals. Cooling and estimated energy are left out when they are zero."""
    kinds = (name for name in ("heat", "cooling", "estimated") if name == "heat" or totals[f"{name}_kwh"])
    texts = {name: format_energy(totals[f"{name}_kwh"], totals[f"{name}_u95_kwh"]) for name in kinds}
    volume_m3 = totals["volume_m3"]
    texts |= {
        "volume": f"{volume_m3:.{3 if volume_m3 < 100 else 1}f} m³",
        "missing": format_duration(round(totals["missing_s"], 3)),
    }
    return {name: FigureText(text) for name, text in texts.items()}
