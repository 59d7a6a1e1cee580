"""A point's state in words, so that the terminal and the status page judge it alike."""

from collections.abc import Mapping

from ..config.alarm_kinds import LIMIT_ALARMS
from ..models import FLAGS
from ..models.operation.figures import Contract
from ..models.operation.limits import LIMIT_TEXTS
from ..storage.accounting import PeriodSummary, PointStatus
from .translations import phrase

_NOTABLY_MISSING_S = 900.0  # missing time per day that is worth a mention; a restart or an upgrade takes less


def breached_limits(alarms: Mapping[str, object], point: str) -> list[str]:
    """Return the names of the point's limits that have an active alarm."""
    return [limit for limit, kind in LIMIT_ALARMS.items() if kind.key(point) in alarms]


def assess_point_state(
    point: PointStatus, summary: PeriodSummary | None, contract: Contract | None, limits: list[str]
) -> tuple[int, list[str]]:
    """Return the severity of a point's state, from 0 (fine) to 3 (invalid samples), and the reasons in words.

    The contract is compared with this month's figures. `limits` names the limits that are broken.
    """
    if point["polled"] is None:
        return 2, ["no sample yet"]
    breaches: list[str] = [LIMIT_TEXTS[limit].label for limit in limits]
    if contract and summary and (month := summary["this_month"]):
        if contract.is_missed_by(month["delta_t_mean_k"]):
            breaches.append(phrase("below target"))
        if hours := month["hours_above_capacity"]:
            breaches.append(phrase("above capacity", hours=hours))
    today = summary["today"] if summary else None
    if today and today["missing_s"] > _NOTABLY_MISSING_S:
        breaches.insert(0, phrase("missing today", length_s=today["missing_s"]))
    words = ["old"] if point["is_old"] else []
    words += [*point["flags"], *breaches, *dict.fromkeys(event["kind"] for event in point["events"])]
    if point["changed_settings"]:
        words.append("other settings")
    if any(FLAGS[name].voids for name in point["flags"]):
        return 3, words
    if point["is_old"] or limits:
        return 2, words
    if point["flags"] or breaches:
        return 1, words
    return 0, words
