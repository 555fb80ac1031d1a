"""Solving for the poses of many rigid bodies together."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mbga_ros.core.cells import Cells
from mbga_ros.core.poses import twist_scale
from mbga_ros.core.solver import Outcome, System, minimise
from mbga_ros.registration.terms import Term, stepped

_STRAIGHT = 0.8  # the cosine between two steps above which the next may be longer
_MOST_GAIN = 3.0
_BULK = 20.0  # in median distances from the middle


def extent(cells: Cells) -> tuple[np.ndarray, float]:
    """The cells' centre of mass, and their RMS distance from it. Far strays do not count."""
    distances = np.linalg.norm(cells.centre - np.median(cells.centre, axis=0), axis=1)
    shares = cells.mass * (distances <= _BULK * np.median(distances))
    shares /= shares.sum()
    centre = shares @ cells.centre
    squared = ((cells.centre - centre) ** 2).sum(1) + cells.spread[:, (0, 3, 5)].sum(1)
    return centre, math.sqrt(max(shares @ squared, 0.0))


def solve_poses(
    energy: Callable[[np.ndarray, np.ndarray], Term],
    cells: Sequence[Cells],
    poses: np.ndarray,
    side: float,
    tolerance: float,
    iterations: int,
) -> tuple[np.ndarray, Outcome]:
    """Minimise `energy(poses, pivots)` over all bodies together, none being the reference.

    No body moves much over `side` a step. The outcome's energies are the term's misfits.
    """
    poses = np.array(poses, np.float64)
    centres, radii = map(np.array, zip(*map(extent, cells), strict=True))
    pivots, misfits = np.empty((len(poses), 3)), []
    scale = np.concatenate([twist_scale(max(radius, side)) for radius in radii])
    gain, last = 1.0, np.zeros(len(scale))

    def linearise() -> System:
        pivots[:] = np.einsum("lij,lj->li", poses[:, :3, :3], centres) + poses[:, :3, 3]
        hessian, gradient, change, misfit = energy(poses, pivots)
        misfits.append(misfit)
        return System(
            hessian, gain * gradient, 0.0, lambda step: change(stepped(poses, step, pivots))
        )

    def move(step: np.ndarray) -> None:
        # Reweighting creeps while the planes are far apart, and rattles when cells change partners.
        nonlocal poses, gain, last
        onward = step * scale @ last
        if onward > _STRAIGHT * np.linalg.norm(step * scale) * np.linalg.norm(last):
            gain = min(1.5 * gain, _MOST_GAIN)
        elif onward < 0:
            gain = min(gain / 2, 1.0)
        poses, last = stepped(poses, step, pivots), step * scale

    outcome = minimise(linearise, move, scale, side * math.sqrt(len(poses)), tolerance, iterations)
    # The last system's closure would keep every association alive.
    system = outcome.system._replace(energy_after=None)
    return poses, outcome._replace(energies=misfits, system=system)
