"""One scan against the local map, in one compiled call: an iterated Kalman update.

It deskews the scan by the predicted path, associates its cells with the map's planes, and solves
for the path's knots. It associates again only if the scan has moved by a part of a cell.
"""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.cells import Cells
from mbga_ros.core.kernels import brief, kernel
from mbga_ros.core.poses import adjoint, cross, twist_scale
from mbga_ros.core.screened import Residuals, no_shadow
from mbga_ros.core.tree import TAG, Tree
from mbga_ros.odometry.filter.state import (
    KNOT,
    State,
    corrected,
    covariance_of,
    downdated,
    hermite,
    pose_at,
    pose_rows,
)
from mbga_ros.odometry.filter.sweeps import carried, change_between
from mbga_ros.odometry.residuals import (
    Rows,
    evidence_about,
    normal_equations,
    offset_after,
    planes_for,
    rows_of,
)
from mbga_ros.odometry.scan_tree import ScanPoints, cells_of, deskewed, sampled, sensor_sweep
from mbga_ros.registration.fitness import Fitness, fitness_of

_WIDEST = 0.45  # of the scan's radius: larger cells show no planes
_ASSOCIATIONS = 4  # on one level, at most
_REWEIGHTINGS = 3  # for each association; on the finest level each halves the kernel's scale
FIRM_PLANES = 15.0  # that face a direction: with fewer, the scan gets a closer look
_BY_CHANCE = 0.002  # of the cells face any direction: rings on two surfaces span a false plane
_SEAM = 1e-4  # seconds by which a sweep may reach past a knot, and not involve the next
# In sides of the level's cells:
_KERNEL_SCALE = 0.1  # twice that on the coarse levels
_HELD = 0.01  # the deviation of a free direction's correction
_SETTLED = 0.15  # a scan that has moved less needs no new association
_STALE = 0.5  # one that has moved more is summed into a tree anew
_CAPTURE = 0.8  # an error that a level takes care of


class Match(NamedTuple):
    """How a scan came to rest."""

    state: State
    pose: np.ndarray  # T_odom_body in the middle of the sweep
    fit: Fitness
    planes: float  # that face the weakest direction
    weakest: np.ndarray  # that direction, as a twist
    degenerate: bool  # a direction is free, or held by no more planes than chance gives
    detailed: bool  # it took a closer look, since few planes face some direction
    thickness: float  # of its planes


@brief
def error_of(state: State, scan: ScanPoints) -> float:
    """How far the scan's points may be from where they are predicted: three deviations."""
    own, scale = covariance_of(state, pose_rows(state, scan.last)), twist_scale(scan.radius)
    variance, column = 0.0, scan.mount_column
    for k in range(6):
        mount = state.covariance[column + k, column + k] if column >= 0 else 0.0
        variance = max(variance, (own[k, k] + mount) * scale[k] ** 2)
    return 3 * math.sqrt(variance)


