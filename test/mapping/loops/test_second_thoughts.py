"""What was decided on the way can be undone: a wrong match, and a slip inside a submap."""

from dataclasses import replace

import numpy as np
import pytest
from drives import drive, pose
from scipy.spatial import KDTree

from mbga_ros.backend.closer import LoopCloser
from mbga_ros.backend.global_map import GlobalMap
from mbga_ros.backend.pose_graph import PoseGraph
from mbga_ros.backend.voting import solved
from mbga_ros.core.poses import inverse
from mbga_ros.io.maps.map_store import read_map, write_map
from mbga_ros.maps import kept_scans
from mbga_ros.maps.lengths import isotropic
from mbga_ros.maps.occupancy.grid import GridPainter
from mbga_ros.maps.occupancy.tracing import GridSettings
from mbga_ros.maps.saved import SavedMap, outline_of
from mbga_ros.maps.submap_collection import Edge, Kind, SubmapCollection
from mbga_ros.simulation import scenarios
from mbga_ros.simulation.sensors import PlanarScanner

VOXEL = 0.05
RING = np.array([pose(rotation=(0, 0, k * np.pi / 5)) @ pose(8.0) for k in range(21)])  # two laps


@pytest.fixture(scope="module")
def office():
    return drive(scenarios.planar_building(laps=2.0), VOXEL, 3)


def edge(old, new, kind, error=None, voxels=0.2):
    measured = inverse(RING[old]) @ RING[new] @ (np.eye(4) if error is None else error)
    return Edge(old, new, measured, isotropic(voxels, VOXEL), kind)


def ring(*matches, slip=None):
    links = [edge(k, k + 1, Kind.LINK, slip if k == 4 else None) for k in range(20)]
    poses = [RING[0]]
    for link in links:
        poses.append(poses[-1] @ link.pose)
    return SubmapCollection(VOXEL, poses=np.array(poses), edges=(*links, *matches))


def off(submaps):
    return [index for index, each in enumerate(submaps.edges) if not each.is_on]


@pytest.mark.parametrize("error", [pose(1.0), pose(-4, 7, rotation=(0, 0, 2))])
def test_a_wrong_match_is_switched_off_once_others_contradict_it(error):
    wrong = edge(2, 12, Kind.MATCH, error, voxels=0.02)  # and it claims to be the best of all
    alone = solved(ring(wrong))
    assert not off(alone) and np.abs(alone.poses - RING).max() > 0.5
    lap = tuple(edge(k, k + 10, Kind.MATCH) for k in range(11) if k != 2)
    later = replace(alone, edges=alone.edges + lap)
    assert np.abs(PoseGraph(later.edges, VOXEL).optimised(later.poses) - RING).max() > 0.2
    assert off(solved(later)) == [20]
    np.testing.assert_allclose(solved(later).poses, RING, atol=0.005)


def test_a_right_match_that_was_outvoted_comes_back():
    wrong = [edge(k, k + 10, Kind.MATCH, pose(1.5)) for k in (3, 3, 3)]
    misled = solved(ring(edge(3, 13, Kind.MATCH), *wrong))
    assert off(misled) == [20]
    lap = tuple(edge(k, k + 10, Kind.MATCH) for k in (1, 2, 3, 3, 3, 4, 5))
    assert off(solved(replace(misled, edges=misled.edges + lap))) == [21, 22, 23]


def test_one_match_outweighs_one_slip_of_the_odometry():
    closed = solved(ring(edge(0, 10, Kind.MATCH), slip=pose(2.0, rotation=(0, 0, 0.3))))
    assert not off(closed)


@pytest.mark.slow
def test_a_wrong_edge_in_a_run_is_switched_off_and_saved_so(office, monkeypatch, tmp_path):
    add, injected = LoopCloser.add, []

    def with_a_wrong_edge(self, submap, *more):
        submaps = add(self, submap, *more)
        if submap.anchor > 0.7 * len(office.scans) and not injected:
            new = len(submaps.poses) - 1
            old = min(submaps.around(new, 150))
            measured = inverse(submaps.poses[old]) @ submaps.poses[new] @ pose(1.0, 0.5)
            injected.append(len(submaps.edges))
            wrong = Edge(old, new, measured, isotropic(0.02, VOXEL), Kind.MATCH)
            self.submaps = replace(submaps, edges=(*submaps.edges, wrong))
        return self.submaps

    monkeypatch.setattr(LoopCloser, "add", with_a_wrong_edge)
    snapshot = office.mapped(office.placed())
    assert injected and off(snapshot.submaps) == injected
    assert office.ate(snapshot) < 0.01
    saved = SavedMap(snapshot.cloud(), None, VOXEL, True, graph=snapshot.graph(np.eye(4)))
    write_map(tmp_path / "map.mbga", saved)
    edges = read_map(tmp_path / "map.mbga").graph.submaps.edges
    assert [each.kind for each in edges] == [each.kind for each in snapshot.submaps.edges]


