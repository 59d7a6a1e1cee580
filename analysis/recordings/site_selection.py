"""Choosing one site's time from a store that has recorded under several names."""

from collections.abc import Mapping

from ...common.errors import InputError
from ...common.toml_files import choices
from ...config import iso
from ...storage.accounting import Account
from ...storage.store import Stay
from .recording import Window


def one_site(
    accounts: Mapping[str, Account], window: Window, names: list[str] | None, preferred: list[str]
) -> tuple[dict[str, Window] | None, list[str]]:
    """By point, the time that counts, and a remark on each other name within the window.

    Several `names` are one site that was renamed. Without any, it is a preferred one, or else the last.
    """
    known = {stay.site for account in accounts.values() for stay in account.stays}
    for name in set(names or ()) - known:
        raise InputError(f"has no site {name}; check --site: {choices(name, sorted(known))}")
    if len(known) < 2:
        return None, []
    touching = {point: [one for one in own.stays if _part(own, one, window)] for point, own in accounts.items()}
    parts = sorted(
        (_part(accounts[point], one, window) or window, one.site) for point, own in touching.items() for one in own
    )
    if not (parts or names):
        return None, []
    present = [site for _, site in parts]
    names = names or [next((name for name in preferred if name in present), present[-1])]
    found = {point: run for point, own in touching.items() if (run := _last_run(own, names))}
    if not found:
        raise InputError(f"has nothing of {names[0]} in that period; check --from and --to")
    others = {
        stay.site: part
        for point, own in touching.items()
        for stay in own
        if not (point in found and found[point].start_ms <= stay.start_ms < found[point].end_ms)
        and (part := _part(accounts[point], stay, window))
    }
    return found, [_remark(site, part, names) for site, part in others.items()]


def sites_within(accounts: Mapping[str, Account], window: Window) -> list[str]:
    return list({stay.site: None for own in accounts.values() for stay in own.stays if _part(own, stay, window)})


def _part(account: Account, stay: Stay, window: Window) -> Window | None:
    start_ms = max(stay.start_ms, account.start_ms, window.start_ms)
    end_ms = min(stay.end_ms, account.end_ms + 1, window.end_ms)
    return Window(start_ms, end_ms) if start_ms < end_ms else None


def _last_run(stays: list[Stay], names: list[str]) -> Window | None:
    run: list[Stay] = []
    for stay in reversed(stays):
        if stay.site in names:
            run.append(stay)
        elif run:
            break
    return Window(run[-1].start_ms, run[0].end_ms) if run else None


def _remark(site: str, part: Window, names: list[str]) -> str:
    text = f"the time from {iso(part.start_ms)} to {iso(part.end_ms)}, under the name {site}, is left out"
    if site in names:
        return f"{text}, since another site lies in between; choose it with --to"
    return f"{text}. Choose it with --site; if only the name has changed, give --site once for each name"
