"""The statistics of calibrations, comparisons and meter checks.

Each module stands alone and takes plain numbers: `PairCalibration` for two Pt100s in a bath, `calibrate_point` for an
analog transmitter, `evaluate_comparison` for several laboratories' results, and `conformity` for a heat meter's
permissible errors.
"""
