"""Ties each fix to the submap whose anchor the odometry links it to most surely."""

from typing import NamedTuple

import numpy as np

from mbga_ros.maps.earth import TIE
from mbga_ros.maps.gaps import longest_step
from mbga_ros.maps.georeference import ecef_of
from mbga_ros.maps.lengths import ARM
from mbga_ros.maps.submap_collection import SubmapCollection

_CLOSEST, _PARKED = 0.2, 5.0  # seconds between two ties: at least, and while the robot stands
_WILDEST = 1e4  # square metres, for one step


class Calibration(NamedTuple):
    """How a receiver sits on the robot."""

    antenna: np.ndarray  # in the body's frame
    clock: float  # seconds by which its stamps are later than the scans'


class Track:
    """The odometry's steps, as a function of time."""

    def __init__(self, steps: np.ndarray, voxel: float) -> None:
        stamps = steps["stamp"]
        # Another sensor's scan may be stamped before the one ahead of it.
        self.rows = np.flatnonzero(np.diff(np.maximum.accumulate(stamps), prepend=-np.inf) > 0)
        self.stamps, self.poses = stamps[self.rows], steps["pose"][self.rows, :3]
        self.strides = np.linalg.norm(np.diff(self.poses[:, :, 3], axis=0), axis=1) / voxel
        seconds = np.diff(self.stamps)
        longest = longest_step(float(np.median(seconds)) if len(seconds) else 0)
        self._is_known = np.r_[False, (seconds <= longest) | (self.strides < 1), False]

    def covers(self, stamps: np.ndarray) -> np.ndarray:
        """Whether the body's pose is known then: not in a gap, unless it stood still."""
        return self._is_known[self.stamps.searchsorted(stamps, side="right")]

    def at(self, stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N, 3, 4) the body's poses at stamps that it covers, and their rates of change."""
        later = self.stamps.searchsorted(stamps, side="right").clip(1, len(self.stamps) - 1)
        seconds = self.stamps[later] - self.stamps[later - 1]
        rates = (self.poses[later] - self.poses[later - 1]) / seconds[:, None, None]
        return self.poses[later] + rates * (stamps - self.stamps[later])[:, None, None], rates


def blind_weights(steps: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """What each step's covariance counts. Blind ones err alike, so their deviations add."""
    is_blind = steps["lost"] | steps["degenerate"]
    stretches = anchors.searchsorted(np.arange(len(steps)))
    return np.where(is_blind, np.bincount(stretches, is_blind)[stretches], 1.0)


def on_earth(fixes: np.ndarray) -> np.ndarray:
    """(N, 3) in ECEF. Those with no height get the others' median."""
    places = fixes["place"].copy()
    is_known = np.isfinite(places[:, 2])
    places[~is_known, 2] = np.median(places[is_known, 2]) if is_known.any() else 0.0
    return ecef_of(places)


def changed_rows(fixes: np.ndarray) -> np.ndarray:
    """Those that are not where the one before is: a receiver with no sky may repeat its last."""
    return np.flatnonzero(np.diff(fixes["place"][:, :2], axis=0, prepend=np.inf).any(axis=1))


def tied(
    fixes: np.ndarray,
    submaps: SubmapCollection,
    steps: np.ndarray,
    calibration: Calibration,
    first: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of TIE, without their noise, for this run's submaps from `first` on.

    Also returns (N, 3, 4): how each point changes with the antenna's place and the clock.
    """
    before = max(first - 1, submaps.inherited)
    start = submaps.anchors[before] if before < first else 0
    steps, anchors = steps[start:], np.array(submaps.anchors[before:]) - start
    track, voxel = Track(steps, submaps.voxel), submaps.voxel
    fixes = fixes[track.covers(fixes["stamp"] - calibration.clock)]
    if not len(fixes):
        return np.zeros(0, TIE), np.zeros((0, 3, 4))
    kept = _thinned(fixes, fixes["stamp"] - calibration.clock, track, steps)
    ties, counts, fixes = np.zeros(len(kept), TIE), np.diff(kept, append=len(fixes)), fixes[kept]
    ties["stamp"], ties["count"] = fixes["stamp"] - calibration.clock, counts

    x, y, *_, yaw = np.abs(steps["covariance"].diagonal(axis1=1, axis2=2).T).astype(float)
    variances = (x + y + yaw * (ARM * voxel) ** 2) / 3 * blind_weights(steps, anchors)
    doubts = np.cumsum(variances.clip(max=_WILDEST))
    own, at_anchors = np.interp(ties["stamp"], track.stamps, doubts[track.rows]), doubts[anchors]
    nearest = ((at_anchors[1:] + at_anchors[:-1]) / 2).searchsorted(own)
    ties["submap"], ties["slack"] = before + nearest, np.sqrt(abs(own - at_anchors[nearest]))

    poses, rates = track.at(ties["stamp"])
    antenna = np.append(calibration.antenna, 1)
    ties["point"], ties["up"] = poses @ antenna - submaps.origins[ties["submap"]], poses[:, :, 2]
    ties["earth"], ties["claim"] = on_earth(fixes), fixes["claim"]
    ties["has_height"] = np.isfinite(fixes["place"][:, 2])
    changes = np.concatenate([poses[:, :, :3], -(rates @ antenna)[..., None]], axis=2)
    is_wanted = ties["submap"] >= first
    return ties[is_wanted], changes[is_wanted]


def _thinned(fixes: np.ndarray, stamps: np.ndarray, track: Track, steps: np.ndarray) -> np.ndarray:
    """The fixes that say something new."""
    is_blind = (steps["lost"] | steps["degenerate"])[track.rows]
    progress = np.cumsum(np.append(0, track.strides) + is_blind) + track.stamps / _PARKED
    rows = changed_rows(fixes)
    for keys in (stamps / _CLOSEST, np.interp(stamps, track.stamps, progress)):
        rows = rows[np.diff(np.floor(keys[rows]), prepend=-np.inf) > 0]
    return rows
