"""Choosing the time of one site from a store that has recorded under several site names."""

from collections.abc import Mapping

from ...common.errors import InputError
from ...common.toml_files import suggest_choices
from ...config import format_iso
from ...storage.accounting import Account
from ...storage.store import SiteInterval
from .recording import Window


def choose_site(
    accounts: Mapping[str, Account], window: Window, names: list[str] | None, preferred: list[str]
) -> tuple[dict[str, Window] | None, list[str]]:
    """Choose a site, and return its time by point, with a remark on each other site name within the window.

    Several `names` are one site that was renamed. Without names, the site is the first of `preferred` that is in the
    window, or else the last one recorded. The time is None if there is nothing to choose.
    """
    recorded_names = {interval.site for account in accounts.values() for interval in account.site_intervals}
    for name in set(names or ()) - recorded_names:
        raise InputError(f"has no site {name}; check --site: {suggest_choices(name, sorted(recorded_names))}")
    if len(recorded_names) < 2:
        return None, []
    intervals_by_point = {
        point: [interval for interval in account.site_intervals if _recorded_part(account, interval, window)]
        for point, account in accounts.items()
    }
    parts = sorted(
        (_recorded_part(accounts[point], interval, window) or window, interval.site)
        for point, intervals in intervals_by_point.items()
        for interval in intervals
    )
    if not (parts or names):
        return None, []
    if not names:
        names_in_window = [site for _, site in parts]
        names = [next((name for name in preferred if name in names_in_window), names_in_window[-1])]

    selected: dict[str, Window] = {}
    left_out: dict[str, Window] = {}  # by site name
    for point, intervals in intervals_by_point.items():
        run = _last_run(intervals, names)
        if run:
            selected[point] = run
        for interval in intervals:
            is_selected = run is not None and run.start_ms <= interval.start_ms < run.end_ms
            if not is_selected and (part := _recorded_part(accounts[point], interval, window)):
                left_out[interval.site] = part
    if not selected:
        raise InputError(f"has nothing of {names[0]} in that period; check --from and --to")
    return selected, [_left_out_remark(site, part, names) for site, part in left_out.items()]


def sites_within(accounts: Mapping[str, Account], window: Window) -> list[str]:
    """Return the site names under which anything was recorded in the window, each once."""
    return list(
        {
            interval.site: None
            for account in accounts.values()
            for interval in account.site_intervals
            if _recorded_part(account, interval, window)
        }
    )


def _recorded_part(account: Account, interval: SiteInterval, window: Window) -> Window | None:
    """Return the part of a site's interval that was recorded and lies in the window, if there is any."""
    start_ms = max(interval.start_ms, account.start_ms, window.start_ms)
    end_ms = min(interval.end_ms, account.end_ms + 1, window.end_ms)
    return Window(start_ms, end_ms) if start_ms < end_ms else None


def _last_run(intervals: list[SiteInterval], names: list[str]) -> Window | None:
    """Return the time of the last unbroken run of intervals that have one of the names."""
    run: list[SiteInterval] = []
    for interval in reversed(intervals):
        if interval.site in names:
            run.append(interval)
        elif run:
            break
    return Window(run[-1].start_ms, run[0].end_ms) if run else None


def _left_out_remark(site: str, part: Window, names: list[str]) -> str:
    text = f"the time from {format_iso(part.start_ms)} to {format_iso(part.end_ms)}, under the name {site}, is left out"
    if site in names:
        return f"{text}, since another site lies in between; choose it with --to"
    return f"{text}. Choose it with --site; if only the name has changed, give --site once for each name"
