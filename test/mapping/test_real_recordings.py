"""`mbga map` with its defaults on other people's recordings; docs/benchmarks.md credits them.

Each is mapped once, and held to the scoreboard's stored figures and to a bar of its own.
"""

import json
import re
from contextlib import closing
from functools import cache
from itertools import islice

import numpy as np
import pytest
import real_data
from real_data import RECORDED, read_tum
from scoreboard import HARMLESS_JUMP, MORE_SKIPPED, RELEASE, STARTS, limit, load
from verdicts import FAULTY, SOUND

from mbga_ros import Mapper
from mbga_ros.io.open_recording import open_recording
from mbga_ros.parameters import Parameters
from mbga_ros.simulation import metrics

pytestmark = pytest.mark.slow

STORED = load(RELEASE)
ONE_RUN = 1.05  # it strays further than the scoreboard's median of three
# Metres, or cells: a little above the least that any method is known to reach.
BARS = {
    "alley": 0.3,
    "intel": 0.06,
    "freiburg_clinic": 0.5,  # what its relations are good to
    "kidnapped": 3400,
    "model_car_1": 2860,
    "model_car_2": 930,
    "mower": 1900,
    "neato_obstacles": 1040,
    "neato_square": 700,
    "pioneer_floor_1": 3100,
    "pioneer_floor_2": 1820,
    "pioneer_no_mount": 990,
    "rplidar_only": 4400,
    "turtlebot3_lifted": 3400,
    "turtlebot3_odom_topic": 5700,
    "turtlebot3_scans_only": 880,
    "turtlebot4_hall": 3500,
    "turtlebot4_parked": 170,
}
MISSES = {
    "alley": "its odometry pitches in the narrow passage, which no loop mends",
    "neato_square": "from most starts the walls are thicker than the release's",
    "turtlebot3_lifted": "the walls are doubled after the robot is lifted",
    "turtlebot3_scans_only": "it slides along its one wall, at the edge of its range",
}
CARRIED = "kidnapped", "turtlebot3_lifted"  # further than their wheels know
NO_MOUNT = "mower", "pioneer_no_mount", "turtlebot3_odom_topic"
# None where the timing is in doubt.
TIMINGS = {
    "mower": "reversed",
    "turtlebot4_hall": "reversed",
    "turtlebot4_parked": "given",
    "turtlebot3_odom_topic": "reversed",
    "pioneer_no_mount": "given",
    "pioneer_floor_2": "given",
    **dict.fromkeys(("neato_obstacles", "neato_square", "model_car_2", "rplidar_only")),
}
# The most ATE at every second scan.
HALF_RATE = {"kitti_01": 0.105, "nuscenes": 0.1, "handheld": 0.014, "kinect": 0.034}


def known_miss(reason):
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)


@pytest.fixture(scope="module")
def mapped(data, tmp_path_factory):
    """Gives a recording's figures, its report and its poses."""

    @cache
    def run(name, start=0):
        scratch = tmp_path_factory.mktemp(name)
        figures = real_data.run(name, scratch, start)
        report = json.loads((scratch / "out/report.json").read_text())
        return figures, report, read_tum(scratch / "out/trajectory.tum")[1]

    return run


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=known_miss(MISSES[n])) if n in MISSES else n for n in RECORDED]
)
def test_accuracy(mapped, name):
    most = min(ONE_RUN * limit([each.error for each in STORED[name]]), BARS.get(name, np.inf))
    assert mapped(name)[0].error <= most
    for start in STARTS[1:] if name in MISSES else ():  # one start may meet it by luck
        assert mapped(name, start)[0].error <= most


def test_nine_in_ten_sound_maps_are_good_and_none_is_bad(mapped):
    grades = {name: mapped(name)[0].verdict for name in SOUND}
    assert "bad" not in grades.values()
    doubted = [name for name, grade in grades.items() if grade != "good"]
    # The scoreboard's median of three starts may clear one. The quickest are tried first.
    for name in sorted(doubted, key=lambda name: mapped(name)[1]["scans"]["used"]):
        if len(doubted) > 0.1 * len(grades) and all(
            mapped(name, start)[0].verdict == "good" for start in STARTS[1:]
        ):
            doubted.remove(name)
    assert len(doubted) <= 0.1 * len(grades), doubted


