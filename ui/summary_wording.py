"""A point's state, its time measured and a result's settings in words, for the terminal, pages and documents."""

from collections.abc import Iterable
from datetime import date
from typing import Any

from ..config import CalibrationStatus, Window, format_iso
from ..models import FLAGS
from ..models.operation.figures import Figures
from ..models.operation.limits import LIMIT_TEXTS
from ..models.rounding import format_percent_down
from ..storage.accounting import PointStatus, figure_values
from ..storage.ledger import PointSummaries, Problem, SettingsBasis, Summary, find_problems
from .translations import Phrase, Translator, phrase

_ENGLISH = Translator("en")


def state_text(problems: Iterable[Problem], t: Translator = _ENGLISH) -> str:
    """Return the problems in words, or "ok" if there are none."""
    return ", ".join(_problem_text(problem, t) for problem in problems) or t("ok")


def state_with_marks(problems: list[Problem], point: PointStatus, t: Translator = _ENGLISH) -> str:
    """Return the problems in words, and then what else marks the point: its last flags, events and changed settings."""
    kinds = dict.fromkeys(event["kind"] for event in point["events"])
    keys = {problem.key for problem in problems}
    words = [_problem_text(problem, t) for problem in problems]
    words += [t.text_or(f"flag {flag}", flag) for flag in point["flags"] if flag not in keys]
    words += [kind if t.language == "en" else t.text_or(f"mark {kind}", kind) for kind in kinds]
    words += [t("other settings")] if point["changed_settings"] else []
    return ", ".join(words) or t("ok")


def _problem_text(problem: Problem, t: Translator) -> str:
    if problem.key in FLAGS:
        return t.text_or(f"flag {problem.key}", problem.key)
    if problem.key in LIMIT_TEXTS:
        label = LIMIT_TEXTS[problem.key].label
        return t.text_or(f"state {label}", label)
    return t(problem.key, **problem.values)


def summary_as_dict(summary: Summary) -> dict[str, Any]:
    """Return a summary as JSON has it: its totals, its time measured, its figures and the state of its period."""
    return summary.values | {"period_state": state_text(find_problems(summary))}


def summaries_as_dict(summaries: PointSummaries | None) -> dict[str, Any]:
    """Return a point's summaries as the JSON of `status` has them. The figures at the top are those of all time."""
    if summaries is None:
        no_figures = figure_values(Figures(), None)
        return {"since": None, **no_figures, "today": None, "this_month": None, "settings": SettingsBasis().as_dict()}

    def period_as_dict(summary: Summary, period: Window) -> dict[str, Any]:
        extra = {"voided_s": summary.totals.voided_s_by_rank, "period": period.as_dict(summaries.timezone)}
        return summary_as_dict(summary) | extra

    return {
        "since": format_iso(summaries.all_time.period.start_ms),
        **summaries.all_time.figure_values,
        "today": period_as_dict(summaries.today, summaries.day),
        "this_month": period_as_dict(summaries.this_month, summaries.month),
        "settings": SettingsBasis(changes=summaries.settings_changes).as_dict(),
    }


def coverage_phrase(summary: Summary) -> Phrase:
    """Say how much of a period was measured. The share is rounded down, so it is never 100 % when time is missing."""
    units = (("days", 86_400), ("hours", 3600), ("minutes", 60))
    unit, size_s = next((candidate for candidate in units if summary.period_s >= 2 * candidate[1]), units[-1])
    measured, whole = (f"{round(length_s / size_s, 1):.10g}" for length_s in (summary.measured_s, summary.period_s))
    values = {"whole": whole, "unit": phrase(unit), "percent": format_percent_down(summary.share_measured)}
    if measured == whole and summary.period_s and values["percent"] != "100":  # the two numbers would contradict it
        return phrase("nearly all measured", length_s=summary.period_s - summary.measured_s, **values)
    return phrase("share measured", measured=measured, **values)


def basis_phrase(basis: SettingsBasis) -> Phrase:
    """Say whether figures are as recorded, or with which site file they were computed anew."""
    if not basis.is_recomputed:
        return phrase("basis recorded")
    return phrase("basis recomputed", file_name=str(basis.site_file)) if basis.site_file else phrase("basis defaults")


def settings_change_phrases(basis: SettingsBasis) -> list[Phrase]:
    """Name the keys in which the site file has changed since, for a reader who will not run the command."""
    return [
        phrase("basis changed", point_name=change.point, keys_name=", ".join(change.keys)) for change in basis.changes
    ]


def describe_instruments(instruments: Iterable[CalibrationStatus], t: Translator) -> str:
    """Name each instrument with its serial number, its certificate and its due date, as far as those are known."""

    def describe(instrument: CalibrationStatus) -> str:
        parts = [" ".join(filter(None, (t.text_or(instrument.item, instrument.item), instrument.serial)))]
        if instrument.certificate:
            parts.append(t("with certificate", number_name=instrument.certificate))
        if instrument.due:
            due = t.format_date(date.fromisoformat(instrument.due))
            parts.append(t("overdue since" if instrument.overdue else "due on", date_name=due))
        return ", ".join(parts)

    return "; ".join(map(describe, instruments))
