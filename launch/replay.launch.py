"""Play a bag to the node, save and exit: ros2 launch mbga_ros replay.launch.py bag:=my_bag"""

from mbga_ros.ros.launching import replay


def generate_launch_description():
    return replay()
