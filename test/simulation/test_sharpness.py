"""The scores of a planar run that has no reference."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mbga_ros.simulation import hard_scenarios, sharpness
from mbga_ros.simulation.recording import write_bag
from mbga_ros.simulation.routes import Wheels, pose
from mbga_ros.simulation.run import EPOCH

MOUNT = pose((0.2, -0.1, 0.2), (180, 0, 30))


@pytest.mark.parametrize("wheels", [Wheels(), Wheels(sent_as="pose"), None])
def test_a_jump_is_measured_and_doubles_the_walls(tmp_path, wheels):
    run = replace(hard_scenarios.room(wheels=wheels, mount=MOUNT, noise=0.0), seconds=1.6)
    bag, stamps = write_bag(run, tmp_path / "bag"), EPOCH + np.arange(16) / 10
    quaternion = Rotation.from_matrix(MOUNT[:3, :3]).as_quat()
    sensor = {"name": "/scan", "xyz": list(MOUNT[:3, 3]), "quat_xyzw": list(quaternion)}
    (tmp_path / "report.json").write_text(json.dumps({"sensors": [sensor]}))

    def score(poses):
        turns = Rotation.from_matrix(poses[:, :3, :3]).as_quat()
        np.savetxt(tmp_path / "trajectory.tum", np.column_stack([stamps, poses[:, :3, 3], turns]))
        return sharpness.score(bag, tmp_path)

    poses = run.truth(stamps)
    right = score(poses)
    poses[4:, :2, 3] += (0.6, 0.8)
    wrong = score(poses)
    # The calmer half are the scans at rest, which are all the same.
    first = (poses[0] @ MOUNT)[:2, :3] @ next(run.scans()).points.T + (poses[0] @ MOUNT)[:2, 3:]
    near = first[:, run.sweep(0, 0).ranges[0] < 6]
    assert right.cells == pytest.approx(np.unique(near // 0.05, axis=1).shape[1], 0.1)
    assert wrong.cells > 1.8 * right.cells
    jumps = right.jump, wrong.jump
    assert jumps == (pytest.approx((0, 1), abs=0.005) if wheels else (None, None))
