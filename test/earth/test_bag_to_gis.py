"""From a bag with a receiver to files on the earth, and on to other runs, by the commands."""

import json
import shutil
import subprocess
from dataclasses import replace

import laspy
import numpy as np
import pytest
from pyproj import Geod, Transformer

from mbga_ros import Mapper, MbgaError
from mbga_ros.cli.main import main
from mbga_ros.io.maps.earth_tables import georeference_from
from mbga_ros.io.maps.map_store import read_map, write_map
from mbga_ros.io.outputs.earth_files import geojson_text
from mbga_ros.maps.georeference import Georeference
from mbga_ros.parameters import Parameters
from mbga_ros.preprocess.tf.transforms import pose_matrix
from mbga_ros.records import Cloud
from mbga_ros.simulation import revisits, scenarios
from mbga_ros.simulation.receiver import Receiver
from mbga_ros.simulation.recording import write_bag
from mbga_ros.simulation.routes import pose

pytestmark = pytest.mark.slow

# South, and across the 180th meridian, which is a zone's edge too.
FIJI = Georeference(-16.8, 179.99995, 60.0, pose((0, 0, 0), (0, 0, 25)))
RECEIVER = Receiver(site=FIJI, mount=pose((-0.2, 0.1, 0.0)))
FLOOR = replace(scenarios.planar_building(), seconds=18.0, receiver=RECEIVER)


def mbga(*words):
    assert main(list(map(str, words))) == 0


def report_of(folder):
    return json.loads((folder / "report.json").read_text())


def error_of(folder, run, name="trajectory.tum"):
    """The worst, on the earth."""
    rows, place = np.loadtxt(folder / name), georeference_from(report_of(folder)["georeference"])
    poses = np.array([pose_matrix(each) for each in rows[:, 1:]])
    return abs(run.receiver.errors_of(place, poses, run.truth(rows[:, 0]))).max()


def gdal(program, *words):
    if not shutil.which(program):
        pytest.skip("GDAL is not installed")
    return subprocess.run(
        [program, *map(str, words)], check=True, capture_output=True, text=True
    ).stdout


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gnss")
    mbga("map", write_bag(FLOOR, folder / "bag"), "-o", folder / "out")
    return folder


def test_a_planar_run_lies_on_the_earth_and_keeps_its_frame(site):
    report = report_of(site / "out")
    assert error_of(site / "out", FLOOR) < 0.04 and not report["warnings"]
    assert report["gnss"]["used"] > 85 and report["gnss"]["rejected"] == 0
    assert np.allclose(np.loadtxt(site / "out/trajectory.tum")[0, 1:], np.eye(7)[6], atol=1e-6)
    for with_graph in (False, True):
        place = read_map(site / "out/map.mbga", with_graph).georeference
        assert np.allclose(place.pose, report["georeference"]["pose"], atol=1e-9)


def test_gdal_finds_the_walls_where_they_are(site, tmp_path):
    gdal("gdalwarp", "-t_srs", "EPSG:3460", site / "out/map.tif", tmp_path / "fiji.tif")
    gdal("gdal_translate", "-of", "XYZ", tmp_path / "fiji.tif", tmp_path / "cells.xyz")
    cells = np.loadtxt(tmp_path / "cells.xyz")
    walls = cells[cells[:, 2] == 0]
    places = Transformer.from_crs(3460, 4326).transform(walls[:, 0], walls[:, 1])
    points = FIJI.to_map(np.column_stack([*places, np.full(len(walls), 60.3)]))
    assert len(walls) > 500 and np.median(FLOOR.world.distance(points)) < 0.03


def test_gdal_reads_the_path_which_is_cut_at_the_meridian(site):
    text = gdal("ogr2ogr", "-f", "GeoJSON", "/vsistdout/", site / "out/trajectory.geojson")
    (feature,) = json.loads(text)["features"]
    west, east = map(np.array, feature["geometry"]["coordinates"])
    assert (west[-1, 0], east[0, 0]) == (180, -180) and west[-1, 1] == east[0, 1]
    end = FIJI.to_geodetic(FLOOR.truth(np.array([feature["properties"]["end"]]))[:, :3, 3])[0]
    assert Geod(ellps="WGS84").inv(*east[-1, :2], end[1], end[0])[2] < 0.05


def test_a_path_in_the_west_is_one_line_of_longitude_and_latitude():
    place, poses = Georeference(40.0, -75.0, 10.0, np.eye(4)), np.array([pose((0, 111, 1))])
    (feature,) = json.loads(geojson_text([(np.zeros(1), poses)], place))["features"]
    assert feature["geometry"]["type"] == "LineString"
    assert np.allclose(feature["geometry"]["coordinates"], [[-75, 40.001, 11.001]] * 2, 0, 1e-5)


def test_with_no_receiver_the_run_is_that_of_a_bag_with_none(site, tmp_path):
    bare = write_bag(replace(FLOOR, receiver=None), tmp_path / "bag")
    shutil.copytree(site / "out", tmp_path / "off")
    mbga("map", site / "bag", "-o", tmp_path / "off", "-p", "gnss_topic:=none", "--to", 4)
    mbga("map", bare, "-o", tmp_path / "bare", "-p", "datum:=first_fix", "--to", 4)
    off, bare = (report_of(tmp_path / name) for name in ("off", "bare"))
    assert off["georeference"] is None and off["gnss"] is None and off["files"] == bare["files"]
    assert not (tmp_path / "off/map.tif").exists() and "datum is not used" in bare["warnings"][0]
    assert len({(tmp_path / name / "trajectory.tum").read_text() for name in ("off", "bare")}) == 1


