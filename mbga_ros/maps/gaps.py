"""What counts as a gap in a run's scans, and how unsure the step across one is."""

import math
from dataclasses import replace

import numpy as np

from mbga_ros.core.poses import inverse
from mbga_ros.records import PlacedScan

GAP_SECONDS, _GAP_PERIODS = 1.0, 3.0
SURGE, _TURNING, _ROCKING = 1.0, 0.2, 0.03  # m/s^2, rad/s and radians, unseen in a gap
_LONG = 2.0  # seconds, after which a scan may match the wrong place


def longest_step(usual: float) -> float:
    """The seconds between two scans above which there is a gap, given the usual ones."""
    return max(GAP_SECONDS, _GAP_PERIODS * usual)


class Gaps:
    """Doubts the step across a long gap, however well its scan matched, unless the wheels bear it
    out. Loops and fixes can then move it. If the match was right, loop closure finds it again."""

    def __init__(self) -> None:
        self._last: PlacedScan | None = None
        self._interval = math.inf

    def doubted(self, scan: PlacedScan) -> PlacedScan:
        """Give it every scan, in order."""
        last, self._last, usual = self._last, scan, self._interval
        if last is None:
            return scan
        seconds = self._interval = scan.stamp - last.stamp
        if seconds <= max(_LONG, longest_step(usual)) or _wheels_agree(last, scan):
            return scan
        shift, turn = SURGE * seconds**2 / 2, min(_TURNING * seconds, 1.0)
        sigmas = shift, shift, _ROCKING * shift, _ROCKING, _ROCKING, turn
        return replace(scan, covariance=np.diag(np.square(sigmas)))


def _wheels_agree(last: PlacedScan, scan: PlacedScan) -> bool:
    """As well as the prediction across a gap that is not long."""
    if last.wheels is None or scan.wheels is None:
        return False
    seen, rolled = inverse(last.pose) @ scan.pose, inverse(last.wheels) @ scan.wheels
    return math.dist(seen[:3, 3], rolled[:3, 3]) < SURGE * _LONG**2 / 2
