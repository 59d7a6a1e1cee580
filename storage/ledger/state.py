"""A point's state: the problems of a period, and those of the present.

The problems of a period follow from its `Summary` alone, so every command and document finds the same. Those of the
present need a running box, and are shown only by what watches one: `status`, the page and `fleet`.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

from ...config import PointSetup, earliest_due, is_overdue
from ...config.alarm_kinds import LIMIT_ALARMS, parse_alarm_key
from ...models import FLAGS
from ...models.operation.figures import WELL_MEASURED_SHARE
from ...models.screening.plausibility import MAX_CHILLED_RETURN_C
from .summary import Summary

SILENT_AFTER_S = 900.0
_NOTABLY_MISSING_S = 900.0  # missing time per day that is worth a mention; a restart or an upgrade takes less
# The severities: nothing is measured; the figures cannot be trusted; time is missing; something should be seen to.
_DOWN, _FAULTY, _INCOMPLETE, _NOTABLE = 4, 3, 2, 1


class Problem(NamedTuple):
    """One thing that is wrong with a point."""

    severity: int  # from 1 to 4; 0 for a remark
    key: str  # of its text among the translations; for a flag or a limit, its name
    values: Mapping[str, Any] = MappingProxyType({})  # that the text takes


NO_SAMPLE_YET = Problem(_FAULTY, "no sample yet")


def silent_after_s(setup: PointSetup) -> float:
    """Return the time without a poll after which a point counts as silent."""
    return max(SILENT_AFTER_S, 3 * setup.settings.interval_s)


def breached_limits(alarm_keys: Collection[str], point: str) -> list[str]:
    """Return the names of the point's limits that have an active alarm."""
    return [limit for limit, kind in LIMIT_ALARMS.items() if kind.key(point) in alarm_keys]


def alarms_of_point(alarms: Mapping[str, str], setup: PointSetup) -> list[str]:
    """Return those of a box's alarms that concern a point, its devices or the whole box, each with its key."""
    subjects = {"point": [setup.name], "device": setup.profiles}
    messages = []
    for key, text in alarms.items():
        kind, subject = parse_alarm_key(key)
        concerns_whole_box = kind.subject_type not in subjects  # or a bus, which a stored setup does not name
        if concerns_whole_box or subject in subjects[kind.subject_type]:
            messages.append(f"{key}: {text}")
    return messages


@dataclass(frozen=True)
class LiveState:
    """What is known of a point's present. A backup or an archive knows only when it last heard of the point."""

    last_heard_ms: int
    silent_s: float = 0.0  # how long a box that should be reporting has been silent
    is_old: bool = False  # the latest valid sample is too old to stand for the present
    flags: Sequence[str] = ()  # of the latest poll, while the daemon runs
    limits: Sequence[str] = ()  # those that are broken
    alarms: list[str] | None = None  # of the point, its devices and its box; InfluxDB has only their count
    alarm_count: int | None = None
    missing_today_s: float = 0.0
    is_calibration_overdue: bool = False
    release: str | None = None  # of heatclamp on its box; None if that does not say
    is_finished: bool = False  # its campaign has ended, so no more is expected

    @classmethod
    def of_polled_point(
        cls,
        setup: PointSetup,
        polled_ms: int,
        flags: Sequence[str],
        is_old: bool,
        alarm_keys: Collection[str],
        missing_today_s: float,
        now_ms: int,
    ) -> "LiveState":
        """Return the state of a point that should be being polled. `alarm_keys` are those of its whole box."""
        unpolled_s = (now_ms - polled_ms) / 1000
        return cls(
            polled_ms,
            silent_s=unpolled_s if unpolled_s > silent_after_s(setup) else 0.0,
            is_old=is_old,
            flags=flags,
            limits=breached_limits(alarm_keys, setup.name),
            missing_today_s=missing_today_s,
            is_calibration_overdue=is_overdue(earliest_due(setup), now_ms, setup.zone),
        )


def find_problems(summary: Summary | None, live: LiveState | None = None) -> list[Problem]:
    """Return the problems of a period, and with `live` those of the present too. The most severe come first."""
    problems = _present_problems(live) if live else []
    missing_today_s = next((problem.values["length_s"] for problem in problems if problem.key == "missing today"), None)
    for problem in _period_problems(summary) if summary else ():
        is_todays_gap = problem.key == "much missing" and abs(problem.values["length_s"] - (missing_today_s or -1)) < 1
        if not is_todays_gap and problem not in problems:
            problems.append(problem)
    return sorted(problems, key=lambda problem: -problem.severity)


def needs_attention(summary: Summary, live: LiveState) -> bool:
    """Return whether someone should see to a box. A contract that a station misses is no fault of its box."""
    if live.is_finished:
        return False
    is_faulty = any(problem.severity >= _FAULTY for problem in _period_problems(summary))
    return is_faulty or summary.is_calibration_overdue or bool(_present_problems(live))


def _period_problems(summary: Summary) -> list[Problem]:
    totals, figures = summary.totals, summary.figure_values
    problems = []
    if totals.is_cooling and (figures["t_return_mean_c"] or 0) > MAX_CHILLED_RETURN_C:
        problems.append(Problem(_FAULTY, "sensors swapped"))
    if totals.has_reverse_flow:
        problems.append(Problem(_FAULTY, "flow reversed"))
    if not (summary.measured_s >= 0.01 or totals.samples or totals.volume_m3):
        problems.append(Problem(_FAULTY, "nothing measured"))
    elif summary.measured_s < WELL_MEASURED_SHARE * summary.period_s:
        problems.append(Problem(_INCOMPLETE, "much missing", {"length_s": summary.period_s - summary.measured_s}))
    if summary.contract.is_missed_by(figures["delta_t_mean_k"]):
        problems.append(Problem(_NOTABLE, "below target"))
    if hours := figures["hours_above_capacity"]:
        problems.append(Problem(_NOTABLE, "above capacity", {"hours": hours}))
    if summary.is_calibration_overdue:
        problems.append(Problem(_NOTABLE, "overdue"))
    return problems


def _present_problems(live: LiveState) -> list[Problem]:
    problems = [Problem(0, "finished")] if live.is_finished else []
    if live.silent_s:
        problems.append(Problem(_DOWN, "silent", {"length_s": live.silent_s}))
    problems += [Problem(_DOWN if FLAGS[flag].voids else _NOTABLE, flag) for flag in live.flags if flag in FLAGS]
    if live.is_old and not live.silent_s:
        problems.append(Problem(_FAULTY, "old"))
    problems += [Problem(_FAULTY, limit) for limit in live.limits]
    if count := live.alarm_count:
        problems.append(Problem(_FAULTY, "alarm" if count == 1 else "alarms", {"count": count}))
    if live.missing_today_s > _NOTABLY_MISSING_S:
        problems.append(Problem(_INCOMPLETE, "missing today", {"length_s": live.missing_today_s}))
    if live.is_calibration_overdue:
        problems.append(Problem(_NOTABLE, "overdue"))
    return problems
