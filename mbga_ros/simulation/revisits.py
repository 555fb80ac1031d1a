"""Runs that come back to a place: to be localised in its map, or merged with it."""

from dataclasses import replace

import numpy as np

from mbga_ros.simulation import places
from mbga_ros.simulation.routes import Route, Track, Wheels, pose
from mbga_ros.simulation.run import Run
from mbga_ros.simulation.sensors import Sensor
from mbga_ros.simulation.world import Solid, World, box, cylinder

_HALL, _SHELL_SOLIDS = (40.0, 26.0, 4.0), 5
_TOWN_LIDARS = (
    Sensor(mount=pose((0.5, 0.0, 1.8)), rings=32, columns=600, elevation_degrees=(-25, 10)),
    Sensor(mount=pose((0.0, 0.0, 2.1)), rings=16, columns=1200, max_range=70.0),
)


class Stretch(Track):
    """Another track from `start` metres on, perhaps backwards. At `carried_at` it skips ahead."""

    def __init__(
        self,
        track: Track,
        start: float,
        backwards: bool = False,
        carried_at: float = np.inf,
        carried_by: float = 0.0,
    ) -> None:
        self.length, self._track, self._start = track.length, track, start
        self._backwards, self._carried = backwards, (carried_at, carried_by)

    def at(self, metres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (N, 2) positions and (N,) headings this far along."""
        metres = metres + self._carried[1] * (metres >= self._carried[0])
        xy, headings = self._track.at(self._start + (-metres if self._backwards else metres))
        return xy, headings + np.pi * self._backwards


def hall(seed: int = 0) -> Run:
    """One lap of a 40 by 26 m hall, at 2 m/s."""
    track = Track([(0, -8), (14, -8), (14, 8), (-14, 8), (-14, -8)], 2.0, closed=True)
    world = places.hall(track, _HALL, 70, seed)
    return Run(world, Route(track, 2.0), (Sensor(),), track.length / 2 + 1, Wheels(), seed=seed)


def again(run: Run, start: float, seconds: float, backwards: bool = True) -> Run:
    """The same way once more, from `start` metres along it, with other noise."""
    route = replace(run.route, track=Stretch(run.route.track, start, backwards))
    return replace(run, route=route, seconds=seconds, seed=run.seed + 1000 + round(10 * start))


def cleared(run: Run, share: float = 0.2) -> Run:
    """With that share of a hall's furniture gone."""
    solids = [Solid(*row) for row in run.world.solids]
    return replace(
        run,
        world=World(
            each
            for index, each in enumerate(solids)
            if index < _SHELL_SOLIDS or int(index * share) == int((index + 1) * share)
        ),
    )


def carried(run: Run, seconds: float, metres: float) -> Run:
    """Set down so much farther along its way after `seconds`, of which its wheels know nothing."""
    track = Stretch(run.route.track, 0.0, False, seconds * run.route.speed - 1e-3, metres)
    wheels = run.wheels and replace(run.wheels, route=run.route)
    return replace(run, route=replace(run.route, track=track), wheels=wheels)


def town(count: int, metres: float = 150.0, shared: float = 50.0, seed: int = 0) -> list[Run]:
    """Runs along one winding street, by two kinds of LiDAR. Each overlaps only its neighbours."""
    random, corners = np.random.default_rng(seed), [(0.0, 0.0)]
    for leg in range(int(count * metres / 70) + 3):
        x, y, way = *corners[-1], random.uniform(70, 110)
        corners.append((x + way, y) if leg % 2 == 0 else (x, y + way * random.choice([-1, 1])))
    track = Track(corners, bend=6.0)
    world, route = places.town(track, seed), Route(track, 6.0, tilt_degrees=0.5, heave=0.01)
    runs = []
    for index in range(count):
        run = Run(world, route, (_TOWN_LIDARS[index % 2],), 0.0, seed=seed)
        start, backwards = 30 + index * (metres - shared), index % 3 == 1
        runs.append(again(run, start + metres * backwards, metres / route.speed, backwards))
    return runs


def aisle_building(seed: int, count: int = 3) -> Run:
    """Up and down identical aisles. Only the things at their ends depend on the seed."""
    pitch, end, random = 5.0, 16.8, np.random.default_rng(seed)
    corners = [(side * end * (-1) ** k, k * pitch) for k in range(count) for side in (-1, 1)]
    route, things = Route(Track(corners, bend=1.0), 2.0), []
    for side in np.repeat((-1, 1), 2 * count):
        x, y = side * random.uniform(18.6, 19.6), random.uniform(-0.8, count - 0.2) * pitch
        a, b, c = random.uniform((0.6, 0.8, 1.0), (1.2, 2.0, 3.0))
        things.append(box(x, y, (a, b, c)) if random.random() < 0.7 else cylinder(x, y, a / 2, 5.0))
    world, seconds = places.aisles(count, pitch, 30.0).plus(things), route.track.length / 2 - 1
    return Run(world, route, (Sensor(max_range=30.0),), seconds, Wheels(), seed=seed)
