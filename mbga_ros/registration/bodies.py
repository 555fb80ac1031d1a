"""Solving for the poses of rigid bodies: one against a fixed tree, or many together."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mbga_ros.core.cells import Cells
from mbga_ros.core.poses import moved, twist_between, twist_scale
from mbga_ros.core.solver import Outcome, System, minimise
from mbga_ros.core.tree import Tree
from mbga_ros.registration.terms import Term, energy_change, linearised, stepped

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


def attract(
    field: Tree,
    cells: Cells,
    pose: np.ndarray,
    radius: float,
    side: float,
    kernel_scale: float,
    iterations: int,
    stiffness: np.ndarray | None = None,
    rest: np.ndarray | None = None,
) -> tuple[np.ndarray, Outcome]:
    """Let one body settle in a field that does not move; `pose` is T_field_body.

    `side` is that of its finest cells. With `stiffness` (6x6) a spring holds it to the pose `rest`.
    Twists are about the body's origin.
    """

    def linearise() -> System:
        origin = pose[:3, 3].copy()
        hessian, gradient, frozen, _ = linearised(
            field, cells, pose, origin, float(kernel_scale), False
        )
        if stiffness is None or rest is None:
            return System(hessian, gradient, 0.0, lambda step: energy_change(frozen, step, False))

        def energy_after(step: np.ndarray) -> float:
            miss = twist_between(rest, moved(pose, step, origin))
            return energy_change(frozen, step, False) + miss @ stiffness @ miss / 2

        miss = twist_between(rest, pose)
        slope = stiffness @ miss
        return System(hessian + stiffness, gradient + slope, miss @ slope / 2, energy_after)

    def move(step: np.ndarray) -> None:
        nonlocal pose
        pose = moved(pose, step, pose[:3, 3].copy())

    outcome = minimise(linearise, move, twist_scale(radius), side, side / 50, iterations)
    return pose, outcome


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
