"""What billing meters' registers did in a period, and what was interpolated or estimated, as sentences and as JSON."""

from collections.abc import Sequence
from typing import Any

from ..config import Window, format_iso
from ..models.operation.billed_heat import ESTIMATE_TERM, BilledHeat, BillingRecord
from ..models.operation.registers import FaultKind
from ..models.rounding import format_energy
from ..models.uncertainty.budget import COVERAGE_FACTOR
from ..storage.balances import Balance, BilledPart
from .translations import Phrase, phrase

_MAX_NAMED = 10  # in one sentence; JSON and `fleet` name all


def meter_faults(record: BillingRecord, heat: BilledHeat, window: Window) -> list[FaultKind]:
    """Return the kinds of fault that a meter's energy register shows in a period."""
    register = record.energy_kwh
    kinds: list[FaultKind] = [
        fault.kind for fault in register.faults if fault.start_ms < window.end_ms and fault.end_ms > window.start_ms
    ]
    is_partly_read = register.time_ms[0] > window.start_ms or register.time_ms[-1] < window.end_ms
    if is_partly_read and heat.unknown_s:
        kinds.append("no reading")
    return list(dict.fromkeys(kinds))


def billing_sentences(balance: Balance) -> list[Phrase]:
    """Return the sentences that name each meter at fault, and say what was interpolated and estimated."""
    parts, window = balance.billed_parts, Window(*balance.period_ms)
    at_fault: dict[FaultKind, list[BilledPart]] = {}
    for part in parts:
        for kind in meter_faults(part.record, part.heat, window):
            at_fault.setdefault(kind, []).append(part)
    sentences = [
        phrase("billing fault", fault=phrase(f"register {kind}"), meters_name=_names(concerned))
        for kind, concerned in at_fault.items()
    ]
    if interpolated := [part for part in parts if part.heat.interpolated_kwh]:
        kwh = sum(part.heat.interpolated_kwh for part in interpolated)
        sentences.append(phrase("billing interpolated", count=len(interpolated), kwh=f"{kwh:.0f}"))
    if estimated := [part for part in parts if part.heat.unknown_s]:
        kwh = sum(part.heat.estimated_kwh for part in estimated)
        u95_kwh = COVERAGE_FACTOR * sum(part.heat.terms_kwh[ESTIMATE_TERM] for part in estimated)
        sentences.append(phrase("billing estimated", energy=format_energy(kwh, u95_kwh), meters_name=_names(estimated)))
    if unscaled := [part for part in parts if not part.heat.has_own_scale]:
        sentences.append(phrase("billing never counted", meters_name=_names(unscaled)))
    return sentences


def _names(parts: Sequence[BilledPart]) -> str:
    """Return the meters' numbers and names, those with the most unknown heat first."""
    worst_first = sorted(parts, key=lambda part: -part.heat.estimated_kwh)
    shown = ", ".join(str(part.record) for part in worst_first[:_MAX_NAMED])
    return shown if len(parts) <= _MAX_NAMED else f"{shown}, … ({len(parts)})"


def billed_part_as_dict(part: BilledPart, window: Window) -> dict[str, Any]:
    """Return a meter's part in a balance as `--json` prints it."""
    faults = (fault for fault in part.record.energy_kwh.faults if fault.start_ms < window.end_ms)
    return {
        "meter": part.record.number,
        "name": part.record.name,
        "coefficient": part.coefficient,
        "heat_kwh": part.heat.counted_kwh,
        "interpolated_kwh": part.heat.interpolated_kwh,
        "estimated_kwh": part.heat.estimated_kwh,
        "missing_s": part.heat.unknown_s,
        "faults": meter_faults(part.record, part.heat, window),
        "events": [
            {"kind": fault.kind, "start": format_iso(fault.start_ms), "end": format_iso(fault.end_ms)}
            for fault in faults
            if fault.end_ms > window.start_ms
        ],
    }
