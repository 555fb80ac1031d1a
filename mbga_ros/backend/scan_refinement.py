"""The refinement's second step: the scans move, and the submaps that they left are made again."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mbga_ros.backend.range_learning import range_correction
from mbga_ros.backend.refinement import Progress, share_of
from mbga_ros.backend.scan_alignment import Path, aligned, followed, path_of
from mbga_ros.backend.scan_surfels import Surfels, standing_surfels
from mbga_ros.core.poses import inverse
from mbga_ros.maps.kept_scans import KeptScans, Sketch, sketch_of
from mbga_ros.maps.keyframes import images_of, keyframe_of
from mbga_ros.maps.lengths import ARM
from mbga_ros.maps.submap_collection import SubmapCollection
from mbga_ros.maps.submaps import Contents, UsedScan, translation
from mbga_ros.preprocess.range_terms import stretches
from mbga_ros.records import RangeCorrection

_STALE = 0.25  # voxels by which a scan may lie off its submap: less blurs nothing
_ALIGNED = 0.5  # of the time

Corrections = dict[str, RangeCorrection]  # by sensor


class ScanRefinement(NamedTuple):
    submaps: SubmapCollection
    adjustments: np.ndarray  # (N, 4, 4) what each step's pose in the map is to be followed by
    corrections: Corrections
    warnings: list[str]  # of the grid


def with_scans_aligned(
    kept: KeptScans,
    submaps: SubmapCollection,
    inherited: dict[int, Contents],
    steps: np.ndarray,
    planar: bool,
    learns: bool,
    progress: Progress,
) -> ScanRefinement:
    """`inherited` are an earlier map's contents as they came, which stay. With none, the first
    pose does. If it `learns`, ranges may be corrected."""
    voxel, bent = submaps.voxel, submaps.bent(steps, planar)
    unchanged = ScanRefinement(submaps, np.empty((0, 4, 4)), {}, [])
    if len(kept.sketches) < 2:
        return unchanged
    fixed = [k.moved(submaps.poses[i]) for i, each in inherited.items() for k in each.keyframes]
    keyframes = [each.moved(pose) for part, pose in submaps.parts() for each in part.keyframes]
    whole, rows = path_of(steps, bent, voxel, planar), np.array([k.row for k in kept.sketches])
    path = whole.through(rows)
    standing = partial(
        standing_surfels, poses=path.poses, fixed=fixed, images=images_of(keyframes, voxel)
    )
    surfels = standing(each.surfels for each in kept.sketches)
    if not len(surfels.scan):
        return unchanged
    corrections = _corrections(kept.sketches, surfels, path, voxel) if learns else {}
    mended = partial(_mended, corrections, voxel)
    if corrections:
        surfels = standing(sketch_of(mended(k), voxel, planar).surfels for k in kept if k.is_fused)
    poses = followed(whole, rows, aligned(surfels, path, share_of(progress, 0, _ALIGNED)).changes)
    poses[:, :3, 3] *= voxel
    del surfels, standing
    if not inherited:
        back = bent[0] @ inverse(poses[0])
        submaps = replace(submaps, poses=back @ submaps.poses)
        poses, bent = back @ poses, submaps.bent(steps, planar)
    stale = _stale(submaps, kept, steps, poses, are_all=bool(corrections))
    if not stale:  # then the odometry, which had every return, was finer than these few surfels
        return unchanged
    parts: dict[int, Contents] = {}
    warnings: list[str] = []
    for index in stale:
        submap, its = kept.fused_again(index - submaps.inherited, steps, poses, voxel, mended)
        pose = inverse(submaps.poses[index]) @ translation(submap.origin)
        parts[index], warnings = submap.contents.moved(pose).compressed(voxel), warnings or its
        progress(_ALIGNED + (1 - _ALIGNED) * len(parts) / len(stale))
    adjustments = np.linalg.solve(bent, poses)
    return ScanRefinement(_refilled(submaps, inherited, parts), adjustments, corrections, warnings)


def _corrections(sketches: list[Sketch], surfels: Surfels, path: Path, voxel: float) -> Corrections:
    """Each planar scanner is judged by its own scans."""
    sensors = [None if each.mount is None else each.sensor for each in sketches]
    mounts = np.array([np.eye(4) if each.mount is None else each.mount for each in sketches])
    mounts[:, :3, 3] /= voxel
    found = {
        sensor: range_correction(
            surfels, path, mounts, np.flatnonzero([each == sensor for each in sensors]), voxel
        )
        for sensor in sorted({each for each in sensors if each is not None})
    }
    return {sensor: each for sensor, each in found.items() if each}


def _mended(corrections: Corrections, voxel: float, used: UsedScan) -> UsedScan:
    scan = used.scan
    if (correction := corrections.get(scan.sensor)) is None or (mount := scan.mount) is None:
        return used

    def corrected(ends: np.ndarray, origins: np.ndarray | None) -> np.ndarray:
        beams = ends - (scan.viewpoint if origins is None else origins)
        return np.asarray(ends + beams * stretches(beams @ mount[:3, :3], correction), ends.dtype)

    clear = None if scan.clear is None else corrected(scan.clear, None)
    scan = replace(scan, points=corrected(scan.points, scan.origins), clear=clear)
    return used._replace(scan=scan, keyframe=used.keyframe and keyframe_of(scan, voxel, True))


def _stale(
    submaps: SubmapCollection, kept: KeptScans, steps: np.ndarray, poses: np.ndarray, are_all: bool
) -> list[int]:
    """The run's submaps whose scans do not lie at these poses, and those merged with them."""
    fused, hosts, spoilt = np.array([each.row for each in kept.sketches]), {}, set()
    for index, span in enumerate(kept.rows(), submaps.inherited):
        hosts[index], pose = submaps.host_of(index)
        rows = fused[slice(*fused.searchsorted([span.start, span.stop]))]
        off = pose @ translation(-submaps.origins[index]) @ steps["pose"][rows] - poses[rows]
        squared = ((off[:, :3, 3] / submaps.voxel) ** 2).sum(axis=1)
        squared += ARM**2 * (off[:, :3, :3] ** 2).sum(axis=(1, 2)) / 2
        if are_all or (squared > _STALE**2).any():
            spoilt.add(hosts[index])
    return [index for index, host in hosts.items() if host in spoilt]


def _refilled(
    submaps: SubmapCollection, inherited: dict[int, Contents], parts: dict[int, Contents]
) -> SubmapCollection:
    """With these new contents. One that was merged joins the nearest older one, as they now lie."""
    hosts = {submaps.host_of(index)[0] for index in parts}
    parts = {k: each for k, each in inherited.items() if submaps.host_of(k)[0] in hosts} | parts
    guests = {index: each for index, each in submaps.guests.items() if index not in parts}
    result = replace(
        submaps, contents=dict(sorted((submaps.contents | parts).items())), guests=guests
    )
    for index in sorted(parts.keys() - submaps.contents.keys()):
        older = (each for each in submaps.crowd(index) if each < index)
        if (host := next(older, None)) is not None:
            result = result.merged(host, index, inverse(result.poses[host]) @ result.poses[index])
    return result
