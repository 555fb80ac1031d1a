"""A scanner that bends straight walls, from its bag to the map, the export and a later visit."""

import json
from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from real_data import read_tum

from mbga_ros.cli.main import main
from mbga_ros.core.poses import transformed
from mbga_ros.io.clouds.point_files import read_points
from mbga_ros.preprocess.range_terms import POWERS, WAVES, stretches
from mbga_ros.records import RangeCorrection
from mbga_ros.simulation import scenarios
from mbga_ros.simulation.recording import write_bag
from mbga_ros.simulation.run import Run
from mbga_ros.simulation.sensors import PlanarScanner

CHEAP = PlanarScanner(columns=360, view_degrees=360, max_range=6.0)


class Bent(Run):
    """As by triangulation with a wrong angle, and in a form that the correction does not have."""

    def sweep(self, index, turn):
        sweep = super().sweep(index, turn)
        excess = 0.04 * (sweep.ranges - 2.5) + 0.02 * np.sin(sweep.sensor.azimuths + 1)
        return replace(sweep, ranges=sweep.ranges / (1 - excess))


def mbga(*words):
    assert main(list(map(str, words))) == 0


def mapped(kind, folder, seed):
    """The run, and the report of `folder`/out."""
    run = replace(scenarios.planar_building(seed=seed), sensors=(CHEAP,), seconds=30.0)
    run = kind(**{each.name: getattr(run, each.name) for each in fields(run)})
    mbga("map", write_bag(run, folder / "bag"), "-o", folder / "out")
    return run, json.loads((folder / "out/report.json").read_text())


def cells(file):
    return len(np.unique(np.floor(read_points(file).points[:, :2] / 0.05), axis=0))
