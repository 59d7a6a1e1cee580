"""Choosing one site, where the sources have recorded under several site names."""

from collections.abc import Sequence
from typing import NamedTuple

from ...common.errors import InputError
from ...common.toml_files import suggest_choices
from ...config import Window, format_iso
from .ledger import Ledger


class SiteChoice(NamedTuple):
    """The names of the chosen site, the points that it has, and a remark on each other site in the period."""

    names: tuple[str, ...] | None  # None if there is nothing to choose from
    points: list[str]
    remarks: list[str]


def choose_site(
    ledger: Ledger, window: Window, names: Sequence[str] | None = None, point: str | None = None
) -> SiteChoice:
    """Choose the site that a period is about. With a `point`, only that is looked at. Raise InputError.

    Several `names` are one site that was renamed. Without names, it is the site of the site file or of an archive, if
    that is in the period, and else the last one recorded there.
    """
    stays = list(ledger.stays(window, point))
    recorded_names = {stay.site for stay in stays}
    for name in set(names or ()) - recorded_names:
        raise InputError(f"has no site {name}; check --site: {suggest_choices(name, sorted(recorded_names))}")
    all_points = sorted({stay.point for stay in stays})
    if len(recorded_names) < 2:
        return SiteChoice(tuple(recorded_names) or None, all_points, [])
    in_period = sorted(
        (window.clipped_to(stay.recorded), stay.site, stay.point) for stay in stays if stay.has_recorded(window)
    )
    if not names:
        candidates = [site for _, site, _ in in_period or sorted((stay.recorded, stay.site, "") for stay in stays)]
        preferred = (terms.site for terms in ledger.customer_terms if terms.site in candidates)
        names = [next(preferred, candidates[-1])]
    elif not any(site in names for _, site, _ in in_period):
        raise InputError(f"has nothing of {names[0]} in that period; check the period")
    points = sorted({point for _, site, point in in_period if site in names})
    points = points or sorted({stay.point for stay in stays if stay.site in names})
    left_out = {site: part for part, site, _ in in_period if site not in names}
    remarks = [
        f"the time from {format_iso(start_ms)} to {format_iso(end_ms)}, under the name {site}, is left out. "
        "Choose it with --site; if only the name has changed, give --site once for each name"
        for site, (start_ms, end_ms) in left_out.items()
    ]
    return SiteChoice(tuple(names), points, remarks)
