"""The scans in the window: their mass follows the spline until they leave for the anchored map."""

from dataclasses import dataclass, field

import numpy as np

from mbga_ros.core.poses import inverse
from mbga_ros.mapping.estimator.smoother import Window
from mbga_ros.mapping.estimator.spline import Sweep, change_between
from mbga_ros.mapping.odometry.deskew import LEAF_VOXELS, LEVELS, Layout, deskew
from mbga_ros.mapping.odometry.local_map import Insertion, LocalMap
from mbga_ros.mapping.odometry.sensors import Sensor
from mbga_ros.mapping.preprocess.downsampling import DownsampledScan
from mbga_ros.mapping.preprocess.resolution import Resolution

# In finest cells:
_STILL = 0.01  # a scan that has moved less is left where it is
_RELAY = 0.5  # one that has moved more is laid out anew
_SPARE_KNOTS = 2  # beyond one a scan: with several sensors, they let a scan arrive late
_KNOTS_A_SCAN = 2  # at most
_OVERHANG = 0.05  # of a period: a sweep may begin this long before the first knot


@dataclass(eq=False)
class ActiveScan:
    """A scan in the window."""

    sensor: Sensor
    layout: Layout
    # Of the twist from the last scan, in the odometry frame.
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((6, 6)))
    fit: float = 1.0  # the first scan is its own map
    degenerate: bool = False
    lost: bool = False
    seconds: float = 0.0
    deposit: Insertion | None = None
    placed: Sweep | None = None  # where the deposit has it

    @property
    def scan(self) -> DownsampledScan:
        return self.layout.scan


@dataclass(frozen=True, eq=False)
class FinishedScan:
    """A scan with its final place."""

    member: ActiveScan
    pose: np.ndarray  # T_odom_body at its stamp
    sweep: Sweep  # the sensor, seen from that pose
    fused: bool  # its points belong in the map


class ActiveScans:
    """The newest `size` scans of each sensor, and the field that holds their mass and the map's."""

    def __init__(self, scale: Resolution, size: int) -> None:
        self._scale, self._size = scale, size
        self.present: list[ActiveScan] = []
        self.departed: list[FinishedScan] = []  # for the caller to take
        self.forget()

    def forget(self) -> None:
        """Start an empty field, with no members."""
        self.present = []
        leaf = LEAF_VOXELS[self._scale.dims] * self._scale.voxel
        most_knots = self._size + _SPARE_KNOTS + _KNOTS_A_SCAN
        self.field = LocalMap(leaf, LEVELS, self._scale.dims, most_knots)

    def admit(self, member: ActiveScan, window: Window, attracts: bool) -> None:
        """Add an aligned scan. If it `attracts`, later scans associate its mass."""
        self.present.append(member)
        if attracts:
            self._deposit(member, window)

    def follow(self, window: Window) -> None:
        """Bring each member's mass to where the window now has it."""
        for member in self.present:
            self._follow(member, window)

    def make_room(self, window: Window, sensor: Sensor, alone: bool) -> None:
        """Let old scans and their knots leave, before a new scan of `sensor`."""
        while sum(member.sensor is sensor for member in self.present) >= self._size:
            self._release(window)
        while len(window.spline.times) > 2:
            second = window.spline.times[1] - _OVERHANG * sensor.period
            is_crowded = len(window.spline.times) > self._size + _SPARE_KNOTS
            if not is_crowded and (not alone or self._begins_before(second)):
                break
            while self._begins_before(second):
                self._release(window)
            window.marginalise_knot()

    def flush(self, window: Window) -> None:
        """Let every member leave."""
        while self.present:
            self._release(window)

    def departure(self, member: ActiveScan, window: Window) -> FinishedScan:
        """A member as it would leave now."""
        pose, (first, last, poses) = window.pose(member.scan.stamp), window.sweep(member.scan)
        fused = not member.lost and member.sensor.adds_to_map(pose, self._scale.voxel)
        return FinishedScan(member, pose, Sweep(first, last, inverse(pose) @ poses), fused)

    def _begins_before(self, time: float) -> bool:
        return any(member.scan.first < time for member in self.present)

    def _deposit(self, member: ActiveScan, window: Window) -> None:
        layout, knots = member.layout, window.spline.times
        member.deposit = self.field.deposit(
            layout.tree, layout.scan.stamp, knots, window.first_knot
        )
        member.placed = layout.sweep

    def _follow(self, member: ActiveScan, window: Window) -> None:
        if member.deposit is None or member.placed is None:
            return
        sweep = window.sweep(member.scan)
        if (
            change_between(member.placed, sweep, member.scan.radius)[1]
            < _STILL * member.layout.side
        ):
            return
        change, distance = member.layout.change_to(sweep)
        if distance > _RELAY:
            self.field.withdraw(member.deposit)
            member.layout = deskew(member.scan, sweep, self._scale)
            self._deposit(member, window)
        else:
            self.field.move(member.deposit, change)
            member.placed = sweep

    def _release(self, window: Window) -> None:
        member = min(self.present, key=lambda member: member.scan.stamp)
        self.present.remove(member)
        departure = self.departure(member, window)
        self.departed.append(departure)
        if departure.fused:
            member.sensor.note_fused(departure.pose, self._scale.voxel)
            self._follow(member, window)
        if member.deposit is None:
            return
        if departure.fused:
            self.field.anchor(member.deposit)
            self.field.travel(departure.pose[:3, 3], member.scan.radius)
        else:
            self.field.withdraw(member.deposit)
