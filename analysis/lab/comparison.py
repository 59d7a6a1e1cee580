"""Comparisons: of results in a table, or of the heat that several kits recorded on one pipe."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TypedDict

import numpy as np

from ...common.errors import InputError
from ...config import format_iso
from ...models import Results, Totals
from ...models.lab.comparison import ConsistencyRule, ParticipantResult, evaluate_comparison
from ...models.rounding import format_duration
from ...models.spec import Bools
from ...storage.accounting import TotalsFinder
from ..importers.tables import Worksheet
from ..recordings import ReplayBatch, Track, replay
from ..reports import WrittenDocument, write_document
from .stated_uncertainty import (
    COVERAGE_SUFFIX_PATTERN,
    UNCERTAINTY_NAME_PATTERN,
    column_unit,
    conversion_factor,
    factors_to_k2,
    read_u95_column,
    relative_unit_size,
)

MAX_PARTICIPANTS = 100

ComparisonEntries = dict[str, dict[str, ParticipantResult]]  # by point, by participant


def read_comparison_entries(sheet: Worksheet) -> ComparisonEntries:
    """Read a table with a row for each participant and point.

    The uncertainty is a column U, or the sum U_abs + U_rel · |value|.
    """
    participant_column = sheet.require("participant", "participant|teilnehmer|lab|labor(atory)?")
    sheet.drop_summary_rows(participant_column)
    participants = sheet.texts(participant_column)
    points = sheet.texts(sheet.require("point", "point|(mess)?punkt"))
    value_column = sheet.require("value", "value|(mess)?wert")
    values = sheet.optional_numbers(value_column)
    u95s, absolute_parts, relative_parts = _uncertainty_columns(sheet, column_unit(sheet, value_column), values)

    entries: ComparisonEntries = {}
    first_line: dict[tuple[str, str], int] = {}
    rows = zip(
        sheet.line_numbers,
        participants,
        points,
        values,
        u95s,
        absolute_parts,
        relative_parts,
        _unit_factors(sheet, points),
        strict=True,
    )
    for line, participant, point, value, u95, absolute, relative, scale in rows:
        if value is None and u95 is None:
            continue  # a point that this participant missed
        has_total = u95 is not None
        has_parts = absolute is not None or relative is not None
        if value is None or has_total == has_parts:
            raise sheet.line_error(line, "give a value, and either U or U_abs and U_rel")
        if u95 is None:
            u95 = (absolute or 0) + (relative or 0) * abs(value)
        if u95 <= 0 or min(absolute or 0, relative or 0) < 0:
            raise sheet.line_error(line, "U must be above 0, and none of its parts below; correct it")
        if (earlier_line := first_line.setdefault((participant, point), line)) != line:
            raise sheet.line_error(line, f"{participant} at {point} is in line {earlier_line} too; keep one")
        entries.setdefault(point, {})[participant] = ParticipantResult(value * scale, u95 * scale)
    count = len({participant for participant, _ in first_line})
    if count > MAX_PARTICIPANTS:
        raise InputError(f"{sheet.path}: has over {MAX_PARTICIPANTS} participants; check the column participant")
    if all(len(results) < 2 for results in entries.values()):
        raise InputError(f"{sheet.path}: no point has results of two participants; a comparison needs that")
    return entries


def _uncertainty_columns(sheet: Worksheet, unit: str, values: list[float | None]) -> list[Sequence[float | None]]:
    """Return the columns U, U_abs and U_rel, at k = 2. A column that the table lacks is all None."""
    patterns = (
        ("U", UNCERTAINTY_NAME_PATTERN + COVERAGE_SUFFIX_PATTERN),
        ("U_abs", "uabs" + COVERAGE_SUFFIX_PATTERN),
        ("U_rel", "urel" + COVERAGE_SUFFIX_PATTERN),
    )
    columns = [sheet.find(name, pattern) for name, pattern in patterns]
    if all(column is None for column in columns):
        raise InputError(
            f"{sheet.path}: has no column U, nor U_abs and U_rel; add one; {sheet.table.missing_column_hint()}"
        )
    empty = [None] * len(values)
    u95s, absolutes = (
        empty if column is None else read_u95_column(sheet, column, unit, values) for column in columns[:2]
    )
    shares = empty if columns[2] is None else _relative_u95s(sheet, columns[2])
    return [u95s, absolutes, shares]


def _relative_u95s(sheet: Worksheet, column: int) -> list[float | None]:
    """Return a column of relative uncertainties as fractions at k = 2."""
    unit = column_unit(sheet, column)
    size = 1 if unit in ("", "1") else relative_unit_size(unit)
    if size is None:
        raise InputError(
            f"{sheet.path}: {sheet.table.label(column)} is in {unit}; give it as a fraction, or in % or ppm"
        )
    return [
        share and share * size * k
        for share, k in zip(sheet.optional_numbers(column), factors_to_k2(sheet, column), strict=True)
    ]


def _unit_factors(sheet: Worksheet, points: list[str]) -> list[float]:
    """Return for each row the factor from its unit to that of its point's first row.

    Without a column of units, it is 1.
    """
    if (column := sheet.find("unit", "units?|einheit")) is None:
        return [1.0] * len(points)
    scales = []
    first_unit: dict[str, str] = {}
    for line, point, unit in zip(sheet.line_numbers, points, sheet.optional_texts(column), strict=True):
        target_unit = unit and first_unit.setdefault(point, unit)
        scale = conversion_factor(unit, target_unit, is_difference=False)
        if scale is None:
            raise sheet.line_error(
                line, f"is in {unit}, and the first result at {point} in {first_unit[point]}; give both in one unit"
            )
        scales.append(scale)
    return scales


class _GaplessIntervals:
    """A replay observer that notes the intervals that were measured without a gap."""

    def __init__(self) -> None:
        self.intervals_ms: list[list[int]] = []  # the start and the end of each
        self._missing_s = -1.0

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Extend the open interval, and begin a new one after each gap."""
        used = inside & results.valid
        if not used.any():
            return
        time_ms, missing_s = batch.time_ms[used], results.running.column("missing_s")[used]
        starts = np.flatnonzero(np.diff(missing_s, prepend=self._missing_s) > 0).tolist()
        self._missing_s = float(missing_s[-1])
        # The samples before the first gap continue the interval that is open.
        if not starts:
            self.intervals_ms[-1][1] = int(time_ms[-1])
        elif starts[0] > 0:
            self.intervals_ms[-1][1] = int(time_ms[starts[0] - 1])
        for start, stop in pairwise([*starts, len(time_ms)]):
            self.intervals_ms.append([int(time_ms[start]), int(time_ms[stop - 1])])


