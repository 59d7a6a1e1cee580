"""Interpolate channels that have times of their own to the flow's times, never across a gap and in bounded memory."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from ....models.spec import Floats, Ints
from .stream import ChannelStream

# For these shares of a channel's typical step, its nearest value is held: beyond its ends, and into a gap.
_HELD_AT_ENDS = 0.5
_HELD_AT_GAPS = 0.1


class StreamInterpolator:
    """An interpolator for one stream. It holds one frame at a time, and reads on as later times are asked for."""

    def __init__(self, stream: ChannelStream, frames: Iterator[pl.DataFrame]) -> None:
        self.stream = stream
        self._frames = frames
        self.names = [channel.name for channel in stream.channels]
        self.outside_count = 0  # times asked for that lie beyond the stream's ends
        self.in_gap_count = 0  # and those that lie in its gaps
        self._time_ms = np.empty(0, np.int64)
        self._limits_s = np.empty(0)
        self._values = np.empty((len(self.names), 0))

    def interpolate(self, time_ms: Ints) -> dict[str, Floats]:
        """Return each channel's values at these times, with NaN where it has none.

        The times must continue from those of the last call.
        """
        values = np.full((len(self.names), len(time_ms)), np.nan)
        done = 0
        while done < len(time_ms):
            if len(self._time_ms) and time_ms[done] <= self._time_ms[-1]:
                end = int(np.searchsorted(time_ms, self._time_ms[-1], "right"))
                values[:, done:end] = self._interpolate(time_ms[done:end])
                done = end
            elif not self._load_next_frame():
                held = 0
                if len(self._time_ms):
                    held_until_ms = self._time_ms[-1] + self._held_ms(_HELD_AT_ENDS)
                    held = int(np.searchsorted(time_ms[done:], held_until_ms, "right"))
                values[:, done : done + held] = self._values[:, -1:] if held else np.nan
                self.outside_count += len(time_ms) - done - held
                break
        return dict(zip(self.names, values, strict=True))

    def finish(self) -> None:
        """Read the rest of the stream.

        Rows further on may still be out of order, and belong to times that have passed.
        """
        while self._load_next_frame():
            pass

    def _held_ms(self, share: float) -> float:
        return 1000 * share * self.stream.gap_limit.step_s

    def _load_next_frame(self) -> bool:
        """Move on to the next frame, keeping the last row of this one. Return False at the end of the stream."""
        if (frame := next(self._frames, None)) is None:
            return False
        limits_s = frame["max_gap_s"].fill_null(self.stream.gap_limit.usual_s).to_numpy()
        self._time_ms = np.concatenate((self._time_ms[-1:], frame["time_ms"].to_numpy()))
        self._limits_s = np.concatenate((self._limits_s[-1:], limits_s))
        self._values = np.concatenate((self._values[:, -1:], [frame[name].to_numpy() for name in self.names]), axis=1)
        return True

    @np.errstate(all="ignore")
    def _interpolate(self, time_ms: Ints) -> Floats:
        """Interpolate to times that lie no later than the end of the loaded frame."""
        after = np.searchsorted(self._time_ms, time_ms)
        before = np.maximum(after - 1, 0)
        since_ms, until_ms = time_ms - self._time_ms[before], self._time_ms[after] - time_ms
        values_before, values_after = self._values[:, before], self._values[:, after]
        is_early = since_ms < 0
        is_bridged = ~is_early & (since_ms + until_ms <= 1000 * self._limits_s[after])
        values = np.where(
            is_bridged, values_before + (values_after - values_before) * (since_ms / (since_ms + until_ms)), np.nan
        )
        held_ms = np.where(is_early, self._held_ms(_HELD_AT_ENDS), self._held_ms(_HELD_AT_GAPS))
        nearest = np.where(
            np.minimum(np.abs(since_ms), until_ms) <= held_ms,
            np.where(until_ms <= np.abs(since_ms), values_after, values_before),
            np.nan,
        )
        values = np.where(np.isfinite(values), values, nearest)
        is_unknown = ~np.isfinite(values).all(axis=0)
        self.outside_count += int(np.count_nonzero(is_unknown & is_early))
        self.in_gap_count += int(np.count_nonzero(is_unknown & ~is_early))
        return values
