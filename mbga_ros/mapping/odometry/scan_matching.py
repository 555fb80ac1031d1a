"""Finds where a new scan belongs: from the prediction if that will do, else ever more widely."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mbga_ros.core.poses import twist_between, twist_scale
from mbga_ros.mapping.estimator.deskew import DeskewedScan, deskew
from mbga_ros.mapping.estimator.factors.lidar import LidarFactor
from mbga_ros.mapping.estimator.window import Window, scan_jacobian, sensor_mount, sensor_sweep
from mbga_ros.mapping.odometry.active_scans import ActiveScans
from mbga_ros.mapping.odometry.fit import Fit, fit_of
from mbga_ros.mapping.odometry.search import CLEARLY_BETTER, FAR, NEAR, search
from mbga_ros.mapping.odometry.tracking import RigidScan

# In finest cells:
_WITHIN_REACH = 0.8  # a error that the joint alignment takes care of alone
_STALE = 0.25  # beyond it, a scan's cells no longer match the field's
_LOOSEST_HOLD = 0.5  # the coarse levels may always move a scan this far, whatever the wheels say
_ASTRAY = 0.7  # of the usual grip: so low on the coarse levels, the fine ones cannot mend it
_UNBENDING = (1, 1, 0, 0)  # the levels, above a body's last, on which a bent sweep is deskewed


class Match(NamedTuple):
    """How a scan came to rest."""

    deskewed: DeskewedScan
    hessian: np.ndarray  # over the window's unknowns, the prior included
    fit: Fit
    free: np.ndarray  # (6, F) twists that the scan did not resist

    @property
    def degenerate(self) -> bool:
        return self.free.size > 0


class ScanMatcher:
    """One scan's way to its place. The window starts at its prediction, and ends at the result."""

    def __init__(self, window: Window, active_scans: ActiveScans, deskewed: DeskewedScan) -> None:
        self._window, self._active_scans, self._deskewed = window, active_scans, deskewed
        self._local_map = field = active_scans.local_map
        self.predicted = window.state.copy()
        self._synced = window.state.offset
        self._body = RigidScan(field.tree, deskewed, window.pose(deskewed.scan.middle))

    def run(self, error: float, usual: Fit | None, unmoved: np.ndarray) -> Match:
        """`error` is how far off the scan's points may be. Given the `usual` fit, a poorer one
        starts a search, which also tries `unmoved`, the body's last pose."""
        window = self._window
        if error < _WITHIN_REACH * self._deskewed.side:
            best = self._align(self._deskewed)
        else:
            best = self._settle(self._track(error, usual, unmoved))
        if usual is None or not (best.fit.is_poor(usual) or math.isinf(error)):
            return best
        reached = window.state.copy()
        for pose, turning in self._alternatives(unmoved):
            other = self._unbend(pose, turning)
            if other.fit.grip > CLEARLY_BETTER * best.fit.grip:
                best, reached = other, window.state.copy()
            if not best.fit.is_poor(usual) and not math.isinf(error):
                break
            window.state.restore(self.predicted)
            self._sync()
        window.state.restore(reached)
        return best

    def _alternatives(self, unmoved: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
        """Other poses to try, each with whether the body turns during the sweep as predicted."""
        window, body, scan = self._window, self._body, self._deskewed.scan
        reached = window.pose(scan.middle)
        if (found := search(body, reached, [body.rest, unmoved], NEAR)) is not None:
            yield found, True
        found = search(body, reached, [body.rest, unmoved], FAR)
        if found is not None or scan.timed:
            yield reached if found is None else found, True
        if scan.timed:
            still = sensor_sweep(window.state, scan)
            still.poses[:] = body.rest @ sensor_mount(window.state, scan)
            if self._deskewed.change_to(still)[1] > 1:
                body = RigidScan(
                    self._local_map.tree, deskew(scan, still, self._deskewed.resolution), body.rest
                )
                found = search(body, reached, [unmoved, body.rest], FAR)
                yield reached if found is None else found, False

    def _unbend(self, pose: np.ndarray, turning: bool) -> Match:
        """Like `_settle`, when the motion within the sweep may be far off too."""
        self._place(pose, turning)
        deskewed = self._deskewed
        for level in _UNBENDING if deskewed.scan.timed else ():
            deskewed = self._deskewed_anew(deskewed)
            self._align(deskewed, min(self._body.bottom + level, deskewed.tree.levels - 1))
            self._sync()
        return self._align(self._deskewed_anew(deskewed))

    def _sync(self) -> None:
        """Early in a run the other scans are bent as well, and unbend along with this one."""
        self._active_scans.follow(self._window)
        self._synced = self._window.state.offset

    def _track(self, error: float, usual: Fit | None, unmoved: np.ndarray) -> np.ndarray:
        """Descend the coarse levels, held to the prediction as firmly as that is known."""
        body, side = self._body, self._deskewed.side
        covariance = self._window.covariance(scan_jacobian(self._window.state, self._deskewed.scan))
        covariance += np.diag((_LOOSEST_HOLD * side / twist_scale(body.radius)) ** 2)
        top = max(body.level_for(error), body.bottom)
        pose = body.descend(body.rest, top, body.bottom, np.linalg.inv(covariance))
        if usual is None or (grip := body.grip(pose, body.bottom)) > _ASTRAY * usual.grip:
            return pose
        found = search(body, pose, [body.rest, unmoved], NEAR)
        return pose if found is None or _ASTRAY * body.grip(found, body.bottom) < grip else found

    def _settle(self, pose: np.ndarray) -> Match:
        """Align jointly, starting with the scan at `pose`."""
        self._place(pose, turning=True)
        return self._align(self._deskewed_anew(self._deskewed))

    def _place(self, pose: np.ndarray, turning: bool) -> None:
        """Bend the predicted window, as little as possible, to put the scan at `pose`."""
        window, scan = self._window, self._deskewed.scan
        window.state.restore(self.predicted)
        jacobian, change = scan_jacobian(window.state, scan), twist_between(self._body.rest, pose)
        if not turning:
            turn = twist_between(window.pose(scan.first), window.pose(scan.last))[:3]
            turned = (window.state.jacobian(scan.last) - window.state.jacobian(scan.first))[:3]
            jacobian, change = np.vstack([jacobian, turned]), np.append(change, -turn)
        window.condition(jacobian, change)

    def _deskewed_anew(self, deskewed: DeskewedScan) -> DeskewedScan:
        sweep = sensor_sweep(self._window.state, deskewed.scan)
        is_stale = deskewed.change_to(sweep)[1] > _STALE
        return deskew(deskewed.scan, sweep, deskewed.resolution) if is_stale else deskewed

    def _align(self, deskewed: DeskewedScan, level: int = 0) -> Match:
        window, tree, shares = self._window, self._local_map.tree, self._local_map.knot_shares
        factor = LidarFactor(window.state, deskewed, tree, shares, self._synced, level)
        hessian = window.solve(factor, deskewed.scan.radius, factor.side)
        return Match(deskewed, hessian, fit_of(*factor.associated), factor.free)
