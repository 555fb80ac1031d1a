"""Keyframes: the few scans of a submap whose rays are kept."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mbga_ros.core.poses import inverse
from mbga_ros.mapping.maps.lengths import ARM, SUBMAP
from mbga_ros.mapping.maps.range_images import RangeImage, RangeImages, range_image
from mbga_ros.mapping.records import PlacedScan

_TRAVEL, _TURN = SUBMAP / 10, math.radians(30)
_SECONDS = 1.0  # things come and go while the robot stands
_MOST = 32  # in a submap


class Keyframe(NamedTuple):
    """Its frame has the base's axes, and the sensor at its origin."""

    stamp: float
    sensor: str
    pose: np.ndarray  # T_submap_keyframe
    image: RangeImage

    def moved(self, pose: np.ndarray) -> "Keyframe":
        return self._replace(pose=pose @ self.pose)


def keyframe_of(scan: PlacedScan, voxel: float, planar: bool) -> Keyframe:
    """Of a scan with points, in the odometry frame."""
    viewpoint, pose = scan.viewpoint, scan.pose.copy()
    pose[:3, 3] += pose[:3, :3] @ viewpoint
    points = scan.points - viewpoint.astype(np.float32)
    return Keyframe(scan.stamp, scan.sensor, pose, range_image(points, voxel, planar))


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
    poses = np.array([inverse(each.pose) for each in keyframes]).reshape(-1, 4, 4)
    return RangeImages([each.image for each in keyframes], poses, voxel)
