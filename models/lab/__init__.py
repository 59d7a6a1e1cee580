"""The statistics of calibrations, comparisons and meter checks."""
