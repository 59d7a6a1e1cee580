"""Buses, protocols and declarative device profiles. Yields raw readings, and never writes to a device."""
