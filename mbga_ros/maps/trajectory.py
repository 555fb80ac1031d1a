"""The odometry's steps: how unsure a stretch of them is, and how it bends to meet a correction.

Step i is off by L_i (u_i + b) in the base frame, where L_i L_i^T is its covariance and u_i is unit
noise. The unit bias b is shared by all blind steps of a stretch, and is absent from the others:
wheels that run long or pull to one side do so all the way.
"""

import math

import numpy as np

from mbga_ros.core.kernels import kernel
from mbga_ros.core.poses import adjoint, inverse, moved, twist_between, twist_scale
from mbga_ros.maps.gaps import longest_step
from mbga_ros.maps.lengths import ARM, SUBMAP
from mbga_ros.records import PlacedScan

STEP = np.dtype(
    [
        ("stamp", np.float64),
        ("pose", np.float64, (4, 4)),
        ("covariance", np.float32, (6, 6)),
        ("wheels", np.float64, (3, 4)),  # NaN if there are none
        ("fit", np.float64),
        ("seconds", np.float64),
        ("listed", bool),
        ("degenerate", bool),
        ("lost", bool),
        ("begins_anew", bool),
    ],
    align=True,
)
# A scan of a parked robot, in a sixth of the room: the row of the step before it, and T_step_scan.
PARKED = np.dtype(
    [
        ("stamp", np.float64),
        ("step", np.int32),
        ("pose", np.float32, (3, 4)),
        ("fit", np.float32),
        ("seconds", np.float32),
        ("degenerate", bool),
        ("lost", bool),
    ]
)

_DRIFT = 0.1  # voxels over a submap's length: the least that any odometry is taken to drift
_LEAST_STEP = 1e-4  # of a submap's length; keeps a parked stretch's covariance invertible
_WILDEST = 10 * SUBMAP  # voxels; a step that is less sure says no less, and would ruin the sums
_ROUNDING = 1e-5  # of a float32 variance: a smaller pivot is noise, and would blow the factor up
_BENDS = 6  # Gauss-Newton rounds; a correction of 30 degrees needs four
_MET = 1e-4  # voxels


def step_of(scan: PlacedScan) -> tuple:
    """A scan's record, as a row of `STEP`."""
    flags = scan.listed, scan.degenerate, scan.lost, scan.begins_anew
    wheels = np.nan if scan.wheels is None else scan.wheels[:3]
    return scan.stamp, scan.pose, scan.covariance, wheels, scan.fit, scan.seconds, *flags


class TrajectoryLog:
    """Every scan so far. Rows never change, so other threads may keep `steps` and `parked`."""

    def __init__(self) -> None:
        self.steps, self.parked = np.empty(1024, STEP)[:0], np.empty(1024, PARKED)[:0]
        self.scans, self.stamp = 0, -math.inf  # their number, and the last one's
        self._covariance = np.zeros((6, 6))  # summed over the parked scans since the last step
        self._parked = self._blind = 0  # how many those are, and how many of them were blind
        self._listed = -math.inf, math.inf, False  # the last such scan's stamp, interval and `lost`

    def append(self, scan: PlacedScan, is_parked: bool = False) -> None:
        self.scans, self.stamp = self.scans + 1, scan.stamp
        is_eventful = scan.listed and self._is_eventful(scan)
        if is_parked and not is_eventful:
            self._park(scan)
            return
        self.steps = _appended(self.steps, step_of(scan))
        if self._parked:  # blind steps err alike, so their deviations add
            self.steps["covariance"][-1] += self._covariance * max(self._blind, 1)
            self._covariance, self._parked, self._blind = np.zeros((6, 6)), 0, 0

    def _is_eventful(self, scan: PlacedScan) -> bool:
        """Whether it ends a gap, or begins or ends a loss. A saved map keeps only the steps."""
        stamp, interval, was_lost = self._listed
        self._listed = scan.stamp, scan.stamp - stamp, scan.lost
        is_late = scan.stamp - stamp > longest_step(interval)
        return is_late or scan.begins_anew or scan.lost != was_lost

    def _park(self, scan: PlacedScan) -> None:
        self._covariance += scan.covariance
        self._parked, self._blind = self._parked + 1, self._blind + (scan.lost or scan.degenerate)
        if scan.listed:
            pose = inverse(self.steps["pose"][-1].copy()) @ scan.pose
            row = scan.stamp, len(self.steps) - 1, pose[:3], scan.fit, scan.seconds
            self.parked = _appended(self.parked, (*row, scan.degenerate, scan.lost))


def _appended(rows: np.ndarray, row: tuple) -> np.ndarray:
    """`rows` is a view of the start of a larger array, and so is the result."""
    room, count = rows.base, len(rows)
    assert room is not None
    if count == len(room):
        room = np.empty(2 * count, rows.dtype)
        room.view(np.uint8)[: rows.nbytes] = rows.view(np.uint8)
    room[count] = row
    return room[: count + 1]


def listed_scans(
    steps: np.ndarray, parked: np.ndarray, **columns: np.ndarray
) -> dict[str, np.ndarray]:
    """Columns that have a row for each step, with a row for each listed scan instead."""
    owners = np.concatenate([np.flatnonzero(steps["listed"]), parked["step"]])
    order = np.argsort(owners, kind="stable")
    rows = np.flatnonzero(order >= len(owners) - len(parked))
    result = {name: column[owners[order]] for name, column in columns.items()}
    for name in result.keys() & set(PARKED.names or ()) - {"pose"}:
        result[name][rows] = parked[name]
    if "pose" in result:
        poses = result["pose"]
        moved = poses[rows, :3, :3] @ parked["pose"]
        moved[:, :, 3] += poses[rows, :3, 3]
        poses[rows, :3] = moved
    return result


