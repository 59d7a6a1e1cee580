"""The closed hours of a store, as a balance takes them."""

from collections.abc import Iterable, Iterator

from ...config import FOREVER_MS
from ..accounting import Account
from .calculation import BalanceHour

_UNTRUSTED_FLAGS = {"damaged", "clock_doubtful"}
JITTER_S = 0.01  # the missing time that a restart or a reload leaves without any real gap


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
    return unmeasured_s < JITTER_S and not _UNTRUSTED_FLAGS.intersection(flags)
