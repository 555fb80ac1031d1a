"""Point-to-point residuals: between matches that the user gives, and samples that sets share."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mbga_ros.core.cells import spread_rows
from mbga_ros.core.neighbours import nearest
from mbga_ros.core.poses import inverse, transformed
from mbga_ros.core.solver import Outcome
from mbga_ros.multiview.ensemble import Ensemble, both_ways
from mbga_ros.registration.bodies import solve_poses
from mbga_ros.registration.terms import Pair, Term, joint_term

# A point's gap is its distance to the other set's nearest point, over that to the second nearest.
_SMALL_GAP, _EXACT_GAP = 0.25, 0.002
_TWIN_QUANTILE = 0.1  # the kernel narrows to the closest tenth, so that few twins are enough
_NARROWEST_GAP = 1e-9
_PROBES, _SAMPLES = 400, 10_000  # for each set of a pair: to look for twins, and to align by them
_FEWEST_TWINS = 8
_PROBING_ROUNDS, _ROUND = 8, 3  # iterations in a round
_TOLERANCE = 1e-9
_DRAWN, _DRAWING_ITERATIONS = 2000, 40
_DRAWING_REACH, _DRAWING_WIDTH = 8.0, 0.5  # in leaves: the range, and the kernel scale


def point_term(
    poses: np.ndarray,
    pivots: np.ndarray,
    pair: Pair,
    here: np.ndarray,
    there: np.ndarray,
    stiffness: float,
    scales: np.ndarray | float,
    lenient: bool,
) -> tuple[Term, np.ndarray]:
    """The 12x12 term between points of two bodies, given in the common frame, and its weights.

    The loss of a distance over its scale is Cauchy's if `lenient`, else Geman and McClure's.
    """
    jacobian = np.empty((len(here), 3, 12))
    for column, arms, sign in ((0, here - pivots[pair[0]], 1), (6, there - pivots[pair[1]], -1)):
        jacobian[:, :, column : column + 3] = sign * np.cross(arms[:, None], np.eye(3))
        jacobian[:, :, column + 3 : column + 6] = sign * np.eye(3)
    rows, gaps = jacobian.reshape(-1, 12), here - there
    before = scales**2 + np.einsum("ij,ij->i", gaps, gaps)
    weights = (scales**2 / before) ** (1 if lenient else 2)
    weighted = rows.T * np.repeat(stiffness * weights, 3)

    def change(others: np.ndarray) -> float:
        first, second = (others[body] @ inverse(poses[body]) for body in pair)
        shifts = transformed(first, here) - transformed(second, there) - gaps
        growth = np.einsum("ij,ij->i", shifts, 2 * gaps + shifts) / before
        loss = (
            np.log1p(np.maximum(growth, -1 + 1e-16))
            if lenient
            else growth * scales**2 / np.maximum(before * (1 + growth), scales**2)
        )
        return stiffness * float(np.sum(scales**2 * loss)) / 2

    misfit = stiffness * float(weights @ (before - scales**2)) / 2
    return Term(weighted @ rows, weighted @ gaps.ravel(), change, misfit), weights


def match_term(
    matched: np.ndarray, poses: np.ndarray, pivots: np.ndarray, stiffness: float, scale: float
) -> Term:
    """The distances between the (L, M, 3) matched points, which give way beyond `scale`."""
    placed = [transformed(pose, points) for pose, points in zip(poses, matched, strict=True)]
    pairs = list(pairwise([*range(len(poses)), 0]))
    parts = [
        point_term(poses, pivots, (a, b), placed[a], placed[b], stiffness, scale, True)[0]
        for a, b in pairs
    ]
    return joint_term(len(poses), pairs, parts)


def join_twins(
    ensemble: Ensemble, poses: np.ndarray, pairs: Sequence[Pair]
) -> tuple[np.ndarray, list[Pair], Outcome | None]:
    """Where sets share samples, make those coincide. Return the poses and the pairs that do.

    Between sets sampled on their own, nearest points would lock in a wrong place; they stay put.
    """
    probed = poses
    for _ in range(_PROBING_ROUNDS):
        probed, outcome = _solve_twins(ensemble, probed, pairs, _PROBES, _ROUND)
        pairs = [pair for pair in pairs if _evidence(ensemble, probed, pair)[0]]
        if outcome.converged or not pairs:
            break
    pairs = [pair for pair in pairs if _evidence(ensemble, probed, pair)[1]]
    if not pairs:
        return poses, [], None
    poses, outcome = _solve_twins(ensemble, poses, pairs, _SAMPLES, _PROBING_ROUNDS * _ROUND)
    return poses, pairs, outcome


def draw_together(
    ensemble: Ensemble, poses: np.ndarray, pairs: Sequence[Pair]
) -> tuple[np.ndarray, Outcome]:
    """Bring twins within range where no planes can: their residuals agree, and others cancel."""
    directed, width = both_ways(pairs), _DRAWING_WIDTH * ensemble.leaf

    def energy(poses: np.ndarray, pivots: np.ndarray) -> Term:
        parts = []
        for a, b in directed:
            here, there, *_ = _partners(ensemble, poses, a, b, _DRAWN, _DRAWING_REACH)
            part, weights = point_term(poses, pivots, (a, b), here, there, 1.0, width, True)
            parts.append(part._replace(misfit=part.misfit / max(weights.sum(), 1e-300)))
        return joint_term(len(poses), directed, parts)

    cells = ensemble.sampled_cells(ensemble.level_of(0.25))
    return solve_poses(energy, cells, poses, 0.25, ensemble.leaf / 500, _DRAWING_ITERATIONS)


def _solve_twins(
    ensemble: Ensemble, poses: np.ndarray, pairs: Sequence[Pair], samples: int, iterations: int
) -> tuple[np.ndarray, Outcome]:
    """The misfit is the mean gap of the points, by their robust weights."""
    directed = both_ways(pairs)

    def energy(poses: np.ndarray, pivots: np.ndarray) -> Term:
        parts = []
        for a, b in directed:
            here, there, gaps, seconds = _partners(ensemble, poses, a, b, samples)
            # Noisy twins have gaps up to about four times that quantile.
            width = max(4 * np.quantile(gaps, _TWIN_QUANTILE), _NARROWEST_GAP) if len(gaps) else 1
            stiffness, scales = 1 / max(width, _EXACT_GAP), min(width, _SMALL_GAP) * seconds
            part, weights = point_term(poses, pivots, (a, b), here, there, stiffness, scales, False)
            mean_gap = weights @ gaps / max(weights.sum(), 1e-300)
            parts.append(part._replace(misfit=mean_gap / len(directed)))
        return joint_term(len(poses), directed, parts)

    # With noise on the twins, the steps end once they are far below it.
    probes = (_partners(ensemble, poses, a, b, _PROBES) for a, b in pairs)
    distances = np.concatenate([[0.0], *(np.linalg.norm(x - y, axis=1) for x, y, *_ in probes)])
    tolerance = max(1e-3 * np.quantile(distances, _TWIN_QUANTILE), _TOLERANCE)
    cells = ensemble.sampled_cells(ensemble.level_of(0.25))
    return solve_poses(energy, cells, poses, 0.25, tolerance, iterations)


def _partners(
    ensemble: Ensemble, poses: np.ndarray, a: int, b: int, samples: int, reach: float = 2.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Some of a's points and the nearest of b's, in the common frame; gaps, second distances."""
    own, other = ensemble.indexes[a], ensemble.indexes[b]
    points = own.points[spread_rows(len(own.points), samples)]
    places = transformed(inverse(poses[b]) @ poses[a], points)
    found, distances = nearest(other, places, 2, reach * ensemble.leaf)
    kept = found[:, 0] >= 0
    seconds = np.clip(distances[kept, 1], 1e-30, reach * ensemble.leaf)
    gaps = distances[kept, 0] / seconds
    partners = other.points[found[kept, 0]]
    return transformed(poses[a], points[kept]), transformed(poses[b], partners), gaps, seconds


def _evidence(ensemble: Ensemble, poses: np.ndarray, pair: Pair) -> tuple[bool, bool]:
    """Whether small gaps are more common than by chance, and whether they prove shared samples."""
    gaps = np.concatenate(
        [_partners(ensemble, poses, *way, _PROBES)[2] for way in both_ways([pair])]
    )
    small, exact = np.count_nonzero(gaps < _SMALL_GAP), np.count_nonzero(gaps < _EXACT_GAP)
    chance = len(gaps) * _SMALL_GAP ** (ensemble.dims - 1)  # on a surface, or in 2D a curve
    fewest = max(_FEWEST_TWINS, 0.03 * len(gaps))
    proven = exact >= fewest or (small >= max(2 * _FEWEST_TWINS, 0.6 * len(gaps)))
    return bool(proven or small >= 1.2 * chance + 2 * chance**0.5), bool(proven)
