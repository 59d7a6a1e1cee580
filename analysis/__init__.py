"""Work on recorded data: log import, replay, export, verification, reports and calibration.

The name listed here is the public Python interface.
"""

from .recordings import stored_totals

__all__ = ["stored_totals"]
