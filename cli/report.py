from pathlib import Path
from typing import Annotated

import typer

from . import recorded as shared
from .common import JsonOption, PointOption, SiteOption, print_json, say


def report(
    config: SiteOption,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE")] = Path("report.html"),
    point: PointOption = None,
    start: shared.FromOption = None,
    end: shared.ToOption = None,
    totals_only: Annotated[
        bool, typer.Option("--totals-only", help="Leave out what needs every sample: quick for any period.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Write a self-contained HTML report of what the site has recorded.

    Example: heatclamp report -c site.toml --from 2026-01-01 --to 2026-02-01 -o january.html
    """
    from contextlib import closing

    from ..analysis.files import check_document
    from ..analysis.recordings import OwnStore
    from ..analysis.reports import stored_section, write_report
    from ..daemon.site import load_site
    from ..models.rounding import energy

    site = load_site(config)
    window = shared.window(start, end, site.general.timezone)
    check_document(output, config)
    with closing(OwnStore(site.state_dir)) as source:
        sections = shared.patiently(
            source,
            lambda tick: [
                stored_section(source, track, window, site, totals_only, tick) for track in source.tracks(point, window)
            ],
        )
        shared.require_samples(source, [section.outcome for section in sections])
        write_report(output, source, sections)
    remarks = [remark for section in sections for remark in section.remarks]
    if as_json:
        print_json(
            {
                "file": str(output),
                "points": {
                    one.outcome.track.name: {**one.outcome.as_dict(), **one.outcome.assumed()} for one in sections
                },
                "warnings": remarks,
            }
        )
        return
    for section in sections:
        totals = section.outcome.totals
        say(f"{section.outcome.track.name}: {energy(totals.heat_kwh, totals.heat_u95_kwh)}")
        if caution := section.outcome.caution():
            say(f"  {caution.text}.")
    shared.say_warnings(remarks, site.general.timezone)
    say(f"Wrote {output}")
