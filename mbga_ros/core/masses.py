"""Masses that come from a set's own shape, or from what its sensor saw."""

from collections.abc import Sequence

import numpy as np

from mbga_ros.core.neighbours import Index, nearest

_DENSITY_NEIGHBOURS = 8
_DENSITY_RANGE = 10.0  # either way from the median: a lone outlier must not outweigh a surface
# A query at theta = 9 opens the leaves within 9 sides, and a lone point's leaf is about half a
# spacing wide. That disc holds this many points; counting them keeps the grid out of the result.
_SIGNATURE_NEIGHBOURS = {2: 12, 3: 64}
_SIGNATURE_GAIN = 10.0
_HIGH_SIGNATURE = 3.0  # times the median, which is that of the noise where most is flat
_LEAST_HIGH_SIGNATURE = 0.02  # for sets without noise
_FITS_AT_ONCE = 8192
_DARKEST_MASS = 0.1  # of the brightest point's


def brightness_masses(values: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Intensity or grey level, mapped linearly from its range over all sets to 0.1 ... 1."""
    known = np.concatenate([each[np.isfinite(each)] for each in values]).astype(np.float64)
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    if low == high:
        return [np.ones(len(each)) for each in values]
    shares = [(np.where(np.isfinite(each), each, low) - low) / (high - low) for each in values]
    return [_DARKEST_MASS + (1 - _DARKEST_MASS) * share for share in shares]


def density_masses(index: Index) -> np.ndarray:
    """The area (in 2D the length) that each point stands for, in the order of the input."""
    count = min(_DENSITY_NEIGHBOURS + 1, len(index.points))
    areas = np.empty(len(index.points))
    areas[index.rows] = nearest(index, index.points, count)[1][:, -1] ** (index.tree.dims - 1)
    known = areas[np.isfinite(areas) & (areas > 0)]
    typical = np.median(known) if len(known) else 1.0
    return np.clip(areas, typical / _DENSITY_RANGE**2, typical * _DENSITY_RANGE)


def signature_masses(index: Index) -> np.ndarray:
    """Tenfold mass where the shape signature is high, so that flat regions recede."""
    signature = shape_signature(index)
    high = max(_HIGH_SIGNATURE * float(np.median(signature)), _LEAST_HIGH_SIGNATURE)
    return np.where(signature > high, _SIGNATURE_GAIN, 1.0)


def shape_signature(index: Index) -> np.ndarray:
    """|a7| + |a10|, the x^3 and y^3 terms of the cubic z(x, y) through each point's neighbours.

    The frame is their principal axes and the unit their RMS radius, so neither pose nor scale
    matters. In 2D it is the x^3 term of y(x). It is 0 for a point with too few neighbours.
    """
    dims = index.tree.dims
    signature = np.zeros(len(index.points))
    for start in range(0, len(signature), _FITS_AT_ONCE):
        part = slice(start, start + _FITS_AT_ONCE)
        found = nearest(index, index.points[part], _SIGNATURE_NEIGHBOURS[dims])[0]
        whole = found[:, -1] >= 0
        signature[index.rows[part][whole]] = _cubic_terms(index.points[found[whole], :dims])
    return signature


def _cubic_terms(patches: np.ndarray) -> np.ndarray:
    patches = patches - patches.mean(1, keepdims=True)
    variances, axes = np.linalg.eigh(patches.swapaxes(1, 2) @ patches / patches.shape[1])
    local = patches @ axes / np.sqrt(variances.sum(1))[:, None, None]
    height, x, y = local[..., :1], local[..., -1], local[..., 1]
    terms = [np.ones_like(x), x, x * x, x * x * x]
    if patches.shape[2] == 3:
        terms += [y * y * y, y, x * y, y * y, x * x * y, x * y * y]
    design = np.stack(terms, axis=1)
    # The ridge leaves at zero the terms that neighbours along a few scan lines do not determine.
    normal = design @ design.swapaxes(1, 2) + 1e-3 * np.eye(len(terms))
    return np.abs(np.linalg.solve(normal, design @ height)[:, 3:5, 0]).sum(1)
