"""What an operator asks beyond the totals: means, peaks, the heat signature, limits and balances.

`Figures` holds a period's mean temperatures and peaks in a form that can be merged, and `HourlyFigures` collects them
from results. `heat_signature` fits daily power to the outdoor temperature. `LimitMonitor` checks results against a
point's `Limits`, and `sum_balance` adds and subtracts points with the errors that they share.
"""
