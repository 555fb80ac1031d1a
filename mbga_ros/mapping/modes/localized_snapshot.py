"""A run in a fixed map, at one moment. It offers what `mapping.snapshot.Snapshot` does."""

from dataclasses import dataclass

import numpy as np

from mbga_ros.localization.path import placed
from mbga_ros.localization.tracking import GOOD_FIT
from mbga_ros.mapping.result import MapResult
from mbga_ros.mapping.snapshot import BY_HINT, thinned
from mbga_ros.maps.saved import SavedMap
from mbga_ros.preprocess.resolution import Resolution
from mbga_ros.records import (
    BAD,
    CHECK,
    GOOD,
    LOCALIZED,
    OFF_MAP,
    Cloud,
    Grid,
    ImuSummary,
    Localization,
    SensorSummary,
    Trajectory,
    Verdict,
)

HEADLINES = {
    GOOD: "These poses look good.",
    CHECK: "Check these poses before you use them.",
    BAD: "Do not rely on these poses.",
}
NEVER_FOUND = (
    "No place in the map clearly fits the scans. Check that it is a map of this place; among "
    "look-alikes, drive on to something distinctive, or give the starting pose as a hint"
)
_NO_GRID = "The map has no occupancy grid. For one, give map_file a map.mbga or a map.yaml."
_MUCH_UNPLACED, _MUCH_OFF_MAP = 0.5, 0.2  # of the scans


@dataclass(frozen=True, eq=False)
class LocalizedSnapshot:
    """Cheap to take. Its methods are safe on any thread."""

    _saved: SavedMap
    _rows: list[np.ndarray]
    _corrections: list[np.ndarray]
    _localization: Localization
    _scale: Resolution
    _sensors: list[SensorSummary]
    _warnings: list[str]
    _imu: ImuSummary | None
    _storey: int | None  # the one that the robot is on, if the map has several

    def trajectory(self) -> Trajectory:
        """The base's poses in the map frame, for the scans that have been placed."""
        rows, corrections = np.concatenate(self._rows), np.concatenate(self._corrections)
        return placed(rows, corrections, self._localization.state in (LOCALIZED, OFF_MAP))

    def cloud(self, max_points: int | None = None) -> Cloud:
        """The saved map's, thinned to `max_points` if it has more."""
        return thinned(self._saved.cloud, max_points)

    def grid(self) -> Grid | None:
        """The saved map's, of the storey that the robot is on."""
        return self._saved.grid if self._storey is None else self._saved.storeys[self._storey].grid

    def grid_and_warnings(self) -> tuple[Grid | None, list[str]]:
        """Internal: `grid`, and why it is missing."""
        return self.grid(), [_NO_GRID] * (self._saved.grid is None)

    def verdict(self) -> Verdict:
        """Whether the poses can be trusted, and why not."""
        return self._judged(self.trajectory())

    def result(self) -> MapResult:
        """Everything together."""
        trajectory = self.trajectory()
        return MapResult(
            trajectory,
            self._saved.cloud,
            self._sensors,
            self._scale.map_voxel,
            self._scale.max_range,
            warnings=self._warnings + (self._imu.warnings if self._imu else []),
            grid=self._saved.grid,
            verdict=self._judged(trajectory),
            imu=self._imu,
            localization=self._localization,
            georeference=self._saved.georeference,
        )

    def _judged(self, trajectory: Trajectory) -> Verdict:
        run, total = self._localization, sum(map(len, self._rows))
        if not run.fixes:
            return Verdict(BAD, [f"{NEVER_FOUND}."])
        reasons: list[str] = []
        notes: list[str] = []
        unplaced = total - len(trajectory.stamps)
        if run.losses:
            times = "once" if len(run.losses) == 1 else f"{len(run.losses)} times"
            reasons.append(
                f"The robot was lost {times}. Unless it was carried, check the map there."
            )
        if unplaced:
            reasons.append(f"{unplaced:,} of {total:,} scans were never placed, and have no pose.")
        if run.rests_on_hint:
            reasons.append(BY_HINT)
        is_off = trajectory.fit < GOOD_FIT
        sites = {}
        if is_off.any():
            text = (
                f"{is_off.sum():,} of {total:,} scans show much that the map lacks, so their poses "
                "rest more on the odometry. If the place has changed, bring the map up to date."
            )
            (reasons if is_off.mean() > _MUCH_OFF_MAP else notes).append(text)
            sites[text] = trajectory.poses[is_off, :3, 3]
        grade = BAD if unplaced > _MUCH_UNPLACED * total else CHECK if reasons else GOOD
        return Verdict(grade, reasons, notes, sites=sites)
