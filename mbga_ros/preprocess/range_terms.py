"""A smooth correction of a planar scanner's ranges.

With x = range / reach, a return at the bearing b moves outward by the sum of

    c[i, j] x^i (1, cos b, sin b, cos 2b, sin 2b)[j],  for i = 0, 1, 2

Beyond the reach, x^2 goes on along its tangent.
"""

import numpy as np

from mbga_ros.records import RangeCorrection, Scan, changed

POWERS, WAVES = 3, 5
_TINY = 1e-9


def range_terms(beams: np.ndarray, reach: float) -> np.ndarray:
    """(N, POWERS * WAVES) for beams in the scanner's frame."""
    ranges = np.hypot(*beams.T[:2]).clip(_TINY)
    x, cos, sin, one = ranges / reach, beams[:, 0] / ranges, beams[:, 1] / ranges, ranges**0
    powers = np.column_stack([one, x, x**2 - (x - 1).clip(min=0) ** 2])
    waves = np.column_stack([one, cos, sin, cos**2 - sin**2, 2 * cos * sin])
    return np.asarray(powers[:, :, None] * waves[:, None]).reshape(len(x), POWERS * WAVES)


def stretches(beams: np.ndarray, correction: RangeCorrection) -> np.ndarray:
    """(N, 1) the share of itself by which each beam grows."""
    shifts = range_terms(beams, correction.reach) @ correction.coefficients.ravel()
    return np.asarray(shifts / np.hypot(*beams.T[:2]).clip(np.abs(shifts) + _TINY))[:, None]


def corrected(scan: Scan, correction: RangeCorrection) -> Scan:
    """Of checked points. What was no return stays none."""

    def ends(beams: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(beams * (1 + stretches(beams, correction)), beams.dtype)

    clear = None if scan.clear is None else ends(scan.clear)
    return changed(scan, points=ends(scan.points), clear=clear)
