"""What the mapper asks of each of its modes."""

import logging
from abc import ABC, abstractmethod
from typing import NamedTuple

from mbga_ros.backend.gnss.fix_log import FixLog
from mbga_ros.backend.gnss.receiver import ReceiverSummary
from mbga_ros.backend.refinement import Progress
from mbga_ros.errors import MbgaError
from mbga_ros.mapping.modes.localized_snapshot import LocalizedSnapshot
from mbga_ros.mapping.modes.seeker import Seeker
from mbga_ros.mapping.snapshot import Snapshot, Writer
from mbga_ros.maps.georeference import Georeference
from mbga_ros.maps.saved import SavedMap
from mbga_ros.odometry.calibration.imu_status import ImuStatus
from mbga_ros.odometry.front_end import Odometry
from mbga_ros.odometry.tracked_scans import TrackedScan
from mbga_ros.parameters import Parameters
from mbga_ros.preprocess.preprocessor import Preprocessor
from mbga_ros.preprocess.resolution import Resolution
from mbga_ros.records import Estimate, ImuSummary, SensorSummary

Listed = tuple[list[TrackedScan], list[bool]]  # and whether each gets a row in the trajectory

_OTHER_KIND = (
    "the saved map is {} and these scans are {}, so they cannot change it. Localize in it "
    "instead, or start a new map"
)
_OTHER_CELLS = "The saved map's grid has cells of {:g} m, so grid_resolution is taken to be that."

_log = logging.getLogger(__name__)


class Shared(NamedTuple):
    """What outlasts a change of mode, as the odometry does."""

    preprocessor: Preprocessor
    imu: ImuStatus
    fixes: FixLog
    background: bool
    writer: Writer | None


class Facts(NamedTuple):
    """What every snapshot says of the inputs."""

    scale: Resolution
    sensors: list[SensorSummary]
    warnings: list[str]
    imu: ImuSummary | None


class Mode(ABC):
    """One run, in one map."""

    def __init__(self, parameters: Parameters, shared: Shared) -> None:
        self._parameters, self._shared = parameters, shared
        self.warnings: list[str] = []

    @abstractmethod
    def begin(self, resolution: Resolution) -> None:
        """Fit the map to the scans, before the first one."""

    @abstractmethod
    def follow(self, active: TrackedScan, odometry: Odometry) -> Estimate:
        """Take the scan that the odometry has just placed."""

    @abstractmethod
    def estimate(self, active: TrackedScan, odometry: Odometry, stamp: float) -> Estimate:
        """The base at or near the stamp of that scan."""

    @abstractmethod
    def take(self, leaving: Listed, odometry: Odometry) -> None:
        """Take scans that have left the window."""

    @abstractmethod
    def take_last(self, leaving: Listed, odometry: Odometry) -> None:
        """The same, at the end of the run."""

    @abstractmethod
    def finish(self, refine: bool, progress: Progress) -> None:
        """Make the best of the whole run."""

    @abstractmethod
    def snapshot(
        self, pending: Listed, odometry: Odometry | None, facts: Facts
    ) -> Snapshot | LocalizedSnapshot:
        """The run so far, followed by the scans that are still in the window."""

    @abstractmethod
    def georeference(self) -> Georeference | None:
        """Of the map frame, as the last estimate has that."""

    @abstractmethod
    def close(self) -> None:
        """Stop its threads."""

    @property
    def edition(self) -> int:
        """It grows when a saved map changes, or another of its storeys is to be shown."""
        return 0

    def seeker(self) -> Seeker:
        """Which takes hints."""
        raise MbgaError("there is no saved map to be found in; set map_file")

    def kept_map(self) -> SavedMap | None:
        """The saved map by now, if it is kept current."""
        return None

    def receiver(self) -> ReceiverSummary | None:
        """What is known of the receiver, if one has sent anything to a growing map."""
        return None

    def _cell_in(self, saved: SavedMap, resolution: Resolution) -> float:
        """The side of the grid's cells, for a run that is to change that map."""
        check_kind(saved, resolution)
        wanted, cell = self._parameters.grid_resolution, saved.graph.cell if saved.graph else 0.0
        if not wanted or cell in (0, wanted):
            return wanted
        self.warnings.append(_OTHER_CELLS.format(cell))
        _log.warning("%s", self.warnings[-1])
        return cell


def check_kind(saved: SavedMap, resolution: Resolution) -> None:
    """Raises MbgaError unless such scans may change that map."""
    if saved.planar != resolution.planar:
        raise MbgaError(_OTHER_KIND.format(*("planar", "3D")[:: 1 if saved.planar else -1]))
