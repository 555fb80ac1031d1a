"""Further starts for groups of sets that fit within themselves, but not each other."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from mbga_ros.core.cells import spread_rows
from mbga_ros.core.poses import transformed
from mbga_ros.multiview.descent import Descent, Path
from mbga_ros.multiview.ensemble import Ensemble
from mbga_ros.multiview.pair_fits import LEAST_OVERLAP, Judge
from mbga_ros.registration.plane_votes import VOTING_SIDE, voted_starts

_MEMBERS = 8  # of each group, those nearest to the other, stand for it
_MOST_POINTS = 30_000  # of those together: their planes need no more
_VOTED_STARTS = 12


def refit(
    descent: Descent,
    judge: Judge,
    start: np.ndarray,
    poses: np.ndarray,
    fixed: Sequence[int],
    loose: Sequence[int],
    with_published: bool,
) -> np.ndarray | None:
    """The motion that puts the `loose` sets, as one body, best on the `fixed`, if one fits."""
    ensemble = descent.ensemble
    apart = np.linalg.norm(start[fixed, None, :3, 3] - start[loose, :3, 3], axis=2)
    i, j = np.unravel_index(apart.argmin(), apart.shape)
    a, b = fixed[i], loose[j]
    near_b = [fixed[k] for k in np.argsort(apart[:, j])[:_MEMBERS]]
    near_a = [loose[k] for k in np.argsort(apart[i])[:_MEMBERS]]
    # Each group becomes one set, in the frame of its member that started nearest to the other.
    T_a_common, T_b_common = np.linalg.inv(poses[[a, b]])
    in_a, in_b = T_a_common @ poses, T_b_common @ poses
    sets, masses = zip(
        _merged(ensemble, in_a, near_b), _merged(ensemble, in_b, near_a), strict=True
    )
    two = Descent(
        Ensemble(sets, masses, ensemble.dims), None, lambda _: descent.tick("more starts")
    )
    merged_judge = Judge(two.ensemble)
    # The errors of its members' starts average out, unless they add up along a chain.
    given = np.linalg.inv(start[a]) @ start[b]
    mean = np.linalg.inv(_mean_motion(in_a[near_b], start[near_b])) @ _mean_motion(
        in_b[near_a], start[near_a]
    )

    def starts() -> Iterator[tuple[np.ndarray, float, bool]]:
        """T_a_b, the widest cells, and whether it is a guess, which must fit clearly to count."""
        for pose in [given] if len(fixed) == len(loose) == 1 else [given, mean]:
            for widest in (0.25, 0.5, 1.0):
                yield pose, widest, False
        yield in_a[b], 0.25, False
        if with_published:
            rough = two.published(Path(np.array([np.eye(4), given]))).poses
            yield np.linalg.inv(rough[0]) @ rough[1], 0.25, False
        voters = two.ensemble.sampled_cells(two.ensemble.level_of(VOTING_SIDE))
        target, source = zip(two.ensemble.trees, voters, strict=True)
        for rank, pose in enumerate(voted_starts(target, source, mean, _VOTED_STARTS)):
            yield pose, 0.25 if rank % 2 else 0.125, True

    best, most = None, (False, 0.0)
    for pose, widest, is_guess in starts():
        found = two.explore(Path(np.array([np.eye(4), pose])), widest, merged_judge.level).poses
        fits = list(merged_judge.fits(found).values())
        motion = poses[a] @ np.linalg.inv(found[0]) @ found[1] @ T_b_common
        # Merged, each group has planes that pass near the other's and were never seen by it,
        # such as the far flank of a thin part. So their members are judged pair by pair too.
        if len(fixed) + len(loose) > 2 and any(each.on >= LEAST_OVERLAP for each in fits):
            placed = poses.copy()
            placed[loose] = motion @ poses[loose]
            fits += judge.fits(placed, (fixed, loose)).values()
        firm = [fit for fit in fits if (fit.clear if is_guess else fit.sound and fit.holds)]
        merit = any(fit.clear for fit in firm), sum(fit.merit for fit in firm)
        if merit > most:
            best, most = motion, merit
    return best


def _mean_motion(poses: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """The one motion that takes all `poses` nearest to their `goals`."""
    motion = np.eye(4)
    turns = goals[:, :3, :3] @ poses[:, :3, :3].transpose(0, 2, 1)
    motion[:3, :3] = Rotation.from_matrix(turns).mean().as_matrix()
    motion[:3, 3] = (goals - motion @ poses)[:, :3, 3].mean(0)
    return motion


def _merged(
    ensemble: Ensemble, poses: np.ndarray, group: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    points, masses = [], []
    for body in group:
        index = ensemble.indexes[body]
        rows = spread_rows(len(index.points), _MOST_POINTS // len(group))
        points.append(transformed(poses[body], index.points[rows]))
        masses.append(ensemble.masses[body][index.rows[rows]])
    return np.vstack(points), np.concatenate(masses)
