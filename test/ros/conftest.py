"""Nodes for the tests. Starting one takes seconds, so most tests share one and reset it."""

from contextlib import ExitStack

import pytest

# Of the tests with a node, these few are left to `-m "not slow"`. They share one.
_QUICK = {
    "test_alone_it_publishes_both_links_and_repeats_the_correction_ahead",
    "test_each_bad_scan_costs_only_itself",
    "test_odometry_has_each_stamp_the_base_a_twist_and_a_covariance",
    "test_save_map_replies_truthfully",
    "test_the_graph_has_what_it_had_and_nothing_new_outside_the_node",
}


def pytest_itemcollected(item):
    """Whatever talks to a node is slow, without having to say so."""
    if {"start", "robot"} & set(item.fixturenames) and item.originalname not in _QUICK:
        item.add_marker(pytest.mark.slow)


@pytest.fixture
def start():
    """Starts nodes and robots that last for one test, all on one domain."""
    from ros_harness import Site

    with ExitStack() as stack:
        yield Site(stack)


@pytest.fixture(scope="session")
def shared_robot():
    from ros_harness import Site

    with ExitStack() as stack:
        site = Site(stack)
        yield site.robot(site.node(loop_closure=False, save_interval=0))


@pytest.fixture
def robot(shared_robot, tmp_path):
    """A robot whose node has just been reset, and saves into this test's folder."""
    shared_robot.begin_anew(tmp_path)
    return shared_robot
