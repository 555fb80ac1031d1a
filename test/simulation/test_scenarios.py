"""Every scenario's scans agree with its truth, and the named ones are what they claim to be."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from mbga_ros.simulation import metrics, scenarios
from mbga_ros.simulation.routes import pose
from mbga_ros.simulation.run import EPOCH


def in_world(run, scan, mount, timed=True):
    times = scan.times if timed and scan.times is not None else np.zeros(len(scan.points))
    poses = run.truth(scan.stamp + times) @ mount
    return np.einsum("nij,nj->ni", poses[:, :3, :3], scan.points) + poses[:, :3, 3]


def stamps_of(run):
    return EPOCH + np.arange(0, run.seconds + 0.01, 0.1)


def path_length(poses):
    return np.linalg.norm(np.diff(poses[:, :2, 3], axis=0), axis=1).sum()


@pytest.mark.parametrize("name", scenarios.SCENARIOS)
@pytest.mark.slow
def test_points_lie_on_the_world_and_the_robot_never_enters_it(name):
    run = scenarios.SCENARIOS[name]()
    run = replace(run, sensors=tuple(replace(sensor, noise=0.0) for sensor in run.sensors))
    mounts = {sensor.topic: sensor.mount for sensor in run.sensors}
    for scan in islice(run.scans(), 3):
        on_surface = np.mean(run.world.distance(in_world(run, scan, mounts[scan.sensor])) < 1e-4)
        assert 0.5 < on_surface < 0.99 if name in ("passers_by", "motorway") else on_surface == 1
    for mount in mounts.values():
        assert run.world.clearance((run.truth(stamps_of(run)) @ mount)[:, :3, 3]).min() > 0.25


def test_a_scan_is_distorted_by_the_motion_during_it():
    run = scenarios.handheld()
    scan = next(run.scans())
    rigid = run.world.distance(in_world(run, scan, scan.mount, timed=False))
    assert np.percentile(rigid, 90) > 0.2


def test_the_indoor_robot():
    run = scenarios.indoor()
    scan = next(run.scans())
    exact = next(replace(run, sensors=(replace(run.sensors[0], noise=0.0),)).scans())
    assert (len(run.schedule()), len(scan.points)) == (200, 20_000)
    assert np.sqrt(np.sum((scan.points - exact.points) ** 2) / 20_000) == pytest.approx(0.02, 0.03)
    assert path_length(run.truth(stamps_of(run))) == pytest.approx(40, 1e-3)


def test_the_seed_alone_decides_a_run():
    first, again, other = (scenarios.indoor(seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(list(islice(first.sweeps(), 3))[2].ranges, again.sweep(0, 2).ranges)
    assert not np.array_equal(first.sweep(0, 2).ranges, other.sweep(0, 2).ranges)


def test_wheels_run_two_per_cent_long_and_turn_a_tenth_of_a_degree_a_metre():
    run = scenarios.corridor()
    run = replace(run, wheels=replace(run.wheels, noise=0.0))
    truth, wheels = run.truth(stamps_of(run)), run.wheel_poses(stamps_of(run))
    assert path_length(truth) == pytest.approx(50, abs=0.5)
    assert path_length(wheels) == pytest.approx(1.02 * path_length(truth), 1e-4)
    assert metrics.orientation_error(wheels, truth) == pytest.approx(0.1 * path_length(truth), 1e-3)


def test_the_outdoor_loop_closes_and_is_blind_for_twelve_seconds():
    run = scenarios.outdoor_loop(blind=True)
    truth = run.truth(stamps_of(run))
    assert path_length(truth) == pytest.approx(450, 1e-3)
    assert truth[-1, :2, 3] == pytest.approx(truth[0, :2, 3], abs=1e-3)
    sees = [np.isfinite(run.sweep(0, turn).ranges).any() for turn in (299, 300, 419, 420)]
    assert sees == [True, False, False, True]


def test_the_rig_states_a_wrong_rear_mount_and_that_lidar_can_die():
    run = scenarios.warehouse_rig(rear_dies=True)
    front, rear = islice(run.scans(), 2)
    stated, true = np.array([front.mount, rear.mount]), np.array([s.mount for s in run.sensors])
    metres, degrees = metrics.errors_from_start(stated, true)
    assert (metres[1], degrees[1]) == pytest.approx((0.1, 3.5), 0.01)
    assert rear.stamp - front.stamp == pytest.approx(0.037, abs=1e-6)
    sweeps = np.bincount([index for index, _ in run.schedule()])
    assert sweeps[1] == pytest.approx(sweeps[0] / 2, abs=1)


def test_metrics_ignore_the_frame_but_not_the_scale_or_a_mirror():
    truth = np.array([pose(xyz) for xyz in np.vstack([np.eye(3), -np.eye(3)])])
    moved = pose((5, -3, 2), (20, 30, 140)) @ truth
    assert metrics.ate(moved, truth) == pytest.approx(0, abs=1e-12)
    assert metrics.step_errors(moved, truth) == pytest.approx(np.zeros((5, 6)), abs=1e-12)
    scaled, mirrored = truth.copy(), truth.copy()
    scaled[:, :3, 3] *= 1.1
    mirrored[:, 0, 3] *= -1
    assert metrics.ate(scaled, truth) == pytest.approx(0.1)
    assert metrics.ate(mirrored, truth) == pytest.approx(np.sqrt(8 / 6))
    moved[-1] = moved[-1] @ pose((0.1, 0, 0), (0, 0, 2))
    assert metrics.orientation_error(moved, truth) == pytest.approx(2)
    assert metrics.step_errors(moved, truth)[-1] == pytest.approx([0.1, 0, 0, 0, 0, np.radians(2)])
