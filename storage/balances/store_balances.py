"""Balances from the closed hours in a store."""

from collections.abc import Iterable, Iterator, Mapping

from ...common.errors import InputError
from ...config import BalanceSettings
from ..accounting import Account, AccountCache
from ..store import FOREVER_MS, Store
from .calculation import Balance, BalanceHour, PointName, compute_balance, resolve_coefficients

_UNTRUSTED_FLAGS = {"damaged", "clock_doubtful"}
_JITTER_S = 0.01  # the missing time that a restart or a reload leaves without any real gap


def read_balance_hours(account: Account, site: str, start_ms: int, end_ms: int) -> Iterator[BalanceHour]:
    """Yield the point's closed hours that lie wholly between these times, and were recorded under this site name."""
    store, point = account.store, account.point
    for hour in store.periods.between(point, max(start_ms, 0), min(end_ms, FOREVER_MS // 2), "hour"):
        if hour.start_ms < start_ms or hour.end_ms > end_ms:
            continue
        recorded_site = hour.site or account.site_interval_at(hour.start_ms).site
        if recorded_site != site:
            continue
        unrecorded_s = (hour.end_ms - hour.start_ms) / 1000 - account.recorded_s(hour)
        is_measured = is_fully_measured(unrecorded_s + hour.totals.missing_s, hour.flags)
        kit = store.setups[store.setup_id_before(point, hour.end_ms)].kit
        yield BalanceHour((hour.start_ms, hour.end_ms), is_measured, hour.totals, kit)


def is_fully_measured(unmeasured_s: float, flags: Iterable[str]) -> bool:
    """Return whether an hour may count in a balance: it has no gap, which would show as a loss, and trusted times."""
    return unmeasured_s < _JITTER_S and not _UNTRUSTED_FLAGS.intersection(flags)


def compute_stored_balances(
    store: Store, site: str, balances: Mapping[str, BalanceSettings], start_ms: int, end_ms: int, now_ms: int
) -> dict[str, Balance | str]:
    """Return by title each balance, or why it cannot be computed. Those with another site's points are left out."""
    accounts = AccountCache(store)
    points = {PointName(site, point) for point in store.points()}
    requested_start_ms = None if start_ms == -FOREVER_MS else start_ms
    requested_end_ms = None if end_ms > now_ms else end_ms

    def read_hours(name: PointName) -> Iterator[BalanceHour]:
        return read_balance_hours(accounts[name.point], site, start_ms, end_ms)

    results: dict[str, Balance | str] = {}
    for title, settings in balances.items():
        texts = [text.removeprefix(f"{site}/") for text in (*settings.add, *settings.subtract)]
        has_foreign_point = any("/" in text and PointName(site, text) not in points for text in texts)
        if has_foreign_point:
            continue
        try:
            coefficients = resolve_coefficients(settings, points, site)
            results[title] = compute_balance(coefficients, read_hours, (requested_start_ms, requested_end_ms))
        except InputError as error:
            results[title] = error.cause  # the remedy is for the command line
    return results
