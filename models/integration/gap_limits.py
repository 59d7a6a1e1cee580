"""How long a step may be before it is a gap: five typical steps, also where a logger's interval changes."""

import numpy as np

from ..spec import Floats

GAP_STEPS = 5
SIMILAR_STEP_RATIO = 1.25
# So many similar steps in a row count as a new interval. Shortening the limit takes more of them, since a logger that
# writes only on changes has such runs by chance.
_STEPS_TO_LENGTHEN = 4
_STEPS_TO_SHORTEN = 10


def local_gap_limits_s(steps_s: Floats, typical_step_s: float) -> tuple[Floats, float]:
    """Return a limit for each step, which follows the runs of similar steps at it and beside it.

    Also return the longest interval of such a run, or 0 if none is above twice the typical step.
    """
    is_new = (steps_s[1:] > SIMILAR_STEP_RATIO * steps_s[:-1]) | (SIMILAR_STEP_RATIO * steps_s[1:] < steps_s[:-1])
    run = np.concatenate(([0], is_new.cumsum()))
    run_length = np.bincount(run)[run]
    interval_s = np.where(run_length >= _STEPS_TO_LENGTHEN, steps_s, 0)
    interval_s[interval_s <= 2 * typical_step_s] = 0
    lengthened_s = GAP_STEPS * np.maximum(np.maximum(interval_s, _larger_neighbour(interval_s, 0)), typical_step_s)
    shortened_s = GAP_STEPS * _larger_neighbour(np.where(run_length >= _STEPS_TO_SHORTEN, steps_s, np.inf), np.inf)
    return np.where(run_length < _STEPS_TO_LENGTHEN, np.minimum(lengthened_s, shortened_s), lengthened_s), float(
        interval_s.max()
    )


def _larger_neighbour(values: Floats, beyond: float) -> Floats:
    """Return the greater of each element's two neighbours, with `beyond` standing in at the ends."""
    padded = np.concatenate(([beyond], values, [beyond]))
    return np.maximum(padded[:-2], padded[2:])
