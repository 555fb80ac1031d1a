"""Which points were not there to stay: people, vehicles, dust and stray returns."""

from collections.abc import Sequence

import numpy as np

from mbga_ros.core.kernels import in_parallel
from mbga_ros.core.poses import inverse, transformed
from mbga_ros.mapping.maps.lengths import ARM, REACH, SUBMAP
from mbga_ros.mapping.maps.range_images import MET, PASSED, RangeImages, votes

_JURY = 24  # images that vote on a point, so that the cost follows the map's size and not the run's
_LINGER = 4  # a thing may have gone even if it was met so many times as often as it was passed
_COMPANY, _COMPANY_SHARE = 12.0, 0.15  # voxels; and how much of what was passed there likely went
_ESCORTS, _ESCORT_SHARE = 8, 0.5  # earlier images that are asked, and those that must agree
_WITNESSES = 2  # images of a run that must have met a point, to outvote the runs before
_SAMPLE = 15  # one point in so many is tried first


def has_gone(images: RangeImages, points: np.ndarray) -> np.ndarray:
    """For float32 rows that begin with x y z, whether beams show that they are empty space.

    Beams also pass on both sides of a post or a wire. So a pass counts only if it was very close,
    or the thing was seen to be solid, or much around it has gone.
    """
    counts = all_votes(images, points)
    suspects = np.flatnonzero(_LINGER * counts[:, PASSED] > counts[:, MET])
    met, _, through, solid = all_votes(images, points[suspects], shapes=True).T
    is_sure = (through > 2 * met) | (solid > 0)
    cells = np.unique(cell_keys(points[suspects], _COMPANY * images.voxel), return_inverse=True)[1]
    went = np.bincount(cells, is_sure | (through > met))
    is_much = (went >= _COMPANY_SHARE * np.bincount(cells)) & (went > _COMPANY)  # more than a line
    gone = np.zeros(len(points), bool)
    gone[suspects] = is_sure | is_much[cells]
    return gone


def has_gone_lately(runs: Sequence[RangeImages], points: np.ndarray) -> np.ndarray:
    """`has_gone`, by the last of several runs that saw each point's place: furniture moves."""
    if len(runs) == 1:
        return has_gone(runs[0], points)
    gone, is_open = np.zeros(len(points), bool), np.ones(len(points), bool)
    for images in reversed(runs):
        viewpoints, reach = images.viewpoints[:, :2], REACH * images.voxel
        rows = np.flatnonzero(is_open)
        xy = points[rows, :2]
        rows = rows[((xy > viewpoints.min(0) - reach) & (xy < viewpoints.max(0) + reach)).all(1)]
        gone[rows] = has_gone(images, points[rows])
        is_open[rows] = ~gone[rows] & (all_votes(images, points[rows])[:, MET] < _WITNESSES)
    return gone


def keeps_pace(images: RangeImages, points: np.ndarray, newest: np.ndarray) -> np.ndarray:
    """Whether rows belong to something that is still travelling with the robot.

    No beam has gone through it yet. But earlier images met something at the same place beside the
    sensor, and that has gone. `newest` lists one sensor's last images, in order.
    """
    result = np.zeros(len(points), bool)
    if len(newest) < 2 * _ESCORTS:
        return result
    last = images.among(newest[-1:])
    away = points[:, :3] - last.viewpoints[0].astype(np.float32)
    near = np.flatnonzero(np.einsum("ij,ij->i", away, away) < (SUBMAP * images.voxel) ** 2)
    beside = transformed(last.poses[0], points[near, :3]).astype(np.float32)
    earlier = newest[np.arange(_ESCORTS) * len(newest) // (2 * _ESCORTS)]
    if _was_escort(images, beside[::_SAMPLE], earlier).sum() > _COMPANY:  # mostly there is none
        result[near] = _was_escort(images, beside, earlier)
    return result


def _was_escort(images: RangeImages, beside: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Whether `earlier` images met things at these places in their own frames that have gone."""
    places = [transformed(inverse(images.poses[k]), beside).astype(np.float32) for k in earlier]
    agrees = np.array(
        [
            votes(images.among(k), then)[:, MET] > 0
            for k, then in zip(earlier[:, None], places, strict=True)
        ]
    )
    agrees &= agrees.mean(axis=0) >= _ESCORT_SHARE
    agrees[agrees] = has_gone(images, np.array(places)[agrees])
    return agrees.mean(axis=0) >= _ESCORT_SHARE


def cell_keys(points: np.ndarray, side: float) -> np.ndarray:
    """A number for the cube that each row lies in."""
    x, y, z = (np.floor(points[:, axis] / side).astype(np.int64) for axis in range(3))
    return (x << 42) + (y << 21) + z


def all_votes(images: RangeImages, points: np.ndarray, shapes: bool = False) -> np.ndarray:
    """`votes` on a map of any size, block by block, by the images that were taken near each."""
    counts = np.zeros((len(points), 4), np.uint16)
    if not len(points):
        return counts
    side, viewpoints = ARM * images.voxel, images.viewpoints
    keys = cell_keys(points, side)
    order = np.argsort(keys, kind="stable")
    blocks = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)

    def vote_on(block: int) -> None:
        chosen = blocks[block]
        away = viewpoints - (np.floor(points[chosen[0], :3] / side) + 0.5) * side
        near = np.flatnonzero(np.einsum("ij,ij->i", away, away) < (REACH * images.voxel) ** 2)
        if len(near) > _JURY:
            near = near[np.arange(_JURY) * len(near) // _JURY]
        if len(near):
            counts[chosen] = votes(images.among(near), points.take(chosen, 0), shapes)

    in_parallel(vote_on, len(blocks))
    return counts
