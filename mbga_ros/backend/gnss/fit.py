"""The pose graph with satellite fixes in it, solved in east-north-up.

    fix = antenna + common + slow + white

`common` is one offset for a run, `slow` a Gauss-Markov process with a value for each second, and
both are unknowns. So a thousand fixes with the same error count as one, and bend no map. No submap
is held still: the first one's pose is the georeference. A weak prior keeps the map level, which is
all that holds its roll on a straight drive.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mbga_ros.backend.pose_graph import ITERATIONS, Energy, PoseGraph
from mbga_ros.core.poses import inverse, transformed, twist_scale
from mbga_ros.core.solver import System, minimise
from mbga_ros.maps.georeference import Deviations
from mbga_ros.maps.lengths import ARM
from mbga_ros.maps.submap_collection import SubmapCollection
from mbga_ros.maps.submaps import translation
from mbga_ros.registration.terms import Term, stepped

AXES = [0, 0, 1]  # east, north and up, in a pair of horizontal and vertical
_JUMP = 4.0  # deviations
_LEAST_ERROR = 0.015  # metres: a fix is never a jump for less than some of these
_MEDIANS = np.array([1.386, 0.455])  # of a squared unit error, in two axes and in one
# What is far off pulls at most like so many independent measurements, each as unsure as it is off.
# It thus moves the graph only if that is unsure by a quarter as much.
_WITNESSES = 16.0
_LEVEL, _LEVEL_BY_IMU, _FLAT = math.radians(1.0), math.radians(0.3), 1e-4
_KEPT_LEVEL = math.radians(0.2)  # for each submap
_BLIND = 30.0  # heights that are so much less sure than positions show no tilt
_FREE_HEIGHT = 100.0  # metres
_SETTLED = 0.002  # metres
_SAMPLES = 5  # submaps whose deviations are found
_DRIFT, _CALIBRATION = slice(0, 6), slice(6, 10)  # of the unknowns that follow the twists
_Z = np.eye(3)[2]


class Linearised(NamedTuple):
    """All of the energy that does not depend on the fixes' noise."""

    graph: Energy
    level_weight: float
    hessian: Any  # of the graph, and of the prior that levels it
    gradient: np.ndarray
    jacobian: Any  # of the fixes' misses
    misses: np.ndarray
    excess: np.ndarray  # (N, 2) the variance that is added to a jump's


class Normal(NamedTuple):
    """Normal equations, and what they were made with."""

    hessian: Any
    gradient: np.ndarray
    weights: np.ndarray  # of the misses
    prior: Any  # whitens the unknowns that follow the twists


