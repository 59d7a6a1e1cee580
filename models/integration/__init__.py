"""From power to energy.

`Totals` holds what has accumulated as plain sums, so that two of them subtract to a period with the right uncertainty.
`integrate` carries the totals through a batch and returns `RunningTotals`, their value at every sample.
`estimate_gaps` adds a separate estimate of the heat that passed while there were no valid samples.
"""
