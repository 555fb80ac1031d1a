"""Simulated range sensors: where their beams point, and when each is fired."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mbga_ros.simulation.routes import pose


@dataclass(frozen=True, eq=False)
class Sensor:
    """A spinning LiDAR. With one ring it is a planar scanner, recorded as LaserScan."""

    topic: str = "/points"
    frame: str = "lidar"
    mount: np.ndarray = field(default_factory=lambda: pose((0.2, 0.0, 0.8)))  # T_base_sensor
    stated_mount: np.ndarray | None = None  # what TF claims, if that is wrong
    rings: int = 16
    columns: int = 1250
    elevation_degrees: tuple[float, float] = (-15.0, 15.0)
    view_degrees: float = 360.0
    rate: float = 10.0
    phase: float = 0.0  # seconds to its first sweep
    max_range: float = 100.0
    noise: float = 0.02  # metres along the beam, one standard deviation
    silent: tuple[float, float] = (0.0, 0.0)  # between these seconds it sends nothing
    blind: tuple[float, float] = (0.0, 0.0)  # between these its sweeps have no returns

    @property
    def mount_on_tf(self) -> np.ndarray:
        """T_base_sensor as the robot believes it to be."""
        return self.mount if self.stated_mount is None else self.stated_mount

    @cached_property
    def azimuths(self) -> np.ndarray:
        """The bearing of each column, anticlockwise from x."""
        return np.radians(self.view_degrees) * (np.arange(self.columns) / self.columns - 0.5)

    @cached_property
    def delays(self) -> np.ndarray:
        """Seconds from the start of a sweep to each column."""
        return (self.azimuths - self.azimuths[0]) / (2 * np.pi * self.rate)

    @cached_property
    def directions(self) -> np.ndarray:
        """(rings, columns, 3) unit vectors in the sensor's frame."""
        up = np.radians(np.linspace(*self.elevation_degrees, self.rings))[:, None]
        x, y = np.cos(up) * np.cos(self.azimuths), np.cos(up) * np.sin(self.azimuths)
        return np.stack([x, y, np.broadcast_to(np.sin(up), x.shape)], axis=-1)


@dataclass(frozen=True, eq=False)
class PlanarScanner(Sensor):
    """A 270 degree scanner with two beams a degree."""

    topic: str = "/scan"
    frame: str = "laser"
    mount: np.ndarray = field(default_factory=lambda: pose((0.25, 0.0, 0.3)))
    rings: int = 1
    columns: int = 540
    elevation_degrees: tuple[float, float] = (0.0, 0.0)
    view_degrees: float = 270.0
    max_range: float = 25.0
    noise: float = 0.01


@dataclass(frozen=True, eq=False)
class DepthCamera(Sensor):
    """A pinhole camera with a global shutter, in its optical frame: z ahead, x right, y down."""

    frame: str = "camera_optical"
    mount: np.ndarray = field(default_factory=lambda: pose((0.1, 0.0, 1.2), (-110.0, 0.0, -90.0)))
    rings: int = 120
    columns: int = 160
    view_degrees: float = 70.0
    max_range: float = 6.0
    noise: float = 0.005

    @cached_property
    def delays(self) -> np.ndarray:
        """Every pixel is taken at once."""
        return np.zeros(self.columns)

    @cached_property
    def directions(self) -> np.ndarray:
        """(rows, columns, 3) unit vectors in the optical frame."""
        focal = self.columns / 2 / np.tan(np.radians(self.view_degrees) / 2)
        down, right = np.indices((self.rings, self.columns)) + 0.5
        rays = np.dstack(
            [right - self.columns / 2, down - self.rings / 2, np.full_like(down, focal)]
        )
        return rays / np.linalg.norm(rays, axis=-1, keepdims=True)
