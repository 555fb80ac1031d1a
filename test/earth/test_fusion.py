"""Fixes in the pose graph, beside an odometry whose every error is known. Nothing is fitted."""

from dataclasses import replace

import numpy as np
import pytest

from mbga_ros.backend.global_map import GlobalMap
from mbga_ros.backend.gnss.bounds import bounded
from mbga_ros.backend.gnss.fit import Fit
from mbga_ros.backend.gnss.fix_log import FixLog
from mbga_ros.backend.pose_graph import PoseGraph
from mbga_ros.core.kernels import set_threads
from mbga_ros.mapping.verdict import judged
from mbga_ros.records import PlacedScan
from mbga_ros.registration.terms import stepped
from mbga_ros.simulation import streets
from mbga_ros.simulation.receiver import MODES, Receiver
from mbga_ros.simulation.routes import Route, Track, pose
from mbga_ros.simulation.run import EPOCH

VOXEL = 0.4
STREET = streets.street(240.0)
SIGMAS = np.array([3e-3, 3e-3, 3e-3, 1e-4, 1e-4, 1e-4])
DRIFT = pose((1e-3, 0, 0), (0, -0.004, 0.004))  # each step: 2 m and a degree in all


class Drive:
    """`spoil(seconds, step)` gives another step, and the changes to its scan."""

    def __init__(self, run=STREET, spoil=lambda seconds, step: (step, {}), change=None, **receiver):
        set_threads(1)
        self.run = run = replace(run, receiver=Receiver(**receiver))
        self.map, log = GlobalMap(VOXEL, False, loop_closure=False, background=False), FixLog()
        stamps = EPOCH + np.array([turn / 10 for _, turn in run.schedule()])
        truth, placed, fixes = run.truth(stamps), np.eye(4), [f for _, f in run.sent_fixes()]
        fixes = [change(each) if change else each for each in fixes][::-1]
        for stamp, before, now in zip(stamps, [truth[0], *truth], truth, strict=False):
            step, changes = spoil(stamp - EPOCH, np.linalg.solve(before, now) @ DRIFT)
            placed = placed @ step
            while fixes and fixes[-1].stamp < stamp + 0.5:
                fix = fixes.pop()
                log.add(fix.stamp, fix[1:4], fix.covariance, fix.mount)
            self.map.add_fixes(log.take(), np.eye(4))
            scan = PlacedScan(stamp, placed, np.diag(SIGMAS**2), np.eye(3, dtype=np.float32))
            self.map.add(replace(scan, **changes))
        self.map.place()
        self.map.bridge()
        self.map.close()
        self.summary, self.place = self.map.receiver.summary, self.map.georeference
        self.submaps = self.map.snapshot().submaps

    @property
    def errors(self):
        path = self.map.snapshot().trajectory()
        return self.run.receiver.errors_of(self.place, path.poses, self.run.truth(path.stamps))

    def rms(self, axes=slice(3)):
        return np.sqrt(np.mean(np.sum(self.errors[:, axes] ** 2, axis=1)))

    def worst_seam(self):
        """By how many voxels two submaps have been moved against each other."""
        poses, edges = self.submaps.poses, self.submaps.edges
        seams = [np.linalg.solve(poses[e.old], poses[e.new]) - e.pose for e in edges]
        return max(np.linalg.norm(each[:3, 3]) for each in seams) / VOXEL


@pytest.fixture(scope="module")
def with_jumps():
    return Drive(**MODES["multipath"])


def test_jumps_with_no_covariance_are_rejected_and_the_drift_is_taken_out(with_jumps):
    jumps = (np.linalg.norm(with_jumps.run.fixes.errors, axis=1) > 1).sum()
    assert jumps > 10 and abs(with_jumps.summary.jumps - jumps) <= 2
    assert with_jumps.rms() < 0.08 and with_jumps.summary.noise.white[0] < 0.05
    assert np.array_equal(with_jumps.submaps.poses[0, :3, :3], np.eye(3))


def test_the_gradient_is_that_of_the_energy(with_jumps):
    submaps, random = with_jumps.submaps, np.random.default_rng(0)
    twists = random.normal(size=(len(submaps.poses), 6)) * 1e-3
    poses = stepped(submaps.poses, twists.ravel(), submaps.poses[:, :3, 3].copy())
    pivots, drift, way = (
        poses[:, :3, 3].copy(),
        random.normal(size=6),
        random.normal(size=twists.size + 6),
    )
    way[:6] = 0  # the first submap's pose is the georeference's, below
    energy, small = PoseGraph(submaps.edges, VOXEL).energy(poses, None, drift), 1e-7 * way
    ends = [
        energy.at(stepped(poses, s * small[:-6], pivots), drift + s * small[-6:]) for s in (1, -1)
    ]
    assert (ends[0] - ends[1]) / 2 == pytest.approx(energy.gradient @ small, rel=0.02)

    def misses(at):
        fit = Fit(replace(submaps, poses=at))
        return fit._misses(fit._poses).ravel()

    in_enu = (small[:-6].reshape(-1, 3) @ submaps.georeference.pose[:3, :3].T).ravel()
    jacobian, start = Fit(submaps).linearised().jacobian[:, : twists.size], submaps.poses
    change = misses(stepped(start, small[:-6], start[:, :3, 3].copy())) - misses(start)
    assert np.allclose(change, jacobian @ in_enu, atol=1e-9) and abs(change).max() > 1e-6


