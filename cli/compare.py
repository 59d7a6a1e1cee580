"""`heatclamp compare`: evaluate a comparison between laboratories, or between kits on one pipe."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Literal

import typer

from ..analysis.importers.logs import LogOptions
from ..analysis.importers.tables import Worksheet
from ..analysis.lab import (
    ComparisonEntries,
    ComparisonVerdict,
    LabComparison,
    heat_in_shared_time,
    read_comparison_entries,
    write_comparison,
)
from ..analysis.recordings import Track
from ..analysis.sources import is_own_recording, open_recording
from ..common.errors import InputError
from ..common.files import check_document_path, file_sha256
from ..config import parse_window
from ..models.rounding import format_with_u95
from ..storage.ledger import SettingsBasis
from . import recordings
from .common import JsonOption, PointOption, echo, make_console, make_table, print_json, progress_bar
from .log_flags import DecimalOption, EncodingOption, SheetOption


def compare(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="A table of results, or recordings of one pipe.")
    ],
    rule: Annotated[
        Literal["chi2", "en"], typer.Option(case_sensitive=False, help="When to exclude a result.")
    ] = "chi2",
    report: recordings.ReportOption = None,
    point: PointOption = None,
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    decimal: DecimalOption = None,
    sheet: SheetOption = None,
    encoding: EncodingOption = None,
    as_json: JsonOption = False,
) -> None:
    """Evaluate a comparison: reference values, chi-squared, exclusions and En.

    A table has the columns participant, point, value and U; or, for U = a + b*|value|, U_abs and U_rel.

    Example: heatclamp compare results.csv --rule en --report comparison.html
    """
    if report:
        check_document_path(report, *files)
    if len(files) > 1 or files[0].is_dir() or is_own_recording(files[0]):
        options = LogOptions(decimal=decimal, sheet=sheet, encoding=encoding)
        entries, notes, inputs, scope = _entries_from_recordings(files, options, point, period, start, end)
    elif point or period or start or end:
        raise InputError("--point, --period, --from and --to are for recordings; leave them out for a table")
    else:
        entries = read_comparison_entries(Worksheet(files[0], sheet, decimal, encoding))
        notes, scope = [], None
        inputs = [(files[0].name, file_sha256(files[0]))]
    result = LabComparison(entries, rule, notes).as_dict()
    if report:
        report = recordings.announce_document(write_comparison(report, result, inputs))
    if as_json:
        print_json({**result, **(scope.as_dict() if scope else {})})
    else:
        if scope:
            echo(str(scope))
        _print_result(result)
        if report:
            echo(f"Wrote {report}")


def _entries_from_recordings(
    files: list[Path], options: LogOptions, point: str | None, period: str | None, start: str | None, end: str | None
) -> tuple[ComparisonEntries, list[str], list[tuple[str, str]], recordings.ResultScope]:
    """Return each kit's heat in the time that all have measured, with notes, the inputs' digests and the period."""
    if len({file.resolve() for file in files}) < len(files):
        raise InputError("a recording is named twice; name each once")
    with ExitStack() as stack, progress_bar("Comparing") as show_progress:
        sources = [stack.enter_context(closing(open_recording(file, options))) for file in files]
        window = parse_window(period, start, end, sources[0].timezone)
        for recording in sources:
            recording.validate()

        def kits() -> Iterator[tuple[str, Track]]:
            for recording in sources:
                for track in recording.tracks(point, window):
                    has_several = point is None and len(recording.point_names()) > 1
                    yield f"{recording.path}:{track.name}" if has_several else str(recording.path), track

        entries, note = heat_in_shared_time(
            kits, lambda: show_progress(sum(recording.progress for recording in sources) / len(files))
        )
        warnings = [
            f"{recording.path}: {warning}" for recording in sources for warning in dict.fromkeys(recording.warnings)
        ]
        inputs = [file for recording in sources for file in recording.input_digests()]
        basis = SettingsBasis(is_recomputed=all(recording.basis.is_recomputed for recording in sources))
        return entries, [note, *warnings], inputs, recordings.ResultScope(window, sources[0].timezone, basis)


def _print_result(result: ComparisonVerdict) -> None:
    for point, evaluation in result["points"].items():
        reference = format_with_u95(evaluation["reference"], evaluation["reference_u95"])
        echo(
            f"{point}: reference {reference}, χ² = {evaluation['chi2']:.2f} (95 % point {evaluation['chi2_limit']:.2f})"
        )
        rows = make_table("  Participant", ">Result", ">En", "")
        for name, entry in evaluation["results"].items():
            remark = ""
            if name in evaluation["excluded"]:
                remark = "excluded"
            elif abs(evaluation["en"][name]) > 1:
                remark = "disagrees"
            rows.add_row(
                f"  {name}", format_with_u95(entry["value"], entry["u95"]), f"{evaluation['en'][name]:+.2f}", remark
            )
        make_console().print(rows)
        echo()
    for note in result["notes"]:
        echo(note)
    recordings.print_warnings(result["warnings"])
    echo(f"Verdict: {result['verdict']}")