def test_a_datum_turns_the_map_frame_and_an_export_lands_in_the_utm_zone(tmp_path):
    lima = Georeference(-12.05, -77.04, 150.0, pose((30, -20, 2), (0, 0, -140)))
    run = replace(scenarios.indoor(seconds=7.0), receiver=Receiver(site=lima))
    run = replace(run, sensors=(replace(run.sensors[0], columns=300),))
    bag, out = write_bag(run, tmp_path / "bag"), tmp_path / "out"
    mbga("map", bag, "-o", out, "-p", "datum:=[-12.05, -77.04, 150]")
    place, rows = report_of(out)["georeference"], np.loadtxt(out / "trajectory.tum")
    assert np.allclose(place["pose"], np.eye(4), atol=1e-9) and place["height"] == 150
    assert abs(rows[:, 1:4] - (lima.pose @ run.truth(rows[:, 0]))[:, :3, 3]).max() < 0.05
    mbga("export", bag, "--run", out, "-o", tmp_path / "site.laz")
    cloud = laspy.read(tmp_path / "site.laz")
    assert cloud.header.parse_crs().to_epsg() == 32718
    places = Transformer.from_crs(32718, 4326).transform(cloud.x[::20], cloud.y[::20])
    points = lima.to_map(np.column_stack([*places, cloud.z[::20]]))
    assert np.median(run.world.distance(points)) < 0.05


@pytest.mark.parametrize("mode", ["mapping", "lifelong"])
def test_a_run_with_no_receiver_continues_the_map_on_the_earth(site, tmp_path, mode):
    run = revisits.again(FLOOR, 6.0, 8.0, backwards=False)
    bag = write_bag(replace(run, receiver=None), tmp_path / "bag")
    mbga("map", bag, "--continue", site / "out", "-p", f"mode:={mode}", "-o", tmp_path / "out")
    assert error_of(tmp_path / "out", run) < 0.05 and (tmp_path / "out/map.tif").exists()
    before, after = (np.load(each / "out/map.mbga")["fixes/earth"] for each in (site, tmp_path))
    assert np.array_equal(before, after)


def test_a_map_with_a_new_origin_stays_where_it_is_on_the_earth(site, tmp_path):
    mbga("edit", site / "out", "-o", tmp_path, "--origin", "3,-2,0.7")
    assert abs(np.loadtxt(tmp_path / "trajectory.tum")[0, 1:3]).max() > 1
    assert error_of(tmp_path, FLOOR) < 0.04
    assert {"map.tif", "trajectory.geojson"} <= set(report_of(tmp_path)["files"])


def test_fixes_tell_a_place_from_its_twin_with_no_hint(site, tmp_path):
    saved = read_map(site / "out/map.mbga", with_graph=False)
    twins = Cloud(np.vstack([saved.cloud.points + np.float32([x, 0, 0]) for x in (-64, 0)]))
    write_map(tmp_path / "twins.mbga", replace(saved, cloud=twins, grid=None))
    run = revisits.again(FLOOR, 3.0, 9.0, backwards=False)
    words = "localize", write_bag(run, tmp_path / "bag"), "--map", tmp_path / "twins.mbga", "-o"
    assert main([*map(str, words), str(tmp_path / "blind"), "-p", "gnss_topic:=none"]) != 0
    mbga(*words, tmp_path / "out")
    assert error_of(tmp_path / "out", run) < 0.05


def test_merge_places_a_run_that_shares_no_wall_but_not_one_from_another_town(site, tmp_path):
    run = revisits.again(FLOOR, 42.0, 12.0, backwards=False)
    far = replace(run, receiver=replace(RECEIVER, site=replace(FIJI, latitude=-17.0)))
    bags = write_bag(run, tmp_path / "near"), write_bag(far, tmp_path / "far")
    mbga("merge", site / "out", *bags, "-o", tmp_path / "out")
    report = report_of(tmp_path / "out")
    assert [each["merged"] for each in report["inputs"]] == [True, True, False]
    assert "kilometres" in report["inputs"][2]["reason"] and "map.tif" in report["files"]
    assert error_of(tmp_path / "out", FLOOR, "trajectory_1.tum") < 0.05
    assert error_of(tmp_path / "out", run, "trajectory_2.tum") < 0.05


@pytest.mark.parametrize(
    "text", ["48.1, 11.5, 520", "[48.1,11.5,520.0]", (48.1, 11.5, 520), "48.1; 11.5; 520"]
)
def test_a_datum_as_people_type_it(text):
    assert Parameters(datum=text).to_mapping()["datum"] == [48.1, 11.5, 520.0]
    assert Parameters(datum=" First fix").datum == "first_fix"


@pytest.mark.parametrize("text", ["48.1, 11.5", "126.9, 37.6, 0", "48,1 11,5 520", "first", 7])
def test_a_datum_that_cannot_be_meant_is_refused(text):
    with pytest.raises(MbgaError, match=r"datum must be first_fix or \[latitude"):
        Parameters(datum=text)


def test_a_covariance_of_the_wrong_shape_is_refused():
    with pytest.raises(MbgaError, match="3x3"):
        Mapper().add_fix(0.0, 48.0, 11.0, 500.0, np.eye(6))
