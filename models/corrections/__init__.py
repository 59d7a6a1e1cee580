"""From a batch of readings to the water's own temperatures, flow and power."""
