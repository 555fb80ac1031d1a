"""A ray-cast robot with exact ground truth, for the demo, tests and benchmarks."""
