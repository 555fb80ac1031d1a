"""Finds where a new scan belongs: from the prediction if that will do, else ever more widely."""

import math
from collections.abc import Iterator

import numpy as np

from mbga_ros.core.poses import twist_between, twist_scale
from mbga_ros.mapping.estimator.smoother import Window
from mbga_ros.mapping.odometry.active_scans import ActiveScans
from mbga_ros.mapping.odometry.deskew import Layout, deskew
from mbga_ros.mapping.odometry.fit import Fit
from mbga_ros.mapping.odometry.joint import Alignment, align_window
from mbga_ros.mapping.odometry.search import CLEARLY_BETTER, FAR, NEAR, search
from mbga_ros.mapping.odometry.tracking import Body

# In finest cells:
_WITHIN_REACH = 0.8  # a doubt that the joint alignment takes care of alone
_RELAY = 0.25  # beyond it, a scan's cells no longer match the field's
_LOOSEST_HOLD = 0.5  # the coarse levels may always move a scan this far, whatever the wheels say
_ASTRAY = 0.7  # of the usual grip: so low on the coarse levels, the fine ones cannot mend it
_UNBENDING = (1, 1, 0, 0)  # the levels, above a body's last, on which a bent sweep is straightened


class Registration:
    """One scan's way to its place. The window starts at its prediction, and ends at the result."""

    def __init__(self, window: Window, members: ActiveScans, layout: Layout) -> None:
        self._window, self._members, self._layout = window, members, layout
        self._field = field = members.field
        self.predicted = window.state()
        self._synced = window.offset
        self._body = Body(field.tree, layout, window.pose(layout.scan.middle))

    def run(self, doubt: float, usual: Fit | None, unmoved: np.ndarray) -> Alignment:
        """`doubt` is how far off the scan's points may be. Given the `usual` fit, a poorer one
        starts a search, which also tries `unmoved`, the body's last pose."""
        window = self._window
        if doubt < _WITHIN_REACH * self._layout.side:
            best = self._align(self._layout)
        else:
            best = self._settle(self._track(doubt, usual, unmoved))
        if usual is None or not (best.fit.is_poor(usual) or math.isinf(doubt)):
            return best
        reached = window.state()
        for pose, turning in self._alternatives(unmoved):
            other = self._unbend(pose, turning)
            if other.fit.grip > CLEARLY_BETTER * best.fit.grip:
                best, reached = other, window.state()
            if not best.fit.is_poor(usual) and not math.isinf(doubt):
                break
            window.restore(self.predicted)
            self._sync()
        window.restore(reached)
        return best

    def _alternatives(self, unmoved: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
        """Other poses to try, each with whether the body turns during the sweep as predicted."""
        window, body, scan = self._window, self._body, self._layout.scan
        reached = window.pose(scan.middle)
        if (found := search(body, reached, [body.rest, unmoved], NEAR)) is not None:
            yield found, True
        found = search(body, reached, [body.rest, unmoved], FAR)
        if found is not None or scan.timed:
            yield reached if found is None else found, True
        if scan.timed:
            still = window.sweep(scan)
            still.poses[:] = body.rest @ window.mount(scan)
            if self._layout.change_to(still)[1] > 1:
                body = Body(self._field.tree, deskew(scan, still, self._layout.scale), body.rest)
                found = search(body, reached, [unmoved, body.rest], FAR)
                yield reached if found is None else found, False

    def _unbend(self, pose: np.ndarray, turning: bool) -> Alignment:
        """Like `_settle`, when the motion within the sweep may be far off too."""
        self._place(pose, turning)
        layout = self._layout
        for level in _UNBENDING if layout.scan.timed else ():
            layout = self._laid_anew(layout)
            self._align(layout, min(self._body.bottom + level, layout.tree.levels - 1))
            self._sync()
        return self._align(self._laid_anew(layout))

    def _sync(self) -> None:
        """Early in a run the other scans are bent as well, and unbend along with this one."""
        self._members.follow(self._window)
        self._synced = self._window.offset

    def _track(self, doubt: float, usual: Fit | None, unmoved: np.ndarray) -> np.ndarray:
        """Descend the coarse levels, held to the prediction as firmly as that is known."""
        body, side = self._body, self._layout.side
        covariance = self._window.covariance(self._window.scan_jacobian(self._layout.scan))
        covariance += np.diag((_LOOSEST_HOLD * side / twist_scale(body.radius)) ** 2)
        top = max(body.level_for(doubt), body.bottom)
        pose = body.descend(body.rest, top, body.bottom, np.linalg.inv(covariance))
        if usual is None or (grip := body.grip(pose, body.bottom)) > _ASTRAY * usual.grip:
            return pose
        found = search(body, pose, [body.rest, unmoved], NEAR)
        return pose if found is None or _ASTRAY * body.grip(found, body.bottom) < grip else found

    def _settle(self, pose: np.ndarray) -> Alignment:
        """Align jointly, starting with the scan at `pose`."""
        self._place(pose, turning=True)
        return self._align(self._laid_anew(self._layout))

    def _place(self, pose: np.ndarray, turning: bool) -> None:
        """Bend the predicted window, as little as possible, to put the scan at `pose`."""
        window, scan = self._window, self._layout.scan
        window.restore(self.predicted)
        jacobian, change = window.scan_jacobian(scan), twist_between(self._body.rest, pose)
        if not turning:
            turn = twist_between(window.pose(scan.first), window.pose(scan.last))[:3]
            turned = (window.jacobian(scan.last) - window.jacobian(scan.first))[:3]
            jacobian, change = np.vstack([jacobian, turned]), np.append(change, -turn)
        gain = window.gain(jacobian)
        window.move(gain @ np.linalg.solve(jacobian @ gain, change))

    def _laid_anew(self, layout: Layout) -> Layout:
        sweep = self._window.sweep(layout.scan)
        is_stale = layout.change_to(sweep)[1] > _RELAY
        return deskew(layout.scan, sweep, layout.scale) if is_stale else layout

    def _align(self, layout: Layout, level: int = 0) -> Alignment:
        return align_window(self._window, self._field, layout, self._synced, level)
