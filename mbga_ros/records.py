"""What goes into the mapper and what comes out. `T_a_b` is a 4x4 matrix taking frame b to a."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

Record = TypeVar("Record")

UNKNOWN, FREE, OCCUPIED = -1, 0, 100  # a grid's cells, as nav_msgs has them
GOOD, CHECK, BAD = "good", "check", "bad"
# Where the robot stands with a saved map.
SEARCHING, HINTED, LOCALIZED, OFF_MAP, LOST = "searching", "hinted", "localized", "off map", "lost"


def changed(record: Record, **changes: Any) -> Record:
    """`dataclasses.replace` for the path of every scan: it checks nothing, and costs a tenth."""
    result = object.__new__(type(record))
    vars(result).update(vars(record), **changes)
    return result


@dataclass(frozen=True, eq=False)
class Scan:
    """One sweep of one sensor. The mapper drops NaN, infinite and all-zero points."""

    points: np.ndarray  # (N, 3) or (N, 2), in the sensor's frame
    stamp: float  # seconds, on any clock
    times: np.ndarray | None = None  # (N,) seconds after `stamp`; negative before it
    intensity: np.ndarray | None = None  # (N,)
    colour: np.ndarray | None = None  # (N, 3) uint8
    sensor: str = "points"  # the same for every scan of one sensor, e.g. its topic
    frame: str = "sensor"
    mount: np.ndarray | None = None  # T_base_sensor; None if the sensor is the base
    wheels: np.ndarray | None = None  # T_odom_base at `stamp`, from wheel odometry
    wheels_frame: str = ""  # internal: the frame of `wheels`, if nothing links that to the base
    newest_wheels: tuple[float, np.ndarray] | None = None  # internal: their last stamp and pose
    clear: np.ndarray | None = None  # internal: (M, 3), as far as beams with no return met nothing


class ImuSample(NamedTuple):
    """The arguments of `Mapper.add_imu`."""

    stamp: float
    rate: Sequence[float] | np.ndarray  # (3,) in the IMU's frame
    acceleration: Sequence[float] | np.ndarray  # (3,) +g on the axis that points up
    mount: np.ndarray | None  # T_base_imu as TF states it, if it does


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where the base was at one scan's stamp, as known when that scan had been aligned."""

    stamp: float
    sensor: str
    pose: np.ndarray  # T_map_base; jumps when a loop closes
    odometry: np.ndarray  # T_odom_base by the scans alone; continuous
    twist: np.ndarray  # (6,) linear then angular velocity, in the base frame
    covariance: np.ndarray  # (6, 6) of the step from the last scan: x y z rx ry rz, base frame
    fit: float  # share of the scan that lies on what was mapped before, 0 to 1
    degenerate: bool  # the scan left a direction free
    lost: bool  # the pose is a prediction, and the scan stays out of the map
    localization: str = ""  # with a saved map: searching, hinted, localized, off map or lost
    pose_covariance: np.ndarray = field(default_factory=lambda: np.eye(6))  # x y z rx ry rz, map


