"""Whether a map can be trusted: by how much it may be wrong, and where.

It is found from what map.mbga holds and nothing else, so it is the same however the map was made.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from mbga_ros.backend.upright import up_by_surfaces
from mbga_ros.core.poses import transformed
from mbga_ros.mapping.motion_findings import Motion
from mbga_ros.mapping.wall_findings import Walls, when
from mbga_ros.maps.assembly import GlobalMapSnapshot
from mbga_ros.maps.keyframes import Keyframe
from mbga_ros.maps.saved import MapGraph
from mbga_ros.records import BAD, CHECK, GOOD, Finding, Verdict

HEADLINES = {
    GOOD: "This map looks good.",
    CHECK: "Check this map before you use it.",
    BAD: "Do not rely on this map.",
}

_GRADES = BAD, CHECK, GOOD
_MUCH_SKIPPED = 0.05  # of the scans; some are skipped at the start of most bags
_TILTED = math.radians(5)  # few floors and roads are steeper
_MOST_NORMALS = 20_000
_IN_FULL, _BY_TIME = 3, 8  # findings of one kind that are told


def judged(graph: MapGraph, planar: bool, frame: np.ndarray) -> Verdict:
    """On a map with all its runs. `frame` takes the graph's frame to the map frame."""
    keyframes = GlobalMapSnapshot.of_finished(graph.submaps, planar).keyframes
    path, voxel, earth = graph.path, graph.submaps.voxel, graph.submaps.earth
    if (count := len(path)) < 2:
        text = f"Only {count} scan{'s' * (count != 1)} could be used; a map needs two."
        return _verdict([Finding(BAD, "unjudged", f"{text} Check the topic, and the warnings.")])
    path = path[np.lexsort((path["stamp"], path["run"]))]
    runs = np.split(path, np.flatnonzero(np.diff(path["run"])) + 1)
    walls = Walls(keyframes, voxel, planar, {each["run"][0]: each["stamp"][0] for each in runs})
    findings = [
        *walls.findings(),
        *(
            each
            for k, run in enumerate(runs, 1)
            for each in Motion(run, k, walls, earth).findings(keyframes)
        ),
        *(() if planar else _tilt(keyframes, frame)),
    ]
    findings = [
        replace(
            each,
            text=f"Run {each.run}: " * bool(each.run and len(runs) > 1) + each.text,
            place=None if each.place is None else transformed(frame, each.place),
        )
        for each in findings
    ]
    stretches = [replace(each, place=transformed(frame, each.place)) for each in walls.stretches()]
    return replace(_verdict(findings), stretches=stretches)


def with_gaps(verdict: Verdict, skipped: int, read: int, interrupted: bool) -> Verdict:
    """The same, knowing what never reached the mapper."""
    texts = []
    if skipped > _MUCH_SKIPPED * read:
        texts.append(f"{skipped:,} of {read:,} scans were skipped; the warnings say why.")
    if interrupted:
        texts.append("The run was interrupted, so the map ends early. Run it again for the rest.")
    return with_doubts(verdict, texts)


def with_doubts(verdict: Verdict, texts: list[str]) -> Verdict:
    """The same, with reasons that lie in the input and not in the map."""
    return replace(
        verdict,
        grade=CHECK if texts and verdict.grade == GOOD else verdict.grade,
        reasons=verdict.reasons + texts,
        findings=verdict.findings + [Finding(CHECK, "input", each) for each in texts],
    )


def error_estimate(report: dict[str, Any]) -> list[str]:
    """A sentence on the `stretches` of a report.json, if any was measured."""
    if not (known := [each for each in report["stretches"] if each["error"] is not None]):
        return []
    worst, usual = max(known, key=itemgetter("error")), np.median([s["error"] for s in known])
    of_run = f" of run {worst['run']}" * (report["stretches"][-1]["run"] > 1)
    text = f"The local error is about {worst['error']:.2f} m"
    if worst["error"] > 2 * usual:
        text += f" at worst, {when(worst['start'], worst['end'])}{of_run}"
        text += f", and mostly {usual:.2f} m"
    return [f"{text}. Slow drift comes on top of that."]


def _verdict(findings: list[Finding]) -> Verdict:
    findings = sorted(findings, key=lambda each: _GRADES.index(each.grade))
    doubts = [each for each in findings if each.grade != GOOD]
    reasons, notes = (dict(_told(each)) for each in (doubts, findings[len(doubts) :]))
    places, grade = (
        np.vstack([np.empty((0, 3)), *reasons.values()]),
        doubts[0].grade if doubts else GOOD,
    )
    return Verdict(grade, list(reasons), list(notes), places, reasons | notes, findings)


def _told(findings: list[Finding]) -> Iterator[tuple[str, np.ndarray]]:
    """Sentences and their places. Only the first few of a kind are told in full."""
    kinds = defaultdict(list)
    for each in findings:
        kinds[each.kind, each.run].append(each)
    for (kind, run), alike in kinds.items():
        full = len(alike) if len(alike) <= _IN_FULL + 1 else _IN_FULL
        yield from ((each.text, _places([each])) for each in alike[:full])
        if rest := alike[full:]:
            times = ", ".join(f"{at:.0f}" for at in sorted(e.start or 0 for e in rest[:_BY_TIME]))
            of_run = f" of run {run}" * alike[0].text.startswith("Run ")
            text = f"The same happens {len(rest):,} more times, as at {times} s{of_run}."
            yield f'{text} report.json lists each as "{kind}".', _places(rest)


def _places(findings: list[Finding]) -> np.ndarray:
    return np.reshape([each.place for each in findings if each.place is not None], (-1, 3))


def _tilt(keyframes: Sequence[Keyframe], frame: np.ndarray) -> Iterator[Finding]:
    parts = [each.surfels[:, 3:6] @ (frame @ each.pose)[:3, :3].T for each in keyframes]
    normals = np.vstack([np.empty((0, 3)), *parts])
    up = up_by_surfaces(normals[:: len(normals) // _MOST_NORMALS + 1], np.eye(3)[2])
    if up is not None and (tilt := math.acos(min(up[2], 1))) > _TILTED:
        text = (
            f"The map is tilted by {math.degrees(tilt):.0f} degrees, to judge by its floors and "
            "walls: its frame is the first pose. `mbga edit --level` mends that."
        )
        yield Finding(GOOD, "tilt", text)
