"""Aligns the window jointly: the newest scan feels all other mass, and pulls back on it.

The energy among all scans in a cell is the sum of each one's energy against those before it. So a
scan is measured once, on arrival, and the window keeps the result.
"""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.cells import Cells
from mbga_ros.core.kernels import brief, kernel
from mbga_ros.core.poses import twist_scale
from mbga_ros.core.screened import Residuals, associate, jacobian_row
from mbga_ros.core.solver import System, minimise
from mbga_ros.mapping.estimator.smoother import Window
from mbga_ros.mapping.estimator.spline import about_pivot, blend, carried
from mbga_ros.mapping.odometry.deskew import Layout
from mbga_ros.mapping.odometry.fit import Fit, fit_of
from mbga_ros.mapping.odometry.local_map import LocalMap
from mbga_ros.registration.observability import free_directions, without

_ITERATIONS = 8
_TOLERANCE = 0.04  # of the finest cell
_FIRST_KERNEL_SCALE = 0.1  # of the finest cell; it halves with each iteration
_GRAZING = 0.05  # the cosine between ray and normal at which a plane has half its weight


class Alignment(NamedTuple):
    """How a scan came to rest."""

    layout: Layout
    hessian: np.ndarray  # over the window's unknowns, the prior included
    fit: Fit
    free: np.ndarray  # (6, F) twists that the scan did not resist

    @property
    def degenerate(self) -> bool:
        return self.free.size > 0


def align_window(
    window: Window, field: LocalMap, layout: Layout, synced: np.ndarray, level: int = 0
) -> Alignment:
    """Move every unknown of the window until the newest scan, laid out in `layout`, is at rest.

    `synced` is the window's offset when its other scans were last placed in the field. No cell
    is finer than `level`.
    """
    problem = _Problem(window, field, layout, synced, level)
    scale = _scale(window, layout.scan.radius)
    reach, tolerance = problem.side * math.sqrt(len(scale) / 6), _TOLERANCE * problem.side
    outcome = minimise(problem.linearise, window.move, scale, reach, tolerance, _ITERATIONS)
    return Alignment(layout, outcome.system.hessian, fit_of(*problem.felt), problem.free)


def _scale(window: Window, radius: float) -> np.ndarray:
    """How far a unit of each unknown moves the points."""
    times = window.spline.times
    # A knot's rates bend the spline by at most 4/27 of the segment's length.
    bend = (times[-1] - times[0]) / (len(times) - 1) * 4 / 27
    parts = np.array([1.0] * len(window.mounts) + [1.0, bend] * len(times))
    return (parts[:, None] * twist_scale(radius)).ravel()


class _Problem:
    felt: tuple[Cells, Residuals]

    def __init__(
        self, window: Window, field: LocalMap, layout: Layout, synced: np.ndarray, level: int
    ) -> None:
        self.window, self.field, self.layout, self.synced = window, field, layout, synced
        self.cells = layout.cells(level) if level else layout.finest
        self.side = max(layout.side, layout.tree.leaf * 2**level)
        self.kernel_scale = _FIRST_KERNEL_SCALE * self.side
        self.free = np.eye(6)  # until seen otherwise
        self.pivot = window.pose(layout.scan.middle)[:3, 3].copy()
        self.twists = self._twists()

    def linearise(self) -> System:
        window, scan, tree = self.window, self.layout.scan, self.field.tree
        sweep, cells = window.sweep(scan), self.cells
        change, _ = self.layout.change_to(sweep)
        cells = Cells(carried(change, cells.centre, cells.tag, scan.stamp), *cells[1:])
        residuals = associate(tree, cells, self.kernel_scale)
        self.felt, self.kernel_scale = (cells, residuals), self.kernel_scale / 2
        if tree.dims == 3:
            _discount_grazing(cells, residuals, sweep.poses[len(sweep.poses) // 2])

        twists = self.twists
        if self.free.size:
            self.free = free_directions(cells, residuals, self.pivot, scan.radius)
        if self.free.size:
            held = without(self.free, scan.radius) @ twists.reshape(-1, 6, twists.shape[1])
            twists = held.reshape(twists.shape)

        knots, lag = window.spline.times - scan.stamp, twists @ (window.offset - self.synced)
        rows = _rows(
            self.field.knot_shares, cells, residuals, self.pivot, knots, window.first_knot, lag
        )
        products, prior = rows.T @ rows, window.prior()
        return System(
            prior.hessian + twists.T @ products[:-1, :-1] @ twists,
            prior.gradient + products[-1, :-1] @ twists,
        )

    def _twists(self) -> np.ndarray:
        """The unknowns as the twists of `_rows`: two for each knot, then the sensor's mount's."""
        window, scan = self.window, self.layout.scan
        twists = about_pivot(window.spline, self.pivot)
        if not window.mounts:
            return twists
        twists = np.hstack([np.zeros((len(twists), window.knots_start)), twists])
        if scan.sensor not in window.mounts:
            return twists
        mount = window.scan_jacobian(scan)
        mount[:, window.knots_start :] = 0
        return np.vstack([twists, mount])


@brief
def _discount_grazing(cells: Cells, residuals: Residuals, sensor: np.ndarray) -> None:
    """Weaken planes that lie along the ray: range noise turns a lone ring into such a plane."""
    for row in range(len(cells.mass)):
        along = squared = 0.0
        for axis in range(3):
            ray = cells.centre[row, axis] - sensor[axis, 3]
            along, squared = along + ray * residuals.normal[row, axis], squared + ray * ray
        if residuals.weight[row] > 0:
            trust = along**2 / (along**2 + _GRAZING**2 * squared)
            residuals.weight[row] *= trust
            residuals.planarity[row] *= trust


@kernel
def _rows(
    knot_shares: np.ndarray,
    cells: Cells,
    residuals: Residuals,
    pivot: np.ndarray,
    knots: np.ndarray,
    first_knot: int,
    lag: np.ndarray,
) -> np.ndarray:
    """A row sqrt(w) [c_1 j, ..., c_B j, r] for each pull.

    c_b is how much twist b moves the cell, less how much it moves the plane that pulls it. The
    planes have not yet followed the twists in `lag`, so r is corrected for those.
    """
    parts, width = len(lag) // 6, knot_shares.shape[1]
    start = 2 * first_knot % width
    rows, count = np.empty((len(cells.mass), 6 * parts + 1)), 0
    hung, moves = np.empty(width, np.float32), np.empty(parts)
    for row in range(len(cells.mass)):
        if residuals.weight[row] <= 0:
            continue
        for column in range(width):
            hung[column] = 0
        for index in range(8):
            if residuals.source[row, index] < 0:
                break
            source, share = (
                np.uint32(residuals.source[row, index]),
                np.float32(residuals.share[row, index]),
            )
            for column in range(width):
                hung[column] += share * knot_shares[source, column]
        j, offset = jacobian_row(cells, residuals, row, pivot), residuals.offset[row]
        moves[parts - 1] = 1  # the mount, unless a knot overwrites it
        for part in range(2 * len(knots)):
            column = start + part
            moves[part] = -hung[column - width * (column >= width)]
            for k in range(6):
                offset += moves[part] * j[k] * lag[6 * part + k]
        knot, weights = blend(knots, cells.tag[row])
        for part in range(4):
            moves[2 * knot + part] += weights[part]
        root = np.sqrt(residuals.weight[row])
        for part in range(parts):
            for k in range(6):
                rows[count, 6 * part + k] = root * moves[part] * j[k]
        rows[count, 6 * parts] = root * offset
        count += 1
    return rows[:count]
