"""The uncertainty budget of a point's power, as `heatclamp budget` and Python give it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..common.toml_files import read_toml
from ..config import load_site
from ..models import Installation, Totals
from ..models.assessment.load_case import Assessment, energy_improvements, typical_load
from ..models.assessment.premises import Premises, contact_advice, with_cautious_values
from ..models.rounding import format_with_u95

_IMPROVEMENTS_PRINTED = 3


@dataclass(frozen=True)
class PowerBudget:
    """The budget at one steady load. The field names are those of `budget --json`.

    Attributes
    ----------
    value, u95, u95_percent
        The power in kW, and its expanded uncertainty (k = 2) in kW and in percent.
    terms
        For each term its `name`, its standard uncertainty `u` in kW and `u_percent`, and its `share` of the variance.
    improvements
        Each `change` on site that would lower U, with the `u95_percent` after it. The best is first.
    premises, assumed, cautious_u95_percent
        What U takes for granted, and what it would be with cautious values for that.

    Examples
    --------
    >>> round(budget().u95_percent, 2)
    2.35
    """

    value: float
    unit: str
    u95: float
    u95_percent: float | None
    flow_m3h: float
    t_supply_c: float
    t_return_c: float
    terms: list[dict[str, Any]]
    improvements: list[dict[str, Any]]
    premises: list[dict[str, Any]]
    assumed: list[str]
    cautious_u95_percent: float | None
    warnings: list[str]

    def __str__(self) -> str:
        load = f"{self.flow_m3h:.4g} m³/h and {self.t_supply_c:.4g}/{self.t_return_c:.4g} °C"
        lines = [f"P = {format_with_u95(self.value, self.u95, 'kW')} at {load}"]
        terms = sorted((term for term in self.terms if term["u"]), key=lambda term: -term["u"])
        lines += [f"  {term['name']:26}u = {term['u']:.4f} kW {term['share']:7.1%} of the variance" for term in terms]
        best = self.improvements[:_IMPROVEMENTS_PRINTED]
        lines += [f"U falls to {each['u95_percent']:.2f} %: {each['change']}" for each in best]
        return "\n".join(lines + self.assumed + self.warnings)


def load_installation(site_file: Path | str, point: str | None = None) -> Installation:
    """Return the settings of one point of a site file, for `heat`, `Meter` or `budget`.

    Parameters
    ----------
    site_file
        The path of the site file.
    point
        The point's name, if the file has several.

    Returns
    -------
    Installation
        Its pipe, instruments, calibrations and budget. It has a gap limit only if the file states one.

    Raises
    ------
    InputError
        If the file is not valid, or has no such point.

    Examples
    --------
    >>> load_installation("examples/site.toml", "dryer").pipe.wall_mm
    2.9
    """
    setup = load_site(site_file).point(point)
    installation = setup.installation
    stated = installation.model_fields_set & Installation.model_fields.keys()
    if "max_gap_s" not in read_toml(Path(site_file))["points"][setup.name]:  # it then follows from the daemon's polls
        stated -= {"max_gap_s"}
    return Installation(**{name: getattr(installation, name) for name in stated})


def budget(
    installation: Installation | None = None,
    flow_m3h: float | None = None,
    t_supply_c: float | None = None,
    t_return_c: float | None = None,
) -> PowerBudget:
    """Return the uncertainty budget of the power at a steady load, and what would lower it.

    Parameters
    ----------
    installation
        The point's settings. Without it, this is the published reference case, at 15 m³/h and 90/85 °C.
    flow_m3h, t_supply_c, t_return_c
        The load, in m³/h and °C. With an installation, the default is 2.5 m/s at 90/60 °C.

    Returns
    -------
    PowerBudget

    Raises
    ------
    ValueError
        If the fluid would not be liquid, or the flow is not possible.

    Examples
    --------
    >>> round(budget(flow_m3h=15, t_supply_c=90, t_return_c=60).u95_percent, 2)
    2.03
    """
    case = Assessment(installation, *typical_load(installation)) if installation else Assessment()
    load = {"flow_m3h": flow_m3h, "t_supply_c": t_supply_c, "t_return_c": t_return_c}
    changes: dict[str, Any] = {name: float(value) for name, value in load.items() if value is not None}
    return power_budget(replace(case, **changes), Totals())


def power_budget(case: Assessment, last_day: Totals) -> PowerBudget:
    """Return the budget of a case. The improvements also cover what only the totals of the last day show."""
    improvements = case.improvements() + energy_improvements(last_day)
    values: dict[str, Any] = {
        "value": case.power_kw,
        "unit": "kW",
        "u95": case.u95_kw,
        "u95_percent": case.percent(case.u95_kw),
        "flow_m3h": case.flow_m3h,
        "t_supply_c": case.t_supply_c,
        "t_return_c": case.t_return_c,
        "terms": [
            {"name": term.name, "u_percent": case.percent(u_kw), "share": share, "u": u_kw}
            | {"distribution": term.size.distribution, "origin": term.size.origin, "basis": term.size.basis}
            for term, u_kw, share in case.lines
        ],
        "improvements": [
            improvement._asdict()
            for improvement in sorted(
                improvements, key=lambda improvement: improvement.u95_percent - improvement.before_percent
            )
        ],
        **_premises_as_dict(case),
        "warnings": list(contact_advice(case)),
    }
    return PowerBudget(**values)


def _premises_as_dict(case: Assessment) -> dict[str, Any]:
    """Return the premises that are not stated, each with the U that its cautious value alone gives, largest first."""
    premises = Premises(case.installation)
    entries: list[dict[str, Any]] = []
    for premise in premises.unstated:
        alone = replace(case, installation=with_cautious_values(case.installation, [premise]), is_published=False)
        entry = {"key": premise.key, "taken_as": premise.published, "cautious": premise.cautious}
        entries.append(entry | {"u95_percent": alone.percent(alone.u95_kw)})
    load = case.flow_m3h, case.t_supply_c, case.t_return_c
    caution = premises.caution(load, case.percent(case.u95_kw))
    return {
        "premises": sorted(entries, key=lambda entry: -(entry["u95_percent"] or 0)),
        "assumed": [caution.text] if caution else [],
        "cautious_u95_percent": caution and caution.u95_percent,
    }
