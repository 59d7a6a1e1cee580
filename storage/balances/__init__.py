"""Balances: sums and differences of points, over the closed hours that all of them have measured.

The typical one is a plant minus its stations, which is the network's loss. That is a small difference of large numbers,
and a gap at any point would show in it. So an hour counts only if every point has measured all of it.
`compute_balance` makes a `Balance` from each point's `BalanceHour`s, which may come from a store or from InfluxDB.
`compute_billing_balance` also takes the meters of a billing export.
"""

from .billing_balance import compute_billing_balance
from .calculation import Balance, BalanceHour, BalancePart, BilledPart, PointName, compute_balance, resolve_coefficients
from .store_balances import JITTER_S, is_fully_measured, read_balance_hours

__all__ = [
    "JITTER_S",
    "Balance",
    "BalanceHour",
    "BalancePart",
    "BilledPart",
    "PointName",
    "compute_balance",
    "compute_billing_balance",
    "is_fully_measured",
    "read_balance_hours",
    "resolve_coefficients",
]
