"""Which frame is the base, where each sensor sits on it, and what the wheels say."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mbga_ros.errors import ScanError
from mbga_ros.mapping.parameters import Parameters
from mbga_ros.mapping.preprocess.transforms import Transform, TransformSource
from mbga_ros.mapping.records import Scan

USUAL_BASE = "base_link"  # REP 105
_WHEELS_REACH = 0.15  # seconds that wheel odometry is carried on past its newest sample
_STOPPED_AFTER = 1.0  # seconds behind a scan, after which a transform is not waited for
_FRAMES_SHOWN = 20

_log = logging.getLogger(__name__)


class Mount(NamedTuple):
    """A saved calibration of one sensor frame."""

    parent: str
    matrix: np.ndarray  # T_parent_sensor


class FrameResolver:
    """Fills in a scan's `mount` and `wheels` from TF and from saved mounts, which win."""

    def __init__(
        self,
        source: TransformSource,
        parameters: Parameters,
        saved: Mapping[str, Mount] | None = None,
        first_sensor: str | None = None,
    ) -> None:
        self.base = parameters.base_frame  # empty until a scan has settled it
        self.use_wheels = parameters.publish_tf  # else odom -> base may be our own, filtered
        self._source = source
        self._odom = parameters.odom_frame
        self._saved = dict(saved or {})
        self._first_sensor = first_sensor
        self._met_wheels = False

    def resolve(self, scan: Scan) -> Scan:
        """`scan` with its mount and wheels. Raises ScanError if nothing links it to the base."""
        base = self.settle_base(scan.frame)
        mount = None
        if scan.frame != base and (mount := self._mount(base, scan.frame, scan.stamp)) is None:
            raise ScanError("no transform", self._missing(scan))
        wheels = self._wheels(scan.stamp)
        if wheels is not None and not self._met_wheels:
            self._met_wheels = True
            _log.info("Predicting from the wheel odometry %s -> %s.", self._odom, base)
        return replace(scan, mount=mount, wheels=wheels)

    def settle_base(self, frame: str) -> str:
        """The base frame, chosen now for a first sensor in `frame` if it was still open."""
        if not self.base:
            if self._mount(USUAL_BASE, frame, None) is not None:
                self.base = USUAL_BASE
            else:
                self.base = self._saved[frame].parent if frame in self._saved else frame
            _log.info("The base frame is %s.", self.base)
        return self.base

    def is_linked(self, frame: str) -> bool:
        """Whether `frame` is linked to the base or, while that is open, to base_link."""
        return self._mount(self.base or USUAL_BASE, frame, None) is not None

    def is_ready(self, scan: Scan) -> bool:
        """False while waiting a little for TF, or for the first sensor, could change the answer."""
        if not self.is_linked(scan.frame):
            saved_base = not self.base and scan.frame in self._saved
            return saved_base and self._first_sensor in (None, scan.sensor)
        base = self.base or USUAL_BASE
        ways = [(base, scan.frame), (self._odom, base)] if self.use_wheels else [(base, scan.frame)]
        newest = [self._source.lookup(target, source, None) for target, source in ways]
        return not any(_is_just_behind(transform, scan.stamp) for transform in newest)

    def _mount(self, base: str, frame: str, stamp: float | None) -> np.ndarray | None:
        parent, T_parent_sensor = self._saved_mount(frame, until=base)
        if parent == base:
            return T_parent_sensor
        base_parent, T_parent_base = self._saved_mount(base, until=parent)
        if base_parent == parent:  # the base is itself a calibrated sensor
            return np.asarray(np.linalg.solve(T_parent_base, T_parent_sensor))
        # A fixed mount is often repeated on /tf, at a rate and on a clock of its own.
        found = self._source.lookup(base, parent, stamp) or self._source.lookup(base, parent, None)
        if found is None or not np.isfinite(found.matrix).all():
            return None
        return np.asarray(found.matrix @ T_parent_sensor)

    def _saved_mount(self, frame: str, until: str) -> Mount:
        """As far up from `frame` as the saved mounts lead."""
        mount = Mount(frame, np.eye(4))
        for _ in self._saved:
            if mount.parent == until or mount.parent not in self._saved:
                break
            above = self._saved[mount.parent]
            mount = Mount(above.parent, above.matrix @ mount.matrix)
        return mount

    def _wheels(self, stamp: float) -> np.ndarray | None:
        if not self.use_wheels:
            return None
        found = self._source.lookup(self._odom, self.base, stamp)
        if found is None:
            return self._wheels_carried_on(stamp)
        # A static odom -> base is a placeholder, not a claim that the robot stands still.
        return found.matrix if found.stamp is not None and np.isfinite(found.matrix).all() else None

    def _wheels_carried_on(self, stamp: float) -> np.ndarray | None:
        """Wheel odometry that ends just short of `stamp`, continued at its last velocity."""
        newest = self._source.lookup(self._odom, self.base, None)
        if newest is None or newest.stamp is None or not 0 <= stamp - newest.stamp <= _WHEELS_REACH:
            return None
        before = self._source.lookup(self._odom, self.base, newest.stamp - _WHEELS_REACH)
        if before is None or not np.isfinite(before.matrix + newest.matrix).all():
            return None
        step = np.linalg.solve(before.matrix, newest.matrix)
        share = (stamp - newest.stamp) / _WHEELS_REACH
        turn = Rotation.from_matrix(step[:3, :3]).as_rotvec()
        step[:3, :3] = Rotation.from_rotvec(share * turn).as_matrix()
        # The chord of an arc points half way through its turn.
        step[:3, 3] = Rotation.from_rotvec((share - 1) / 2 * turn).apply(share * step[:3, 3])
        return np.asarray(newest.matrix @ step)

    def _missing(self, scan: Scan) -> str:
        frames = self._source.frames()
        more = ", ..." if len(frames) > _FRAMES_SHOWN else ""
        seen = f"TF has {', '.join(frames[:_FRAMES_SHOWN])}{more}" if frames else "TF is empty"
        return (
            f"nothing links the base frame {self.base} to {scan.frame}, the frame of "
            f"{scan.sensor} ({seen}). Publish the mount on /tf_static, give it in "
            "extrinsics_file, or set base_frame"
        )


def _is_just_behind(transform: Transform | None, stamp: float) -> bool:
    """Whether a moving transform has yet to reach `stamp`, but is not so old as to have stopped."""
    if transform is None or transform.stamp is None:
        return False
    return 1e-6 < stamp - transform.stamp < _STOPPED_AFTER
