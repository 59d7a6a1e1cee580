"""Telling a counter that has rolled over from one that was reset or exchanged.

All three make the reading fall. But a counter rolls over only at a power of ten or of two of its step, and what it has
then gained must fit what is known from elsewhere.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

# The more of its range a counter may have run through between two readings, the more falls pass by chance.
_MAX_SHARE_OF_RANGE = 0.25
_SHORT_WORD_BITS = (16, 24)
_LONG_WORD_BITS = (31, 32)
_DROPPED_DIGITS = (1, 10, 100, 1000)  # a logger may round a long register, as from Wh to kWh


class CounterFormat(NamedTuple):
    """What is known of how a counter is stored, in the unit of its readings."""

    steps: Sequence[float]  # what its last digit or bit may be worth; a 0 is passed over
    stated_ranges: Sequence[float] = ()  # where its device is known to roll over

    def rollover_range(self, before: float, after: float, min_gain: float, max_gain: float) -> float | None:
        """Return the range that makes a fall a rollover with a gain between these limits, or None if there is none.

        The gain is after − before + range. That also holds for a signed register, which rolls over to below 0.
        """

        def is_plausible(counter_range: float) -> bool:
            gain = after - before + counter_range
            can_show_both = 0 < before < counter_range and after >= -counter_range / 2
            return can_show_both and gain > 0 and min_gain <= gain <= min(max_gain, _MAX_SHARE_OF_RANGE * counter_range)

        likely_range = before - after + (min_gain + max_gain) / 2
        plausible = filter(is_plausible, self._ranges(before))
        return min(plausible, key=lambda counter_range: abs(counter_range - likely_range), default=None)

    def _ranges(self, reading: float) -> Iterator[float]:
        yield from self.stated_ranges
        for step in filter(None, self.steps):
            if reading >= step:
                yield step * 10 ** (math.floor(math.log10(reading / step)) + 1)
            yield from (step * 2**bits for bits in _SHORT_WORD_BITS)
            yield from (step * 2**bits / factor for bits in _LONG_WORD_BITS for factor in _DROPPED_DIGITS)
