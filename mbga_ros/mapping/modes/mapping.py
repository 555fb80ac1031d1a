"""Mode mapping, with no saved map: the scans that leave the window make a new one."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mbga_ros.backend.global_map import GlobalMap
from mbga_ros.backend.gnss.receiver import ReceiverSummary
from mbga_ros.backend.refinement import Progress
from mbga_ros.core.kernels import Backlog
from mbga_ros.core.poses import inverse
from mbga_ros.mapping import on_earth, output
from mbga_ros.mapping.modes.continuation import Joining
from mbga_ros.mapping.modes.mode import Facts, Listed, Mode, Shared
from mbga_ros.mapping.snapshot import Snapshot
from mbga_ros.maps.georeference import Georeference
from mbga_ros.maps.occupancy.tracing import GridSettings
from mbga_ros.odometry.front_end import Odometry
from mbga_ros.odometry.tracked_scans import TrackedScan
from mbga_ros.parameters import Parameters
from mbga_ros.preprocess.resolution import Resolution
from mbga_ros.records import Estimate, Vertical

_FUSING_LAG = 3  # scans by which the map may fall behind, so that its hiccups hold up no pose
_UNREFINED = (
    "The final refinement was cut short ({!r}), so this result is unrefined. Run again to "
    "refine it."
)

_log = logging.getLogger(__name__)


class Frame(NamedTuple):
    """The map frame, as the fusing thread last had it."""

    correction: np.ndarray  # T_map_odom
    georeference: Georeference | None = None
    has_joined: bool = False  # it is a saved map's


class Mapping(Mode):
    """Only the fusing thread touches the global map, unless that thread has been waited for."""

    def __init__(self, parameters: Parameters, shared: Shared) -> None:
        super().__init__(parameters, shared)
        self._global_map = GlobalMap(1.0, planar=False, loop_closure=False, background=False)
        self._fusing: Backlog[Frame] = Backlog()
        self._frame = Frame(np.eye(4))

    def begin(self, resolution: Resolution) -> None:
        self._open(resolution.map_voxel, resolution.planar, self._parameters.grid_resolution)

    def follow(self, active: TrackedScan, odometry: Odometry) -> Estimate:
        self._catch_up()
        return self.estimate(active, odometry, active.scan.given_stamp)

    def estimate(self, active: TrackedScan, odometry: Odometry, stamp: float) -> Estimate:
        return output.estimate(active, stamp, odometry, self._frame.correction, self._level)

    def take(self, leaving: Listed, odometry: Odometry) -> None:
        self._queue(leaving, None)

    def take_last(self, leaving: Listed, odometry: Odometry) -> None:
        self.take(leaving, odometry)
        self._fusing.take(leaving=0)

    def finish(self, refine: bool, progress: Progress) -> None:
        self._global_map.place()
        if refine and self._parameters.loop_closure:
            try:
                self._global_map.refine(progress)
            except (KeyboardInterrupt, Exception) as error:  # whatever it is, keep the run
                self.warnings.append(_UNREFINED.format(error))
                _log.warning(self.warnings[-1])
        self._global_map.bridge()

    def snapshot(self, pending: Listed, odometry: Odometry | None, facts: Facts) -> Snapshot:
        self._fusing.wait()
        run = self._global_map.snapshot(output.pending_scans(*pending))
        frame, found = self._level.T @ self._upright(), self._global_map.range_corrections
        sensors = [replace(each, range_correction=found.get(each.name)) for each in facts.sensors]
        facts = facts._replace(sensors=sensors)
        return Snapshot(run, *facts, frame, self._shared.writer, _receiver=self.receiver())

    def georeference(self) -> Georeference | None:
        return self._frame.georeference

    def receiver(self) -> ReceiverSummary | None:
        fitted = self._global_map.receiver
        return on_earth.summary_of(self._shared.fixes, fitted.summary if fitted else None)

    def close(self) -> None:
        self._fusing.close()
        self._global_map.close()

    @property
    def _level(self) -> np.ndarray:
        return self._shared.preprocessor.resolution.level

    def _open(self, voxel: float, planar: bool, cell: float) -> None:
        parameters, background = self._parameters, self._shared.background
        grid = GridSettings(cell, parameters.robot_height)
        self._global_map = GlobalMap(
            voxel, planar, parameters.loop_closure, background, parameters.voxel_size, grid
        )
        self._global_map.range_corrections = self._shared.preprocessor.range_corrections

    def _catch_up(self) -> None:
        if frames := self._fusing.take(leaving=_FUSING_LAG):
            self._frame = frames[-1]

    def _queue(self, leaving: Listed, joining: Joining | None) -> None:
        fixes = self._shared.fixes.take()
        if leaving[0] or joining or fixes:
            rows = fixes if self._shared.fixes.received else None
            self._fusing.add(self._fuse, leaving, self._shared.imu.vertical(), joining, rows)

    def _fuse(
        self,
        leaving: Listed,
        vertical: Vertical | None,
        joining: Joining | None,
        fixes: list[tuple] | None,
    ) -> Frame:
        global_map = self._global_map
        if fixes is not None:
            global_map.add_fixes(fixes, self._level, on_earth.origin_of(self._parameters))
        global_map.vertical = vertical
        for finished, is_listed in zip(*leaving, strict=True):
            scan = finished.scan
            is_wanted = global_map.wants(scan.sensor, scan.given_stamp, finished.pose)
            global_map.add(output.placed_scan(finished, is_listed, is_wanted))
        if joining:
            global_map.join(*joining)
        upright, place = self._upright(), global_map.georeference
        place = place and place.of(inverse(upright) @ self._level)
        return Frame(upright @ global_map.correction, place, global_map.has_joined)

    def _upright(self) -> np.ndarray:
        """Takes the global map's frame to the body's at the start."""
        planar = self._shared.preprocessor.resolution.planar
        frame = on_earth.datum_frame(self._parameters, self._global_map.georeference, planar)
        return self._global_map.upright() if frame is None else self._level @ frame
