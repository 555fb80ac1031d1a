"""Aligning two pieces, and judging whether they show the same place."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mbga_ros.core.bodies import attract
from mbga_ros.core.cells import Cells, posed
from mbga_ros.core.poses import inverse, twist_scale
from mbga_ros.core.screened import feel, wrench
from mbga_ros.mapping.loops.scales import ARM, PIECE
from mbga_ros.mapping.loops.shapes import LEVELS, SLACK, Shape, taken
from mbga_ros.mapping.loops.views import seen_through, sides

_ITERATIONS = 6  # on each level
_NOISE = 0.02  # the share of all sheets that seems to face any direction, from noisy normals
_LEAST_ERROR = 0.05  # voxels: more cells do not average an alignment's error below this
_FEWEST_SHEETS = 15.0


class Match(NamedTuple):
    """How a new piece lies on an old one."""

    pose: np.ndarray  # T_old_new
    covariance: np.ndarray  # of a twist about the new piece's origin, in the old one's axes
    overlap: float  # the share of the new piece's sheets that lie on the old one's
    grip: float  # the same, among those that face the direction in which it is least
    conflict: float  # of the upright mass that both saw, the share that one saw through
    free: np.ndarray  # (K, 3) directions in which they can slide


def aligned(old: Shape, new: Shape, guess: np.ndarray, coarsest: int = LEVELS - 1) -> Match:
    """Let `new` settle in the field of `old`, from T_old_new = `guess`."""
    pose, radius = guess.copy(), ARM * old.voxel
    plane = _out_of_plane(old) / _LEAST_ERROR**4
    for level in range(coarsest, -1, -1):
        side = old.tree.leaf * 2**level
        cells = shared(old, new, pose, level)
        pose, _ = attract(
            old.tree, cells, pose, radius, side, SLACK * side, _ITERATIONS, plane, guess
        )
    match = judged(old, new, pose)
    pose[:3, 3] += match.free.T @ match.free @ (guess - pose)[:3, 3]
    return match._replace(pose=pose)


def shared(old: Shape, new: Shape, pose: np.ndarray, level: int = 0) -> Cells:
    """The cells of `new` near sheets of `old` that were seen from the same side.

    The others would pull the two faces of a wall together.
    """
    cells = posed(new.cuts[level], pose)
    pulls = feel(old.tree, cells, 0.0)
    near = np.flatnonzero(pulls.flatness)
    normals = pulls.normal[near]
    on_sheet = cells.centre[near] - pulls.offset[near, None] * normals
    theirs = np.einsum("ij,ij->i", normals, sides(old.views, on_sheet))
    mine = np.einsum("ij,ij->i", normals @ pose[:3, :3], new.sides[level][near])
    return taken(new.cuts[level], near[theirs * mine > 0])


def judged(old: Shape, new: Shape, pose: np.ndarray) -> Match:
    """The match that T_old_new = `pose` is, as it stands."""
    dims, voxel = old.tree.dims, old.voxel
    cells = posed(shared(old, new, pose), pose)
    pulls = feel(old.tree, cells, SLACK * old.tree.leaf)
    held = (pulls.normal.T * pulls.flatness * pulls.contact) @ pulls.normal
    sheets, all_sheets = np.trace(held), np.trace(new.facing)
    if min(sheets, all_sheets) < _FEWEST_SHEETS:
        unknown = np.diag((PIECE * voxel / twist_scale(ARM * voxel)) ** 2)
        return Match(pose, unknown, 0.0, 0.0, 0.0, np.eye(3)[:dims])
    facing = pose[:3, :3] @ new.facing @ pose[:3, :3].T + _NOISE * all_sheets * np.eye(3)
    firm = (held - _NOISE / 2 * sheets * np.eye(3))[:dims, :dims]
    grip = linalg.eigvalsh(firm, facing[:dims, :dims], check_finite=False)[0]
    strengths, directions = np.linalg.eigh(held[:dims, :dims])
    free = directions.T[strengths < _NOISE * sheets] @ np.eye(3)[:dims]
    hessian, _ = wrench(cells, pulls, pose[:3, 3].copy())
    return Match(
        pose,
        _covariance(hessian + _out_of_plane(old) / _LEAST_ERROR**2, free, voxel),
        sheets / all_sheets,
        max(grip, 0.0),
        _conflict(old, new, pose),
        free,
    )


def _out_of_plane(shape: Shape) -> np.ndarray:
    """A stiffness of one a voxel against leaving the plane, if there is one."""
    held = np.array([1, 1, 0, 0, 0, 1]) * (shape.tree.dims == 2)
    return np.diag(held * (twist_scale(ARM * shape.voxel) / shape.voxel) ** 2)


def _covariance(hessian: np.ndarray, free: np.ndarray, voxel: float) -> np.ndarray:
    unit = np.diag((voxel / twist_scale(ARM * voxel)) ** 2)
    covariance = np.linalg.inv(hessian + np.linalg.inv(unit * PIECE**2)) + unit * _LEAST_ERROR**2
    covariance[3:, 3:] += (PIECE * voxel) ** 2 * free.T @ free
    if len(free) == 2:  # a bare floor does not hold the heading either
        normal = np.cross(*free)
        covariance[:3, :3] += np.outer(normal, normal)
    return covariance


def _conflict(old: Shape, new: Shape, pose: np.ndarray) -> float:
    through = met = 0
    for seer, seen, T_seer_seen in ((old, new, pose), (new, old, inverse(pose))):
        near = feel(seer.tree, posed(seen.outline, T_seer_seen), 0.0).source[:, 0] >= 0
        passed = seen_through(seer.views, seen.outline.centre, T_seer_seen) > 0
        through += np.count_nonzero(passed)
        met += np.count_nonzero(near & ~passed)
    return through / (through + met + _FEWEST_SHEETS)
