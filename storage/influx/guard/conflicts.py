"""Finding which of the bucket's periods are not this store's, and how that has likely come about."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

from ....config import MAX_DAY_MS, Span, format_iso, period_bounds
from ....models.rounding import format_energy
from ...accounting import AccountCache
from ...store import Period, Store
from .remote_periods import COMPARED_FIELDS, RemotePeriod, RemotePeriods, assumed_end_ms

_PastValues = dict[tuple[Span, int], list[Mapping[str, object]]]  # by span and start, the totals that a period has had


class ConflictCause(IntEnum):
    """The likely cause of a conflict. A higher one can explain what looks like a lower one."""

    FRESH_INSTALL = 1
    OLD_IMAGE = 2
    TWIN = 3

    def __str__(self) -> str:
        return {
            ConflictCause.FRESH_INSTALL: "a fresh install under names that were in use",
            ConflictCause.OLD_IMAGE: "an old image of this box, which lacks what was recorded after it was made",
            ConflictCause.TWIN: "a twin, which is another box with the same names",
        }[self]


class PeriodConflict(NamedTuple):
    """One of our periods, and another store's periods that are in its way in the bucket."""

    ours: Period
    theirs: list[RemotePeriod]  # in its place, or overlapping it; none if the bucket cannot be read
    cause: ConflictCause

    @property
    def theirs_of_same_span(self) -> list[RemotePeriod]:
        """Those of theirs that cannot stand beside ours: hours against an hour, or days against a day."""
        return [remote for remote in self.theirs if remote.span == self.ours.span]

    @property
    def their_heat_text(self) -> str:
        """The heat that the bucket has there, in a few words."""
        shown = self.theirs_of_same_span or self.theirs
        if not shown:
            return "not known"
        heats_kwh = (remote.values["heat_kwh"] for remote in shown)
        total_kwh = sum(heat_kwh for heat_kwh in heats_kwh if isinstance(heat_kwh, int | float))
        text = f"{total_kwh:.6g} kWh"
        first = shown[0]
        if len(shown) > 1:
            return f"{text} in {len(shown)} {first.span}s"
        if not _is_same_place(self.ours, first):
            return f"{text} in the {first.span} from {format_iso(first.start_ms)}"
        return text

    def as_dict(self) -> dict[str, object]:
        """Return the conflict as `heatclamp settle --json` shows it."""
        ours = self.ours
        return {
            "site": ours.site,
            "point": ours.point,
            "span": ours.span,
            "start": format_iso(ours.start_ms),
            "ours": ours.totals.as_dict(),
            "bucket": [
                {"span": remote.span, "start": format_iso(remote.start_ms), **remote.values} for remote in self.theirs
            ],
            "cause": self.cause.name.lower(),
        }

    def __str__(self) -> str:
        ours = self.ours
        our_heat = format_energy(ours.totals.heat_kwh, ours.totals.heat_u95_kwh)
        return (
            f"For the {ours.span} of {ours.point} from {format_iso(ours.start_ms)}, this store has "
            f"{our_heat}, and the bucket has {self.their_heat_text} that are not "
            f"from this store. The likely cause is {self.cause!s}"
        )


