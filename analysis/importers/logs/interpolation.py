"""Channels with times of their own, interpolated to the flow's times. Never across a gap, and in bounded memory."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from ....models.spec import Floats, Ints
from .stream import Stream

# Of a channel's typical step: for so long its first or last value holds, and the one beside a gap.
_HELD_AT_ENDS, _HELD_AT_GAPS = 0.5, 0.1


class Follower:
    def __init__(self, stream: Stream, frames: Iterator[pl.DataFrame]) -> None:
        self.stream, self._frames = stream, frames
        self.names = [channel.name for channel in stream.channels]
        self.outside = self.unknown = 0  # times that lie beyond its ends, and in its gaps
        self._time_ms, self._limits_s = np.empty(0, np.int64), np.empty(0)
        self._values = np.empty((len(self.names), 0))

    def at(self, time_ms: Ints) -> dict[str, Floats]:
        """The times go on from those of the last call."""
        values, done = np.full((len(self.names), len(time_ms)), np.nan), 0
        while done < len(time_ms):
            if len(self._time_ms) and time_ms[done] <= self._time_ms[-1]:
                end = int(np.searchsorted(time_ms, self._time_ms[-1], "right"))
                values[:, done:end], done = self._between(time_ms[done:end]), end
            elif not self._advance():
                held = (
                    int(np.searchsorted(time_ms[done:], self._time_ms[-1] + self._held_ms(_HELD_AT_ENDS), "right"))
                    if len(self._time_ms)
                    else 0
                )
                values[:, done : done + held] = self._values[:, -1:] if held else np.nan
                self.outside += len(time_ms) - done - held
                break
        return dict(zip(self.names, values, strict=True))

    def finish(self) -> None:
        """Rows further on may still be out of order, and belong to times that have passed."""
        while self._advance():
            pass

    def _held_ms(self, share: float) -> float:
        return 1000 * share * self.stream.limit.step_s

    def _advance(self) -> bool:
        if (frame := next(self._frames, None)) is None:
            return False
        limits_s = frame["max_gap_s"].fill_null(self.stream.limit.usual_s).to_numpy()
        self._time_ms = np.concatenate((self._time_ms[-1:], frame["time_ms"].to_numpy()))
        self._limits_s = np.concatenate((self._limits_s[-1:], limits_s))
        self._values = np.concatenate((self._values[:, -1:], [frame[name].to_numpy() for name in self.names]), axis=1)
        return True

    @np.errstate(all="ignore")
    def _between(self, time_ms: Ints) -> Floats:
        after = np.searchsorted(self._time_ms, time_ms)
        before = np.maximum(after - 1, 0)
        since_ms, until_ms = time_ms - self._time_ms[before], self._time_ms[after] - time_ms
        first, second = self._values[:, before], self._values[:, after]
        is_early = since_ms < 0
        is_bridged = ~is_early & (since_ms + until_ms <= 1000 * self._limits_s[after])
        values = np.where(is_bridged, first + (second - first) * (since_ms / (since_ms + until_ms)), np.nan)
        held_ms = np.where(is_early, self._held_ms(_HELD_AT_ENDS), self._held_ms(_HELD_AT_GAPS))
        nearest = np.where(
            np.minimum(np.abs(since_ms), until_ms) <= held_ms,
            np.where(until_ms <= np.abs(since_ms), second, first),
            np.nan,
        )
        values = np.where(np.isfinite(values), values, nearest)
        is_unknown = ~np.isfinite(values).all(axis=0)
        self.outside += int(np.count_nonzero(is_unknown & is_early))
        self.unknown += int(np.count_nonzero(is_unknown & ~is_early))
        return values
