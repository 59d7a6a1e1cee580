"""Balances from a store."""

from collections.abc import Iterable, Iterator, Mapping

from ...common.errors import InputError
from ...config import BalanceSettings
from ..accounting import Account, Accounts
from ..store import FOREVER_MS, Store
from .calculation import Balance, Hour, Name, balance, coefficients_of

_UNTRUSTED = {"damaged", "clock_doubtful"}


def stored_hours(account: Account, site: str, start_ms: int, end_ms: int) -> Iterator[Hour]:
    store, point = account.store, account.point
    for one in store.periods.between(point, max(start_ms, 0), min(end_ms, FOREVER_MS // 2), "hour"):
        if (
            start_ms <= one.start_ms
            and one.end_ms <= end_ms
            and (one.site or account.stay_at(one.start_ms).site) == site
        ):
            lacking_s = (one.end_ms - one.start_ms) / 1000 - account.recorded_s(one) + one.totals.missing_s
            kit = store.setups[store.setup_until(point, one.end_ms)].kit
            yield Hour((one.start_ms, one.end_ms), is_whole(lacking_s, one.flags), one.totals, kit)


def is_whole(lacking_s: float, flags: Iterable[str]) -> bool:
    """Any gap would show as a loss. A hundredth of a second is only the jitter of a restart or a reload."""
    return lacking_s < 0.01 and not _UNTRUSTED.intersection(flags)


def stored_balances(
    store: Store, site: str, balances: Mapping[str, BalanceSettings], start_ms: int, end_ms: int, now_ms: int
) -> dict[str, Balance | str]:
    """Each, or why it cannot be drawn up. Those with another site's points are left out."""
    accounts, known = Accounts(store), {Name(site, point) for point in store.points()}
    asked_ms = (None if start_ms == -FOREVER_MS else start_ms), (None if end_ms > now_ms else end_ms)
    found: dict[str, Balance | str] = {}
    for title, settings in balances.items():
        local = [text.removeprefix(f"{site}/") for text in (*settings.add, *settings.subtract)]
        if any("/" in text and Name(site, text) not in known for text in local):
            continue
        try:
            coefficients = coefficients_of(settings, known, site)
            found[title] = balance(
                coefficients, lambda name: stored_hours(accounts[name.point], site, start_ms, end_ms), asked_ms
            )
        except InputError as error:
            found[title] = str(error).partition(";")[0]
    return found
