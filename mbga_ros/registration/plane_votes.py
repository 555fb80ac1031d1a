"""Starts for a global search with no known up, by a vote of two bodies' planes."""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy
from scipy.spatial.transform import Rotation

from mbga_ros.core.cells import Cells, spread_rows
from mbga_ros.core.planes import survey
from mbga_ros.core.tree import Tree
from mbga_ros.registration.global_search import Candidate, distinct

# No further: rooms and made things are so symmetric that a quarter turn often fits as well.
_WIDEST_TURN = np.radians(65.0)
_TURN_STEP = {2: np.radians(4.0), 3: np.radians(16.0)}
_LONGEST_SHIFT = 1.5  # in radii, along each axis
_BIN = {2: 0.04, 3: 0.1}  # in radii; a peak is two bins wide
_DISTINCT = {2: 0.2, 3: 0.45}  # between two pose matrices; closer starts end in one place
VOTING_SIDE = 0.125  # in radii, of the cells that vote
_VOTERS = 300  # for each set
_LEAST_PLANARITY = 0.6


class _Voters(NamedTuple):
    places: np.ndarray
    normals: np.ndarray
    weights: np.ndarray


def voted_starts(
    target: tuple[Tree, Cells], source: tuple[Tree, Cells], given: np.ndarray, count: int
) -> list[np.ndarray]:
    """T_target_source near `given` for bodies of radius about 1, the most promising first.

    Under each of a grid of turns, every two planes that face alike vote for the shift between them.
    """
    dims = target[0].dims
    step = _TURN_STEP[dims]
    alike, width = np.cos(max(step, np.radians(10.0))), _BIN[dims]
    fixed, loose = _voters(*target, alike), _voters(*source, alike)
    bins = (round(2 * _LONGEST_SHIFT / width),) * dims
    peaks = []
    for turn in _turns(dims, step) @ given[:3, :3]:
        a, b = np.nonzero(np.abs(fixed.normals @ turn @ loose.normals.T) > alike)
        shifts = fixed.places[a] - (loose.places @ turn.T + given[:3, 3])[b]
        places = np.floor((shifts[:, :dims] + _LONGEST_SHIFT) / width).astype(np.int64)
        inside = ((places >= 0) & (places < bins[0])).all(1)
        weights = (fixed.weights[a] * loose.weights[b])[inside]
        votes = np.bincount(np.ravel_multi_index(places[inside].T, bins), weights, bins[0] ** dims)
        votes = scipy.ndimage.uniform_filter(
            votes.reshape(bins).astype(np.float64), 2, mode="constant"
        )
        pose = given.copy()
        pose[:3, :3] = turn
        pose[:dims, 3] += width * np.array(np.unravel_index(votes.argmax(), bins)) - _LONGEST_SHIFT
        if votes.max() > 0:
            peaks.append(Candidate(votes.max(), pose))
    return distinct(peaks, count, lambda a, b: bool(np.linalg.norm(a - b) <= _DISTINCT[dims]))


def _voters(tree: Tree, cells: Cells, alike: float) -> _Voters:
    """Planes, weighted by how rare their direction is: a floor agrees with any shift along it."""
    planes = survey(tree, cells)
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
