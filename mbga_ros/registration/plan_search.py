"""Every place and heading at which a small plan fits a large one, by brute force.

Place descriptors shortlist likely places. A fix needs more: to know that no other place fits. Rows
of a score image add up fast enough to try them all, in time that follows the plan's area.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from mbga_ros.core.cells import spread_rows
from mbga_ros.core.kernels import in_parallel, kernel

_TILE, _BLOCK = 64, 4  # pixels across: what is summed at once, and what yields one placement
_REACH = 64  # pixels from its origin, within which the small plan counts
_MOST_POINTS = 256  # times `_FULL`, the sum still fits 16 bits
_FULL = 100
_SHARP, _BROAD = 1.0, 3.0  # pixels: a band-pass forgives rounding, and gives clutter no advantage
_CLUTTER = 0.7
_STRIDE = 1.5  # pixels by which the outer points move from one heading to the next
_FEWEST_HEADINGS = 72
_SECTOR = 4  # headings that yield one placement
_MOST_PIXELS = 64e6
_STRAY = 1e-4  # the share of a plan that may lie outside the image, on each side


class Plan(NamedTuple):
    """What stands upright, seen from above, as a score for each pixel."""

    scores: np.ndarray  # int16, indexed by x and then y
    corner: np.ndarray  # x y of pixel (0, 0)
    pixel: float
    tiles: np.ndarray  # (T, 2) the first pixel of each that is near anything


def plan_of(points: np.ndarray, pixel: float) -> Plan:
    """Of (N, 2) points. The pixels grow if there would be too many."""
    low, high = np.quantile(points, [_STRAY, 1 - _STRAY], axis=0)
    pixel = max(pixel, math.sqrt(np.prod(high - low) / _MOST_PIXELS), np.max(high - low) / 1e5)
    margin = _TILE // 2 + _REACH + 1
    counts = np.ceil((high - low) / pixel / _TILE).astype(int) + 1
    corner, shape = low - margin * pixel, counts * _TILE + 2 * _REACH + 2
    places = np.floor((points - corner) / pixel).astype(np.intp)
    places = places[((places >= 0) & (places < shape)).all(axis=1)]
    near = np.zeros(shape, np.float32)
    shifts = np.mgrid[-2:3, -2:3].reshape(2, -1).T
    for shift in shifts[np.argsort(-np.hypot(*shifts.T), kind="stable")]:
        near[tuple((places + shift).clip(0, shape - 1).T)] = math.exp(
            -shift @ shift / 2 / _SHARP**2
        )
    scores = _FULL * (near - _CLUTTER * scipy.ndimage.uniform_filter(near, round(3 * _BROAD)))
    halves = np.zeros(2 * counts, bool)
    halves[tuple(((places - _REACH - 1) // (_TILE // 2)).clip(0, 2 * counts - 1).T)] = True
    halves = scipy.ndimage.binary_dilation(halves, np.ones((3, 3)))
    tiles = np.argwhere(halves.reshape(counts[0], 2, counts[1], 2).any(axis=(1, 3)))
    return Plan(scores.round().astype(np.int16), corner, pixel, tiles * _TILE + _REACH + 1)


def placements_in(plan: Plan, points: np.ndarray, least: float) -> np.ndarray:
    """Rows of score, x, y and heading for the origin of (N, 2) points, the best first.

    They are the peaks that have at least the share `least` of the best score.
    """
    pixels = points[:, 0] / plan.pixel + 1j * points[:, 1] / plan.pixel
    pixels = pixels[abs(pixels) < _REACH - 1]
    pixels = pixels[np.unique(pixels.round(), return_index=True)[1]]
    pixels = pixels[spread_rows(len(pixels), _MOST_POINTS)]
    if not len(pixels):
        return np.empty((0, 4))
    count = max(math.tau * np.quantile(abs(pixels), 0.8) / _STRIDE, _FEWEST_HEADINGS)
    headings = np.linspace(0, math.tau, _SECTOR * math.ceil(count / _SECTOR), endpoint=False)
    turned = (np.exp(1j * headings)[:, None] * pixels).round()
    offsets = (turned.real * plan.scores.shape[1] + turned.imag).astype(np.int64)

    def peaks_in(tile: int) -> np.ndarray:
        scores, where = _best_of_blocks(plan.scores, offsets, *plan.tiles[tile])
        is_peak = scores >= scipy.ndimage.maximum_filter(
            scores, 3, mode=("wrap", "nearest", "nearest")
        )
        is_peak &= (scores >= least * scores.max()) & (scores > 0)
        heading, x, y = np.unravel_index(where[is_peak], (len(headings), _TILE, _TILE))
        xy = (np.column_stack([x, y]) + plan.tiles[tile] + 0.5) * plan.pixel + plan.corner
        return np.column_stack([scores[is_peak] / _FULL / len(pixels), xy, headings[heading]])

    peaks = np.vstack(in_parallel(peaks_in, len(plan.tiles)))
    peaks = peaks[peaks[:, 0] >= least * peaks[:, 0].max(initial=0)]
    return peaks[np.argsort(-peaks[:, 0], kind="stable")]


@kernel
def _best_of_blocks(
    scores: np.ndarray, offsets: np.ndarray, left: int, bottom: int
) -> tuple[np.ndarray, np.ndarray]:
    """max of sum_k scores[x + offsets[heading, k]] in each block of a tile, and where that is."""
    flat, width, blocks = scores.ravel(), scores.shape[1], _TILE // _BLOCK
    best = np.full((len(offsets) // _SECTOR, blocks, blocks), -1, np.int32)
    where, sums = np.zeros(best.shape, np.int32), np.empty(_TILE, np.int16)
    side = np.uint64(len(sums))
    for heading in range(len(offsets)):
        sector = heading // _SECTOR
        for x in range(_TILE):
            for y in range(side):
                sums[y] = 0
            base, shifts = (left + x) * width + bottom, offsets[heading]
            for k in range(0, len(shifts) - 3, 4):
                a, b = np.uint64(base + shifts[k]), np.uint64(base + shifts[k + 1])
                c, d = np.uint64(base + shifts[k + 2]), np.uint64(base + shifts[k + 3])
                for y in range(side):
                    sums[y] += flat[a + y] + flat[b + y] + flat[c + y] + flat[d + y]
            for column in range(_TILE):
                if sums[column] > best[sector, x // _BLOCK, column // _BLOCK]:
                    best[sector, x // _BLOCK, column // _BLOCK] = sums[column]
                    place = (heading * _TILE + x) * _TILE + column
                    where[sector, x // _BLOCK, column // _BLOCK] = place
    return best, where
