"""Rounding and formatting of results. A value with an uncertainty is stated as the GUM asks (JCGM 100, 7.2.6)."""

import math

import numpy as np

from .spec import Floats


def decimal_places(u95: float) -> int:
    """Return the decimal place of an uncertainty's second significant digit. It is negative from 100 up."""
    return 1 - int(f"{u95:.1e}".partition("e")[2]) if u95 > 0 and math.isfinite(u95) else 0


def format_fixed(value: float, places: int) -> str:
    """Format a value to this decimal place, which may be negative. The result is never "-0"."""
    return f"{round(value, places) + 0.0:.{max(places, 0)}f}"


def format_with_u95(value: float, u95: float, unit: str = "") -> str:
    """Format a value ± U, with U to two significant digits and the value to the same place."""
    if not u95:
        return f"{value:.6g} {unit}".strip()
    places = decimal_places(u95)
    return f"{format_fixed(value, places)} ± {format_fixed(u95, places)} {unit}".strip()


def format_energy(kwh: float, u95_kwh: float) -> str:
    """Format an energy ± U, in kWh, or in MWh from 10 MWh on."""
    return (
        format_with_u95(kwh / 1000, u95_kwh / 1000, "MWh")
        if abs(kwh) >= 10_000
        else format_with_u95(kwh, u95_kwh, "kWh")
    )


def format_duration(seconds: float) -> str:
    """Format a duration in the largest of d, h, min and s of which it holds at least two."""
    for unit, size_s, from_s in (("d", 86_400, 172_800), ("h", 3600, 7200), ("min", 60, 120)):
        if seconds >= from_s:
            return f"{seconds / size_s:.1f} {unit}"
    return f"{seconds:.3g} s"


def format_percent_down(share: float) -> str:
    """Format a share as a percentage, rounded down to 0.1 so that a period with a gap never reads as 100."""
    return f"{math.floor(1000 * share + 1e-3) / 10:g}"


def decimal_step(values: Floats, coarsest: float = 1.0) -> float:
    """Return the largest power of ten, up to `coarsest`, that all these values are multiples of."""
    step = coarsest
    while step > 1e-7 and np.abs(values / step - np.round(values / step)).max(initial=0) > 1e-3:
        step /= 10
    return step


def format_count(count: int, noun: str) -> str:
    """Format a count with its noun, in the plural unless the count is 1."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
