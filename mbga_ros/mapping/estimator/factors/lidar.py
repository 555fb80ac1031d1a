"""A scan against the local map, point to plane. It acts on the window's other scans too.

The energy among all scans in a cell is the sum of each one's energy against those before it. So a
scan is measured once, on arrival, and the smoother keeps the result.
"""

import numpy as np

from mbga_ros.core.cells import Cells
from mbga_ros.core.kernels import brief, kernel
from mbga_ros.core.poses import cross, dot, turn
from mbga_ros.core.screened import Residuals, associate, robust_energy
from mbga_ros.core.solver import System
from mbga_ros.core.tree import Tree
from mbga_ros.mapping.estimator.deskew import DeskewedScan
from mbga_ros.mapping.estimator.spline import about_pivot, blend, carried
from mbga_ros.mapping.estimator.state import KNOTS, State
from mbga_ros.mapping.estimator.window import mount_jacobian, scan_jacobian, sensor_sweep
from mbga_ros.registration.observability import Evidence, evidence_of

_FIRST_KERNEL_SCALE = 0.1  # of the finest cell; it halves with each iteration
# A cell whose plane is unclear looks so many levels up for a clearer one.
_UNCLEAR, _CLEAR, _CLIMBS = 0.5, 0.6, 2
_OUTLIER = 2.0  # in pooled thicknesses: the offset at which the robust weight is a half
_FACING = 0.2  # a cosine
_GRAZING = 0.07  # the cosine between ray and normal at which a plane has half its weight
_SPARSE, _GRAZING_IF_SPARSE = 12.0, 0.2  # so few points are likely all of one ring


