"""The parts behind the global map, each against brute force, finite differences or a known pose."""

import numpy as np
import pytest
from drives import NO_POINTS, drive, pose
from hypothesis import given
from hypothesis import strategies as st

from mbga_ros.backend import verification as matching
from mbga_ros.backend.place_recognition import Belief, recognise
from mbga_ros.backend.pose_graph import Edge, PoseGraph
from mbga_ros.backend.shapes import shape_of
from mbga_ros.core.poses import inverse, moved, transformed, twist_between
from mbga_ros.maps.keyframes import images_of
from mbga_ros.maps.occupancy.tracing import NO_GRID, Tracer
from mbga_ros.maps.range_images import PASSED, votes
from mbga_ros.maps.submaps import OpenSubmap, translation
from mbga_ros.maps.trajectory import Stretch, TrajectoryLog
from mbga_ros.maps.voxels import fuse
from mbga_ros.records import PlacedScan
from mbga_ros.simulation import scenarios
from mbga_ros.simulation.routes import Route, Track
from mbga_ros.simulation.run import Run
from mbga_ros.simulation.sensors import PlanarScanner, Sensor
from mbga_ros.simulation.world import World, box, cylinder

seeds = st.integers(0, 2**32 - 1)


def random_pose(random, metres=1.0, radians=1.0):
    return pose(*random.normal(0, metres, 3), random.normal(0, radians, 3))


def steps_of(scans):
    log = TrajectoryLog()
    for scan in scans:
        log.append(scan)
    return log.steps


def shape_from(scans, voxel, planar, T_odom_world):
    """The shape of some scans in another odometry frame, and its T_world_submap."""
    submap = OpenSubmap(voxel, planar, Tracer(NO_GRID, planar))
    scans = [PlacedScan(**vars(scan) | {"pose": T_odom_world @ scan.pose}) for scan in scans]
    for row, scan in enumerate(scans):
        submap.add(scan, row)
    finished = submap.finished(steps_of(scans)["pose"])
    shape = shape_of(
        finished.contents.rows, images_of(finished.contents.keyframes, voxel), voxel, planar, None
    )
    return shape, inverse(T_odom_world) @ translation(finished.origin)


@pytest.mark.parametrize("count", [500, 350_000])  # the larger is fused in several slabs
def test_fusing_gives_the_weighted_mean_of_each_voxel(count):
    random = np.random.default_rng(0)
    parts = [
        (random.uniform(0.1, 3, (count, 5)).astype(np.float32), random_pose(random))
        for _ in range(2)
    ]
    fused = fuse(parts, 0.5)
    placed = np.vstack([np.c_[transformed(at, rows[:, :3]), rows[:, 3:]] for rows, at in parts])
    keys, fused_keys = (np.floor(rows[:, :3] / 0.5) @ (1e6, 1e3, 1) for rows in (placed, fused))
    voxel = np.unique(keys, return_inverse=True)[1]
    weights = np.bincount(voxel, placed[:, 3])
    expected = np.array([np.bincount(voxel, placed[:, 3] * c) / weights for c in placed.T]).T
    expected[:, 3] = weights
    np.testing.assert_allclose(fused[np.argsort(fused_keys)], expected, rtol=1e-4, atol=1e-4)


def test_the_log_keeps_every_row_as_it_grows():
    steps = steps_of(PlacedScan(k, pose(k), np.eye(6), NO_POINTS) for k in range(2500))
    assert np.array_equal(steps["stamp"], np.arange(2500))
    assert np.array_equal(steps["pose"][:, 0, 3], np.arange(2500))


