"""The answer to "how large a connection?", and the heat signature behind it, in words."""

from typing import Literal, NamedTuple

from ...models.operation.figures import Contract, Figures
from ...models.operation.short_peaks import ShortPeak
from ...models.operation.signature import (
    MAX_EXTRAPOLATION_RATIO,
    MIN_OUTDOOR_RANGE_K,
    MIN_SIGNATURE_DAYS,
    HeatSignature,
)
from ...models.rounding import decimal_places, format_fixed, format_with_u95
from ...ui import Phrase, phrase

SizingVerdict = Literal["enough", "too small", "open"]


class Sizing(NamedTuple):
    """The answer to how large a connection a point needs."""

    verdict: SizingVerdict | None  # on the contracted capacity
    sentences: list[Phrase]
    lacking: list[Phrase]  # what a full answer would need
    design_flow_m3h: float | None = None

    @property
    def all_sentences(self) -> list[Phrase]:
        """The answer, followed by what is lacking."""
        return self.sentences + self.lacking

    def as_dict(self) -> dict[str, object]:
        """Return the answer as `--json` prints it."""
        return {
            "verdict": self.verdict,
            "answer": " ".join(self.sentences),
            "lacking": self.lacking,
            "design_flow_m3h": self.design_flow_m3h,
        }


def assess_sizing(
    signature: HeatSignature | None, contract: Contract, figures: Figures, short_peak: ShortPeak | None = None
) -> Sizing:
    """Compare the peak at the design temperature with the contracted capacity, and give its flow.

    If the signature gives no such peak, state the highest hour that was measured.
    """
    capacity_kw = contract.capacity_kw
    design = f"{contract.design_outdoor_c or 0:g}".replace("-", "−")
    no_capacity = [] if capacity_kw else [phrase("lacks capacity")]
    capacity = f"{capacity_kw or 0:.10g}"
    for_valve = [short_peak_sentence(short_peak)] if short_peak else []
    if signature is None or signature.design_peak_kw is None:
        sentences = [phrase("no cooling peak" if figures.is_cooling else "no peak")]
        if hour := figures.power_60min:
            peak = format_with_u95(abs(hour.value), hour.u95 or 0, "kW")
            sentences.append(phrase("highest hour of" if capacity_kw else "highest hour", peak=peak, capacity=capacity))
        if hour := figures.flow_60min:
            sentences.append(phrase("highest flow", flow=_format_flow(hour.value)))
        lacking = [] if figures.is_cooling else _missing_inputs(signature, contract)  # no input would help with cooling
        return Sizing(None, sentences + for_valve, lacking + no_capacity)
    low_kw, high_kw = signature.design_peak_low_kw or 0, signature.design_peak_high_kw or 0
    verdict: SizingVerdict | None = None
    if capacity_kw:
        if high_kw <= capacity_kw:
            verdict = "enough"
        elif low_kw > capacity_kw:
            verdict = "too small"
        else:
            verdict = "open"
    places = decimal_places(high_kw - low_kw or high_kw / 10)
    peak, low, high = (format_fixed(kw, places) for kw in (signature.design_peak_kw, low_kw, high_kw))
    comparison = phrase(f"capacity {verdict or 'not given'}", capacity=capacity)
    answer = phrase("design peak", design=design, peak=peak, low=low, high=high, against=comparison)
    return Sizing(verdict, [answer, *_flow_sentences(signature), *for_valve], no_capacity, signature.design_flow_m3h)


def _format_flow(flow_m3h: float | None) -> str:
    return f"{flow_m3h or 0:.3g}" if (flow_m3h or 0) < 1000 else f"{flow_m3h:.0f}"


def _flow_sentences(signature: HeatSignature) -> list[Phrase]:
    if signature.design_flow_m3h is None:
        return []
    flows_m3h = signature.design_flow_m3h, signature.design_flow_low_m3h, signature.design_flow_high_m3h
    flow, low, high = map(_format_flow, flows_m3h)
    return [phrase("design flow", delta_t=f"{signature.design_delta_t_k or 0:.0f}", flow=flow, low=low, high=high)]


def short_peak_sentence(peak: ShortPeak) -> Phrase:
    """Describe a short peak's power and flow."""
    power = format_with_u95(abs(peak.power_kw), peak.power_u95_kw, "kW")
    return phrase("short peak", length_s=peak.window_s, power=power, flow=_format_flow(peak.flow_m3h))


def _missing_inputs(signature: HeatSignature | None, contract: Contract) -> list[Phrase]:
    """Say what is missing for a peak at the design temperature."""
    missing = []
    if signature is None or signature.refusal == "no outdoor temperature":
        missing.append(phrase("lacks weather"))
    elif signature.refusal:
        missing.append(signature_sentences(signature)[-1])
    elif signature.design_kw is not None:
        missing.append(phrase("lacks hours"))
    if contract.design_outdoor_c is None:
        missing.append(phrase("lacks design"))
    return missing


def signature_sentences(signature: HeatSignature | None) -> list[Phrase]:
    """Describe a signature's slope, balance point and design power.

    The last sentence gives the reason for a refusal.
    """
    if signature is None:
        return []
    t_c = [t_c for t_c, _ in signature.days] or [0]
    sentences = []
    facts = {"days": len(signature.days), "low": f"{min(t_c):z.1f}", "high": f"{max(t_c):z.1f}"}
    facts |= {
        "least_days": MIN_SIGNATURE_DAYS,
        "least_range": f"{MIN_OUTDOOR_RANGE_K:g}",
        "furthest": MAX_EXTRAPOLATION_RATIO,
    }
    facts["design"] = f"{signature.design_outdoor_c or 0:g}"
    if signature.slope_kw_k is not None:
        sentences.append(
            phrase("signature slope", slope=f"{signature.slope_kw_k:.{3 if signature.slope_kw_k < 1 else 1}f}", **facts)
        )
        if signature.balance_c is None:
            kind = "out of reach"
        elif signature.base_kw is None:
            kind = "of line"
        else:
            kind = "seen"
        sentences.append(
            phrase(f"balance {kind}", balance=f"{signature.balance_c or 0:z.1f}", base=f"{signature.base_kw or 0:.1f}")
        )
    if signature.design_kw is not None:
        places = decimal_places(signature.design_u95_kw or 0)
        kw = signature.design_kw, signature.design_low_kw, signature.design_high_kw
        power, lowest, highest = (format_fixed(power_kw or 0, places) for power_kw in kw)
        sentences.append(phrase("design power", power=power, lowest=lowest, highest=highest, **facts))
    return [*sentences, phrase(f"signature {signature.refusal}", **facts)] if signature.refusal else sentences
