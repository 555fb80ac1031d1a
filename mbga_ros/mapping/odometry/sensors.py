"""What is known of each sensor: its rate, its usual fit, its mount, and what it adds to the map."""

import math
from dataclasses import dataclass, field

import numpy as np

from mbga_ros.core.poses import twist_between, twist_scale
from mbga_ros.mapping.estimator.factors.mounts import Calibration
from mbga_ros.mapping.odometry.fit import Fit
from mbga_ros.mapping.preprocess.downsampling import DownsampledScan
from mbga_ros.mapping.preprocess.stamps import Stamps

_MEMORY = 0.8  # of the usual fit and miss, from one scan to the next
_MISSES = 4.0  # a prediction may be this many times further off than it lately was
_JOLT = 3.0, 1.0  # m/s^2 and rad/s^2 that may come with no warning
_OFF_BEAT = 0.1  # of the scan's radius

_PARKED_VOXELS = 0.5
_PARKED_SCANS = 10  # go into the map from one place: some sensors fill their view only over time


@dataclass(eq=False)
class Sensor:
    """One source of scans."""

    name: str
    newest: DownsampledScan | None = None
    scans: int = 0
    stamps: Stamps = field(default_factory=Stamps)
    usual_fit: Fit | None = None
    tracked_at: float = -math.inf
    calibration: Calibration | None = None
    _usual_miss: float = 0.0
    _fused_at: np.ndarray | None = None
    _fused_there: int = 0

    @property
    def period(self) -> float:
        """The usual time between its scans."""
        return self.stamps.period

    def note(self, scan: DownsampledScan, alone: bool) -> DownsampledScan:
        """Count a scan that will be used, and return it on the odometry's clock."""
        self.newest, self.scans = self.stamps.follow(self.newest, scan, alone), self.scans + 1
        return self.newest

    def prediction_error(self, scan: DownsampledScan, seconds: float) -> float:
        """How far a scan's points may be from where they are predicted, `seconds` ahead."""
        jolt = (_JOLT[0] + _JOLT[1] * scan.radius) * seconds**2 / 2
        error = jolt + _OFF_BEAT * scan.radius * scan.is_off_beat
        error += _MISSES * self._usual_miss * max(seconds / self.period, 1) ** 2
        return error + (3 * self.calibration.error(scan.radius) if self.calibration else 0)

    def learn(self, fit: Fit, miss: float) -> None:
        """Remember how a tracked scan fitted, and how far it was from its prediction."""
        usual = zip(self.usual_fit or fit, fit, strict=True)
        self.usual_fit = Fit(*(new + _MEMORY * (old - new) for old, new in usual))
        self._usual_miss = max(miss, _MEMORY * self._usual_miss)

    def adds_to_map(self, pose: np.ndarray, voxel: float) -> bool:
        """Whether a scan taken at this pose is new enough, and its mount sure enough."""
        assert self.newest is not None
        calibration = self.calibration
        if calibration and not calibration.is_settled(self.newest.radius, voxel, self.scans):
            return False
        return self._fused_there < _PARKED_SCANS or self._has_moved(pose, voxel)

    def note_fused(self, pose: np.ndarray, voxel: float) -> None:
        """Count a scan that went into the map."""
        if self._has_moved(pose, voxel):
            self._fused_at, self._fused_there = pose, 0
        self._fused_there += 1

    def start_over(self) -> None:
        """Forget what held only for a local map that is now gone."""
        self.usual_fit, self._fused_at, self._fused_there = None, None, 0
        self._usual_miss = 0.0

    def _has_moved(self, pose: np.ndarray, voxel: float) -> bool:
        if self._fused_at is None or self.newest is None:
            return True
        moves = twist_between(self._fused_at, pose) * twist_scale(self.newest.radius)
        return bool(moves @ moves > (_PARKED_VOXELS * voxel) ** 2)
