"""The quick array operations give what numpy's own do."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from heatclamp.models import arrays

NUMBERS = st.floats(-1e6, 1e6)


@given(st.lists(st.booleans()), st.integers(1, 3))
def test_any_and_all_also_of_a_slice(marks, step):
    mask = np.array(marks, bool)[::step]
    assert arrays.any_true(mask) == mask.any()
    assert arrays.all_true(mask) == mask.all()


@given(st.lists(NUMBERS, min_size=1), NUMBERS, st.lists(NUMBERS))
def test_extremes_and_sums(numbers, first, earlier):
    values = np.array(numbers)
    assert arrays.highest(values) == max(numbers)
    assert arrays.lowest(values) == min(numbers)
    assert arrays.prepend_all(earlier, values).tolist() == [*earlier, *numbers]
    assert arrays.predecessors(values, first).tolist() == [first, *numbers[:-1]]
    assert arrays.running_sum(values, first).tolist() == np.cumsum([first, *numbers])[1:].tolist()
