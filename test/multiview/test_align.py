"""`align` against known poses, and what it says when it cannot find them."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mbga_ros import align
from mbga_ros.core.poses import transformed
from mbga_ros.io.clouds.point_files import read_points
from mbga_ros.io.tables import read_poses
from mbga_ros.simulation.point_sets import (
    disturbed_copies,
    disturbed_poses,
    point_error,
    random_pose,
    ring_of_views,
)

NOISE = 0.001


def disturbed(truth, degrees, shift, seed=0):
    random = np.random.default_rng(seed)
    return np.array([T @ random_pose(random, degrees, shift, len(T) - 1) for T in truth])


def outline(random, count, first=0.0, last=2 * np.pi):
    angles = random.uniform(first, last, count)
    radii = 1 + 0.3 * np.sin(3 * angles) + 0.15 * np.cos(5 * angles + 1)
    return np.column_stack([radii * np.cos(angles), 0.6 * radii * np.sin(angles)])


@pytest.fixture(scope="module")
def views():
    sets, truth = ring_of_views(7, noise=NOISE, pixels=100)
    return sets[:3], truth[:3], disturbed(truth[:3], 10, 0.04)


@pytest.mark.slow
def test_a_ring_of_views_comes_within_its_noise():
    sets, truth = ring_of_views(0, noise=NOISE)
    start = disturbed(truth, 20, 0.1)
    result = align(sets, start)
    assert point_error(sets, result.poses, truth) < NOISE / 3
    assert (result.poses[0] == start[0]).all()
    assert result.converged and not result.warnings
    assert len(result.energies) == len(result.stages) and "shared samples" not in result.stages
    assert result.overlap.min() > 0.9
    assert result.residual == pytest.approx(NOISE, rel=0.5)


@pytest.mark.slow
def test_the_two_flanks_of_a_slender_object_are_joined():
    sets, truth = ring_of_views(0, noise=NOISE, pixels=140, slender=True)
    stages = []
    result = align(sets, disturbed_poses(sets, truth, 0, 20, 0.1), progress=stages.append)
    assert "more starts" in stages and not result.warnings
    assert point_error(sets, result.poses, truth) < NOISE / 2


@pytest.mark.slow
def test_many_sets_are_solved_sparsely():
    random = np.random.default_rng(0)
    sets = [outline(random, 300, a, a + 2.5) for a in np.linspace(0, 6.2, 45)]
    sets = [points + random.normal(0, NOISE, points.shape) for points in sets]
    truth = np.array([np.eye(3)] * len(sets))
    assert point_error(sets, align(sets, disturbed(truth, 3, 0.03)).poses, truth) < 2 * NOISE


def test_further_starts_find_a_set_that_is_far_out(views):
    sets, truth, _ = views
    start = truth.copy()
    start[2] = start[2] @ random_pose(np.random.default_rng(3), 60, 0.3, 3)
    stages = []
    result = align(sets, start, potential="screened", progress=stages.append)
    assert "more starts" in stages and "published" not in stages
    assert point_error(sets, result.poses, truth) < NOISE


@pytest.mark.parametrize("potential", ["auto", "published"])
def test_order_unit_and_offset_do_not_matter(views, potential):
    sets, _, start = views
    sets = [transformed(pose, points) for pose, points in zip(start, sets, strict=True)]
    expected = align(sets, potential=potential, theta=4)
    order, unit, offset = [2, 0, 1], 1000.0, np.array([4.5e8, 5.4e9, 3e5])
    others = [unit * sets[i][::-1] + offset for i in order]
    result = align(others, potential=potential, theta=4)
    poses = np.linalg.inv(result.poses[1]) @ result.poses
    for i, pose, points in zip(order, poses, others, strict=True):
        placed = (transformed(pose, points)[::-1] - offset) / unit
        assert np.abs(placed - transformed(expected.poses[i], sets[i])).max() < 1e-6
    assert result.residual == pytest.approx(unit * expected.residual[order], rel=1e-2)


@pytest.mark.parametrize("shape", ["outline", "filled", "volume"])
def test_shared_samples_coincide_despite_outliers_and_gaps(shape):
    random = np.random.default_rng(0)
    frame = {
        "outline": outline(random, 1500),
        "filled": outline(random, 1500) * random.random((1500, 1)),
        "volume": random.normal(size=(1500, 3)) * (1, 0.6, 0.3),
    }[shape]
    copies = disturbed_copies(frame, 1, outliers=0.2, removed=0.3, count=1500)
    result = align(copies.sets, correspondences=True)
    assert copies.error(result.poses) < 1e-6
    assert result.converged and not result.warnings
    found = {tuple(row) for row in result.correspondences.tolist()}
    only_two = copies.rows[(copies.rows[:, :2] >= 0).all(1) & (copies.rows[:, 2] < 0)]
    assert all((0, a, 1, b) in found and (1, b, 0, a) in found for a, b, _ in only_two.tolist())


def test_the_pixels_of_one_camera_do_not_lock_onto_each_other():
    sets, truth = ring_of_views(2, views=2, noise=0.0, arc=0.6)
    unmoved = point_error(sets, np.array([np.eye(4)] * 2), truth)
    assert point_error(sets, align(sets).poses, truth) < unmoved / 3


@pytest.mark.parametrize("tilt", [0, 40])
def test_planar_scans_are_aligned_in_their_plane_also_when_stored_in_3d(tilt):
    random = np.random.default_rng(0)
    sets = [outline(random, 800, a, a + 4.5) + random.normal(0, NOISE, (800, 2)) for a in (0, 1, 2)]
    truth = np.array([np.eye(3)] * 3)
    start = disturbed(truth, 10, 0.1)
    flat = [points @ T[:2, :2].T + T[:2, 2] for T, points in zip(start, sets, strict=True)]
    assert point_error(flat, align(flat).poses, np.linalg.inv(start)) < NOISE
    axes = Rotation.from_euler("x", tilt, degrees=True).as_matrix()[:, :2].T
    solid = [points @ axes + (0, 0, 5) for points in flat]
    placed = [transformed(T, points) for T, points in zip(align(solid).poses, solid, strict=True)]
    true = [points @ start[0, :2, :2].T + start[0, :2, 2] for points in sets]
    assert np.abs(np.vstack(placed) - (np.vstack(true) @ axes + (0, 0, 5))).max() < 3 * NOISE


@pytest.mark.parametrize("stranger", ["far", "around", "another object"])
@pytest.mark.slow
def test_a_set_that_overlaps_nothing_is_named_and_spoils_nothing(views, stranger, caplog):
    sets, truth, start = views
    blob = np.random.default_rng(0).normal(0, 0.2, (2000, 3))
    other = {"far": blob + 50, "around": blob}.get(stranger)
    other = ring_of_views(3, views=1, pixels=100)[0][0] if other is None else other
    result = align([other, *sets], [np.eye(4), *start], names=["odd.ply", "a", "b", "c"])
    assert len(result.warnings) == 1 and result.warnings[0].startswith("odd.ply overlaps")
    assert result.warnings[0] in caplog.text and not result.converged
    assert point_error(sets, result.poses[1:], truth) < NOISE
    if stranger == "far":
        assert result.overlap[0] == 0 and np.isnan(result.residual[0])


def test_groups_that_do_not_meet_are_named(views):
    sets, _, start = views
    others, truth = ring_of_views(3, pixels=100)
    truth[:, 0, 3] += 20
    result = align([*sets, *others[:2]], [*start, *truth[:2]], potential="screened")
    assert not result.converged
    assert [warning[:28] for warning in result.warnings] == ["set 3, set 4 fit each other "]


def test_a_bare_plane_is_said_to_slide():
    random = np.random.default_rng(0)
    sets = [random.uniform((0, 0, z), (2, 1, z + 0.002), (3000, 3)) for z in (0, 0.05)]
    result = align(sets)
    assert result.poses[1, :3, 3] == pytest.approx((0, 0, -0.05), abs=0.05)
    assert len(result.warnings) == 2 and all("can slide" in each for each in result.warnings)


def test_nan_rows_and_a_far_stray_point_change_nothing(views):
    sets, truth, start = views
    dirty = [
        np.vstack([[[np.nan, 0, 0], [0, np.inf, 0], [-1e30, 0, 0], [60, 0, 0]], points])
        for points in sets
    ]
    result = align(dirty, start, correspondences=True)
    assert point_error(sets, result.poses, truth) < NOISE
    pairs = result.correspondences[::50]
    assert pairs[:, [1, 3]].min() >= 4
    ends = [
        [transformed(result.poses[s], dirty[s][r]) for s, r in pairs[:, c]]
        for c in ([0, 1], [2, 3])
    ]
    assert np.linalg.norm(np.subtract(*ends), axis=1).max() < 0.05


@pytest.mark.parametrize("outliers, removed, bar", [(1.0, 0.0, 1.5e-5), (0.4, 0.5, 1.3e-4)])
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_the_papers_cases(data, outliers, removed, bar, seed):
    copies = disturbed_copies(np.load(data / "sintel/market_5.npy"), seed, outliers, removed)
    assert copies.error(align(copies.sets).poses) < bar


@pytest.mark.slow
def test_a_bunny_scan_beyond_the_reach_of_its_neighbours_start_is_found(data):
    sets = [read_points(path).points for path in sorted(data.glob("bunny/*.ply"))]
    reference = read_poses(data / "bunny/reference.txt")
    result = align(sets, disturbed_poses(sets, reference, 1, 45, 0.045))
    assert point_error(sets, result.poses, reference) < 0.25e-3 and not result.warnings


@pytest.mark.slow
def test_the_bunny_from_both_starts(data):
    sets = [read_points(path).points for path in sorted(data.glob("bunny/*.ply"))]
    reference = read_poses(data / "bunny/reference.txt")
    for degrees in (10, 20):
        result = align(sets, read_poses(data / f"bunny/start_{degrees}deg.txt"))
        assert point_error(sets, result.poses, reference) < 0.25e-3
        assert result.converged and not result.warnings


@pytest.mark.slow
def test_three_snapshots_of_a_car_give_the_same_mounts(data):
    folder, mounts = data / "three_lidars", []
    for snapshot in "123":
        sets = [
            read_points(folder / snapshot / f"{n}.pcd").points for n in ("top", "left", "right")
        ]
        mounts.append(align(sets, read_poses(folder / "start.txt")).poses)
    for a, b in ((0, 1), (0, 2), (1, 2)):
        between = np.linalg.inv(mounts[a]) @ mounts[b]
        assert np.degrees(Rotation.from_matrix(between[:, :3, :3]).magnitude()).max() < 0.3
        assert np.linalg.norm(between[:, :3, 3], axis=1).max() < 0.1
