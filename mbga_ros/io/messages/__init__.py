"""Small ROS messages, from their bytes to plain records. Those of scans are in clouds/."""
