"""The 3D peers, behind one interface.

None takes wheels, and each gives the LiDAR's poses, stamped with the moment for which they hold.
Nothing of ours is imported, so a process that runs a peer has only that peer's memory.
"""

import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

THREADS = 2
KISS_ICP, SMALL_GICP, KISS_SLAM = "KISS-ICP", "small_gicp", "KISS-SLAM"
RKO_LIO, DLIO = "RKO-LIO", "DLIO"
_LOCAL_MAP = 25.0  # metres: KISS-SLAM's best of 15 to 100 on `alley`; its default closes no loop
_AT_REST = 0.8  # seconds at the start of a run in which DLIO may find its biases


def package(peer: str) -> str:
    """Its name on PyPI."""
    return "evalio" if peer == DLIO else peer


class PeerScan(NamedTuple):
    """A scan, and the IMU's samples up to its end."""

    stamp: float
    points: np.ndarray  # (N, 3) float64, all of them returns
    times: np.ndarray  # (N,) seconds after the stamp, or empty
    imu: np.ndarray  # (K, 7) stamp, rate and acceleration
    T_lidar_imu: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """The times, from 0 to 1."""
        return (self.times - self.times.min()) / np.ptp(self.times) if self.times.any() else _NONE

    def moment(self, share: float) -> float:
        """The stamp of so far into the sweep."""
        return self.stamp + (
            self.times.min() + share * np.ptp(self.times) if self.times.any() else 0
        )


_NONE = np.empty(0)


class Setting(NamedTuple):
    """One peer, with its defaults but for these."""

    peer: str
    voxel: float  # metres
    deskew: bool = True  # where the points have times
    reach: float = 0.0  # metres, of an inertial peer's correspondences, if not its default

    def __str__(self) -> str:
        reach = f", reach {self.reach:g} m" if self.reach else ""
        return f"{self.voxel:g} m{'' if self.deskew else ', not deskewed'}{reach}"


class PeerRun(NamedTuple):
    """What a peer made of a recording."""

    stamps: np.ndarray
    poses: np.ndarray
    seconds: np.ndarray  # of wall time for each scan; the last includes finishing
    cpu: float


def run_peer(setting: Setting, scans: Iterable[PeerScan], threads: int) -> PeerRun:
    """Only the peer's own calls are timed: not loading a scan, nor putting it in their form."""
    peer, seconds, cpu = _PEERS[setting.peer](setting, threads), [], 0.0

    def timed(call, *arguments):
        nonlocal cpu
        wall_before, cpu_before = time.perf_counter(), time.process_time()
        result = call(*arguments)
        seconds.append(time.perf_counter() - wall_before)
        cpu += time.process_time() - cpu_before
        return result

    with silenced():
        for scan in scans:
            timed(peer.add, *peer.prepare(scan))
        poses = timed(peer.finish)
    return PeerRun(np.array(peer.stamps), poses, np.r_[seconds[:-2], sum(seconds[-2:])], cpu)


@contextmanager
def silenced() -> Iterator[None]:
    """Some peers print from C++, into our tables."""
    sys.stdout.flush()
    ours = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            sys.stdout.flush()
            os.dup2(ours, 1)
            os.close(ours)


class _Peer:
    """`prepare` gives the arguments of `add`."""

    def __init__(self, setting: Setting, threads: int) -> None:
        self.setting, self.threads = setting, threads
        self.stamps: list[float] = []
        self.poses: list[np.ndarray] = []

    def finish(self) -> np.ndarray:
        return np.array(self.poses)


class _KissIcp(_Peer):
    def __init__(self, setting: Setting, threads: int) -> None:
        from kiss_icp.config import KISSConfig
        from kiss_icp.kiss_icp import KissICP

        super().__init__(setting, threads)
        config = KISSConfig()
        config.data.deskew, config.mapping.voxel_size = setting.deskew, setting.voxel
        config.registration.max_num_threads = threads
        self._pipeline = KissICP(config)

    def prepare(self, scan: PeerScan) -> tuple:
        self.stamps.append(scan.moment(1.0 if self.setting.deskew else 0.5))
        return scan.points, scan.shares

    def add(self, points: np.ndarray, shares: np.ndarray) -> None:
        self._pipeline.register_frame(points, shares)
        self.poses.append(np.array(self._pipeline.last_pose))


class _KissSlam(_Peer):
    """As its own pipeline runs it, with the final optimisation, but writing nothing."""

    prepare = _KissIcp.prepare

    def __init__(self, setting: Setting, threads: int) -> None:
        from kiss_slam.config import KissSLAMConfig
        from kiss_slam.slam import KissSLAM

        super().__init__(setting, threads)
        config = KissSLAMConfig()
        odometry = config.odometry
        odometry.preprocessing.deskew, odometry.mapping.voxel_size = setting.deskew, setting.voxel
        odometry.registration.max_num_threads = threads
        config.local_mapper.splitting_distance = _LOCAL_MAP
        self._slam = KissSLAM(config)
        self.add = self._slam.process_scan

    def finish(self) -> np.ndarray:
        self._slam.generate_new_node()
        self._slam.local_map_graph.erase_last_local_map()
        return np.array(self._slam.fine_grained_optimization()[0])


