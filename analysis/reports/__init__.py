"""Documents made from a replay: the heat report, the check of an inline meter, and the HTML file around them."""

from .heat_report import Section, stored_section, write_report
from .html_file import write_document
from .meter_check import (
    TYPED_TIME_S,
    Anchor,
    LoadSeen,
    RegisterColumn,
    RegisterReadings,
    Verification,
    register_name,
    require_independent,
    verify,
    with_caution,
)
from .report_figures import ReportFigures

__all__ = [
    "TYPED_TIME_S",
    "Anchor",
    "LoadSeen",
    "RegisterColumn",
    "RegisterReadings",
    "ReportFigures",
    "Section",
    "Verification",
    "register_name",
    "require_independent",
    "stored_section",
    "verify",
    "with_caution",
    "write_document",
    "write_report",
]
