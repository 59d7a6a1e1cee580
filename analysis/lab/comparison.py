"""Comparisons: of results in a table, or of the heat that several kits recorded on one pipe."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np

from ...common.errors import InputError
from ...config import iso
from ...models import Results, Totals
from ...models.lab.comparison import Result, Rule, evaluate
from ...models.rounding import duration
from ...models.spec import Bools
from ...storage.accounting import MarkFinder
from ..importers.tables import Worksheet
from ..recordings import Batch, Track, replay
from ..reports import Written, write_document
from .stated_uncertainty import COVERAGE, NAME, conversion, in_unit_of, relative_size, to_k2, unit_of

MAX_PARTICIPANTS = 100

Entries = dict[str, dict[str, Result]]  # by point, by participant


def read_entries(sheet: Worksheet) -> Entries:
    participants = sheet.texts(sheet.require("participant", "participant|teilnehmer|lab|labor(atory)?"))
    points = sheet.texts(sheet.require("point", "point|(mess)?punkt"))
    value_column = sheet.require("value", "value|(mess)?wert")
    values = sheet.optional_numbers(value_column)
    u95s, absolutes, shares = _uncertainties(sheet, unit_of(sheet, value_column), values)

    entries: Entries = {}
    first_line: dict[tuple[str, str], int] = {}
    rows = zip(sheet.lines, participants, points, values, u95s, absolutes, shares, _scales(sheet, points), strict=True)
    for line, participant, point, value, u95, absolute, relative, scale in rows:
        if value is None and u95 is None:
            continue  # a point that this participant missed
        if value is None or (u95 is None) == (absolute is None and relative is None):
            raise sheet.refusal(line, "give a value, and either U or U_abs and U_rel")
        if u95 is None:
            u95 = (absolute or 0) + (relative or 0) * abs(value)
        if u95 <= 0 or min(absolute or 0, relative or 0) < 0:
            raise sheet.refusal(line, "U must be above 0, and none of its parts below; correct it")
        if (earlier := first_line.setdefault((participant, point), line)) != line:
            raise sheet.refusal(line, f"{participant} at {point} is in line {earlier} too; keep one")
        entries.setdefault(point, {})[participant] = Result(value * scale, u95 * scale)
    count = len({participant for participant, _ in first_line})
    if count > MAX_PARTICIPANTS:
        raise InputError(f"{sheet.path}: has over {MAX_PARTICIPANTS} participants; check the column participant")
    if all(len(results) < 2 for results in entries.values()):
        raise InputError(f"{sheet.path}: no point has results of two participants; a comparison needs that")
    return entries


def _uncertainties(sheet: Worksheet, unit: str, values: list[float | None]) -> list[Sequence[float | None]]:
    """The columns U, U_abs and U_rel, at k = 2. One that the table lacks is empty."""
    patterns = ("U", NAME + COVERAGE), ("U_abs", "uabs" + COVERAGE), ("U_rel", "urel" + COVERAGE)
    columns = [sheet.find(name, pattern) for name, pattern in patterns]
    if all(column is None for column in columns):
        raise InputError(f"{sheet.path}: has no column U, nor U_abs and U_rel; add one; {sheet.table.listing()}")
    nothing = [None] * len(values)
    u95s, absolutes = (nothing if one is None else in_unit_of(sheet, one, unit, values) for one in columns[:2])
    shares = nothing if columns[2] is None else _shares(sheet, columns[2])
    return [u95s, absolutes, shares]


def _shares(sheet: Worksheet, column: int) -> list[float | None]:
    unit = unit_of(sheet, column)
    if (size := relative_size(unit) if unit not in ("", "1") else 1) is None:
        raise InputError(
            f"{sheet.path}: {sheet.table.label(column)} is in {unit}; give it as a fraction, or in % or ppm"
        )
    return [
        share and share * size * k
        for share, k in zip(sheet.optional_numbers(column), to_k2(sheet, column), strict=True)
    ]


def _scales(sheet: Worksheet, points: list[str]) -> list[float]:
    """Where each row has its unit, from that to the unit of its point's first row."""
    if (column := sheet.find("unit", "units?|einheit")) is None:
        return [1.0] * len(points)
    scales, first = [], dict[str, str]()
    for line, point, unit in zip(sheet.lines, points, sheet.optional_texts(column), strict=True):
        if (scale := conversion(unit, unit and first.setdefault(point, unit), is_difference=False)) is None:
            raise sheet.refusal(
                line, f"is in {unit}, and the first result at {point} in {first[point]}; give both in one unit"
            )
        scales.append(scale)
    return scales


