"""A run at one moment, in the user's frames."""

from dataclasses import dataclass, replace

import numpy as np

from mbga_ros.core.poses import transformed
from mbga_ros.mapping.global_map import GlobalMapSnapshot
from mbga_ros.mapping.preprocess.resolution import Resolution
from mbga_ros.mapping.records import Cloud, MapResult, SensorSummary, Trajectory

LOST = (
    "Tracking was lost{}. Those poses are predictions, and their scans are not in the map. Check "
    "whether the sensor was covered or moved very fast; wheel odometry on TF bridges such gaps."
)
DEGENERATE = (
    "The surroundings left a direction of motion free{}, as a bare corridor or an open field "
    "does. There the pose follows wheel odometry, or else the motion so far, and may drift."
)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Cheap to take. Its methods do the heavy work, and are safe on any thread."""

    _global_map: GlobalMapSnapshot
    _scale: Resolution
    _sensors: list[SensorSummary]
    _warnings: list[str]

    def trajectory(self) -> Trajectory:
        """The base's poses in the map frame."""
        trajectory, level = self._global_map.trajectory(), self._scale.level
        return replace(trajectory, poses=level.T @ trajectory.poses @ level)

    def cloud(self, max_points: int | None = None) -> Cloud:
        """The fused map, thinned to `max_points` if it has more."""
        cloud, level = self._global_map.cloud(max_points), self._scale.level
        if np.array_equal(level, np.eye(4)):
            return cloud
        return replace(cloud, points=transformed(level.T, cloud.points).astype(cloud.points.dtype))

    def result(self) -> MapResult:
        """Everything together."""
        trajectory = self.trajectory()
        troubles = [
            text.format(f" on {flags.sum()} of {len(flags)} scans")
            for text, flags in ((LOST, trajectory.lost), (DEGENERATE, trajectory.degenerate))
            if flags.any()
        ]
        return MapResult(
            trajectory,
            self.cloud(),
            self._sensors,
            self._global_map.voxel if len(trajectory.stamps) else self._scale.voxel,
            self._scale.max_range,
            self._global_map.loops,
            self._global_map.refined,
            troubles + self._warnings + self._global_map.warnings,
        )
