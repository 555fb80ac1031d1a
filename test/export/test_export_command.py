"""`mbga export`, from a bag and its run to files that other programs read."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import fields, replace
from functools import cache, cached_property
from pathlib import Path

import laspy
import numpy as np
import pytest
from evo.tools.file_interface import read_kitti_poses_file, read_tum_trajectory_file
from pypcd4 import PointCloud
from pyproj import Geod, Transformer
from scipy.spatial import KDTree

from mbga_ros.cli.main import main
from mbga_ros.core.poses import transformed
from mbga_ros.errors import MbgaError
from mbga_ros.export import batches, tiles
from mbga_ros.export.finished_run import read_run
from mbga_ros.io.clouds.point_files import read_fields, read_points, write_points
from mbga_ros.records import Cloud
from mbga_ros.simulation import hard_scenarios, scenarios
from mbga_ros.simulation.recording import write_bag
from mbga_ros.simulation.routes import pose
from mbga_ros.simulation.run import EPOCH, Run
from mbga_ros.simulation.sensors import Veil

pytestmark = pytest.mark.slow

RELEASED = Path(__file__).parents[1] / "released"


class Remembered(Run):
    """Casts each sweep's beams once, for the bag and for the truth."""

    @cached_property
    def sweep(self):
        return cache(super().sweep)


def light(run, columns=400, **changes):
    """With fewer beams, since export's time goes with their number."""
    sensors = tuple(replace(each, columns=min(each.columns, columns)) for each in run.sensors)
    values = {each.name: getattr(run, each.name) for each in fields(run)}
    return Remembered(**values | {"sensors": sensors} | changes)


HANDHELD = light(scenarios.handheld(seconds=3), 550)
EVERY_POINT = "--spacing", 0, "--keep-moving"
PLACES = {
    "a zone's edge": (48.0, 11.99999, 32632),
    "south and west": (-34.6, -58.4, 32721),
    "the 180th meridian": (-16.8, 179.99999, 32760),
}


def mbga(*words):
    return main(list(map(str, words)))


def mapped(run, folder, *options):
    """The folder, with `bag` and `run` in it."""
    topics = [word for sensor in run.sensors for word in ("--topic", sensor.topic)]
    assert mbga("map", write_bag(run, folder / "bag"), "-o", folder / "run", *topics, *options) == 0
    return folder


def export(site, output, *options, run=None):
    assert mbga("export", site / "bag", "--run", run or site / "run", "-o", output, *options) == 0
    return output


