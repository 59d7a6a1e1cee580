"""A balance in words and as JSON."""

from collections.abc import Mapping
from typing import Any

from ..config import iso
from ..models.operation.balance import WITHOUT_TERMS, acts_on
from ..models.rounding import energy, percent_down
from ..storage.balances import Balance, Part
from .translations import Phrase, phrase

_SHORT_S = 7 * 86_400  # over less, what the network's water has stored or given back can pass for a loss


def balance_text(balance: Balance) -> str:
    return energy(balance.sum.kwh, balance.sum.u95_kwh)


def balance_sentences(balance: Balance) -> list[Phrase]:
    said = [phrase("balance hours", hours=balance.hours, percent=percent_down(balance.share))]
    added_kwh = sum(one.coefficient * one.own.kwh for one in balance.parts if one.coefficient > 0)
    if balance.is_difference and added_kwh:
        percent, u95 = (f"{100 * kwh / abs(added_kwh):z.1f}" for kwh in (balance.sum.kwh, balance.sum.u95_kwh))
        said.insert(0, phrase("balance share", percent=percent, u95=u95))
    if balance.is_difference and not balance.is_significant:
        said += [phrase("balance within"), _remedy(balance)]
    elif balance.is_difference and balance.sum.kwh * added_kwh < 0:
        said.append(phrase("balance negative"))
    for one in balance.parts:
        if one.totals.is_cooling and not all(other.totals.is_cooling for other in balance.parts):
            said.append(phrase("balance cooling", point_name=_title(balance, one)))
        if one.totals.has_reverse_flow:
            said.append(phrase("balance reverse", point_name=_title(balance, one)))
    if balance.is_difference and balance.measured_s < _SHORT_S:
        said.append(phrase("balance short"))
    if WITHOUT_TERMS in balance.sum.budget_kwh:
        said.append(phrase("balance without terms"))
    return said


def _remedy(balance: Balance) -> Phrase:
    """For the part of the chain that has the largest share of the variance."""
    variances_kwh2: dict[str, float] = {}
    for term, kwh in balance.sum.budget_kwh.items():
        part = term if term == WITHOUT_TERMS else acts_on(term)
        variances_kwh2[part] = variances_kwh2.get(part, 0) + kwh**2
    part = max(variances_kwh2, key=lambda one: variances_kwh2[one], default="power")
    concerned = [one for one in balance.parts if part != WITHOUT_TERMS or part in one.own.budget_kwh]
    largest = max(concerned, key=lambda one: abs(one.coefficient) * one.own.u95_kwh)
    return phrase(f"narrow {part}", point_name=_title(balance, largest))


def _title(balance: Balance, part: Part) -> str:
    is_one_site = all(one.name.site == part.name.site for one in balance.parts)
    return part.name.point if is_one_site else str(part.name)


def balance_as_dict(balance: Balance) -> dict[str, Any]:
    variance_kwh2 = sum(kwh**2 for kwh in balance.sum.budget_kwh.values())
    return {
        "heat_kwh": balance.sum.kwh,
        "heat_u95_kwh": balance.sum.u95_kwh,
        "is_significant": balance.is_significant,
        "has_safe_u95": WITHOUT_TERMS in balance.sum.budget_kwh,
        "start": iso(balance.period_ms[0]),
        "end": iso(balance.period_ms[1]),
        "hours": balance.hours,
        "share_measured": balance.share,
        "parts": [
            {
                **one.name._asdict(),
                "coefficient": one.coefficient,
                "heat_kwh": one.own.kwh,
                "heat_u95_kwh": one.own.u95_kwh,
                "hours_measured": one.whole_hours,
            }
            for one in balance.parts
        ],
        "budget": [
            {"name": name, "u_kwh": kwh, "share": kwh**2 / variance_kwh2}
            for name, kwh in balance.sum.budget_kwh.items()
        ],
        "text": balance_text(balance),
        "notes": balance_sentences(balance),
    }


def balances_as_dict(balances: Mapping[str, Balance | str]) -> dict[str, dict[str, Any]]:
    """One that cannot be drawn up has only an `error`."""
    return {title: {"error": one} if isinstance(one, str) else balance_as_dict(one) for title, one in balances.items()}