@pytest.mark.parametrize("lost", [False, True])
def test_a_stretchs_covariance_is_that_of_sampled_errors(lost):
    random = np.random.default_rng(0)
    sigma = np.array([30, 20, 10, 2, 3, 4]) * 1e-3
    step, trials = pose(1.0, rotation=(0.05, 0, 0.2)), 600
    poses = [np.linalg.matrix_power(step, k) for k in range(9)]
    scans = [PlacedScan(0, at, np.diag(sigma**2), NO_POINTS, lost=lost) for at in poses]
    stated = Stretch(steps_of(scans), 0.2, False).covariance(poses[-1][:3, 3].copy())
    misses = []
    for _ in range(trials):
        end, bias = np.eye(4), lost * random.normal(size=6)
        for error in sigma * (random.normal(size=(8, 6)) + bias):
            end = end @ step @ pose(*error[:3], error[3:])
        misses.append(twist_between(poses[-1], end))
    ratios = np.linalg.eigvals(np.linalg.solve(stated, np.cov(np.array(misses).T))).real
    np.testing.assert_allclose(ratios, 1, atol=0.3)


@given(seeds)
def test_a_bent_stretch_meets_both_corrections(seed):
    random = np.random.default_rng(seed)
    poses = np.array([pose(k, k**2 / 40, rotation=(0, 0, k / 20)) for k in range(20)])
    scans = [PlacedScan(0, at, np.diag(random.uniform(1e-5, 1e-3, 6)), NO_POINTS) for at in poses]
    start = random_pose(random)
    end = start @ random_pose(random, 0.3, 0.03)
    bent = Stretch(steps_of(scans), 0.1, False).bent(start, end)
    np.testing.assert_allclose(bent[[0, -1]], [start @ poses[0], end @ poses[-1]], atol=1e-3)


def test_the_unsure_step_takes_the_correction():
    variances = [1.0 if k == 6 else 1e-8 for k in range(10)]
    scans = [PlacedScan(k, pose(k), np.eye(6) * v, NO_POINTS) for k, v in enumerate(variances)]
    bent = Stretch(steps_of(scans), 0.1, False).bent(np.eye(4), pose(0.5, 0.2))
    shifts = bent[:, :2, 3] - np.c_[np.arange(10), np.zeros(10)]
    np.testing.assert_allclose(shifts, [(0, 0)] * 6 + [(0.5, 0.2)] * 4, atol=1e-3)


@given(seeds)
def test_consistent_edges_give_the_true_poses(seed):
    random = np.random.default_rng(seed)
    truth = np.array([random_pose(random, 5.0) for _ in range(5)])
    ends = [(0, 1), (1, 2), (2, 3), (3, 4), (0, 4), (1, 3)]
    edges = [Edge(a, b, inverse(truth[a]) @ truth[b], np.eye(6)) for a, b in ends]
    start = np.array([truth[0]] + [at @ random_pose(random, 0.5, 0.1) for at in truth[1:]])
    np.testing.assert_allclose(PoseGraph(edges, 0.01).optimised(start), truth, atol=1e-5)


def test_covariance_follows_the_surest_chain_and_swings_with_distance():
    poses = np.array([pose(10.0 * k) for k in range(4)])
    turn = np.diag([1e-12, 1e-12, 0.01**2, 1e-12, 1e-12, 1e-12])
    chain = [Edge(k, k + 1, pose(10.0), turn if k == 0 else turn * 1e-8) for k in range(3)]
    covariances = PoseGraph(chain, 0.1).covariances(poses, 3)
    swing = twist_between(poses[3], moved(poses[3], np.r_[0, 0, 0.01, 0, 0, 0], np.r_[10.0, 0, 0]))
    np.testing.assert_allclose(covariances[0], np.outer(swing, swing), atol=3e-4)
    assert np.abs(covariances[1:]).max() < 1e-6
    closed = PoseGraph([*chain, Edge(0, 3, pose(30.0), turn * 1e-8)], 0.1).covariances(poses, 3)
    assert np.abs(closed).max() < 1e-6


@pytest.fixture(scope="module")
def street():
    run = scenarios.outdoor_loop()
    return drive(Run(run.world, run.route, run.sensors, 30.0), 0.2, 2, rings=16, columns=450)


