from pathlib import Path
from typing import Annotated, Literal

import typer

from . import recordings as shared
from .common import JsonOption, OptionalSiteOption, PointOption, print_json, say


def statement(
    source: shared.StoreArgument = None,
    config: OptionalSiteOption = None,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="HTML, or PDF if so named.")] = Path(
        "statement.html"
    ),
    point: PointOption = None,
    start: shared.FromOption = None,
    end: shared.ToOption = None,
    language: shared.LanguageOption = "en",
    unit: Annotated[
        Literal["kWh", "MWh", "GJ"] | None, typer.Option(case_sensitive=False, help="Default: MWh from ten of them.")
    ] = None,
    capacity: shared.CapacityOption = None,
    target_delta_t: shared.TargetOption = None,
    customer: shared.CustomerOption = None,
    sites: shared.SitesOption = None,
    offset: shared.OffsetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write one page for the customer: a point's heat in a period, in plain words.

    Example: heatclamp statement dairy.zip --from 2026-01 --to 2026-02 --lang de -o january.pdf
    """
    from contextlib import closing

    from ..analysis.reports import clock_notes, statement_of, write_statement
    from ..common.errors import InputError
    from ..common.files import check_document
    from ..ui import main_energy

    check_document(output, config)
    books, site = shared.open_books(source, config, offset)
    with closing(books):
        frame, window = shared.frame(output, books, language, customer), shared.window(start, end, books.timezone)
        warnings = books.keep_to_one_site(window, sites)
        name = books.chosen(books.one_point(point))[0]
        found = statement_of(books, name, window, site, shared.agreed(capacity, target_delta_t, None))
        outcome = found.section.outcome
        if not found.section.measured_s:
            raise InputError(f"{books.name}: {name} has measured nothing in that period; check --from and --to")
        output = shared.written(write_statement(frame, found, unit))
        warnings += [*found.section.remarks, *clock_notes(books, [outcome.track])]
    if as_json:
        print_json({"file": str(output), **found.as_dict(), "warnings": warnings})
        return
    say(f"{name}: {main_energy(outcome.totals.as_dict())}, measured on {found.section.measured_in_words}")
    shared.say_warnings(warnings, books.timezone)
    say(f"Wrote {output}")
