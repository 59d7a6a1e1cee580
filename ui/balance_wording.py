"""A balance, which is a sum or difference of points, as sentences and as JSON."""

from collections.abc import Mapping
from typing import Any

from ..config import Window, format_iso
from ..models.operation.balance import WITHOUT_TERMS, term_acts_on
from ..models.operation.billed_heat import BILLING_TERMS
from ..models.rounding import format_energy, format_percent_down
from ..storage.balances import Balance, BalancePart
from .billing_wording import billed_part_as_dict, billing_sentences
from .translations import Phrase, phrase

# In less than a week, heat that the network's water stores or releases can look like a loss. A week may lack the hour
# that summer time skips.
_WEEK_S = 167 * 3600


def balance_text(balance: Balance) -> str:
    """Format the balance's energy with its expanded uncertainty."""
    return format_energy(balance.sum.kwh, balance.sum.u95_kwh)


def balance_sentences(balance: Balance) -> list[Phrase]:
    """Return the sentences that explain a balance: how much time it covers, and what limits its meaning."""
    key = "billing hours" if balance.billed_parts else "balance hours"
    sentences = [phrase(key, hours=balance.common_hours, percent=format_percent_down(balance.covered_share))]
    added_kwh = balance.added_kwh
    if balance.is_difference and added_kwh:
        percent, u95 = (f"{100 * kwh / abs(added_kwh):z.1f}" for kwh in (balance.sum.kwh, balance.sum.u95_kwh))
        sentences.insert(0, phrase("balance share", percent=percent, u95=u95))
    if balance.is_difference and not balance.is_significant:
        sentences += [phrase("balance within"), _remedy(balance)]
    elif balance.is_difference and balance.sum.kwh * added_kwh < 0:
        sentences.append(phrase("balance negative"))
    is_all_cooling = all(part.totals.is_cooling for part in balance.parts)
    for part in balance.parts:
        if part.totals.is_cooling and not is_all_cooling:
            sentences.append(phrase("balance cooling", point_name=_part_name(balance, part)))
        if part.totals.has_reverse_flow:
            sentences.append(phrase("balance reverse", point_name=_part_name(balance, part)))
    is_short = (balance.period_ms[1] - balance.period_ms[0]) / 1000 < _WEEK_S or balance.measured_s < _WEEK_S / 2
    if balance.is_difference and is_short:
        sentences.append(phrase("balance short"))
    if WITHOUT_TERMS in balance.sum.budget_kwh:
        sentences.append(phrase("balance without terms"))
    return sentences + billing_sentences(balance)


def _remedy(balance: Balance) -> Phrase:
    """Return advice on narrowing the uncertainty, for the group of terms with the largest share of the variance."""
    variances_kwh2: dict[str, float] = {}
    for term, kwh in balance.sum.budget_kwh.items():
        group = term if term in (WITHOUT_TERMS, *BILLING_TERMS) else term_acts_on(term)
        variances_kwh2[group] = variances_kwh2.get(group, 0) + kwh**2
    group = max(variances_kwh2, key=lambda name: variances_kwh2[name], default="power")
    if group in BILLING_TERMS or not balance.parts:
        return phrase("narrow billing")
    concerned = [part for part in balance.parts if group != WITHOUT_TERMS or group in part.heat.budget_kwh]
    largest = max(concerned, key=lambda part: abs(part.coefficient) * part.heat.u95_kwh)
    return phrase(f"narrow {group}", point_name=_part_name(balance, largest))


def _part_name(balance: Balance, part: BalancePart) -> str:
    """Return the name of a part's point, with its site only if the balance spans several sites."""
    is_one_site = all(other.name.site == part.name.site for other in balance.parts)
    return part.name.point if is_one_site else str(part.name)


def balance_as_dict(balance: Balance) -> dict[str, Any]:
    """Return the balance as `--json` prints it."""
    variance_kwh2 = sum(kwh**2 for kwh in balance.sum.budget_kwh.values())
    meters = [billed_part_as_dict(part, Window(*balance.period_ms)) for part in balance.billed_parts]
    return {
        "heat_kwh": balance.sum.kwh,
        "heat_u95_kwh": balance.sum.u95_kwh,
        "is_significant": balance.is_significant,
        "has_safe_u95": WITHOUT_TERMS in balance.sum.budget_kwh,
        "start": format_iso(balance.period_ms[0]),
        "end": format_iso(balance.period_ms[1]),
        "hours": balance.common_hours,
        "share_measured": balance.covered_share,
        "parts": [
            {
                **part.name._asdict(),
                "coefficient": part.coefficient,
                "heat_kwh": part.heat.kwh,
                "heat_u95_kwh": part.heat.u95_kwh,
                "hours_measured": part.measured_hours,
            }
            for part in balance.parts
        ],
        "budget": [
            {"name": name, "u_kwh": kwh, "share": kwh**2 / variance_kwh2}
            for name, kwh in balance.sum.budget_kwh.items()
        ],
        "text": balance_text(balance),
        "notes": balance_sentences(balance),
        **({"billing_meters": meters} if meters else {}),
    }


def balances_as_dict(balances: Mapping[str, Balance | str]) -> dict[str, dict[str, Any]]:
    """Return the balances as `--json` prints them. One that could not be computed has only an `error`."""
    return {
        title: {"error": result} if isinstance(result, str) else balance_as_dict(result)
        for title, result in balances.items()
    }
