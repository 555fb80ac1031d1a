"""Following one hypothesis through the map, and how unsure its pose there is."""

import math

import numpy as np
from scipy.linalg import block_diag

from mbga_ros.backend.place_recognition import SAME
from mbga_ros.backend.shapes import LEVELS
from mbga_ros.core.poses import (
    IN_PLANE,
    adjoint,
    distance_between,
    inverse,
    moved,
    twist_between,
    twist_scale,
)
from mbga_ros.localization.evidence import log_ratio
from mbga_ros.localization.fixed_map import FixedMap
from mbga_ros.localization.map_match import MapMatch, scale_of
from mbga_ros.localization.views import Look, flattened
from mbga_ros.maps.lengths import ARM, SUBMAP, isotropic
from mbga_ros.maps.submaps import translation

GOOD_FIT = 0.6  # the share on the map, below which the pose is looked into
_FAIR_FIT = 0.5  # with less, a match cannot overrule the odometry
_LEAST_FIT = 0.25  # with less, a match may be chance
_DROP = 0.1  # of the fit from one match to the next, after which one is tried from afar at once
_DRIFT = 0.01  # of the travel; it is mostly bias, so it adds up as a deviation
_STRETCH = 0.01  # the deviation of the odometry's scale in the map
_CAPTURE = 4.0  # deviations of the pose that the first cells of a match must span
_IN_PLANE = np.outer([*IN_PLANE, 1], [*IN_PLANE, 1])
# In voxels:
_GRID_ERROR = 0.3  # of a wall in a flat map, which may have been drawn in whole cells
_PINNED = 0.5  # the error below which a pose is held in every direction
_RETRY = 10.0  # of travel, before a poor fit is tried from afar again
_CREEP = 0.02  # from one match to the next, even at rest
_SURPRISE = 4.0  # deviations, beyond which the odometry has slipped
_MEMORY = 0.7  # of the map's error, from one match to the next


def is_same(first: np.ndarray, second: np.ndarray, voxel: float) -> bool:
    """Whether two poses of a view are one answer."""
    return distance_between(first, second, ARM * voxel) < SAME * voxel


