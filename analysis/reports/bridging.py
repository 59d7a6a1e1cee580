"""Pairing a reading with our totals, although it was taken a little before the first sample or after the last."""

from dataclasses import replace

from ...models import Totals
from ...models.uncertainty.term import ROOT_3
from ...storage.store import TimedTotals

BRIDGED_TERM = "bridged"
# The longest time to bridge, as a share of the recording. It is less if two readings lie inside and would do.
_MAX_NEEDED_SHARE, _MAX_OPTIONAL_SHARE = 0.25, 0.02


def bridged_totals(first: TimedTotals, last: TimedTotals, time_ms: int, is_needed: bool) -> Totals | None:
    """Return our running totals at a time outside the recording, or None if that is too far from it.

    The time in between gets the recording's mean power and flow, within ±100 %.
    """
    edge = first if time_ms < first.time_ms else last
    span_ms = last.time_ms - first.time_ms
    whole = last.totals - first.totals
    measured_ms = span_ms - 1000 * whole.missing_s
    if abs(time_ms - edge.time_ms) >= (_MAX_NEEDED_SHARE if is_needed else _MAX_OPTIONAL_SHARE) * measured_ms:
        return None
    added = Totals().toward(whole, (time_ms - edge.time_ms) / measured_ms)
    return edge.totals + replace(
        Totals(),
        heat_kwh=added.heat_kwh,
        cooling_kwh=added.cooling_kwh,
        volume_m3=added.volume_m3,
        heat_terms_kwh=added.heat_terms_kwh | {BRIDGED_TERM: added.heat_kwh / ROOT_3},
        cooling_terms_kwh=added.cooling_terms_kwh | {BRIDGED_TERM: added.cooling_kwh / ROOT_3},
    )
