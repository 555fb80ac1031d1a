"""Point sets with known poses: the paper's disturbed copies, and views of an object."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mbga_ros.simulation.sensors import DepthCamera
from mbga_ros.simulation.world import Solid, World, box, cylinder, sphere

PAPER_POINTS = 5045
_TURNS_DEGREES = (0.0, 12.0, 24.0)
_SHIFT = 0.1  # of the frame's radius
_ALOFT = 100.0  # metres: the object floats out of range of the ground


class Copies(NamedTuple):
    """Three moved copies of some points."""

    sets: list[np.ndarray]  # with points removed, outliers added and rows shuffled
    whole: list[np.ndarray]  # the true points of each, row for row the same point
    rows: np.ndarray  # (N, 3) where each true point is in each set, or -1

    def error(self, poses: np.ndarray) -> float:
        """e3D: the mean of |T_i Y_i - T_j Y_j| / |T_i Y_i|, in the first copy's frame."""
        placed = _placed(np.linalg.inv(poses[0]) @ poses, self.whole)
        pairs = combinations(placed, 2)
        return float(np.mean([np.linalg.norm(a - b) / np.linalg.norm(a) for a, b in pairs]))


def disturbed_copies(
    frame: np.ndarray,
    seed: int,
    outliers: float = 0.0,
    removed: float = 0.0,
    count: int = PAPER_POINTS,
) -> Copies:
    """The paper's experiment on `count` points of a centred frame; shares are of `count`."""
    random, dims = np.random.default_rng(seed), frame.shape[1]
    radius = float(np.linalg.norm(frame, axis=1).max())
    points = frame[random.choice(len(frame), count, replace=False)].astype(float)
    sets, whole, rows = [], [], np.full((count, len(_TURNS_DEGREES)), -1)
    for copy, degrees in enumerate(_TURNS_DEGREES):
        pose = random_pose(random, degrees, _SHIFT * radius if copy else 0.0, dims)
        whole += _placed(pose[None], [points])
        kept = random.permutation(count)[round(removed * count) :]
        extra = round(outliers * count)
        ball = _directions(random, extra, dims) * random.random((extra, 1)) ** (1 / dims)
        order = random.permutation(len(kept) + extra)
        sets.append(np.vstack([whole[-1][kept], whole[-1].mean(0) + radius * ball])[order])
        rows[kept, copy] = np.argsort(order)[: len(kept)]
    return Copies(sets, whole, rows)


def random_pose(random: np.random.Generator, degrees: float, shift: float, dims: int) -> np.ndarray:
    """A turn by exactly this angle and a shift by exactly this length, in random directions."""
    axis = _directions(random, 1, 3)[0] if dims == 3 else np.array([0, 0, random.choice([-1, 1])])
    pose = np.eye(dims + 1)
    pose[:dims, :dims] = Rotation.from_rotvec(np.radians(degrees) * axis).as_matrix()[:dims, :dims]
    pose[:dims, dims] = shift * _directions(random, 1, dims)[0]
    return pose


def disturbed_poses(
    sets: list[np.ndarray], truth: np.ndarray, seed: int, degrees: float, shift: float
) -> np.ndarray:
    """Each 3D set's pose after a `random_pose` about its centroid."""
    random, poses = np.random.default_rng(seed), truth.copy()
    for points, pose in zip(sets, poses, strict=True):
        error, middle = random_pose(random, degrees, shift, 3), points.mean(0)
        error[:3, 3] += middle - error[:3, :3] @ middle
        pose[:] = pose @ error
    return poses


def ring_of_views(
    seed: int,
    views: int = 15,
    noise: float = 0.001,
    pixels: int = 140,
    arc: float = 360.0,
    slender: bool = False,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Depth images from all round a lumpy object about 1 m across, and each T_object_view.

    A view's frame has the camera's axes and the object's middle as its origin, as on a turntable.
    A `slender` object is harder: its two flanks are close, and meet only in views from its ends.
    """
    random = np.random.default_rng(seed)
    solids = _serpent(random) if slender else _lump(random)
    world, distance = World(solids), 2.0
    rays = DepthCamera(rings=pixels, columns=pixels, view_degrees=32.0).directions
    sets, poses = [], np.tile(np.eye(4), (views, 1, 1))
    for view, pose in enumerate(poses):
        angles = (-110.0, arc * view / views)
        pose[:3, :3] = Rotation.from_euler("xz", angles, degrees=True).as_matrix()
        camera = pose.copy()
        camera[:3, 3] = (0.0, 0.0, _ALOFT) - distance * pose[:3, 2]
        ranges = world.cast(np.tile(camera, (pixels, 1, 1)), np.zeros(pixels), rays, 4.0)[0]
        hit = np.isfinite(ranges) & (ranges > 0)
        ranges = ranges[hit] + random.normal(0.0, noise, hit.sum())
        sets.append(rays[hit] * ranges[:, None] - (0.0, 0.0, distance))
    return sets, poses


def _lump(random: np.random.Generator) -> list[Solid]:
    solids = [sphere(0.0, 0.0, _ALOFT, 0.25)]
    for x, y, z in 0.27 * _directions(random, 4, 3):
        solids.append(sphere(x, y, _ALOFT + z, random.uniform(0.08, 0.18)))
    for x, y, z in 0.25 * _directions(random, 4, 3):
        length, width, height = random.uniform(0.12, 0.35, 3)
        yaw = random.uniform(0, np.pi)
        solids.append(box(x, y, (length, width, height), yaw, _ALOFT + z - height / 2))
    for x, y, z in 0.27 * _directions(random, 2, 3):
        solids.append(cylinder(x, y, random.uniform(0.04, 0.1), 0.4, _ALOFT + z - 0.2))
    return solids


def _serpent(random: np.random.Generator) -> list[Solid]:
    """A winding, knobbly tube that stands on edge."""
    along, (first, second) = np.linspace(-1, 1, 90), random.uniform(0, 2 * np.pi, 2)
    spine = np.column_stack(
        [
            0.42 * along + 0.07 * np.sin(12 * along + 2 * first),
            0.06 * np.sin(4 * along + second),
            _ALOFT + 0.2 * np.sin(6 * along + first),
        ]
    )
    girths = 0.065 - 0.03 * along**2
    rows = random.integers(len(spine), size=120)
    knobs = spine[rows] + girths[rows, None] * _directions(random, len(rows), 3)
    sizes = np.append(girths, random.uniform(0.01, 0.03, len(rows)))
    return [
        sphere(x, y, z, size)
        for (x, y, z), size in zip(np.vstack([spine, knobs]), sizes, strict=True)
    ]


def point_error(sets: list[np.ndarray], poses: np.ndarray, truth: np.ndarray) -> float:
    """The RMS distance of the points from their true places, after one rigid fit of the whole."""
    found, true = np.vstack(_placed(poses, sets)), np.vstack(_placed(truth, sets))
    found, true = found - found.mean(0), true - true.mean(0)
    left, _, right = np.linalg.svd(found.T @ true)
    left[:, -1] *= np.linalg.det(left @ right)
    return float(np.sqrt(((found @ left @ right - true) ** 2).sum(1).mean()))


def _placed(poses: np.ndarray, sets: list[np.ndarray]) -> list[np.ndarray]:
    return [p @ T[:-1, :-1].T + T[:-1, -1] for T, p in zip(poses, sets, strict=True)]


def _directions(random: np.random.Generator, count: int, dims: int) -> np.ndarray:
    vectors = random.normal(size=(count, dims))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
