"""Map live: ros2 launch mbga_ros mapping.launch.py cloud_topics:=/points output_dir:=out"""

from mbga_ros.ros.launching import mapping


def generate_launch_description():
    return mapping(default_config="mbga.yaml")
