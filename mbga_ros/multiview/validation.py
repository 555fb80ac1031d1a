"""Checks of what `align` is given. Each failure names the set, the cause and the cure."""

import math
from collections.abc import Sequence
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np

from mbga_ros.errors import MbgaError

FEWEST_POINTS = 3
_LARGEST_COORDINATE = 1e100  # squares of more would overflow
_RIGID_WITHIN = 2e-3  # a rotation typed with three decimals passes; a scale of 1.002 does not


def check_choice(what: str, value: Any, choices: Sequence[str]) -> str:
    """One of `choices`, in any case."""
    word = str(value).strip().lower()
    if word not in choices:
        close = get_close_matches(word, choices, 1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise MbgaError(f"{what} cannot be {value!r}. {hint}Choose from {', '.join(choices)}")
    return word


def check_positive(what: str, value: Any) -> float:
    """A finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise MbgaError(f"{what} must be a finite number above 0, not {value!r}")
    return float(value)


def check_sets(point_sets: Any, names: Sequence[str] | None) -> tuple[list[np.ndarray], list[str]]:
    """The sets as float64, and the name of each for messages."""
    given = _listed(point_sets, "the point sets")
    names = [f"set {i}" for i in range(len(given))] if names is None else list(map(str, names))
    if len(names) != len(given):
        raise MbgaError(f"there are {len(names)} names for {len(given)} sets. Give one for each")
    if len(given) < 2:
        only = f"only {names[0]}" if given else "none"
        raise MbgaError(f"at least two point sets are needed, but there is {only}. Give another")
    sets = [_numbers(points, name) for points, name in zip(given, names, strict=True)]
    for points, name in zip(sets, names, strict=True):
        if points.ndim != 2 or points.shape[1] not in (2, 3):
            raise MbgaError(f"{name} has the shape {points.shape}. Give an (N, 2) or (N, 3) array")
        if points.shape[1] != sets[0].shape[1]:
            raise MbgaError(
                f"{name} is {points.shape[1]}D but {names[0]} is {sets[0].shape[1]}D. "
                "Give sets of the same dimension"
            )
        finite = np.isfinite(points).all(1)
        if finite.sum() < FEWEST_POINTS:
            raise MbgaError(
                f"{name} has too few points: {finite.sum()} finite, where a pose needs at least "
                f"{FEWEST_POINTS}. Leave it out"
            )
        if np.abs(points[finite]).max() > _LARGEST_COORDINATE:
            raise MbgaError(f"{name} has coordinates over {_LARGEST_COORDINATE:g}. Remove them")
    return sets, names


def check_poses(poses: Any, dims: int, names: Sequence[str]) -> np.ndarray:
    """(L, D+1, D+1) rigid poses. Rotations that were rounded are made exact."""
    result = np.tile(np.eye(dims + 1), (len(names), 1, 1))
    if poses is None:
        return result
    given = _one_for_each(poses, names, "starting poses")
    for pose, matrix, name in zip(result, given, names, strict=True):
        what = f"the starting pose of {name}"
        matrix = _numbers(matrix, what)
        if matrix.shape not in ((dims, dims + 1), (dims + 1, dims + 1)):
            raise MbgaError(
                f"{what} has the shape {matrix.shape}, but the points are {dims}D. "
                f"Give {dims}x{dims + 1} or {dims + 1}x{dims + 1} matrices"
            )
        if not (np.abs(matrix) <= _LARGEST_COORDINATE).all():
            raise MbgaError(f"{what} is not rigid: it holds NaN or infinity. Give finite numbers")
        pose[:dims] = matrix[:dims]
        left, stretches, right = np.linalg.svd(pose[:dims, :dims])
        stretch = np.abs(stretches - 1).max()
        if stretch > _RIGID_WITHIN or np.linalg.det(left @ right) < 0:
            fault = "scales or shears" if stretch > _RIGID_WITHIN else "mirrors"
            raise MbgaError(
                f"{what} is not rigid: it {fault}. Give a rotation and a translation, row by row"
            )
        if not np.allclose(matrix[dims:], pose[dims : len(matrix)], atol=1e-6):
            raise MbgaError(
                f"{what} is not rigid: its last row is not {'0 ' * dims}1. It may be transposed"
            )
        if stretch > 1e-14:
            pose[:dims, :dims] = left @ right
    return result


def check_masses(masses: Any, sets: Sequence[np.ndarray], names: Sequence[str]) -> list[np.ndarray]:
    """A mass for each point; zero for one that is NaN or infinite. None stands for ones."""
    given = [None] * len(sets) if masses is None else _one_for_each(masses, names, "mass arrays")
    result = []
    for values, points, name in zip(given, sets, names, strict=True):
        mass = np.ones(len(points)) if values is None else _numbers(values, f"{name}'s masses")
        if mass.shape != (len(points),):
            raise MbgaError(
                f"{name} has {len(points)} points, but masses of the shape {mass.shape}. "
                "Give one mass for each point"
            )
        mass = np.where(np.isfinite(points).all(1), mass, 0.0)
        if (bad := np.flatnonzero(~np.isfinite(mass) | (mass < 0))).size:
            fault = "negative" if mass[bad[0]] < 0 else "non-finite"
            raise MbgaError(
                f"{name} has a {fault} mass, {mass[bad[0]]:g} in row {bad[0]}. "
                "Give finite masses of 0 or more"
            )
        if np.count_nonzero(mass) < FEWEST_POINTS:
            raise MbgaError(
                f"{name} has too few points with a mass above 0: {np.count_nonzero(mass)}. "
                f"Give mass to at least {FEWEST_POINTS}"
            )
        result.append(mass)
    return result


def check_matches(matches: Any, masses: Sequence[np.ndarray], names: Sequence[str]) -> np.ndarray:
    """(M, L) rows of points that have mass."""
    rows = _numbers([] if matches is None else matches, "the matches")
    if rows.size == 0:
        return np.empty((0, len(names)), np.int64)
    rows = np.atleast_2d(rows)
    if rows.shape[1:] != (len(names),):
        raise MbgaError(
            f"the matches have the shape {rows.shape}, but there are {len(names)} sets. "
            "Give a row for each match, with a point's index for each set"
        )
    for column, mass, name in zip(rows.T, masses, names, strict=True):
        inside = (column >= 0) & (column < len(mass)) & (column == np.floor(column))
        if (bad := np.flatnonzero(~inside)).size:
            raise MbgaError(
                f"match {bad[0] + 1} is out of range: it gives {column[bad[0]]:.15g} for {name}. "
                f"Give a whole number from 0 to {len(mass) - 1}"
            )
        if (bad := np.flatnonzero(mass[column.astype(np.int64)] == 0)).size:
            raise MbgaError(
                f"match {bad[0] + 1} names point {column[bad[0]]:.0f} of {name}, which is NaN or "
                "has no mass. Choose another point"
            )
    return rows.astype(np.int64)


def _listed(values: Any, what: str) -> list[Any]:
    try:
        return list(values)
    except TypeError as error:
        raise MbgaError(f"{what} must be a list of arrays, not {type(values).__name__}") from error


def _one_for_each(values: Any, names: Sequence[str], what: str) -> list[Any]:
    given = _listed(values, f"the {what}")
    if len(given) != len(names):
        raise MbgaError(f"there are {len(given)} {what} for {len(names)} sets. Give one for each")
    return given


def _numbers(values: Any, what: str) -> np.ndarray:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiubO":
            raise TypeError(array.dtype)
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise MbgaError(
            f"{what} must be an array of real numbers, in rows of one length"
        ) from error
