"""The odometry's inner state, as the records that leave it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from mbga_ros.core.kernels import brief
from mbga_ros.core.poses import inverse
from mbga_ros.maps.keyframes import Selection
from mbga_ros.maps.lengths import isotropic
from mbga_ros.odometry.filter.state import rates_at
from mbga_ros.odometry.filter.sweeps import Sweep, beams, carried
from mbga_ros.odometry.front_end import Odometry
from mbga_ros.odometry.sensors import Sensor
from mbga_ros.odometry.tracked_scans import TrackedScan
from mbga_ros.odometry.tracker import Tracker
from mbga_ros.preprocess.point_times import Timing
from mbga_ros.preprocess.preprocessor import Preprocessor
from mbga_ros.records import Cloud, Estimate, PlacedScan, SensorSummary

_LINEAR_FIRST = [3, 4, 5, 0, 1, 2]  # as ROS has it
_NO_POINTS = np.empty((0, 3), np.float32)
_IN_OWN_MAP = 0.2  # voxels
_UPRIGHT = np.cos(np.radians(2))
_LEAST_VARIANCE = 1e-10  # a filter downstream will invert the covariance


def estimate(
    active: TrackedScan,
    given_stamp: float,
    odometry: Odometry,
    correction: np.ndarray,
    level: np.ndarray,
    in_map: np.ndarray | None = None,
) -> Estimate:
    """The base at or near a scan's stamp. `correction` is T_map_odom, `level` T_body_base.

    `in_map` is the covariance of the pose in a saved map.
    """
    tracker, stamp = odometry.tracker, active.scan.stamp + (given_stamp - active.scan.given_stamp)
    base = tracker.pose(stamp) @ level
    to_map, voxel = level.T @ correction, active.scan.resolution.voxel
    if in_map is None:
        in_map = _published(active.covariance + isotropic(_IN_OWN_MAP, voxel), to_map)
    else:
        in_map = _published(in_map, np.eye(4))
    rates = rates_at(tracker.state, stamp)
    return Estimate(
        stamp=given_stamp,
        sensor=active.scan.sensor,
        pose=to_map @ base,
        odometry=level.T @ odometry.continuation @ base,
        twist=(rates.reshape(2, 3)[::-1] @ base[:3, :3]).ravel(),
        covariance=_published(active.covariance, inverse(base)),
        fit=active.fit,
        degenerate=active.degenerate,
        lost=active.lost,
        pose_covariance=in_map,
    )


def listing(
    scans: Iterable[TrackedScan], sensors: Sequence[Sensor], after: float
) -> tuple[list[bool], float]:
    """Which scans get a row in the trajectory: the first live sensor's, if later than `after`.

    Also returns the last row's stamp.
    """
    listed = []
    for finished in scans:
        own, stamp = finished.scan.sensor, finished.scan.given_stamp
        leader = next(
            sensor for sensor in sensors if sensor.name == own or sensor.clock.is_live(stamp)
        )
        listed.append(leader.name == own and stamp > after)
        after = stamp if listed[-1] else after
    return listed, after


def placed_scan(finished: TrackedScan, listed: bool, with_points: bool = True) -> PlacedScan:
    """What the global map needs of a scan."""
    scan = finished.scan
    is_sound = finished.is_settled and not (finished.lost or scan.is_tilted)
    kept = slice(None if with_points and is_sound else 0)
    points = origins = _NO_POINTS
    if kept.stop is None:
        points, origins = beams(finished.sweep, scan.points, scan.times, scan.stamp)
    clear = scan.clear if with_points else None
    if clear is not None:
        clear = carried(finished.sweep, clear, np.zeros(len(clear)), scan.middle)
    return PlacedScan(
        stamp=scan.given_stamp,
        pose=finished.pose,
        covariance=_published(finished.covariance, inverse(finished.pose)),
        points=points,
        intensity=None if scan.intensity is None else scan.intensity[kept],
        colour=None if scan.colour is None else scan.colour[kept],
        listed=listed,
        fit=finished.fit,
        degenerate=finished.degenerate,
        lost=finished.lost,
        seconds=finished.seconds,
        voxel=scan.resolution.map_voxel,
        sensor=scan.sensor,
        origins=origins,
        flat=not (scan.points[:1, 2].any() or scan.points[:, 2].any()),
        tilted=bool(abs(scan.mount[2, 2]) < _UPRIGHT),
        clear=clear,
        wheels=finished.wheels,
        begins_anew=finished.begins_anew,
        mount=scan.mount,
    )


def pending_scans(scans: list[TrackedScan], listed: list[bool]) -> list[PlacedScan]:
    """For a snapshot, which the next pose waits for. Only those that the global map would fuse
    bring their points, and each sensor's newest."""
    selections: dict[str, Selection] = defaultdict(Selection)
    newest, placed = {each.scan.sensor: each for each in scans}, []
    for each, is_listed in zip(scans, listed, strict=True):
        scan, selection = each.scan, selections[each.scan.sensor]
        moment, voxel = (scan.given_stamp, each.pose), scan.resolution.map_voxel
        is_wanted = each is newest[scan.sensor] or selection.wants(moment, voxel)
        placed.append(placed_scan(each, is_listed, is_wanted))
        if returns := len(placed[-1].points):
            selection.take(moment, voxel, returns)
    return placed


