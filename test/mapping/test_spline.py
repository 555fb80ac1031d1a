import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mbga_ros.core.poses import moved, transformed, twist_between
from mbga_ros.mapping.estimator.spline import (
    Spline,
    about_pivot,
    carried,
    coasted,
    pose_at,
    pose_jacobian,
    shift_knots,
    sweep_of,
)

seeds, moments = st.integers(0, 1000), st.floats(0, 0.3)


def arc(seed):
    """Four knots along one arc, and the exact pose at any time."""
    random = np.random.default_rng(seed)
    start = moved(np.eye(4), random.normal(size=6), np.zeros(3))
    rates, times = random.normal(size=6) * [0.3, 0.3, 0.3, 2, 2, 2], np.arange(4) * 0.1
    poses, knots = zip(*(coasted(start, rates, time) for time in times), strict=True)
    return Spline(times, np.array(poses), np.array(knots)), lambda t: coasted(start, rates, t)[0]


@given(seeds, moments)
def test_the_spline_follows_an_arc(seed, time):
    spline, exact = arc(seed)
    assert np.allclose(pose_at(spline, time), exact(time), atol=1e-3)


@given(seeds, moments)
def test_the_jacobians_agree_with_finite_differences(seed, time):
    spline, _ = arc(seed)
    change, pivot = 1e-6 * np.random.default_rng(seed).normal(size=48), np.array([1.0, 2.0, 3.0])
    before, jacobian = pose_at(spline, time), pose_jacobian(spline.times, time)
    about = jacobian @ about_pivot(spline, pivot) @ change
    shift_knots(spline, change)
    after = pose_at(spline, time)
    # They leave out terms of the order of the turn between two knots.
    assert np.allclose(twist_between(before, after), jacobian @ change, atol=1e-7, rtol=0)
    assert np.allclose(moved(before, about, pivot), after, atol=3e-7, rtol=0)


@given(seeds)
def test_a_sweep_carries_each_point_by_the_pose_at_its_time(seed):
    (spline, _), random = arc(seed), np.random.default_rng(seed)
    points, times = 20 * random.normal(size=(20, 3)), random.uniform(-0.1, 0, 20)
    mount = moved(np.eye(4), random.normal(size=6), np.zeros(3))
    pairs = zip(points, times, strict=True)
    exact = [transformed(pose_at(spline, 0.25 + t) @ mount, point) for point, t in pairs]
    assert np.allclose(
        carried(sweep_of(spline, 0.15, 0.25, mount), points, times, 0.25), exact, atol=1e-3
    )
