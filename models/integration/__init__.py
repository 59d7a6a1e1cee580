"""From power to energy: the totals, and estimates for the gaps in them."""
