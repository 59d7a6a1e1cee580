"""A balance with billing meters: what is added, less every meter of an export."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from ...common.errors import InputError
from ...config import HOUR_MS, Window, format_iso
from ...models.operation.balance import BalanceSum
from ...models.operation.billed_heat import BillingNetwork, BillingRecord, TimeSet, billing_budget_kwh
from ...models.uncertainty.budget import COVERAGE_FACTOR
from .calculation import Balance, BalanceHour, BilledPart, PointName, compute_balance


def compute_billing_balance(
    coefficients: Mapping[PointName, int],
    read_hours: Callable[[PointName], Iterable[BalanceHour]],
    network: BillingNetwork,
    meters: Sequence[tuple[BillingRecord, int]],
    window: Window,
) -> Balance:
    """Compute a balance of points and of meters with these coefficients, or raise InputError.

    It covers the time that the readings span, as far as all points have measured it and no added meter has failed.
    """
    span = window.overlap(Window(*network.span_ms))
    if span is None:
        first, last = map(format_iso, network.span_ms)
        raise InputError(f"most billing meters were read from {first} to {last}", "choose a period within that")
    added = [record for record, coefficient in meters if coefficient > 0]
    usable = span.without(Window(*times) for record in added for times in network.unknown_times_ms(record))
    if not usable:
        names = ", ".join(map(str, added))
        raise InputError(f"the register of {names} tells no heat in that period", "check the period and the export")

    def read_usable_hours(name: PointName) -> Iterable[BalanceHour]:
        return (hour for hour in read_hours(name) if any(part.contains(Window(*hour.times_ms)) for part in usable))

    period_ms = window.closed_by(span)
    if coefficients:
        of_points = compute_balance(coefficients, read_usable_hours, period_ms)
    else:
        length_s = sum(part.length_s for part in usable)
        hours = round(1000 * length_s / HOUR_MS)
        of_points = Balance(BalanceSum(0.0, 0.0, {}), [], period_ms, hours, length_s, tuple(usable))

    times = TimeSet(of_points.counted_ms)
    plants = {record.number for record in added}
    parts = [BilledPart(record, coefficient, network.heat(record, times, plants)) for record, coefficient in meters]
    kwh = of_points.sum.kwh + sum(part.coefficient * part.heat_kwh for part in parts)
    terms_kwh = of_points.sum.budget_kwh | billing_budget_kwh([(part.coefficient, part.heat) for part in parts])
    budget_kwh = {term: u_kwh for term, u_kwh in sorted(terms_kwh.items(), key=lambda term: -term[1]) if u_kwh > 0}
    total = BalanceSum(kwh, COVERAGE_FACTOR * math.hypot(*budget_kwh.values()), budget_kwh)
    return replace(of_points, sum=total, billed_parts=tuple(parts))
