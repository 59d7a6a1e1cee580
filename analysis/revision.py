"""Writing replayed results to InfluxDB."""

from zoneinfo import ZoneInfo

from ..daemon.influx import Influx, Unavailable, period_line, sample_lines, tag_set
from ..daemon.site import Span, period
from ..models import Results
from ..models.spec import Bools
from .recordings import Batch, PeriodTotals, Track


class Revision:
    """An observer. The tag keeps recomputed values apart, since not every InfluxDB lets a second write win."""

    def __init__(self, influx: Influx, track: Track, site: str, revision: str) -> None:
        self._influx, self._zone = influx, ZoneInfo(track.timezone)
        self._tags = tag_set(site, track.name, revision)
        self._periodic: dict[Span, PeriodTotals] = {
            "hour": PeriodTotals(track, "hour"),
            "day": PeriodTotals(track, "day"),
        }

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        for periodic in self._periodic.values():
            periodic.see(batch, results, inside)
        if inside.any():
            lines = sample_lines(self._tags, batch.time_ms, results)
            self._write([line for line, wanted in zip(lines, inside.tolist(), strict=True) if wanted])

    def finish(self) -> None:
        self._write(
            [
                period_line(self._tags, span, period(start_ms, span, self._zone)[0], totals)
                for span, periodic in self._periodic.items()
                for start_ms, _, totals in periodic.slices()
            ]
        )

    def _write(self, lines: list[str]) -> None:
        if refusal := self._influx.write(lines):
            raise Unavailable(refusal.reason)
