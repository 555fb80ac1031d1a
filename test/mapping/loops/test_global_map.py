"""The global map, fed by an odometry whose errors are known."""

import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from drives import NO_POINTS, drive, pose

from mbga_ros.backend import closer
from mbga_ros.backend import global_map as global_map_module
from mbga_ros.backend.closer import LoopCloser
from mbga_ros.backend.global_map import GlobalMap
from mbga_ros.backend.pose_graph import PoseGraph
from mbga_ros.maps.voxels import fuse
from mbga_ros.records import PlacedScan
from mbga_ros.simulation import metrics, scenarios
from mbga_ros.simulation.run import EPOCH
from mbga_ros.simulation.sensors import PlanarScanner

SPARSE = {"rings": 16, "columns": 450}
BLIND_OFFICE = {"blind": (30, 42), "degrees_a_metre": 0.4}


@pytest.fixture(scope="module")
def block():
    return drive(scenarios.outdoor_loop(), 0.2, 2, **SPARSE)


@pytest.fixture(scope="module")
def office():
    return drive(scenarios.planar_building(laps=1.2), 0.05, 4)


def fed(office, scans, background=False):
    global_map = GlobalMap(office.voxel, True, True, background)
    for scan in scans:
        global_map.add(scan)
    return global_map


def fused(snapshot):
    """The number of voxels before cleaning, which depends on the keyframes that merges kept."""
    return len(fuse([(contents.rows, at) for contents, at in snapshot.parts], snapshot.voxel))


def voxels(cloud, side):
    return len(np.unique(np.floor(cloud.points.astype(float) / side) @ (1e10, 1e5, 1)))


@pytest.mark.slow
def test_a_blind_stretch_takes_the_correction(block):
    scans = block.placed(blind=(30, 42))
    closed = block.mapped(scans)
    assert block.ate(block.mapped(scans, loop_closure=False)) > 3
    assert block.ate(closed) < 0.03
    assert closed.refined and closed.loops and not closed.warnings
    poses = closed.trajectory().poses
    assert np.array_equal(poses[0], np.eye(4))
    assert np.abs(metrics.step_errors(poses, block.truth)[:, :3]).max() < 0.02
    run, cloud = scenarios.outdoor_loop(), closed.cloud()
    start = run.truth([EPOCH])[0]
    distances = run.world.distance(cloud.points[::50] @ start[:3, :3].T + start[:3, 3])
    assert np.quantile(distances, 0.95) < 0.1
    assert voxels(cloud, 0.2) > 0.9999 * len(cloud.points)


@pytest.mark.slow
def test_a_revisit_from_the_opposite_direction_closes_after_20_m_and_10_degrees():
    street = drive(scenarios.opposite_revisit(), 0.2, 2, **SPARSE)
    scans = street.placed(blind=(45, 57), degrees_a_metre=0.2)
    metres, degrees = metrics.errors_from_start(np.array([s.pose for s in scans]), street.truth)
    revisit = np.flatnonzero(street.truth[:, 0, 0] < -0.99)[-1]
    assert metres[revisit] > 20 and degrees[revisit] > 10
    assert street.ate(street.mapped(scans)) < 0.05


@pytest.mark.parametrize("faults", [BLIND_OFFICE, {"slips": [(150, 8)]}, {"drift": 0.015}])
def test_planar_loops_close_whether_or_not_the_odometry_admits_its_error(office, faults):
    scans = office.placed(**faults)
    closed = office.mapped(scans)
    assert office.ate(office.mapped(scans, loop_closure=False)) > 0.2
    assert office.ate(closed) < 0.03
    np.testing.assert_allclose(
        closed.trajectory().poses[:, 2], [(0, 0, 1, 0)] * len(scans), 0, 1e-6
    )
    np.testing.assert_allclose(closed.cloud().points[:, 2], 0.3, atol=1e-4)


@pytest.mark.parametrize(
    ("sensor", "blinds"),
    [
        (None, [(0, 0), (10, 32), (15, 39), (24, 38)]),
        (PlanarScanner(max_range=10.0), [(0, 0), (6, 30), (50, 65)]),
    ],
)
@pytest.mark.slow
def test_no_aisle_is_taken_for_another(sensor, blinds):
    run = scenarios.identical_aisles()
    if sensor is None:
        aisles = drive(run, 0.1, 2, columns=300)
    else:
        aisles = drive(replace(run, sensors=(sensor,)), 0.05, 4)
    for blind in blinds:
        scans = aisles.placed(blind=blind, drift=0.005)
        closed = aisles.mapped(scans)
        assert aisles.worst_loop(closed) < 1
        assert aisles.ate(closed) < 1.1 * aisles.ate(aisles.mapped(scans, loop_closure=False))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 5))
