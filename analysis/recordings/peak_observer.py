"""The replay observer that finds a short peak, over a window that was asked for or over a usual one."""

from ...models import Results
from ...models.operation.figures import Figures
from ...models.operation.short_peaks import ShortPeak, ShortPeakFinder
from ...models.rounding import format_duration
from ...models.spec import Bools
from .recording import ReplayBatch

_USUAL_WINDOWS_S = (10.0, 60.0)  # the first that the samples resolve counts
_NOTABLE_RATIO = 2.0  # to the highest quarter of an hour


class PeakObserver:
    """Collects the peak over `window_s`. Without one, it looks for a short peak that the quarters of an hour hide."""

    def __init__(self, window_s: float | None = None) -> None:
        self._window_s = window_s
        self._finders = [ShortPeakFinder(length_s) for length_s in ((window_s,) if window_s else _USUAL_WINDOWS_S)]

    def interrupt(self) -> None:
        """Note that the next samples come from another store or stay."""
        for finder in self._finders:
            finder.interrupt()

    def observe(self, batch: ReplayBatch, results: Results, inside: Bools) -> None:
        """Add a batch. Once a window has given a peak, the longer ones are not needed."""
        for index, finder in enumerate(self._finders):
            finder.feed(batch.time_ms, results, inside)
            if finder.result():
                del self._finders[index + 1 :]

    def peak(self, figures: Figures | None = None) -> ShortPeak | None:
        """Return the peak that was asked for, or one that is far above the highest quarter of these figures."""
        peak = next(filter(None, (finder.result() for finder in self._finders)), None)
        if self._window_s or peak is None:
            return peak
        quarter = figures and figures.power_15min
        return peak if quarter and abs(peak.power_kw) > _NOTABLE_RATIO * abs(quarter.value) else None

    def warnings(self) -> list[str]:
        """Return the warning that the window which was asked for gives no peak."""
        if not self._window_s or self.peak():
            return []
        length = format_duration(self._window_s)
        return [f"there is no peak over {length}, since the samples lie further apart or no such time was measured"]
