"""Compiles every kernel that a Mapper uses, so that no scan waits for the compiler.

Once all are in the cache, only the odometry's are loaded ahead. The others take milliseconds, on
other threads, and many a run never needs them.
"""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np
from scipy.constants import g

from mbga_ros.backend import global_map
from mbga_ros.core.kernels import run_unless_cached
from mbga_ros.core.loading import loading, unlogged
from mbga_ros.localization.fixed_map import FixedMap
from mbga_ros.localization.search import candidates_for
from mbga_ros.localization.tracking import MapTracker
from mbga_ros.localization.views import Look
from mbga_ros.mapping.output import estimate, placed_scan
from mbga_ros.maps.saved import SavedMap
from mbga_ros.odometry.calibration.imu_status import ImuStatus
from mbga_ros.odometry.calibration.sharpness import sharpest_setup
from mbga_ros.odometry.filter.state import State, mount_of, sweep_of
from mbga_ros.odometry.filter.sweeps import Sweep, carried
from mbga_ros.odometry.filter.wheels import WheelLog, Wheels
from mbga_ros.odometry.front_end import Odometry
from mbga_ros.odometry.local_map import LocalMap
from mbga_ros.odometry.relocalisation import Expectation, Hypothesis, miss_covariance, relocalise
from mbga_ros.odometry.scan_tree import deskewed, points_of
from mbga_ros.odometry.sensors import Sensor
from mbga_ros.odometry.tracking import error_of
from mbga_ros.parameters import Parameters
from mbga_ros.preprocess.downsampling import DownsampledScan, subset
from mbga_ros.preprocess.imu_setup import Setup
from mbga_ros.preprocess.preprocessor import Preprocessor
from mbga_ros.records import Cloud, Scan
from mbga_ros.registration.fitness import Fitness

_PARAMETERS = Parameters(window_size=2)


def warm_up(with_imu: bool = False, everything: bool = False, with_map: bool = False) -> None:
    """With `everything`, load also what is cached and not needed at once."""
    with loading(), unlogged("mbga_ros.odometry"), unlogged("mbga_ros.preprocess"):
        scans = _warm_up_odometry()
        if with_imu:
            _warm_up_imu(scans)
        if with_map or everything:
            _warm_up_search(scans[0])
        if everything:
            global_map.warm_up()
        run_unless_cached(global_map.warm_up, "global-map")


def _warm_up_odometry() -> list[DownsampledScan]:
    """Track a few scans along a tube, which needs wheels, a search and a free direction.

    Planar scans take the same kernels.
    """
    points = np.random.default_rng(0).uniform(-1, 1, (2500, 3))
    points[:, 1:] /= np.abs(points[:, 1:]).max(1, keepdims=True)
    points[:, 0] *= 3
    colour, preprocessor = np.zeros((len(points), 3), np.uint8), Preprocessor(_PARAMETERS, [])
    swerves = (np.add(points, (0, 0.01 * index**2, 0)) for index in range(4))
    scans = (Scan(each, 0.1 * k, colour=colour, wheels=np.eye(4)) for k, each in enumerate(swerves))
    whole = [each for each in map(preprocessor.prepare, scans) if isinstance(each, DownsampledScan)]
    odometry = _tracked(whole, ImuStatus())
    placed_scan(odometry.pending()[0], True)
    _warm_up_rare_steps(whole[-1], odometry.tracker.state)
    return whole


def _tracked(scans: list[DownsampledScan], imu: ImuStatus) -> Odometry:
    sensor = Sensor(scans[0].sensor)
    with closing(Odometry(scans[0], _PARAMETERS, {sensor.name: sensor}, imu)) as odometry:
        for scan in scans:
            estimate(odometry.add(scan, sensor), scan.stamp, odometry, np.eye(4), np.eye(4))
    return odometry


def _warm_up_rare_steps(scan: DownsampledScan, state: State) -> None:
    """What only a long run, a second sensor or a scan in doubt leads to."""
    points, sweep = points_of(subset(scan, np.arange(300))), sweep_of(state, 0.0, 0.0, scan.mount)
    carried(sweep, points.points, points.times, 0.0)
    mount_of(state, scan.mount, -1)
    error_of(state, points)
    miss_covariance(state, points)

    local_map, tree = LocalMap(points.leaf, points.dims), deskewed(points, sweep)
    for position in range(10):  # far enough to be tidied
        local_map.insert(tree, np.full(3, float(position)), 1.0)

    unreached = Expectation(Fitness(1.0, 10.0, 1.0), False, False, False)
    first, others = Hypothesis(state, 0.0), iter([Hypothesis(state, 0.0)])
    relocalise(points, first, others, lambda _: None, lambda _: (tree, math.nan), unreached)

    wheels, log = Wheels(), WheelLog([], [])
    for stamp in state.knots:
        wheels.roll(replace(scan, stamp=float(stamp)), log, -math.inf)
    wheels.learn(state, is_checked=True)


def _warm_up_search(scan: DownsampledScan) -> None:
    fixed = FixedMap(SavedMap(Cloud(scan.points), None, 0.1, planar=False), planar=False, voxel=0.1)
    sweep = Sweep(scan.first, scan.last, np.array([np.eye(4)] * 2))
    look = Look(points_of(scan), sweep, np.eye(4), fixed.up, fixed)
    candidates_for(fixed, [look], None, None)
    MapTracker(fixed, look, np.eye(4)).weighed(look)


def _warm_up_imu(scans: list[DownsampledScan]) -> None:
    imu = ImuStatus()
    for step in range(-5, 40):
        imu.samples.add(step / 100, (0, 0, step * 1e-5), (0, 0, g), np.eye(4))
    _tracked(scans[:1], imu)
    setup = Setup(np.eye(4))
    setup.is_like(sharpest_setup(scans, imu.samples.readings, setup, np.zeros(1)) or setup)
