"""Rays and distances, against values worked by hand and against marching along each ray."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbga_ros.simulation.routes import pose, poses_from
from mbga_ros.simulation.world import GROUND, World, box, cylinder, sphere


def shoot(world, direction, time=0.0, max_range=50.0):
    rays = np.array([[direction]], dtype=float) / np.linalg.norm(direction)
    ranges, hits = world.cast(pose((0, 0, 1))[None], np.array([time]), rays, max_range)
    return ranges.item(), hits.item()


@pytest.mark.parametrize(
    ("solid", "expected"),
    [
        (box(5, 0, (2, 2, 2)), 4),
        (box(5, 0, (2, 2, 2), yaw=np.pi / 4), 5 - np.sqrt(2)),
        (cylinder(5, 0.3, 0.5, 2), 4.6),
        (sphere(5, 0, 1.6, 1), 4.2),
        (box(5, 0, (2, 2, 2), floor=1.5), np.inf),
        (cylinder(-5, 0, 1, 2), np.inf),
        (box(55, 0, (2, 2, 2)), np.inf),
    ],
)
def test_a_level_ray(solid, expected):
    assert shoot(World([solid]), (1, 0, 0))[0] == pytest.approx(expected)


def test_the_ground_and_the_underside_of_a_cylinder():
    world = World([sphere(9, 9, 1, 1), cylinder(0, 0, 1, 1, floor=3)])
    assert shoot(world, (1, 0, -1)) == (pytest.approx(np.sqrt(2)), GROUND)
    assert shoot(world, (0, 0, 1)) == (pytest.approx(2), 1)


def test_a_moving_solid_is_hit_where_it_is_but_is_no_true_surface():
    world = World([box(5, 0, (2, 2, 4)).moving(2, 0)])
    assert shoot(world, (1, 0, 0), time=3.0)[0] == pytest.approx(10)
    assert world.distance(np.array([[4.0, 0, 3]])) == pytest.approx([3])


def test_distances():
    world = World([box(0, 0, (2, 4, 6), yaw=np.pi / 2), cylinder(9, 0, 1, 9), sphere(0, 20, 5, 2)])
    points = np.array([[3, 0, 3], [5, 5, 6], [0, 0.9, 3], [9, 1.5, 4], [0, 20, 8], [30, 0, -0.2]])
    assert world.distance(points) == pytest.approx([1, 5, 0.1, 0.5, 1, 0.2])


@given(st.integers(0, 10**6))
def test_culling_never_hides_a_solid_from_a_moving_sensor(seed):
    random = np.random.default_rng(seed)
    solids = []
    for x, y, a, b, c in random.uniform((-15, -15, 0.1, 0.1, 0.5), (15, 15, 8, 2, 4), (8, 5)):
        solids += [box(x, y, (a, b, c), a * 9), cylinder(y, x, b, c), sphere(-x, y, c, b)]
    world = World(solids)
    along = np.linspace(0, 1, 60)[:, None]
    poses = poses_from([-1, 0, 1] + along * [3, 1, 0.5], along * [0.3, -0.2, 1.5])
    rays = random.normal(size=(4, 60, 3)) * [1, 1, 0.2]
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    ranges, _ = world.cast(poses, 0.1 * along[:, 0], rays, 40.0)

    outside = world.clearance(poses[:, :3, 3]) > 0
    origins = poses[outside, :3, 3]
    ranges, rays = ranges[:, outside], np.einsum("cij,rcj->rci", poses[:, :3, :3], rays)[:, outside]
    hit = np.isfinite(ranges)
    ends = origins + rays * np.minimum(ranges, 40)[..., None]
    assert (world.distance(ends[hit]) < 1e-9).all()
    on_the_way = origins + np.linspace(0, 0.999, 100)[:, None, None, None] * (ends - origins)
    assert (world.clearance(on_the_way.reshape(-1, 3)) > 0).all()
