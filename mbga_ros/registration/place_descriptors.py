"""Recognising a place by its plan: what stands upright, seen from above.

The magnitude of a plan's Fourier transform ignores shifts and turns with the plan. Comparing two
over all turns ranks the candidates and gives the heading, up to half a turn; correlating the plans
at that heading gives the shift. Neither needs a guess, or the same direction of travel.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy
from scipy.spatial.transform import Rotation

from mbga_ros.core.poses import inverse, transformed

_PIXEL = 4.0  # voxels
_SIZE = 160  # pixels across the image
_RADIUS = 60  # pixels that a plan reaches; the rest keeps shifts from wrapping round
_FARTHEST = 50  # pixels of shift, beyond which two plans share too little
_SHARP, _BROAD = 0.7, 3.0  # pixels: a band-pass forgives rounding, and gives clutter no advantage
_ANGLES = 120  # over half a turn
_RINGS = np.arange(10, 60, 2)  # spatial frequencies, in cycles across the image
_PEAKS, _PEAK_RADIUS = 3, 3  # shifts offered for each heading, and the pixels between them


class PlaceDescriptor(NamedTuple):
    """A submap from above."""

    level: np.ndarray  # T_level_submap, which turns up into z
    feet: np.ndarray  # (N, 3) the lowest upright mass in each pixel, in the level frame
    signature: np.ndarray  # the polar spectrum, of unit norm, Fourier-transformed along its angle
    key: np.ndarray  # of unit norm, and the same however the submap is turned
    pixel: float


def descriptor_of(columns: np.ndarray, up: np.ndarray, voxel: float) -> PlaceDescriptor:
    """The descriptor of (N, 3) upright mass."""
    level, pixel = np.eye(4), _PIXEL * voxel
    level[:3, :3] = Rotation.align_vectors([[0.0, 0.0, 1.0]], [up])[0].as_matrix()
    points = transformed(level, columns)
    points = points[np.hypot(points[:, 0], points[:, 1]) < _RADIUS * pixel]
    points = points[np.argsort(points[:, 2], kind="stable")]
    feet = points[np.unique(_pixels(points, pixel), return_index=True)[1]]
    magnitude = scipy.fft.fftshift(np.abs(_spectrum(feet, pixel)), axes=0)
    angles = np.arange(_ANGLES) * math.pi / _ANGLES
    places = _SIZE / 2 + np.outer(_RINGS, np.cos(angles)), np.outer(_RINGS, np.sin(angles))
    polar = scipy.ndimage.map_coordinates(magnitude, places, order=1)
    polar -= polar.mean(axis=1, keepdims=True)
    signature = scipy.fft.rfft(_unit(polar))
    return PlaceDescriptor(level, feet, signature, _unit(np.abs(signature).ravel()), pixel)


def likeness(old: PlaceDescriptor, new: PlaceDescriptor) -> np.ndarray:
    """How alike two places are, up to 1, for each of `headings()` that `new` may be turned by."""
    return np.tile(scipy.fft.irfft((old.signature * new.signature.conj()).sum(axis=0)), 2)


def headings() -> np.ndarray:
    """A whole turn, in the steps of `likeness`."""
    return np.arange(2 * _ANGLES) * math.pi / _ANGLES


def heading_of(old: PlaceDescriptor, new: PlaceDescriptor, T_old_new: np.ndarray) -> float:
    """The turn between two plans that a pose amounts to."""
    turn = old.level @ T_old_new @ new.level.T
    return math.atan2(turn[1, 0], turn[0, 0])


def placements(
    old: PlaceDescriptor, new: PlaceDescriptor, heading: float, expected: np.ndarray, radius: float
) -> Iterator[tuple[float, np.ndarray]]:
    """The best few T_old_new at a heading, within `radius` of a position, and their correlation."""
    pose = np.eye(4)
    cosine, sine = math.cos(heading), math.sin(heading)
    pose[:2, :2] = (cosine, -sine), (sine, cosine)
    pixel, turned = old.pixel, transformed(pose, new.feet)
    fixed, moving = (_spectrum(feet, pixel) * _band() for feet in (old.feet, turned))
    norm = 2 * np.linalg.norm(fixed) * np.linalg.norm(moving) / _SIZE**2
    if not norm > 0:
        return
    span = np.arange(-_FARTHEST, _FARTHEST + 1)
    scores = scipy.fft.irfft2(fixed * moving.conj())[np.ix_(span, span)] / norm
    x, y, _ = transformed(old.level, expected) / pixel
    scores[np.add.outer((span - x) ** 2, (span - y) ** 2) > (radius / pixel + 1) ** 2] = 0
    floor = np.full(_SIZE**2, np.nan)
    floor[_pixels(old.feet, pixel)] = old.feet[:, 2]
    for _ in range(_PEAKS):
        i, j = divmod(int(scores.argmax()), len(span))
        shift = np.array([span[i], span[j], 0]) * pixel
        rises = floor[_pixels(turned + shift, pixel)] - turned[:, 2]
        rises = np.sort(rises[np.isfinite(rises)])
        if scores[i, j] <= 0 or not len(rises):
            return
        pose[:3, 3] = shift[0], shift[1], rises[len(rises) // 2]
        yield float(scores[i, j]), inverse(old.level) @ pose @ new.level
        rows, columns = (slice(max(k - _PEAK_RADIUS, 0), k + _PEAK_RADIUS + 1) for k in (i, j))
        scores[rows, columns] = 0


def _unit(values: np.ndarray) -> np.ndarray:
    return values / max(float(np.linalg.norm(values)), 1e-9)


def _pixels(points: np.ndarray, pixel: float) -> np.ndarray:
    places = np.floor(points[:, :2] / pixel).astype(np.intp) % _SIZE
    return places[:, 0] * _SIZE + places[:, 1]


def _spectrum(points: np.ndarray, pixel: float) -> np.ndarray:
    image = np.zeros(_SIZE**2, np.float32)
    image[_pixels(points, pixel)] = 1
    return scipy.fft.rfft2(image.reshape(_SIZE, _SIZE))


@cache
def _band() -> np.ndarray:
    squared = (
        2 * math.pi**2 * np.add.outer(scipy.fft.fftfreq(_SIZE) ** 2, scipy.fft.rfftfreq(_SIZE) ** 2)
    )
    return (np.exp(-squared * _SHARP**2) - np.exp(-squared * _BROAD**2)).astype(np.float32)