def test_fixes_bound_the_search_for_loops(with_jumps):
    submaps, last = with_jumps.submaps, len(with_jumps.submaps.poses) - 1
    chain = PoseGraph(submaps.edges, VOXEL).covariances(submaps.poses, last)
    before, after = (np.trace(each[0, 3:, 3:]) ** 0.5 for each in (chain, bounded(chain, submaps)))
    assert after < 1.0 < before
    assert (np.linalg.eigvalsh(bounded(chain, submaps)[:-1]) > 0).all()


@pytest.mark.parametrize("mode", ["white", "plain"])
def test_a_poor_receiver_that_claims_centimetres_places_the_map_and_does_not_tear_it(mode):
    drive = Drive(**MODES[mode] | {"claim": 0.02})
    own = np.sqrt(np.mean(np.sum(drive.run.fixes.errors**2, axis=1)))
    assert drive.rms() < (own if mode == "plain" else 0.8) and drive.worst_seam() < 0.15
    assert "claim 0.02 m" in drive.summary.warnings[0]
    assert drive.rms(slice(2)) < 3 * drive.place.deviations.horizontal


def test_a_straight_drive_does_not_roll_the_map():
    route = Route(Track([(0, 0), (300, 0)], bend=10.0), 8.0)
    drive = Drive(replace(STREET, route=route, seconds=15.0), white=0.3)
    assert abs(np.degrees(drive.place.pose[2, 1])) < 0.3 and drive.rms() < 0.3


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"on_tf": False}, "TF has no mount"),
        ({"stated_mount": pose((0.6, 0, 1.9))}, "from where TF has it"),
        ({"clock": -0.25}, "s early"),
        ({"clock": 3.0}, "s late"),
    ],
)
def test_the_antenna_and_the_clock_are_found_and_named(fault, words):
    drive = Drive(**fault)
    (finding,) = drive.summary.findings
    assert words in finding and drive.rms(slice(2)) < 0.1
    assert drive.summary.antenna[:2] == pytest.approx([-0.4, 0.25], abs=0.1)
    assert drive.summary.clock == pytest.approx(fault.get("clock", 0), abs=0.02)


def test_absurd_heights_neither_tilt_nor_bend_the_map():
    def wandering(fix):
        return fix._replace(height=-300 + 100 * np.sin((fix.stamp - EPOCH) / 3))

    drive = Drive(change=wandering)
    assert "heights wander" in drive.summary.findings[-1] and drive.place.deviations.vertical > 30
    assert np.ptp(drive.errors[:, 2]) < 3 and drive.worst_seam() < 0.3


def test_a_gap_after_which_the_scans_match_the_wrong_place_is_bridged():
    def wrong(seconds, step):
        if np.linalg.norm(step[:3, 3]) > 5:
            return pose((-5, 2, 0), (0, 0, 20)), {}
        if 22.05 < seconds < 22.45:
            return pose((1.5, 0, 0)), {
                "lost": True,
                "points": np.empty((0, 3), np.float32),
                "covariance": np.diag([0.01] * 3 + [1e-4] * 3),
            }
        return step, {}

    drive = Drive(streets.braking_unseen(), wrong)
    assert drive.rms(slice(2)) < 0.1 and abs(drive.errors).max() < 0.5
    graph = drive.map.snapshot().graph(np.eye(4))
    alone = replace(graph, submaps=replace(graph.submaps, earth=None))
    for each, words in ((graph, "follows the satellite fixes"), (alone, "the motion so far")):
        (finding,) = (f for f in judged(each, False, np.eye(4)).findings if "gap of" in f.text)
        assert finding.grade == "good" and words in finding.text


@pytest.mark.parametrize(
    ("run", "receiver", "state", "words"),
    [
        (STREET, {"white": 80.0}, "set aside", "off the scans' path"),
        (STREET, {"clock": -500.0}, "set aside", "one clock"),
        (STREET, {"outages": ((-1, 99),)}, "waiting", "none has a position"),
        (
            replace(STREET, route=replace(STREET.route, speed=0.0), seconds=8),
            {},
            "waiting",
            "heading",
        ),
    ],
    ids=["useless", "another clock", "no sky", "parked"],
)
def test_nothing_claims_to_be_georeferenced_without_cause(run, receiver, state, words):
    drive = Drive(run, lambda seconds, step: (step @ np.linalg.inv(DRIFT), {}), **receiver)
    assert drive.place is None and drive.summary.state == state and words in drive.summary.reason
    assert np.array_equal(drive.submaps.correction(), np.eye(4))
