"""Documents: the heat report, the customer's statement, the check of an inline meter, and the file around them."""

from .document_context import Frame, clock_notes
from .fleet_page import write_fleet_page
from .heat_report import write_report
from .html_file import Written, write_document
from .meter_check import TYPED_TIME_S, LoadSeen, Plate, Seen, Verification, require_independent, verify
from .meter_check_protocol import measured_in_words, verdict_in_words, write_protocol
from .registers import Anchor, Display, Readings, Registers, display_of, register_name, with_registers
from .report_observer import ReportFigures
from .section import Section, in_order, stored_section
from .sizing import signature_in_words
from .statement import statement_of, write_statement

__all__ = [
    "TYPED_TIME_S",
    "Anchor",
    "Display",
    "Frame",
    "LoadSeen",
    "Plate",
    "Readings",
    "Registers",
    "ReportFigures",
    "Section",
    "Seen",
    "Verification",
    "Written",
    "clock_notes",
    "display_of",
    "in_order",
    "measured_in_words",
    "register_name",
    "require_independent",
    "signature_in_words",
    "statement_of",
    "stored_section",
    "verdict_in_words",
    "verify",
    "with_registers",
    "write_document",
    "write_fleet_page",
    "write_protocol",
    "write_report",
    "write_statement",
]
