"""A robot that was set up for version 0.1.0 finds the same node. See ../test_promises.py."""

from pathlib import Path

from ros_harness import scans

import yaml
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python

RELEASED = Path(__file__).parents[1] / "released"
OUTPUTS = {
    "/mbga/odometry": ["nav_msgs/msg/Odometry"],
    "/mbga/map": ["sensor_msgs/msg/PointCloud2"],
    "/mbga/path": ["nav_msgs/msg/Path"],
    "/mbga/fused": ["sensor_msgs/msg/PointCloud2"],
    "/diagnostics": ["diagnostic_msgs/msg/DiagnosticArray"],
    "/tf": ["tf2_msgs/msg/TFMessage"],
}
SERVICES = {
    "/mbga/save_map": ["std_srvs/srv/Trigger"],
    "/mbga/reset": ["std_srvs/srv/Trigger"],
    "/mbga/pause": ["std_srvs/srv/SetBool"],
}
DIAGNOSTICS = {
    "/points": "rate_hz latency_ms latency_p99_ms received used dropped shed skipped "
    "lost_in_transport ignored_while_paused waiting reliability",
    "tracking": "run poses base_frame fit degenerate lost",
    "output": "saves maps_published paths_published",
}


def test_the_graph_has_what_it_had_and_nothing_new_outside_the_node(robot):
    (odometry,) = robot.drive(scans(0, 1))
    assert (odometry.header.frame_id, odometry.child_frame_id) == ("odom", "base_link")
    outputs = dict(robot.ros.get_publisher_names_and_types_by_node("mbga", "/"))
    inputs = dict(robot.ros.get_subscriber_names_and_types_by_node("mbga", "/"))
    services = dict(robot.ros.get_service_names_and_types_by_node("mbga", "/"))
    assert OUTPUTS.items() <= outputs.items() and SERVICES.items() <= services.items()
    outside = {name for name in outputs if not name.startswith("/mbga/")}
    assert outside - {"/rosout", "/parameter_events"} == {"/diagnostics", "/tf"}
    assert set(inputs) - {"/parameter_events"} == {"/points", "/tf", "/tf_static"}
    robot.status("tracking", poses=1)
    for subject, keys in DIAGNOSTICS.items():
        assert set(keys.split()) <= set(robot.statuses[subject])


def test_the_node_takes_a_stored_parameter_file(start):
    file = RELEASED / "params.yaml"
    stored = yaml.safe_load(file.read_text())["/**"]["ros__parameters"]
    # Nav2's, as a shared section has them: none may pass for a slip for a newer one of ours.
    others = {"transform_tolerance": 0.1, "transform_timeout": 0.2, "autostart_node": True}
    robot = start.robot(start.node("--params-file", str(file), **others))
    values = robot.call("get_parameters", GetParameters, names=list(stored)).values
    assert list(map(parameter_value_to_python, values)) == list(stored.values())
    robot.set(publish_tf=False, output_dir="", map_format="ply", save_interval=5.0)
