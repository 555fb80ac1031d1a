"""A map that follows its site, and does not move."""

import json
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from recordings import read_scans
from scipy.spatial import KDTree

from mbga_ros import Mapper, MbgaError
from mbga_ros.cli.main import main
from mbga_ros.core.poses import inverse, transformed
from mbga_ros.io.clouds.point_files import write_points
from mbga_ros.io.maps.map_store import read_map, write_map
from mbga_ros.io.outputs.earlier_maps import EARLIER_MAPS
from mbga_ros.io.outputs.grid_files import write_grid
from mbga_ros.io.outputs.run_files import save_run
from mbga_ros.io.outputs.run_report import RunFacts
from mbga_ros.mapping.result import MapResult
from mbga_ros.maps.assembly import GlobalMapSnapshot
from mbga_ros.maps.edits import BLACK, ERASED, Edit
from mbga_ros.maps.lifelong.cells import over
from mbga_ros.maps.lifelong.nearness import are_near
from mbga_ros.maps.occupancy.grid import GridPainter
from mbga_ros.parameters import Parameters
from mbga_ros.records import FREE, OCCUPIED, UNKNOWN, Cloud
from mbga_ros.simulation import days, recording, revisits, scenarios
from mbga_ros.simulation.routes import Route, Timetable
from mbga_ros.simulation.run import EPOCH, Run
from mbga_ros.simulation.sensors import PlanarScanner, Sensor
from mbga_ros.simulation.world import World, box, cylinder

RELEASED = Path(__file__).parents[2] / "released"
SCANNER, LIDAR = PlanarScanner(rate=5.0), Sensor(columns=400, rate=5.0)
T_MAP_WORLD = inverse(days.day(0, SCANNER).truth([EPOCH])[0])
# Places on the front of a pallet that goes, of one that comes, and of a person.
OLD, NEW, PERSON = (-7.0, -0.6), (-4.0, -0.6), (-2.0, -1.2)
SHELL = [*days.BUILDING, days.DOOR]
BEFORE, AFTER = (World([*SHELL, box(x, 0.0, (1.2, 1.2, 1.4))]) for x, _ in (OLD, NEW))


class Site(NamedTuple):
    first: Run
    file: Path
    result: MapResult


def mapped(run, **parameters):
    mapper = Mapper(**parameters)
    for scan in run.scans():
        mapper.add(scan)
    return mapper.finish(refine=False)


def kept(run, file, to=None):
    result = mapped(run, map_file=file, mode="lifelong")
    assert not [each for each in result.warnings if "could not be added" in each]
    if to:
        result.save(to)
    return result


def site_of(sensor, folder):
    first = replace(days.day(0, sensor), world=BEFORE)
    (result := mapped(first)).save(folder / "map.mbga")
    return Site(first, folder / "map.mbga", result)


@pytest.fixture(scope="module")
def flat(tmp_path_factory):
    return site_of(SCANNER, tmp_path_factory.mktemp("flat"))


@pytest.fixture(scope="module", params=["planar", "3D"])
def changed(request, flat, tmp_path_factory):
    """A site, the result of the day on which the pallet has moved, and that result's file."""
    folder = tmp_path_factory.mktemp("changed")
    site = flat if request.param == "planar" else site_of(LIDAR, folder)
    return site, kept(later(site, AFTER), site.file, folder / "next.mbga"), folder / "next.mbga"


def later(site, world, seconds=9.0):
    """Past both pallets."""
    return replace(revisits.again(site.first, -6.0, seconds, backwards=False), world=world)


def in_map(x, y):
    return transformed(T_MAP_WORLD, np.array([x, y, 0.0]))[:2]