@dataclass(frozen=True, eq=False)
class PlacedScan:
    """A scan that has left the window: what the odometry hands to the global map."""

    stamp: float
    pose: np.ndarray  # T_odom_base
    covariance: np.ndarray  # (6, 6) of the step from the last one: x y z rx ry rz, base frame
    points: np.ndarray  # (N, 3) float32, base frame, about one a voxel; none if lost
    intensity: np.ndarray | None = None  # (N,) float32
    colour: np.ndarray | None = None  # (N, 3) uint8
    listed: bool = True  # it gets a row in the trajectory
    fit: float = 1.0
    degenerate: bool = False
    lost: bool = False
    seconds: float = 0.0
    voxel: float = 0.0  # of the map from this scan on, unless that is coarser already
    sensor: str = ""
    origins: np.ndarray | None = None  # (N, 3) float32, where each beam began; None: at the base
    flat: bool = False  # its sensor is a planar scanner
    tilted: bool = False  # its sensor's z is not the base's
    clear: np.ndarray | None = None  # (M, 3) as far as beams with no return met nothing
    wheels: np.ndarray | None = None  # T_odom_base by the wheels, in their own odometry frame
    begins_anew: bool = False  # it fitted nothing, and founds a new local map at a predicted pose
    mount: np.ndarray | None = None  # T_base_sensor; None: its axes are the base's

    @cached_property
    def viewpoint(self) -> np.ndarray:
        """(3,) the sensor's mean place during the sweep, in the base frame."""
        if self.origins is None or not len(self.origins):
            return np.zeros(3)
        sample = self.origins[:: len(self.origins) // 64 + 1]
        return sample.sum(axis=0, dtype=np.float64) / len(sample)


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points in one frame, with whichever attributes the input had."""

    points: np.ndarray  # (N, 3)
    intensity: np.ndarray | None = None  # (N,) float32
    colour: np.ndarray | None = None  # (N, 3) uint8
    sensor: np.ndarray | None = None  # (N,) uint8, an index into the mapper's sensors

    def taken(self, rows: np.ndarray) -> "Cloud":
        """Some of its points."""
        extras = self.intensity, self.colour, self.sensor
        return Cloud(self.points[rows], *(None if each is None else each[rows] for each in extras))


@dataclass(frozen=True, eq=False)
class Grid:
    """An occupancy grid in the map frame's xy plane, along its axes."""

    cells: np.ndarray  # int8: -1 unknown, 0 free, 100 occupied; row 0 is the least y
    resolution: float  # metres
    origin: tuple[float, float]  # x and y of the outer corner of cell (0, 0)
    sensed: np.ndarray | None = None  # internal: `cells` without the painted walls, if it has any


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A row for each scan of the first sensor, or of the next live one while it is silent."""

    stamps: np.ndarray  # (N,)
    poses: np.ndarray  # (N, 4, 4) T_map_base
    fit: np.ndarray  # (N,)
    degenerate: np.ndarray  # (N,) bool
    lost: np.ndarray  # (N,) bool
    seconds: np.ndarray  # (N,) spent on the scan


class RangeCorrection(NamedTuple):
    """What a planar scanner's ranges lack; `preprocess/range_terms.py` has the formula."""

    coefficients: np.ndarray  # metres, by the power of the range and the wave of the bearing
    reach: float  # the range up to which it is known
    size: float  # its root mean square over that scanner's walls, in metres
    saving: float  # the share of their cells that scans which it was not fitted to no longer fill


@dataclass(frozen=True, eq=False)
class SensorSummary:
    """What the mapper knows of one sensor."""

    name: str
    frame: str
    scans: int  # used
    points: int  # in its newest scan
    rate: float  # Hz, by its stamps; 0 before the second scan
    timed: bool  # its points carry times
    planar: bool
    mount: np.ndarray  # T_base_sensor, refined if it is being calibrated
    mount_sigma: np.ndarray | None = None  # (6,) x y z rx ry rz, base frame, if calibrated
    point_times: str = "given"  # the word for the timing in effect, as the parameter has it
    wheel_mount: np.ndarray | None = None  # T_wheels_sensor, if TF lacks it and it was found
    is_clockwise: bool | None = None  # internal: its turn, if times follow from bearings
    range_correction: RangeCorrection | None = None  # internal: the one that the map was made with


@dataclass(frozen=True, eq=False)
class Finding:
    """One thing that a verdict has to say. What does not apply is None."""

    grade: str  # GOOD for a mere note
    kind: str
    text: str
    run: int | None = None  # of the map's runs, from 1 for the earliest
    start: float | None = None  # seconds since that run's first scan
    end: float | None = None
    place: np.ndarray | None = None  # (3,) in the map frame
    error: float | None = None  # metres


@dataclass(frozen=True, eq=False)
class StretchError:
    """By how much the walls of a stretch of a run may be off those that others saw there."""

    run: int
    start: float
    end: float
    place: np.ndarray  # where it is worst
    error: float | None  # metres; None if it shares no wall


@dataclass(frozen=True, eq=False)
class Verdict:
    """Whether a map can be trusted."""

    grade: str  # GOOD, CHECK or BAD
    reasons: list[str] = field(default_factory=list)  # why it is not good, each with its cure
    notes: list[str] = field(default_factory=list)  # worth knowing, but no doubt
    places: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # of the trouble
    sites: dict[str, np.ndarray] = field(default_factory=dict)  # (N, 3) for a reason or a note
    findings: list[Finding] = field(default_factory=list)  # all, the gravest first
    stretches: list[StretchError] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Vertical:
    """Which way an IMU says is up."""

    up: np.ndarray  # (3,) a unit vector in the odometry frame
    sigma: float  # radians
    is_checked: bool  # the scans have borne that IMU out, and it is still sending


@dataclass(frozen=True, eq=False)
class ImuSummary:
    """What the mapper knows of the IMU."""

    state: str  # waiting, unchecked, agrees, silent or set aside
    samples: int  # received
    rate: float  # Hz, by its stamps
    mount: np.ndarray | None  # T_base_imu as refined, if it is in use
    clock: float  # seconds by which its stamps are later than the scans'
    findings: list[str]  # what its driver or TF gets wrong, which is allowed for
    faults: dict[str, int]  # how many samples had each
    warnings: list[str]
    rate_unit: float = 1.0  # internal: what its gyro's 1 is, in rad/s


@dataclass(frozen=True, eq=False)
class Localization:
    """How a run has fared in a saved map."""

    state: str  # at its end
    is_continued: bool  # it adds to the map
    fixes: list[
        float
    ]  # seconds into the run at which it was found; with none, it has its own frame
    losses: list[float]  # those at which it was lost
    rests_on_hint: bool  # other places look the same