class Fit:
    """`changes` are the points', for a unit of each of four unknowns that are now at `calibration`.

    Those are only for `normal`: `solved` leaves the points as they are.
    """

    def __init__(
        self,
        submaps: SubmapCollection,
        changes: np.ndarray | None = None,
        calibration: np.ndarray | None = None,
    ) -> None:
        earth, place = submaps.earth, submaps.georeference
        assert earth and place
        self.ties = ties = earth.ties
        self._submaps, self._earth, self._changes = submaps, earth, changes
        self._graph = PoseGraph(submaps.edges, submaps.voxel, submaps.verticals)
        self._poses = place.pose @ submaps.poses
        self._targets = transformed(inverse(place.T_earth_enu), ties["earth"])
        self.has_height = ties["has_height"].astype(bool) & (not earth.planar)
        is_first = np.diff(ties["run"], prepend=np.inf) != 0
        keys = np.c_[np.floor(ties["stamp"]), np.log2(ties["claim"][:, 0] + 1e-3).round()]
        is_knot = is_first | np.diff(keys, axis=0, prepend=np.inf).any(axis=1)
        self._runs = np.split(np.arange(len(ties)), np.flatnonzero(is_first)[1:])
        self._knots, self._begins_run = np.flatnonzero(is_knot), is_first[is_knot]
        # Where each tie's common and slow errors stand in `_rest`.
        self._common = _CALIBRATION.stop + 3 * np.cumsum(is_first)[:, None] - 3 + np.arange(3)
        self._slow = self._common[-1, -1] + 3 * np.cumsum(is_knot)[:, None] - 2 + np.arange(3)
        self._rest = np.zeros(self._slow[-1, -1] + 1)
        self._rest[_DRIFT] = earth.drift
        self._rest[_CALIBRATION] = 0 if calibration is None else calibration
        shares = -self._misses(self._poses) / ties["common"][:, AXES]
        for rows in self._runs:
            self._rest[self._common[rows[0]]] = self._medians(shares, rows)
        self._tied, self._ups, self._level_sigma = _ups(submaps)
        self._least_tilt = 0.0
        noise = np.hypot(ties["white"], ties["slow"])
        if not (earth.planar or (self.has_height & (noise[:, 1] < _BLIND * noise[:, 0])).any()):
            self._keep_level()

    def scatter(self) -> np.ndarray:
        """(N, 2) for each tie, its run's typical miss over the deviation that the noise gives."""
        return self._scatter(self._squared())

    def linearised(self, more: Callable[[np.ndarray], Term] | None = None) -> Linearised:
        """At the present poses."""
        poses, ties, first = self._poses, self.ties, 6 * len(self._poses)
        size, turns = first + len(self._rest), poses[ties["submap"], :3, :3]
        graph = self._graph.energy(poses, more, self._rest[_DRIFT])
        hessian, gradient = graph.hessian.copy(), np.pad(graph.gradient, (0, size - first - 6))
        hessian.resize(size, size)

        tilts = self._tilts(poses)
        variance = self._level_sigma**2 + np.sum(tilts.mean(axis=0) ** 2) / _WITNESSES
        weight = 1 / (variance * len(tilts))
        level = _rows(_swings(tilts + _Z), 6 * self._tied[:, None, None] + np.arange(3), size)
        hessian = hessian + weight * level.T @ level
        hessian += sparse.csr_matrix(([_FREE_HEIGHT**-2], ([5], [5])), (size, size))
        gradient = gradient + weight * level.T @ tilts.ravel()

        ones, twists = np.ones((len(ties), 3, 1)), 6 * ties["submap"][:, None, None]
        parts = [
            (_swings(np.einsum("nij,nj->ni", turns, ties["point"])), twists + np.arange(3)),
            (ones, twists + np.arange(3, 6)[:, None]),
            (ties["common"][:, AXES, None], first + self._common[..., None]),
            (ones, first + self._slow[..., None]),
        ]
        if self._changes is not None:
            parts.append((turns @ self._changes, first + np.arange(10)[_CALIBRATION]))
        values = np.concatenate([each for each, _ in parts], axis=2)
        columns = np.concatenate([np.broadcast_to(at, each.shape) for each, at in parts], axis=2)
        misses = (self._misses(poses) + self._errors(self._rest)).ravel()
        jacobian = _rows(values, columns, size)
        return Linearised(graph, weight, hessian, gradient, jacobian, misses, self._excess())

    def normal(self, linear: Linearised, ties: np.ndarray) -> Normal:
        """With the white and slow noise that these ties have."""
        variances = (ties["white"] ** 2 + ties["slack"][:, None] ** 2 + linear.excess)[:, AXES]
        weights = 1 / variances
        weights[:, 2] *= self.has_height
        weighted, prior = linear.jacobian.T.multiply(weights.ravel()).tocsr(), self._prior(ties)
        hessian = linear.hessian + weighted @ linear.jacobian + prior.T @ prior
        gradient = linear.gradient + weighted @ linear.misses
        gradient += prior.T @ (prior[:, -len(self._rest) :] @ self._rest)
        return Normal(hessian, gradient, weights.ravel(), prior[:, -len(self._rest) :])

    def deviance(self, linear: Linearised, ties: np.ndarray) -> float:
        """Minus twice the log of the fixes' likelihood under that noise, over all unknowns."""
        hessian, gradient, weights, prior = self.normal(linear, ties)
        factors = _factorised(hessian)
        least = 2 * self._of_fixes(linear.misses, weights, prior, self._rest)
        least -= gradient @ factors.solve(gradient)
        volume = np.log(abs(factors.U.diagonal())).sum() - np.log(weights[weights > 0]).sum()
        return float(least + volume - 2 * np.log(prior.diagonal()).sum())

    def calibration(self, linear: Linearised, ties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of those four unknowns."""
        hessian, gradient, *_ = self.normal(linear, ties)
        factors, own = _factorised(hessian), 6 * len(self._poses) + np.arange(10)[_CALIBRATION]
        return self._rest[_CALIBRATION] - factors.solve(gradient)[own], _marginal(factors, own)

    def solved(
        self, more: Callable[[np.ndarray], Term] | None = None, iterations: int = ITERATIONS
    ) -> SubmapCollection:
        """The submaps at the poses of least energy. The first stays; the earth moves instead."""
        first = 6 * len(self._poses)

        def after(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            pivots = self._poses[:, :3, 3].copy()
            return stepped(self._poses, step[:first].copy(), pivots), self._rest + step[first:]

        def linearise() -> System:
            linear = self.linearised(more)
            hessian, gradient, weights, prior = self.normal(linear, self.ties)

            def beside_graph(poses: np.ndarray, rest: np.ndarray) -> float:
                misses = (self._misses(poses) + self._errors(rest)).ravel()
                level = linear.level_weight * np.sum(self._tilts(poses) ** 2) / 2
                return float(level + self._of_fixes(misses, weights, prior, rest))

            def energy_after(step: np.ndarray) -> float:
                poses, rest = after(step)
                return linear.graph.at(poses, rest[_DRIFT]) + beside_graph(poses, rest)

            now = linear.graph.now + beside_graph(self._poses, self._rest)
            return System(hessian, gradient, now, energy_after)

        def move(step: np.ndarray) -> None:
            self._poses, self._rest = after(step)

        twist = twist_scale(ARM * self._submaps.voxel)
        scale = np.r_[np.tile(twist, len(self._poses)), np.full(len(self._rest), _SETTLED * 10)]
        outcome = minimise(linearise, move, scale, math.inf, _SETTLED, iterations)
        self._centre()
        return self._result(self._deviations(outcome.system.hessian))

    def _centre(self) -> None:
        """Shift the whole map so that the slow errors average zero.

        The likeliest place rests on a run's first and last fixes, if it is short beside their
        memory. That is a few per cent better on average, but often worse than the fixes themselves.
        """
        ties = self.ties
        weights = 1 / (ties["white"] ** 2 + ties["slow"] ** 2 + self._excess())[:, AXES]
        weights[:, 2] *= self.has_height
        shift = np.sum(weights * self._rest[self._slow], axis=0) / weights.sum(axis=0).clip(1e-30)
        self._poses = translation(shift) @ self._poses
        self._rest[self._slow[self._knots]] -= shift

    def _keep_level(self) -> None:
        """With no heights to stop them, fixes would tilt a map that is too long, to shorten it."""
        turns = self._poses[self._tied, :3, :3]
        up = np.einsum("nij,nj->i", turns, self._ups)
        self._ups, self._least_tilt = up / np.linalg.norm(up) @ turns, self._level_sigma
        self._level_sigma = _KEPT_LEVEL / math.sqrt(len(turns))

    def _result(self, deviations: Deviations) -> SubmapCollection:
        ties, poses, start = self.ties.copy(), self._poses, self._submaps.poses[0]
        ties["error"], ties["is_jump"] = self._errors(self._rest), self._excess()[:, 0] > 0
        heights = self._misses(poses)[ties["has_height"] > 0, 2]
        if not len(heights):
            deviations = deviations._replace(vertical=math.inf)
        elif self._earth.planar:  # its plane lies at the usual height
            poses = translation(-np.median(heights) * _Z) @ poses
            spread = math.hypot(float(heights.std()), float(np.median(ties["common"][:, 1])))
            deviations = deviations._replace(vertical=spread, tilt=_LEVEL)
        place = replace(self._earth.georeference, pose=poses[0], deviations=deviations)
        earth = replace(self._earth, georeference=place, ties=ties, drift=self._rest[_DRIFT])
        poses = start @ inverse(poses[0]) @ poses
        poses[0] = start
        return replace(self._submaps, poses=poses, earth=earth)

    def _deviations(self, hessian: Any) -> Deviations:
        tied = np.unique(self.ties["submap"])
        some = np.unique(tied[np.linspace(0, len(tied) - 1, _SAMPLES).astype(int)])
        unknowns = (6 * some[:, None] + np.arange(6)).ravel()
        variances = _marginal(_factorised(hessian), unknowns).diagonal().reshape(-1, 6)
        roll, pitch, yaw, east, north, up = np.median(abs(variances), axis=0).tolist()
        return Deviations(
            *map(math.sqrt, ((east + north) / 2, up, yaw, max(roll, pitch, self._least_tilt**2)))
        )

    def _misses(self, poses: np.ndarray) -> np.ndarray:
        poses = poses[self.ties["submap"], :3]
        turned = np.einsum("nij,nj->ni", poses[:, :, :3], self.ties["point"])
        return turned + poses[:, :, 3] - self._targets

    def _errors(self, rest: np.ndarray) -> np.ndarray:
        return rest[self._common] * self.ties["common"][:, AXES] + rest[self._slow]

    def _tilts(self, poses: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", poses[self._tied, :3, :3], self._ups) - _Z

    def _of_fixes(
        self, misses: np.ndarray, weights: np.ndarray, prior: Any, rest: np.ndarray
    ) -> float:
        return float(weights @ misses**2 + np.sum((prior @ rest) ** 2)) / 2

    def _medians(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Of each column. The last is vertical, and counts only where there is a height."""
        high = rows[self.has_height[rows]]
        vertical = np.median(values[high, -1]) if len(high) else 0.0
        return np.append(np.median(values[rows, :-1], axis=0), vertical)

    def _squared(self) -> np.ndarray:
        """(N, 2) how far each fix is from the map, but for its run's common error."""
        common = self._rest[self._common] * self.ties["common"][:, AXES]
        east, north, up = (self._misses(self._poses) + common).T ** 2
        return np.column_stack([east + north, up * self.has_height])

    def _scatter(self, squared: np.ndarray) -> np.ndarray:
        ties = self.ties
        ratios = squared / (ties["white"] ** 2 + ties["slow"] ** 2 + ties["slack"][:, None] ** 2)
        for rows in self._runs:
            ratios[rows] = self._medians(ratios, rows) / _MEDIANS
        return np.sqrt(ratios)

    def _excess(self) -> np.ndarray:
        """A jump is judged by the run's median miss, which noise learnt from jumps cannot widen."""
        ties, squared = self.ties, self._squared()
        usual = self._scatter(squared).clip(max=1) ** 2 * (ties["white"] ** 2 + ties["slow"] ** 2)
        usual += ties["slack"][:, None] ** 2 + _LEAST_ERROR**2
        excess = (squared - _JUMP**2 * usual).clip(0)
        excess[:, 1] = excess.max(axis=1)
        for column in excess.T:  # jumps in a row share their error
            rows = np.cumsum(np.diff(column > 0, prepend=False))
            column *= (np.bincount(rows)[rows] / _WITNESSES).clip(1)
        return excess

    def _prior(self, ties: np.ndarray) -> Any:
        """For the slow error b with deviation s: (b' / s' - k b / s) / sqrt(1 - k^2).

        k = exp(-dt / seconds), and less where s changes: the receiver is then in another mode.
        """
        knots, first = ties[self._knots], 6 * len(self._poses)
        sigmas = knots["slow"][:, AXES].astype(float)
        before, seconds = np.roll(sigmas, 1, axis=0), np.diff(knots["stamp"], prepend=0).clip(0.1)
        kept = np.exp(-seconds / knots["seconds"]) * ~self._begins_run
        kept = kept[:, None] * np.minimum(sigmas / before, before / sigmas) ** 2
        fresh = np.sqrt(1 - kept**2)
        common = self._rest[_CALIBRATION.stop : self._slow[0, 0]]
        own = np.r_[np.ones(_CALIBRATION.stop), (1 + common**2 / _WITNESSES) ** -0.5]
        diagonal = np.append(own, 1 / (sigmas * fresh))
        below = np.append(np.zeros_like(own), -kept / (before * fresh))
        columns = first + np.arange(len(diagonal))[:, None] + (-3, 0)
        return _rows(np.column_stack([below, diagonal]), columns, first + len(diagonal))


def optimised(
    submaps: SubmapCollection,
    more: Callable[[np.ndarray], Term] | None = None,
    iterations: int = ITERATIONS,
) -> SubmapCollection:
    """At the poses that suit the edges best, and the fixes if there are any."""
    if submaps.earth:
        return Fit(submaps).solved(more, iterations)
    graph = PoseGraph(submaps.edges, submaps.voxel, submaps.verticals)
    return replace(submaps, poses=graph.optimised(submaps.poses, more, iterations))


def _ups(submaps: SubmapCollection) -> tuple[np.ndarray, np.ndarray, float]:
    """Some submaps, which way is up in each, and the deviation of their mean.

    Without an IMU, the robot is taken to be upright on average.
    """
    assert submaps.earth
    known = {index: each for index, each in enumerate(submaps.verticals) if each}
    if known and not submaps.earth.planar:
        ups, sigma = [each.up for each in known.values()], min(v.sigma for v in known.values())
        return np.array(list(known)), np.array(ups), math.hypot(sigma, _LEVEL_BY_IMU)
    ties = submaps.earth.ties
    tied, owners = np.unique(ties["submap"], return_inverse=True)
    sums = np.column_stack([np.bincount(owners, axis) for axis in ties["up"].T])
    lengths = np.linalg.norm(sums, axis=1, keepdims=True).clip(1e-9)
    return tied, sums / lengths, _FLAT if submaps.earth.planar else _LEVEL


def _swings(arms: np.ndarray) -> np.ndarray:
    """(N, 3, 3) how the end of each arm moves with a rotation vector."""
    return np.cross(arms[:, None], np.eye(3))


def _rows(values: np.ndarray, columns: np.ndarray, size: int) -> Any:
    """A sparse matrix with a row for each vector along the last axis."""
    columns, width = np.broadcast_to(columns, values.shape), values.shape[-1]
    starts = np.arange(0, values.size + 1, width)
    return sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (len(starts) - 1, size))


def _factorised(hessian: Any) -> Any:
    return sparse.linalg.splu(hessian.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)


def _marginal(factors: Any, unknowns: np.ndarray) -> np.ndarray:
    units = np.zeros((factors.shape[0], len(unknowns)))
    units[unknowns, np.arange(len(unknowns))] = 1
    return np.asarray(factors.solve(units)[unknowns])
