"""Fuse several sensors and refine their mounts, as config/multi_sensor.yaml has it.

ros2 launch mbga_ros multi_sensor.launch.py cloud_topics:=/front/points,/rear/points
"""

from mbga_ros.ros.launching import mapping


def generate_launch_description():
    return mapping(default_config="multi_sensor.yaml")
