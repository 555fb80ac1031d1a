"""Further starts for groups of sets that fit within themselves, but not each other."""

from collections.abc import Iterator, Sequence

import numpy as np

from mbga_ros.core.descent import Descent, Path
from mbga_ros.core.ensemble import Ensemble, spread_rows
from mbga_ros.core.fit import Contact, Judge
from mbga_ros.core.poses import inverse, moved, transformed

_MOST_POINTS = 30_000  # of a group: its sheets need no more
_WIDEST = 0.5, 0.25  # in radii, the first cells
# No further: rooms and made things are so symmetric that a half turn often fits as well.
_TURNS = np.radians([20.0, 40.0, 60.0])
_SHIFTS = 0.3, 0.6  # in radii
_CONFIRMATIONS = 2  # clear fits to see before the best is taken


def refit(
    descent: Descent,
    start: np.ndarray,
    poses: np.ndarray,
    fixed: Sequence[int],
    loose: Sequence[int],
    with_published: bool,
) -> np.ndarray | None:
    """The motion that puts the `loose` sets, as one body, soundly on the `fixed`; or None."""
    ensemble = descent.ensemble
    sets, masses = zip(*(_merged(ensemble, poses, group) for group in (fixed, loose)), strict=True)
    middles = np.tile(np.eye(4), (2, 1, 1))
    middles[:, :3, 3] = [poses[group, :3, 3].mean(0) for group in (fixed, loose)]
    sets = [points - middle[:3, 3] for points, middle in zip(sets, middles, strict=True)]
    two = Descent(
        Ensemble(sets, masses, ensemble.dims), tick=lambda _: descent.tick("further starts")
    )
    judge = Judge(two.ensemble)
    # Where the user had put the two sets that were closest then.
    apart = np.linalg.norm(start[fixed, None, :3, 3] - start[loose, :3, 3], axis=2)
    i, j = np.unravel_index(apart.argmin(), apart.shape)
    a, b = fixed[i], loose[j]
    given = poses[a] @ inverse(start[a]) @ start[b] @ inverse(poses[b]) @ middles[1]

    def starts() -> Iterator[tuple[np.ndarray, float]]:
        for widest in (*_WIDEST, 1.0):
            yield given, widest
        yield middles[1], _WIDEST[0]
        if with_published:
            rough = two.published(Path(np.array([middles[0], given]))).poses
            yield middles[0] @ inverse(rough[0]) @ rough[1], _WIDEST[1]
        for twist in _twists(ensemble.dims):
            for widest in _WIDEST:
                yield moved(given, twist, given[:3, 3].copy()), widest

    best: tuple[Contact, np.ndarray] | None = None
    clear = 0
    for pose, widest in starts():
        found = two.scout(Path(np.array([middles[0], pose])), widest, judge.level).poses
        contact = judge.contacts(found).get((0, 1))
        if contact is None or not contact.sound:
            continue
        if best is None or contact.beats(best[0]):
            best = contact, middles[0] @ inverse(found[0]) @ found[1] @ inverse(middles[1])
        clear += contact.clear
        if clear == _CONFIRMATIONS:
            break
    return best[1] if best and best[0].holds else None


def _merged(
    ensemble: Ensemble, poses: np.ndarray, group: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    points, masses = [], []
    for body in group:
        index = ensemble.indexes[body]
        rows = spread_rows(len(index.points), max(_MOST_POINTS // len(group), 2000))
        points.append(transformed(poses[body], index.points[rows]))
        masses.append(ensemble.masses[body][index.rows[rows]])
    return np.vstack(points), np.concatenate(masses)


def _twists(dims: int) -> Iterator[np.ndarray]:
    """Turns about each axis and shifts along it, both ways, the smallest first."""
    turns, shifts = np.eye(6)[2 if dims == 2 else 0 : 3], np.eye(6)[3 : 3 + dims]
    for size, angle in enumerate(_TURNS):
        twists = [*(angle * turns), *(_SHIFTS[size] * shifts if size < len(_SHIFTS) else ())]
        for twist in twists:
            yield twist
            yield -twist