def errors(run, folder, points):
    """How far a sample of points in a run's map frame is from the world's surfaces."""
    trajectory = read_tum_trajectory_file(folder / "trajectory.tum")
    middle = trajectory.num_poses // 2
    (truth,) = run.truth(trajectory.timestamps[[middle]])
    T_world_map = truth @ np.linalg.inv(trajectory.poses_se3[middle])
    return run.world.distance(transformed(T_world_map, points[:: len(points) // 20_000 | 1]))


def with_report(site, folder, **changes):
    shutil.copytree(site / "run", folder)
    report = json.loads((folder / "report.json").read_text())
    (folder / "report.json").write_text(json.dumps(report | changes))
    return folder


def on_earth(site, folder, latitude, longitude):
    """The run, with its origin at this place and 100 m up, and its x axis 30 degrees from north."""
    place = {"latitude": latitude, "longitude": longitude, "height": 100.0}
    georeference = place | {"pose": pose((0, 0, 0), (0, 0, 60)).tolist()}
    return with_report(site, folder, georeference=georeference)


def by_geodesics(points, latitude, longitude, code):
    """Where `on_earth` puts points, found without ECEF. Good to a millimetre within 50 m."""
    bearings = 30 - np.degrees(np.arctan2(points[:, 1], points[:, 0]))
    start = np.full((len(points), 2), (longitude, latitude)).T
    x, y, _ = Geod(ellps="WGS84").fwd(*start, bearings, np.hypot(points[:, 0], points[:, 1]))
    x, y = Transformer.from_crs(4326, code, always_xy=True).transform(x, y)
    return np.column_stack([x, y, points[:, 2] + 100])


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return mapped(HANDHELD, tmp_path_factory.mktemp("handheld"))


@pytest.fixture(scope="module")
def sparse(site):
    return read_points(export(site, site / "sparse.pcd", "--spacing", 0.5)).points.astype(float)


@pytest.mark.parametrize("suffix", ["pcd", "ply", "las", "LAZ"])
def test_every_return_lies_on_the_world_with_its_time_and_intensity(site, suffix, tmp_path):
    file = export(site, tmp_path / "new" / f"cloud.{suffix}", *EVERY_POINT)
    if suffix == "pcd":
        times, intensity = PointCloud.from_path(file).numpy(("time", "intensity")).T
    elif suffix == "ply":
        times, intensity = (read_fields(file)[name] for name in ("time", "intensity"))
    else:
        las = laspy.read(file)
        times, intensity = las.gps_time + 1e9 + 315_964_800 - 18, las.intensity
        assert (str(las.header.version), las.header.global_encoding.value) == ("1.4", 17)
        assert las.header.parse_crs() is None and (las.return_number == 1).all()
    scans = list(HANDHELD.scans())
    true_times = np.concatenate([scan.stamp + scan.times for scan in scans])
    assert np.abs(np.sort(times) - np.sort(true_times)).max() < 1e-5
    assert intensity.sum(dtype=float) == sum(scan.intensity.sum(dtype=float) for scan in scans)
    # The sensor's noise is 2 cm, and a sweep turns by up to 11 degrees.
    assert np.quantile(errors(HANDHELD, site / "run", read_points(file).points), 0.95) < 0.045
    assert os.listdir(file.parent) == [file.name]


def test_a_spacing_keeps_one_of_the_returns_in_each_cube(site, tmp_path, capsys):
    every = laspy.read(export(site, tmp_path / "all.las", *EVERY_POINT)).xyz
    capsys.readouterr()
    some = read_points(
        export(site, tmp_path / "some.ply", "--spacing", 0.1, "--keep-moving")
    ).points
    said = capsys.readouterr()
    assert f"Wrote {len(some):,} points" in said.out and "Placing: 100%" in said.err
    assert len(np.unique(np.floor(some / 0.1), axis=0)) > 0.999 * len(some)
    assert KDTree(some).query(every[::20])[0].max() < 0.1 * np.sqrt(3)
    assert KDTree(every).query(some)[0].max() < 0.001
    default = read_points(export(site, tmp_path / "default.pcd")).points
    assert 5 * len(read_points(site / "run/map.pcd").points) < len(default) < len(every)


@pytest.mark.parametrize(
    ("name", "seconds", "limit"),
    [
        ("reversed_times", 8, 0.03),
        ("no_times_clockwise", 6, 0.05),
        ("part_sweeps", 3, 0.045),
        ("moving_joint", 3, 0.045),
        ("stamps_in_bursts", 12, 0.05),
    ],
)
def test_points_are_timed_as_the_run_found(name, seconds, limit, tmp_path):
    run = light(hard_scenarios.SITUATIONS[name](0), seconds=seconds)
    points = read_points(export(mapped(run, tmp_path), tmp_path / "cloud.pcd", *EVERY_POINT)).points
    assert len(points) > 0.95 * sum(len(scan.points) for scan in run.scans())
    assert np.quantile(errors(run, tmp_path / "run", points), 0.95) < limit


def test_the_gyro_gives_the_shaking_between_two_poses(tmp_path):
    run = light(scenarios.shaken(seconds=4))
    site, worst = mapped(run, tmp_path), []
    for folder in (site / "run", with_report(site, tmp_path / "no_imu", imu=None)):
        points = read_points(export(site, tmp_path / "cloud.pcd", *EVERY_POINT, run=folder)).points
        worst.append(np.quantile(errors(run, folder, points), 0.95))
    assert worst[0] < 0.05 < worst[1] / 2


def test_a_second_sensor_has_the_mount_that_the_run_calibrated(tmp_path):
    run = light(hard_scenarios.hall())
    true = pose((-0.4, 0.1, 0.9), (0, 10, 170))
    rear = replace(run.sensors[0], topic="/rear", frame="rear", mount=true, phase=0.04)
    run = replace(run, sensors=(run.sensors[0], replace(rear, on_tf=False)), seconds=3)
    mounts = tmp_path / "mounts.yaml"
    mounts.write_text(
        "rear: {parent: base_link, xyz: [-0.3, 0.1, 0.9], quat_xyzw: [-0.087, 0.006, 0.994, 0.066]}"
    )
    mapped(run, tmp_path, "-p", "calibrate_extrinsics:=true", "-p", f"extrinsics_file:={mounts}")
    points = read_points(export(tmp_path, tmp_path / "cloud.pcd", *EVERY_POINT)).points
    assert len(points) > 0.95 * sum(len(scan.points) for scan in run.scans())
    assert np.quantile(errors(run, tmp_path / "run", points), 0.95) < 0.045
    mounts.unlink()
    again = read_points(export(tmp_path, tmp_path / "again.pcd", *EVERY_POINT)).points
    assert np.abs(again - points).max() < 1e-5
    sensors = (export(tmp_path, tmp_path / "scans", "--scans") / "sensors.txt").read_text()
    assert sensors.split()[:3] == ["/points", "/rear", "/points"]


def test_people_and_the_robot_are_left_out_unless_they_are_asked_for(tmp_path):
    run = light(scenarios.passers_by(seconds=8))
    site = mapped(run, tmp_path)
    clean, kept = (
        read_points(export(site, tmp_path / "cloud.pcd", "--spacing", 0, *more)).points
        for more in ([], ["--keep-moving"])
    )
    ghosts = [np.mean(errors(run, site / "run", each) > 0.3) for each in (clean, kept)]
    assert ghosts[0] < 0.01 and ghosts[1] > 0.1
    still = [np.mean(errors(run, site / "run", each) < 0.1) * len(each) for each in (clean, kept)]
    assert still[0] > 0.95 * still[1]


def test_scans_that_the_run_lost_are_left_out(tmp_path):
    run = light(hard_scenarios.hall(veil=Veil(1.5, 2.0, 1.0, 0.5, 2.0)), seconds=3)
    report = json.loads((mapped(run, tmp_path) / "run/report.json").read_text())
    stamps = np.loadtxt(tmp_path / "run/trajectory.tum")[:, 0]
    exported = np.loadtxt(export(tmp_path, tmp_path / "scans", "--scans") / "times.txt")
    assert len(exported) == len(stamps) - report["scans"]["lost"] < len(stamps)
    for first, last in report["lost_spans"]:
        assert not ((first - 0.01 < exported) & (exported < last + 0.01)).any()


def test_a_part_of_a_bag_that_is_localized_lies_in_the_saved_map(site, tmp_path):
    words = "--map", site / "run", "-o", tmp_path / "run", "--from", 1
    assert mbga("localize", site / "bag", *words) == 0
    columns = read_fields(export(site, tmp_path / "cloud.pcd", run=tmp_path / "run"))
    points = np.column_stack([columns[axis] for axis in "xyz"])
    assert columns["time"].min() - EPOCH == pytest.approx(1, abs=0.01)
    assert np.quantile(errors(HANDHELD, site / "run", points), 0.95) < 0.06


def test_scans_are_deskewed_and_their_poses_are_kittis(site, tmp_path):
    folder = export(site, tmp_path / "scans", "--scans")
    poses, files = (
        read_kitti_poses_file(folder / "poses.txt").poses_se3,
        sorted(folder.glob("*.pcd")),
    )
    trajectory = read_tum_trajectory_file(site / "run/trajectory.tum")
    assert np.allclose(poses, trajectory.poses_se3, atol=1e-6) and len(files) == len(poses) == 30
    assert np.array_equal(np.loadtxt(folder / "times.txt"), trajectory.timestamps)
    for file, truth in list(zip(files, HANDHELD.truth(trajectory.timestamps), strict=True))[2:-1]:
        points = PointCloud.from_path(file).numpy(("x", "y", "z"))[::10]
        assert np.quantile(HANDHELD.world.distance(transformed(truth, points)), 0.95) < 0.06


def test_a_folder_of_scans_keeps_its_colour(tmp_path):
    (tmp_path / "bag").mkdir()
    for number, scan in enumerate(light(scenarios.parked(seconds=0.5)).scans()):
        colour = np.where(scan.points[:, 1:2] > 0, (250, 0, 9), (1, 2, 3)).astype(np.uint8)
        write_points(
            tmp_path / f"bag/{number}.pcd", Cloud(scan.points, scan.intensity / 255, colour)
        )
    assert mbga("map", tmp_path / "bag", "-o", tmp_path / "run") == 0
    for suffix, full in (("pcd", 1), ("ply", 1), ("laz", 65535)):
        cloud = read_points(export(tmp_path, tmp_path / f"cloud.{suffix}"))
        assert (cloud.colour[cloud.points[:, 1] > 0.1] == (250, 0, 9)).all()
        assert (cloud.colour[cloud.points[:, 1] < -0.1] == (1, 2, 3)).all()
        assert cloud.intensity.min() / full == pytest.approx(20 / 255, abs=1e-4)


def test_a_run_of_the_first_release_exports(tmp_path, capsys):
    points = read_points(export(RELEASED, tmp_path / "cloud.pcd", run=RELEASED)).points
    assert "What moved is kept" in capsys.readouterr().err
    walls = KDTree(read_points(RELEASED / "map.pcd").points[:, :2])
    points = points[points[:, 0] > -1]  # that release mapped nothing behind the start
    assert len(points) > 3 * walls.n and np.quantile(walls.query(points[:, :2])[0], 0.95) < 0.05


@pytest.mark.parametrize(
    ("name", "seconds"), [("kitti_01", 2), ("kinect", 5), ("robots/turtlebot4_hall", 20)]
)
def test_a_real_recording_lies_on_its_map_and_covers_it(data, name, seconds, tmp_path):
    assert mbga("map", data / name / "bag", "-o", tmp_path, "--to", seconds) == 0
    report = json.loads((tmp_path / "report.json").read_text())
    voxel, axes = report["voxel_size"], 2 if report["sensors"][0]["planar"] else 3
    file = export(data / name, tmp_path / "cloud.pcd", "--spacing", voxel / 2, run=tmp_path)
    dense, coarse = (read_points(each).points[:, :axes] for each in (file, tmp_path / "map.pcd"))
    assert np.mean(KDTree(dense).query(coarse[::10])[0] < voxel) > 0.97
    assert np.mean(KDTree(coarse).query(dense[::10])[0] < 2 * voxel) > 0.9


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
def test_a_georeferenced_run_lies_in_its_utm_zone(site, sparse, place, tmp_path):
    run, expected = on_earth(site, tmp_path / "run", *place[:2]), by_geodesics(sparse, *place)
    las = laspy.read(export(site, tmp_path / "cloud.laz", "--spacing", 0.5, run=run))
    assert las.header.parse_crs().to_epsg() == place[2]
    assert las.header.vlrs[0].string.startswith("PROJCS[")  # WKT 1
    assert np.abs(las.xyz - expected).max() < 0.002


def test_a_typed_georeference_is_read_as_editors_save_it_or_its_fault_is_named(site, tmp_path):
    manual = (Path(__file__).parents[2] / "docs/export.md").read_text()
    typed = manual.split("```json")[1].split("```")[0]
    file = with_report(site, tmp_path / "run") / "report.json"
    text = file.read_text().replace("{", "{" + typed, 1)
    for encoding in ("utf-8-sig", "utf-16"):
        file.write_text(text, encoding, newline="\r\n")
        assert read_run(file.parent).georeference.utm_zone == "EPSG:32632"
    for right, wrong, said in (("48.14", "48,14", "line 2"), ("height", "alt", "lacks 'height'")):
        file.write_text(text.replace(right, wrong, 1))
        with pytest.raises(MbgaError, match=said):
            read_run(file.parent)


def test_other_formats_take_a_crs_only_when_asked(site, sparse, tmp_path):
    place = PLACES["the 180th meridian"]
    run, options = on_earth(site, tmp_path / "run", *place[:2]), ("--spacing", 0.5)
    plain = read_points(export(site, tmp_path / "plain.pcd", *options, run=run))
    assert np.array_equal(plain.points, sparse)
    utm = read_points(export(site, tmp_path / "utm.ply", *options, "--crs", "EPSG:32701", run=run))
    assert np.abs(utm.points - by_geodesics(sparse, *place[:2], 32701)).max() < 0.002
    las = laspy.read(
        export(site, tmp_path / "degrees.las", *options, "--crs", "EPSG:4326", run=run)
    )
    expected = by_geodesics(sparse, *place[:2], 4326)
    assert np.abs(las.xyz[:, :2] % 360 - expected[:, :2] % 360).max() < 2e-8
    assert las.x.min() < 180 < las.x.max() < 180.001


@pytest.mark.parametrize("suffix", ["las", "laz", "pcd", "ply"])
def test_pdal_reads_the_file_and_agrees_on_where_it_lies(site, sparse, suffix, tmp_path):
    if not (pdal := shutil.which("pdal")):
        pytest.skip("PDAL is not installed")
    place = PLACES["south and west"]
    run, expected = on_earth(site, tmp_path / "run", *place[:2]), sparse
    file = export(site, tmp_path / f"cloud.{suffix}", "--spacing", 0.5, run=run)
    command = [pdal, "translate", file, tmp_path / "read.csv", "--writers.text.precision=10"]
    tolerance = 1e-5
    if suffix in ("las", "laz"):
        command += ["reprojection", "--filters.reprojection.out_srs=EPSG:4326"]
        expected, tolerance = by_geodesics(sparse, *place[:2], 4326), (2e-8, 2e-8, 0.002)
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    read = np.genfromtxt(tmp_path / "read.csv", delimiter=",", names=True)
    assert (np.abs(np.column_stack([read[axis] for axis in "XYZ"]) - expected) < tolerance).all()


def test_a_cluster_writes_the_same_points_as_tiles(site, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(batches, "BATCH", 30_000)
    monkeypatch.setattr(tiles, "_TILE", 100)
    whole = laspy.read(export(site, tmp_path / "whole.laz", "--spacing", 0.05))
    (out := tmp_path / "out").mkdir()
    for name in ("site_x99_y-99.laz", "site_plan.laz"):  # an earlier export's tile, and a user's
        (out / name).touch()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, local_directory=tmp_path, **options
    ) as cluster:
        export(site, out / "site.laz", "--spacing", 0.05, "--scheduler", cluster.scheduler_address)
    (out / "site_plan.laz").unlink()
    parts = [laspy.read(file) for file in out.iterdir()]
    assert len(parts) > 3 and (out / "site_x0_y-1.laz").exists()
    assert max(np.ptp(each.xyz[:, :2], axis=0).max() for each in parts) < 16
    together = np.concatenate([each.points.array for each in parts])
    assert np.array_equal(np.sort(together.view("V30")), np.sort(whole.points.array.view("V30")))


def test_each_mistake_gets_one_message_and_leaves_no_file(site, tmp_path, capsys):
    bag, run, out = site / "bag", site / "run", tmp_path / "out"
    other = write_bag(scenarios.handheld(seconds=0.5, seed=1), tmp_path / "other")
    earth = on_earth(site, tmp_path / "earth", -16.8, 179.99999)
    later = with_report(site, tmp_path / "later")
    np.savetxt(later / "trajectory.tum", np.loadtxt(run / "trajectory.tum") + 50 * np.eye(8)[0])
    cut = with_report(site, tmp_path / "cut")
    (cut / "trajectory.tum").write_text((run / "trajectory.tum").read_text()[:-40])
    out.mkdir()
    (out / "cloud.laz").write_text("an earlier export")
    for words, message in (
        ([other, "--run", run], "does not belong"),
        ([other, "--run", run, "--spacing", 0], "does not belong"),
        ([other, "--run", run, "--scans", "-o", out / "scans"], "does not belong"),
        ([bag, "--run", later], "none of its scans"),
        ([RELEASED / "bag", "--run", run], "no scans on /points"),
        ([bag, "--run", run, "--crs", "EPSG:32632"], "has no georeference"),
        ([bag, "--run", earth, "--crs", "EPSG:326320"], "not a known CRS"),
        ([bag, "--run", earth, "--crs", "EPSG:3857"], "Choose a local CRS"),
        ([bag, "--run", on_earth(site, tmp_path / "swapped", 151, -33)], "needs a latitude"),
        ([bag, "--run", bag], "holds no report.json"),
        ([bag, "--run", with_report(site, tmp_path / "damaged", sensors=3)], "is damaged"),
        ([bag, "--run", cut], "trajectory.tum"),
        ([bag, "--run", run, "--spacing", -1], "--spacing is in metres"),
        ([bag, "--run", run, "--spacing", "nan"], "--spacing is in metres"),
        ([bag, "--run", run, "-o", out / "cloud.e57"], "name a .laz"),
        ([bag, "--run", run, "--scans", "-o", out], "new or empty folder"),
        ([bag, "--run", run, "--scans", "--spacing", 0], "Drop --spacing"),
    ):
        assert mbga("export", "-o", out / "cloud.laz", *words) == 2
        (line,) = complaints(capsys.readouterr().err)
        assert message in line and os.listdir(out) == ["cloud.laz"]
    assert (out / "cloud.laz").read_text() == "an earlier export"


def complaints(text):
    return [line for line in text.splitlines() if "error: " in line or "warning: " in line]


@pytest.mark.parametrize(
    "words", [["a.laz", "--spacing", 0], ["a.pcd", "--spacing", 0], ["a.las"], ["a", "--scans"]]
)
def test_a_full_disk_gets_one_message_and_leaves_no_file(site, sparse, words, tmp_path, capsys):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, limits[1]))
    try:
        output = "-o", tmp_path / words[0], *words[1:]
        assert mbga("export", site / "bag", "--run", site / "run", *output) == 2
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    (line,) = complaints(capsys.readouterr().err)
    assert "has room" in line and not os.listdir(tmp_path)


def test_a_terminated_export_leaves_no_file(site, tmp_path):
    words = "export", site / "bag", "--run", site / "run", "-o", tmp_path / "cloud.laz"
    with subprocess.Popen([sys.executable, "-m", "mbga_ros.cli.main", *words]) as process:
        while process.poll() is None and not os.listdir(tmp_path):
            time.sleep(0.005)
        time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
    assert process.returncode == 128 + signal.SIGTERM and not os.listdir(tmp_path)


def test_dust_in_the_first_echoes_is_left_out_as_in_the_map(tmp_path):
    (scans := tmp_path / "scans").mkdir()
    for index, scan in enumerate(scenarios.parked(seconds=0.3).scans()):
        np.save(scans / f"{index}.npy", np.vstack([scan.points[::3] / 2, scan.points]))
    assert mbga("map", scans, "-o", tmp_path / "run") == 0
    file = tmp_path / "cloud.pcd"
    assert mbga("export", scans, "--run", tmp_path / "run", "-o", file, *EVERY_POINT) == 0
    assert len(read_points(file).points) == pytest.approx(3 * len(scan.points), rel=0.02)
