"""A point's state in words, the same in the terminal and on the page."""

from collections.abc import Mapping

from ..config.alarm_kinds import OF_LIMIT
from ..models import FLAGS
from ..models.operation.figures import Contract
from ..models.operation.limits import LIMITS
from ..storage.accounting import PointStatus, Standing
from .translations import phrase

_NOTABLY_MISSING_S = 900.0  # of today; a restart or an upgrade takes less


def broken_limits(alarms: Mapping[str, object], point: str) -> list[str]:
    return [limit for limit, kind in OF_LIMIT.items() if kind.key(point) in alarms]


def trouble(
    point: PointStatus, standing: Standing | None, contract: Contract | None, limits: list[str]
) -> tuple[int, list[str]]:
    """How grave its state is, from 0 to 3, and what there is to say of it. The contract is held against this month."""
    if point["polled"] is None:
        return 2, ["no sample yet"]
    breaches: list[str] = [LIMITS[limit].words for limit in limits]
    if contract and standing and (month := standing["this_month"]):
        if contract.is_missed_by(month["delta_t_mean_k"]):
            breaches.append(phrase("below target"))
        if hours := month["hours_above_capacity"]:
            breaches.append(phrase("above capacity", hours=hours))
    if standing and standing["today"] and (missing_s := standing["today"]["missing_s"]) > _NOTABLY_MISSING_S:
        breaches.insert(0, phrase("missing today", length_s=missing_s))
    words = ["old"] if point["is_old"] else []
    words += [*point["flags"], *breaches, *dict.fromkeys(event["kind"] for event in point["events"])]
    if point["changed_settings"]:
        words.append("other settings")
    if any(FLAGS[name].voids for name in point["flags"]):
        return 3, words
    if point["is_old"] or limits:
        return 2, words
    return 1 if point["flags"] or breaches else 0, words
