from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Literal

import typer

from ..analysis.importers.logs import LogOptions
from ..analysis.importers.tables import Worksheet
from ..analysis.lab import Comparison, ComparisonVerdict, Entries, read_entries, shared_heat, write_comparison
from ..analysis.recordings import Track
from ..analysis.sources import is_own_recording, open_recording
from ..common.errors import InputError
from ..common.files import check_document, sha256
from ..models.rounding import with_u95
from . import recordings
from .common import JsonOption, PointOption, console, print_json, progress, say, table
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
        check_document(report, *files)
    if len(files) > 1 or files[0].is_dir() or is_own_recording(files[0]):
        entries, notes, inputs = _of_recordings(files, point, start, end)
    elif point or start or end:
        raise InputError("--point, --from and --to are for recordings; leave them out for a table")
    else:
        entries, notes, inputs = (
            read_entries(Worksheet(files[0], sheet, decimal, encoding)),
            [],
            [(files[0].name, sha256(files[0]))],
        )
    result = Comparison(entries, rule, notes).as_dict()
    if report:
        report = recordings.written(write_comparison(report, result, inputs))
    if as_json:
        print_json(result)
    else:
        _show(result)
        if report:
            say(f"Wrote {report}")


def _of_recordings(
    files: list[Path], point: str | None, start: str | None, end: str | None
) -> tuple[Entries, list[str], list[tuple[str, str]]]:
    if len({file.resolve() for file in files}) < len(files):
        raise InputError("a recording is named twice; name each once")
    with ExitStack() as stack, progress("Comparing") as show:
        opened = [stack.enter_context(closing(open_recording(file, LogOptions()))) for file in files]
        window = recordings.window(start, end, opened[0].timezone)
        for recording in opened:
            recording.rehearse()

        def kits() -> Iterator[tuple[str, Track]]:
            for recording in opened:
                for track in recording.tracks(point, window):
                    has_several = point is None and len(recording.point_names()) > 1
                    yield f"{recording.path}:{track.name}" if has_several else str(recording.path), track

        entries, note = shared_heat(kits, lambda: show(sum(one.share_read for one in opened) / len(files)))
        warnings = [f"{one.path}: {warning}" for one in opened for warning in dict.fromkeys(one.warnings)]
        return entries, [note, *warnings], [file for one in opened for file in one.inputs()]


def _show(result: ComparisonVerdict) -> None:
    for point, found in result["points"].items():
        reference = with_u95(found["reference"], found["reference_u95"])
        say(f"{point}: reference {reference}, χ² = {found['chi2']:.2f} (95 % point {found['chi2_limit']:.2f})")
        rows = table("  Participant", ">Result", ">En", "")
        for name, one in found["results"].items():
            remark = "excluded" if name in found["excluded"] else "disagrees" if abs(found["en"][name]) > 1 else ""
            rows.add_row(f"  {name}", with_u95(one["value"], one["u95"]), f"{found['en'][name]:+.2f}", remark)
        console().print(rows)
        say()
    for note in result["notes"]:
        say(note)
    recordings.say_warnings(result["warnings"])
    say(f"Verdict: {result['verdict']}")
