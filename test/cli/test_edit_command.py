"""`mbga edit`, from its arguments to its files, and what later runs make of them."""

import json
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree

from mbga_ros import Mapper
from mbga_ros.cli.main import main
from mbga_ros.core.poses import transformed
from mbga_ros.io.clouds.point_files import read_points
from mbga_ros.io.maps.map_store import read_map
from mbga_ros.io.maps.nav2_map import read_nav2_map
from mbga_ros.io.outputs.run_files import read_tum
from mbga_ros.localization.fixed_map import FixedMap
from mbga_ros.maps.saved import outline_of
from mbga_ros.simulation import recording, revisits, scenarios
from mbga_ros.simulation.routes import Route, pose
from mbga_ros.simulation.run import EPOCH
from mbga_ros.simulation.sensors import PlanarScanner, Sensor

pytestmark = pytest.mark.slow

RELEASED = Path(__file__).parents[1] / "released"
FIRST = replace(scenarios.indoor(seconds=9), sensors=(PlanarScanner(),))
FIRST = replace(FIRST, route=replace(FIRST.route, rest=2.6))  # a map keeps no path while parked
LATER = revisits.again(replace(FIRST, route=Route(FIRST.route.track, 2.0)), 10.0, 4.5)
WALL = np.column_stack([np.full(81, 3.02), np.linspace(-2, 2, 81) + 0.01])  # across the way
REGION = np.array([(5.0, -5.0), (12.0, -3.0)])  # on the hall's wall
ORIGIN = (2.0, -1.0, -0.7)


def mbga(*words):
    try:
        return main(list(map(str, words)))
    except SystemExit as stop:
        return stop.code


def report_of(folder):
    return json.loads((folder / "report.json").read_text())


def files_of(folder):
    return {each.name: each.read_bytes() for each in folder.iterdir() if each.is_file()}