class _Coverage:
    """An observer that notes the stretches measured without a gap."""

    def __init__(self) -> None:
        self.stretches: list[list[int]] = []
        self._missing_s = -1.0

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        if (kept := inside & results.valid).any():
            time_ms, missing_s = batch.time_ms[kept], results.running.column("missing_s")[kept]
            starts = np.flatnonzero(np.diff(missing_s, prepend=self._missing_s) > 0).tolist()
            self._missing_s = float(missing_s[-1])
            if not starts or starts[0]:
                self.stretches[-1][1] = int(time_ms[starts[0] - 1 if starts else -1])
            self.stretches += [
                [int(time_ms[one]), int(time_ms[two - 1])] for one, two in zip(starts, [*starts[1:], 0], strict=False)
            ]


class _Marks:
    def __init__(self, track: Track, times_ms: list[int]) -> None:
        self.finder = MarkFinder(times_ms, track.mark)

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        self.finder.feed(batch, results)


def shared_heat(kits: Callable[[], Iterator[tuple[str, Track]]], tick: Callable[[], None]) -> tuple[Entries, str]:
    """Each kit's heat over the time in which all measured, and a note on that time. `kits` is called twice."""
    edges: list[tuple[int, int]] = []
    count = 0
    for _, track in kits():
        replay(track, [coverage := _Coverage()], tick)
        edges += [
            edge
            for start_ms, end_ms in coverage.stretches
            if start_ms < end_ms
            for edge in ((start_ms, 1), (end_ms, -1))
        ]
        count += 1
    if count < 2:
        raise InputError("a comparison needs two recordings or more, or one with several points")
    edges.sort()
    measuring = np.cumsum([change for _, change in edges])
    shared = [(edges[index][0], edges[index + 1][0]) for index in np.flatnonzero(measuring == count)]
    if not shared:
        raise InputError("the recordings share no time in which all measured; check their clocks, --from and --to")

    results = {}
    for name, track in kits():
        replay(track, [marks := _Marks(track, [edge_ms for stretch in shared for edge_ms in stretch])], tick)
        ends = [mark.totals for mark in marks.finder.marks]
        totals = sum((end - start for start, end in zip(ends[::2], ends[1::2], strict=True)), Totals())
        if totals.heat_u95_kwh <= 0:
            raise InputError(f"{name} measured no heat in the shared time; check its sensors, or choose another period")
        results[name] = Result(totals.heat_kwh, totals.heat_u95_kwh)
    length = duration(sum(end_ms - start_ms for start_ms, end_ms in shared) / 1000)
    return {"heat_kwh": results}, f"{length} between {iso(shared[0][0])} and {iso(shared[-1][1])} were measured by all"


class PointVerdict(TypedDict):
    """The fields of `Evaluation`, and by participant the `value` and `u95` behind them."""

    reference: float
    reference_u95: float
    chi2: float
    chi2_limit: float
    excluded: list[str]
    en: dict[str, float]
    consistent: bool
    results: dict[str, dict[str, float]]


class ComparisonVerdict(TypedDict):
    """As `compare --json` gives it."""

    rule: Rule
    points: dict[str, PointVerdict]
    agree: bool
    verdict: str
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Comparison:
    entries: Entries
    rule: Rule
    notes: list[str]

    def as_dict(self) -> ComparisonVerdict:
        points: dict[str, PointVerdict] = {}
        warnings = []
        for point, results in self.entries.items():
            if len(results) < 2:
                warnings.append(f"{point} has only the result of {next(iter(results))}, and is left out")
            else:
                given = {name: result._asdict() for name, result in results.items()}
                points[point] = PointVerdict(**vars(evaluate(results, self.rule)), results=given)
        failing: dict[str, list[str]] = {}
        for point, found in points.items():
            for name in (name for name, en in found["en"].items() if abs(en) > 1 or name in found["excluded"]):
                failing.setdefault(name, []).append(point)
        disagree = "; ".join(f"{name} disagrees at {', '.join(where)}" for name, where in failing.items())
        agree = not failing and all(found["consistent"] for found in points.values())
        verdict = "all results agree" if agree else disagree or "the results are not consistent"
        return {
            "rule": self.rule,
            "points": points,
            "agree": agree,
            "verdict": verdict,
            "notes": self.notes,
            "warnings": warnings,
        }


def write_comparison(path: Path, result: ComparisonVerdict, inputs: list[tuple[str, str]]) -> Written:
    # As lists, since JSON in a page has its keys sorted.
    rows = [
        {
            "point": point,
            "reference_u95": found["reference_u95"],
            "results": [
                [name, one["value"] - found["reference"], one["u95"], found["en"][name]]
                for name, one in found["results"].items()
            ],
        }
        for point, found in result["points"].items()
    ]
    return write_document(path, "comparison.html", inputs, **result, chart_rows=rows)
