"""Nodes for the tests. Starting one takes seconds, so most tests share one and reset it."""

from contextlib import ExitStack

import pytest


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
