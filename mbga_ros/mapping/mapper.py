"""The streaming mapper behind both the node and `mbga map`."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbga_ros.core.kernels import set_threads
from mbga_ros.core.poses import inverse, transformed
from mbga_ros.errors import MbgaError
from mbga_ros.mapping import atlas
from mbga_ros.mapping.atlas import Atlas, AtlasSnapshot
from mbga_ros.mapping.odometry import Departure, Odometry
from mbga_ros.mapping.parameters import Parameters
from mbga_ros.mapping.records import (
    Cloud,
    Estimate,
    MapResult,
    PlacedScan,
    Scan,
    SensorSummary,
    Trajectory,
)
from mbga_ros.mapping.scale import Scale, derive_scale
from mbga_ros.mapping.sensors import Sensor
from mbga_ros.mapping.spline import Sweep, carried, rates_at
from mbga_ros.mapping.thinning import Prepared, checked_points, thin

_log = logging.getLogger(__name__)
_SWAP = [3, 4, 5, 0, 1, 2]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A run at one moment. Its methods do the heavy work, and are safe on any thread."""

    _atlas: AtlasSnapshot
    _scale: Scale
    _sensors: list[SensorSummary]
    _warnings: list[str]

    def trajectory(self) -> Trajectory:
        """The base's poses in the map frame."""
        trajectory, level = self._atlas.trajectory(), self._scale.level
        return replace(trajectory, poses=level.T @ trajectory.poses @ level)

    def cloud(self, max_points: int | None = None) -> Cloud:
        """The fused map, thinned to `max_points` if it has more."""
        cloud, level = self._atlas.cloud(max_points), self._scale.level
        if np.array_equal(level, np.eye(4)):
            return cloud
        return replace(cloud, points=transformed(level.T, cloud.points).astype(cloud.points.dtype))

    def result(self) -> MapResult:
        """Everything together."""
        return MapResult(
            self.trajectory(),
            self.cloud(),
            self._sensors,
            self._scale.voxel,
            self._scale.max_range,
            self._atlas.loops,
            self._atlas.refined,
            self._warnings + self._atlas.warnings,
        )


