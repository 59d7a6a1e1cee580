"""What `correct` shows of one correction, as text and as JSON."""

from typing import Any
from zoneinfo import ZoneInfo

from ..config import format_iso, to_datetime
from ..models.rounding import format_energy
from ..storage.accounting import Correction
from ..storage.store import Period
from .common import echo, localize_times, make_console, make_table

_DAYS_SHOWN = 40


def correction_as_dict(correction: Correction, periods: list[tuple[Period, Period]]) -> dict[str, Any]:
    """Return a correction with the closed periods that it changes, as `--json` prints it."""
    return {
        "point": correction.setup.name,
        "start": format_iso(correction.start_ms),
        "end": format_iso(correction.end_ms),
        "before": correction.before.as_dict(),
        "after": correction.after.as_dict(),
        "periods": [
            {
                "span": old.span,
                "start": format_iso(old.start_ms),
                "before": old.totals.as_dict(),
                "after": new.totals.as_dict(),
            }
            for old, new in periods
        ],
    }


def print_correction(correction: Correction, periods: list[tuple[Period, Period]], zone: ZoneInfo) -> None:
    """Print a correction's point and time, and the heat of each day and of the whole before and after it."""
    before, after = correction.before, correction.after
    times = f"{format_iso(correction.start_ms)} to {format_iso(correction.end_ms)}"
    echo(f"{correction.setup.name}: {localize_times(times, zone.key)}")
    days = [
        (f"{to_datetime(old.start_ms, zone):%Y-%m-%d}", old.totals, new.totals)
        for old, new in periods
        if old.span == "day"
    ]
    rows = make_table("", ">Old", ">New", ">Change")
    for label, old, new in [*days[:_DAYS_SHOWN], ("Heat in this time", before, after)]:
        change = f"{100 * (new.heat_kwh / old.heat_kwh - 1):+.2f} %" if old.heat_kwh else ""
        rows.add_row(
            f"  {label}", *(format_energy(totals.heat_kwh, totals.heat_u95_kwh) for totals in (old, new)), change
        )
    if before.cooling_kwh or after.cooling_kwh:
        rows.add_row(
            "  Cooling", *(format_energy(totals.cooling_kwh, totals.cooling_u95_kwh) for totals in (before, after))
        )
    make_console().print(rows)
    if len(days) > _DAYS_SHOWN:
        echo(f"  Those are the first {_DAYS_SHOWN} of {len(days)} days; --json lists all.")
