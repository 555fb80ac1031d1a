"""A run at one moment, in the user's frames."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mbga_ros.backend.global_map import GlobalMapSnapshot
from mbga_ros.backend.gnss.receiver import ReceiverSummary
from mbga_ros.core.cells import spread_rows
from mbga_ros.core.memory import give_back
from mbga_ros.core.poses import transformed
from mbga_ros.mapping.modes.continuation import Joining
from mbga_ros.mapping.result import MapResult
from mbga_ros.mapping.verdict import judged, with_doubts
from mbga_ros.maps.lifelong.learnt import with_learnt
from mbga_ros.maps.occupancy.grid import GridPainter, cropped
from mbga_ros.maps.occupancy.patches import ENOUGH
from mbga_ros.maps.occupancy.tracing import FAILED
from mbga_ros.maps.saved import SavedMap
from mbga_ros.preprocess.resolution import Resolution
from mbga_ros.records import (
    Cloud,
    Grid,
    ImuSummary,
    Localization,
    RangeCorrection,
    SensorSummary,
    Trajectory,
    Verdict,
)

Writer = Callable[[str | os.PathLike[str], SavedMap], None]

LOST = (
    "Tracking was lost{}. Those poses are predictions, and their scans are not in the map. Check "
    "whether the sensor was covered or moved very fast."
)
DEGENERATE = (
    "The surroundings left a direction of motion free{}, as a bare corridor or an open field "
    "does. There the pose follows wheel odometry, or else the motion so far, and may drift."
)
BY_HINT = "Other places look the same, so the poses are only as right as the hint."
_NO_FLOOR = (
    "There is no occupancy grid, since no floor was seen below the sensor in the map's xy plane. "
    "Give the sensor's mount on TF, in a base frame whose z is up, or set grid_resolution to 0."
)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Cheap to take. Its methods do the heavy work, and are safe on any thread."""

    _global_map: GlobalMapSnapshot
    _scale: Resolution
    _sensors: list[SensorSummary]
    _warnings: list[str]
    _imu: ImuSummary | None
    _frame: np.ndarray  # takes the global map's frame to the user's
    _writer: Writer | None = None
    _localization: Localization | None = None
    _continued: SavedMap | None = None
    _sought: SavedMap | None = None  # that map, which is shown until the run has joined it
    _found: Joining | None = None  # where in that the run is
    _receiver: ReceiverSummary | None = None

    def trajectory(self) -> Trajectory:
        """The base's poses in the map frame."""
        trajectory, level = self._global_map.trajectory(), self._scale.level
        if self._sought:
            return Trajectory(*(column[:0] for column in vars(trajectory).values()))
        return replace(trajectory, poses=self._frame @ trajectory.poses @ level)

    def cloud(self, max_points: int | None = None) -> Cloud:
        """The fused map, thinned to `max_points` if it has more."""
        if self._sought:
            return thinned(self._sought.cloud, max_points)
        cloud, frame = self._global_map.cloud(max_points), self._frame
        if np.array_equal(frame, np.eye(4)):
            return cloud
        return replace(cloud, points=transformed(frame, cloud.points).astype(cloud.points.dtype))

    def grid(self) -> Grid | None:
        """The occupancy grid, or None while it is empty. It grows in large steps.

        Only what has changed since the last call in this run is painted again.
        """
        if self._sought:
            return self._sought.grid
        return self._global_map.grid(self._frame, self._global_map.painter)

    def grid_and_warnings(self) -> tuple[Grid | None, list[str]]:
        """Internal: `grid` with no exception, and why it is missing, coarser or of one storey."""
        if self._sought:
            return self._sought.grid, []
        grid, warnings = self._painted_by(self._global_map.painter)
        return grid, self._global_map.tracer.warnings + warnings

    def final_grid(self) -> tuple[Grid | None, list[str]]:
        """Internal: cropped, and painted afresh, so that it is the same whoever looked before."""
        grid, warnings = self._painted_by(GridPainter())
        return grid and cropped(grid), warnings

    def verdict(self) -> Verdict:
        """Whether the map can be trusted, and why not."""
        run = self._global_map
        verdict = judged(run.graph(self._scale.level), run.planar, self._frame)
        is_hinted = self._localization is not None and self._localization.rests_on_hint
        return with_doubts(verdict, [BY_HINT] * is_hinted)

    def result(self) -> MapResult:
        """Everything together. A run that has not been found in a map is in its own frame."""
        if self._sought and self._found:
            joined = self._global_map.joined(self._found.earlier, self._found.correction)
            return replace(
                self, _global_map=joined, _frame=self._sought.frame, _sought=None
            ).result()
        if self._sought:
            return replace(self, _continued=None, _sought=None).result()
        trajectory = self.trajectory()
        troubles = troubles_of(trajectory)
        verdict = self.verdict()
        give_back()
        grid, grid_warnings = self.final_grid()
        give_back()
        of_sensors = [
            text for each in (self._imu, self._receiver) if each for text in each.warnings
        ]
        cloud, run, saved = self.cloud(), self._global_map, None
        if len(cloud.points) and len(trajectory.stamps):
            graph = run.graph(self._scale.level)
            saved = SavedMap(cloud, grid, run.resolution, run.planar, self._frame, graph)
            storeys = run.storeys(self._frame) if grid else ()
            saved = replace(saved, storeys=storeys, range_corrections=self._range_corrections())
            saved = with_learnt(saved, self._continued) if self._continued else saved
        give_back()
        return MapResult(
            trajectory,
            cloud,
            self._sensors,
            self._global_map.resolution if len(trajectory.stamps) else self._scale.voxel,
            self._scale.max_range,
            self._global_map.loops,
            self._global_map.refined,
            troubles + self._warnings + self._global_map.warnings + grid_warnings + of_sensors,
            grid,
            verdict,
            self._imu,
            self._localization,
            saved,
            self._writer,
            georeference=saved.georeference if saved else None,
            receiver=self._receiver,
        )

    def _range_corrections(self) -> dict[str, RangeCorrection]:
        own = {each.name: each.range_correction for each in self._sensors if each.range_correction}
        return (self._continued.range_corrections if self._continued else {}) | own

    def _painted_by(self, painter: GridPainter) -> tuple[Grid | None, list[str]]:
        try:
            grid = self._global_map.grid(self._frame, painter)
        except Exception as error:  # whatever it is, keep the run
            return None, [FAILED.format(error)]
        if grid is not None:
            return grid, list(painter.warnings)
        is_due = self._global_map.tracer.is_on and len(self._global_map.steps) >= ENOUGH
        return None, [_NO_FLOOR] * is_due


def troubles_of(trajectory: Trajectory) -> list[str]:
    """The warnings that its flags call for."""
    return [
        text.format(f" on {flags.sum()} of {len(flags)} scans")
        for text, flags in ((LOST, trajectory.lost), (DEGENERATE, trajectory.degenerate))
        if flags.any()
    ]


def thinned(cloud: Cloud, max_points: int | None) -> Cloud:
    """An even sample, if it has more points."""
    if not max_points or len(cloud.points) <= max_points:
        return cloud
    return cloud.taken(spread_rows(len(cloud.points), max_points))
