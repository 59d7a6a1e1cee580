"""A utility's billing meters as a source of the ledger: each one's summary, and which box is at the same station."""

from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np

from ...common.errors import InputError
from ...config import CustomerDetails, Window
from ...models import Totals
from ...models.operation.billed_heat import ESTIMATE_TERM, BilledHeat, BillingNetwork, BillingRecord, TimeSet
from ...models.operation.figures import Figures
from ...models.operation.registers import Register
from ...models.uncertainty.budget import COVERAGE_FACTOR
from ..accounting import Slice
from ..balances import PointName
from .summary import Summary

_UNNAMED_SITE = "billing"
# Water's heat coefficient at 80/50 °C with the flow measured in the return. It is within 2 % of this in any network.
_KWH_PER_M3_K = 1.149


class BillingSummary(NamedTuple):
    """What a billing meter tells of a period."""

    record: BillingRecord
    heat: BilledHeat
    summary: Summary  # its figures have a Δt, but their temperatures count from a return of 0


class BillingSource:
    """The meters of one billing export."""

    def __init__(self, name: str, network: BillingNetwork, timezone: str, warnings: Iterable[str] = ()) -> None:
        self.name = name
        self.network = network
        self.timezone = timezone
        self.warnings = list(warnings)
        self._by_key: dict[str, list[BillingRecord]] = {}
        for record in network.records:
            texts = (record.number, record.name, str(point_name(record)), *record.earlier_numbers)
            for key in {_key(text) for text in texts} - {""}:
                self._by_key.setdefault(key, []).append(record)

    def find(self, text: str) -> BillingRecord | None:
        """Return the meter of this number or name, if there is one. Raise InputError if there are several."""
        records = self._by_key.get(_key(text), [])
        if len(records) > 1:
            numbers = " or ".join(record.number for record in records[:5])
            raise InputError(f"{self.name}: several meters are called {text}", f"write {numbers}")
        return records[0] if records else None

    def boxes_by_meter(
        self, names: Collection[PointName], customer: Callable[[PointName], CustomerDetails]
    ) -> dict[str, PointName]:
        """Return, by a meter's number, the point that measures the same station.

        The customer's `serial` says so, or else a name that only one meter and only one point have.
        """
        spellings = {
            name: [customer(name).serial, str(name), name.point, name.site, customer(name).name] for name in names
        }
        owners: dict[str, set[PointName]] = {}
        for name, texts in spellings.items():
            for text in texts:
                owners.setdefault(_key(text), set()).add(name)
        boxes: dict[str, PointName] = {}
        for name, texts in sorted(spellings.items(), key=lambda item: not item[1][0]):
            keys = (key for key in map(_key, texts) if len(owners[key]) == len(self._by_key.get(key, ())) == 1)
            if key := next(keys, None):
                boxes.setdefault(self._by_key[key][0].number, name)
        return boxes

    def summaries(self, window: Window) -> list[BillingSummary]:
        """Return the summary of each meter. There are none if the period lies outside the readings."""
        span = window.overlap(Window(*self.network.span_ms))
        if span is None:
            return []
        times = TimeSet([span])
        return [self._summary(record, window.closed_by(span), span, times) for record in self.network.records]

    def _summary(self, record: BillingRecord, period: Window, span: Window, times: TimeSet) -> BillingSummary:
        heat = self.network.heat(record, times)
        volume_m3 = _volume_m3(record.energy_kwh, record.volume_m3, times) if record.volume_m3 else 0.0
        # The mean of other stations serves a balance, but is no estimate to put on this customer's bill.
        estimated_kwh = heat.estimated_kwh if heat.has_own_scale else 0.0
        totals = Totals(
            heat_kwh=heat.counted_kwh,
            volume_m3=volume_m3,
            estimated_kwh=estimated_kwh,
            estimated_u95_kwh=COVERAGE_FACTOR * heat.terms_kwh[ESTIMATE_TERM] if estimated_kwh else 0.0,
            missing_s=heat.unknown_s,
            heat_terms_kwh={term: u_kwh for term, u_kwh in heat.terms_kwh.items() if term != ESTIMATE_TERM},
        )
        figures = Figures()
        if volume_m3 and heat.counted_kwh:
            kelvin_m3 = heat.counted_kwh / _KWH_PER_M3_K
            figures = Figures(span.length_s - heat.unknown_s, heat.counted_kwh, 0.0, volume_m3, kelvin_m3)
        name = point_name(record)
        whole = Slice(*span, totals, figures=figures, site=name.site)
        return BillingSummary(record, heat, Summary(name, self.timezone, period, whole))


def point_name(record: BillingRecord) -> PointName:
    """Return the name under which a meter stands among the points: its station, and its number."""
    return PointName(record.name or _UNNAMED_SITE, record.number)


def _key(text: str) -> str:
    """Return a name or number without case and blanks, and without the leading zeros that a spreadsheet drops."""
    return "".join(text.casefold().split()).lstrip("0")


def _volume_m3(energy_kwh: Register, volume_m3: Register, times: TimeSet) -> float:
    """Return the water that carried the counted heat. Where only the energy is known, the rest's ratio is applied."""
    # A volume that stands still is believed: it means heat without water, or a pause that both registers show.
    gaps = [(fault.start_ms, fault.end_ms) for fault in volume_m3.faults if fault.kind in ("fall", "jump", "exchange")]
    gaps += energy_kwh.unknown_times_ms()
    start_ms, end_ms = times.edges_ms[[0, -1]]
    start_ms = max(start_ms, energy_kwh.time_ms[0], volume_m3.time_ms[0])
    end_ms = min(end_ms, energy_kwh.time_ms[-1], volume_m3.time_ms[-1])
    if start_ms >= end_ms:
        return 0.0
    edges_ms = np.unique(np.clip([start_ms, end_ms, *(edge for gap in gaps for edge in gap)], start_ms, end_ms))
    is_known = np.ones(len(edges_ms) - 1, bool)
    for gap_start_ms, gap_end_ms in gaps:
        is_known &= (edges_ms[1:] <= gap_start_ms) | (edges_ms[:-1] >= gap_end_ms)
    known_kwh = float(np.diff(energy_kwh.counted_at(edges_ms)) @ is_known)
    known_m3 = float(np.diff(volume_m3.counted_at(edges_ms)) @ is_known)
    return known_m3 * times.gain(energy_kwh) / known_kwh if known_kwh else 0.0
