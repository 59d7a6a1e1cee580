"""The fields of an hour or day that InfluxDB can add up, and turning their sums back into totals and figures.

Uncertainties and means cannot be added. So each line also carries what they are made of: every term of the budget in
kWh, and temperatures weighted by volume or time.
"""

import math
import re
from collections.abc import Mapping

from ...models import Totals
from ...models.operation.figures import Figures
from ...models.uncertainty.budget import TERM_TITLES
from ..accounting import Slice

_TOTALS_FIELDS = (
    *("heat_kwh", "cooling_kwh", "volume_m3", "reverse_volume_m3", "estimated_kwh", "estimated_u95_kwh", "missing_s"),
    *("heat_sampling_kwh2", "cooling_sampling_kwh2"),
)
_FIGURES_FIELDS = ("supply_c_m3", "return_c_m3", "outdoor_c_s", "outdoor_s")
_TERM_FIELD = r"(heat|cooling)_term_(\w+)_kwh"
# Regular expressions for the fields that InfluxDB is asked to add up, in groups that each make one query.
SUM_GROUPS = (
    *(rf"(heat|cooling)_term_{initials}\w*_kwh" for initials in ("[i-o]", "[a-h]", "[^a-o]")),
    "|".join(("means_volume_m3", *_FIGURES_FIELDS)),
    "heat_kwh|cooling_kwh|volume_m3|reverse_volume_m3",
    "estimated_kwh|estimated_u95_kwh|heat_sampling_kwh2|cooling_sampling_kwh2",
    "samples|hours_above_capacity|hours_judged",
)
ADDITIVE_FIELD_PATTERN = "|".join((*SUM_GROUPS, "measured_s", "missing_s"))


def sum_fields(period: Slice, recorded_s: float) -> dict[str, float]:
    """Return the additive fields that a period's line has beyond its totals and figures.

    `recorded_s` is the part of the period in which the point existed. Most zeros are left out, except in a corrected
    period: InfluxDB merges fields, so a value that the correction has ended must be written over.
    """
    totals, figures = period.totals, period.figures
    fields = {
        "length_s": (period.end_ms - period.start_ms) / 1000,
        "measured_s": max(recorded_s - totals.missing_s, 0),
        "means_volume_m3": figures.volume_m3,
    }
    for name in _FIGURES_FIELDS:
        value = getattr(figures, name)
        if value or period.uncorrected:
            fields[name] = value
    for kind in ("heat", "cooling"):
        terms_kwh = getattr(totals, f"{kind}_terms_kwh")
        if period.uncorrected:
            terms_kwh = dict.fromkeys((*TERM_TITLES, *period.uncorrected.terms), 0.0) | terms_kwh
        for term, term_kwh in terms_kwh.items():
            # A site's own term may have any name, so two can end up in one field.
            safe_term = re.sub(r"[^A-Za-z0-9]", "_", term) or "_"
            name = f"{kind}_term_{safe_term}_kwh"
            fields[name] = math.hypot(fields[name], term_kwh) if name in fields else term_kwh
        variance_kwh2 = getattr(totals, f"{kind}_sampling_kwh2")
        if variance_kwh2 or period.uncorrected:
            fields[f"{kind}_sampling_kwh2"] = variance_kwh2
    return fields


def totals_from_fields(fields: Mapping[str, float]) -> Totals:
    """Return the totals that these fields stand for. They are those of one line, or the sums of several."""
    terms_kwh: dict[str, dict[str, float]] = {"heat": {}, "cooling": {}}
    for name, value in fields.items():
        if value and (match := re.fullmatch(_TERM_FIELD, name)):
            kind, term = match.groups()
            terms_kwh[kind][term] = value
    return Totals(
        **{name: fields.get(name, 0.0) for name in _TOTALS_FIELDS},
        samples=round(fields.get("samples", 0)),
        invalid_samples=0,
        voided_s={},
        heat_terms_kwh=terms_kwh["heat"],
        cooling_terms_kwh=terms_kwh["cooling"],
    )


def figures_from_fields(fields: Mapping[str, float]) -> Figures:
    """Return the figures that these fields stand for, without the peaks, which cannot be added."""
    totals = totals_from_fields(fields)
    measured_s = fields.get("measured_s", 0.0)
    volume_m3 = fields.get("means_volume_m3", 0.0)
    share = volume_m3 / totals.volume_m3 if totals.volume_m3 else 0  # of the volume that the means cover
    heat_kwh = share * totals.heat_kwh
    cooling_kwh = share * totals.cooling_kwh
    supply_c_m3, return_c_m3, outdoor_c_s, outdoor_s = (fields.get(name, 0.0) for name in _FIGURES_FIELDS)
    return Figures(measured_s, heat_kwh, cooling_kwh, volume_m3, supply_c_m3, return_c_m3, outdoor_c_s, outdoor_s)