def fused_cloud(
    sensors: Sequence[Sensor], sweeps: dict[str, Sweep], stamp: float, base: np.ndarray
) -> Cloud:
    """Each live sensor's newest scan, placed by its sweep, seen from T_odom_base at `stamp`."""
    scans = {
        index: sensor.newest
        for index, sensor in enumerate(sensors)
        if sensor.newest is not None and not sensor.clock.has_died(stamp)
    }
    points = []
    for scan in scans.values():
        sweep = sweeps[scan.sensor].under(inverse(base))
        points.append(carried(sweep, scan.points, scan.times, scan.stamp))
    sizes = [len(part) for part in points]
    return Cloud(
        np.concatenate(points).astype(np.float32),
        _joined([scan.intensity for scan in scans.values()], sizes),
        _joined([scan.colour for scan in scans.values()], sizes),
        np.repeat(np.array(list(scans), np.uint8), sizes),
    )


def summary(sensor: Sensor, preprocessor: Preprocessor, tracker: Tracker) -> SensorSummary:
    """What users may want to know of a sensor that has sent a scan."""
    scan, calibration = sensor.newest, tracker.mounts.get(sensor.name)
    assert scan is not None
    resolution = preprocessor.resolution
    wheel_mount, timing = tracker.calibration.wheels.mount, tracker.calibration.timings[sensor.name]
    return SensorSummary(
        name=sensor.name,
        frame=scan.frame,
        scans=sensor.scans + sensor.parts,
        points=scan.returns,
        rate=1 / sensor.clock.period if sensor.scans > 1 else 0.0,
        timed=scan.timed,
        point_times=timing.word,
        is_clockwise=timing is Timing.CLOCKWISE if timing.word == "bearing" else None,
        wheel_mount=None if wheel_mount is None else wheel_mount @ scan.mount,
        planar=resolution.planar,
        mount=resolution.level.T @ (calibration.mount if calibration else scan.mount),
        mount_sigma=calibration.sigma[_LINEAR_FIRST] if calibration else None,
        range_correction=preprocessor.range_corrections.get(sensor.name),
    )


@brief
def _published(covariance: np.ndarray, T_new_old: np.ndarray) -> np.ndarray:
    """A twist's covariance in another frame's axes, and with the translation first."""
    result = np.zeros((6, 6))
    for a in range(6):
        result[a, a] = _LEAST_VARIANCE
        for b in range(6):
            for i in range(3):
                for j in range(3):
                    entry = covariance[i + 3 * (a < 3), j + 3 * (b < 3)]
                    result[a, b] += T_new_old[a % 3, i] * entry * T_new_old[b % 3, j]
    return result


def _joined(parts: list[np.ndarray | None], sizes: list[int]) -> np.ndarray | None:
    """An attribute of several scans as one array, with zeros for the scans that lack it."""
    model = next((part for part in parts if part is not None), None)
    if model is None:
        return None
    return np.concatenate(
        [
            np.zeros((size, *model.shape[1:]), model.dtype) if part is None else part
            for part, size in zip(parts, sizes, strict=True)
        ]
    )
