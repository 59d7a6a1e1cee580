"""Computing one balance from closed hours, wherever those come from."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ...common.errors import InputError
from ...common.toml_files import suggest_choices
from ...config import HOUR_MS, BalanceSettings
from ...models import Totals
from ...models.operation.balance import BalanceItem, BalanceSum, Kit, sum_balance
from ...models.operation.billed_heat import BilledHeat, BillingRecord

TimeRange = tuple[int, int]  # start and end, in ms
_MAX_NAMES_SHOWN = 5  # in a message


class PointName(NamedTuple):
    """A point's name together with that of its site, written `site/point`."""

    site: str
    point: str

    def __str__(self) -> str:
        return f"{self.site}/{self.point}"


class BalanceHour(NamedTuple):
    """A closed hour of one point."""

    times_ms: TimeRange
    is_fully_measured: bool  # all of it was measured, at times that can be trusted
    totals: Totals
    kit: Kit
    without_terms_u95_kwh: float = 0.0  # its uncertainty, where the terms of that are not known


class BalancePart(NamedTuple):
    """One point's part in a balance."""

    name: PointName
    coefficient: int  # how often it is added; negative if it is subtracted
    heat: BalanceSum  # in the hours that count, without the coefficient
    totals: Totals  # likewise
    measured_hours: int  # how many hours it has measured in full, whether or not the other points have


class BilledPart(NamedTuple):
    """One billing meter's part in a balance."""

    record: BillingRecord
    coefficient: int
    heat: BilledHeat  # in the time that counts

    @property
    def heat_kwh(self) -> float:
        """The heat that the balance takes for this meter: what it has counted, and the estimate for the rest."""
        return self.heat.counted_kwh + self.heat.estimated_kwh


@dataclass(frozen=True)
class Balance:
    """A sum or difference of points, with its uncertainty and its parts."""

    sum: BalanceSum
    parts: list[BalancePart]
    period_ms: TimeRange
    common_hours: int  # how many count, since all points have measured them
    measured_s: float  # the length of those
    counted_ms: tuple[TimeRange, ...] = ()  # those hours, joined where they touch
    billed_parts: tuple[BilledPart, ...] = ()

    @property
    def covered_share(self) -> float:
        """The share of the period that the balance covers, from 0 to 1."""
        period_s = (self.period_ms[1] - self.period_ms[0]) / 1000
        return self.measured_s / max(period_s, self.measured_s)

    @property
    def is_difference(self) -> bool:
        """Whether any point or meter is subtracted."""
        return any(part.coefficient < 0 for part in (*self.parts, *self.billed_parts))

    @property
    def added_kwh(self) -> float:
        """The heat of all that is added."""
        heats = [(part.coefficient, part.heat.kwh) for part in self.parts]
        heats += [(part.coefficient, part.heat_kwh) for part in self.billed_parts]
        return sum(coefficient * kwh for coefficient, kwh in heats if coefficient > 0)

    @property
    def is_significant(self) -> bool:
        """Whether the result differs from 0 by more than its expanded uncertainty."""
        return abs(self.sum.kwh) > self.sum.u95_kwh


def resolve_coefficients(
    settings: BalanceSettings, points: Collection[PointName], home_site: str = ""
) -> dict[PointName, int]:
    """Look up a balance's names among `points`, and return how often each point is added.

    The signs are collected before anything is summed, so that A − A is exactly 0. In a site file, a name without a site
    is that of a point of `home_site`. Raises InputError if a name fits no point, or several.
    """
    by_spelling: dict[str, list[PointName]] = {}
    for name in points:
        for text in (name.point, str(name)):
            by_spelling.setdefault(text, []).append(name)
    coefficients: dict[PointName, int] = {}
    for sign, texts in ((1, settings.add), (-1, settings.subtract)):
        for text in texts:
            if PointName(home_site, text) in points:
                candidates = [PointName(home_site, text)]
            elif home_site and "/" not in text:
                raise InputError(f"{home_site}/{text} has no closed hour in that period")
            else:
                candidates = by_spelling.get(text, [])
            if not candidates:
                raise InputError(f"there is no point {text} in that period", suggest_choices(text, by_spelling))
            if len(candidates) > 1:
                full_names = " or ".join(map(str, candidates[:_MAX_NAMES_SHOWN]))
                raise InputError(f"several sites have a point {text}", f"write {full_names}")
            coefficients[candidates[0]] = coefficients.get(candidates[0], 0) + sign
    return coefficients