class Mapper:
    """Turns scans into poses and a map."""

    def __init__(
        self,
        parameters: Parameters | None = None,
        *,
        sensors: Sequence[str] = (),
        background: bool = False,
        **overrides: Any,
    ) -> None:
        given = {} if parameters is None else parameters.to_mapping()
        self._parameters = Parameters.from_mapping(given | overrides)
        set_threads(self._parameters.threads)
        self._sensors = {name: Sensor(name) for name in sensors}
        self._background = background
        self._scale: Scale | None = None
        self._odometry: Odometry | None = None
        self._atlas = Atlas(1.0, False, False, False)
        self._listed = -np.inf
        self._warnings: list[str] = []

    def prepare(self, scan: Scan) -> Prepared:
        """The pass over a scan's points. One other thread may call it, to work ahead of `add`."""
        points = checked_points(scan)
        scale = self._scale or derive_scale(scan, points, self._parameters)
        prepared = thin(scan, points, scale, self._parameters.masses)
        if self._scale is None:
            self._scale = scale
            _log.info(
                "voxel_size %g m, min_range %.3g m, max_range %g m%s",
                scale.voxel,
                scale.min_range,
                scale.max_range,
                ", planar" * scale.planar,
            )
        return prepared

    def add(self, scan: Scan | Prepared) -> Estimate:
        """Align a scan, or raise ScanError and leave all as it was."""
        began = time.perf_counter()
        scan = scan if isinstance(scan, Prepared) else self.prepare(scan)
        parameters, scale = self._parameters, self._scale
        if self._odometry is None:
            self._odometry = Odometry(
                scale, parameters.window_size, self._sensors, parameters.calibrate_extrinsics
            )
            self._atlas = Atlas(
                scale.voxel, scale.planar, parameters.loop_closure, self._background
            )
        odometry = self._odometry
        sensor = self._sensors.setdefault(scan.sensor, Sensor(scan.sensor))
        sensor.admit(scan, odometry.latest and odometry.latest.stamp)
        member = odometry.add(scan, sensor)
        self._hand_over()
        self._stamp = scan.stamp
        pose, level = odometry.window.pose(scan.stamp), scale.level
        axes = np.kron(np.eye(2), (pose @ level)[:3, :3].T)[_SWAP]
        member.seconds = time.perf_counter() - began
        return Estimate(
            scan.stamp,
            scan.sensor,
            level.T @ self._atlas.correction @ pose @ level,
            level.T @ pose @ level,
            axes @ rates_at(odometry.window.spline, scan.stamp),
            axes @ member.covariance @ axes.T + 1e-10 * np.eye(6),
            member.fit,
            member.degenerate,
            member.lost,
        )

    def _hand_over(self) -> None:
        for departure in self._odometry.departed:
            placed = self._placed(departure, self._listed)
            self._listed = placed.stamp if placed.listed else self._listed
            self._atlas.add(placed)
        self._odometry.departed.clear()

    def _placed(self, departure: Departure, listed_until: float) -> PlacedScan:
        member, pose = departure.member, departure.pose
        scan = member.scan
        kept = slice(None if departure.fused else 0)
        sweep = departure.sweep._replace(poses=inverse(pose) @ departure.sweep.poses)
        axes = np.kron(np.eye(2), pose[:3, :3].T)[_SWAP]
        leader = next(
            s for s in self._sensors.values() if s is member.sensor or s.is_live(scan.stamp)
        )
        return PlacedScan(
            stamp=scan.stamp,
            pose=pose,
            covariance=axes @ member.covariance @ axes.T + 1e-10 * np.eye(6),
            points=carried(sweep, scan.points[kept], scan.times[kept], scan.stamp).astype(
                np.float32
            ),
            intensity=None if scan.intensity is None else scan.intensity[kept],
            colour=None if scan.colour is None else scan.colour[kept],
            listed=leader is member.sensor and scan.stamp > listed_until,
            fit=member.fit,
            degenerate=member.degenerate,
            lost=member.lost,
            seconds=member.seconds,
            viewpoint=scan.mount[:3, 3],
        )

    def fused(self) -> Cloud:
        """The newest scan of every live sensor, straightened, in the base frame at the last stamp."""
        parts, indices, intensities = [np.empty((0, 3))], [np.empty(0)], [np.empty(0)]
        if self._odometry is not None:
            window = self._odometry.window
            T_base_odom = inverse(window.pose(self._stamp) @ self._scale.level)
            newest = {m.sensor: m.scan for m in self._odometry.members}
            for index, sensor in enumerate(self._sensors.values()):
                if (scan := newest.get(sensor)) is not None:
                    sweep = window.sweep(scan)
                    sweep = sweep._replace(poses=T_base_odom @ sweep.poses)
                    parts.append(carried(sweep, scan.points, scan.times, scan.stamp))
                    indices.append(np.full(len(scan.points), index))
                    intensities.append(
                        np.zeros(len(scan.points)) if scan.intensity is None else scan.intensity
                    )
        return Cloud(
            np.concatenate(parts).astype(np.float32),
            np.concatenate(intensities).astype(np.float32),
            sensor=np.concatenate(indices).astype(np.uint8),
        )

    def sensors(self) -> list[SensorSummary]:
        """Each sensor that has sent a usable scan."""
        summaries = []
        for sensor in self._sensors.values():
            if (scan := sensor.newest) is not None:
                mount, sigma = scan.mount, None
                if sensor.calibration:
                    mount, sigma = (
                        sensor.calibration.pose,
                        np.sqrt(sensor.calibration.covariance.diagonal())[_SWAP],
                    )
                rate = 1 / sensor.period if sensor.scans > 1 else 0.0
                summaries.append(
                    SensorSummary(
                        sensor.name,
                        scan.frame,
                        sensor.scans,
                        scan.returns,
                        rate,
                        scan.timed,
                        self._scale.planar,
                        self._scale.level.T @ mount,
                        sigma,
                    )
                )
        return summaries

    def snapshot(self) -> Snapshot:
        """The run so far, the scans still in the window included."""
        pending, listed = [], self._listed
        for member in sorted(
            self._odometry.members if self._odometry else [], key=lambda m: m.scan.stamp
        ):
            pending.append(self._placed(self._odometry.departure(member), listed))
            listed = pending[-1].stamp if pending[-1].listed else listed
        scale = self._scale or Scale(0.0, 0.0, 0.0, False, np.eye(4))
        return Snapshot(self._atlas.snapshot(pending), scale, self.sensors(), list(self._warnings))

    def finish(self, refine: bool = True) -> MapResult:
        """End the run."""
        if self._odometry is not None:
            self._odometry.flush()
            self._hand_over()
        if refine and self._parameters.loop_closure:
            try:
                self._atlas.refine()
            except (KeyboardInterrupt, Exception) as error:
                self._warnings.append(
                    f"The final refinement did not finish ({error!r}), so this is the unrefined result."
                )
                _log.warning(self._warnings[-1])
        result = self.snapshot().result()
        self.close()
        return result

    def close(self) -> None:
        """Stop the background threads."""
        self._atlas.close()


def warm_up() -> None:
    """Compile or load every kernel that a Mapper uses."""
    atlas.warm_up()
    points = np.random.default_rng(0).uniform(-1, 1, (3000, 3))
    points /= np.abs(points).max(1, keepdims=True)
    points[:, :] *= (3, 2, 1)
    mapper = Mapper(loop_closure=False, voxel_size=0.2)
    for index in range(6):
        mapper.add(
            Scan(points + 0.03 * index**2, 0.1 * index, colour=np.zeros((3000, 3), np.uint8))
        )
    mapper._odometry.field._tidy(np.zeros(3), 0)
    mapper.finish()
