"""Take slam_toolbox's place beside Nav2's navigation_launch.py: the grid is on `map`.

ros2 launch mbga_ros nav2.launch.py output_dir:=my_map
"""

from mbga_ros.ros.launching import nav2


def generate_launch_description():
    return nav2()
