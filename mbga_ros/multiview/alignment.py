"""What `align` returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Alignment:
    """The poses of L point sets in D dimensions, and how far to trust them."""

    poses: np.ndarray  # (L, D+1, D+1) T_common_input; the first is its starting pose
    converged: bool  # the poses stopped moving, and every set is joined to the others
    energies: np.ndarray  # (K,) before each iteration, without unit; they compare within a stage
    stages: list[str]  # the stage of each of those iterations
    overlap: np.ndarray  # (L,) the share of each set's points that another set also covers
    residual: np.ndarray  # (L,) their RMS distance from that set's surface; NaN if there are none
    warnings: list[str]  # each with its cure
    correspondences: np.ndarray | None = None  # (M, 4) set, row, other set, its row; on request
