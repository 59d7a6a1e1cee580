"""Calibrations and comparisons: what `heatclamp calibrate` and `heatclamp compare` do.

On the bench, a table of readings of a sensor pair or a transmitter becomes `CalibrationFindings`, from which a
certificate is written. On site, a recording is replayed to find a zero offset, the sensors' contact loss, or the
corrections that make a point agree with an inline meter. Each calibration gives lines for the site file.
`LabComparison` judges whether several participants' results agree. The equations are in `models/`.
"""

from .calibrate_in_place import ReferenceMeterSpec, calibrate_against_meter
from .calibrate_pair import pair_findings, read_pair_calibration
from .calibrate_transmitter import Transmitter, read_transmitter_points, transmitter_findings
from .certificate import (
    CalibrationFindings,
    CertificateDetails,
    blank_field_warnings,
    load_certificate_details,
    write_certificate,
)
from .comparison import (
    ComparisonEntries,
    ComparisonVerdict,
    LabComparison,
    heat_in_shared_time,
    read_comparison_entries,
    write_comparison,
)
from .contact import TYPED_WINDOW_MS, ContactResult, WaterOption, calibrate_contact
from .zero_offset import ZeroOffsetResult, calibrate_zero

__all__ = [
    "TYPED_WINDOW_MS",
    "CalibrationFindings",
    "CertificateDetails",
    "ComparisonEntries",
    "ComparisonVerdict",
    "ContactResult",
    "LabComparison",
    "ReferenceMeterSpec",
    "Transmitter",
    "WaterOption",
    "ZeroOffsetResult",
    "blank_field_warnings",
    "calibrate_against_meter",
    "calibrate_contact",
    "calibrate_zero",
    "heat_in_shared_time",
    "load_certificate_details",
    "pair_findings",
    "read_comparison_entries",
    "read_pair_calibration",
    "read_transmitter_points",
    "transmitter_findings",
    "write_certificate",
    "write_comparison",
]
