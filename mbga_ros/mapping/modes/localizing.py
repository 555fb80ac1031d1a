"""Modes localization and lifelong: the run's poses are found in a saved map, which never moves."""

from itertools import compress

import numpy as np

from mbga_ros.backend.refinement import Progress
from mbga_ros.localization.path import row_of
from mbga_ros.mapping.modes.keeper import Keeper
from mbga_ros.mapping.modes.lifelong_snapshot import LifelongSnapshot
from mbga_ros.mapping.modes.localized_snapshot import LocalizedSnapshot
from mbga_ros.mapping.modes.mode import Facts, Listed, Mode, Shared
from mbga_ros.mapping.modes.seeker import Seeker
from mbga_ros.maps.georeference import Georeference
from mbga_ros.maps.occupancy.storeys import storey_at
from mbga_ros.maps.saved import SavedMap
from mbga_ros.odometry.front_end import Odometry
from mbga_ros.odometry.tracked_scans import TrackedScan
from mbga_ros.parameters import Parameters
from mbga_ros.preprocess.resolution import Resolution
from mbga_ros.records import LOCALIZED, Estimate


class Localizing(Mode):
    """The map stays as it is."""

    def __init__(self, parameters: Parameters, shared: Shared, saved: SavedMap) -> None:
        super().__init__(parameters, shared)
        self._seeker = Seeker(saved, shared.imu, shared.fixes, shared.background)
        self._localizer = self._seeker.localizer
        self._storey: int | None = None  # once the robot has been found on one
        self._storey_changes = 0

    def begin(self, resolution: Resolution) -> None:
        """Any sensor will do."""

    def follow(self, active: TrackedScan, odometry: Odometry) -> Estimate:
        self._seeker.add(active, odometry)
        estimate = self.estimate(active, odometry, active.scan.given_stamp)
        self._seeker.offer_fix(estimate)
        # A planar scanner is found in the map's own grid, and at no height.
        storeys = () if active.scan.resolution.planar else self._seeker.saved.storeys
        if storeys and estimate.localization == LOCALIZED:
            storey = storey_at(storeys, estimate.pose[:3, 3])
            self._storey_changes += storey != self._storey
            self._storey = storey
        return estimate

    def estimate(self, active: TrackedScan, odometry: Odometry, stamp: float) -> Estimate:
        return self._seeker.estimate(active, odometry, stamp)

    def take(self, leaving: Listed, odometry: Odometry) -> None:
        self._shared.fixes.take()  # only the newest is of use here
        for each in compress(*leaving):
            self._localizer.path.rows.append(row_of(each, odometry.continuation))

    def take_last(self, leaving: Listed, odometry: Odometry) -> None:
        self._localizer.finish()
        self.take(leaving, odometry)

    def finish(self, refine: bool, progress: Progress) -> None:
        """There is nothing to refine."""

    def snapshot(
        self, pending: Listed, odometry: Odometry | None, facts: Facts
    ) -> LocalizedSnapshot:
        path, summary = self._localizer.path, self._localizer.summary(False)
        continuation = odometry.continuation if odometry else np.eye(4)
        rows = path.rows.parts(*(row_of(each, continuation) for each in compress(*pending)))
        run = self._seeker.saved, rows, path.corrections.parts(), summary
        return LocalizedSnapshot(*run, *facts, self._storey)

    def georeference(self) -> Georeference | None:
        return self._seeker.georeference

    def close(self) -> None:
        self._localizer.close()

    @property
    def edition(self) -> int:
        return self._storey_changes

    def seeker(self) -> Seeker:
        return self._seeker


class Lifelong(Localizing):
    """The scans whose pose is sure keep the map current."""

    def __init__(self, parameters: Parameters, shared: Shared, saved: SavedMap) -> None:
        super().__init__(parameters, shared, saved)
        self._keeper = Keeper(self._localizer, parameters.robot_height, shared.background)

    def begin(self, resolution: Resolution) -> None:
        self._cell_in(self._seeker.saved, resolution)

    def follow(self, active: TrackedScan, odometry: Odometry) -> Estimate:
        estimate = super().follow(active, odometry)
        self._keeper.watch(active, estimate.pose)
        return estimate

    def take(self, leaving: Listed, odometry: Odometry) -> None:
        super().take(leaving, odometry)
        self._keeper.add(leaving[0], odometry.continuation)

    def snapshot(
        self, pending: Listed, odometry: Odometry | None, facts: Facts
    ) -> LifelongSnapshot:
        keeper = self._keeper
        site, last_visit = keeper.site(), keeper.last_visit()
        facts = facts._replace(warnings=facts.warnings + keeper.warnings)
        run = vars(super().snapshot(pending, odometry, facts))
        run = run | {"_localization": self._localizer.summary(True)}
        return LifelongSnapshot(
            **run, _site=site, _last_visit=last_visit, _writer=self._shared.writer
        )

    def close(self) -> None:
        super().close()
        self._keeper.close()

    @property
    def edition(self) -> int:
        return super().edition + self._keeper.edition

    def kept_map(self) -> SavedMap:
        return self._keeper.site().saved()
