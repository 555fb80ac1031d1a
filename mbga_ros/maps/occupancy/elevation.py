"""The floor's height in tiles, summed over many scans, and the drops and steps that it shows.

One scan cannot tell stairs from a ramp, since its rings lie far apart. As the robot moves they
sweep the floor, and then a slope is smooth from tile to tile, and an edge is not.
"""

import math

import numpy as np

from mbga_ros.core.kernels import inline, kernel
from mbga_ros.maps.occupancy.floor import NEAR, SLOPE, STEP
from mbga_ros.maps.occupancy.patches import DROP, ENOUGH, FLOOR

TILE = 0.2  # metres
_TILT_ERROR = 0.005  # radians, of a scan's pose
_DEEP = 2 * STEP  # below the floor: a beam that gets there has found a drop, and not just noise
_FEWEST_TILES = 5  # of a block of nine: a stray beam below the floor crosses only three
_AROUND = 2  # tiles, each way, over which the floor is followed where it has no returns
_SPREAD = 6  # tiles from a proven drop: close behind an edge, beams are not yet far below it
# A tile holds the number of its floor returns, the sums of their heights and of the squares, and
# how many were level with the robot; then the two least heights at which beams passed, which the
# ground must lie below. Those are counted down from `_TOP`, so that an empty tile is all zeros.
_COUNT, _SUM, _SQUARES, _LEVEL, _LOWEST, _CEILING, TILE_WIDTH = range(7)
_TOP = 100.0


@kernel
def add_lows(tiles: np.ndarray, lows: np.ndarray, pose: np.ndarray, depth: float) -> None:
    """`lows` are those of `floor.classified`, about a sensor that is `depth` above the floor.

    The three rows of `pose` give a point's column and row in tiles, and its height.
    """
    for low in range(len(lows)):
        x, y, z, floor = lows[low, 0], lows[low, 1], lows[low, 2], lows[low, 3]
        distance, share = math.sqrt(x * x + y * y) + 1e-6, 1.0
        while share == 1 or share * z < max(floor, -depth):  # back along the beam, to that level
            column = pose[0, 3] + share * (pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z)
            row = pose[1, 3] + share * (pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z)
            height = pose[2, 3] + share * (pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z)
            if share * distance < NEAR and 0 <= min(row, column) <= max(row, column) < len(tiles):
                i, j, error = int(row), int(column), _TILT_ERROR * share * distance
                if share == 1 and z == floor:
                    tiles[i, j, _SUM] += height
                    tiles[i, j, _SQUARES] += height**2 + error**2
                    tiles[i, j, _COUNT] += 1
                    tiles[i, j, _LEVEL] += abs(z + depth) < STEP / 2
                down, lowest = _TOP - height - 2 * error, tiles[i, j, _LOWEST]
                tiles[i, j, _CEILING] = max(tiles[i, j, _CEILING], min(lowest, down))
                tiles[i, j, _LOWEST] = max(lowest, down)
            share -= TILE / distance
            if share <= 0:
                break


@kernel
def marks_of(tiles: np.ndarray) -> np.ndarray:
    """DROP on and beyond the edges of the floor, and on steps; FLOOR well within it."""
    heights = _connected_floor(tiles)
    (rows, columns), (levels, distances) = heights.shape, _nearest_floor(heights)
    is_floor, is_below = np.zeros((rows, columns), np.bool_), np.zeros((rows, columns), np.bool_)
    is_deep, is_step = np.zeros_like(is_floor), np.zeros_like(is_floor)
    for i in range(rows):
        for j in range(columns):
            depth, distance = levels[i, j] - _TOP + tiles[i, j, _CEILING], distances[i, j]
            is_floor[i, j], is_below[i, j] = distance == 0, distance > 0 and depth > 0
            is_deep[i, j] = distance > 0 and depth > _DEEP + SLOPE * distance
            if distance <= TILE * 1.1 and 0 < i < rows - 1 and 0 < j < columns - 1:
                is_step[i, j] = _is_a_step(tiles, i, j)
    marks = _drops(is_deep, is_below)
    for i in range(1, rows - 1):
        for j in range(1, columns - 1):
            if is_step[i, j] and _in_block(is_step, i, j) >= ENOUGH:
                marks[i, j] = DROP
            elif is_floor[i, j] and not marks[i, j] and _in_block(is_floor, i, j) == 9:
                marks[i, j] = FLOOR
    return marks


