"""From a batch of readings to the water's own temperatures, flow and power.

`power` applies the steady corrections to each sample on its own, and returns an `OperatingPoint`. Two corrections need
earlier samples too: `counter_flow` derives a flow from a volume counter, and `LagCorrection` undoes the delay of the
wall, the sensors and the flow meter.
"""
