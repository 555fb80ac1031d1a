"""Beside moving the submaps, fixes bridge gaps and blind stretches."""

import numpy as np
from scipy import sparse

from mbga_ros.backend.gnss.fit import AXES
from mbga_ros.backend.gnss.tying import Calibration, blind_weights, changed_rows, on_earth
from mbga_ros.core.poses import inverse, transformed
from mbga_ros.maps.gaps import SURGE
from mbga_ros.maps.submap_collection import SubmapCollection

_FIRM, _RIDGE = 1e-8, 1e-5  # square metres; and of a float32 covariance, for its rounding
_I = np.eye(3)


def bridged(
    submaps: SubmapCollection,
    steps: np.ndarray,
    poses: np.ndarray,
    fixes: np.ndarray,
    calibration: Calibration,
) -> np.ndarray:
    """The steps' `poses`, with those that the scans did not hold shifted towards the fixes.

    Each such step gives way by its covariance. The others move with the one before them, and the
    submaps' anchors not at all.
    """
    earth, place = submaps.earth, submaps.georeference
    assert earth and place
    anchors = np.array(submaps.anchors[submaps.inherited :])
    covariances = steps["covariance"][:, :3, :3] * blind_weights(steps, anchors)[:, None, None]
    # The step that ends a loss makes up for all of it.
    strides = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1)
    covariances[1:] += (steps["lost"][:-1] * ~steps["lost"][1:] * strides**2)[:, None, None] * _I
    is_loose = steps["lost"] | steps["degenerate"] | (covariances[:, 0, 0] > submaps.voxel**2)
    is_loose[1:] |= steps["lost"][:-1]
    is_loose[0] = False
    if not is_loose.any():
        return poses
    loose, nodes = place.pose @ poses[is_loose], np.cumsum(is_loose)
    targets, weights = _fixes_at(steps[is_loose], submaps, fixes, calibration.clock)
    misses = targets - loose[:, :3] @ np.append(calibration.antenna, 1)

    count, turns, covariances = nodes[-1] + 1, loose[:, :3, :3], covariances[is_loose]
    covariances += (_FIRM + _RIDGE * abs(covariances).max(axis=(1, 2), keepdims=True)) * _I
    stiffness = turns @ np.linalg.inv(covariances) @ turns.transpose(0, 2, 1)
    springs = sparse.bsr_matrix((stiffness, np.arange(count - 1), np.arange(count)))
    changes = sparse.eye(3 * count - 3, 3 * count, 3) - sparse.eye(3 * count - 3, 3 * count)
    # A submap that has no fixes of its own lies no more surely than its steps.
    tied = np.unique(earth.ties["submap"][earth.ties["slack"] < submaps.voxel]) - submaps.inherited
    held = np.isin(np.arange(count), np.append(0, nodes[anchors[tied[tied >= 0]]]))
    diagonal = np.repeat(held, 3) / _FIRM + np.append(np.zeros(3), weights)
    hessian = changes.T @ springs @ changes + sparse.diags(diagonal)
    shifts = sparse.linalg.spsolve(hessian.tocsc(), np.append(np.zeros(3), weights * misses))
    shifts = shifts.reshape(-1, 3)[nodes] * (1, 1, not earth.planar)
    result = poses.copy()
    result[:, :3, 3] += shifts @ place.pose[:3, :3]
    return result


def _fixes_at(
    steps: np.ndarray, submaps: SubmapCollection, fixes: np.ndarray, clock: float
) -> tuple[np.ndarray, np.ndarray]:
    """(N, 3) the antenna at each step, in east-north-up, between two fixes; and its weights."""
    assert submaps.earth
    earth, stamps, fixes = submaps.earth, steps["stamp"], fixes[changed_rows(fixes)]
    ties, times = earth.ties[earth.ties["submap"] >= submaps.inherited], fixes["stamp"] - clock
    ties = ties[((ties["stamp"][1:] + ties["stamp"][:-1]) / 2).searchsorted(stamps)]
    points = transformed(inverse(earth.georeference.T_earth_enu), on_earth(fixes))
    targets = np.column_stack([np.interp(stamps, times, axis) for axis in points.T])
    later = times.searchsorted(stamps).clip(1, len(times) - 1)
    since, until = stamps - times[later - 1], times[later] - stamps
    sharing = np.bincount(later)[later, None]  # steps between the same two fixes
    variances = ties["white"][:, AXES] ** 2 + (SURGE * since * until / 2)[:, None] ** 2
    # Only the scans or the wheels can show a fix to be a jump, and no mere prediction.
    is_guess = steps["lost"] & np.isnan(steps["wheels"][:, 0, 0])
    is_guess |= steps["covariance"][:, 0, 0] > submaps.voxel**2
    is_used = (since >= 0) & (until >= 0) & (is_guess | (ties["is_jump"] == 0))
    weights = is_used[:, None] / (variances * sharing)
    has_height = np.isfinite(fixes["place"][:, 2])
    weights[:, 2] *= has_height[later] & has_height[later - 1] & (not earth.planar)
    return targets - ties["error"], weights