def test_an_aisle_that_fits_twice_makes_its_neighbours_need_all_proof(seed):
    aisles = drive(replace(scenarios.identical_aisles(seed=seed), seconds=52), 0.1, 2, columns=300)
    scans = aisles.placed(blind=(10, 32), drift=0.005)
    assert aisles.worst_loop(aisles.mapped(scans, refine=False)) < 1


def test_a_row_of_submaps_proves_a_loop_that_no_one_match_could(office, monkeypatch):
    scans = office.placed(blind=(30, 42), degrees_a_metre=0.8)  # far enough off to need all proof
    for name in ("_PROOF", "_PROOF_OF_REPAIR"):
        monkeypatch.setattr(closer, name, 2.0)  # a match gives 1 at most
    assert office.ate(office.mapped(scans)) < 0.03
    monkeypatch.setattr(closer, "_PATIENCE", 0)
    assert office.ate(office.mapped(scans)) > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_a_twin_building_with_other_furniture_stays_apart(seed):
    first, twin = (drive(scenarios.planar_building(0.9, seed=seed + k), 0.05, 4) for k in (0, 1))
    scans, beside = first.placed(), pose(6, 3, rotation=(0, 0, 0.2))
    count, since = len(scans), scans[-1].stamp + 1
    scans += [replace(s, stamp=since + s.stamp, pose=beside @ s.pose) for s in twin.placed()]
    anywhere = np.diag([100, 100, 0, 0, 0, 0.1])
    scans[count] = replace(scans[count], points=NO_POINTS, lost=True, covariance=anywhere)
    submaps = first.mapped(scans, refine=False).submaps
    own = sum(anchor < count for anchor in submaps.anchors)
    assert [each[:2] for each in submaps.edges if each.old < own <= each.new] == [(own - 1, own)]


def test_refinement_removes_drift_that_no_loop_shows(block):
    street = replace(block, scans=block.scans[:50])
    scans = street.placed(drift=0.02)
    unrefined, refined = street.mapped(scans, refine=False), street.mapped(scans)
    assert not refined.loops
    assert street.ate(refined) < street.ate(unrefined) / 2


def test_refinement_does_not_slide_along_a_bare_corridor():
    corridor = drive(scenarios.corridor(), 0.1, 4, columns=300)
    sliding = np.diag([0.02, 0.001, 0.001, 1e-4, 1e-4, 1e-4]) ** 2
    scans = [replace(scan, covariance=sliding, degenerate=True) for scan in corridor.scans]
    assert corridor.ate(corridor.mapped(scans)) < 0.005


def test_a_refinement_that_fits_worse_is_discarded(office, monkeypatch, caplog):
    global_map = fed(office, office.placed(**BLIND_OFFICE), background=True)  # it keeps no scans
    optimised = PoseGraph.optimised

    def astray(self, poses, more=None, iterations=12):
        poses = optimised(self, poses, more, iterations)
        poses[1::2, :2, 3] += 0.1 if more else 0.0
        return poses

    monkeypatch.setattr(PoseGraph, "optimised", astray)
    global_map.refine()
    snapshot = global_map.snapshot()
    assert not snapshot.refined
    assert "discarded" in snapshot.warnings[0] and "discarded" in caplog.text
    assert office.ate(snapshot) < 0.03


@pytest.mark.parametrize("stage", ["refined", "with_scans_aligned"])
@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_a_broken_refinement_leaves_the_loops_closed(office, monkeypatch, failure, stage):
    def fail(*arguments):
        raise failure

    global_map = fed(office, office.placed(**BLIND_OFFICE))
    monkeypatch.setattr(global_map_module, stage, fail)
    with pytest.raises(failure):
        global_map.refine()
    snapshot = global_map.snapshot()
    assert not snapshot.refined and snapshot.loops
    assert office.ate(snapshot) < 0.03


def test_a_run_repeats_exactly_however_often_it_is_looked_at(office):
    scans, runs = office.placed(**BLIND_OFFICE), []
    for look in (False, True):
        global_map, corrections = fed(office, []), []
        for scan in scans:
            global_map.add(scan)
            corrections.append(global_map.correction)
            if look:
                global_map.snapshot()
                time.sleep(0.001)
        global_map.refine()
        runs.append((corrections, global_map.snapshot().trajectory().poses))
    assert np.array_equal(runs[0][0], runs[1][0]) and np.array_equal(runs[0][1], runs[1][1])