@kernel
def track(prior: State, scan: ScanPoints, target: Tree, error: float, epoch: float) -> Match:
    """Match a scan whose points may be `error` away from the `prior`; if NaN, as that says.

    Unless `epoch` is NaN, the target was deskewed by the prior too, and moves with it: its tags
    are then seconds after the epoch.

    With twists y = J x of covariance C = J P J^T, the least of y^T C^-1 y / 2 and the residuals'
    energy is at y = C l, where (I + H C) l = H y - g. Then x = P J^T l. No step inverts P, which
    is singular for what a planar run cannot move.
    """
    middle, is_joint = (scan.first + scan.last) / 2, not math.isnan(epoch)
    pivot = pose_at(prior, middle)[:3, 3].copy()
    first_knot = 0 if is_joint else hermite(prior.knots, scan.first + _SEAM)[0]
    twists = _twists(prior, scan, first_knot)
    shared = twists @ prior.covariance
    covariance, count = shared @ twists.T, len(twists)
    pull, moves, state = np.zeros(count), np.zeros(count), prior

    reach = error_of(prior, scan) if math.isnan(error) else error
    reach, level = min(reach / _CAPTURE, _WIDEST * scan.radius / math.sqrt(2)), scan.level
    while scan.leaf * 2**level < reach:
        level += 1
    sweep = built = sensor_sweep(state, scan)
    some = sampled(scan)
    tree, rounds, detailed = deskewed(some, built), 0, False
    while True:
        side, is_finest = scan.leaf * 2**level, level == scan.level
        if not rounds:
            if is_finest and change_between(built, sweep, scan.radius)[1] > _STALE * side:
                built, tree = sweep, deskewed(some, sweep)
            detailed |= is_finest and scan.dims == 2  # a planar scan has few points to spare
            cut = cells_of(some, tree, level, detailed)
        centres = carried(
            change_between(built, sweep, scan.radius)[0], cut.centre, cut.tag, scan.stamp
        )
        cells = Cells(centres, cut.spread, cut.mass, cut.level, cut.tag)
        scale, sensor = _KERNEL_SCALE * side * (2 - is_finest), sweep.poses[len(sweep.poses) // 2]
        climbs = detailed and not rounds
        residuals, thickness = planes_for(target, no_shadow(), cells, sensor, scale, climbs)
        evidence = evidence_about(cells, residuals, sensor, pivot, scan.radius)
        if is_finest and not detailed and evidence.planes < FIRM_PLANES:
            if len(some.points) < len(scan.points):
                built, tree = sweep, deskewed(scan, sweep)
            some, rounds, detailed = scan, 0, True
            continue
        rows = rows_of(residuals, evidence.jacobians, scale, count // 6)
        _share_out(rows, prior.knots[first_knot:] - scan.stamp, cells.tag, scan.mount_column >= 0)
        for row in range(len(rows.offset)):  # back to the prior, from which the twists count
            rows.offset[row] += rows.offset[row] - offset_after(rows, row, moves)
        if is_joint:
            _share_with_target(rows, prior.knots - epoch, target, residuals)

        held = _holding(evidence.free, sensor[:3, 3] - pivot, scan, count)
        for _ in range(_REWEIGHTINGS):
            hessian, gradient = normal_equations(rows, moves, scale)
            system = (hessian + held) @ covariance + np.eye(count)
            pull = np.linalg.solve(system, hessian @ moves - gradient)
            moves, scale = covariance @ pull, scale / (1 + is_finest)
        state = corrected(prior, pull @ shared, prior.covariance)
        before, sweep, rounds = sweep, sensor_sweep(state, scan), rounds + 1
        if (
            change_between(before, sweep, scan.radius)[1] < _SETTLED * side
            or rounds == _ASSOCIATIONS
        ):
            if is_finest:
                break
            level, rounds = level - 1, 0

    system = hessian @ covariance + np.eye(count)
    gain = shared.T @ np.ascontiguousarray(np.linalg.solve(system, hessian))
    after = downdated(prior.covariance, gain, shared)
    state = State(state.knots, state.rates, state.path, state.errors, after)
    for row, cell in enumerate(rows.cell):
        squared = offset_after(rows, row, moves) ** 2
        residuals.robust_weight[cell] = 1 / (1 + squared / (rows.variance[row] + (2 * scale) ** 2))
    fit, pose = fitness_of(cells, residuals), pose_at(state, middle)
    is_free = evidence.free.size > 0 or evidence.planes < _BY_CHANCE * len(cells.mass)
    return Match(state, pose, fit, evidence.planes, evidence.weakest, is_free, detailed, thickness)


@brief
def _twists(state: State, scan: ScanPoints, first_knot: int) -> np.ndarray:
    """(6 T, N): the twists that move a scan, from the unknowns. The knots' are first; the last is
    its mount's, if that is unknown."""
    last_knot = hermite(state.knots, scan.last - _SEAM)[0] + 1
    count, column = KNOT * (max(last_knot, first_knot + 1) - first_knot + 1), scan.mount_column
    twists = np.zeros((count + 6 * (column >= 0), len(state.covariance)))
    for row in range(count):
        twists[row, len(state.errors) + KNOT * first_knot + row] = 1
    if column >= 0:
        frame = pose_at(state, (scan.first + scan.last) / 2)
        for a in range(3):
            frame[a, 3] = 0
            for b in range(3):
                frame[a, 3] += frame[a, b] * scan.mount[b, 3]
        by_mount = adjoint(frame)
        for a in range(6):
            for b in range(6):
                twists[count + a, column + b] = by_mount[a, b]
    return twists


@brief
def _holding(free: np.ndarray, arm: np.ndarray, scan: ScanPoints, count: int) -> np.ndarray:
    """A stiffness that keeps each twist from moving the scan in a free direction. The prediction
    is unsure there, so the least slant of that direction would let the others' noise in.

    Of a shift with a little turn, only the shift is held, or a fast turn would drag it along.
    """
    held, scale = np.zeros((count, count)), twist_scale(scan.radius)
    for column in range(free.shape[1]):
        dual = free[:, column] * scale**2 / (_HELD * scan.side)
        turning = ((free[:3, column] * scale[:3]) ** 2).sum()
        dual[:3] *= turning
        dual[3:] *= 1 - turning
        swing = cross((arm[0], arm[1], arm[2] * (scan.dims - 2)), (dual[3], dual[4], dual[5]))
        for k in range(3):
            dual[k] += swing[k]
        for a in range(count):
            for b in range(6):
                held[a, a - a % 6 + b] += dual[a % 6] * dual[b]
    return held


@brief
def _share_out(rows: Rows, knots: np.ndarray, times: np.ndarray, has_mount: bool) -> None:
    """How much each twist moves each cell."""
    knots = knots[: rows.shares.shape[1] // 2]
    for row, cell in enumerate(rows.cell):
        knot, weights = hermite(knots, times[cell])
        for part in range(4):
            rows.shares[row, 2 * knot + part] = weights[part]
        if has_mount:
            rows.shares[row, -1] = 1


@brief
def _share_with_target(rows: Rows, knots: np.ndarray, target: Tree, residuals: Residuals) -> None:
    """Less how much it moves the cell's plane, by the mean time of the mass that forms that."""
    knots = knots[: rows.shares.shape[1] // 2]
    for row, cell in enumerate(rows.cell):
        time = 0.0
        for corner in range(8):
            if residuals.source[cell, corner] < 0:
                break
            time += (
                residuals.share[cell, corner] * target.moments[residuals.source[cell, corner], TAG]
            )
        knot, weights = hermite(knots, time)
        for part in range(4):
            rows.shares[row, 2 * knot + part] -= weights[part]
