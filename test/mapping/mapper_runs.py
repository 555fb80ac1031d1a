"""Feeds simulated scans to a Mapper, and compares with the truth."""

from dataclasses import dataclass, replace

import numpy as np

from mbga_ros import Mapper
from mbga_ros.simulation import metrics


@dataclass
class Mapped:
    estimates: list
    result: object
    truth: np.ndarray

    @property
    def poses(self):
        return self.result.trajectory.poses

    @property
    def ate(self):
        return metrics.ate(self.poses, self.truth)

    def flags(self, name):
        return np.array([getattr(estimate, name) for estimate in self.estimates])


def mapped(run, scans=None, **parameters):
    mapper = Mapper(loop_closure=False, **parameters)
    estimates = [mapper.add(scan) for scan in (run.scans() if scans is None else scans)]
    result = mapper.finish()
    return Mapped(estimates, result, run.truth(result.trajectory.stamps))


def with_sensor(run, **changes):
    return replace(run, sensors=(replace(run.sensors[0], **changes),))


def part(scan, chosen):
    return replace(scan, points=scan.points[chosen], times=scan.times[chosen], intensity=None)
