"""The smoother as scans see it: the knots that a sweep needs, and where its sensor then was."""

import numpy as np

from mbga_ros.core.poses import adjoint
from mbga_ros.mapping.estimator.factors.motion_prior import MotionPrior, StartFactor
from mbga_ros.mapping.estimator.smoother import Smoother
from mbga_ros.mapping.estimator.spline import Spline, Sweep, coasted, pose_jacobian, sweep_of
from mbga_ros.mapping.estimator.state import KNOTS, State
from mbga_ros.mapping.preprocess.downsampling import DownsampledScan

_SHORTEST_SEGMENT = 0.02  # seconds
_OFF_BEAT_SECONDS = 0.5  # a sweep with an irregular stamp is held as loosely as one this far away
_OVERHANG = 0.01  # of a period: a sweep may reach this far past the last knot


def mount_block(sensor: str) -> str:
    """The name of the block that is a sensor's T_body_sensor."""
    return f"mount of {sensor}"


class Window(Smoother):
    """Starts with the body at `pose` at the scan's stamp, to within `sigma`, going at `rates`."""

    def __init__(
        self,
        scan: DownsampledScan,
        pose: np.ndarray,
        rates: np.ndarray,
        sigma: np.ndarray,
        planar: bool,
    ) -> None:
        lead = min(scan.span[0], 0.0, scan.span[1] - _SHORTEST_SEGMENT)
        state = State(Spline(np.array([scan.stamp + lead]), pose[None], rates[None]), planar)
        rates = rates * state.movable
        pose, first_rates = coasted(pose, rates, lead)
        state.spline = state.spline._replace(poses=pose[None], rates=first_rates[None])
        super().__init__(state)
        self.motion = MotionPrior(rates)
        self.motion.extend(self, scan.span[1] - lead, _SHORTEST_SEGMENT)
        self.absorb(StartFactor(scan.stamp, sigma, self.motion.first_rates_sigma))

    def pose(self, time: float) -> np.ndarray:
        """T_odom_body."""
        return self.state.pose(time)

    def cover(self, scan: DownsampledScan, period: float, spacing: float) -> None:
        """Add the knots that a scan needs, no closer together than `spacing`."""
        sweep = scan.last - scan.first
        pause = scan.first - self.state.spline.times[-1]
        if scan.is_off_beat and pause > 0:
            self.motion.extend(self, pause, _OFF_BEAT_SECONDS)
        elif pause > sweep / 2 > _SHORTEST_SEGMENT:
            self.motion.extend(self, pause, sweep)
        uncovered = scan.last - self.state.spline.times[-1]
        if uncovered > _OVERHANG * period:
            usual = sweep if sweep / 2 > _SHORTEST_SEGMENT else period
            shortest = max(spacing, min(_SHORTEST_SEGMENT, usual / 2))
            self.motion.extend(self, max(uncovered, shortest), usual)


def sensor_mount(state: State, scan: DownsampledScan) -> np.ndarray:
    """T_body_sensor."""
    return state.blocks.get(mount_block(scan.sensor), scan.mount)


def sensor_sweep(state: State, scan: DownsampledScan) -> Sweep:
    """T_odom_sensor while the scan was taken."""
    return sweep_of(state.spline, scan.first, scan.last, sensor_mount(state, scan))


def mount_jacobian(state: State, scan: DownsampledScan) -> dict[str, np.ndarray]:
    """How its mount twists a scan, about the body in the middle of the sweep, if it is a block."""
    name = mount_block(scan.sensor)
    if name not in state.blocks:
        return {}
    frame = state.pose(scan.middle)
    frame[:3, 3] = frame[:3, :3] @ state.blocks[name][:3, 3]
    return {name: adjoint(frame)}


def scan_jacobian(state: State, scan: DownsampledScan) -> np.ndarray:
    """How the unknowns twist a scan as a whole, about the body in the middle of its sweep."""
    knots = pose_jacobian(state.spline.times, scan.middle)
    return state.widened({KNOTS: knots, **mount_jacobian(state, scan)})
