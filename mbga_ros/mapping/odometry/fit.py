"""How well a scan lies on the field, and what that says about tracking."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mbga_ros.core.cells import Cells
from mbga_ros.core.kernels import brief
from mbga_ros.core.screened import Residuals, associate
from mbga_ros.mapping.estimator.deskew import DeskewedScan

# Each is a share of the sensor's usual figure, since that differs from a forest to an office.
_POOR_GRIP = 0.8
_LOST_GRIP, _LOST_AGREEMENT = 0.5, 0.7  # both: a view through a new door has little grip, too
_NO_GRIP = 0.25
_THIN_GRIP = 0.3
_SHAPELESS = 0.3
_ON_ANOTHER = 0.7  # how well a scan lies on its neighbour, as a share of how well on itself


class Fit(NamedTuple):
    """Each is from 0 to 1."""

    overlap: float  # the share of the scan's mass that lies on planes
    grip: float  # on flat ones, and greatest when they face all ways: a floor fits anywhere
    agreement: float  # its grip, over what it would be if all planes in range were in contact

    def is_poor(self, usual: "Fit") -> bool:
        """Whether a wider search is called for."""
        return self.grip < _POOR_GRIP * usual.grip

    def is_lost(self, usual: "Fit") -> bool:
        """Whether the pose cannot be believed."""
        clashes = self.agreement < _LOST_AGREEMENT * usual.agreement
        return self.grip < (_LOST_GRIP if clashes else _NO_GRIP) * usual.grip

    def is_thin(self, expected: "Fit") -> bool:
        """Whether too little matches to refine a mount on: a sliver of overlap fits wrongly too."""
        is_loose = self.agreement < expected.agreement
        return is_loose or self.grip < _THIN_GRIP * expected.grip


def fit_of(cells: Cells, residuals: Residuals) -> Fit:
    """Judge the pulls on a scan's cells."""
    touching, in_range, on_planes, total = _facing_sums(cells, residuals)
    grip, possible = _all_ways(touching), _all_ways(in_range)
    agreement = grip / possible if possible else 0.0
    return Fit(on_planes / total, grip / residuals.dims / total, agreement)


def _all_ways(facing: np.ndarray) -> float:
    """(sum of the roots of its eigenvalues)^2: a few planes that face a new way count for much."""
    return sum(abs(way) ** 0.5 for way in lapack.dsyev(facing, compute_v=False)[0].tolist()) ** 2


def expected_fit(deskewed: DeskewedScan) -> Fit:
    """What to expect of a sensor's next scan, when this is its first."""
    own = fit_of(deskewed.finest, associate(deskewed.tree, deskewed.finest, 0.0))
    return Fit(*(_ON_ANOTHER * part for part in own))


def is_shapeless(deskewed: DeskewedScan, usual: Fit) -> bool:
    """Whether a scan shows too few planes to track against, as in dust or heavy rain."""
    return expected_fit(deskewed).grip < _SHAPELESS * usual.grip


@brief
def _facing_sums(cells: Cells, residuals: Residuals) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Sums of planarity m n n^T, in contact and in range; then the mass in contact, and all."""
    touching, in_range, on_planes, total = np.zeros((3, 3)), np.zeros((3, 3)), 0.0, 0.0
    for row in range(len(cells.mass)):
        on_planes += cells.mass[row] * residuals.robust_weight[row]
        total += cells.mass[row]
        mass = cells.mass[row] * residuals.planarity[row]
        for a in range(3):
            for b in range(3):
                facing = mass * residuals.normal[row, a] * residuals.normal[row, b]
                in_range[a, b] += facing
                touching[a, b] += facing * residuals.robust_weight[row]
    return touching, in_range, on_planes, total
