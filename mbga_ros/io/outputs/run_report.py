"""report.json: the counts, timings, quality and warnings of a run."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from mbga_ros import __version__
from mbga_ros.backend.gnss.receiver import ReceiverSummary
from mbga_ros.io.config.extrinsics import position_and_quaternion
from mbga_ros.io.maps.earth_tables import georeference_entry
from mbga_ros.io.maps.range_entries import correction_entry
from mbga_ros.mapping.result import MapResult
from mbga_ros.mapping.verdict import with_gaps
from mbga_ros.parameters import Parameters
from mbga_ros.records import ImuSummary, SensorSummary, Verdict

FORMAT_VERSION = 1  # goes up only if a key is removed or changes its meaning


@dataclass(frozen=True)
class RunFacts:
    """What the caller knows of a run and the mapper does not."""

    source: str = ""  # the recording, or the node's name
    base_frame: str = ""
    skipped: Mapping[str, Mapping[str, int]] = field(default_factory=dict)  # by sensor, by reason
    point_times: Mapping[str, str] = field(default_factory=dict)  # by sensor, in words
    warnings: Sequence[str] = ()
    timings: Mapping[str, float] = field(default_factory=dict)  # seconds
    interrupted: bool = False
    part: tuple[float, float] | None = None  # seconds into a cut recording, of the end poses
    first_scans: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # see Recording


def run_report(result: MapResult, parameters: Parameters, facts: RunFacts) -> dict[str, Any]:
    """The content of report.json, in plain types."""
    trajectory = result.trajectory
    skipped: Counter[str] = Counter()
    for reasons in facts.skipped.values():
        skipped.update(reasons)
    used = sum(int(sensor.scans) for sensor in result.sensors)
    steps = np.linalg.norm(np.diff(trajectory.poses[:, :3, 3], axis=0), axis=1)
    verdict = with_gaps(result.verdict, skipped.total(), used + skipped.total(), facts.interrupted)
    return {
        "format_version": FORMAT_VERSION,
        "mbga_version": __version__,
        "input": facts.source,
        "base_frame": facts.base_frame,
        "interrupted": facts.interrupted,
        "part": facts.part and list(facts.part),
        "verdict": verdict.grade,
        "reasons": verdict.reasons,
        "notes": verdict.notes,
        **verdict_details(verdict),
        "scans": {
            "read": used + skipped.total(),
            "used": used,
            "skipped": skipped.total(),
            "poses": len(trajectory.stamps),
            "lost": int(np.count_nonzero(trajectory.lost)),
            "degenerate": int(np.count_nonzero(trajectory.degenerate)),
        },
        "skipped": dict(skipped),
        "lost_spans": _spans(trajectory.stamps, trajectory.lost),
        "sensors": [_sensor(sensor, facts) for sensor in result.sensors],
        "imu": _imu(result.imu, parameters.imu_topic) if result.imu else None,
        "gnss": _gnss(result.receiver, parameters.gnss_topic) if result.receiver else None,
        "georeference": georeference_entry(result.georeference),
        "localization": asdict(result.localization) if result.localization else None,
        "changes": result.changes.summary() if result.changes else None,
        "voxel_size": _number(result.voxel_size),
        "max_range": _number(result.max_range),
        "duration": _number(np.ptp(trajectory.stamps)) if len(trajectory.stamps) else 0.0,
        "path_length": _number(steps.sum()),
        "map_points": len(result.cloud.points),
        "fit": {"median": _percentile(trajectory.fit, 50), "worst": _percentile(trajectory.fit, 0)},
        "loops": [[float(first), float(second)] for first, second in result.loops],
        "refined": bool(result.refined),
        "timings": {
            **facts.timings,
            "scan_median": _percentile(trajectory.seconds, 50),
            "scan_p99": _percentile(trajectory.seconds, 99),
        },
        "warnings": list(dict.fromkeys([*facts.warnings, *result.warnings])),
        "parameters": parameters.to_mapping(),
    }


def verdict_details(verdict: Verdict) -> dict[str, list[dict[str, Any]]]:
    """Its findings and its stretches, in plain types."""
    return {
        name: [
            asdict(each) | {"place": None if each.place is None else each.place.tolist()}
            for each in getattr(verdict, name)
        ]
        for name in ("findings", "stretches")
    }


def _sensor(sensor: SensorSummary, facts: RunFacts) -> dict[str, Any]:
    xyz, quaternion = position_and_quaternion(sensor.mount)
    first = facts.first_scans.get(sensor.name)
    return {
        "name": sensor.name,
        "frame": sensor.frame,
        "scans": int(sensor.scans),
        "points": int(sensor.points),
        "rate": _number(sensor.rate),
        "planar": bool(sensor.planar),
        "point_times": facts.point_times.get(sensor.name, "given" if sensor.timed else "none"),
        "timing": sensor.point_times,
        "clockwise": sensor.is_clockwise,
        "first_scan": first and {"stamp": _number(first[0]), "mean_range": _number(first[1])},
        "skipped": dict(facts.skipped.get(sensor.name, {})),
        "xyz": xyz,
        "quat_xyzw": quaternion,
        "sigma": None if sensor.mount_sigma is None else list(map(_number, sensor.mount_sigma)),
        "on_wheels": None if sensor.wheel_mount is None else _placement(sensor.wheel_mount),
        "range_correction": sensor.range_correction and correction_entry(sensor.range_correction),
    }


def _spans(stamps: np.ndarray, flags: np.ndarray) -> list[list[float]]:
    """The first and last stamp of each row of scans that are flagged."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [[float(stamps[first]), float(stamps[end - 1])] for first, end in changes.reshape(-1, 2)]


def _placement(pose: np.ndarray) -> dict[str, Any]:
    return dict(zip(("xyz", "quat_xyzw"), position_and_quaternion(pose), strict=True))


def _imu(imu: ImuSummary, topic: str) -> dict[str, Any]:
    xyz, quaternion = (None, None) if imu.mount is None else position_and_quaternion(imu.mount)
    return {
        "topic": topic,
        "state": imu.state,
        "samples": imu.samples,
        "rate": _number(imu.rate),
        "xyz": xyz,
        "quat_xyzw": quaternion,
        "clock_offset": _number(imu.clock),
        "rate_unit": imu.rate_unit,
        "findings": imu.findings,
        "faults": imu.faults,
    }


def _gnss(receiver: ReceiverSummary, topic: str) -> dict[str, Any]:
    noise, faults = receiver.noise, receiver.faults | {"jump": receiver.jumps}
    return {
        "topic": topic,
        "state": receiver.state,
        "received": receiver.received,
        "used": receiver.used,
        "rejected": sum(faults.values()),
        "faults": {name: count for name, count in faults.items() if count},
        "noise": noise and {"white": noise.white.tolist(), "slow": noise.slow.tolist()},
        "xyz": None if receiver.antenna is None else receiver.antenna.tolist(),
        "clock_offset": receiver.clock,
        "findings": receiver.warnings,
    }


def _number(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if np.isfinite(value) else None


def _percentile(values: np.ndarray, percent: float) -> float | None:
    return _number(np.percentile(values, percent)) if len(values) else None