class MapTracker:
    """A Kalman filter of `correction`, T_map_odom. It begins with a look at about T_map_body.

    Twists are about the body, in the map's axes. A seventh error, of the odometry's scale, is not
    estimated, but lets the covariance grow in step with the way where no match holds the pose.
    """

    def __init__(self, fixed: FixedMap, look: Look, pose: np.ndarray) -> None:
        self.fixed, self.correction = fixed, pose @ inverse(look.pose)
        self.scale = 1.0  # of the map
        self.is_pinned = False  # a match has held it in every direction
        self.travel = self.unbroken_after = 0.0  # metres: in all, and until the odometry last broke
        self._matched_after = self._looked_further_after = 0.0  # so much of it
        self._covariance = block_diag(isotropic(SAME / 2, fixed.voxel), _STRETCH**2)
        self._map_error = 0.0  # metres
        self._body = look.pose  # T_odom_body at the last scan
        found = MapMatch(fixed, look, pose)
        found.look_further()
        self.fit = found.fit  # of the last match
        self._update(found, found.pose if found.is_from_afar else pose)

    @property
    def covariance(self) -> np.ndarray:
        """With the map's own error, which the matches share and so cannot average away."""
        voxel = self.fixed.voxel
        # A plan that is out of scale is no better in its details.
        least = _GRID_ERROR * (self.fixed.flat + ARM * abs(self.scale - 1))
        return self._predicted()[:6, :6] + isotropic(max(self._map_error / voxel, least), voxel)

    def is_at(self, other: "MapTracker") -> bool:
        """Whether the two are one answer."""
        poses = self.correction @ self._body, other.correction @ self._body
        return is_same(*poses, self.fixed.voxel)

    def allows(self, other: "MapTracker") -> bool:
        """Whether another's pose is within this one's uncertainty."""
        miss, covariance = self.twist_to(other), self.covariance + other.covariance
        return bool(miss @ np.linalg.solve(covariance, miss) < _SURPRISE**2)

    def twist_to(self, other: "MapTracker") -> np.ndarray:
        """From this pose to another's."""
        return twist_between(self.correction @ self._body, other.correction @ self._body)

    def follow(self, body: np.ndarray, covariance: np.ndarray) -> None:
        """Take the odometry's step to T_odom_body, and its covariance in that frame's axes."""
        turn = self.correction[:3, :3]
        step, carry, axes = turn @ (body[:3, 3] - self._body[:3, 3]), np.eye(7), np.zeros((7, 6))
        carry[:6, :6], carry[3:6, 6] = adjoint(translation(-step)), step
        axes[:3, :3] = axes[3:6, 3:] = turn
        self._covariance = carry @ self._covariance @ carry.T + axes @ covariance @ axes.T
        if self.fixed.flat:
            self._covariance *= _IN_PLANE
        self.correction = translation((self.scale - 1) * step) @ self.correction
        self._body, self.travel = body, self.travel + math.hypot(*step)

    def match(self, look: Look, usual: float = GOOD_FIT) -> None:
        """Align the newest scan, and correct the pose. Now and then, try from afar."""
        fixed, expected = self.fixed, look.placed(self.correction, self.scale)
        top = math.ceil(math.log2(_CAPTURE * self._error() / fixed.tree.leaf))
        found = MapMatch(fixed, look, expected, min(max(top, 0), LEVELS - 1))
        retry = (_RETRY if found.fit < usual else SUBMAP) * fixed.voxel
        if self.travel - self._looked_further_after > retry or found.fit < self.fit - _DROP:
            self._looked_further_after = self.travel
            found.look_further()
        self.fit = found.fit
        self._update(found, expected)

    def weighed(self, look: Look) -> float:
        """The evidence of a look for this pose."""
        return log_ratio(self.fixed.fit(look.sight, look.placed(self.correction, self.scale)))

    def _update(self, found: MapMatch, expected: np.ndarray) -> None:
        if found.fit < _LEAST_FIT:
            return
        information, covariance = np.zeros((7, 7)), self._predicted()
        information[:6, :6] = found.information()
        miss = np.append(twist_between(expected, found.pose), 0.0)
        surprise = miss @ np.linalg.solve(np.eye(7) + information @ covariance, information @ miss)
        if surprise > _SURPRISE**2:
            if found.fit < _FAIR_FIT:  # as at the map's edge, on the far side of its walls
                return
            covariance[:6, :6] += np.outer(miss[:6], miss[:6])
        self._covariance = np.linalg.solve(np.eye(7) + covariance @ information, covariance)
        pose = moved(expected, (self._covariance @ information @ miss)[:6], expected[:3, 3].copy())
        self._covariance[6, 6] = _STRETCH**2
        self.correction = (flattened(pose) if self.fixed.flat else pose) @ inverse(self._body)
        self.scale = scale_of(found.pose) if self.fixed.is_plan else 1.0
        self._map_error = max(found.misfit, _MEMORY * self._map_error)
        self._matched_after = self.travel
        self.is_pinned |= self._error() < _PINNED * self.fixed.voxel

    def _error(self) -> float:
        """The deviation, in metres, of a typical return's place in the worst of the six ways."""
        deviations = np.sqrt(self._predicted().diagonal()[:6])
        return float((deviations * twist_scale(ARM * self.fixed.voxel)).max())

    def _predicted(self) -> np.ndarray:
        """The filter's covariance, with the drift since the last match."""
        voxel, way = self.fixed.voxel, self.travel - self._matched_after
        covariance = self._covariance.copy()
        covariance[:6, :6] += isotropic(_CREEP + _DRIFT * way / voxel, voxel)
        return covariance
