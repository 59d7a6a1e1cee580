"""Writing replayed results to InfluxDB."""

from collections.abc import Callable
from zoneinfo import ZoneInfo

from ..config import Setup, Span, period
from ..models import Results
from ..models.spec import Bools
from ..storage.influx import Influx, Unavailable, deliver, period_line, sample_lines, tag_set
from .recordings import Batch, PeriodTotals, Track


class Revision:
    """An observer. The tag keeps recomputed values apart, since not every InfluxDB lets a second write win."""

    def __init__(self, influx: Influx, track: Track, site: str, revision: str, tell: Callable[[str], None]) -> None:
        self._influx, self._window, self._zone, self._tell = influx, track.window, ZoneInfo(track.timezone), tell
        self._tags = tag_set(site, track.name, revision)
        self._setup: Setup | None = None
        self._periods: dict[Span, PeriodTotals] = {span: PeriodTotals(track, span) for span in ("hour", "day")}

    def see(self, batch: Batch, results: Results, inside: Bools) -> None:
        for periods in self._periods.values():
            periods.see(batch, results, inside)
        self._setup = batch.setup
        if inside.any():
            lines = sample_lines(self._tags, batch.time_ms, results)
            self._write([line for line, wanted in zip(lines, inside.tolist(), strict=True) if wanted])

    def finish(self) -> None:
        """File the whole hours and days. As in live data, the one in which the recording begins counts as whole."""
        lines = []
        for span, periods in self._periods.items():
            missing_before_s = 0.0
            for one in periods.slices():
                start_ms, end_ms = period(one.start_ms, span, self._zone)
                if not (one.totals.count or one.totals.volume_m3):
                    missing_before_s += one.totals.missing_s
                elif self._window.start_ms <= start_ms and one.end_ms == end_ms:
                    whole, recorded_s = one._replace(start_ms=start_ms), (end_ms - one.start_ms) / 1000
                    lines.append(period_line(self._tags, span, whole, self._setup, recorded_s, missing_before_s))
                    missing_before_s = 0.0
        self._write(lines)

    def _write(self, lines: list[str]) -> None:
        if rejected := deliver(self._influx, lines, self._tell):
            raise Unavailable(rejected[0][1])
