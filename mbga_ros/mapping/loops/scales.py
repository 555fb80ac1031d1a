"""Lengths that the modules here share, in voxels. A sensor's median range is about 50."""

PIECE = 100.0  # the travel after which a piece is sealed: its drift is still well under a voxel
ARM = 50.0  # the range at which an angle is counted as a distance
OVERLAP = 150.0  # pieces whose anchors are farther apart share too little to be aligned
