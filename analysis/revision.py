"""Writing the results of a replay to InfluxDB, as `replay --revision` does."""

from collections.abc import Callable
from zoneinfo import ZoneInfo

from ..config import PointSetup, Span, period_bounds
from ..models import Results
from ..models.spec import Bools
from ..storage.influx import InfluxClient, InfluxUnavailable, deliver_lines, period_line, sample_lines, tag_set
from .recordings import PeriodTotals, ReplayBatch, Track


class RevisionWriter:
    """A replay observer that writes samples, hours and days to InfluxDB under a `revision` tag.

    The tag keeps the recomputed values apart, since not every InfluxDB lets a second write replace the first.
    """

    def __init__(
        self, influx: InfluxClient, track: Track, site: str, revision: str, warn: Callable[[str], None]
    ) -> None:
        self._influx = influx
        self._window = track.window
        self._zone = ZoneInfo(track.timezone)
        self._warn = warn
        self._tags = tag_set(site, track.name, revision)
        self._setup: PointSetup | None = None
        self._periods: dict[Span, PeriodTotals] = {span: PeriodTotals(track, span) for span in ("hour", "day")}

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Write the samples that are inside the window, and add the batch to its hours and days."""
        for periods in self._periods.values():
            periods.observe(batch, results, inside)
        self._setup = batch.setup
        if inside.any():
            lines = sample_lines(self._tags, batch.time_ms, results)
            self._write([line for line, wanted in zip(lines, inside.tolist(), strict=True) if wanted])

    def finish(self) -> None:
        """Write the complete hours and days.

        As in live data, the period in which the recording begins counts as complete. The missing time of empty
        periods is reported with the next period that is written.
        """
        lines = []
        for span, periods in self._periods.items():
            missing_before_s = 0.0
            for part in periods.slices():
                start_ms, end_ms = period_bounds(part.start_ms, span, self._zone)
                if not (part.totals.count or part.totals.volume_m3):
                    missing_before_s += part.totals.missing_s
                elif self._window.start_ms <= start_ms and part.end_ms == end_ms:
                    whole = part._replace(start_ms=start_ms)
                    recorded_s = (end_ms - part.start_ms) / 1000
                    lines.append(period_line(self._tags, span, whole, self._setup, recorded_s, missing_before_s))
                    missing_before_s = 0.0
        self._write(lines)

    def _write(self, lines: list[str]) -> None:
        if rejected := deliver_lines(self._influx, lines, self._warn):
            raise InfluxUnavailable(rejected[0][1])
