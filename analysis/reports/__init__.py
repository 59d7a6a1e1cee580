"""The documents: the heat report, the customer's statement, the fleet's page, and the check of an inline meter.

A `ReportSection` holds what a report or a statement says about one point. `verify_meter` compares a replay with an
inline meter's `MeterRegisters`, once `unwrap_registers` has undone their rollovers. A `DocumentContext` knows the
customer and the language, and `write_document` renders a template from `templates/` into one self-contained
HTML or PDF file.
"""

from .document_context import DocumentContext, clock_notes
from .fleet_page import write_fleet_page
from .heat_report import write_report
from .html_file import WrittenDocument, write_document
from .meter_check import (
    TYPED_TIME_TOLERANCE_S,
    MeterCheckResult,
    Nameplate,
    NotIndependentError,
    require_independent,
    verify_meter,
    with_recomputed,
)
from .meter_check_observers import LoadProfile, MeterCheckObservers
from .meter_check_protocol import format_measured_energy, verdict_sentences, write_protocol
from .registers import (
    MeterDisplay,
    MeterRegisters,
    PairedReading,
    RegisterSeries,
    TypedReadings,
    meter_display,
    register_name,
    replay_with_registers,
)
from .report_observer import ReportObserver
from .rollovers import rollover_remarks, unwrap_registers
from .section import ReportSection, section_from_ledger, section_from_replay, sort_sections
from .sizing import short_peak_sentence, signature_sentences
from .statement import Statement, build_statement, write_statement

__all__ = [
    "TYPED_TIME_TOLERANCE_S",
    "DocumentContext",
    "LoadProfile",
    "MeterCheckObservers",
    "MeterCheckResult",
    "MeterDisplay",
    "MeterRegisters",
    "Nameplate",
    "NotIndependentError",
    "PairedReading",
    "RegisterSeries",
    "ReportObserver",
    "ReportSection",
    "Statement",
    "TypedReadings",
    "WrittenDocument",
    "build_statement",
    "clock_notes",
    "format_measured_energy",
    "meter_display",
    "register_name",
    "replay_with_registers",
    "require_independent",
    "rollover_remarks",
    "section_from_ledger",
    "section_from_replay",
    "short_peak_sentence",
    "signature_sentences",
    "sort_sections",
    "unwrap_registers",
    "verdict_sentences",
    "verify_meter",
    "with_recomputed",
    "write_document",
    "write_fleet_page",
    "write_protocol",
    "write_report",
    "write_statement",
]
