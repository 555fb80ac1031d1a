"""The odometry's inner state, as the records that leave it."""

from collections.abc import Iterable, Sequence

import numpy as np

from mbga_ros.core.poses import inverse
from mbga_ros.mapping.estimator.spline import Sweep, carried, rates_at
from mbga_ros.mapping.maps.lengths import isotropic
from mbga_ros.mapping.odometry.active_scans import ActiveScan, FinishedScan
from mbga_ros.mapping.odometry.front_end import Odometry
from mbga_ros.mapping.odometry.sensors import Sensor
from mbga_ros.mapping.odometry.wheel_mount import WheelMount
from mbga_ros.mapping.preprocess.resolution import Resolution
from mbga_ros.mapping.records import Cloud, Estimate, PlacedScan, SensorSummary

_LINEAR_FIRST = [3, 4, 5, 0, 1, 2]  # as ROS has it
_IN_OWN_MAP = 0.2  # voxels
_UPRIGHT = np.cos(np.radians(2))
_LEAST_COVARIANCE = 1e-10 * np.eye(6)  # a filter downstream will invert it


def estimate(
    active: ActiveScan,
    given_stamp: float,
    odometry: Odometry,
    correction: np.ndarray,
    level: np.ndarray,
    in_map: np.ndarray | None = None,
) -> Estimate:
    """The base at or near a scan's stamp. `correction` is T_map_odom, `level` T_body_base.

    `in_map` is the covariance of the pose in a saved map.
    """
    window, stamp = odometry.window, active.scan.stamp + (given_stamp - active.scan.given_stamp)
    base = window.pose(stamp) @ level
    axes = _into_frame(base)
    if in_map is None:
        turn = np.zeros((6, 6))
        turn[:3, :3] = turn[3:, 3:] = (level.T @ correction)[:3, :3]
        in_map = turn @ active.covariance @ turn.T + isotropic(
            _IN_OWN_MAP, active.scan.resolution.voxel
        )
    return Estimate(
        stamp=given_stamp,
        sensor=active.sensor.name,
        pose=level.T @ correction @ base,
        odometry=level.T @ odometry.continuation @ base,
        twist=axes @ rates_at(window.state.spline, stamp),
        covariance=axes @ active.covariance @ axes.T + _LEAST_COVARIANCE,
        fit=active.fit,
        degenerate=active.degenerate,
        lost=active.lost,
        pose_covariance=in_map[_LINEAR_FIRST][:, _LINEAR_FIRST] + _LEAST_COVARIANCE,
    )


def listing(
    scans: Iterable[FinishedScan], sensors: Sequence[Sensor], after: float
) -> tuple[list[bool], float]:
    """Which scans get a row in the trajectory: the first live sensor's, if later than `after`.

    Also returns the last row's stamp.
    """
    listed = []
    for finished in scans:
        own, stamp = finished.active.sensor, finished.active.scan.given_stamp
        leader = next(sensor for sensor in sensors if sensor is own or sensor.stamps.is_live(stamp))
        listed.append(leader is own and stamp > after)
        after = stamp if listed[-1] else after
    return listed, after


def placed_scan(finished: FinishedScan, listed: bool) -> PlacedScan:
    """What the global map needs of a scan."""
    active, scan = finished.active, finished.active.scan
    # A sensor under calibration may have been left out for its mount, which spoils its rays too.
    parked = not (finished.fused or active.lost or scan.is_tilted or active.sensor.calibration)
    fused = finished.fused and not scan.is_tilted
    kept, axes = slice(None if fused or parked else 0), _into_frame(finished.pose)
    points = carried(finished.sweep, scan.points[kept], scan.times[kept], scan.stamp)
    origins = carried(finished.sweep, np.zeros_like(points), scan.times[kept], scan.stamp)
    clear = scan.clear
    if clear is not None:
        clear = carried(finished.sweep, clear, np.zeros(len(clear)), scan.middle)
    return PlacedScan(
        stamp=scan.given_stamp,
        pose=finished.pose,
        covariance=axes @ active.covariance @ axes.T + _LEAST_COVARIANCE,
        points=points.astype(np.float32),
        intensity=None if scan.intensity is None else scan.intensity[kept],
        colour=None if scan.colour is None else scan.colour[kept],
        listed=listed,
        fit=active.fit,
        degenerate=active.degenerate,
        lost=active.lost,
        seconds=active.seconds,
        voxel=scan.resolution.map_voxel,
        sensor=scan.sensor,
        origins=origins.astype(np.float32),
        flat=not scan.points[:, 2].any(),
        tilted=bool(abs(scan.mount[2, 2]) < _UPRIGHT),
        clear=clear,
        parked=parked,
        wheels=scan.wheels,
    )


def fused_cloud(
    sensors: Sequence[Sensor], sweeps: dict[str, Sweep], stamp: float, base: np.ndarray
) -> Cloud:
    """Each live sensor's newest scan, placed by its sweep, seen from T_odom_base at `stamp`."""
    scans = {
        index: sensor.newest
        for index, sensor in enumerate(sensors)
        if sensor.newest is not None and not sensor.stamps.has_died(stamp)
    }
    points = []
    for scan in scans.values():
        first, last, poses = sweeps[scan.sensor]
        sweep = Sweep(first, last, inverse(base) @ poses)
        points.append(carried(sweep, scan.points, scan.times, scan.stamp))
    sizes = [len(part) for part in points]
    return Cloud(
        np.concatenate(points).astype(np.float32),
        _joined([scan.intensity for scan in scans.values()], sizes),
        _joined([scan.colour for scan in scans.values()], sizes),
        np.repeat(np.array(list(scans), np.uint8), sizes),
    )


def summary(sensor: Sensor, resolution: Resolution, wheels: WheelMount) -> SensorSummary:
    """What users may want to know of a sensor that has sent a scan."""
    scan, calibration = sensor.newest, sensor.calibration
    assert scan is not None
    return SensorSummary(
        name=sensor.name,
        frame=scan.frame,
        scans=sensor.scans + sensor.parts,
        points=scan.returns,
        rate=1 / sensor.period if sensor.scans > 1 else 0.0,
        timed=scan.timed,
        point_times=sensor.timing.timing.word,
        wheel_mount=wheels.mount @ scan.mount if wheels.is_known else None,
        planar=resolution.planar,
        mount=resolution.level.T @ (calibration.mount if calibration else scan.mount),
        mount_sigma=calibration.sigma[_LINEAR_FIRST] if calibration else None,
    )


def _into_frame(pose: np.ndarray) -> np.ndarray:
    """(6, 6): takes a twist in the odometry frame to this pose's axes, translation first."""
    axes = np.zeros((6, 6))
    axes[:3, 3:] = axes[3:, :3] = pose[:3, :3].T
    return axes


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
