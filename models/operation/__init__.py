"""What an operator asks beyond the totals: means, peaks, the heat signature and limits."""
