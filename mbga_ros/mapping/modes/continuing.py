"""Mode mapping, in a saved map: the run is mapped by itself, sought there, and joined to it."""

from dataclasses import replace
from typing import Any

import numpy as np

from mbga_ros.backend.refinement import Progress
from mbga_ros.errors import MbgaError
from mbga_ros.mapping.modes.continuation import Continuation
from mbga_ros.mapping.modes.mapping import Frame, Mapping
from mbga_ros.mapping.modes.mode import Facts, Listed, Shared
from mbga_ros.mapping.modes.seeker import Seeker
from mbga_ros.mapping.snapshot import Snapshot
from mbga_ros.maps.georeference import Georeference
from mbga_ros.maps.saved import SavedMap
from mbga_ros.odometry.front_end import Odometry
from mbga_ros.odometry.tracked_scans import TrackedScan
from mbga_ros.parameters import Parameters
from mbga_ros.preprocess.resolution import Resolution
from mbga_ros.records import LOCALIZED, SEARCHING, Estimate


class Continuing(Mapping):
    """The localizer goes on until the join is final, and may undo it."""

    def __init__(self, parameters: Parameters, shared: Shared, saved: SavedMap) -> None:
        super().__init__(parameters, shared)
        self._seeker = Seeker(saved, shared.imu, shared.fixes, shared.background)
        self._continuation = Continuation()

    def begin(self, resolution: Resolution) -> None:
        saved = self._seeker.saved
        assert saved.graph
        voxel = max(resolution.map_voxel, saved.graph.submaps.voxel)
        self._open(voxel, resolution.planar, self._cell_in(saved, resolution))

    def follow(self, active: TrackedScan, odometry: Odometry) -> Estimate:
        self._catch_up()
        if not self._is_settled:
            self._seeker.add(active, odometry)
            self._review_join(odometry, is_last=False)
        estimate = self.estimate(active, odometry, active.scan.given_stamp)
        if not self._frame.has_joined:
            self._seeker.offer_fix(estimate)
        return estimate

    def estimate(self, active: TrackedScan, odometry: Odometry, stamp: float) -> Estimate:
        if not self._frame.has_joined:
            return self._seeker.estimate(active, odometry, stamp)
        estimate = replace(super().estimate(active, odometry, stamp), localization=LOCALIZED)
        if self._is_settled or self._seeker.localizer.is_sure:
            return estimate
        in_doubt = self._seeker.estimate(active, odometry, stamp)
        return replace(estimate, pose_covariance=in_doubt.pose_covariance)

    def take(self, leaving: Listed, odometry: Odometry) -> None:
        self._queue(leaving, None if self._frame.has_joined else self._continuation.due)

    def take_last(self, leaving: Listed, odometry: Odometry) -> None:
        if not self._is_settled:
            self._seeker.localizer.finish()
            self._review_join(odometry, is_last=True)
        super().take_last(leaving, odometry)

    def finish(self, refine: bool, progress: Progress) -> None:
        self._global_map.settle()
        super().finish(refine, progress)

    def snapshot(self, pending: Listed, odometry: Odometry | None, facts: Facts) -> Snapshot:
        own, found = super().snapshot(pending, odometry, facts), self._continuation.found
        own = replace(own, _continued=self._seeker.saved)
        summary = self._seeker.localizer.summary(True)
        summary = replace(summary, state=LOCALIZED, rests_on_hint=self._continuation.rests_on_hint)
        if self._global_map.has_joined:
            return replace(own, _localization=summary)
        if found is None:
            summary = replace(summary, state=SEARCHING, fixes=[])
        return replace(own, _localization=summary, _sought=self._seeker.saved, _found=found)

    def georeference(self) -> Georeference | None:
        return super().georeference() if self._frame.has_joined else self._seeker.georeference

    def seeker(self) -> Seeker:
        if self._frame.has_joined:
            raise MbgaError("this run is part of the map by now; reset it to search again")
        return self._seeker

    def close(self) -> None:
        super().close()
        self._seeker.localizer.close()

    @property
    def _is_settled(self) -> bool:
        """Whether the run has become part of the saved map for good."""
        return self._frame.has_joined and self._continuation.is_final

    def _review_join(self, odometry: Odometry, is_last: bool) -> None:
        """Part the run from the saved map again, if the scans have refuted its place there."""
        if self._continuation.update(self._seeker.localizer, odometry, is_last):
            self._fusing.take(leaving=0)
            self._global_map.unjoin()
            self._frame = self._frame._replace(has_joined=False)

    def _fuse(self, *arguments: Any) -> Frame:
        if self._continuation.is_final:
            self._global_map.keep_join()
        return super()._fuse(*arguments)

    def _upright(self) -> np.ndarray:
        """A saved map keeps its own frame."""
        if self._global_map.has_joined:
            return self._level @ self._seeker.saved.frame
        return super()._upright()
