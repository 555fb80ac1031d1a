"""A simulated IMU: what it measures along a route, and what drivers make of that."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import g
from scipy.spatial.transform import Rotation

from mbga_ros.simulation.routes import Route, Track, pose

_STEP = 2e-4  # seconds each way, for the derivatives of a pose
_ABSURD = 1e28  # what one driver sends now and then
_VIBRATION_HERTZ = np.array([61.0, 73.0, 89.0])  # about x, y and z
_STEP_BACK = 3.5  # sample periods


class Readings(NamedTuple):
    """Every sample of a run, in the order of arrival. Times are seconds from its start."""

    arrivals: np.ndarray  # (N,)
    stamps: np.ndarray  # (N,)
    rates: np.ndarray  # (N, 3)
    accelerations: np.ndarray  # (N, 3)
    biases: np.ndarray  # (N, 6) the truth: rad/s, then m/s^2


@dataclass(frozen=True, eq=False)
class Imu:
    """A cheap IMU with the noise of an ICM-20948. Pairs are the gyro's and the accelerometer's."""

    topic: str = "/imu"
    frame: str = "imu"
    mount: np.ndarray = field(default_factory=lambda: pose((0.06, -0.04, -0.09), (0, 0, 90)))
    stated_mount: np.ndarray | None = None  # what TF claims, if that is wrong
    on_tf: bool = True
    rate: float = 200.0
    bias: tuple[float, float] = (0.01, 0.08)  # on each axis, with a seeded sign
    noise: tuple[float, float] = (2.6e-4, 2.3e-3)  # densities, a root hertz
    walk: tuple[float, float] = (2.6e-5, 2.3e-4)  # of the bias, a root second
    vibration: tuple[float, float] = (0.0, 0.0)  # amplitudes of a hum that the LiDAR does not share
    limit: tuple[float, float] = (np.inf, np.inf)  # each axis clips here
    unit: tuple[float, float] = (1.0, 1.0)  # of its messages, in rad/s and m/s^2
    keeps_gravity: bool = True
    clock: float = 0.0  # seconds by which its stamps are late
    latency: float = 0.0  # seconds by which its messages are
    route: Route | None = None  # if it rides on another robot
    burst: int = 1  # samples that arrive together
    stamped_on_arrival: bool = False
    gaps: tuple[tuple[float, float], ...] = ()  # between these seconds it sends nothing
    nan: float = 0.0  # share of the samples with a NaN on one axis
    absurd: float = 0.0  # with 1e28 on one
    repeated: float = 0.0  # with the stamp of the one before
    backward: float = 0.0  # with a stamp before that

    @property
    def mount_on_tf(self) -> np.ndarray | None:
        """T_base_imu as the robot believes it to be."""
        if not self.on_tf:
            return None
        return self.mount if self.stated_mount is None else self.stated_mount

    def read(self, route: Route, start: float, end: float, seed: int) -> Readings:
        """Its samples between two times. A fault changes only the samples that it strikes."""
        random = np.random.default_rng([seed, 0, 1])  # no sweep's or wheels' stream
        times = np.arange(start, end, 1 / self.rate)
        white, steps = random.standard_normal((2, len(times), 6))
        biases = np.repeat(self.bias, 3) * random.choice([-1, 1], 6)
        biases = biases + np.repeat(self.walk, 3) * np.cumsum(steps, axis=0) / np.sqrt(self.rate)
        hum = np.sin(2 * np.pi * np.tile(_VIBRATION_HERTZ, 2) * times[:, None] + np.arange(6))
        values = self._exact(self.route or route, times) + biases
        values += np.repeat(self.noise, 3) * np.sqrt(self.rate) * white
        values += np.repeat(self.vibration, 3) * hum
        limit = np.repeat(self.limit, 3)
        values = np.clip(values, -limit, limit) / np.repeat(self.unit, 3)
        for share, value in ((self.nan, np.nan), (self.absurd, _ABSURD)):
            struck, axes = random.random(len(times)) < share, random.integers(6, size=len(times))
            values[struck, axes[struck]] = value
        arrivals, stamps = self._timing(times, random)
        sent = np.ones(len(times), bool)
        for first, last in self.gaps:
            sent &= (times < first) | (times >= last)
        return Readings(*(each[sent] for each in (arrivals, stamps, *np.hsplit(values, 2), biases)))

    def _exact(self, route: Route, times: np.ndarray) -> np.ndarray:
        before, now, after = (route.poses(times + k * _STEP) @ self.mount for k in (-1, 0, 1))
        turn = Rotation.from_matrix(before[:, :3, :3].transpose(0, 2, 1) @ after[:, :3, :3])
        force = (before - 2 * now + after)[:, :3, 3] / _STEP**2 + (0, 0, g * self.keeps_gravity)
        force = np.einsum("nji,nj->ni", now[:, :3, :3], force)
        return np.hstack([turn.as_rotvec() / (2 * _STEP), force])

    def _timing(
        self, times: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        waited = -(np.arange(len(times)) + 1) % self.burst
        # Those of a burst come a hundredth of a period apart.
        arrivals = times + 0.99 * waited / self.rate + self.latency
        stamps = (arrivals if self.stamped_on_arrival else times) + self.clock
        repeated, backward = random.random((2, len(times)))
        stamps = np.where(repeated < self.repeated, np.append(stamps[0], stamps[:-1]), stamps)
        return arrivals, stamps - (backward < self.backward) * _STEP_BACK / self.rate


_ELSEWHERE = Route(
    Track([(0, 0), (5, 0), (5, -4), (0, -4)], bend=0.7, closed=True),
    0.9,
    surge=0.4,
    swing_degrees=15,
    swing_period=3.1,
    tilt_degrees=2,
)

# What to change in an `Imu`, with `dataclasses.replace`, to give it each fault.
FAULTS: dict[str, dict[str, Any]] = {
    "in_g": {"unit": (1.0, g)},
    "in_degrees": {"unit": (np.pi / 180, 1.0)},
    "gravity_removed": {"keeps_gravity": False},
    "late": {"clock": 0.04, "latency": 0.04},
    "early": {"clock": -0.17},
    "another_clock": {"clock": -1_699_999_183.4567},  # it counts from power-on
    "wrong_mount": {"stated_mount": Imu().mount @ pose((0, 0, 0), (180, 0, 90))},
    "no_mount": {"on_tf": False},
    "another_robot": {"route": _ELSEWHERE},
    "vibrating": {"vibration": (0.15, 4.0)},
    "clipped": {"limit": (np.radians(250), 2 * g)},
    "nan": {"nan": 0.02},
    "absurd": {"absurd": 0.02},
    "repeated_stamps": {"repeated": 0.03},
    "backward_stamps": {"backward": 0.02},
    "bursts": {"burst": 10},
    "bunched_stamps": {"burst": 4, "stamped_on_arrival": True},
    "gaps": {"gaps": ((1.9, 2.0), (3.2, 3.9))},
    "dies": {"gaps": ((3.0, np.inf),)},
}