class Stretch:
    """The steps from one row of a trajectory log to a later one."""

    def __init__(self, steps: np.ndarray, voxel: float, planar: bool) -> None:
        self._poses = steps["pose"].copy()
        self._blind = (steps["lost"] | steps["degenerate"]).astype(np.float64)
        self._scale = twist_scale(ARM * voxel) / voxel
        free = np.array([0.0, 0, 1, 1, 1, 0]) if planar else np.ones(6)
        floor = (_DRIFT / self._scale) ** 2
        covariances = steps["covariance"].copy()
        sigmas = np.sqrt(np.abs(covariances.diagonal(axis1=1, axis2=2))) * np.roll(self._scale, 3)
        shrink = _WILDEST / np.maximum(sigmas, _WILDEST)
        covariances *= shrink[:, None] * shrink[:, :, None]
        self.roots = _roots(self._poses, covariances, free, floor, SUBMAP * voxel)  # each L

    def covariance(self, pivot: np.ndarray) -> np.ndarray:
        """Of the last pose if the first is held, as a twist about `pivot` in the odometry frame."""
        return _sensitivity(self._poses, self.roots, self._blind, pivot)[0]

    def bent(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The likeliest poses, given the corrections T_map_odom at the two ends."""
        poses, target = start @ self._poses, end @ self._poses[-1]
        errors = np.zeros((len(poses), 6))
        for _ in range(_BENDS):
            miss = twist_between(poses[-1], target)
            if np.abs(miss * self._scale).max() < _MET:
                break
            pivot = poses[-1, :3, 3].copy()
            covariance, gains, bias = _sensitivity(poses, self.roots, self._blind, pivot)
            pull = np.linalg.solve(covariance, miss + np.einsum("nij,nj->i", gains, errors))
            errors = pull @ gains + np.outer(self._blind, pull @ bias)
            poses = _retraced(self._poses, self.roots, errors, poses[0])
        return poses


@kernel
def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b for small matrices, where BLAS costs more to call than to do without."""
    result = np.zeros((a.shape[0], b.shape[1]))
    for row in range(a.shape[0]):
        for k in range(a.shape[1]):
            for column in range(b.shape[1]):
                result[row, column] += a[row, k] * b[k, column]
    return result


@kernel
def _roots(
    poses: np.ndarray, covariances: np.ndarray, free: np.ndarray, floor: np.ndarray, length: float
) -> np.ndarray:
    """Cholesky factors in twist order, of each covariance plus `floor` for every `length` moved."""
    roots = np.zeros((len(poses), 6, 6))
    for step in range(1, len(poses)):
        squared = 0.0
        for axis in range(3):
            squared += (poses[step, axis, 3] - poses[step - 1, axis, 3]) ** 2
        share = math.sqrt(squared) / length + _LEAST_STEP
        root = roots[step]
        for a in range(6):
            for b in range(a + 1):
                rest = own = covariances[step, (a + 3) % 6, (b + 3) % 6] * free[a] * free[b]
                for k in range(b):
                    rest -= root[a, k] * root[b, k]
                if a == b:
                    root[a, a] = math.sqrt(max(rest, _ROUNDING * own) + share * floor[a])
                else:
                    root[a, b] = rest / root[b, b]
    return roots


@kernel
def _sensitivity(
    poses: np.ndarray, roots: np.ndarray, blind: np.ndarray, pivot: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """sum G G^T + B B^T, each G = Ad(pose) L, and B = the sum of the blind steps' G."""
    covariance, gains, bias = np.zeros((6, 6)), np.empty_like(roots), np.zeros((6, 6))
    for step in range(len(poses)):
        frame = poses[step].copy()
        for axis in range(3):
            frame[axis, 3] -= pivot[axis]
        gain = product(adjoint(frame), roots[step])
        for a in range(6):
            for b in range(6):
                gains[step, a, b] = gain[a, b]
                bias[a, b] += blind[step] * gain[a, b]
                for k in range(6):
                    covariance[a, b] += gain[a, k] * gain[b, k]
    for a in range(6):
        for b in range(6):
            for k in range(6):
                covariance[a, b] += bias[a, k] * bias[b, k]
    return covariance, gains, bias


@kernel
def _retraced(
    poses: np.ndarray, roots: np.ndarray, errors: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The same steps from `start`, each followed by its twist L u in the base frame."""
    result, pose = np.empty_like(poses), start
    still, origin, twist = np.zeros((4, 4)), np.zeros(3), np.empty(6)
    for axis in range(4):
        still[axis, axis] = 1
    for step in range(len(poses)):
        if step:
            for a in range(6):
                twist[a] = 0
                for b in range(6):
                    twist[a] += roots[step, a, b] * errors[step, b]
            motion = product(inverse(poses[step - 1]), poses[step])
            pose = product(product(pose, motion), moved(still, twist, origin))
        for row in range(4):
            for column in range(4):
                result[step, row, column] = pose[row, column]
    return result
