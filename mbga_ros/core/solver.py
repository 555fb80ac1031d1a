"""The one solver: reweighted Levenberg-Marquardt, in its trust-region form.

Kernels reduce all residuals to a small quadratic model, and scipy takes the step on that. The loop
is ours because associations, and with them the number of residuals, change at every iteration.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import sparse
from scipy.linalg import lapack

# Of the stiffest direction. Those that nothing holds, such as all bodies together, stay put.
_LEAST_DAMPING = 1e-11
_DAMPING_GROWTH = 30.0
_RADIUS_FACTOR = 2.0  # the trust radius shrinks by it after a refusal, and grows after a success
_MINPACK = threading.Lock()  # before scipy 1.15 it keeps its callbacks in a global


class System(NamedTuple):
    """The energy near the present state, with the weights frozen: E + g.x + x.H.x / 2.

    `energy_after(step)` is the true robust energy, from the same zero as `energy`, with the
    associations frozen: else a step could lower it by losing residuals. It must move nothing.
    """

    hessian: Any  # a dense array, or a scipy.sparse matrix for many bodies
    gradient: np.ndarray
    energy: float = 0.0
    energy_after: Callable[[np.ndarray], float] | None = None  # without it no step is refused


class Outcome(NamedTuple):
    """How a minimisation went."""

    converged: bool
    energies: list[float]  # before each step
    system: System  # the last one
    refused: int = 0  # steps


def minimise(
    linearise: Callable[[], System],
    move: Callable[[np.ndarray], None],
    scale: np.ndarray,
    reach: float,
    tolerance: float,
    iterations: int,
) -> Outcome:
    """Linearise and step, until a step moves nothing by more than `tolerance`.

    `scale` is the distance that a unit of each unknown moves the points, and `reach` the largest
    trust radius, in the norm that it gives. A step that raises the energy is refused, and damped
    until it does not. One within the tolerance is the last, and too short to be worth the test.
    """
    energies, radius, refused = [], reach, 0
    for _ in range(iterations):
        system = linearise()
        energies.append(system.energy)
        while True:
            step = lm_step(system, scale, radius)
            scaled = step * scale
            if max(np.abs(scaled).tolist()) <= tolerance:
                move(step)
                return Outcome(True, energies, system, refused)
            if system.energy_after is None or system.energy_after(step) <= system.energy:
                break
            if not np.isfinite(scaled).all():
                raise FloatingPointError("the energy has no finite gradient")
            radius, refused = float(np.linalg.norm(scaled)) / _RADIUS_FACTOR, refused + 1
        move(step)
        radius = min(_RADIUS_FACTOR * radius, reach)
    return Outcome(False, energies, system, refused)


def lm_step(system: System, scale: np.ndarray, reach: float) -> np.ndarray:
    """The least damped step that stays within `reach`."""
    gradient = system.gradient / scale
    if not np.count_nonzero(gradient):
        return gradient
    if isinstance(system.hessian, np.ndarray):
        return _dense_step(system.hessian / (scale * scale[:, None]), gradient, reach) / scale
    shrink = sparse.diags(1 / scale)
    return _sparse_step(shrink @ system.hessian @ shrink, gradient, reach) / scale


def _dense_step(hessian: np.ndarray, gradient: np.ndarray, reach: float) -> np.ndarray:
    """The Cholesky step if it is within reach, or else MINPACK's damped one."""
    size = len(gradient)
    damping = _LEAST_DAMPING * max(hessian.diagonal().tolist())
    while 0 < damping < np.inf:
        hessian.flat[:: size + 1] += damping
        root, undamped, failed = lapack.dposv(hessian, -gradient)
        if not failed:
            break
        damping *= _DAMPING_GROWTH
    else:
        raise FloatingPointError("the energy has no finite curvature")
    if undamped @ undamped <= reach**2:
        return undamped  # as MINPACK would, after factorising again
    root = np.triu(root)
    return minpack_step(root, -root @ undamped, reach)


def minpack_step(root: np.ndarray, target: np.ndarray, reach: float) -> np.ndarray:
    """MINPACK's step on the square-root system |R x + z|^2, with H = R^T R and g = R^T z."""
    size = len(target)
    with _MINPACK:
        # From zero, `factor` is the trust radius. ftol=1 stops after one step: weights are stale.
        return scipy.optimize.leastsq(
            lambda step: root @ step + target,
            np.zeros(size),
            Dfun=lambda step: root.T,
            col_deriv=True,
            ftol=1.0,
            factor=reach,
            diag=np.ones(size),
        )[0]


def _sparse_step(hessian: Any, gradient: np.ndarray, reach: float) -> np.ndarray:
    damping = _LEAST_DAMPING * hessian.diagonal().max()
    while 0 < damping < np.inf:
        damped = (hessian + damping * sparse.identity(len(gradient))).tocsc()
        step = -sparse.linalg.splu(damped, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve(
            gradient
        )
        if np.linalg.norm(step) <= reach:
            return step
        damping *= _DAMPING_GROWTH
    raise FloatingPointError("the energy has no finite curvature")