@pytest.mark.parametrize("name", FAULTY)
def test_a_faulty_map_is_not_good(mapped, name):
    figures = mapped(name)[0]
    is_mended = name != "kidnapped" and figures.error <= BARS[name]
    assert figures.verdict != "good" or is_mended


def test_a_real_gap_and_a_real_tilt_are_named(mapped):
    assert "gap of 26.3 s in the scans between 41 and 68 s" in mapped("kidnapped")[1]["reasons"][0]
    assert re.search("tilted by 1[789] degrees", " ".join(mapped("alley")[1]["notes"]))
    assert "tilted" not in " ".join(mapped("nuscenes")[1]["notes"])


@pytest.mark.parametrize("name", RECORDED)
def test_the_scans_are_followed_without_a_jump(mapped, name):
    figures, report, _ = mapped(name)
    assert figures.posed >= min(each.posed for each in STORED[name]) - MORE_SKIPPED
    assert figures.jump is None or name in CARRIED or figures.jump < HARMLESS_JUMP
    assert name != "freiburg_079" or report["refined"]
    assert name not in HALF_RATE or (figures.posed, report["scans"]["lost"]) == (1, 0)


@pytest.mark.parametrize("name", TIMINGS)
def test_the_timing_and_a_missing_mount_are_found(mapped, name):
    (sensor,) = mapped(name)[1]["sensors"]
    assert TIMINGS[name] in (None, sensor["timing"])
    assert (sensor["on_wheels"] is not None) == (name in NO_MOUNT)


def test_sudden_spins_beside_one_wall_are_followed(mapped):
    """In the first 14 s the wall goes two thirds of the way round the scanner, 3 to 3.4 m away."""
    poses = mapped("turtlebot3_scans_only")[2][:70]
    headings = np.degrees(np.unwrap(np.arctan2(poses[:, 1, 0], poses[:, 0, 0])))
    assert abs(headings[-1] + 236) < 15
    assert np.abs(poses[:, 0, 3]).max() < 0.5 and np.abs(poses[:, 1, 3]).max() < 2


def test_walls_are_single_where_two_routes_only_meet(mapped):
    """`alley` ends on a crossing of its first lap, which it reaches about 1 m off."""
    assert "doubled" not in [each["kind"] for each in mapped("alley")[1]["findings"]]


def test_lines_on_sloping_ground_do_not_tear_the_path_off_its_wheels(mapped):
    doubts = [each for each in mapped("freiburg_clinic")[1]["findings"] if each["grade"] != "good"]
    assert not {each["kind"] for each in doubts} & {"jump", "wheels"}


def test_after_a_brief_loss_a_poor_fit_does_not_overrule_the_wheels(data):
    """The last of these scans see little but sloping ground."""
    with closing(open_recording(data / "freiburg_clinic/bag", [], Parameters())) as recording:
        scans = list(islice(recording.scans(), 2612, 2712))
    with closing(Mapper(loop_closure=False)) as mapper:
        poses = np.array([mapper.add(scan).pose for scan in scans])
    steps = metrics.step_errors(poses, np.array([scan.wheels for scan in scans]))
    assert np.degrees(np.abs(steps[:, 5])).max() < 8


def test_a_real_imu_makes_each_step_surer(data, mapped):
    reference = read_tum(data / "kitti_01/reference.tum")[1]
    led, alone = (
        np.linalg.norm(metrics.step_errors(mapped(name)[2], reference)[:, :3], axis=1).mean()
        for name in ("kitti_01_imu", "kitti_01")
    )
    assert led < 0.8 * alone


@known_miss("on this short, smooth drive the scans alone do better")
def test_a_real_imu_helps(mapped):
    assert mapped("kitti_01_imu")[0].error <= mapped("kitti_01")[0].error


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(each, marks=known_miss("34.6 mm")) if each == "kinect" else each
        for each in HALF_RATE
    ],
)
def test_accuracy_at_half_the_rate(data, name):
    mapper = Mapper()
    with closing(open_recording(data / name / "bag", [], Parameters())) as recording:
        for scan in list(recording.scans())[::2]:
            mapper.add(scan)
    trajectory = mapper.finish().trajectory
    stamps, truth = (each[::2] for each in read_tum(data / name / "reference.tum"))
    assert np.allclose(trajectory.stamps, stamps, atol=1e-5, rtol=0)
    assert not trajectory.lost.any()
    assert metrics.ate(trajectory.poses, truth) <= HALF_RATE[name]