def test_beams_pass_through_the_street_and_not_the_walls(street):
    shape, T_world_submap = shape_from(street.scans[:6], 0.2, False, np.eye(4))
    ahead = np.array([[14.0, 0.0, 1.0]])
    hits = np.vstack([transformed(scan.pose, scan.points) for scan in street.scans[:6]])
    assert votes(shape.images, transformed(inverse(T_world_submap), ahead))[0, PASSED] > 0
    assert (
        np.mean(votes(shape.images, transformed(inverse(T_world_submap), hits))[:, PASSED] > 0)
        < 0.02
    )


@pytest.mark.parametrize(
    "T_odom_world",
    [
        pose(20, -5, 3, (0.0, 0.0, 0.17)),
        pose(-40, 9, -2, (0.0, 0.0, 3.1)),
        pose(5, 5, 1, (0.1, -0.08, 0.0)) @ pose(rotation=(0, 0, -1.2)),
        pose(rotation=(1.57, 0.0, 0.0)),  # an optical frame, whose z is not up
    ],
)
def test_a_place_is_recognised_with_no_idea_of_the_pose(street, T_odom_world):
    olds, truth = {}, []
    for index in range(4):
        olds[index], at = shape_from(street.scans[14 * index :][:12:2], 0.2, False, np.eye(4))
        truth.append(at)
    new, at = shape_from(street.scans[31:43:2], 0.2, False, T_odom_world)
    belief = Belief(np.array([*truth, np.eye(4)]), np.tile(np.eye(6) * 1e6, (5, 1, 1)), 0.2)
    old, match, is_ambiguous, is_clean = recognise(new, olds, belief)
    assert is_clean and not is_ambiguous
    assert old == 2
    np.testing.assert_allclose(truth[old] @ match.pose, at, atol=0.03)
    del olds[2], olds[3]
    assert recognise(new, olds, belief) is None


def along(world, y):
    route = Route(Track([(-2.0, y), (3.0, y)], bend=0.1), 1.0)
    run = Run(world, route, (PlanarScanner(view_degrees=360, max_range=8.0),), 4.0)
    return shape_from(drive(run, 0.05, 4).scans, 0.05, True, pose(y=y))[0]


def test_the_two_faces_of_a_wall_do_not_attract():
    world = World([box(0, 0, (40, 0.12, 3))])
    north, south = along(world, 1.0), along(world, -1.0)
    match = matching.aligned(north, south, pose(y=-2.0), 10.0)
    assert match.pose[1, 3] == pytest.approx(-2.0, abs=1e-6)
    assert match.overlap == 0


def test_a_bare_corridor_holds_across_and_leaves_its_length_free():
    world = World([box(0, y, (60, 0.2, 3)) for y in (-1.2, 1.2)])
    match = matching.aligned(along(world, 0.0), along(world, 0.3), pose(0.4, 0.4), 10.0)
    np.testing.assert_allclose(match.pose[:2, 3], (0.4, 0.3), atol=0.005)
    np.testing.assert_allclose(np.abs(match.free), [[1, 0, 0]], atol=0.02)
    assert match.covariance[3, 3] > 1e3 * match.covariance[4, 4]


def test_a_round_tower_leaves_the_way_round_it_uncertain():
    world = World([cylinder(0.5, 3.5, 2.5, 3.0)])
    match = matching.aligned(along(world, 0.0), along(world, 0.3), pose(y=0.3), 10.0)
    assert match.overlap > 0.5
    assert np.degrees(match.covariance[2, 2] ** 0.5) > 20


def test_a_bare_floor_leaves_the_heading_uncertain():
    def over(y):
        route = Route(Track([(-2.0, y), (3.0, y)], bend=0.1), 1.0)
        run = Run(World([]), route, (Sensor(),), 2.0)
        return shape_from(drive(run, 0.2, 4).scans, 0.2, False, pose(y=y))[0]

    match = matching.aligned(over(0.0), over(0.3), pose(y=0.3), 10.0)
    tilt, _, heading = np.degrees(match.covariance.diagonal()[:3] ** 0.5)
    assert tilt < 1 and heading > 20
