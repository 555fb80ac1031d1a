"""Compiles, or loads, every kernel that a Mapper uses, so that no scan waits for the compiler."""

import numpy as np

from mbga_ros.core.tree import pruned
from mbga_ros.mapping import global_map
from mbga_ros.mapping.odometry.front_end import Odometry
from mbga_ros.mapping.odometry.sensors import Sensor
from mbga_ros.mapping.output import estimate
from mbga_ros.mapping.parameters import Parameters
from mbga_ros.mapping.preprocess.downsampling import checked_points, downsample
from mbga_ros.mapping.preprocess.resolution import derive_resolution
from mbga_ros.mapping.records import Scan


def warm_up() -> None:
    """Track a few scans along a tube, which needs wheels, a search and a free direction."""
    global_map.warm_up()
    points = np.random.default_rng(0).uniform(-1, 1, (2000, 3))
    points[:, 1:] /= np.abs(points[:, 1:]).max(1, keepdims=True)
    points[:, 0] *= 3
    colour = np.zeros((len(points), 3), np.uint8)
    parameters, sensor = Parameters(voxel_size=0.1, window_size=2), Sensor("points")
    resolution = derive_resolution(Scan(points, 0.0), points, parameters)
    odometry = Odometry(resolution, parameters, {sensor.name: sensor})
    for index in range(4):
        swerve = (0, 0.01 * index**2, 0)
        scan = Scan(points + swerve, 0.1 * index, colour=colour, wheels=np.eye(4))
        downsampled = downsample(scan, checked_points(scan), resolution, parameters.masses)
        downsampled = sensor.note(downsampled, alone=True)
        estimate(odometry.add(downsampled, sensor), odometry.window, np.eye(4), resolution.level)
    tree = odometry.tracker.active_scans.local_map.tree
    pruned(tree, np.zeros(tree.size[0], bool), tree.origin, 1)