def test_in_the_background_scans_go_on_while_the_worker_is_busy(office, monkeypatch):
    release, add = threading.Event(), LoopCloser.add

    def held(*arguments):
        assert release.wait(60)
        return add(*arguments)

    monkeypatch.setattr(LoopCloser, "add", held)
    scans = office.placed(**BLIND_OFFICE)
    global_map = fed(office, scans, background=True)
    before, plain = global_map.snapshot(), office.mapped(scans, loop_closure=False)
    release.set()
    deadline = time.monotonic() + 60
    while not global_map.snapshot().loops and time.monotonic() < deadline:
        time.sleep(0.01)
    assert office.ate(global_map.snapshot()) < 0.03
    assert np.linalg.norm(global_map.correction - np.eye(4)) > 0.1
    assert np.array_equal(before.trajectory().poses, plain.trajectory().poses)
    assert fused(before) == pytest.approx(fused(plain), abs=3)
    global_map.close()


def test_a_robot_that_parks_at_the_end_of_its_loop_closes_it(block):
    scans = block.placed(blind=(30, 42))
    last = scans[-1]
    parked = [replace(last, stamp=last.stamp + k / 10, points=NO_POINTS) for k in range(1, 50)]
    snapshot = block.mapped(scans + parked, refine=False)
    assert snapshot.submaps.anchors[-1] > len(scans) - 7
    assert metrics.ate(snapshot.trajectory().poses[: len(scans)], block.truth) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "failures", "background"),
    [("_shape", 1, False), ("_note_loop", 2, True), ("_shape", 999, False)],
)
def test_a_failure_of_the_loop_closer_costs_only_its_loops(
    office, monkeypatch, background, part, failures
):
    works, calls = getattr(LoopCloser, part), []

    def fail_at_first(*arguments):
        calls.append(part)
        if len(calls) <= failures:
            raise np.linalg.LinAlgError
        return works(*arguments)

    monkeypatch.setattr(LoopCloser, part, fail_at_first)
    global_map = fed(office, office.placed(**BLIND_OFFICE), background)
    global_map.settle()
    has_recovered = len(calls) > failures
    assert has_recovered == (failures < 999)
    if has_recovered:
        global_map.refine()
    snapshot = global_map.snapshot()
    assert len(snapshot.trajectory().stamps) == len(office.scans)
    assert ["LinAlgError" in each for each in snapshot.warnings] == [True]
    assert bool(snapshot.loops) == (office.ate(snapshot) < 0.03) == has_recovered


