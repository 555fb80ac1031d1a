"""What visits have learnt of a map's points, carried over to a cloud that is fused anew."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from mbga_ros.core.poses import transformed
from mbga_ros.maps.lifelong.points import MAPPED
from mbga_ros.maps.saved import SavedMap

_SAME_SURFACE = 2.0  # voxels


def with_learnt(saved: SavedMap, earlier: SavedMap, first: int = 0) -> SavedMap:
    """With that of an `earlier` map, whose submaps, maybe moved, are its own from `first` on."""
    if earlier.permanence is None or not (saved.graph and earlier.graph):
        return saved
    before = earlier.frame @ earlier.graph.submaps.poses
    after = saved.frame @ saved.graph.submaps.poses[first : first + len(before)]
    changes, nearest = after @ np.linalg.inv(before), KDTree(before[:, :3, 3])

    def moved(points: np.ndarray) -> np.ndarray:
        owners, result = nearest.query(points)[1], points.astype(np.float32)
        for owner in np.unique(owners):
            result[owners == owner] = transformed(changes[owner], points[owners == owner])
        return result

    points, none = saved.cloud.points, np.empty((0, 3), np.float32)
    gaps, rows = KDTree(moved(earlier.cloud.points)).query(
        points, distance_upper_bound=_SAME_SURFACE * saved.voxel
    )
    learnt = np.where(np.isfinite(gaps), earlier.permanence.take(rows, mode="clip"), MAPPED)
    so_far = MAPPED if saved.permanence is None else saved.permanence
    waiting = [none if each is None else each for each in (saved.unconfirmed, earlier.unconfirmed)]
    return replace(
        saved,
        permanence=np.where(learnt == MAPPED, so_far, learnt).astype(np.float32),
        unconfirmed=np.vstack([waiting[0], moved(waiting[1])]),
    )