class _TotalsAtTimes:
    """A replay observer that finds the running totals at given times."""

    def __init__(self, track: Track, times_ms: list[int]) -> None:
        self.finder = TotalsFinder(times_ms, track.initial_totals)

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Note the totals at the wanted times that this batch passes."""
        self.finder.feed(batch, results)


def heat_in_shared_time(
    kits: Callable[[], Iterator[tuple[str, Track]]], on_progress: Callable[[], None]
) -> tuple[ComparisonEntries, str]:
    """Return each kit's heat over the time in which all of them measured, and a note on that time.

    `kits` is called twice: once to find the shared time, and once to total it.
    """
    edges: list[tuple[int, int]] = []  # a time, and +1 or -1 as a kit starts or stops measuring
    kit_count = 0
    for _, track in kits():
        coverage = _GaplessIntervals()
        replay(track, [coverage], on_progress)
        for start_ms, end_ms in coverage.intervals_ms:
            if start_ms < end_ms:
                edges += [(start_ms, 1), (end_ms, -1)]
        kit_count += 1
    if kit_count < 2:
        raise InputError("a comparison needs two recordings or more, or one with several points")
    edges.sort()
    kits_measuring = np.cumsum([change for _, change in edges])
    shared_intervals = [(edges[index][0], edges[index + 1][0]) for index in np.flatnonzero(kits_measuring == kit_count)]
    if not shared_intervals:
        raise InputError("the recordings share no time in which all measured; check their clocks, --from and --to")

    results = {}
    for name, track in kits():
        observer = _TotalsAtTimes(track, [edge_ms for interval in shared_intervals for edge_ms in interval])
        replay(track, [observer], on_progress)
        ends = [mark.totals for mark in observer.finder.collected]
        totals = sum((end - start for start, end in zip(ends[::2], ends[1::2], strict=True)), Totals())
        if totals.heat_u95_kwh <= 0:
            raise InputError(f"{name} measured no heat in the shared time; check its sensors, or choose another period")
        results[name] = ParticipantResult(totals.heat_kwh, totals.heat_u95_kwh)
    length = format_duration(sum(end_ms - start_ms for start_ms, end_ms in shared_intervals) / 1000)
    return (
        {"heat_kwh": results},
        f"{length} between {format_iso(shared_intervals[0][0])} and "
        f"{format_iso(shared_intervals[-1][1])} were measured by all",
    )


class PointVerdict(TypedDict):
    """The fields of a point's `ComparisonEvaluation`, and each participant's `value` and `u95`."""

    reference: float
    reference_u95: float
    chi2: float
    chi2_limit: float
    excluded: list[str]
    en: dict[str, float]
    consistent: bool
    results: dict[str, dict[str, float]]


class ComparisonVerdict(TypedDict):
    """The result of a comparison, as `compare --json` prints it."""

    rule: ConsistencyRule
    points: dict[str, PointVerdict]
    agree: bool
    verdict: str
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class LabComparison:
    """The participants' results, and the rule by which outliers are excluded."""

    entries: ComparisonEntries
    rule: ConsistencyRule
    notes: list[str]

    def as_dict(self) -> ComparisonVerdict:
        """Evaluate every point that has two results or more, and give the overall verdict."""
        points: dict[str, PointVerdict] = {}
        warnings = []
        for point, results in self.entries.items():
            if len(results) < 2:
                warnings.append(f"{point} has only the result of {next(iter(results))}, and is left out")
            else:
                by_participant = {name: result._asdict() for name, result in results.items()}
                points[point] = PointVerdict(**vars(evaluate_comparison(results, self.rule)), results=by_participant)
        failing: dict[str, list[str]] = {}
        for point, evaluation in points.items():
            for name, en in evaluation["en"].items():
                if abs(en) > 1 or name in evaluation["excluded"]:
                    failing.setdefault(name, []).append(point)
        disagree = "; ".join(f"{name} disagrees at {', '.join(where)}" for name, where in failing.items())
        agree = not failing and all(evaluation["consistent"] for evaluation in points.values())
        verdict = "all results agree" if agree else disagree or "the results are not consistent"
        return {
            "rule": self.rule,
            "points": points,
            "agree": agree,
            "verdict": verdict,
            "notes": self.notes,
            "warnings": warnings,
        }


def write_comparison(path: Path, result: ComparisonVerdict, inputs: list[tuple[str, str]]) -> WrittenDocument:
    """Write a comparison's report as HTML or PDF. `inputs` has the name and the SHA-256 of each input file."""
    # These are lists to keep their order, since a template's JSON has its keys sorted.
    rows = [
        {
            "point": point,
            "reference_u95": evaluation["reference_u95"],
            "results": [
                [name, entry["value"] - evaluation["reference"], entry["u95"], evaluation["en"][name]]
                for name, entry in evaluation["results"].items()
            ],
        }
        for point, evaluation in result["points"].items()
    ]
    return write_document(path, "comparison.html", inputs, **result, chart_rows=rows)
