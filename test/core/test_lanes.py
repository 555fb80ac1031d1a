import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.errors import TypingError

from mbga_ros.core.kernels import kernel
from mbga_ros.core.lanes import lanes, load, prefetch, store


@kernel
def blended(table, row, column, scale):
    prefetch(table, 10**6 * row, -column)
    first, second = load(table, row, column, 5), load(table, 0, 0, 5)
    mixed = scale * first * second - first + second
    mixed += lanes((first[4], first[3], first[2], first[1], first[0]))
    store(table, row, column, mixed)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@given(st.integers(0, 1000), st.integers(0, 3), st.integers(0, 7))
def test_lanes_compute_as_numpy_does_and_touch_nothing_else(kind, seed, row, column):
    table = np.random.default_rng(seed).normal(size=(4, 4, 3)).astype(kind)
    expected = table.reshape(4, -1).copy()
    first, second = expected[row, column : column + 5], expected[0, :5]
    first[:] = 1.5 * first * second - first + second + first[::-1]
    blended(table, row, column, 1.5)
    assert np.allclose(table.reshape(4, -1), expected, atol=1e-5)


def test_an_array_with_gaps_or_one_that_is_read_only_is_refused():
    frozen = np.ones((4, 12))
    frozen.flags.writeable = False
    for table in (np.ones((4, 24))[:, ::2], frozen):
        with pytest.raises(TypingError):
            blended(table, 0, 0, 1.0)
