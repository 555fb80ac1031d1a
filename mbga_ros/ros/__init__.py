"""The ROS 2 node and the bag player."""