def compute_balance(
    coefficients: Mapping[PointName, int],
    read_hours: Callable[[PointName], Iterable[BalanceHour]],
    requested_ms: tuple[int | None, int | None],
) -> Balance:
    """Compute a balance over the hours that all its points have measured in full. Raises InputError if there is none.

    `read_hours` is called twice for each point, so that no more than one point's hours are in memory. `requested_ms` is
    the period to report; where an end of it is None, the first or last closed hour gives that.
    """
    closed: set[TimeRange] = set()
    common: set[TimeRange] | None = None
    measured_counts: dict[PointName, int] = {}
    offsets_ms: dict[PointName, set[int]] = {}  # of its hours from those of UTC
    for name in coefficients:
        is_measured = {hour.times_ms: hour.is_fully_measured for hour in read_hours(name)}
        measured = {times_ms for times_ms in is_measured if is_measured[times_ms]}
        closed |= is_measured.keys()
        common = measured if common is None else common & measured
        measured_counts[name] = len(measured)
        offsets_ms[name] = {start_ms % HOUR_MS for start_ms, _ in measured}
    if not common:
        raise _no_common_hour_error(measured_counts, offsets_ms)

    weighted_items: list[BalanceItem] = []
    parts: list[BalancePart] = []
    for name, coefficient in coefficients.items():
        items = _sum_by_kit(name, (hour for hour in read_hours(name) if hour.times_ms in common))
        weighted_items += [item._replace(coefficient=coefficient) for item in items]
        totals = Totals.summed([item.totals for item in items])
        parts.append(BalancePart(name, coefficient, sum_balance(items), totals, measured_counts[name]))
    start_ms = min(closed)[0] if requested_ms[0] is None else requested_ms[0]
    end_ms = max(closed)[1] if requested_ms[1] is None else requested_ms[1]
    measured_s = sum(last_ms - first_ms for first_ms, last_ms in common) / 1000
    return Balance(sum_balance(weighted_items), parts, (start_ms, end_ms), len(common), measured_s, _joined(common))


def _joined(ranges: Iterable[TimeRange]) -> tuple[TimeRange, ...]:
    joined: list[TimeRange] = []
    for start_ms, end_ms in sorted(ranges):
        if joined and joined[-1][1] == start_ms:
            start_ms = joined.pop()[0]
        joined.append((start_ms, end_ms))
    return tuple(joined)


def _sum_by_kit(name: PointName, hours: Iterable[BalanceHour]) -> list[BalanceItem]:
    """Sum a point's hours separately for each kit, since the kit decides which errors it shares with other points."""
    by_kit: dict[Kit, list[BalanceHour]] = {}
    for hour in hours:
        by_kit.setdefault(hour.kit, []).append(hour)
    items = []
    for kit, kit_hours in by_kit.items():
        totals = Totals.summed([hour.totals for hour in kit_hours])
        without_terms_u95_kwh = sum(hour.without_terms_u95_kwh for hour in kit_hours)
        items.append(BalanceItem(name.site, name.point, 1, kit, totals, without_terms_u95_kwh))
    return items


def _no_common_hour_error(measured_counts: dict[PointName, int], offsets_ms: dict[PointName, set[int]]) -> InputError:
    """Return the error that says why the points have no measured hour in common."""
    if idle := [str(name) for name, count in measured_counts.items() if not count]:
        cause = f"{', '.join(idle[:_MAX_NAMES_SHOWN])} measured no whole hour that is closed in that period"
    elif not set.intersection(*offsets_ms.values()):
        return InputError(
            "the hours of these sites begin at different minutes, since their time zones differ by part of an hour",
            "give all sites of a balance one site.timezone",
        )
    else:
        cause = "there is no closed hour in that period which all these points have measured"
    return InputError(cause, "check the period")
