"""Which of the bucket's periods are not this store's, and how that has likely come about."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

from ....config import DAY_MS, HOUR_MS, LONGEST_DAY_MS, Span, iso, period
from ....models.rounding import energy
from ...accounting import Accounts
from ...store import Period, Store
from .remote_periods import COMPARED, Filed, Holdings


class Cause(IntEnum):
    """A later one can explain what looks like an earlier one."""

    FRESH_INSTALL = 1
    OLD_IMAGE = 2
    TWIN = 3

    def __str__(self) -> str:
        return {
            Cause.FRESH_INSTALL: "a fresh install under names that were in use",
            Cause.OLD_IMAGE: "an old image of this box, which lacks what was recorded after it was made",
            Cause.TWIN: "a twin, which is another box with the same names",
        }[self]


class Conflict(NamedTuple):
    ours: Period
    theirs: list[Filed]  # in its place, or overlapping it; none if the bucket cannot be read
    cause: Cause

    @property
    def rivals(self) -> list[Filed]:
        """Those that cannot stand beside ours: hours against an hour, or days against a day."""
        return [one for one in self.theirs if one.span == self.ours.span]

    @property
    def found(self) -> str:
        """What the bucket has, in a few words."""
        if not (shown := self.rivals or self.theirs):
            return "not known"
        heat_kwh = sum(kwh for one in shown if isinstance(kwh := one.values["heat_kwh"], int | float))
        text = f"{heat_kwh:.6g} kWh"
        if len(shown) > 1:
            return f"{text} in {len(shown)} {shown[0].span}s"
        if not _is_in_place(self.ours, shown[0]):
            return f"{text} in the {shown[0].span} from {iso(shown[0].start_ms)}"
        return text

    def as_dict(self) -> dict[str, object]:
        ours = self.ours
        return {
            "site": ours.site,
            "point": ours.point,
            "span": ours.span,
            "start": iso(ours.start_ms),
            "ours": ours.totals.as_dict(),
            "bucket": [{"span": one.span, "start": iso(one.start_ms), **one.values} for one in self.theirs],
            "cause": self.cause.name.lower(),
        }

    def __str__(self) -> str:
        ours = self.ours
        return (
            f"For the {ours.span} of {ours.point} from {iso(ours.start_ms)}, this store has "
            f"{energy(ours.totals.heat_kwh, ours.totals.heat_u95_kwh)}, and the bucket has {self.found} that are not "
            f"from this store. The likely cause is {self.cause!s}"
        )


class Judge:
    """Holds the store against one look at the bucket."""

    def __init__(self, store: Store, holdings: Holdings) -> None:
        self._store, self._holdings = store, holdings
        self._accounts = Accounts(store)
        self._figures_on_record: dict[str, dict[tuple[Span, int], list[Mapping[str, object]]]] = {}

    def conflict(self, ours: Period) -> Conflict | None:
        if self.has_arrived(ours):
            return None
        overlapping = self._overlapping(ours)
        theirs = [one for one in overlapping if _is_in_place(ours, one) or not self._may_be_ours(ours.point, one)]
        return Conflict(ours, theirs, self._cause(ours, theirs)) if theirs else None

    def has_arrived(self, ours: Period) -> bool:
        return any(_is_in_place(ours, one) and self._was_ours(ours, one) for one in self._overlapping(ours))

    def _overlapping(self, ours: Period) -> list[Filed]:
        filed = self._holdings.get((ours.site, ours.point), [])
        first, stop = (
            bisect_left(filed, at_ms, key=lambda one: one.start_ms)
            for at_ms in (ours.start_ms - LONGEST_DAY_MS, ours.end_ms)
        )
        return [one for one in filed[first:stop] if self._end_ms(ours.point, one) > ours.start_ms]

    def _end_ms(self, point: str, filed: Filed) -> int:
        """A line does not say where its period ends. A day of another time zone counts as 24 hours."""
        if filed.span == "hour":
            return filed.start_ms + HOUR_MS
        start_ms, end_ms = period(filed.start_ms, "day", self._accounts[point].zone)
        return end_ms if start_ms == filed.start_ms else filed.start_ms + DAY_MS

    def _may_be_ours(self, point: str, filed: Filed) -> bool:
        """Without a period in that place, it can only be one that damage or a restore has taken from the store."""
        for own in self._store.periods.between(point, filed.start_ms, filed.start_ms, filed.span):
            if own.start_ms == filed.start_ms:
                return self._was_ours(own, filed)
        account = self._accounts[point]
        if self._end_ms(point, filed) > account.start_ms:
            return account.may_have_closed(filed.start_ms + 1)
        return any(one.kind == "damaged" and one.start_ms <= account.start_ms for one in account.events)

    def _was_ours(self, own: Period, filed: Filed) -> bool:
        """Whether the period has these values, or had them before a correction."""
        if _is_same(own.totals.as_dict(), filed) or (own.uncorrected and _is_same(own.uncorrected.as_dict(), filed)):
            return True
        return any(_is_same(values, filed) for values in self._on_record(own.point).get((own.span, own.start_ms), ()))

    def _on_record(self, point: str) -> dict[tuple[Span, int], list[Mapping[str, object]]]:
        if point not in self._figures_on_record:
            found = self._figures_on_record[point] = {}
            for event in self._accounts[point].events:
                for one in event.periods:
                    found.setdefault((one.span, one.start_ms), []).extend([one.before, one.after])
        return self._figures_on_record[point]

    def _cause(self, ours: Period, theirs: list[Filed]) -> Cause:
        account = self._accounts[ours.point]
        hours = [one for one in theirs if one.span == "hour"]
        if ours.span == "hour" and hours and self._ran_to_its_end(ours):
            return Cause.TWIN  # the other box has closed this hour, so it was running too
        first_hour_ms = period(account.start_ms, "hour", account.zone)[0]
        if ours.start_ms <= account.start_ms and any(one.start_ms < first_hour_ms for one in hours):
            return Cause.FRESH_INSTALL
        return Cause.OLD_IMAGE

    def _ran_to_its_end(self, ours: Period) -> bool:
        following = self._store.next_in_time(ours.point, ours.end_ms)
        return following is not None and not (following.restart and following.start_ms >= ours.end_ms)


def _is_in_place(ours: Period, filed: Filed) -> bool:
    return (filed.span, filed.start_ms) == (ours.span, ours.start_ms)


def _is_same(own: Mapping[str, object], filed: Filed) -> bool:
    return all(is_same_number(own[name], filed.values[name]) for name in COMPARED)


def is_same_number(one: object, other: object) -> bool:
    """But for rounding: what is derived again, as after a salvage, can differ in its last digits."""
    if not (isinstance(one, int | float) and isinstance(other, int | float)):
        return False
    return math.isclose(one, other, rel_tol=1e-9, abs_tol=1e-6)
