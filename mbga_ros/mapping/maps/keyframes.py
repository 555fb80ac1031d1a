"""Keyframes: the few scans of a submap whose rays are kept."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mbga_ros.mapping.maps.lengths import ARM, REACH, SUBMAP
from mbga_ros.mapping.maps.range_images import RangeImage, RangeImages, range_image
from mbga_ros.mapping.records import PlacedScan

_TRAVEL, _TURN = SUBMAP / 10, math.radians(30)
_SECONDS = 1.0  # things come and go while the robot stands
_MOST = 32  # in a submap
_SEEDS, _MOST_RETURNS = 300, 5000  # about so many surfels are tried, among so many returns
_NEIGHBOURS = {2: 6, 3: 16}  # returns in a surfel, by dimension
_FLAT = 0.1  # its thickness over its width, as variances
_WIDEST = 6.0  # voxels, as a deviation


class Keyframe(NamedTuple):
    """Its frame has the base's axes, and the sensor at its origin."""

    stamp: float
    sensor: str
    pose: np.ndarray  # T_submap_keyframe
    image: RangeImage
    surfels: np.ndarray  # (N, 7) float32, bits of flat surface: centre, normal, and thickness
    run: int = 0  # later runs have greater numbers, and the present one has 0

    def moved(self, pose: np.ndarray) -> "Keyframe":
        return self._replace(pose=pose @ self.pose)


def keyframe_of(scan: PlacedScan, voxel: float, planar: bool) -> Keyframe:
    """Of a scan with points, in the odometry frame."""
    viewpoint, pose = scan.viewpoint, scan.pose.copy()
    pose[:3, 3] += pose[:3, :3] @ viewpoint
    points = scan.points - viewpoint.astype(np.float32)
    # A tilted sensor's field of view ends at another height on each bearing, as a skyline does.
    horizon = math.pi / 2 if scan.tilted else math.acos(np.clip(pose[2, 2], -1, 1))
    image = range_image(points, voxel, planar, horizon)
    return Keyframe(scan.stamp, scan.sensor, pose, image, _surfels(points, voxel, planar))


def _surfels(points: np.ndarray, voxel: float, planar: bool) -> np.ndarray:
    """Planes through the neighbours of a sample of the returns, facing the sensor."""
    dims = 2 if planar else 3
    points = points[np.einsum("ij,ij->i", points, points) < (REACH * voxel) ** 2, :dims]
    points = points[:: len(points) // _MOST_RETURNS | 1].astype(np.float64)
    if len(points) < _NEIGHBOURS[dims]:
        return np.empty((0, 7), np.float32)
    seeds = points[:: len(points) // _SEEDS | 1]
    tree = KDTree(points, compact_nodes=False, balanced_tree=False)
    groups = points[tree.query(seeds, _NEIGHBOURS[dims])[1]]
    centres = groups.mean(axis=1)
    groups -= centres[:, None]
    variances, axes = np.linalg.eigh(groups.transpose(0, 2, 1) @ groups / _NEIGHBOURS[dims])
    normals = axes[..., 0] * -np.sign(np.einsum("ij,ij->i", axes[..., 0], centres))[:, None]
    surfels = np.zeros((len(seeds), 7), np.float32)
    surfels[:, :dims], surfels[:, 3 : 3 + dims] = centres, normals
    surfels[:, 6] = np.sqrt(np.abs(variances[:, 0]))
    is_flat = variances[:, 0] < _FLAT * variances[:, 1]
    is_whole = variances[:, 1] > _FLAT * variances[:, -1]  # not one ring, which lies in any plane
    return surfels[is_flat & is_whole & (variances[:, -1] < (_WIDEST * voxel) ** 2)]


def is_due(last: PlacedScan | None, scan: PlacedScan, voxel: float) -> bool:
    """Whether a scan should be a keyframe, given its sensor's last."""
    if last is None or abs(scan.stamp - last.stamp) >= _SECONDS:
        return True
    travel = math.dist(last.pose[:3, 3], scan.pose[:3, 3]) / voxel
    cosine = (np.vdot(last.pose[:3, :3], scan.pose[:3, :3]) - 1) / 2
    return bool(travel >= _TRAVEL or cosine <= math.cos(_TURN))


def thinned(keyframes: Sequence[Keyframe], voxel: float) -> tuple[Keyframe, ...]:
    """As many as a submap keeps. Of the two that are most alike, the earlier goes."""
    if len(keyframes) <= _MOST:
        return tuple(keyframes)
    poses = np.array([each.pose for each in keyframes])
    places = np.c_[poses[:, :3, 3] / voxel, poses[:, :3, :3].reshape(-1, 9) * ARM / 4]
    gaps = np.linalg.norm(places[:, None] - places, axis=2).round()  # less than a voxel is jitter
    sensors = np.array([each.sensor for each in keyframes])
    gaps += SUBMAP * (sensors[:, None] != sensors)
    gaps[np.tril_indices(len(gaps))] = np.inf
    gone = set()
    for _ in range(len(keyframes) - _MOST):
        earlier = int(gaps.argmin()) // len(gaps)
        gaps[earlier] = gaps[:, earlier] = np.inf
        gone.add(earlier)
    return tuple(each for index, each in enumerate(keyframes) if index not in gone)


def images_of(keyframes: Sequence[Keyframe], voxel: float) -> RangeImages:
    """What they saw, from the frame that their poses are in."""
    poses = np.linalg.inv(np.reshape([each.pose for each in keyframes], (-1, 4, 4)))
    return RangeImages([each.image for each in keyframes], poses, voxel)