class _SmallGicp(_Peer):
    """Scan-to-map VGICP from a constant-velocity guess, downsampling to a quarter of a voxel."""

    def __init__(self, setting: Setting, threads: int) -> None:
        import small_gicp

        super().__init__(setting, threads)
        self._library, self._map = small_gicp, small_gicp.GaussianVoxelMap(setting.voxel)
        self._pose, self._step = np.eye(4), np.eye(4)

    def prepare(self, scan: PeerScan) -> tuple:
        """It leaves deskewing to the caller: by the last step, to the middle of the sweep."""
        self.stamps.append(scan.moment(0.5))
        if not (self.setting.deskew and scan.times.any()) or len(self.stamps) < 3:
            return (scan.points,)
        from scipy.spatial.transform import Rotation

        steps = (scan.stamp + scan.times - self.stamps[-1]) / (self.stamps[-2] - self.stamps[-3])
        turn = Rotation.from_matrix(self._step[:3, :3]).as_rotvec()
        turned = Rotation.from_rotvec(np.outer(steps, turn)).apply(scan.points)
        return (turned + np.outer(steps, Rotation.from_rotvec(-turn / 2).apply(self._step[:3, 3])),)

    def add(self, points: np.ndarray) -> None:
        voxel, threads = self.setting.voxel, self.threads
        cloud, _ = self._library.preprocess_points(points, voxel / 4, num_threads=threads)
        if self._map.size():
            guess = self._pose @ self._step
            found = self._library.align(
                self._map, cloud, guess, max_correspondence_distance=voxel, num_threads=threads
            )
            pose = np.array(found.T_target_source)
            self._pose, self._step = pose, np.linalg.inv(self._pose) @ pose
        self._map.insert(cloud, self._pose)
        self.poses.append(self._pose)


class _RkoLio(_Peer):
    """With its start at rest, and its advice for sparse LiDARs."""

    def __init__(self, setting: Setting, threads: int) -> None:
        from rko_lio.config import LIOConfig
        from rko_lio.lio import LIO
        from rko_lio.rko_lio_pybind import RegistrationError

        super().__init__(setting, threads)
        config = LIOConfig(setting.deskew, voxel_size=setting.voxel, max_num_threads=threads)
        config.initialization_phase, config.double_downsample = True, False
        config.max_correspondence_distance = setting.reach or config.max_correspondence_distance
        self._lio, self._error = LIO(config), RegistrationError

    def prepare(self, scan: PeerScan) -> tuple:
        self.stamps.append(scan.moment(1.0))
        return scan, round(scan.stamp * 1e9) + np.round(scan.times * 1e9).astype(np.int64)

    def add(self, scan: PeerScan, nanoseconds: np.ndarray) -> None:
        for row in scan.imu:
            self._lio.add_imu_measurement(row[4:], row[1:4], row[0] * 1e9, scan.T_lidar_imu)
        with suppress(self._error):  # its own pipeline goes on too
            self._lio.register_scan(scan.points, nanoseconds)
        self.poses.append(np.array(self._lio.pose()))


class _Dlio(_Peer):
    """Through evalio, which stamps with the start of a sweep the pose in its middle."""

    def __init__(self, setting: Setting, threads: int) -> None:
        os.environ["OMP_NUM_THREADS"] = str(threads)
        from evalio import pipelines, types

        super().__init__(setting, threads)
        self._types, self._pipeline = types, pipelines.DLIO()
        self._T_imu_lidar: np.ndarray | None = None

    def prepare(self, scan: PeerScan) -> tuple:
        types, pipeline = self._types, self._pipeline
        if self._T_imu_lidar is None:
            self._T_imu_lidar = np.linalg.inv(scan.T_lidar_imu)
            pipeline.set_imu_params(types.ImuParams(rate=1 / np.median(np.diff(scan.imu[:, 0]))))
            pipeline.set_lidar_params(
                types.LidarParams(
                    num_rows=1, num_columns=len(scan.points), min_range=0.5, max_range=100
                )
            )
            pipeline.set_imu_T_lidar(types.SE3.from_mat(np.asfortranarray(self._T_imu_lidar)))
            options = {"vf_res": self.setting.voxel, "imu_calib_time": _AT_REST}
            if self.setting.reach:
                options |= {"gicp_max_corr_dist": self.setting.reach, "adaptive_params": False}
            pipeline.set_params(options)
            pipeline.initialize()
        self._half_sweep = scan.moment(0.5) - scan.stamp
        points = [
            types.Point(x=x, y=y, z=z, t=types.Duration.from_sec(t))
            for (x, y, z), t in zip(scan.points.tolist(), scan.times.tolist(), strict=True)
        ]
        samples = [
            types.ImuMeasurement(types.Stamp.from_sec(float(row[0])), row[1:4], row[4:])
            for row in scan.imu
        ]
        return samples, types.LidarMeasurement(types.Stamp.from_sec(float(scan.stamp)), points)

    def add(self, samples: list, scan: object) -> None:
        for sample in samples:
            self._pipeline.add_imu(sample)
        self._pipeline.add_lidar(scan)
        for stamp, pose in self._pipeline.saved_estimates():
            self.stamps.append(stamp.to_sec() + self._half_sweep)
            self.poses.append(pose.to_mat() @ self._T_imu_lidar)


_PEERS = {
    KISS_ICP: _KissIcp,
    SMALL_GICP: _SmallGicp,
    KISS_SLAM: _KissSlam,
    RKO_LIO: _RkoLio,
    DLIO: _Dlio,
}
