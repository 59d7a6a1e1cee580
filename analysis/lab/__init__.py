"""Calibrations and comparisons: what `heatclamp calibrate` and `heatclamp compare` do.

On the bench, a table of readings of a sensor pair or a transmitter becomes `CalibrationFindings`, from which a
certificate is written. On site, a recording is replayed to find a zero offset, the sensors' contact loss, or the
corrections that make a point agree with an inline meter. Each calibration gives lines for the site file.
`LabComparison` judges whether several participants' results agree. The equations are in `models/`.
"""

from .calibrate_in_place import Reference, calibrate_recording
from .calibrate_pair import pair_findings, read_pair
from .calibrate_transmitter import Transmitter, read_points, transmitter_findings
from .calibrate_zero import Offset, Zero
from .certificate import Details, Findings, blanks_in, load_details, write_certificate
from .comparison import Comparison, ComparisonVerdict, Entries, read_entries, shared_heat, write_comparison
from .contact import ContactFound, Given, calibrate_contact

__all__ = [
    "Comparison",
    "ComparisonVerdict",
    "ContactFound",
    "Details",
    "Entries",
    "Findings",
    "Given",
    "Offset",
    "Reference",
    "Transmitter",
    "Zero",
    "blanks_in",
    "calibrate_contact",
    "calibrate_recording",
    "load_details",
    "pair_findings",
    "read_entries",
    "read_pair",
    "read_points",
    "shared_heat",
    "transmitter_findings",
    "write_certificate",
    "write_comparison",
]
