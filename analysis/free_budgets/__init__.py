"""Uncertainty budgets that users write themselves, as a TOML file of inputs and formulas.

`BudgetFile` is the file's schema, `Formula` evaluates its arithmetic safely, and `evaluate_budget_file` propagates
the uncertainties. Importing this package needs GTC, from the extra `lab`.
"""

from .evaluation import evaluate_budget_file

__all__ = ["evaluate_budget_file"]