def test_a_failure_in_joining_an_earlier_map_still_joins_it(office, monkeypatch):
    def fail(*arguments):
        raise np.linalg.LinAlgError

    scans = office.scans[: len(office.scans) // 6]
    earlier = office.mapped(scans).graph(np.eye(4)).as_inherited()
    monkeypatch.setattr(LoopCloser, "relate", fail)
    global_map = fed(office, scans[:20])
    global_map.join(earlier, np.eye(4), since=0.0)
    for scan in scans[20:]:
        global_map.add(scan)
    global_map.refine()
    snapshot = global_map.snapshot()
    assert global_map.has_joined and len(snapshot.warnings) == 1
    assert np.abs(snapshot.trajectory().poses - [each.pose for each in scans]).max() < 0.03


@pytest.mark.parametrize("background", [False, True])
def test_a_submap_that_cannot_be_stored_surfaces_and_loses_no_scan(office, monkeypatch, background):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(LoopCloser, "add", fail)
    monkeypatch.setattr(LoopCloser, "add_unmatched", fail)
    global_map, count = fed(office, [], background), 0
    with pytest.raises(MemoryError):
        for scan in office.scans:
            count += 1
            global_map.add(scan)
            time.sleep(0.001)
    global_map.close()
    plain = office.mapped(office.scans[:count], loop_closure=False)
    assert len(global_map.snapshot().trajectory().stamps) == count
    assert len(global_map.snapshot().cloud().points) == pytest.approx(
        len(plain.cloud().points), abs=3
    )


@pytest.mark.parametrize("loop_closure", [False, True])
@pytest.mark.slow
def test_laps_merge_into_the_submaps_of_the_first(loop_closure):
    laps = drive(scenarios.planar_building(laps=6), 0.05, 2)
    scans = laps.placed() if loop_closure else laps.scans
    two, six = (laps.mapped(scans[: len(scans) * n // 6], loop_closure) for n in (2, 6))
    assert len(six.submaps.contents) <= 1.25 * len(two.submaps.contents)
    assert len(six.submaps.contents) < len(six.submaps.anchors) / 3
    assert laps.ate(six) < 0.01


def test_a_capped_cloud_covers_the_whole_map(block):
    snapshot = block.mapped(block.scans, loop_closure=False)
    whole, capped = snapshot.cloud(), snapshot.cloud(20_000)
    assert 15_000 < len(capped.points) <= 20_000
    assert voxels(capped, 20.0) > 0.7 * voxels(whole, 20.0)


def test_attributes_are_averaged_over_the_sensors_that_have_them():
    def scan(x, **attributes):
        points = np.array([[0.25, 0.25, 0.25], [x, 0.25, 0.25]], np.float32)
        return PlacedScan(x, pose(), np.eye(6), points, **attributes)

    global_map = GlobalMap(1.0, False, True, False)
    global_map.add(scan(1.5))
    assert global_map.snapshot().cloud().intensity is None
    global_map.add(scan(2.5, intensity=np.array([10, np.nan], np.float32), listed=False))
    snapshot = global_map.snapshot([scan(3.5, colour=np.array([[1, 2, 3], [4, 5, 6]], np.uint8))])
    cloud = snapshot.cloud()
    assert cloud.points[:, 0].tolist() == [0.25, 1.5, 2.5, 3.5]
    assert cloud.intensity.tolist() == [10, 0, 0, 0]
    assert cloud.colour.tolist() == [[1, 2, 3], [0, 0, 0], [0, 0, 0], [4, 5, 6]]
    assert snapshot.trajectory().stamps.tolist() == [1.5, 3.5]


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("count", [0, 1, 200])
def test_scans_with_no_shape_leave_the_odometry_as_it_is(planar, count):
    points = np.outer(np.arange(count), (0.1, 0, 0)).astype(np.float32)
    poses = [pose(y=3.0 * (k % 8)) for k in range(40)]
    global_map = GlobalMap(0.1, planar, True, False)
    assert global_map.snapshot().trajectory().poses.shape == (0, 4, 4)
    for stamp, at in enumerate(poses):
        global_map.add(PlacedScan(stamp, at, np.zeros((6, 6)), points))
    global_map.refine()
    np.testing.assert_allclose(global_map.snapshot().trajectory().poses, poses, atol=1e-3)
    assert (len(global_map.snapshot().cloud().points) > 0) == (count > 0)


@pytest.mark.parametrize("ladder", [(0.01,), (0.015, 0.03), (0.04,)])
@pytest.mark.slow
def test_a_loop_closes_between_what_came_before_and_after_the_voxels_grew(office, ladder):
    scans = office.placed(**BLIND_OFFICE)
    sizes = [size for size in ladder for _ in range(60 // len(ladder))]
    sizes += [office.voxel] * len(scans)
    scans = [replace(scan, voxel=size) for scan, size in zip(scans, sizes, strict=False)]
    closed = replace(office, voxel=ladder[0]).mapped(scans)
    steady = office.mapped(office.placed(**BLIND_OFFICE))
    assert closed.voxel == office.voxel and office.ate(closed) < 0.03
    assert any(old < scans[60].stamp < 42 < new for old, new in closed.loops)
    assert len(closed.submaps.contents) <= len(steady.submaps.contents) + 2
    assert len(closed.cloud().points) == pytest.approx(len(steady.cloud().points), rel=0.1)


@pytest.mark.parametrize("output_voxel", [0.02, 0.2])
def test_the_output_voxel_only_coarsens_the_cloud(office, output_voxel):
    scans = office.placed(**BLIND_OFFICE)
    global_map = GlobalMap(office.voxel, True, True, False, output_voxel)
    for scan in scans:
        global_map.add(scan)
    global_map.refine()
    snapshot, plain = global_map.snapshot(), office.mapped(scans)
    assert np.array_equal(snapshot.trajectory().poses, plain.trajectory().poses)
    assert snapshot.resolution == max(output_voxel, office.voxel)
    expected = voxels(plain.cloud(), snapshot.resolution)
    assert len(snapshot.cloud().points) == pytest.approx(expected, rel=0.02)
