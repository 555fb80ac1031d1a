"""Noticing that the robot may be riding a lift, which no scan shows and only an IMU feels."""

import math

import numpy as np

from mbga_ros.core.poses import transformed
from mbga_ros.localization.tracking import GOOD_FIT, MapTracker
from mbga_ros.localization.views import Look
from mbga_ros.maps.occupancy.storeys import STOREY
from mbga_ros.maps.submaps import translation

_CABIN, _STRAYS = 3.5, 0.02  # metres to its farthest wall; and the share of cells seen beyond
_SECTORS = 12  # over half of them must have a wall: a narrow view of one says nothing


class Lift:
    """The robot stands shut in a small room, at a place that the map has on other storeys too."""

    def __init__(self) -> None:
        self.is_ridden = False
        self._position: np.ndarray = np.full(3, np.inf)  # in the odometry frame, at the last look
        self._landing: Look | None = None  # the last look on the map, which may lack the cabin

    def other_stops(self, held: MapTracker, look: Look) -> list[MapTracker]:
        """Take each look that `held` has matched. As a ride begins, returns where it may end."""
        fixed, last, self._position = held.fixed, self._position, look.pose[:3, 3]
        if fixed.flat:
            return []
        self._landing = look if held.fit >= GOOD_FIT else self._landing
        to_plan = (fixed.level @ look.placed(held.correction))[:2, :3]
        is_shut_in = _is_shut_in(look.upright.centre @ to_plan.T)
        self.is_ridden &= is_shut_in
        stands = math.dist(last, self._position) < fixed.voxel
        if self.is_ridden or not (is_shut_in and stands and self._landing):
            return []
        stops, self._landing = _above_and_below(held, self._landing), None
        for each in stops:
            each.follow(look.pose, np.zeros((6, 6)))
        self.is_ridden = bool(stops)
        return stops


def _above_and_below(held: MapTracker, look: Look) -> list[MapTracker]:
    fixed, pose = held.fixed, look.placed(held.correction)
    cells = transformed(fixed.level @ pose, look.cells.centre)
    rises = fixed.rises(cells, np.isin(np.arange(len(cells)), look.stands))
    poses = (translation(each * fixed.up) @ pose for each in rises if abs(each) > STOREY)
    return [MapTracker(fixed, look, each) for each in poses]


def _is_shut_in(walls: np.ndarray) -> bool:
    """For (N, 2) upright cells round the body."""
    if np.count_nonzero(np.hypot(*walls.T) > _CABIN) > _STRAYS * len(walls):
        return False
    sectors = np.floor(np.arctan2(*walls.T) * _SECTORS / math.tau)
    return len(np.unique(sectors)) > _SECTORS / 2
