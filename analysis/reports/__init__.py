"""The documents: the heat report, the customer's statement, the fleet's page, and the check of an inline meter.

A `ReportSection` holds what a report or a statement says about one point. `verify_meter` compares a replay with an
inline meter's `MeterRegisters`. A `DocumentContext` knows the customer and the language, and `write_document` renders
a template from `templates/` into one self-contained HTML or PDF file.
"""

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
