"""Sites that have changed or that repeat themselves. benchmarks/saved_maps.py runs more seeds."""

from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from recordings import read_scans

from mbga_ros import Mapper, MbgaError
from mbga_ros.core.poses import inverse
from mbga_ros.io.clouds.point_files import write_points
from mbga_ros.io.outputs.grid_files import write_grid
from mbga_ros.records import Cloud
from mbga_ros.simulation import sites
from mbga_ros.simulation.routes import Track
from mbga_ros.simulation.run import EPOCH

pytestmark = pytest.mark.slow

HOTEL, FROM_A_TWIN = sites.hotel()


def saved(first, folder):
    """T_map_world."""
    mapper = Mapper()
    for scan in first.scans():
        mapper.add(scan)
    mapper.finish().save(folder)
    return inverse(first.truth([EPOCH])[0])


def followed(later, path, mode="localization", **parameters):
    mapper = Mapper(map_file=path, mode=mode, **parameters)
    estimates = [mapper.add(scan) for scan in later.scans()]
    return mapper.finish(refine=False), estimates


def errors(stamps, poses, later, T_map_world):
    return (np.array(poses) - T_map_world @ later.truth(stamps))[:, :3, 3]


def worst(result, later, T_map_world):
    trajectory = result.trajectory
    assert len(trajectory.stamps) == len(later.schedule())
    return np.linalg.norm(
        errors(trajectory.stamps, trajectory.poses, later, T_map_world), axis=1
    ).max()


def share_within_three_deviations(estimates, later, T_map_world):
    held = [each for each in estimates if each.localization in ("localized", "off map")]
    misses = errors([e.stamp for e in held], [e.pose for e in held], later, T_map_world)
    deviations = np.sqrt([each.pose_covariance.diagonal()[:3] for each in held])
    assert np.median(deviations) < 0.1
    return (np.abs(misses) <= 3 * deviations).all(axis=1).mean()


def start_of(later, T_map_world, east=0.0):
    pose = later.truth([EPOCH])[0]
    pose[0, 3] += east
    (cosine, _, _, x), (sine, _, _, y) = (T_map_world @ pose)[:2]
    return x, y, np.arctan2(sine, cosine)


@pytest.fixture(scope="module")
def hotel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hotel")
    return folder, saved(HOTEL, folder)


@pytest.fixture(scope="module")
def all_rooms(tmp_path_factory):
    """A map with every room of the hotel, in the world's frame."""
    folder = tmp_path_factory.mktemp("rooms")
    write_grid(folder, sites.plan_of(HOTEL.world))
    return folder / "map.yaml"


@pytest.mark.parametrize("site", [sites.restocked, sites.stock_moved])
def test_the_pose_keeps_to_the_building_when_the_stock_has_changed(site, tmp_path):
    first, later = site()
    frame = saved(first, tmp_path)
    result, estimates = followed(later, tmp_path)
    assert worst(result, later, frame) < 0.05 and not result.localization.losses
    assert share_within_three_deviations(estimates, later, frame) >= 0.95


def test_a_plan_that_is_out_of_scale_and_has_no_furniture_will_do(tmp_path):
    grid, later = sites.drawn_offices()
    write_grid(tmp_path, grid)
    result, estimates = followed(later, tmp_path / "map.yaml")
    on_paper = np.diag([1.03, 1.03, 1, 1])
    assert worst(result, later, on_paper) < 0.3 and not result.localization.losses
    assert share_within_three_deviations(estimates, later, on_paper) >= 0.95


def test_after_a_lift_ride_it_is_on_the_right_one_of_two_like_storeys(tmp_path):
    survey, ride = sites.like_storeys()
    write_points(tmp_path / "survey.pcd", Cloud(survey))
    result, estimates = followed(ride, tmp_path / "survey.pcd")
    stamps, poses = result.trajectory.stamps, result.trajectory.poses
    is_outside = (stamps < EPOCH + 7) | (stamps > EPOCH + 18)
    assert np.abs(errors(stamps, poses, ride, np.eye(4))[is_outside]).max() < 0.1
    assert is_outside.sum() >= 48 and estimates[-1].localization == "localized"
    assert share_within_three_deviations(estimates, ride, np.eye(4)) >= 0.95
    assert not result.localization.losses