def mapped_with_grid(scans, background=False, progress=lambda share: None):
    """The snapshot; and the x y of its cloud and of its grid's walls."""
    global_map = GlobalMap(VOXEL, True, True, background, grid=GridSettings(VOXEL))
    for scan in scans:
        global_map.add(scan)
    global_map.refine(progress)
    global_map.close()
    snapshot = global_map.snapshot()
    walls = outline_of(snapshot.grid(np.eye(4), GridPainter()))
    return snapshot, (snapshot.cloud().points[:, :2], walls[:, :2])


def share_apart(first, second):
    """Of two sets of points, the share that is far from the other set."""
    gaps = np.r_[KDTree(first).query(second)[0], KDTree(second).query(first)[0]]
    return np.mean(gaps > 1.5 * VOXEL)


@pytest.mark.parametrize("slip", [pose(0.15, -0.1), pose(rotation=(0, 0, 0.05))])
def test_a_slip_inside_a_submap_leaves_the_trajectory_the_cloud_and_the_grid(office, slip):
    short = replace(office, scans=office.scans[:60])
    scans, at, shares = short.placed(), 22, []
    move = scans[at].pose @ slip @ inverse(scans[at].pose)
    scans[at:] = [replace(each, pose=move @ each.pose) for each in scans[at:]]
    mended, maps = mapped_with_grid(scans, progress=shares.append)
    rigid, rigid_maps = mapped_with_grid(scans, background=True)  # it keeps no scans
    _, sound_maps = mapped_with_grid(short.placed(), background=True)
    assert short.ate(mended) < 0.01 and short.ate(rigid) > 0.05
    assert np.array_equal(mended.trajectory().poses[0], np.eye(4))
    for sound, ours, theirs in zip(sound_maps, maps, rigid_maps, strict=True):
        assert share_apart(sound, ours) < 0.02 < 0.1 < share_apart(sound, theirs)
    assert shares == sorted(shares) and len(shares) > 10 and shares[-1] == 1


@pytest.fixture(scope="module")
def hall():
    return drive(scenarios.indoor(seconds=10), 0.15, 4, columns=450)


@pytest.mark.parametrize("slip", [pose(0.3, -0.2, 0.2), pose(rotation=(0.03, -0.02, 0.04))])
def test_a_slip_inside_a_3d_submap_leaves_the_trajectory_and_the_cloud(hall, slip, monkeypatch):
    scans, at = hall.placed(), 12
    move = scans[at].pose @ slip @ inverse(scans[at].pose)
    scans[at:] = [replace(each, pose=move @ each.pose) for each in scans[at:]]
    mended, sound = hall.mapped(scans), KDTree(hall.mapped(hall.placed()).cloud().points)
    assert hall.ate(mended) < 0.01 and not mended.warnings

    monkeypatch.setattr(kept_scans, "_free_space", lambda: 100_000)
    rigid = hall.mapped(scans)
    ours, theirs = (np.mean(sound.query(s.cloud().points)[0] > hall.voxel) for s in (mended, rigid))
    assert hall.ate(rigid) > 0.05 and ours < 0.04 < 0.1 < theirs
    assert ["TMPDIR" in each for each in rigid.warnings] == [True]


def with_follower(scans):
    """A trolley keeps 1.5 m behind."""
    board = np.float32([(-1.5, y, 0.3) for y in np.arange(-0.3, 0.3, VOXEL)])
    return [replace(s, points=np.vstack([s.points, board]), origins=None) for s in scans]


@pytest.mark.parametrize("is_bare", [False, True])
def test_what_follows_the_robot_does_not_shorten_a_corridor(office, is_bare):
    run = replace(scenarios.corridor(), sensors=(PlanarScanner(view_degrees=360, max_range=8.0),))
    place = drive(replace(run, seconds=12.0), VOXEL, 8) if is_bare else office
    place = replace(place, scans=place.scans[:96])
    sliding = np.diag([0.02, 0.001, 0.001, 1e-4, 1e-4, 1e-4]) ** 2
    scans = [replace(each, covariance=sliding) for each in with_follower(place.scans)]
    assert place.ate(place.mapped(scans)) < 0.01
