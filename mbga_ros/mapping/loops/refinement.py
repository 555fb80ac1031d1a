"""The joint refinement: all submaps attract each other at once, in one sparse system."""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbga_ros.core.cells import Cells
from mbga_ros.core.kernels import in_parallel
from mbga_ros.core.poses import inverse
from mbga_ros.mapping.loops.closer import LoopCloser, agrees
from mbga_ros.mapping.loops.pose_graph import PoseGraph
from mbga_ros.mapping.loops.shapes import KERNEL_SCALE
from mbga_ros.mapping.loops.verification import judged, shared
from mbga_ros.mapping.maps.lengths import OVERLAP
from mbga_ros.registration.terms import Term, plane_term

WORSE = (
    "The joint refinement made the map fit worse, so it was discarded. Look for doubled walls in"
    " the map; if there are any, map again with loop_closure:=false and compare."
)
_PARTNERS = 4  # the nearest submaps that each is paired with
_ITERATIONS = 5
# Cells share their errors, so their summed stiffness is far too sure. Beside the graph, the
# average pair counts as good to this many voxels.
_PAIR_ERROR = 0.1
_TOLERANCE = 0.01  # the share by which the fit varies anyway, as cells cross the tree's borders


class Refinement(NamedTuple):
    """New poses, and the robustly weighted mass before and after."""

    poses: np.ndarray
    before: float
    after: float

    @property
    def is_worse(self) -> bool:
        return not self.after >= self.before * (1 - _TOLERANCE)


def refined(closer: LoopCloser) -> Refinement:
    """Align the closer's submaps. The odometry and the verified matches are its pose graph."""
    start, shapes, voxel = closer.submaps.poses, closer.shapes, closer.submaps.voxel
    if len(start) < 2:
        return Refinement(start, 0.0, 0.0)
    pairs = _pairs(closer)
    graph = PoseGraph(closer.submaps.edges, voxel, closer.submaps.verticals)
    if not pairs:
        return Refinement(graph.optimised(start), 0.0, 0.0)
    # A submap shows other cells to each partner, so it enters once for each, and is summed after.
    owners = np.array(sorted(pairs)).ravel()
    both_ways = [(body, body ^ 1) for body in range(len(owners))]
    trees = [shapes[owner].tree for owner in owners]

    def cells_of(body: int) -> Cells:
        own, partner = owners[body], owners[body ^ 1]
        return shared(shapes[partner], shapes[own], inverse(start[partner]) @ start[own])

    cells = in_parallel(cells_of, len(owners))
    to_bodies = sparse.kron(sparse.identity(len(start), format="csr")[owners], np.eye(6), "csr")
    fits = []

    def attraction(poses: np.ndarray) -> Term:
        kernel_scale = KERNEL_SCALE * trees[0].leaf
        term = plane_term(
            trees, cells, poses[owners], poses[owners, :3, 3], both_ways, kernel_scale
        )
        fits.append(-term.misfit)
        hessian = to_bodies.T @ sparse.csr_matrix(term.hessian) @ to_bodies
        stiffness = term.hessian.diagonal().reshape(-1, 6)[:, 3 : 3 + trees[0].dims].mean()
        trust = min(1 / (stiffness * (_PAIR_ERROR * voxel) ** 2), 1.0) if stiffness > 0 else 0.0
        return Term(
            hessian * trust,
            to_bodies.T @ term.gradient * trust,
            lambda poses: term.change(poses[owners]) * trust,
        )

    poses = graph.optimised(start, attraction, _ITERATIONS)
    attraction(poses)
    return Refinement(poses, fits[0], fits[-1])


def _pairs(closer: LoopCloser) -> set[tuple[int, int]]:
    """Submaps that agree, and hold each other in every direction: noise would slide the others."""
    submaps, shapes = closer.submaps, closer.shapes
    near = sorted(
        {
            (min(index, other), max(index, other))
            for index in shapes
            for other in submaps.around(index, OVERLAP)[:_PARTNERS]
        }
    )

    def holds(index: int) -> bool:
        old, new = near[index]
        match = judged(shapes[old], shapes[new], inverse(submaps.poses[old]) @ submaps.poses[new])
        return agrees(match) and not len(match.free)

    return set(compress(near, in_parallel(holds, len(near))))