def test_a_join_in_a_twin_room_is_undone(hotel):
    folder, frame = hotel
    result, estimates = followed(FROM_A_TWIN, folder, "mapping")
    misses = errors([e.stamp for e in estimates], [e.pose for e in estimates], FROM_A_TWIN, frame)
    assert estimates[10].localization == "localized" and np.abs(misses[10]).max() > 10
    assert np.abs(misses[-1]).max() < 0.05 and worst(result, FROM_A_TWIN, frame) < 0.05
    assert result.verdict.grade == "good"


def test_a_proven_pose_is_kept_in_an_unmapped_room_that_has_a_mapped_twin(hotel):
    folder, frame = hotel
    track = Track([(1, 3), (0, 2.8), (0, 0), (13.2, 0), (13.2, 2.8), (14.4, 3)], bend=0.4)
    later = replace(HOTEL, route=replace(HOTEL.route, track=track, speed=1.5), seed=1)
    later = replace(later, seconds=track.length / 1.5 + 1)
    result, estimates = followed(later, folder)
    assert estimates[-1].localization == "off map" and not result.localization.losses
    assert worst(result, later, frame) < 0.1


def test_a_wrong_hint_among_twins_is_doubted_and_then_overruled(all_rooms):
    later = sites.hotel(later=1)[1]
    wrong = start_of(later, np.eye(4), east=4.4)
    early = followed(replace(later, seconds=1.0), all_rooms, initial_pose=wrong)[0]
    assert early.localization.rests_on_hint and early.verdict.grade == "check"
    result, estimates = followed(later, all_rooms, initial_pose=wrong)
    assert share_within_three_deviations(estimates, later, np.eye(4)) >= 0.95
    assert worst(result, later, np.eye(4)) < 0.1 and not result.localization.rests_on_hint


@pytest.mark.parametrize("jitter", [0.0, 0.05])
def test_a_stream_of_hints_does_not_hold_up_the_fix(all_rooms, jitter):
    later = replace(FROM_A_TWIN, seconds=0.8)
    mapper, start = Mapper(map_file=all_rooms, mode="localization"), start_of(later, np.eye(4))
    for count, scan in enumerate(later.scans()):
        mapper.hint(*np.add(start, jitter * (-1) ** count))
        mapper.add(scan)
    result = mapper.finish()
    assert result.localization.fixes == pytest.approx([0.2], abs=1e-3)
    assert worst(result, later, np.eye(4)) < 0.1


def test_a_run_is_saved_in_the_maps_frame_from_its_fix_on(hotel):
    (folder, frame), later = hotel, replace(sites.hotel(later=0)[1], seconds=0.6)
    mapper = Mapper(map_file=folder)
    assert [mapper.add(scan).localization for scan in later.scans()][-1] == "localized"
    for result in (mapper.snapshot().result(), mapper.finish()):
        assert result.localization.fixes and worst(result, later, frame) < 0.05
        assert len(set(result.saved_map.graph.path["run"])) == 2


@pytest.mark.parametrize(
    ("first", "later", "start", "is_hinted"),
    [
        (
            ("robots/pioneer_floor_1", 250),
            ("robots/pioneer_floor_2", 100),
            (-0.4, -0.1, -0.05),
            True,
        ),
        (("wean_2", 500), ("wean_1", 100), (-0.1, 0.05, 0.02), False),
    ],
    ids=["pioneer", "wean"],
)
def test_a_real_corridor_gives_the_right_fix_within_five_seconds(
    data, tmp_path, first, later, start, is_hinted
):
    def result(name, count, **parameters):
        mapper = Mapper(**parameters)
        for scan in islice(read_scans(data / name / "bag"), count):
            with suppress(MbgaError):
                mapper.add(scan)
        return mapper.finish(refine=False)

    result(*first).save(tmp_path)
    run = result(*later, map_file=tmp_path, mode="localization", initial_pose=start * is_hinted)
    (fix,) = run.localization.fixes
    assert fix < 5 and not run.localization.losses
    assert np.abs(run.trajectory.poses[0, :2, 3] - start[:2]).max() < 0.2
