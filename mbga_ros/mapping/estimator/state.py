"""The window's unknowns, as named blocks. No other module knows where one lies in the vector."""

from collections.abc import Mapping

import numpy as np

from mbga_ros.core.poses import IN_PLANE, moved, twist_scale
from mbga_ros.mapping.estimator.spline import KNOT, Spline, pose_at, pose_jacobian, shift_knots

KNOTS = "knots"  # the block of all the spline's knots
_BEND = 4 / 27  # of a segment's length: the most by which a unit of a knot's rates bends it


class State:
    """The spline, and other poses by name. A pose changes by a twist about its own position."""

    def __init__(self, spline: Spline, planar: bool) -> None:
        self.spline, self.planar = spline, planar
        self.first_knot = 0  # how many have been marginalised
        self.blocks: dict[str, np.ndarray] = {}
        self.offset = np.zeros(KNOT * len(spline.times))  # the sum of the steps since `recentre`
        self.movable = IN_PLANE if planar else np.ones(6)

    def __len__(self) -> int:
        return len(self.offset)

    def copy(self) -> "State":
        """One that later steps leave alone."""
        other = State(self.spline, self.planar)
        other.restore(self)
        return other

    def restore(self, other: "State") -> None:
        """Take another state's values."""
        times, poses, rates = other.spline
        self.spline = Spline(times, poses.copy(), rates.copy())
        self.blocks, self.offset = dict(other.blocks), other.offset
        self.first_knot = other.first_knot

    def recentre(self) -> None:
        """Count `offset` from the present values."""
        self.offset = np.zeros(len(self))

    def pose(self, time: float) -> np.ndarray:
        """T_odom_body."""
        return pose_at(self.spline, time)

    def columns(self, name: str) -> slice:
        """A block's place in a step."""
        if name == KNOTS:
            return slice(6 * len(self.blocks), len(self))
        start = 6 * list(self.blocks).index(name)
        return slice(start, start + 6)

    def knot_columns(self, knot: int) -> tuple[slice, slice]:
        """The places of a knot's pose and of its rates. A negative `knot` counts from the end."""
        start = 6 * len(self.blocks) + KNOT * (knot % len(self.spline.times))
        return slice(start, start + 6), slice(start + 6, start + KNOT)

    def widened(self, parts: Mapping[str, np.ndarray]) -> np.ndarray:
        """A Jacobian by all unknowns, from its parts by some blocks."""
        if not self.blocks:
            return parts[KNOTS]
        jacobian = np.zeros((len(next(iter(parts.values()))), len(self)))
        for name, part in parts.items():
            jacobian[:, self.columns(name)] = part
        return jacobian

    def jacobian(self, time: float) -> np.ndarray:
        """How the unknowns twist the body at `time`, about its position."""
        return self.widened({KNOTS: pose_jacobian(self.spline.times, time)})

    def scale(self, radius: float) -> np.ndarray:
        """How far a unit of each unknown moves points at this radius."""
        times = self.spline.times
        bend = _BEND * (times[-1] - times[0]) / (len(times) - 1)
        parts = np.array([1.0] * len(self.blocks) + [1.0, bend] * len(times))
        return (parts[:, None] * twist_scale(radius)).ravel()

    def move(self, step: np.ndarray) -> None:
        """Change every unknown."""
        step = (step.reshape(-1, 6) * self.movable).ravel()
        self.offset = self.offset + step
        shift_knots(self.spline, step[self.columns(KNOTS)])
        for name in self.blocks:
            self.shift_block(name, step[self.columns(name)])

    def shift_block(self, name: str, twist: np.ndarray) -> None:
        """Change one block, and leave `offset` as it is."""
        pose = self.blocks[name]
        self.blocks[name] = moved(pose, twist * self.movable, pose[:3, 3].copy())

    def add_block(self, name: str, pose: np.ndarray) -> np.ndarray:
        """Make a pose an unknown. Returns which of the unknowns were there before."""
        self.blocks[name] = pose
        is_old = np.ones(len(self) + 6, bool)
        is_old[self.columns(name)] = False
        offset, self.offset = self.offset, np.zeros(len(is_old))
        self.offset[is_old] = offset
        return is_old

    def add_knot(self, time: float, pose: np.ndarray, rates: np.ndarray) -> None:
        """Lengthen the spline. The new unknowns come last."""
        times, poses, all_rates = self.spline
        self.spline = Spline(
            np.append(times, time),
            np.concatenate([poses, pose[None]]),
            np.concatenate([all_rates, rates[None]]),
        )
        self.offset = np.concatenate([self.offset, np.zeros(KNOT)])

    def drop_knot(self) -> np.ndarray:
        """Shorten the spline at its old end. Returns the places of the unknowns that stay."""
        start = 6 * len(self.blocks)
        kept = np.concatenate([np.arange(start), np.arange(start + KNOT, len(self))])
        self.offset = self.offset[kept]
        self.spline = Spline(*(column[1:].copy() for column in self.spline))
        self.first_knot += 1
        return kept
