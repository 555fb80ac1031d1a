"""`mbga merge`, on this machine and on a real Dask cluster over loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from evo.tools.file_interface import read_tum_trajectory_file
from scipy.spatial import KDTree

from mbga_ros import Mapper, MbgaError
from mbga_ros.cli.main import main
from mbga_ros.core.poses import inverse, transformed
from mbga_ros.io.bags.bag_scans import BagScans
from mbga_ros.io.maps.map_store import read_map, write_map
from mbga_ros.parameters import Parameters
from mbga_ros.simulation import metrics, places, recording, revisits, scenarios
from mbga_ros.simulation.routes import Route, Track
from mbga_ros.simulation.run import EPOCH
from mbga_ros.simulation.sensors import PlanarScanner, Sensor
from mbga_ros.simulation.world import Solid, World

pytestmark = pytest.mark.slow

SCANNER = PlanarScanner(rate=5.0)
FLOOR = replace(scenarios.planar_building(), sensors=(SCANNER,))
# Each overlaps only its neighbours, and the second is driven the other way.
RUNS = [revisits.again(FLOOR, *way) for way in ((0, 22, False), (38, 24, True), (30, 22, False))]
ELSEWHERE = replace(scenarios.indoor(seconds=5), sensors=(SCANNER,))
ROOT = Path(__file__).parents[2]


def mbga(*words):
    return main(list(map(str, words)))


def merge(inputs, folder, *options):
    assert mbga("merge", *inputs, "-o", folder, *options) == 0
    return json.loads((folder / "report.json").read_text())


def poses(folder, name):
    trajectory = read_tum_trajectory_file(folder / name)
    return trajectory.timestamps, np.array(trajectory.poses_se3)


def worst(folder, name, run, first=RUNS[0]):
    stamps, found = poses(folder, name)
    return np.abs(found - inverse(first.truth([EPOCH])[0]) @ run.truth(stamps)).max()


def saved(run, path):
    mapper = Mapper()
    for scan in run.scans():
        mapper.add(scan)
    mapper.finish().save(path)
    return path


def kept(folder):
    return {each.parent.name: each.stat().st_mtime_ns for each in folder.glob("runs/*/map.mbga")}


@pytest.fixture(scope="module")
def bags(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bags")
    return [
        recording.write_bag(run, folder / f"run{k}") for k, run in enumerate([*RUNS, ELSEWHERE])
    ]


@pytest.fixture(scope="module")
def site(bags, tmp_path_factory):
    merge(bags[:3], folder := tmp_path_factory.mktemp("site"))
    return folder


def test_recordings_become_one_map_in_the_first_ones_frame(site):
    report, page = (
        json.loads((site / "report.json").read_text()),
        (site / "report.html").read_text(),
    )
    for number, run in enumerate(RUNS, 1):
        assert worst(site, f"trajectory_{number}.tum", run) < 0.05
    assert report["verdict"] == "good" and (site / "map.yaml").exists()
    assert {(1, 2), (2, 3)} <= {(a, b) for a, b, _ in report["matches"]}
    assert page.count("route run") == 3 and "route match" in page
    manual = (ROOT / "docs" / "merge.md").read_text()
    assert [key for key in [*report, *report["inputs"][0]] if f"`{key}`" not in manual] == []


def test_the_order_changes_only_the_frame(site, tmp_path):
    maps = sorted(site.glob("runs/*"))
    merge([maps[2], maps[0], maps[1]], tmp_path)
    before, after = (
        np.concatenate([poses(folder, f"trajectory_{k}.tum")[1] for k in numbers])
        for folder, numbers in ((site, (3, 1, 2)), (tmp_path, (1, 2, 3)))
    )
    assert metrics.errors_from_start(after, before)[0].max() < 1e-4
    assert np.abs(after[0] - np.eye(4)).max() < 0.01


def test_the_result_can_be_localized_in_continued_and_merged_again(site, tmp_path):
    later = revisits.again(FLOOR, 45.0, 15.0, backwards=False)
    bag = recording.write_bag(later, tmp_path / "bag")
    for name, option in (("localize", "--map"), ("map", "--continue")):
        assert mbga(name, bag, option, site, "-o", tmp_path / name) == 0
        assert worst(tmp_path / name, "trajectory.tum", later) < 0.06
    today = read_map(saved(later, tmp_path / "later.mbga"))
    learnt = np.full(len(today.cloud.points), 0.75, np.float32)
    write_map(tmp_path / "later.mbga", replace(today, permanence=learnt))
    report = merge([site, tmp_path / "later.mbga"], tmp_path / "again")
    both = read_map(tmp_path / "again" / "map.mbga")
    T_site_today = poses(tmp_path / "again", "trajectory_2.tum")[1][0]
    gaps = KDTree(transformed(T_site_today, today.cloud.points)).query(both.cloud.points)[0]
    assert np.mean(both.permanence[gaps < 0.05] == 0.75) > 0.95
    assert set(both.permanence[gaps > 0.5]) == {0.5}
    assert report["inputs"][0]["poses"] == 5 * (22 + 24 + 22)
    assert worst(tmp_path / "again", "trajectory_2.tum", later) < 0.06


def test_a_rerun_maps_only_what_is_new_and_leaves_out_what_does_not_belong(
    bags, site, tmp_path, capsys
):
    folder = shutil.copytree(site, tmp_path / "site")
    blind = replace(ELSEWHERE, sensors=(replace(SCANNER, blind=(0.0, 9.0)),))
    before, blind = kept(folder), recording.write_bag(blind, tmp_path / "blind")
    (damaged,) = folder.glob("runs/run2*/map.mbga")
    damaged.write_bytes(damaged.read_bytes()[:-9])
    report = merge([bags[0], bags[3], blind, bags[1], bags[2]], folder)
    assert [name[:4] for name, at in sorted(kept(folder).items()) if before.get(name) != at] == [
        "run2",
        "run3",
    ]
    assert [each["merged"] for each in report["inputs"]] == [True, False, False, True, True]
    assert sorted(each.name[11] for each in folder.glob("*.tum")) == ["1", "4", "5"]
    said = capsys.readouterr().err
    assert f"warning: {bags[3]} is left out" in said and f"{bags[3]}: 100%" in said
    assert f"warning: {blind} is left out: it could not be mapped: it has no usable scan" in said
    assert report["verdict"] == "check"
    again, first = poses(folder, "trajectory_5.tum"), poses(site, "trajectory_3.tum")
    assert np.abs(again[1] - first[1]).max() < 0.05


def test_buildings_that_differ_only_at_the_ends_of_their_aisles_are_not_joined(tmp_path):
    runs = [replace(revisits.aisle_building(seed), sensors=(SCANNER,)) for seed in (0, 1)]
    maps = [saved(run, tmp_path / str(k)) for k, run in enumerate(runs)]
    original = (maps[1] / "map.mbga").read_bytes()
    report = merge(maps, maps[1])
    assert [each["merged"] for each in report["inputs"]] == [True, False]
    assert (maps[1] / "run_001" / "map.mbga").read_bytes() == original


@pytest.mark.parametrize(
    "ways", [((4, 70), (10, 4)), ((4, 42), (62, 41))], ids=["in one room", "at both its ends"]
)
def test_a_run_that_fits_two_places_is_left_out(tmp_path, ways):
    track = Track([(-75, 0), (75, 0)], 2.0)
    # A row of halls with no walls between them. The first and the last are twins.
    solids = [
        Solid(*row)._replace(x=row[1] + 30.0 * (k - 2))
        for k, seed in enumerate([0, 1, 2, 3, 0])
        for row in places.hall(track, (30.0, 16.0, 4.0), 60, seed).solids[5:]
    ]
    scanner = replace(SCANNER, max_range=10.0)
    row = replace(FLOOR, world=World(solids), route=Route(track, 2.0), sensors=(scanner,))
    runs = [revisits.again(row, *way, False) for way in ways]
    report = merge([saved(run, tmp_path / str(k)) for k, run in enumerate(runs)], tmp_path / "out")
    assert [each["merged"] for each in report["inputs"]] == [True, False]
    assert "more than one place" in report["inputs"][1]["reason"]


def test_two_kinds_of_lidar_merge_in_3d(tmp_path):
    runs = [
        replace(run, sensors=(replace(run.sensors[0], rate=5.0),))
        for run in revisits.town(2, metres=60.0, shared=30.0)
    ]
    merge([saved(run, tmp_path / str(k)) for k, run in enumerate(runs)], tmp_path / "out")
    assert worst(tmp_path / "out", "trajectory_2.tum", runs[1], runs[0]) < 0.1


def test_a_real_drive_cut_in_three_is_whole_again_though_its_submaps_disagree_a_little(
    data, tmp_path
):
    with closing(BagScans(data / "alley" / "bag", [], Parameters(), {})) as recording:
        scans = list(recording.scans())
    maps = [tmp_path / f"{k}.mbga" for k in range(3)]
    for path, (first, last) in zip(maps, [(0, 635), (535, 1235), (1135, 1800)], strict=True):
        mapper = Mapper()
        for scan in scans[first:last]:
            with suppress(MbgaError):
                mapper.add(scan)
        mapper.finish().save(path)
    assert all(each["merged"] for each in merge(maps, tmp_path / "out")["inputs"])


def test_bad_input_is_refused_before_any_work(bags, site, tmp_path, capsys):
    volume = replace(ELSEWHERE, sensors=(Sensor(columns=300),), seconds=0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and nobody listens on it
        for words, message in (
            ([tmp_path / "none"], "none"),
            ([site / "map.yaml"], "only a .mbga file can be continued or merged"),
            ([recording.write_bag(volume, tmp_path / "3d")], "Merge each kind by itself"),
            (["-p", "mode:=localization"], "do not apply"),
            (["--scheduler", f"127.0.0.1:{closed.getsockname()[1]}"], "cannot reach a Dask"),
        ):
            assert mbga("merge", bags[0], *words, "-o", tmp_path / "out") == 2
            (line,) = capsys.readouterr().err.splitlines()
            assert message in line and not (tmp_path / "out").exists()


def test_a_cluster_that_loses_a_worker_gives_the_local_result(bags, site, tmp_path, capsys):
    def start(*words, version=""):
        code = f"import mbga_ros, dask.cli; mbga_ros.__version__ += {version!r}; dask.cli.run_cli()"
        words += "--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", str(file)
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
        process = subprocess.Popen(
            [sys.executable, "-c", code, *words], env=environment, stderr=subprocess.DEVNULL
        )
        stack.callback(lambda: (process.kill(), process.wait()))
        return process

    def worker(**how):
        return start(
            "worker", "--no-nanny", "--nthreads=1", "--dashboard-address=127.0.0.1:0", **how
        )

    def kill_one_midway():
        while not ended.is_set() and len(list(out.glob("runs/*/progress"))) < 2:
            time.sleep(0.01)
        killed.append(not ended.is_set())
        workers[0].kill()

    distributed = pytest.importorskip("distributed")
    file, out, killed, ended = tmp_path / "scheduler.json", tmp_path / "out", [], threading.Event()
    with ExitStack() as stack:
        start("scheduler", "--port=0", "--dashboard-address=127.0.0.1:0")
        workers = [worker(), worker()]
        client = stack.enter_context(
            distributed.Client(scheduler_file=str(file), set_as_default=False)
        )
        client.wait_for_workers(2, timeout=60)
        address = client.scheduler.address
        stack.callback(ended.set)
        threading.Thread(target=kill_one_midway).start()
        merge(bags[:3], out, "--scheduler", address)
        assert killed == [True] and len(client.nthreads()) == 1
        ours, local = (read_map(each / "map.mbga") for each in (out, site))
        assert np.abs(ours.graph.path["pose"] - local.graph.path["pose"]).max() < 1e-8
        assert np.abs(ours.cloud.points - local.cloud.points).max() < 1e-5
        assert np.array_equal(ours.grid.cells, local.grid.cells)

        worker(version=".other")
        client.wait_for_workers(2, timeout=60)
        capsys.readouterr()
        assert mbga("merge", *bags[:3], "-o", out, "--scheduler", address) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert ".other" in line and "Install the same versions" in line