class ConflictDetector:
    """A comparison of the store's periods with one read of the bucket."""

    def __init__(self, store: Store, remote_periods: RemotePeriods) -> None:
        self._store = store
        self._remote_periods = remote_periods
        self._accounts = AccountCache(store)
        self._past_values_by_point: dict[str, _PastValues] = {}

    def find_conflict(self, ours: Period) -> PeriodConflict | None:
        """Return the conflict that sending this period would cause, or None if it may go out."""
        if self.has_arrived(ours):
            return None
        theirs = [
            remote
            for remote in self._overlapping(ours)
            if _is_same_place(ours, remote) or not self._may_be_ours(ours.point, remote)
        ]
        return PeriodConflict(ours, theirs, self._likely_cause(ours, theirs)) if theirs else None

    def has_arrived(self, ours: Period) -> bool:
        """Tell whether the bucket has this period, as it is now or as it was before a correction."""
        return any(_is_same_place(ours, remote) and self._matches(ours, remote) for remote in self._overlapping(ours))

    def _overlapping(self, ours: Period) -> list[RemotePeriod]:
        """Return the bucket's hours and days that share any time with this period."""
        in_bucket = self._remote_periods.get((ours.site, ours.point), [])
        first = bisect_left(in_bucket, ours.start_ms - MAX_DAY_MS, key=lambda remote: remote.start_ms)
        stop = bisect_left(in_bucket, ours.end_ms, key=lambda remote: remote.start_ms)
        return [remote for remote in in_bucket[first:stop] if self._end_ms(ours.point, remote) > ours.start_ms]

    def _end_ms(self, point: str, remote: RemotePeriod) -> int:
        """Return the end of a period in the bucket."""
        return remote.stated_end_ms or assumed_end_ms(remote.span, remote.start_ms, self._accounts[point].zone)

    def _may_be_ours(self, point: str, remote: RemotePeriod) -> bool:
        """Tell whether this store may have sent a period that the bucket has.

        If the store has none in that place, it can only be one that damage or a restore has taken from the store.
        """
        if ours := self._store.periods.starting_at(point, remote.span, remote.start_ms):
            return self._matches(ours, remote)
        account = self._accounts[point]
        if self._end_ms(point, remote) > account.start_ms:
            return account.may_have_closed(remote.start_ms + 1)
        # It lies before all that the store has, so it is ours only if the store has lost its beginning.
        return any(event.kind == "damaged" and event.start_ms <= account.start_ms for event in account.events)

    def _matches(self, ours: Period, remote: RemotePeriod) -> bool:
        """Tell whether our period has the bucket's values, or had them before a correction or while it was open."""
        if _has_same_values(ours.totals.as_dict(), remote) or self._is_beginning_of(ours, remote):
            return True
        if ours.uncorrected and _has_same_values(ours.uncorrected.as_dict(), remote):
            return True
        past_values = self._past_values(ours.point).get((ours.span, ours.start_ms), ())
        return any(_has_same_values(values, remote) for values in past_values)

    def _is_beginning_of(self, ours: Period, remote: RemotePeriod) -> bool:
        """Tell whether the bucket has our period cut short, as sent from a copy that was made while it was open."""
        end_ms = remote.stated_end_ms
        if end_ms is None or end_ms >= ours.end_ms:
            return False
        account, at_start = self._accounts[ours.point], ours.running_totals - ours.totals
        # The copy ends with its last sample. In this store, the step to the next one has begun by then.
        at_last_sample = account.totals_at(end_ms - 1).with_counts_of(account.totals_at(end_ms))
        return _has_same_values((at_last_sample - at_start).as_dict(), remote)

    def _past_values(self, point: str) -> _PastValues:
        """Return the totals that the journal has on record for a point's corrected periods."""
        if point not in self._past_values_by_point:
            past_values = self._past_values_by_point[point] = {}
            for event in self._accounts[point].events:
                for corrected in event.periods:
                    versions = past_values.setdefault((corrected.span, corrected.start_ms), [])
                    versions.extend([corrected.before, corrected.after])
        return self._past_values_by_point[point]

    def _likely_cause(self, ours: Period, theirs: list[RemotePeriod]) -> ConflictCause:
        account = self._accounts[ours.point]
        their_hours = [remote for remote in theirs if remote.span == "hour"]
        if ours.span == "hour" and their_hours and self._was_running_at_end(ours):
            return ConflictCause.TWIN  # the other box has closed this hour, so it was running too
        first_hour_ms = period_bounds(account.start_ms, "hour", account.zone)[0]
        is_our_first = ours.start_ms <= account.start_ms
        if is_our_first and any(remote.start_ms < first_hour_ms for remote in their_hours):
            return ConflictCause.FRESH_INSTALL
        return ConflictCause.OLD_IMAGE

    def _was_running_at_end(self, ours: Period) -> bool:
        """Tell whether this box recorded across the end of a period."""
        next_block = self._store.next_in_time(ours.point, ours.end_ms)
        if next_block is None:
            return False
        has_restarted_since = next_block.restart and next_block.start_ms >= ours.end_ms
        return not has_restarted_since


def find_remote_in_place(ours: Period, remote_periods: RemotePeriods) -> RemotePeriod | None:
    """Return the bucket's period that our period's line overwrites, if there is one."""
    in_bucket = remote_periods.get((ours.site, ours.point), [])
    first = bisect_left(in_bucket, ours.start_ms, key=lambda remote: remote.start_ms)
    return next((remote for remote in in_bucket[first : first + 2] if _is_same_place(ours, remote)), None)


def has_present_figures(ours: Period, remote_periods: RemotePeriods) -> bool:
    """Tell whether the bucket has our period as it now stands."""
    remote = find_remote_in_place(ours, remote_periods)
    return bool(remote and _has_same_values(ours.totals.as_dict(), remote))


def _is_same_place(ours: Period, remote: RemotePeriod) -> bool:
    """Tell whether our period's line would overwrite this one."""
    return remote.span == ours.span and remote.start_ms == ours.start_ms


def _has_same_values(our_values: Mapping[str, object], remote: RemotePeriod) -> bool:
    return all(is_same_number(our_values[name], remote.values[name]) for name in COMPARED_FIELDS)


def is_same_number(first: object, second: object) -> bool:
    """Tell whether both are numbers, and equal but for rounding.

    What is derived again, as after a salvage, can differ in its last digits.
    """
    if not (isinstance(first, int | float) and isinstance(second, int | float)):
        return False
    return math.isclose(first, second, rel_tol=1e-9, abs_tol=1e-6)
