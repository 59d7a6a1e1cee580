"""A recording in place of a plant: its readings go back onto the wire."""

import time
from collections.abc import Iterator

import numpy as np

from ..common.errors import InputError
from ..devices.profile import Profile
from ..models import Installation, Samples
from ..models.flags import VOIDING_BITS
from ..models.instruments.pt100 import resistance_ohm, temperature_c
from ..models.samples import OPTIONAL_COLUMNS
from ..models.spec import Bools, Floats
from .device import Feed, RawValues, encode_with_missing


class Playback:
    """A player of a recording, which holds each sample until the next.

    Where the recording has a gap or a failed reading, its devices are silent.
    """

    def __init__(self, batches: Iterator[tuple[Samples, float]], installation: Installation, speed: float) -> None:
        """Each batch comes with its gap limit in seconds."""
        self._batches, self._installation, self._speed = batches, installation, speed
        first = next(batches, None)
        if first is None:
            raise InputError("--play: the recording has no samples for this point")
        self._samples, self._max_gap_s = first
        self._next = next(batches, None)
        self._start_s, self._began_s = float(self._samples.time_s[0]), time.monotonic()

    def start(self) -> None:
        """Let the recording's time begin now."""
        self._began_s = time.monotonic()

    def _current_sample(self) -> tuple[Samples, int] | None:
        """Return the batch that holds the present moment and that moment's index in it, or None in a gap."""
        now_s = self._start_s + (time.monotonic() - self._began_s) * self._speed
        while self._next and now_s >= self._next[0].time_s[0]:
            (self._samples, self._max_gap_s), self._next = self._next, next(self._batches, None)
        time_s = self._samples.time_s
        index = int(np.searchsorted(time_s, now_s, "right")) - 1
        if index + 1 < len(time_s):
            following_s = time_s[index + 1]
        elif self._next:
            following_s = self._next[0].time_s[0]
        else:
            following_s = np.inf
        sample_limits_s = self._samples.max_gap_s
        limit_s = (
            self._max_gap_s if sample_limits_s is None else sample_limits_s[min(index + 1, len(sample_limits_s) - 1)]
        )
        return (self._samples, index) if following_s - time_s[index] <= limit_s else None

    @property
    def is_over(self) -> bool:
        """Whether the recording has been played to its end."""
        return (
            self._current_sample() is None
            and not self._next
            and self._elapsed_s >= self._samples.time_s[-1] - self._start_s
        )

    @property
    def _elapsed_s(self) -> float:
        return (time.monotonic() - self._began_s) * self._speed

    def make_feed(self, profile: Profile, columns: dict[str, str]) -> Feed:
        """Return a feed for a device. `columns` says, by channel, which column of `Samples` it shows."""

        def encode_batch(samples: Samples) -> tuple[Samples, RawValues, Bools]:
            raw_values, all_nan = {}, np.full(len(samples), np.nan)
            is_valid = np.ones(len(samples), bool) if samples.flags is None else samples.flags & VOIDING_BITS == 0
            for channel, column in columns.items():
                values = self._column(samples, column)
                raw_values |= encode_with_missing(profile, channel, all_nan if values is None else values)
                is_valid &= values is None or column in OPTIONAL_COLUMNS or np.isfinite(values)
            return samples, raw_values, is_valid

        encoded = encode_batch(self._samples)

        def current_values() -> tuple[RawValues, int] | None:
            nonlocal encoded
            if (now := self._current_sample()) is None:
                return None
            samples, index = now
            if encoded[0] is not samples:
                encoded = encode_batch(samples)
            _, raw_values, is_valid = encoded
            return (raw_values, index) if is_valid[index] else None

        return current_values

    def _column(self, samples: Samples, column: str) -> Floats | None:
        """Return a column of the samples, converting between temperature and resistance if only the other is there."""
        if (values := getattr(samples, column)) is not None:
            return values
        for side in ("supply", "return"):
            standard = getattr(self._installation, f"{side}_sensor").nominal
            if column == f"r_{side}_ohm":
                return resistance_ohm(getattr(samples, f"t_{side}_c"), standard)
            if column == f"t_{side}_c":
                return temperature_c(getattr(samples, f"r_{side}_ohm"), standard)
        if column in OPTIONAL_COLUMNS:
            return None
        raise InputError(f"--play: the point reads {column}, which the recording does not have; name another channel")
