"""The bits of flat surface that a run's scans show, without those that moved.

Whatever moves would draw the scans along with it. Lengths are in voxels.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mbga_ros.core.kernels import kernel
from mbga_ros.maps.cleaning import all_votes
from mbga_ros.maps.keyframes import Keyframe
from mbga_ros.maps.range_images import RangeImages, seen_through

_LEAST_ERROR, _RANGE_ERROR = 0.1, 0.005  # of a surfel: voxels, and the share of its range
_BEHIND = 4.0  # voxels: a wall that has only slipped is not seen through so far behind
_TRAVEL, _SAME_PLACE = 12.0, 3.0  # voxels: what is as near after so much travel came along


class Surfels(NamedTuple):
    """In their scans' frames. One more scan stands for all that is fixed, and is the map frame."""

    scan: np.ndarray  # in order
    centre: np.ndarray
    normal: np.ndarray
    variance: np.ndarray

    def taken(self, rows: np.ndarray) -> "Surfels":
        return Surfels(*(each[rows] for each in self))


def standing_surfels(
    own: Iterable[np.ndarray], poses: np.ndarray, fixed: Sequence[Keyframe], images: RangeImages
) -> Surfels:
    """`own` has each scan's as a keyframe does, but in the base frame, which is at `poses`."""
    surfels = _gathered(own, fixed, images.voxel)
    if not len(surfels.scan):
        return surfels
    is_standing = np.ones(len(surfels.scan), bool)
    is_standing[_in_the_open(surfels, with_map_frame(poses), images)] = False
    is_standing[_following(surfels, poses)] = False
    return surfels.taken(is_standing)


def with_map_frame(poses: np.ndarray) -> np.ndarray:
    """The scans' poses, and that of the one which stands for all that is fixed."""
    return np.concatenate([poses, [np.eye(4)]])


@kernel
def carried(vectors: np.ndarray, scans: np.ndarray, poses: np.ndarray, shift: float) -> np.ndarray:
    """Each row under its scan's pose: a point if `shift` is 1, and a direction if it is 0."""
    result = np.empty_like(vectors)
    for row, scan in enumerate(scans):
        x, y, z = vectors[row, 0], vectors[row, 1], vectors[row, 2]
        for a in range(3):
            turned = poses[scan, a, 0] * x + poses[scan, a, 1] * y + poses[scan, a, 2] * z
            result[row, a] = turned + shift * poses[scan, a, 3]
    return result


def _gathered(own: Iterable[np.ndarray], fixed: Sequence[Keyframe], voxel: float) -> Surfels:
    parts = [*own, *(each.surfels for each in fixed)]
    sizes, count = np.array([len(each) for each in parts], int), len(parts) - len(fixed)
    values = np.concatenate([np.empty((0, 7), np.float32), *parts])
    centre, normal = values[:, :3] / np.float32(voxel), values[:, 3:6].copy()
    # A few returns say little of their own noise, so the usual is added.
    thickness = values[:, 6] / np.float32(voxel)
    variance = thickness**2 + (np.median(thickness) ** 2 if len(values) else 0) + _LEAST_ERROR**2
    variance += _RANGE_ERROR**2 * np.einsum("ij,ij->i", centre, centre)
    for each, end in zip(fixed, sizes.cumsum()[count:].tolist(), strict=True):
        its, turn = slice(end - len(each.surfels), end), each.pose[:3, :3].T
        centre[its], normal[its] = centre[its] @ turn + each.pose[:3, 3] / voxel, normal[its] @ turn
    scan = np.repeat(np.arange(len(parts), dtype=np.int32).clip(max=count), sizes)
    return Surfels(scan, centre, normal, variance.astype("f4"))


def _in_the_open(surfels: Surfels, poses: np.ndarray, images: RangeImages) -> np.ndarray:
    """The rows of those that the keyframes saw through."""
    rows = np.arange(len(surfels.scan))
    for depth in (0.0, _BEHIND):
        points = surfels.centre[rows] - depth * surfels.normal[rows]
        points = carried(points, surfels.scan[rows], poses, 1.0) * np.float32(images.voxel)
        rows = rows[seen_through(all_votes(images, points))]
    return rows


def _following(surfels: Surfels, poses: np.ndarray) -> np.ndarray:
    """The rows of those that keep their place beside the robot, as it drives to or from them.

    Such a thing hides where it was, so no keyframe need have seen through it.
    """
    count, places, found = len(poses), poses[:, :3, 3], [np.empty(0, int)]
    travel = np.r_[0, np.linalg.norm(np.diff(places, axis=0), axis=1).cumsum()]
    scan, centre, normal = (each[: np.searchsorted(surfels.scan, count)] for each in surfels[:3])
    apart = 2 * _SAME_PLACE  # between the scans, along a fourth axis
    tree = KDTree(np.c_[centre, apart * scan], 32, False, balanced_tree=False)
    for way in (-_TRAVEL, _TRAVEL):
        others = np.searchsorted(travel, travel + way).clip(max=count - 1)
        others -= (way < 0) & (others > 0)
        moves = np.einsum("nij,ni->nj", poses[:, :3, :3], places[others] - places).astype("f4")
        rows = np.flatnonzero(np.abs(np.einsum("ij,ij->i", moves[scan], normal)) > apart)
        there = np.c_[centre[rows], apart * others[scan[rows]]]
        found.append(rows[np.isfinite(tree.query(there, distance_upper_bound=_SAME_PLACE)[0])])
    return np.concatenate(found)
