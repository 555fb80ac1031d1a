"""A scanner that bends straight walls, from its bag to the map, the export and a later visit."""

import json
from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from real_data import mbga_map, read_tum

from mbga_ros.cli.main import main
from mbga_ros.io.clouds.point_files import read_points
from mbga_ros.io.maps.map_store import read_map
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


def mapped(kind, folder, seed=0):
    """The run, and the report of `folder`/out."""
    run = replace(scenarios.planar_building(seed=seed), sensors=(CHEAP,), seconds=30.0)
    run = kind(**{each.name: getattr(run, each.name) for each in fields(run)})
    mbga("map", write_bag(run, folder / "bag"), "-o", folder / "out")
    return run, json.loads((folder / "out/report.json").read_text())


def cells(file):
    return len(np.unique(np.floor(read_points(file).points[:, :2] / 0.05), axis=0))


def exported(folder, name):
    mbga("export", folder / "bag", "--run", folder / "out", "-o", folder / name, "--keep-moving")
    return folder / name


@pytest.mark.slow
def test_bent_walls_are_straightened_in_the_map_and_the_export(tmp_path):
    _, report = mapped(Bent, tmp_path)
    found = report["sensors"][0]["range_correction"]
    assert 0.05 < found["size"] < 0.3 and report["verdict"] == "good"
    assert any("bends straight walls" in each for each in report["warnings"])
    mbga("map", tmp_path / "bag", "-o", tmp_path / "plain", "-p", "loop_closure:=false")
    assert cells(tmp_path / "out/map.pcd") < 0.75 * cells(tmp_path / "plain/map.pcd")

    sharp = cells(exported(tmp_path, "sharp.pcd"))
    del report["sensors"][0]["range_correction"]  # as in the reports of earlier releases
    (tmp_path / "out/report.json").write_text(json.dumps(report))
    assert sharp < 0.75 * cells(exported(tmp_path, "bent.pcd"))

    mbga("edit", tmp_path / "out", "--square", "-o", tmp_path / "square")
    mbga("localize", tmp_path / "bag", "--map", tmp_path / "square", "-o", tmp_path / "again")
    again = json.loads((tmp_path / "again/report.json").read_text())
    assert again["sensors"][0]["range_correction"] == found
    assert sum("corrected alike" in each for each in again["warnings"]) == 1
    before, now = (read_tum(tmp_path / each / "trajectory.tum")[1] for each in ("square", "again"))
    misses = np.linalg.norm((now - before)[:, :3, 3], axis=1)
    assert np.median(misses) < 0.03 and misses.max() < 0.2  # with raw ranges, up to 1 m


@pytest.mark.slow
def test_a_good_scanners_ranges_stay(tmp_path):
    assert mapped(Run, tmp_path)[1]["sensors"][0]["range_correction"] is None


@pytest.mark.slow
def test_a_real_bent_scanner_continues_its_map_and_a_merge_keeps_the_correction(data, tmp_path):
    bag, first, more = data / "robots/rplidar_only/bag", tmp_path / "first", tmp_path / "more"
    mbga("map", bag, "-o", first)
    mbga("map", bag, "--continue", first, "-o", more)
    assert cells(more / "map.pcd") < 1.3 * cells(first / "map.pcd")
    mbga("merge", first, more, "-o", both := tmp_path / "both")
    learnt, kept = (read_map(each / "map.mbga").range_corrections for each in (first, both))
    assert np.array_equal(kept["/scan"].coefficients, learnt["/scan"].coefficients)


@pytest.mark.slow
def test_real_ranges_are_corrected_only_where_both_halves_of_the_run_agree(data, tmp_path):
    """With no wheels or IMU the second path is a wreck, and shrinking its clutter saves cells."""
    bare = "imu_topic:=none", "odom_topic:=none", "publish_tf:=false"
    bent, wrecked = (
        mbga_map(data / "robots" / name / "bag", tmp_path / name, bare)["sensors"][0]
        for name in ("rplidar_only", "turtlebot3_lifted")
    )
    assert bent["range_correction"]["saving"] > 0.15 and wrecked["range_correction"] is None


@given(st.floats(0.5, 20), st.floats(-4, 4), st.integers(0, 99))
def test_a_correction_is_as_the_manual_writes_it(distance, bearing, seed):
    c, x = np.random.default_rng(seed).normal(0, 0.01, (POWERS, WAVES)), distance / 8
    waves = 1, np.cos(bearing), np.sin(bearing), np.cos(2 * bearing), np.sin(2 * bearing)
    growth = (1, x, x**2 if x < 1 else 2 * x - 1) @ c @ waves
    beam = distance * np.array([[np.cos(bearing), np.sin(bearing), 0]])
    assert distance * stretches(beam, RangeCorrection(c, 8.0, 0, 0)) == pytest.approx(growth)
