"""The fields of an hour or day that InfluxDB can add up, and what their sums stand for."""

import math
import re
from collections.abc import Mapping

from ...models import Totals
from ...models.operation.figures import Figures
from ...models.uncertainty.budget import TITLES
from ..accounting import Slice

_OF_TOTALS = (
    *("heat_kwh", "cooling_kwh", "volume_m3", "reverse_volume_m3", "estimated_kwh", "estimated_u95_kwh", "missing_s"),
    *("heat_sampling_kwh2", "cooling_sampling_kwh2"),
)
_OF_FIGURES = ("supply_c_m3", "return_c_m3", "outdoor_c_s", "outdoor_s")
_OTHERS = ("samples", "measured_s", "missing_before_s", "means_volume_m3", "hours_above_capacity", "hours_judged")
_TERM = r"(heat|cooling)_term_(\w+)_kwh"
# Patterns for their names, in groups of about equal size.
ADDITIVE = (
    *("|".join(names) for names in (_OF_TOTALS[:4], _OF_TOTALS[4:], _OF_FIGURES, _OTHERS)),
    *(rf"(heat|cooling)_term_{initials}\w*_kwh" for initials in ("[a-h]", "[i-o]", "[^a-o]")),
)


def sum_fields(one: Slice, recorded_s: float) -> dict[str, float]:
    """Those beyond the totals and the figures. `recorded_s` is the part of it in which the point existed."""
    totals, figures = one.totals, one.figures
    fields = {"length_s": (one.end_ms - one.start_ms) / 1000, "measured_s": max(recorded_s - totals.missing_s, 0)}
    fields["means_volume_m3"] = figures.volume_m3
    fields |= {name: value for name in _OF_FIGURES if (value := getattr(figures, name)) or one.uncorrected}
    for kind in ("heat", "cooling"):
        terms_kwh = getattr(totals, f"{kind}_terms_kwh")
        if one.uncorrected:  # InfluxDB merges fields, so a term that a correction has ended must be written over
            terms_kwh = dict.fromkeys((*TITLES, *one.uncorrected.terms), 0.0) | terms_kwh
        for term, kwh in terms_kwh.items():
            name = f"{kind}_term_{re.sub(r'[^A-Za-z0-9]', '_', term) or '_'}_kwh"  # a site's own may have any name
            fields[name] = math.hypot(fields[name], kwh) if name in fields else kwh
        if (variance_kwh2 := getattr(totals, f"{kind}_sampling_kwh2")) or one.uncorrected:
            fields[f"{kind}_sampling_kwh2"] = variance_kwh2
    return fields


def totals_in(sums: Mapping[str, float]) -> Totals:
    """Of one line, or of the sums of several."""
    terms_kwh: dict[str, dict[str, float]] = {"heat": {}, "cooling": {}}
    for name, kwh in sums.items():
        if kwh and (found := re.fullmatch(_TERM, name)):
            terms_kwh[found[1]][found[2]] = kwh
    return Totals(
        **{name: sums.get(name, 0.0) for name in _OF_TOTALS},
        samples=round(sums.get("samples", 0)),
        invalid_samples=0,
        heat_terms_kwh=terms_kwh["heat"],
        cooling_terms_kwh=terms_kwh["cooling"],
    )


def figures_in(sums: Mapping[str, float]) -> Figures:
    """Without the peaks."""
    totals, volume_m3 = totals_in(sums), sums.get("means_volume_m3", 0.0)
    share = volume_m3 / totals.volume_m3 if totals.volume_m3 else 0
    plain = sums.get("measured_s", 0.0), share * totals.heat_kwh, share * totals.cooling_kwh, volume_m3
    supply_c_m3, return_c_m3, outdoor_c_s, outdoor_s = (sums.get(name, 0.0) for name in _OF_FIGURES)
    return Figures(*plain, supply_c_m3, return_c_m3, outdoor_c_s, outdoor_s)
