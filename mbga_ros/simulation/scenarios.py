"""Named runs. Each takes a seed, which sets the furniture and the noise."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mbga_ros.simulation import places
from mbga_ros.simulation.imu import FAULTS, Imu
from mbga_ros.simulation.routes import Route, Track, Wave, Wheels, pose
from mbga_ros.simulation.run import Run
from mbga_ros.simulation.sensors import DepthCamera, PlanarScanner, Sensor
from mbga_ros.simulation.world import World, box, cylinder

_ROOF_LIDAR = Sensor(
    mount=pose((0.5, 0.0, 1.8)), rings=32, columns=900, elevation_degrees=(-25, 10), max_range=80.0
)
# A trot: 3 degrees of roll and pitch with harmonics to 13 Hz, and 25 mm of bounce.
GAIT = (
    Wave("roll", 3.0, 2.15),
    Wave("roll", 0.8, 6.45, 1.1),
    Wave("roll", 0.3, 10.75, 2.9),
    Wave("pitch", 3.0, 4.0, 0.7),
    Wave("pitch", 0.8, 8.6, 2.3),
    Wave("pitch", 0.4, 12.9, 4.0),
    Wave("yaw", 1.5, 2.15, 5.0),
    Wave("z", 0.025, 4.3, 1.9),
)
# By hand, at up to 600 degrees a second.
_SHAKING = (
    Wave("yaw", 35.0, 1.7),
    Wave("yaw", 5.0, 4.3, 2.0),
    Wave("roll", 16.0, 2.3, 1.0),
    Wave("pitch", 13.0, 2.9, 4.0),
    Wave("x", 0.04, 1.9, 3.0),
    Wave("y", 0.05, 1.7, 0.5),
    Wave("z", 0.04, 2.6, 5.0),
)


def _circuit(length: float, width: float, bend: float, total: float | None = None) -> Track:
    """Anticlockwise round a rectangle about the origin, from the middle of its lower side."""
    x, y = length / 2, width / 2
    return Track([(0, -y), (x, -y), (x, y), (-x, y), (-x, -y)], bend, closed=True, length=total)


def indoor(seconds: float = 20.0, seed: int = 0) -> Run:
    """A robot at 2 m/s in a hall: 16 rings, 20,000 points, 2 cm noise and drifting wheels."""
    track = _circuit(19.0, 11.0, bend=2.0)
    world = places.hall(track, (30.0, 20.0, 4.0), 45, seed)
    return Run(world, Route(track, 2.0), (Sensor(),), seconds, Wheels(), seed=seed)


def parked(seconds: float = 30.0, seed: int = 0) -> Run:
    """The indoor robot, standing still."""
    run = indoor(seconds, seed)
    return replace(run, route=replace(run.route, speed=0.0))


def handheld(seconds: float = 20.0, seed: int = 0) -> Run:
    """A walk through the hall, swinging 35 degrees each way every 2 s and tilting 8."""
    run = indoor(seconds, seed)
    route = Route(run.route.track, 1.2, swing_degrees=35, tilt_degrees=8, heave=0.03, height=1.4)
    return replace(run, route=route, sensors=(Sensor(mount=np.eye(4)),), wheels=None)


def gentle(seconds: float = 15.0, seed: int = 0) -> Run:
    """The indoor LiDAR with a cheap IMU and no wheels: at rest for 1 s, then up to 2 m/s."""
    run = indoor(seconds, seed)
    route = replace(run.route, tilt_degrees=1.0, heave=0.01, height=1.2, rest=1.0)
    lidar = Sensor(mount=pose((0.05, 0.0, 0.1)))
    return replace(run, route=route, sensors=(lidar,), wheels=None, imu=Imu())


def walking(seconds: float = 15.0, seed: int = 0) -> Run:
    """The same on legs."""
    run = gentle(seconds, seed)
    return replace(run, route=replace(run.route, waves=GAIT, height=0.6))


def shaken(seconds: float = 15.0, seed: int = 0) -> Run:
    """The same, shaken by 35 degrees at 1.7 Hz, and about the other axes too."""
    run = gentle(seconds, seed)
    return replace(run, route=replace(run.route, waves=_SHAKING))


def swinging_blind(seconds: float = 15.0, seed: int = 0) -> Run:
    """The same, swinging as `handheld` does, and blind for 2.5 s in the first corner."""
    run = gentle(seconds, seed)
    route = replace(run.route, swing_degrees=35, tilt_degrees=8, heave=0.03)
    return replace(run, route=route, sensors=(replace(run.sensors[0], blind=(5.45, 7.95)),))


def tilted_start(seconds: float = 15.0, seed: int = 0) -> Run:
    """The same, switched on while tilted by 12 degrees. It comes upright as it sets off."""
    run = gentle(seconds, seed)
    return replace(run, route=replace(run.route, lean_degrees=(7.2, -9.62)))


def with_imu_fault(run: Run, fault: str) -> Run:
    """The run with one of `imu.FAULTS`."""
    return replace(run, imu=replace(run.imu or Imu(), **FAULTS[fault]))


def passers_by(seconds: float = 20.0, seed: int = 0) -> Run:
    """The indoor robot, which sees its own mast and load, among people who walk about."""
    run = indoor(seconds, seed)
    random = np.random.default_rng(seed)
    people = []
    for time in np.arange(0.0, seconds, 0.7):
        (met,) = run.route.poses(np.array([time]))
        side, speed = random.choice([-1, 1], 2) * random.uniform((1.0, 0.8), (3.0, 1.6))
        velocity = speed * met[:2, 0]
        x, y = met[:2, 3] + side * met[:2, 1] - time * velocity
        people.append(cylinder(x, y, 0.25, 1.75).moving(*velocity))
    body = (cylinder(0.0, 0.3, 0.04, 1.4), box(-0.6, 0.0, (0.6, 0.7, 1.0)))
    return replace(run, world=run.world.plus(people), body=body)


def depth_camera(seconds: float = 10.0, seed: int = 0) -> Run:
    """A 160 by 120 depth camera, carried slowly round a small room."""
    track = _circuit(2.6, 1.8, bend=0.6)
    world = places.hall(track, (6.5, 5.0, 2.6), 40, seed)
    route = Route(track, 0.3, swing_degrees=10, swing_period=5.0, tilt_degrees=2)
    return Run(world, route, (DepthCamera(),), seconds, seed=seed)


def outdoor_loop(
    laps: float = 1.0, length: float = 450.0, blind: bool = False, seed: int = 0
) -> Run:
    """A car at 6 m/s round a block. If `blind`, its LiDAR returns nothing for 12 s on the way."""
    track = _circuit(length * 0.31, length * 0.21, bend=8.0, total=length)
    route = Route(track, 6.0, tilt_degrees=0.5, heave=0.01)
    lidar = replace(_ROOF_LIDAR, blind=(30.0, 42.0)) if blind else _ROOF_LIDAR
    seconds = laps * length / route.speed
    return Run(places.town(track, seed), route, (lidar,), seconds, Wheels(), seed=seed)


def opposite_revisit(blind: bool = False, seed: int = 0) -> Run:
    """Along a street, round a block, and back down that street the other way."""
    corners = [(-40, 0), (200, 0), (200, 80), (110, 80), (110, 2), (-40, 2)]
    street = Track(corners, bend=6.0)
    run = outdoor_loop(blind=blind, seed=seed)
    lidar = replace(run.sensors[0], blind=(45.0, 57.0)) if blind else run.sensors[0]
    return replace(
        run,
        world=places.town(street, seed),
        route=replace(run.route, track=street),
        sensors=(lidar,),
        seconds=(street.length - 20) / run.route.speed,
    )


def dense_lidar(seconds: float = 8.0, seed: int = 0) -> Run:
    """The car in town with 128 rings of 1,024 points, and no wheel odometry."""
    lidar = replace(_ROOF_LIDAR, rings=128, columns=1024, elevation_degrees=(-22.5, 22.5))
    return replace(outdoor_loop(seed=seed), sensors=(lidar,), seconds=seconds, wheels=None)


def motorway(seconds: float = 15.0, seed: int = 0) -> Run:
    """30 m/s from the first scan, in traffic, with a 100 m LiDAR and no wheel odometry."""
    length = 30.0 * seconds + 200
    track = Track([(0, 0), (length / 2, 0), (length, length / 40)], bend=20.0)
    random = np.random.default_rng(seed)
    traffic = [
        places.car(x + random.uniform(-15, 15), lane, 0.0).moving(speed, 0.0)
        for lane, speed in ((-3.6, 24.0), (3.6, 35.0))
        for x in np.arange(-120.0, 200.0, 45.0)
    ]
    world = places.motorway(track, seed).plus(traffic)
    route = Route(track, 30.0, surge=0.03, tilt_degrees=0.3)
    return Run(world, route, (replace(_ROOF_LIDAR, max_range=100.0),), seconds, seed=seed)


def corridor(seed: int = 0) -> Run:
    """50 m of bare corridor at an uneven speed, from 4 m off its end wall, with 15 m of range."""
    route = Route(Track([(-56.0, 0.0), (60.0, 0.0)], bend=0.1), 2.0, surge=0.3)
    world = World(places.shell((120.0, 2.6, 2.8)))
    return Run(world, route, (Sensor(max_range=15.0),), 25.0, Wheels(), seed=seed)


def open_field(seconds: float = 15.0, seed: int = 0) -> Run:
    """Nothing but flat ground, and wheels."""
    route = Route(_circuit(30.0, 20.0, bend=4.0), 2.0, surge=0.3)
    return Run(World([]), route, (Sensor(),), seconds, Wheels(), seed=seed)


def warehouse_rig(rear_dies: bool = False, seed: int = 0) -> Run:
    """One lap with two 160 degree LiDARs back to back, 37 ms out of phase.

    TF has the rear mount wrong by 10 cm and 3.5 degrees. If `rear_dies`, it does so half way.
    """
    route = Route(_circuit(32.0, 16.0, bend=2.0), 2.0)
    seconds = route.track.length / route.speed
    front = Sensor("/front/points", "front", pose((0.5, 0, 0.8)), columns=600, view_degrees=160)
    mount = pose((-0.5, 0.0, 0.9), (0.0, 0.0, 180.0))
    rear = replace(
        front,
        topic="/rear/points",
        frame="rear",
        mount=mount,
        stated_mount=mount @ pose((0.07, -0.06, 0.039), (1.2, -1.5, 2.91)),
        phase=0.037,
        silent=(seconds / 2, np.inf) if rear_dies else (0.0, 0.0),
    )
    world = places.warehouse(route.track, seed)
    return Run(world, route, (front, rear), seconds, Wheels(), seed=seed)


def three_sensors(seconds: float = 20.0, seed: int = 0) -> Run:
    """Laps of the warehouse with three unsynchronised 10 Hz LiDARs of 30,000 points each."""
    mounts = {
        "top": pose((0.0, 0.0, 1.2)),
        "left": pose((0.3, 0.35, 0.7), (0.0, 15.0, 90.0)),
        "right": pose((0.3, -0.35, 0.7), (0.0, 15.0, -90.0)),
    }
    sensors = tuple(
        Sensor(f"/{name}/points", name, mount, rings=24, phase=0.031 * index)
        for index, (name, mount) in enumerate(mounts.items())
    )
    return replace(warehouse_rig(seed=seed), sensors=sensors, seconds=seconds)


def identical_aisles(count: int = 5, seed: int = 0) -> Run:
    """Up one aisle and down the next, all alike, and never the same one twice."""
    pitch, end = 5.0, 17.5
    corners = [
        (side * end * (-1) ** aisle, aisle * pitch) for aisle in range(count) for side in (-1, 1)
    ]
    route = Route(Track(corners, bend=1.0), 2.0)
    seconds = (route.track.length - 2) / route.speed
    world = places.aisles(count, pitch, 30.0)
    return Run(world, route, (Sensor(max_range=30.0),), seconds, Wheels(), seed=seed)


def planar_building(laps: float = 1.1, scanners: int = 1, seed: int = 0) -> Run:
    """Round an office floor at 1 m/s. A second scanner looks back, and hangs upside down."""
    route = Route(_circuit(26.0, 14.0, bend=0.8), 1.0)
    rear = PlanarScanner("/rear/scan", "rear", pose((-0.25, 0, 0.3), (180, 0, 180)), phase=0.043)
    sensors = (PlanarScanner(), rear)[:scanners]
    seconds = laps * route.track.length / route.speed
    return Run(places.offices(route.track, seed), route, sensors, seconds, Wheels(), seed=seed)


SCENARIOS: dict[str, Callable[..., Run]] = {
    scenario.__name__: scenario
    for scenario in (
        indoor,
        parked,
        handheld,
        gentle,
        walking,
        shaken,
        swinging_blind,
        tilted_start,
        passers_by,
        depth_camera,
        outdoor_loop,
        opposite_revisit,
        dense_lidar,
        motorway,
        corridor,
        open_field,
        warehouse_rig,
        three_sensors,
        identical_aisles,
        planar_building,
    )
}
