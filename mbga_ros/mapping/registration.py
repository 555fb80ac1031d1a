"""Finds where a new scan belongs: from the prediction if that will do, else ever more widely."""

import math

import numpy as np

from mbga_ros.core.poses import twist_between, twist_scale
from mbga_ros.mapping.field import Field
from mbga_ros.mapping.fit import Fit
from mbga_ros.mapping.joint import Alignment, align_window
from mbga_ros.mapping.layout import Layout, lay_out
from mbga_ros.mapping.tracking import CLEARLY_BETTER, Body, search
from mbga_ros.mapping.window import Window

# In finest cells:
_WITHIN_REACH = 0.5  # a doubt that the joint alignment takes care of alone
_RELAY = 0.25  # beyond it, a scan's cells no longer match the field's
_LOOSEST_HOLD = 0.5  # the coarse levels may always move a scan this far, whatever the wheels say


class Registration:
    """One scan's way to its place. The window starts at its prediction, and ends at the result."""

    def __init__(self, window: Window, field: Field, layout: Layout) -> None:
        self._window, self._field, self._layout = window, field, layout
        self.predicted = window.state()
        self._body = Body(field.tree, layout, window.pose(layout.scan.middle))

    def run(self, doubt: float, usual: Fit | None, unmoved: np.ndarray) -> Alignment:
        """`doubt` is how far off the scan's points may be. Given the `usual` fit, a poorer one
        starts a search, which also tries `unmoved`, the body's last pose."""
        window, body = self._window, self._body
        if doubt < _WITHIN_REACH * self._layout.side:
            best = align_window(window, self._field, self._layout, self.predicted.offset)
        else:
            best = self._settle(self._track(doubt))
        if usual is None or not (best.fit.is_poor(usual) or math.isinf(doubt)):
            return best
        reached = window.state()
        found = search(body, window.pose(self._layout.scan.middle), [body.rest, unmoved])
        if found is not None:
            other = self._settle(found)
            if other.fit.grip > CLEARLY_BETTER * best.fit.grip:
                return other
            window.restore(reached)
        return best

    def _track(self, doubt: float) -> np.ndarray:
        """Descend the coarse levels, held to the prediction as firmly as that is known."""
        body, side = self._body, self._layout.side
        covariance = self._window.covariance(self._window.scan_jacobian(self._layout.scan))
        covariance += np.diag((_LOOSEST_HOLD * side / twist_scale(body.radius)) ** 2)
        top = max(body.level_for(doubt), body.bottom)
        return body.descend(body.rest, top, body.bottom, np.linalg.inv(covariance))

    def _settle(self, pose: np.ndarray) -> Alignment:
        """Bend the window, as little as possible, to put the scan at `pose`; then align jointly."""
        window, layout = self._window, self._layout
        window.restore(self.predicted)
        jacobian = window.scan_jacobian(layout.scan)
        gain = window.gain(jacobian)
        window.move(gain @ np.linalg.solve(jacobian @ gain, twist_between(self._body.rest, pose)))
        sweep = window.sweep(layout.scan)
        if layout.change_to(sweep)[1] > _RELAY:
            layout = lay_out(layout.scan, sweep, layout.scale)
        return align_window(window, self._field, layout, self.predicted.offset)
