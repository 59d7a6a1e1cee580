"""Sums and differences of points, over the closed hours that all of them have measured."""

from .calculation import Balance, Hour, Name, Part, balance, coefficients_of
from .store_balances import is_whole, stored_balances, stored_hours

__all__ = [
    "Balance",
    "Hour",
    "Name",
    "Part",
    "balance",
    "coefficients_of",
    "is_whole",
    "stored_balances",
    "stored_hours",
]
