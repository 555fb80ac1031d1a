import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mbga_ros.registration.fitness import _all_ways

sizes = st.sampled_from([0.0, 1e-6, 1.0, 1.0, 37.0, 1e5])


@given(st.integers(0, 1000), st.tuples(sizes, sizes, sizes))
def test_the_strength_in_all_ways_comes_of_the_eigenvalues_however_they_coincide(seed, values):
    axes = Rotation.random(random_state=seed).as_matrix()
    strength = _all_ways(axes * values @ axes.T)
    assert strength == pytest.approx(np.sqrt(values).sum() ** 2, rel=1e-3)
