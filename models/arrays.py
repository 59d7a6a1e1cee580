"""The small array operations that the models need many times in every batch.

The daemon's batches hold a few samples, so their cost is the fixed cost of each numpy call. These functions do what
`any`, `all`, `max`, `min`, `append` and `cumsum` do, at a fraction of that cost. For the same reason, the models
write 0.0 and not 0 beside an array of floats, which spares numpy a conversion.
"""

import numpy as np

from .spec import Bools, Floats


def any_true(mask: Bools) -> bool:
    """Return whether any element of a boolean array is true. numpy stores each as the byte 0 or 1."""
    return 1 in mask.tobytes()


def all_true(mask: Bools) -> bool:
    """Return whether every element of a boolean array is true."""
    return 0 not in mask.tobytes()


def highest(values: Floats) -> float:
    """Return the highest of one or more values."""
    return values.item(values.argmax())


def lowest(values: Floats) -> float:
    """Return the lowest of one or more values."""
    return values.item(values.argmin())


def prepend(first: float, values: np.ndarray) -> np.ndarray:
    """Return the values with one more before them, which takes their type."""
    longer = np.empty(len(values) + 1, values.dtype)
    longer[0], longer[1:] = first, values
    return longer


def prepend_all(earlier: list[float], values: Floats) -> Floats:
    """Return the values with several more before them."""
    longer = np.empty(len(earlier) + len(values))
    longer[: len(earlier)], longer[len(earlier) :] = earlier, values
    return longer


def predecessors(values: np.ndarray, first: float) -> np.ndarray:
    """Return each value's predecessor, with `first` before the first."""
    return prepend(first, values)[:-1]


def running_sum(steps: Floats, before: float) -> Floats:
    """Return the running sum from `before`, added strictly in order so that batches do not change its rounding."""
    return np.add.accumulate(prepend(before, steps))[1:]
