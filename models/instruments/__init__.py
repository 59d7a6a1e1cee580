"""What each instrument's reading means, and how the instrument is calibrated.

Each module pairs a table of the site file with its equations: `FlowMeter` and `Transit` for the flow, `Sensor` for a
platinum thermometer, `Surface` for the way it sits on the pipe, and `InPlace` for a calibration against an inline
meter. `bayesian_update` has the statistics that the calibrations on site share.
"""
