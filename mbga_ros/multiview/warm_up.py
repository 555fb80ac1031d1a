"""Compiles every kernel that `align` uses."""

import numpy as np

from mbga_ros.core.loading import unlogged
from mbga_ros.multiview.align import align


def warm_up() -> None:
    """Align two samples of a box, under each potential."""
    box = np.random.default_rng(0).uniform(-1, 1, (1200, 3))
    box *= (3, 2, 1) / np.abs(box).max(axis=1, keepdims=True)
    for potential in ("auto", "published"):
        with unlogged("mbga_ros.multiview"):
            align([box[:600], np.add(box[600:], (0.1, 0, 0))], potential=potential)
