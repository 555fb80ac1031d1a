"""Aligns the window jointly: the newest scan feels all other mass, and pulls back on it.

The energy among all scans in a cell is the sum of each one's energy against those before it. So a
scan is measured once, on arrival, and the window keeps the result.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mbga_ros.core.cells import Cells
from mbga_ros.core.kernels import kernel
from mbga_ros.core.poses import twist_scale
from mbga_ros.core.screened import Pulls, feel, lever
from mbga_ros.core.solver import System, minimise
from mbga_ros.core.tree import Tree
from mbga_ros.mapping.degeneracy import free_directions, without
from mbga_ros.mapping.field import Field
from mbga_ros.mapping.layout import Layout
from mbga_ros.mapping.spline import about_pivot, blend, carried, change_between
from mbga_ros.mapping.tracking import Fit, fit_of
from mbga_ros.mapping.window import Window

_ITERATIONS = 8
_TOLERANCE = 0.02  # of the finest cell
_FIRST_SLACK = 0.1  # of the finest cell


class Alignment(NamedTuple):
    """How a scan came to rest."""

    hessian: np.ndarray  # over the window's unknowns, the prior included
    fit: Fit
    free: np.ndarray  # (6, F) twists that the scan did not resist


def align_window(window: Window, field: Field, layout: Layout, synced: np.ndarray) -> Alignment:
    """Move every unknown of the window until the newest scan, laid out in `layout`, is at rest.

    `synced` is the window's offset when its other scans were last placed in the field.
    """
    problem = _Problem(window, field, layout, layout.cells(0), synced)
    side, scale = field.tree.leaf, _scale(window, layout.scan.radius)
    reach = side * np.sqrt(len(scale) / 6)
    outcome = minimise(problem.linearise, window.move, scale, reach, _TOLERANCE * side, _ITERATIONS)
    return Alignment(outcome.system.hessian, fit_of(*problem.felt), problem.free)


def _scale(window: Window, radius: float) -> np.ndarray:
    """How far a unit of each unknown moves the points."""
    times = window.spline.times
    # A knot's rates bend the spline by at most 4/27 of the segment's length.
    bend = (times[-1] - times[0]) / (len(times) - 1) * 4 / 27
    parts = np.array([1.0] * len(window.mounts) + [1.0, bend] * len(times))
    return (parts[:, None] * twist_scale(radius)).ravel()


@dataclass(eq=False)
class _Problem:
    window: Window
    field: Field
    layout: Layout
    cells: Cells
    synced: np.ndarray
    slack: float = _FIRST_SLACK

    def linearise(self) -> System:
        window, scan, tree = self.window, self.layout.scan, self.field.tree
        change, _ = change_between(self.layout.sweep, window.sweep(scan), scan.radius)
        centres = carried(change, self.cells.centre, self.cells.tag, scan.stamp)
        cells = Cells(centres, *self.cells[1:])
        pulls = feel(tree, cells, self.slack * tree.leaf)
        self.slack /= 2
        pivot = window.pose(scan.middle)[:3, 3].copy()
        self.felt = cells, pulls
        self.free = free_directions(cells, pulls, pivot, scan.radius, tree.dims)

        twists = self._twists(pivot)
        knots = window.spline.times - scan.stamp
        lag = twists @ (window.offset - self.synced)
        rows = _rows(tree, self.field.sway, cells, pulls, pivot, knots, window.first_knot, lag)
        moments = rows.T @ rows
        prior = window.prior()
        return System(
            prior.hessian + twists.T @ moments[:-1, :-1] @ twists,
            prior.gradient + moments[-1, :-1] @ twists,
        )

    def _twists(self, pivot: np.ndarray) -> np.ndarray:
        """The unknowns as the twists of `_rows`: two for each knot, then the sensor's mount's."""
        window, scan = self.window, self.layout.scan
        twists = about_pivot(window.spline, pivot)
        if window.mounts:
            twists = np.pad(
                twists, ((0, 6 * (scan.sensor in window.mounts)), (window.knots_start, 0))
            )
        if scan.sensor in window.mounts:
            start = window.mount_start(scan.sensor)
            twists[-6:, start : start + 6] = window.mount_jacobian(scan.sensor, scan.middle, pivot)
        if self.free.size:
            held = without(self.free, scan.radius) @ twists.reshape(-1, 6, twists.shape[1])
            twists = held.reshape(twists.shape)
        return twists


@kernel
def _rows(
    tree: Tree,
    sway: np.ndarray,
    cells: Cells,
    pulls: Pulls,
    pivot: np.ndarray,
    knots: np.ndarray,
    first_knot: int,
    lag: np.ndarray,
) -> np.ndarray:
    """A row sqrt(w) [c_1 j, ..., c_B j, r] for each pull.

    c_b is how much twist b moves the cell, less how much it moves the sheet that pulls it. The
    sheets have not yet followed the twists in `lag`, so r is corrected for those.
    """
    parts, width = len(lag) // 6, sway.shape[1]
    start = 2 * first_knot % width
    rows, count = np.empty((len(cells.mass), 6 * parts + 1)), 0
    hung, moves = np.empty(width, np.float32), np.empty(parts)
    for row in range(len(cells.mass)):
        if pulls.weight[row] <= 0:
            continue
        for column in range(width):
            hung[column] = 0
        for index in range(8):
            if pulls.source[row, index] < 0:
                break
            source, share = np.uint32(pulls.source[row, index]), np.float32(pulls.share[row, index])
            for column in range(width):
                hung[column] += share * sway[source, column]
        j, offset = lever(cells, pulls, row, pivot), pulls.offset[row]
        moves[parts - 1] = 1  # the mount, unless a knot overwrites it
        for part in range(2 * len(knots)):
            column = start + part
            moves[part] = -hung[column - width * (column >= width)]
            for k in range(6):
                offset += moves[part] * j[k] * lag[6 * part + k]
        knot, weights = blend(knots, cells.tag[row])
        for part in range(4):
            moves[2 * knot + part] += weights[part]
        root = np.sqrt(pulls.weight[row])
        for part in range(parts):
            for k in range(6):
                rows[count, 6 * part + k] = root * moves[part] * j[k]
        rows[count, 6 * parts] = root * offset
        count += 1
    return rows[:count]
