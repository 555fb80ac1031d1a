"""When a run that continues a saved map is joined to it, and when that is undone."""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.poses import inverse
from mbga_ros.localization.belief import Hypothesis
from mbga_ros.localization.localizer import Localizer
from mbga_ros.maps.lengths import SUBMAP
from mbga_ros.maps.saved import MapGraph
from mbga_ros.odometry.front_end import Odometry
from mbga_ros.records import OFF_MAP

# Voxels of travel after a join. Later, drift may explain a contradiction, and loops must mend that.
_PROBATION = 6 * SUBMAP


class Joining(NamedTuple):
    """The arguments of `GlobalMap.join`."""

    earlier: MapGraph
    correction: np.ndarray
    since: float


class Continuation:
    """Follows the localizer's belief, until the join is final."""

    def __init__(self) -> None:
        self.found: Joining | None = None  # where the run is believed to be
        self.rests_on_hint = self.is_final = False
        self._place: Hypothesis | None = None
        self._is_due, self._found_at, self._travel = False, -math.inf, 0.0

    @property
    def due(self) -> Joining | None:
        """Where the run should be joined now."""
        return self.found if self._is_due else None

    def update(self, localizer: Localizer, odometry: Odometry, is_last: bool) -> bool:
        """Call it after each scan. Says whether a join that was due must be undone."""
        # What comes after a break says nothing of what came before.
        if self.is_final or (self.found and localizer.broke_at > self._found_at):
            self._is_due = self.is_final = True
            return False
        held, saved = localizer.held, localizer.saved
        is_refuted = self._is_due and held is not self._place
        if held is not self._place:
            self.found, self.rests_on_hint, self._is_due = None, False, False
            self._place, self._found_at = held, localizer.fixes[-1]
        if held:
            assert saved.graph and localizer.correction is not None
            correction = inverse(saved.frame) @ localizer.correction @ odometry.continuation
            self.found = Joining(saved.graph, correction, localizer.since)
            self.rests_on_hint = localizer.rests_on_hint
            if not self._is_due:
                self._travel = held.tracker.travel
            # Off the map no evidence comes, and the pose only gets worse.
            self._is_due |= localizer.is_sure or localizer.state == OFF_MAP or is_last
            way = (held.tracker.travel - self._travel) / held.tracker.fixed.voxel
            self.is_final = way > _PROBATION
        return is_refuted
