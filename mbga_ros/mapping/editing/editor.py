"""Applies a user's edits to a saved map in their order, and makes the map again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mbga_ros.core.poses import transformed
from mbga_ros.errors import MbgaError
from mbga_ros.mapping.editing.anchoring import Anchors
from mbga_ros.mapping.editing.loops import Times, mended
from mbga_ros.mapping.editing.new_frame import Z, levelling, normals_of, placing
from mbga_ros.mapping.snapshot import Snapshot
from mbga_ros.mapping.verdict import judged
from mbga_ros.maps.assembly import GlobalMapSnapshot
from mbga_ros.maps.edits import Edit, are_erased
from mbga_ros.maps.lifelong.learnt import with_learnt
from mbga_ros.maps.saved import MapGraph, SavedMap
from mbga_ros.maps.submap_collection import SubmapCollection
from mbga_ros.preprocess.resolution import UNKNOWN_RESOLUTION
from mbga_ros.records import FREE, OCCUPIED, UNKNOWN, Verdict

_FARTHEST = 1e5  # metres, at which float32 steps by 8 mm
_KINDS = {"occupied": OCCUPIED, "free": FREE, "unknown": UNKNOWN}


@dataclass(frozen=True, eq=False)
class Request:
    """All in the frame that the map has so far."""

    level: bool = False
    square: bool = False
    origin: tuple[float, ...] | None = None  # x, y and yaw
    paint: np.ndarray | None = None  # the cells that its grid is to have
    erase: Sequence[tuple[float, ...]] = ()  # the x y of two opposite corners
    join: Sequence[Times] = ()
    unjoin: Sequence[Times] = ()
    up: np.ndarray = field(default_factory=lambda: Z)  # roughly


class Edited(NamedTuple):
    """A map after its edits. Its path has the rows that it had before."""

    saved: SavedMap
    transform: np.ndarray  # T_new_old, of the map frames
    verdict: Verdict
    loops: list[tuple[float, float]] | None  # None if they are as before
    done: list[str]  # in words
    warnings: list[str]


def edited(saved: SavedMap, request: Request) -> Edited:
    """Raises MbgaError."""
    assert saved.graph
    graph = saved.graph.renumbered(-int(saved.graph.path["run"].max()))
    saved, shown_at, loops = replace(saved, graph=graph), graph.submaps.poses, None
    done: list[str] = []
    warnings: list[str] = []
    if request.join or request.unjoin:
        graph, loops, done = mended(saved, request.unjoin, request.join)
    submaps = graph.submaps
    if request.paint is not None or request.erase:
        as_shown = replace(submaps, poses=shown_at)
        edits = _anchored(saved, as_shown, request, done, warnings)
        submaps = replace(submaps, edits=(*submaps.edits, *edits))

    run = GlobalMapSnapshot.of_finished(submaps, saved.planar, saved.voxel)
    graph = MapGraph(submaps, graph.path)
    before, saved = saved, replace(saved, graph=graph, finer=None)
    if loops is not None:
        cloud = _snapshot(run, saved.frame).cloud()
        saved = with_learnt(replace(saved, cloud=cloud, permanence=None, unconfirmed=None), before)
    saved = _without_erased(saved, submaps.placed_edits(saved.frame))

    transform = _new_frame(saved, request, done)
    if np.abs(transform[:3, 3]).max() > _FARTHEST:
        raise MbgaError(
            f"--origin is over {_FARTHEST / 1000:g} km away, where the cloud would lose its "
            "precision. Give a pose in or near the map"
        )
    saved = _moved(saved, transform)
    grid, grid_warnings = _snapshot(run, saved.frame).final_grid()
    saved = replace(saved, grid=grid, storeys=run.storeys(saved.frame) if grid else ())
    verdict = judged(graph, saved.planar, saved.frame)
    return Edited(saved, transform, verdict, loops, done, warnings + grid_warnings)


def _without_erased(saved: SavedMap, edits: list[Edit]) -> SavedMap:
    if not len(rows := np.flatnonzero(~are_erased(edits, saved.cloud.points))):
        raise MbgaError("--erase would leave nothing of the map. Give a smaller region")
    permanence = None if saved.permanence is None else saved.permanence[rows]
    return replace(saved, cloud=saved.cloud.taken(rows), permanence=permanence)


def _moved(saved: SavedMap, transform: np.ndarray) -> SavedMap:
    """All but its grids."""

    def placed(points: np.ndarray) -> np.ndarray:
        return transformed(transform, points).astype(np.float32)

    return replace(
        saved,
        cloud=replace(saved.cloud, points=placed(saved.cloud.points)),
        frame=transform @ saved.frame,
        unconfirmed=None if saved.unconfirmed is None else placed(saved.unconfirmed),
    )


def _snapshot(run: GlobalMapSnapshot, frame: np.ndarray) -> Snapshot:
    return Snapshot(run, UNKNOWN_RESOLUTION, [], [], None, frame)


def _anchored(
    saved: SavedMap,
    submaps: SubmapCollection,
    request: Request,
    done: list[str],
    warnings: list[str],
) -> list[Edit]:
    """Paint comes last, so that an erased region can be painted in the same command."""
    anchors = Anchors(submaps, saved.planar, saved.frame)
    edits: list[Edit] = []
    for corners in request.erase:
        region = np.sort(np.reshape(corners, (2, 2)), axis=0)
        edits += anchors.erased(region)
        xy = saved.cloud.points[:, :2]
        count = ((xy >= region[0]) & (xy <= region[1])).all(axis=1).sum()
        name = f"--erase {','.join(f'{each:.10g}' for each in corners)}"
        done.append(f"{name}: removed {count:,} points.")
        if not count:
            warnings.append(f"{name} holds no point. Its corners are in metres, in the map frame.")
    if request.paint is not None and saved.grid:
        painted = request.paint[request.paint != saved.grid.cells]
        counts = [f"{name} {n:,}" for name, v in _KINDS.items() if (n := (painted == v).sum())]
        if counts:
            edits += anchors.painted(saved.grid, request.paint)
            done.append(f"--paint: cells made {', '.join(counts)}.")
        else:
            warnings.append("No cell of the image differs from the map's. Paint in black or white.")
    return edits


def _new_frame(saved: SavedMap, request: Request, done: list[str]) -> np.ndarray:
    """T_new_old."""
    level, normals = np.eye(4), normals_of(saved) if request.level or request.square else None
    if request.level and saved.planar:
        done.append("--level: a planar map has no floor to be levelled by, and stays as it is.")
    elif request.level and normals is not None:
        level = levelling(saved, normals, request.up)
        done.append(
            f"--level: tilted by {math.degrees(math.acos(min(level[2, 2], 1))):.2f} degrees."
        )
    if not request.square and request.origin is None:
        return level
    place = placing(level, request.origin, normals if request.square else None)
    turn = f"turned by {math.degrees(math.atan2(place[1, 0], place[0, 0])):.2f} degrees"
    if request.origin is not None:
        done.append(f"--origin: moved by {math.hypot(*place[:2, 3]):.3f} m, and {turn}.")
    if request.square:
        done.append(
            f"--square: {'x is along the walls nearest to YAW' if request.origin else turn}."
        )
    return np.asarray(place @ level)
