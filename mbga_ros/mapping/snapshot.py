"""A run at one moment, in the user's frames."""

from dataclasses import dataclass, replace

import numpy as np

from mbga_ros.core.poses import transformed
from mbga_ros.mapping.atlas import AtlasSnapshot
from mbga_ros.mapping.records import Cloud, MapResult, SensorSummary, Trajectory
from mbga_ros.mapping.scale import Scale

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
            self._scale.voxel,
            self._scale.max_range,
            self._atlas.loops,
            self._atlas.refined,
            troubles + self._warnings + self._atlas.warnings,
        )
