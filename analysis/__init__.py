"""Work on recorded data: importing logs, replay, export, meter checks, calibration, fleets and documents.

Every source of samples is opened as a `Recording`, which gives a `Track` for each point. `replay` runs a track
through the same computation as the daemon, and observers collect what a report or a calibration needs. Only
`stored_totals` belongs to the public Python interface.
"""

from .recordings import stored_totals

__all__ = ["stored_totals"]
