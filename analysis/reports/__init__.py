"""Documents made from a replay: the heat report, the check of an inline meter, and the HTML file around them."""

from .heat_report import write_report
from .html_file import write_document
from .meter_check import TYPED_TIME_S, LoadSeen, Plate, Verification, require_independent, verify
from .protocol import load_meter_details, verdict_in_words, write_protocol
from .registers import Anchor, Registers, register_name, with_registers
from .report_figures import ReportFigures
from .section import Section, in_order, signature_in_words, stored_section

__all__ = [
    "TYPED_TIME_S",
    "Anchor",
    "LoadSeen",
    "Plate",
    "Registers",
    "ReportFigures",
    "Section",
    "Verification",
    "in_order",
    "load_meter_details",
    "register_name",
    "require_independent",
    "signature_in_words",
    "stored_section",
    "verdict_in_words",
    "verify",
    "with_registers",
    "write_document",
    "write_protocol",
    "write_report",
]