@inline
def _in_block(flags: np.ndarray, row: int, column: int) -> int:
    """How many are set, of a tile and the eight round it."""
    count = 0
    for i in range(row - 1, row + 2):
        for j in range(column - 1, column + 2):
            count += flags[i, j]
    return count


@kernel
def _drops(is_deep: np.ndarray, is_below: np.ndarray) -> np.ndarray:
    """DROP on groups of tiles below the floor that have a deep one among them, and on the rim."""
    (rows, columns), marks = is_deep.shape, np.zeros(is_deep.shape, np.uint8)
    queue, count, done = np.empty((is_deep.size, 3), np.int32), 0, 0
    for i in range(1, rows - 1):
        for j in range(1, columns - 1):
            if is_deep[i, j] and _in_block(is_below, i, j) >= _FEWEST_TILES:
                marks[i, j] = DROP
                queue[count, 0], queue[count, 1], queue[count, 2] = i, j, _SPREAD
                count += 1
    while done < count:
        row, column, left, done = queue[done, 0], queue[done, 1], queue[done, 2], done + 1
        for i in range(max(row - 1, 0), min(row + 2, rows)):
            for j in range(max(column - 1, 0), min(column + 2, columns)):
                if left and is_below[i, j] and not marks[i, j]:
                    queue[count, 0], queue[count, 1], queue[count, 2] = i, j, left - 1
                    count += 1
                marks[i, j] = DROP
    return marks


@inline
def _is_a_step(tiles: np.ndarray, i: int, j: int) -> bool:
    """Whether the floor on two opposite sides of a tile differs by more than any slope explains."""
    for down, across in ((0, 1), (1, 0), (1, 1), (1, -1)):
        rise = _sharp_height(tiles, i - down, j - across) - _sharp_height(
            tiles, i + down, j + across
        )
        if abs(rise) > STEP / 2 + SLOPE * 2 * TILE * math.sqrt(down**2 + across**2):
            return True
    return False


@inline
def _sharp_height(tiles: np.ndarray, i: int, j: int) -> float:
    """Of its floor returns, if they are good to half a step; or NaN."""
    count = tiles[i, j, _COUNT]
    mean = tiles[i, j, _SUM] / count
    is_sharp = tiles[i, j, _SQUARES] / count - mean**2 < (STEP / 2) ** 2
    return mean if is_sharp else np.nan


@kernel
def _connected_floor(tiles: np.ndarray) -> np.ndarray:
    """Each tile's height if no step parts it from floor that was level with the robot; or NaN."""
    rows, columns = tiles.shape[:2]
    heights = np.full((rows, columns), np.nan, np.float32)
    queue, count, done = np.empty((heights.size, 2), np.int32), 0, 0
    for i in range(rows):
        for j in range(columns):
            if 2 * tiles[i, j, _LEVEL] > tiles[i, j, _COUNT] > 0:
                heights[i, j] = tiles[i, j, _SUM] / tiles[i, j, _COUNT]
                queue[count, 0], queue[count, 1], count = i, j, count + 1
    while done < count:
        row, column, done = queue[done, 0], queue[done, 1], done + 1
        for i in range(max(row - _AROUND, 0), min(row + _AROUND + 1, rows)):
            for j in range(max(column - _AROUND, 0), min(column + _AROUND + 1, columns)):
                if heights[i, j] != heights[i, j] and tiles[i, j, _COUNT]:
                    height = tiles[i, j, _SUM] / tiles[i, j, _COUNT]
                    if abs(height - heights[row, column]) < STEP:
                        heights[i, j] = height
                        queue[count, 0], queue[count, 1], count = i, j, count + 1
    return heights


@kernel
def _nearest_floor(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each tile, the height of the nearest that has one, and its distance; by chamfering."""
    rows, columns = heights.shape
    levels, distances = heights.copy(), np.empty_like(heights)
    for i in range(rows):
        for j in range(columns):
            distances[i, j] = 0 if heights[i, j] == heights[i, j] else np.inf
    for way in (1, -1):
        for row in range(1, rows):
            for column in range(1, columns - 1):
                i, j = (row, column) if way > 0 else (rows - 1 - row, columns - 1 - column)
                for down, across in ((0, way), (way, -1), (way, 0), (way, 1)):
                    distance = distances[i - down, j - across]
                    distance += TILE * 2**0.5 if down and across else TILE
                    if distance < distances[i, j]:
                        levels[i, j], distances[i, j] = levels[i - down, j - across], distance
    return levels, distances
