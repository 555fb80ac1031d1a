"""Promising starts for one set on another, by a vote of their planes."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.spatial.transform import Rotation

from mbga_ros.core.planes import survey
from mbga_ros.multiview.ensemble import Ensemble, spread_rows

# No further: rooms and made things are so symmetric that a quarter turn often fits as well.
_WIDEST_TURN = np.radians(65.0)
_TURN_STEP = {2: np.radians(4.0), 3: np.radians(16.0)}
_LONGEST_SHIFT = 1.5  # in radii, along each axis
_BIN = {2: 0.04, 3: 0.1}  # in radii; a peak is two bins wide
_DISTINCT = {2: 0.2, 3: 0.45}  # between two pose matrices; closer starts end in one place
_SIDE = 0.125
_VOTERS = 300  # for each set
_LEAST_PLANARITY = 0.6


class _Voters(NamedTuple):
    places: np.ndarray
    normals: np.ndarray
    weights: np.ndarray


def voted_starts(two: Ensemble, given: np.ndarray, count: int) -> list[np.ndarray]:
    """Poses near `given` for the second set in the frame of the first, the most promising first.

    Under each of a grid of turns, every two planes that face alike vote for the shift between them.
    """
    dims, step = two.dims, _TURN_STEP[two.dims]
    alike, width = np.cos(max(step, np.radians(10.0))), _BIN[dims]
    fixed, loose = _voters(two, 0, alike), _voters(two, 1, alike)
    bins = (round(2 * _LONGEST_SHIFT / width),) * dims
    peaks = []
    for turn in _turns(dims, step) @ given[:3, :3]:
        a, b = np.nonzero(np.abs(fixed.normals @ turn @ loose.normals.T) > alike)
        shifts = fixed.places[a] - (loose.places @ turn.T + given[:3, 3])[b]
        places = np.floor((shifts[:, :dims] + _LONGEST_SHIFT) / width).astype(np.int64)
        inside = ((places >= 0) & (places < bins[0])).all(1)
        weights = (fixed.weights[a] * loose.weights[b])[inside]
        votes = np.bincount(np.ravel_multi_index(places[inside].T, bins), weights, bins[0] ** dims)
        votes = uniform_filter(votes.reshape(bins).astype(np.float64), 2, mode="constant")
        pose = given.copy()
        pose[:3, :3] = turn
        pose[:dims, 3] += width * np.array(np.unravel_index(votes.argmax(), bins)) - _LONGEST_SHIFT
        peaks.append((votes.max(), pose))
    starts: list[np.ndarray] = []
    for votes, pose in sorted(peaks, key=lambda peak: -peak[0]):
        is_new = all(np.linalg.norm(pose - other) > _DISTINCT[dims] for other in starts)
        if votes > 0 and is_new and len(starts) < count:
            starts.append(pose)
    return starts


def _voters(two: Ensemble, body: int, alike: float) -> _Voters:
    """Planes, weighted by how rare their direction is: a floor agrees with any shift along it."""
    cells = two.scouts(two.level_of(_SIDE))[body]
    planes = survey(two.trees[body], cells)
    rows = np.flatnonzero(planes.planarity > _LEAST_PLANARITY)
    rows = rows[spread_rows(len(rows), _VOTERS)]
    normals = planes.normal[rows]
    company = (np.abs(normals @ normals.T) > alike).sum(1)
    return _Voters(cells.centre[rows], normals, planes.planarity[rows] / company**0.75)


def _turns(dims: int, step: float) -> np.ndarray:
    most = int(_WIDEST_TURN / step)
    steps = range(-most, most + 1)
    vectors = step * np.array(list(product(*([[0], [0], steps] if dims == 2 else [steps] * 3))))
    return Rotation.from_rotvec(
        vectors[np.linalg.norm(vectors, axis=1) <= _WIDEST_TURN]
    ).as_matrix()
