"""The sets in a form that has forgotten their order, their unit and where their origin was."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import in_parallel

_BULK = 10.0  # in median distances from the middle: points beyond are strays, and set no scale
_WILD = 1000.0  # times the distance that holds 9 in 10 points: beyond are codes for no return
_PLANAR_WITHIN = 1e-5  # of the radius: what float32 leaves of a plane
_FARTHEST = 1e9  # in radii: a point beyond is moved in to here, where float32 can square it
# Irrational, so that no lattice of points ties in the sort or lies on the walls of the cells.
_SKEW = np.array([math.sqrt(2) - 1, math.sqrt(3) - 1, math.sqrt(5) - 2]) / 8


class PointSet(NamedTuple):
    """Distinct points, about their own middle."""

    points: np.ndarray  # (N, 3)
    masses: np.ndarray  # of one point at each place: the mean, where there are duplicates
    copies: np.ndarray  # how many input rows each stands for
    point_of_row: np.ndarray  # for each input row; -1 if it was NaN, wild or had no mass


@dataclass(frozen=True, eq=False)
class Scene:
    """Sets in a canonical order, turned as at the start, in a unit that makes their radius 1."""

    sets: list[PointSet]
    start: np.ndarray  # (L, 4, 4) shifts alone
    inputs: list[int]  # the place of each set among the inputs
    dims: int  # 2 also for 3D sets that all lie in one plane
    unit: float
    _axes: np.ndarray  # the scene's, as columns in the common frame
    _origin: np.ndarray
    _initial: np.ndarray  # in the inputs' order and dimension

    def input_poses(self, poses: np.ndarray) -> np.ndarray:
        """T_common_input in the inputs' order, the first as it started."""
        motions = poses @ np.linalg.inv(self.start)
        motions = (np.linalg.inv(motions[self.inputs.index(0)]) @ motions)[np.argsort(self.inputs)]
        turns = self._axes @ motions[:, :3, :3] @ self._axes.T
        shifts = self.unit * motions[:, :3, 3] @ self._axes.T + (np.eye(3) - turns) @ self._origin
        result, dims = self._initial.copy(), self._initial.shape[1] - 1
        result[1:, :dims] = turns[1:, :dims, :dims] @ self._initial[1:, :dims]
        result[1:, :dims, dims] += shifts[1:, :dims]
        return result


def make_scene(
    sets: Sequence[np.ndarray], masses: Sequence[np.ndarray], initial: np.ndarray
) -> Scene:
    """From checked inputs, 2D or 3D."""
    dims = sets[0].shape[1]
    largest = max(mass.max() for mass in masses)
    parts = in_parallel(lambda i: _centred(sets[i], masses[i] / largest, initial[i]), len(sets))
    unit = float(np.median([radius for *_, radius in parts if radius > 0] or [1.0]))

    def rank(i: int) -> tuple[float, ...]:
        own, middle, radius = parts[i]
        return -len(own.points), round(radius / unit, 4), *middle, *own.points[0]

    inputs = sorted(range(len(sets)), key=rank)
    origin = parts[inputs[0]][1]
    middles = np.array([parts[i][1] - origin for i in inputs]) / unit
    owns = [parts[i][0] for i in inputs]
    clouds = [np.clip(own.points / unit, -_FARTHEST, _FARTHEST) for own in owns]
    axes = np.eye(3)
    if dims == 3 and (plane := _common_plane(clouds, middles)) is not None:
        axes, dims = plane, 2
    kept = np.arange(3) < dims
    start = np.tile(np.eye(4), (len(sets), 1, 1))
    start[:, :3, 3] = (np.clip(middles, -_FARTHEST, _FARTHEST) @ axes - _SKEW) * kept
    mean_mass = np.concatenate([own.masses for own in owns]).mean()
    owns = [
        own._replace(points=(points @ axes + _SKEW) * kept, masses=own.masses / mean_mass)
        for own, points in zip(owns, clouds, strict=True)
    ]
    return Scene(owns, start, inputs, dims, unit, axes, origin, initial)


def _centred(
    points: np.ndarray, masses: np.ndarray, pose: np.ndarray
) -> tuple[PointSet, np.ndarray, float]:
    """A set under its starting pose and about its middle, that middle, and its RMS radius."""
    dims, rows = points.shape[1], np.flatnonzero(masses > 0)
    point_of_row = np.full(len(points), -1)
    points = points[rows]
    median = np.median(points, axis=0)
    points -= median
    distances = np.abs(points).max(1)
    if (usual := np.quantile(distances, 0.9, method="lower")) > 0:
        points, rows = (each[distances <= _WILD * usual] for each in (points, rows))
    order = np.argsort(sum(points[:, axis] * _SKEW[axis] for axis in range(dims)))
    points, rows = points[order], rows[order]
    is_new = np.append(True, (points[1:] != points[:-1]).any(1))
    places = point_of_row[rows] = np.cumsum(is_new) - 1
    copies = np.bincount(places)
    turned = np.zeros((len(copies), 3))
    turned[:, :dims] = points[is_new] @ pose[:dims, :dims].T
    distances = np.linalg.norm(turned, axis=1)
    bulk = turned[distances <= _BULK * np.median(distances)]
    middle = bulk.mean(0)
    turned -= middle
    radius = math.sqrt(((bulk - middle) ** 2).sum(1).mean())
    middle[:dims] += pose[:dims, :dims] @ median + pose[:dims, dims]
    mean_masses = np.bincount(places, masses[rows]) / copies
    return PointSet(turned, mean_masses, copies, point_of_row), middle, radius


def _common_plane(clouds: Sequence[np.ndarray], middles: np.ndarray) -> np.ndarray | None:
    """Axes whose z is normal to a plane that holds every point. Planar scans often come in 3D."""
    placed = [points + middle for points, middle in zip(clouds, middles, strict=True)]
    axes = np.eye(3)
    if any(np.abs(points[:, 2]).max() > _PLANAR_WITHIN for points in placed):
        axes = np.linalg.eigh(sum(points.T @ points for points in placed))[1][:, ::-1]
        # The solver's choice of signs must not reach the result.
        axes = axes * np.where(_SKEW @ axes < 0, -1, 1)
        axes[:, 2] = np.cross(axes[:, 0], axes[:, 1])
    flat = all(np.abs(points @ axes[:, 2]).max() <= _PLANAR_WITHIN for points in placed)
    return axes if flat else None
