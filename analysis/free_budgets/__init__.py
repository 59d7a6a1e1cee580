"""Uncertainty budgets that users write themselves, as inputs and formulas.

Importing it needs GTC, from the extra `lab`.
"""

from .evaluation import evaluate_file

__all__ = ["evaluate_file"]
