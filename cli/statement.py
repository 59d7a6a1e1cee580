"""`heatclamp statement`: one page for the customer on a point's heat in a period."""

import re
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import typer

from ..analysis.recordings import PointChoice, StoreRecording, choose_period_and_site
from ..analysis.reports import Statement, build_statement, clock_notes, write_statement
from ..common.errors import InputError
from ..common.files import check_document_path
from ..config import Window
from ..storage.ledger import PointSelection
from ..ui import coverage_phrase, format_main_energy, state_text
from . import recordings
from .common import JsonOption, OptionalSiteOption, PointOption, echo, print_json
from .report import sections_scope

_MAX_NAME_LENGTH = 60


def statement(
    sources: recordings.StoresArgument = None,
    config: OptionalSiteOption = None,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="HTML, or PDF if so named.")] = Path(
        "statement.html"
    ),
    point: PointOption = None,
    period: recordings.PeriodOption = None,
    start: recordings.FromOption = None,
    end: recordings.ToOption = None,
    language: recordings.LanguageOption = "en",
    unit: Annotated[
        Literal["kWh", "MWh", "GJ"] | None, typer.Option(case_sensitive=False, help="Default: MWh from ten of them.")
    ] = None,
    capacity: recordings.CapacityOption = None,
    target_delta_t: recordings.TargetDeltaTOption = None,
    customer: recordings.CustomerOption = None,
    sites: recordings.SitesOption = None,
    offset: recordings.OffsetOption = None,
    for_all: Annotated[
        bool, typer.Option("--all", help="One document for every point, named as -o with its site and point.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Write one page for the customer: a point's heat in a period, in plain words.

    Example: heatclamp statement dairy.zip --period 2026-01 --lang de -o january.pdf
    """
    if for_all and point:
        raise InputError("--all writes every point's statement; leave out --point, or --all")
    check_document_path(output, config)
    choice = PointChoice(point, period, start, end, sites)
    overrides = recordings.contract_overrides(capacity, target_delta_t, None)
    recording = recordings.open_as_recorded(sources, config, offset, sites)

    def write(choice: PointChoice, path: Path) -> _Written:
        document = recordings.prepare_document(path, recording, language, customer)
        window, left_out = choose_period_and_site(recording, choice)
        name = recording.selected_points(recording.require_single_point(choice.point))[0]
        result = build_statement(recording, name, window, overrides)
        if not result.section.summary.measured_s:
            raise InputError(f"{recording.name}: {name} has measured nothing in that period; check the period")
        path = recordings.announce_document(write_statement(document, result, unit))
        notes = [*result.section.remarks, *clock_notes(recording, [result.section.outcome.track])]
        warnings = [*([] if for_all else left_out), *notes, *recording.ledger.warnings]
        return _Written(path, name, result, sections_scope(recording, window, [result.section]), warnings)

    with closing(recording):
        if not for_all:
            written, skipped = [write(choice, output)], []
        else:
            choices, skipped = _choices_of_all_points(recording, choice)
            written = [write(each, path) for each, path in zip(choices, _paths(output, choices), strict=True)]
    if as_json:
        documents = [each.as_dict() for each in written]
        print_json({"statements": documents, "warnings": skipped} if for_all else documents[0])
        return
    for each in written:
        each.show()
    recordings.print_warnings(skipped, recording.timezone)


class _Written(NamedTuple):
    """A statement that has been written."""

    path: Path
    point: str
    result: Statement
    scope: recordings.ResultScope
    warnings: list[str]

    def as_dict(self) -> dict[str, Any]:
        return {"file": str(self.path), **self.result.as_dict(), **self.scope.as_dict(), "warnings": self.warnings}

    def show(self) -> None:
        section = self.result.section
        energy = format_main_energy(section.outcome.totals.as_dict())
        echo(f"{self.point}: {energy}, measured on {coverage_phrase(section.summary)}")
        if section.problems:
            echo(f"State: {state_text(section.problems)}")
        recordings.print_scope(self.scope, self.warnings)
        echo(f"Wrote {self.path}")


def _choices_of_all_points(recording: StoreRecording, choice: PointChoice) -> tuple[list[PointChoice], list[str]]:
    """Return a choice for each point at each site that has measured in the period, and a warning for each other."""
    ledger, choices, skipped = recording.ledger, [], []
    for name in sorted(ledger.names(Window())):
        if choice.sites and name.site not in choice.sites:
            continue
        window = choice.window(min(ledger.timezones([name.site])))
        if ledger.summary(PointSelection.of(name), window).measured_s:
            choices.append(choice._replace(point=name.point, sites=[name.site]))
        else:
            skipped.append(f"{name} has measured nothing in that period, and gets no statement")
    if not choices:
        raise InputError(f"{recording.name}: no point has measured anything in that period; check the period")
    return choices, skipped


def _paths(output: Path, choices: list[PointChoice]) -> list[Path]:
    """Return a file of its own for each point. Only letters and digits of a name get into a file's name."""
    paths: list[Path] = []
    counts: Counter[str] = Counter()
    for choice in choices:
        words = re.findall(r"[^\W_]+", " ".join([*(choice.sites or ()), choice.point or ""]))
        name = "-".join(words)[:_MAX_NAME_LENGTH]
        counts[name.casefold()] += 1
        number = f"_{count}" if (count := counts[name.casefold()]) > 1 else ""
        paths.append(output.with_stem(f"{output.stem}-{name}{number}"))
    return paths
