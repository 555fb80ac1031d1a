"""Further starts for groups of sets that fit within themselves, but not each other."""

from collections.abc import Iterator, Sequence

import numpy as np

from mbga_ros.core.cells import spread_rows
from mbga_ros.core.poses import transformed
from mbga_ros.multiview.agreement import Contact, Judge
from mbga_ros.multiview.descent import Descent, Path
from mbga_ros.multiview.ensemble import Ensemble
from mbga_ros.registration.plane_votes import VOTING_SIDE, voted_starts

_MEMBERS = 4  # of each group, those nearest to the other, stand for it
_MOST_POINTS = 30_000  # of those together: their planes need no more
_VOTED_STARTS = 12


def refit(
    descent: Descent,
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
    sets, masses = zip(
        _merged(ensemble, T_a_common @ poses, near_b),
        _merged(ensemble, T_b_common @ poses, near_a),
        strict=True,
    )
    two = Descent(
        Ensemble(sets, masses, ensemble.dims), None, lambda _: descent.tick("more starts")
    )
    judge = Judge(two.ensemble)
    given = np.linalg.inv(start[a]) @ start[b]

    def starts() -> Iterator[tuple[np.ndarray, float, bool]]:
        """T_a_b, the widest cells, and whether it is a guess, which must fit clearly to count."""
        for widest in (0.25, 0.5, 1.0):
            yield given, widest, False
        yield T_a_common @ poses[b], 0.25, False
        if with_published:
            rough = two.published(Path(np.array([np.eye(4), given]))).poses
            yield np.linalg.inv(rough[0]) @ rough[1], 0.25, False
        voters = two.ensemble.scouts(two.ensemble.level_of(VOTING_SIDE))
        target, source = zip(two.ensemble.trees, voters, strict=True)
        for rank, pose in enumerate(voted_starts(target, source, given, _VOTED_STARTS)):
            yield pose, 0.25 if rank % 2 else 0.125, True

    best: tuple[Contact, np.ndarray] | None = None
    for pose, widest, is_guess in starts():
        found = two.scout(Path(np.array([np.eye(4), pose])), widest, judge.level).poses
        contact = judge.contacts(found).get((0, 1))
        if contact is None or not (contact.clear if is_guess else contact.sound and contact.holds):
            continue
        if best is None or contact.beats(best[0]):
            best = contact, np.linalg.inv(found[0]) @ found[1]
    return None if best is None else poses[a] @ best[1] @ T_b_common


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
