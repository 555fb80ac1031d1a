"""What becomes of the odometry's scans: a new map, a continued one, or poses in a fixed one."""
