"""KISS-ICP and small_gicp as odometry, behind one interface.

Neither knows of mounts or wheels: each returns the sensor's pose. Nothing of ours is imported, so
a process that runs a peer has only that peer's memory.
"""

from typing import NamedTuple

import numpy as np

THREADS = 2
KISS_ICP, SMALL_GICP = "KISS-ICP", "small_gicp"
DEFAULT_VOXEL = 1.0  # metres, for both


class Setting(NamedTuple):
    """One peer, set up one way."""

    peer: str
    voxel: float = DEFAULT_VOXEL
    deskew: bool = False  # only KISS-ICP can

    def __str__(self) -> str:
        return f"{self.voxel:g} m{', deskewed' if self.deskew else ''}"

    def odometry(self) -> "KissIcp | SmallGicp":
        """A fresh instance."""
        return KissIcp(self) if self.peer == KISS_ICP else SmallGicp(self)

    def pose_delay(self, times: np.ndarray | None) -> float:
        """When, after the stamp, its pose holds: KISS-ICP deskews to the end of the sweep."""
        if times is None:
            return 0.0
        return float(times.max() if self.deskew else (times.min() + times.max()) / 2)


def peer_input(points: np.ndarray, times: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The returns in float64, and their times from 0 to 1, or none."""
    kept = np.isfinite(points).all(axis=1) & points.any(axis=1)
    shares = np.empty(0) if times is None else (times[kept] - times.min()) / np.ptp(times)
    return points[kept].astype(np.float64), shares.astype(np.float64)


class KissIcp:
    """Its own pipeline, with its defaults but for the voxel size."""

    def __init__(self, setting: Setting) -> None:
        from kiss_icp.config import KISSConfig
        from kiss_icp.kiss_icp import KissICP

        config = KISSConfig()
        config.data.deskew = setting.deskew
        config.mapping.voxel_size = setting.voxel
        config.registration.max_num_threads = THREADS
        self._pipeline = KissICP(config)

    def add(self, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The pose of the next scan."""
        self._pipeline.register_frame(points, times)
        return np.array(self._pipeline.last_pose)


class SmallGicp:
    """Scan-to-map VGICP from a constant-velocity guess, downsampling to a quarter of a voxel."""

    def __init__(self, setting: Setting) -> None:
        import small_gicp

        self._library = small_gicp
        self._voxel = setting.voxel
        self._map = small_gicp.GaussianVoxelMap(setting.voxel)
        self._pose, self._step = np.eye(4), np.eye(4)

    def add(self, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The pose of the next scan."""
        cloud, _ = self._library.preprocess_points(points, self._voxel / 4, num_threads=THREADS)
        if self._map.size():
            guess = self._pose @ self._step
            found = self._library.align(
                self._map,
                cloud,
                guess,
                max_correspondence_distance=self._voxel,
                num_threads=THREADS,
            )
            pose = np.array(found.T_target_source)
            self._pose, self._step = pose, np.linalg.inv(self._pose) @ pose
        self._map.insert(cloud, self._pose)
        return self._pose