def cells_at(grid, x, y, half=0.15):
    low, high = ((in_map(x, y) + way - grid.origin) // grid.resolution for way in (-half, half))
    return grid.cells[int(low[1]) : int(high[1]) + 1, int(low[0]) : int(high[0]) + 1]


def stands_at(cloud, grid, x, y, half=0.15):
    """Whether the cloud has something there, and whether the grid has."""
    points = cloud.points[(np.abs(cloud.points[:, :2] - in_map(x, y)) < half).all(axis=1)]
    is_up = (points[:, 2] > 0.3) & (points[:, 2] < 2) if np.ptp(cloud.points[:, 2]) > 1 else True
    return bool(np.any(is_up & np.ones(len(points), bool))), OCCUPIED in cells_at(grid, x, y, half)


def test_a_moved_pallet_moves_in_the_cloud_the_grid_and_the_report(changed):
    site, result, _ = changed
    old = read_map(site.file)
    assert [stands_at(old.cloud, old.grid, *at) for at in (OLD, NEW)] == [(1, 1), (0, 0)]
    assert [stands_at(result.cloud, result.grid, *at) for at in (OLD, NEW)] == [(0, 0), (1, 1)]
    assert (cells_at(result.grid, *OLD, 0.3) == FREE).all()
    listed = result.changes.summary()
    for kind, place in (("went", OLD), ("appeared", NEW)):
        assert np.linalg.norm(listed[kind][0]["place"][:2] - in_map(*place)) < 1
    assert result.verdict.grade == "good" and not result.warnings


def test_the_foot_of_a_pallet_or_a_wall_is_no_step(changed):
    grid = changed[0].result.grid
    xy = (np.argwhere(grid.cells == OCCUPIED)[:, ::-1] + 0.5) * grid.resolution + grid.origin
    occupied = transformed(inverse(T_MAP_WORLD), np.c_[xy, np.full(len(xy), 0.4)])
    assert BEFORE.clearance(occupied).max() < 0.1


def test_all_else_is_where_it_was_to_the_bit(changed):
    site, result, file = changed
    old, new = read_map(site.file), read_map(file)
    assert np.array_equal(old.graph.submaps.poses, new.graph.submaps.poses)
    assert np.array_equal(old.frame, new.frame) and np.array_equal(old.graph.path, new.graph.path)
    is_elsewhere = np.linalg.norm(old.cloud.points[:, :2] - in_map(-7, 0), axis=1) > 1.5
    assert np.mean(KDTree(new.cloud.points).query(old.cloud.points[is_elsewhere])[0] == 0) > 0.995
    assert np.mean(over(new.grid, old.grid)[old.grid.cells == OCCUPIED] == OCCUPIED) > 0.9
    truth = T_MAP_WORLD @ later(site, AFTER).truth(result.trajectory.stamps)
    assert np.median(np.abs(result.trajectory.poses - truth).max(axis=(1, 2))) < 0.03


def test_the_graph_gives_the_changed_map_too(changed):
    saved = read_map(changed[2])
    again = GlobalMapSnapshot.of_finished(saved.graph.submaps, saved.planar)
    cloud, grid = again.cloud(), again.grid(saved.frame, GridPainter())
    assert [stands_at(cloud, grid, *at) for at in (OLD, NEW)] == [(0, 0), (1, 1)]
    assert np.mean(over(grid, saved.grid) == saved.grid.cells) > 0.998
    assert are_near(saved.cloud.points, cloud.points, 2 * saved.voxel).mean() > 0.995


def test_what_is_found_again_is_trusted_more_than_what_is_new(changed):
    saved = read_map(changed[2])
    wall, pallet = (
        saved.permanence[np.linalg.norm(saved.cloud.points[:, :2] - in_map(*at), axis=1) < 0.4]
        for at in ((-4, -6), NEW)
    )
    assert np.median(wall) > 0.5 > pallet.min()


def test_a_person_who_stands_for_a_minute_stays_out_and_a_post_enters_on_the_second_day(
    flat, tmp_path
):
    rows = (0, -8, -2.5, 0), (3, -4, -2.5, 0), (61, -4, -2.5, 0), (64, 0, -2.5, 0)
    post, standing = (-5.5, -1.0), [cylinder(*PERSON, 0.25, 1.8), cylinder(-5.5, -1.0, 0.15, 2.0)]
    sensors, world = (replace(SCANNER, rate=2.5),), BEFORE.plus(standing)
    run = replace(flat.first, world=world, route=Route(Timetable(*rows), 1.0), sensors=sensors)
    first = kept(replace(run, seconds=64.0), flat.file, tmp_path / "1.mbga")
    assert [stands_at(first.cloud, first.grid, *at, 0.4) for at in (PERSON, post)] == [(0, 0)] * 2

    second = kept(later(flat, BEFORE.plus(standing[1:])), tmp_path / "1.mbga")
    found = [stands_at(second.cloud, second.grid, *at, 0.4) for at in (PERSON, post)]
    assert found == [(0, 0), (1, 1)]
    waiting = [each.saved_map.unconfirmed[:, :2] - in_map(*PERSON) for each in (first, second)]
    assert [(np.abs(each) < 0.4).all(axis=1).any() for each in waiting] == [True, False]


def test_a_new_room_is_added_and_the_map_can_then_be_continued_there(flat, tmp_path):
    run = replace(days.into_the_annexe(SCANNER), world=World(days.BUILDING))
    result = kept(run, flat.file, tmp_path)
    assert (cells_at(result.grid, 9, -1, 1.0) == FREE).all() and result.changes.new_area > 80
    assert (cells_at(result.grid, 5, -2.5, 0.8) == FREE).all()  # the door
    assert stands_at(result.cloud, result.grid, 14, -1) == (True, True)
    points = transformed(inverse(T_MAP_WORLD), np.add(result.cloud.points, (0, 0, 0.5)))
    assert np.quantile(run.world.distance(points[points[:, 0] > 6]), 0.95) < 0.06
    continued = mapped(replace(run, seed=7), map_file=tmp_path)
    assert continued.localization.fixes and continued.verdict.grade == "good"
    before, after = result.saved_map, continued.saved_map
    gaps, rows = KDTree(after.cloud.points).query(before.cloud.points)
    assert np.mean(before.permanence != 0.5) > 0.3
    assert np.mean((after.permanence[rows] == before.permanence)[gaps < before.voxel]) > 0.9


def test_a_long_run_is_localized_in_what_it_has_added(flat):
    restocked = BEFORE.plus(days.stock(0))
    fit = kept(later(flat, restocked, seconds=44.0), flat.file).trajectory.fit
    assert fit[-40:].mean() > fit[:40].mean() + 0.15


def test_a_loss_undoes_the_last_visits_and_nothing_enters_from_elsewhere(flat):
    mapper, old = Mapper(map_file=flat.file, mode="lifelong"), read_map(flat.file)
    for scan in later(flat, AFTER).scans():
        mapper.add(scan)
    moment = mapper.snapshot()
    assert stands_at(moment.cloud(), moment.grid(), *NEW) == (True, True)
    elsewhere = replace(scenarios.indoor(seconds=15), sensors=(SCANNER,))
    for scan in list(elsewhere.scans())[45:]:
        mapper.add(replace(scan, wheels=None))
    result = mapper.finish()
    assert result.localization.losses and "has therefore changed nothing" in str(result.warnings)
    assert np.array_equal(result.cloud.points, old.cloud.points)
    assert np.array_equal(result.grid.cells, old.grid.cells)


def test_real_kerbs_that_the_cloud_cannot_show_stay_in_the_grid(data, tmp_path):
    def result(name, **parameters):
        mapper = Mapper(**parameters)
        for scan in islice(read_scans(data / name / "bag"), 130):
            mapper.add(scan)
        return mapper.finish(refine=False)

    (first := result("hku_1")).save(tmp_path)
    later = result("hku_2", map_file=tmp_path, mode="lifelong")
    assert later.changes.new_area > 0
    assert np.mean(over(later.grid, first.grid)[first.grid.cells == OCCUPIED] == OCCUPIED) > 0.995


def test_a_painted_wall_and_an_erased_region_last(flat, tmp_path):
    old = read_map(flat.file)
    submaps, edits = old.graph.submaps, []
    for at, side, mark in (((-6, -1.8), 0.6, BLACK), ((NEW[0], 0), 2.0, ERASED)):
        square = np.diag([side, side, 1, 1])
        square[:2, 3] = in_map(*at) - side / 2
        marks = np.full((1, 1), mark, np.uint8)
        edits.append(Edit(0, square, marks, np.zeros(3)).moved(inverse(submaps.poses[0])))
    submaps = replace(submaps, edits=tuple(edits))
    grid = GlobalMapSnapshot.of_finished(submaps, True).grid(old.frame, GridPainter())
    write_map(
        file := tmp_path / "map.mbga",
        replace(old, grid=grid, graph=replace(old.graph, submaps=submaps)),
    )
    kept(later(flat, AFTER), file, file)
    new = read_map(file)
    assert (cells_at(new.grid, -6, -1.8) == OCCUPIED).all() and len(new.graph.submaps.edits) == 2
    assert (cells_at(new.grid, *NEW) == UNKNOWN).all() and new.grid.sensed is not None
    assert [stands_at(new.cloud, new.grid, *at) for at in (OLD, NEW)] == [(0, 0), (0, 0)]


@pytest.mark.parametrize("name", ["map.yaml", "map.pcd", "coarse.mbga"])
def test_other_kinds_of_map_are_kept_current_too(flat, tmp_path, name):
    old = read_map(flat.file)
    write_grid(tmp_path, replace(old.grid, origin=tuple(np.add(old.grid.origin, 0.013))))
    write_points(tmp_path / "map.pcd", Cloud(old.cloud.points + np.float32((0, 0, 0.3))))
    if name == "coarse.mbga":
        mapped(flat.first, voxel_size=0.3).save(tmp_path / name)
    kept(later(flat, AFTER), tmp_path / name, tmp_path / "next.mbga")
    new = read_map(tmp_path / "next.mbga", with_graph=False)
    found = [stands_at(new.cloud, new.grid or old.grid, *at, 0.25) for at in (OLD, NEW)]
    assert [cloud for cloud, _ in found] == [False, True] and np.ptp(new.cloud.points[:, 2]) < 0.01
    assert new.grid is None if name == "map.pcd" else [grid for _, grid in found] == [False, True]
    assert Mapper(map_file=tmp_path / "next.mbga", mode="lifelong").finish().changes is not None


@pytest.mark.parametrize("seed", range(3))
def test_nearness_is_that_of_brute_force(seed):
    random = np.random.default_rng(seed)
    points, others = random.uniform((-90, -2, -1), (90, 2, 1), (2, 900, 3))
    reach, gaps = random.uniform(0.1, 0.6, 900), np.linalg.norm(points[:, None] - others, axis=2)
    assert np.array_equal(are_near(points, others, reach), gaps.min(axis=1) < reach)
    assert np.array_equal(are_near(points, others, 0.3), gaps.min(axis=1) < 0.3)


def test_maps_that_cannot_be_kept_are_refused_with_the_cure(flat, tmp_path):
    with pytest.raises(MbgaError, match="mode lifelong needs a map"):
        Mapper(mode="lifelong")
    with pytest.raises(MbgaError, match="planar and these scans are 3D"):
        Mapper(map_file=flat.file, mode="lifelong").add(next(days.day(0, LIDAR).scans()))
    far = read_map(flat.file).cloud.points + np.array([5e5, 5e6, 0])
    np.savetxt(stream := tmp_path / "far.ply", far, "%.3f", comments="", header=_PLY % len(far))
    with pytest.raises(MbgaError, match="too far from its origin"):
        Mapper(map_file=stream, mode="lifelong")


_PLY = "ply\nformat ascii 1.0\nelement vertex %d\n{}end_header".format(
    "".join(f"property double {axis}\n" for axis in "xyz")
)


def test_the_command_saves_in_place_and_a_few_earlier_maps_stay(flat, tmp_path, capsys):
    save_run(folder := tmp_path / "site", flat.result, Parameters(), RunFacts())
    original = (folder / "map.mbga").read_bytes()
    recording.write_bag(later(flat, AFTER), tmp_path / "bag")
    words = "map", tmp_path / "bag", "--continue", folder, "-p", "mode:=lifelong", "-o", folder
    assert main(list(map(str, words))) == 0
    assert "1 thing appeared and 1 went" in capsys.readouterr().out
    assert json.loads((folder / "report.json").read_text())["changes"]["points_added"] > 10
    assert "<td>appeared</td>" in (folder / "report.html").read_text()

    parameters = Parameters(map_file=str(folder), mode="lifelong")
    result = Mapper(parameters).finish()
    for day in range(EARLIER_MAPS + 2):
        save_run(folder, result, parameters, RunFacts(source=str(day)))
        (folder / "run_002" / "notes.txt").touch()
    runs = sorted(each.name for each in folder.glob("run_*"))
    assert runs == [f"run_00{number}" for number in (1, 2, 4, 5, 6, 7, 8)]
    assert (folder / "run_001" / "map.mbga").read_bytes() == original


@pytest.mark.parametrize("name", ["map.pcd", "map_version_1.mbga"])
def test_the_maps_of_both_releases_can_be_kept_current(name, tmp_path):
    Mapper(map_file=RELEASED / name, mode="lifelong").finish().save(tmp_path)
    again = Mapper(map_file=tmp_path, mode="lifelong").finish()
    assert len(again.cloud.points) > 20 and (again.saved_map.permanence == 0.5).all()
