"""The node under a lifecycle manager, which is played here as Nav2's source has it."""

import re
from pathlib import Path
from signal import SIGINT

from ros_harness import OK, RELIABLE, WARN, poses_of, read_tum, scans

import numpy as np
import pytest

CONFIGURE, CLEANUP, ACTIVATE, DEACTIVATE, SHUTDOWN_WHEN_ACTIVE = 1, 2, 3, 4, 7


def test_by_default_it_starts_itself_and_tells_a_manager_so(robot):
    assert robot.state() == "active"
    assert not robot.change_state(CONFIGURE)
    robot.hear_log("for a manager, set autostart to false")
    assert robot.state() == "active" and robot.drive(scans(0, 1))


def test_it_obeys_a_manager_and_answers_each_failure(start, tmp_path):
    folder, aside = tmp_path / "out", tmp_path / "aside"
    robot = start.robot(start.node(autostart=False, output_dir=str(folder), save_interval=0))

    def fails_without_its_folder(transition):
        folder.rename(aside)
        folder.touch()
        has_failed = not robot.change_state(transition)
        folder.unlink()
        aside.rename(folder)
        return has_failed

    assert robot.state() == "unconfigured"
    assert robot.statuses["tracking"]["level"] == robot.statuses["/points"]["level"] == WARN
    assert not any(map(robot.change_state, [ACTIVATE, 200, "fly"]))
    robot.hear_log(
        "The transition fly is refused: the node is unconfigured, which allows configure"
    )
    assert fails_without_its_folder(CONFIGURE) and robot.state() == "unconfigured"
    robot.hear_log(f"The transition configure has failed: cannot write to {folder}")
    assert robot.change_state(CONFIGURE) and robot.state() == "inactive"
    assert robot.ros.count_subscribers("/points") == 0
    assert robot.change_state(ACTIVATE) and robot.state() == "active"
    robot.drive(scans(0, 5))

    assert robot.change_state(DEACTIVATE) and robot.state() == "inactive"
    robot.until(lambda: not robot.ros.count_subscribers("/points"), "the node to unsubscribe")
    robot.status("tracking", WARN, "not active")
    heard = len(robot.transforms)
    assert fails_without_its_folder(CLEANUP) and robot.state() == "inactive"
    robot.status("tracking", WARN, "not active", poses=5)
    assert len(robot.transforms) == heard
    robot.withdraw("/points")
    assert robot.change_state("activate")
    assert poses_of(robot.drive(scans(5, 8)))[1][-1, 0, 3] > 0.1
    robot.status("tracking", OK, run=1, poses=8)

    robot.withdraw("/points")
    assert all(map(robot.change_state, [DEACTIVATE, CLEANUP, CONFIGURE, ACTIVATE]))
    assert len(read_tum(folder / "trajectory.tum")[0]) == 8
    assert np.allclose(poses_of(robot.drive(scans(8, 11)))[1][0], np.eye(4), atol=1e-6)
    assert robot.change_state(SHUTDOWN_WHEN_ACTIVE) and robot.state() == "finalized"
    saved = [len(read_tum(each / "trajectory.tum")[0]) for each in (folder / "run_001", folder)]
    assert saved == [8, 3]
    assert not robot.change_state(CONFIGURE)
    memory = Path(f"/proc/{robot.node.process.pid}/maps").read_text()
    segments = set(re.findall(r"/dev/shm/fast[a-z]+_[0-9a-f]+$", memory, re.MULTILINE))
    assert robot.node.end(SIGINT) == 0 and "Traceback" not in robot.node.log
    # One of them is its own, unless the middleware shares no memory.
    assert not segments or not all(Path(each).exists() for each in segments)


def test_each_activation_is_a_new_bond(start):
    bond = pytest.importorskip("bond.msg", reason="PyPI lacks ROS's package bond")
    robot, beats = start.robot(start.node(autostart=False)), []
    robot.ros.create_subscription(bond.Status, "bond", beats.append, RELIABLE)
    assert robot.change_state(CONFIGURE)
    instances = set()
    for _ in range(2):
        assert not beats and robot.change_state(ACTIVATE)
        robot.until(lambda: len(beats) >= 5, "half a second of heartbeats", patience=2.0)
        assert {(each.id, each.active) for each in beats} == {("mbga", True)}
        assert robot.change_state(DEACTIVATE)
        robot.until(lambda: not beats[-1].active, "the bond to be broken")
        instances |= {each.instance_id for each in beats}
        beats.clear()
        robot.status("tracking", WARN, "not active")
    assert len(instances) == 2