class LidarFactor:
    """`knot_shares` are the local map's, as of the state's offset `synced`.

    No cell is finer than `level`. A `detailed` factor takes a closer look, at a cost: it has small
    cells in sparse parts too, each matched on the level where its plane is clear.
    """

    associated: tuple[Cells, Residuals]  # at the last linearisation
    evidence: Evidence
    muted: np.ndarray | None = None  # a direction that things move in: planes that face it are out

    def __init__(
        self,
        state: State,
        deskewed: DeskewedScan,
        tree: Tree,
        knot_shares: np.ndarray,
        synced: np.ndarray,
        level: int = 0,
        detailed: bool = False,
    ) -> None:
        self._deskewed, self._tree, self._knot_shares = deskewed, tree, knot_shares
        self._synced, scan = synced, deskewed.scan
        self._cells = (
            deskewed.cells(level) if level else deskewed.detailed() if detailed else deskewed.finest
        )
        self.side = max(deskewed.side, deskewed.tree.leaf * 2**level)
        self._kernel_scale = _FIRST_KERNEL_SCALE * self.side
        self._may_climb = detailed
        self._pivot = state.pose(scan.middle)[:3, 3].copy()
        # The unknowns as the twists of `_rows`: two for each knot, then the sensor's mount's.
        self._twists = state.widened({KNOTS: about_pivot(state.spline, self._pivot)})
        if mount := mount_jacobian(state, scan):
            self._twists = np.vstack([self._twists, state.widened(mount)])

    def linearise(self, state: State) -> System:
        scan, cells, pivot = self._deskewed.scan, self._cells, self._pivot
        sweep = sensor_sweep(state, scan)
        change, _ = self._deskewed.change_to(sweep)
        cells = Cells(carried(change, cells.centre, cells.tag, scan.stamp), *cells[1:])
        sensor = sweep.poses[len(sweep.poses) // 2]
        if self._may_climb:
            levels = self._clearest_levels(cells, sensor)
            cells, self._cells = cells._replace(level=levels), self._cells._replace(level=levels)
        residuals = self._associate(cells, sensor)
        self.associated, self._kernel_scale = (cells, residuals), self._kernel_scale / 2
        self._may_climb = False

        self.evidence = evidence_of(cells, residuals, pivot, scan.radius)
        twists = self._twists
        knots, lag = state.spline.times - scan.stamp, twists @ (state.offset - self._synced)
        rows = _rows(
            self._knot_shares,
            cells,
            residuals,
            self.evidence.jacobians,
            knots,
            state.first_knot,
            lag,
        )
        products = rows.T @ rows

        def energy_after(step: np.ndarray) -> float:
            whitened = rows[:, :-1] @ (twists @ step) + rows[:, -1]
            return _energy(cells, residuals, pivot, whitened, scan_jacobian(state, scan) @ step)

        return System(
            twists.T @ products[:-1, :-1] @ twists,
            products[-1, :-1] @ twists,
            _energy(cells, residuals, pivot, rows[:, -1].copy(), np.zeros(6)),
            energy_after,
        )

    def _associate(self, cells: Cells, sensor: np.ndarray) -> Residuals:
        residuals = associate(self._tree, cells, self._kernel_scale)
        if residuals.dims == 3:
            _discount_grazing(cells, residuals, sensor)
        else:
            _pool_noise(residuals, self._kernel_scale)
        if self.muted is not None:
            residuals.weight[np.abs(residuals.normal @ self.muted) > _FACING] = 0
        return residuals

    def _clearest_levels(self, cells: Cells, sensor: np.ndarray) -> np.ndarray:
        """A lone ring, or a cell no larger than the noise, shows its plane only further up."""
        levels, best = cells.level.copy(), self._associate(cells, sensor).planarity
        for up in range(1, _CLIMBS + 1):
            rows = np.flatnonzero(best < _UNCLEAR)
            some = Cells(*(column[rows] for column in cells))
            planarity = self._associate(some._replace(level=some.level + up), sensor).planarity
            better = planarity > np.maximum(best[rows], _CLEAR)
            levels[rows[better]], best[rows[better]] = some.level[better] + up, planarity[better]
        return levels


@brief
def _pool_noise(residuals: Residuals, kernel_scale: float) -> None:
    """Add to each plane's variance the scan's typical one, their geometric mean.

    A planar scan's cells hold few points, which can be thin by chance, and a cheap scanner's bias
    does not show in a thickness. No crisp patch, such as the car ahead, may outvote the walls.
    """
    logs, count = 0.0, 0
    for row in range(len(residuals.weight)):
        if residuals.weight[row] > 0:
            logs, count = logs + np.log(residuals.kernel_variance[row] - kernel_scale**2), count + 1
    typical = np.exp(logs / max(count, 1))
    for row in range(len(residuals.weight)):
        if residuals.weight[row] > 0:
            own = residuals.kernel_variance[row] - kernel_scale**2
            residuals.kernel_variance[row] = _OUTLIER**2 * (own + typical) + kernel_scale**2
            near = 1 / (1 + residuals.offset[row] ** 2 / residuals.kernel_variance[row])
            change = (near / residuals.robust_weight[row]) ** 2 * own / (own + typical)
            residuals.weight[row] *= change
            residuals.robust_weight[row] = near


@brief
def _discount_grazing(cells: Cells, residuals: Residuals, sensor: np.ndarray) -> None:
    """Drop planes that lie along the ray: range noise turns a lone ring into a very thin one."""
    for row in range(len(cells.mass)):
        along = squared = 0.0
        for axis in range(3):
            ray = cells.centre[row, axis] - sensor[axis, 3]
            along, squared = along + ray * residuals.normal[row, axis], squared + ray * ray
        if residuals.weight[row] > 0:
            grazing = _GRAZING if cells.mass[row] >= _SPARSE else _GRAZING_IF_SPARSE
            trust = 1 / (1 + (grazing**2 * squared / (along**2 + 1e-12)) ** 3)
            residuals.weight[row] *= trust
            residuals.planarity[row] *= trust


@brief
def _energy(
    cells: Cells, residuals: Residuals, pivot: np.ndarray, whitened: np.ndarray, twist: np.ndarray
) -> float:
    """The robust energy, given sqrt(w) r to first order in the scan's twist (w, t).

    The rest of the turn moves a cell at arm a by exp(w) a - a - w x a.
    """
    energy, count, axis = 0.0, 0, (twist[0], twist[1], twist[2])
    is_turning = dot(axis, axis) > 0
    for row in range(len(cells.mass)):
        if residuals.weight[row] <= 0:
            continue
        offset = whitened[count] / np.sqrt(residuals.weight[row])
        if is_turning:
            centre = cells.centre[row]
            arm = (centre[0] - pivot[0], centre[1] - pivot[1], centre[2] - pivot[2])
            turned, swing = turn(axis, arm), cross(axis, arm)
            for k in range(3):
                offset += residuals.normal[row, k] * (turned[k] - arm[k] - swing[k])
        energy, count = energy + robust_energy(residuals, row, offset), count + 1
    return energy


@kernel
def _rows(
    knot_shares: np.ndarray,
    cells: Cells,
    residuals: Residuals,
    jacobians: np.ndarray,
    knots: np.ndarray,
    first_knot: int,
    lag: np.ndarray,
) -> np.ndarray:
    """A row sqrt(w) [c_1 j, ..., c_B j, r] for each residual.

    c_b is how much twist b moves the cell, less how much it moves its plane. The
    planes have not yet followed the twists in `lag`, so r is corrected for those.
    """
    parts, width = len(lag) // 6, knot_shares.shape[1]
    start = 2 * first_knot % width
    rows, count = np.empty((len(cells.mass), 6 * parts + 1)), 0
    shares, moves = np.empty(width, np.float32), np.empty(parts)
    for row in range(len(cells.mass)):
        if residuals.weight[row] <= 0:
            continue
        for column in range(width):
            shares[column] = 0
        for index in range(8):
            if residuals.source[row, index] < 0:
                break
            source, share = (
                np.uint32(residuals.source[row, index]),
                np.float32(residuals.share[row, index]),
            )
            for column in range(width):
                shares[column] += share * knot_shares[source, column]
        j, offset = jacobians[row], residuals.offset[row]
        moves[parts - 1] = 1  # the mount, unless a knot overwrites it
        for part in range(2 * len(knots)):
            column = start + part
            moves[part] = -shares[column - width * (column >= width)]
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