def indices(grid, xy):
    return tuple(((xy - grid.origin) // grid.resolution).astype(int).T[::-1])


def area(box, inset=0.0):
    (x0, y0), (x1, y1) = box + np.array([[inset], [-inset]])
    return np.mgrid[x0:x1:0.02, y0:y1:0.02].reshape(2, -1).T


def in_frame(transform, xy):
    return transformed(transform, np.pad(xy, [(0, 0), (0, 1)]))[:, :2]


def count_in(points, box):
    return ((points[:, :2] > box[0]) & (points[:, :2] < box[1])).all(axis=1).sum()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A map; and its edit, with a wall painted in, an obstacle painted out and a region erased."""
    site = tmp_path_factory.mktemp("the site's maps")
    for name, run in (("first", FIRST), ("later", LATER)):
        recording.write_bag(run, site / name)
    assert mbga("map", site / "first", "-o", site / "map") == 0
    grid, greys = read_nav2_map(site / "map/map.yaml"), np.array(Image.open(site / "map/map.pgm"))
    things = ndimage.label(grid.cells == 100, np.ones((3, 3)))[0]
    rows, columns = indices(grid, np.array([(0.0, 0.0), (7.0, 4.0)]))
    near = things[slice(*rows), slice(*columns)]
    rows, columns = np.nonzero(things == np.bincount(near[near > 0]).argmax())
    np.save(
        site / "thing", (np.column_stack([columns, rows]) + 0.5) * grid.resolution + grid.origin
    )
    greys[::-1][rows, columns], greys[::-1][indices(grid, WALL)] = 255, 0
    Image.fromarray(greys).convert("RGB").save(site / "painted.png")
    before = files_of(site / "map")
    words = "--paint", site / "painted.png", "--erase", "12,-3,5,-5", "--origin", "2,-1,-0.7"
    assert mbga("edit", site / "map", "-o", site / "edited", *words) == 0
    assert files_of(site / "map") == before and files_of(site / "edited").keys() == before.keys()
    return site


def check_edits(site, grid, points, transform=None):
    transform = (
        np.array(report_of(site / "edited")["edit"]["transform"])
        if transform is None
        else transform
    )
    walls = ndimage.binary_dilation(grid.cells == 100)
    assert walls[indices(grid, in_frame(transform, WALL))].all()
    assert not (
        grid.cells[indices(grid, in_frame(transform, np.load(site / "thing.npy")))] > 0
    ).any()
    rows, columns = indices(grid, in_frame(transform, area(REGION, 0.1)))
    assert (
        np.pad(grid.cells, (0, 300), constant_values=-1)[rows.clip(0), columns.clip(0)] < 0
    ).all()
    points = transformed(np.linalg.inv(transform), points)
    assert (
        count_in(points, REGION + np.array([[0.05], [-0.05]]))
        == 0
        < count_in(points, 1.5 * REGION - (4, -2))
    )


def check_folder(site, folder, transform=None):
    grid, cloud = read_nav2_map(folder / "map.yaml"), read_points(folder / "map.pcd")
    check_edits(site, grid, cloud.points, transform)


def test_the_origin_moves_every_file_by_the_transform_that_is_saved(site):
    old, new = report_of(site / "map"), report_of(site / "edited")
    transform = np.array(new["edit"]["transform"])
    there = pose((*ORIGIN[:2], 0), (0, 0, np.degrees(ORIGIN[2])))
    np.testing.assert_allclose(transform @ there, np.eye(4), atol=1e-9)
    (stamps, before), (again, after) = (
        read_tum(site / k / "trajectory.tum") for k in ("map", "edited")
    )
    assert np.array_equal(stamps, again) and len(stamps) > len(
        read_map(site / "map/map.mbga").graph.path
    )
    np.testing.assert_allclose(after, transform @ before, atol=1e-5)
    for key in ("input", "sensors", "scans", "lost_spans", "part", "imu", "verdict", "parameters"):
        assert new[key] == old[key]
    assert count_in(read_points(site / "map/map.pcd").points, REGION) > 50
    check_folder(site, site / "edited")


def test_paint_changes_its_cells_and_no_other(site, tmp_path):
    assert mbga("edit", site / "map", "-o", tmp_path, "--paint", site / "painted.png") == 0
    painted = np.asarray(Image.open(site / "painted.png").convert("L")).clip(0, 254)
    assert np.array_equal(Image.open(tmp_path / "map.pgm"), painted)
    assert (tmp_path / "map.pcd").read_bytes() == (site / "map/map.pcd").read_bytes()


def test_a_typed_georeference_follows_the_new_frame(site, tmp_path):
    place = {"latitude": 48.1, "longitude": 11.5, "height": 5.0, "pose": np.eye(4).tolist()}
    file = shutil.copytree(site / "map", tmp_path / "map") / "report.json"
    file.write_text(file.read_text().replace("{", f'{{"georeference": {json.dumps(place)},', 1))
    assert mbga("edit", file.parent, "-o", tmp_path, "--origin", "2,-1,0") == 0
    report = report_of(tmp_path)
    np.testing.assert_allclose(report["georeference"]["pose"], pose((2, -1, 0)), atol=1e-9)
    assert {"map.tif", "trajectory.geojson"} <= set(report["files"])


def test_edits_last_through_a_later_run_and_a_later_edit(site, tmp_path):
    assert mbga("map", site / "later", "--continue", site / "edited", "-o", tmp_path) == 0
    check_folder(site, tmp_path)
    continued = files_of(tmp_path)
    assert mbga("edit", tmp_path, "-o", tmp_path, "--square") == 0
    assert files_of(tmp_path / "run_001") == continued
    first, second = (
        np.array(report_of(k)["edit"]["transform"]) for k in (site / "edited", tmp_path)
    )
    check_folder(site, tmp_path, second @ first)
    turn = np.degrees(np.arctan2(*(second @ first)[1::-1, 0]))
    assert turn == pytest.approx(0, abs=0.2)  # the robot set off along the walls


def test_they_last_while_the_map_is_kept_current_and_that_can_be_edited(site, tmp_path):
    words = "--continue", site / "edited", "-p", "mode:=lifelong", "-o", tmp_path
    assert mbga("map", site / "later", *words) == 0
    check_folder(site, tmp_path)
    assert mbga("edit", tmp_path, "-o", tmp_path / "again", "--origin", "-1,0,0") == 0
    first = np.array(report_of(site / "edited")["edit"]["transform"])
    check_folder(site, tmp_path / "again", pose((1, 0, 0)) @ first)
    before, after = (read_tum(k / "trajectory.tum")[1] for k in (tmp_path, tmp_path / "again"))
    np.testing.assert_allclose(after, pose((1, 0, 0)) @ before, atol=1e-5)


def test_they_last_through_a_merge_into_another_frame(site, tmp_path):
    assert mbga("merge", site / "later", site / "edited", "-o", tmp_path) == 0
    transform = read_tum(tmp_path / "trajectory_2.tum")[1][0]
    check_folder(site, tmp_path, transform)
    assert mbga("edit", tmp_path, "-o", tmp_path / "again", "--origin", "-1,0,0") == 0
    moved = read_tum(tmp_path / "again/trajectory_2.tum")[1][0]
    np.testing.assert_allclose(moved, pose((1, 0, 0)) @ transform, atol=1e-5)


@pytest.mark.parametrize("mode", ["localization", "mapping"])
def test_a_robot_drives_through_the_painted_wall_and_shows_it(site, mode):
    mapper = Mapper(map_file=site / "edited", mode=mode)
    estimates = [mapper.add(scan) for scan in LATER.scans()]
    snapshot = mapper.snapshot()
    mapper.close()
    check_edits(site, snapshot.grid(), snapshot.cloud(100_000).points)
    transform = np.array(report_of(site / "edited")["edit"]["transform"])
    truth = np.linalg.inv(FIRST.truth([EPOCH])[0]) @ LATER.truth([estimates[-1].stamp])[0]
    assert np.abs(estimates[-1].pose - transform @ truth).max() < 0.05


def test_an_export_lands_in_the_new_frame_without_the_erased_region(site, tmp_path):
    assert mbga("export", site / "first", "--run", site / "edited", "-o", tmp_path / "a.pcd") == 0
    points, saved = read_points(tmp_path / "a.pcd").points, read_map(site / "edited/map.mbga")
    check_edits(site, saved.grid, points)
    assert np.median(KDTree(saved.cloud.points[:, :2]).query(points[:, :2])[0]) < saved.voxel


def test_paint_in_place_is_noticed_and_the_command_keeps_it(site, tmp_path, capsys, caplog):
    folder = shutil.copytree(site / "map", tmp_path / "Bob's $HOME")
    Image.open(site / "painted.png").convert("L").save(folder / "map.pgm")
    Mapper(map_file=folder, mode="localization").close()
    (warning,) = caplog.messages
    assert main(shlex.split(warning.partition("run: mbga ")[2])) == 0
    grid = read_map(folder / "map.mbga").grid
    assert (grid.cells[indices(grid, WALL)] == 100).all()
    Mapper(map_file=folder, mode="localization").close()
    assert [each for each in caplog.messages if "painted" in each] == [warning]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "nothing to do"),
        (("--origin", "1,2,90"), "degrees"),
        (("--origin", "1,5,2,5,0"), "three numbers"),
        (("--origin", "1,2,0", "--origin", "0,0,0"), "twice"),
        (("--origin", "500000,4000000,0"), "100 km"),
        (("--erase", "-1,2,-1,4"), "no area"),
        (("--erase", "-99,-99,99,99"), "leave nothing"),
        (("--join", "1:30,2:00"), "two times"),
        (("--join", "1,70"), "lasts 8."),
        (("--join", "1@2,3"), "no run 2"),
        (("--join", "0,0.5"), "one visit"),
        (("--unjoin", "0,6"), "no loop"),
        (("--paint", "nowhere.png"), "missing"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(site, tmp_path, capsys, words, message):
    assert mbga("edit", site / "map", "-o", tmp_path / "out", *words) == 2
    (line,) = (each for each in capsys.readouterr().err.splitlines() if "error" in each)
    assert message in line and not (tmp_path / "out").exists()


def test_the_files_of_earlier_releases(tmp_path, capsys):
    words = "-o", tmp_path, "--square", "--level", "--origin", "\N{MINUS SIGN}1; 2; 0"
    assert mbga("edit", RELEASED / "map_version_1.mbga", *words) == 0
    assert read_tum(tmp_path / "trajectory.tum")[1][0, :2, 3] == pytest.approx((1, -2), abs=0.02)
    assert mbga("edit", RELEASED, *words) == 2
    assert "Run `mbga map` on the recording" in capsys.readouterr().err


class Askew(Route):
    def poses(self, times):
        return super().poses(times) @ pose((0, 0, 0), (-9, 14, 25))


def test_a_tilted_map_comes_out_level_and_square_with_its_grid_under_its_walls(tmp_path):
    run = scenarios.indoor(seconds=4)
    route, lidar = Askew(run.route.track, 2.0, height=1.0), Sensor(mount=np.eye(4))
    run, mapper = replace(run, route=route, sensors=(lidar,), wheels=None), Mapper()
    for scan in run.scans():
        mapper.add(scan)
    mapper.finish().save(tmp_path / "site.mbga")
    assert mbga("edit", tmp_path / "site.mbga", "-o", tmp_path, "--level", "--square") == 0
    stamps, poses = read_tum(tmp_path / "trajectory.tum")
    T_world_map = (run.truth(stamps) @ np.linalg.inv(poses)).mean(axis=0)
    assert np.degrees(np.hypot(*T_world_map[:2, 2])) < 0.1
    assert np.degrees(abs(T_world_map[1, 0])) < 0.2 and not report_of(tmp_path)["notes"]
    saved = read_map(tmp_path / "map.mbga")
    walls = KDTree(saved.cloud.points[np.abs(saved.cloud.points[:, 2] + 0.3) < 0.6, :2])
    assert np.quantile(walls.query(outline_of(saved.grid)[:, :2])[0], 0.9) < 0.1

    greys = np.array(Image.open(tmp_path / "map.pgm"))
    greys[::-1][indices(saved.grid, WALL)] = 0
    Image.fromarray(greys).save(tmp_path / "wall.png")
    assert mbga("edit", tmp_path, "-o", tmp_path / "wall", "--paint", tmp_path / "wall.png") == 0
    painted = read_map(tmp_path / "wall/map.mbga", with_graph=False)
    assert (painted.grid.cells != saved.grid.cells).sum() > 50
    first, second = (FixedMap(each, True, 0.05) for each in (painted, saved))  # for a 2D robot
    assert first.tree.size[0] == second.tree.size[0]
