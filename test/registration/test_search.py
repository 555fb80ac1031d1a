"""Coarse to fine, fitness and the global search, against known poses."""

from functools import cache

import numpy as np
import pytest

from mbga_ros.core.cells import cut
from mbga_ros.core.poses import moved
from mbga_ros.core.tree import build_tree
from mbga_ros.registration.coarse_to_fine import Source, coarse_to_fine, level_for
from mbga_ros.registration.fitness import fitness_at, shares_by_direction
from mbga_ros.registration.global_search import FAR, NEAR, Candidate, distinct, search

HERE = np.eye(4)


def pose_of(*twist):
    return moved(HERE, np.array(twist, float), np.zeros(3))


def room(seed, dims):
    """A box with a cupboard in one corner, sampled afresh for each seed."""
    points = np.zeros((20000, 3))
    points[:, :dims] = np.random.default_rng(seed).uniform(-1, 1, (len(points), dims))
    points *= np.array([6.1, 3.2, 1.3]) / np.abs(points).max(1, keepdims=True)
    points[::6] = points[::6] * (0.2, 0.3, 1) + (4.0, 2.0, 0.0)
    return points


def pair(first, second, dims=3):
    target, tree = (build_tree(p, np.ones(len(p)), 0.2, 6, dims)[0] for p in (first, second))
    return target, Source(cache(lambda level: cut(tree, level, 8.0)), 5.0)


@pytest.mark.parametrize("dims", [2, 3])
def test_wide_cells_capture_what_fine_ones_cannot(dims):
    target, source = pair(room(1, dims), room(2, dims), dims)
    start, top = pose_of(0, 0, 0.1, 0.7, -0.5, 0), level_for(target, source)
    assert source.distance(coarse_to_fine(target, source, start, top, 0), HERE) < 0.01
    assert source.distance(coarse_to_fine(target, source, start, 0, 0), HERE) > 0.3


def test_a_floor_overlaps_anywhere_but_is_weak_and_leaves_the_rest_to_the_prior():
    floors = np.random.default_rng(0).uniform((-5, -5, 0), (5, 5, 0.01), (2, 20000, 3))
    target, source = pair(*floors)
    prior = source.prior(pose_of(0, 0, 0, 0.3, 0, 0.1), 0.02)
    pose = coarse_to_fine(target, source, pose_of(0, 0, 0, 0, 0.2, 0.1), 2, 1, prior)
    assert pose[:3, 3] == pytest.approx((0.3, 0, 0), abs=0.02)
    on_floor = fitness_at(target, source.cells(1), pose, 1)
    target, source = pair(room(1, 3), room(2, 3))
    in_room = fitness_at(target, source.cells(1), HERE, 1)
    assert on_floor.overlap > 0.9 and on_floor.strength < 0.7 * in_room.strength
    slid = fitness_at(target, source.cells(1), pose_of(0, 0, 0, 0.15, 0.15, 0), 1)
    assert slid.agreement < 0.8 * in_room.agreement


@pytest.mark.parametrize("dims", [2, 3])
def test_a_search_finds_a_turn_beyond_capture_and_leaves_a_right_pose_alone(dims):
    target, source = pair(room(1, dims), room(2, dims), dims)
    guess = pose_of(0, 0, 1.2, 0.3, 0.2, 0)
    stuck = coarse_to_fine(target, source, guess, level_for(target, source), 1)
    assert source.distance(stuck, HERE) > 1
    assert source.distance(search(target, source, stuck, [guess], FAR, 1), HERE) < 0.05
    assert search(target, source, HERE, [guess], NEAR, 1) is None


def test_of_poses_that_are_the_same_only_the_best_is_kept():
    found = [Candidate(s, np.array(x)) for s, x in ((1, 0.0), (3, 0.1), (2, 5.0), (4, 9), (0, 7))]
    assert distinct(found, 2, lambda a, b: abs(a - b) < 1, [np.array(9.2)]) == [0.1, 5.0]


def test_the_worst_direction_is_that_of_the_least_share_not_the_least_constraint():
    shares, directions = shares_by_direction(np.diag([10.0, 1, 2]), np.diag([100.0, 1, 4]))
    assert shares == pytest.approx([0.1, 0.5, 1]) and abs(directions[0, 0]) == pytest.approx(1)
