"""Learns how a planar scanner bends straight walls, by aligning its scans with each other.

The correction is fitted to alternate stretches of the run. The others must gain by it, and show
much the same one: over a wrong path, any that shrinks the clutter saves cells. Scans alone cannot
show a scale, so the ranges keep theirs on the whole, and the path keeps its length.
Lengths are in voxels, but for those of the result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mbga_ros.backend.scan_alignment import Path, aligned, changed_poses
from mbga_ros.backend.scan_surfels import Surfels, carried
from mbga_ros.maps.cleaning import cell_keys
from mbga_ros.preprocess.range_terms import POWERS, WAVES, range_terms, stretches
from mbga_ros.records import RangeCorrection

_STRETCHES, _LONGEST = 8, 40  # and the scans in each, at most; so a long run costs no more
_FEWEST, _MOST = 300, 8000  # surfels in a fit
_REACH = 0.98  # of the surfels: beyond them nothing is known
_SLIGHT = 0.25  # a smaller correction is not worth a trial
_PAYS = 0.1  # the share of their cells that the scans which were left out must save
_ALIKE = 1 / 3  # the difference of two corrections over their sum; as if one were twice the other


class _Sample(NamedTuple):
    """Some of one scanner's scans."""

    surfels: Surfels  # in the base frame
    path: Path
    mounts: np.ndarray  # (N, 4, 4) T_base_sensor

    def beams(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """To points beside the surfels: in the base's axes, and in the scanner's."""
        scan = self.surfels.scan
        beams = centres - self.mounts[scan, :3, 3].astype("f4")
        return beams, carried(beams, scan, np.linalg.inv(self.mounts), 0.0)


def range_correction(
    surfels: Surfels, path: Path, mounts: np.ndarray, own: np.ndarray, voxel: float
) -> RangeCorrection | None:
    """Of the scanner that took the path's scans at the rows `own`, if one clearly pays."""
    if len(own) < _STRETCHES:
        return None
    parts = [each[:_LONGEST] for each in np.array_split(own, _STRETCHES)]
    taught, tried = (_sample(surfels, path, mounts, parts[k::2]) for k in (0, 1))
    if min(len(taught.surfels.scan), len(tried.surfels.scan)) < _FEWEST:
        return None
    found = _fitted(taught)
    if found.size < _SLIGHT:
        return None
    beams, seen = tried.beams(tried.surfels.centre)
    shifts = beams * stretches(seen, found)
    centres = (tried.surfels.centre + shifts).astype("f4")
    saving = 1 - _cells(tried.surfels._replace(centre=centres), tried.path) / _cells(*tried[:2])
    if saving < _PAYS:
        return None
    own_shifts = beams * stretches(seen, _fitted(tried))
    if np.linalg.norm(shifts - own_shifts) > _ALIKE * np.linalg.norm(shifts + own_shifts):
        return None
    coefficients, reach, size, _ = found
    return RangeCorrection(coefficients * voxel, reach * voxel, size * voxel, float(saving))


def _sample(
    surfels: Surfels, path: Path, mounts: np.ndarray, parts: Sequence[np.ndarray]
) -> _Sample:
    rows = np.concatenate(parts)
    chosen = np.flatnonzero(np.isin(surfels.scan, rows))
    some = surfels.taken(chosen[:: len(chosen) // _MOST + 1])
    some = some._replace(scan=rows.searchsorted(some.scan).astype(np.int32))
    return _Sample(some, path.through(rows), mounts[rows])


def _fitted(sample: _Sample) -> RangeCorrection:
    seen = sample.beams(sample.surfels.centre)[1]
    reach = float(np.quantile(np.hypot(*seen.T[:2]), _REACH))
    terms = range_terms(seen, reach)
    # Each term goes with as much of the plain scale as undoes its own.
    scale, unscaled = terms[:, WAVES], np.eye(POWERS * WAVES, dtype="f4")
    unscaled[WAVES] -= scale @ terms / (scale @ scale)

    def warp(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        beams, seen = sample.beams(centres)
        lines = beams / np.linalg.norm(beams, axis=1, keepdims=True)
        return lines, range_terms(seen, reach) @ unscaled

    coefficients = unscaled @ aligned(sample.surfels, sample.path, warp=warp).warp
    size = float(np.sqrt(np.mean((terms @ coefficients) ** 2)))
    return RangeCorrection(coefficients.reshape(POWERS, WAVES), reach, size, 0.0)


def _cells(surfels: Surfels, path: Path) -> float:
    """How many voxels they fill once they are aligned, as a mean over three grids."""
    poses = changed_poses(path.poses, aligned(surfels, path).changes)
    centres = carried(surfels.centre, surfels.scan, poses, 1.0) * (1, 1, 0)
    return float(np.mean([len(np.unique(cell_keys(centres + k / 3, 1.0))) for k in range(3)]))
