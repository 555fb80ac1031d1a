"""What aligned sets have in common, point by point: overlap, residual and correspondences."""

from typing import NamedTuple

import numpy as np

from mbga_ros.core.cells import spread_rows
from mbga_ros.core.neighbours import nearest
from mbga_ros.core.poses import inverse, transformed
from mbga_ros.multiview.ensemble import Ensemble, both_ways
from mbga_ros.multiview.scene import Scene

_SAMPLES = 2000  # for each set: the overlap is then good to 0.01
_PATCH = {2: 5, 3: 9}  # the points around a partner that give its spacing and its normal
_REACH = 2.0  # in leaves: further apart, points are outliers and no partners


class _Partners(NamedTuple):
    """For some points of one set, the nearest point of any other set that covers them."""

    body: np.ndarray  # -1 where there is none
    point: np.ndarray
    residual: np.ndarray  # the distance from the surface through that point


def overlap_and_residual(ensemble: Ensemble, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of each set that others cover, and its RMS distance from them there (or NaN)."""
    partners = _find_partners(ensemble, poses, everyone=False)
    counts = np.array([np.count_nonzero(each.body >= 0) for each in partners])
    squares = np.array([np.nansum(each.residual**2) for each in partners])
    overlap = counts / [len(each.body) for each in partners]
    return overlap, np.sqrt(squares / np.where(counts > 0, counts, np.nan))


def correspondences_of(scene: Scene, ensemble: Ensemble, poses: np.ndarray) -> np.ndarray:
    """(M, 4): an input, a row of it that is covered, and the input and row of its partner."""
    # The first row of each distinct point, for all sets end to end.
    first_rows = [np.unique(own.point_of_row, return_index=True)[1] for own in scene.sets]
    first_rows = [
        rows[-len(own.points) :] for rows, own in zip(first_rows, scene.sets, strict=True)
    ]
    offsets, row_of_point = np.cumsum([0, *map(len, first_rows)]), np.concatenate(first_rows)
    partners, inputs, tables = _find_partners(ensemble, poses, True), np.array(scene.inputs), []
    for body in np.argsort(inputs):
        points, (others, their_points, _) = scene.sets[body].point_of_row, partners[body]
        rows = np.flatnonzero((points >= 0) & (others[points] >= 0))
        others, their_points = others[points[rows]], their_points[points[rows]]
        their_rows = row_of_point[offsets[others] + their_points]
        own = np.full(len(rows), inputs[body])
        tables.append(np.column_stack([own, rows, inputs[others], their_rows]))
    return np.vstack(tables)


def _find_partners(ensemble: Ensemble, poses: np.ndarray, everyone: bool) -> list[_Partners]:
    """For a sample of each set, or for `everyone` in the order of the set's points.

    A set covers a point if that is no further from its nearest one than the latter's patch reaches.
    """
    chosen = [
        index.points[np.argsort(index.rows) if everyone else spread_rows(len(index.rows), _SAMPLES)]
        for index in ensemble.indexes
    ]
    result = [
        _Partners(np.full(n, -1), np.full(n, -1), np.full(n, np.nan)) for n in map(len, chosen)
    ]
    closest = [np.full(len(points), np.inf) for points in chosen]
    for a, b in both_ways(ensemble.neighbours(poses, ensemble.level_of(0.125))):
        other, reach = ensemble.indexes[b], _REACH * ensemble.leaf
        places = transformed(inverse(poses[b]) @ poses[a], chosen[a])
        found, distances = (each[:, 0] for each in nearest(other, places, 1, reach))
        rows = np.flatnonzero(distances < closest[a])
        patches, radii = nearest(other, other.points[found[rows]], _PATCH[ensemble.dims], reach)
        covered = distances[rows] <= radii[:, -1]
        rows, patches = rows[covered], patches[covered]
        around = other.points[np.where(patches < 0, patches[:, :1], patches), : ensemble.dims]
        gaps = places[rows, : ensemble.dims] - around[:, 0]
        around -= around.mean(1, keepdims=True)
        normals = np.linalg.eigh(around.swapaxes(1, 2) @ around)[1][:, :, 0]
        closest[a][rows], result[a].body[rows] = distances[rows], b
        result[a].point[rows] = other.rows[found[rows]]
        result[a].residual[rows] = np.abs(np.einsum("ij,ij->i", normals, gaps))
    return result
