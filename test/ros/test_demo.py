"""`mbga demo`, as installed: live where there is ROS, and offline where there is none."""

import os
import re
import subprocess
from importlib.util import find_spec

import pytest
from PIL import Image

pytestmark = pytest.mark.slow


def demo(folder, **environment):
    command = ["mbga", "demo", "-o", str(folder)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"ATE ([\d.]+) m", done.stdout)[1]) <= 0.05
    assert (folder / "map.pcd").stat().st_size > 100_000
    with Image.open(folder / "map.png") as picture:
        assert len(picture.convert("L").getcolors()) > 20
    return done.stdout


@pytest.mark.skipif(not (find_spec("rclpy") and find_spec("tf2_msgs")), reason="there is no ROS")
def test_the_demo_plays_to_the_real_node(tmp_path):
    assert "Played 200 scans" in demo(tmp_path)


def test_without_ros_the_demo_maps_offline_and_the_node_says_what_it_needs(tmp_path):
    (tmp_path / "rclpy.py").write_text("raise ImportError('No module named rclpy')")
    hidden = {"PYTHONPATH": f"{tmp_path}:{os.environ.get('PYTHONPATH', '')}"}
    printed = demo(tmp_path / "out", **hidden)
    assert "mapped offline" in printed and "over 200 poses" in printed
    node = subprocess.run(["mbga_node"], env=os.environ | hidden, capture_output=True, text=True)
    assert node.returncode == 2 and "Source a ROS 2 installation" in node.stderr
