"""Documents made from a replay: the heat report, the check of an inline meter, and the HTML file around them."""

from .heat_report import Section, stored_section, write_report
from .html_file import write_document
from .meter_check import TYPED_TIME_S, LoadSeen, RegisterColumn, RegisterReadings, Verification, verify
from .report_figures import ReportFigures

__all__ = [
    "TYPED_TIME_S",
    "LoadSeen",
    "RegisterColumn",
    "RegisterReadings",
    "ReportFigures",
    "Section",
    "Verification",
    "stored_section",
    "verify",
    "write_document",
    "write_report",
]
