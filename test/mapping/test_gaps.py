"""The step across a long gap gives way to a correction, unless the wheels bear it out."""

import numpy as np
import pytest

from mbga_ros.backend.global_map import GlobalMap
from mbga_ros.maps.submaps import translation
from mbga_ros.maps.trajectory import Stretch
from mbga_ros.records import PlacedScan


@pytest.mark.parametrize(
    ("seconds", "rolled", "gives_way"),
    [(10.0, None, True), (10.0, 30.0, True), (10.0, 0.3, False), (1.5, None, False)],
)
def test_a_correction_goes_into_a_gap_that_nothing_bridged(seconds, rolled, gives_way):
    global_map = GlobalMap(0.1, planar=False, loop_closure=False, background=False)
    for index in range(40):
        pose, is_after = translation(np.array([0.1 * index, 0, 0])), index >= 20
        wheels = None if rolled is None else pose @ translation(np.array([rolled * is_after, 0, 0]))
        stamp, nothing = 0.1 * index + seconds * is_after, np.empty((0, 3), np.float32)
        global_map.add(PlacedScan(stamp, pose, 1e-6 * np.eye(6), nothing, wheels=wheels))
    steps = global_map.snapshot().steps
    global_map.close()
    poses = Stretch(steps, 0.1, planar=False).bent(np.eye(4), translation(np.array([1.0, 0, 0])))
    stretched = np.diff(poses[:, 0, 3]) - 0.1
    assert stretched.sum() == pytest.approx(1, abs=1e-3)
    assert (stretched[19] > 0.99) if gives_way else (stretched[19] < 0.05)
