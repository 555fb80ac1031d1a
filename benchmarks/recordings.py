"""The real and simulated recordings that the benchmarks run on, and the peers' results on them."""

import os
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
from peers import DEFAULT_VOXEL, KISS_ICP, Setting, peer_input
from rosbags.rosbag2 import Reader, StoragePlugin, Writer
from scipy.spatial.transform import Rotation

from mbga_ros.io.open_recording import open_recording
from mbga_ros.mapping.parameters import Parameters
from mbga_ros.mapping.records import Scan
from mbga_ros.simulation import metrics, scenarios
from mbga_ros.simulation.recording import write_bag
from mbga_ros.simulation.run import Run

# KISS-ICP's and small_gicp's voxel sizes, in metres, the most accurate of those tried with
# tune_peers.py. On dense_lidar half the size gains under a tenth, at several times the cost.
# A recording that is not listed takes those of the one that it is most like.
BEST_VOXELS = {
    "kitti_01": (2.0, 0.5),
    "nuscenes": (3.0, 3.0),
    "handheld": (1.0, 1.0),
    "kinect": (0.05, 0.02),
    "indoor": (0.35, 0.35),
    "swinging": (0.5, 1.0),
    "outdoor_loop": (5.0, 3.0),
    "dense_lidar": (1.0, 1.0),
}
SIMULATED = {
    "indoor": scenarios.indoor,
    "swinging": scenarios.handheld,
    "outdoor_loop": scenarios.outdoor_loop,
    "dense_lidar": scenarios.dense_lidar,
}


class Missing(Exception):
    """A recording cannot be had; the text says why."""


def data_folder(name: str) -> Path:
    """A folder in MBGA_DATA."""
    if not os.environ.get("MBGA_DATA"):
        raise Missing("MBGA_DATA is unset")
    folder = Path(os.environ["MBGA_DATA"], name)
    if not folder.is_dir():
        raise Missing(f"MBGA_DATA holds no {name}")
    return folder


class PeerResult(NamedTuple):
    """What one peer made of one recording."""

    setting: Setting
    poses: np.ndarray  # of the sensor
    truth: np.ndarray

    @property
    def ate(self) -> float:
        """In metres; infinite if it diverged."""
        return metrics.ate(self.poses, self.truth) if np.isfinite(self.poses).all() else np.inf


@dataclass
class Recording:
    """Scans with their reference: a simulated `run`, or else the folder `name` in MBGA_DATA."""

    name: str
    run: Run | None = None
    like: str = ""  # the recording whose voxel sizes the peers take, if not its own
    folder: Path | None = None  # if it is not in MBGA_DATA

    @property
    def _folder(self) -> Path:
        return self.folder or data_folder(self.name)

    @cached_property
    def scans(self) -> list[Scan]:
        """All of them, in memory."""
        return list(self.run.scans() if self.run else read_scans(self._folder / "bag"))

    def truth(self, stamps: np.ndarray) -> np.ndarray:
        """The base's reference poses."""
        if self.run:
            return self.run.truth(stamps)
        known, poses = read_tum(self._folder / "reference.tum")
        return poses[np.abs(known - stamps[:, None]).argmin(axis=1)]

    def sensor_truth(self, setting: Setting) -> np.ndarray:
        """The sensor's reference poses, at the moments for which a peer gives them."""
        stamps = np.array([scan.stamp + setting.pose_delay(scan.times) for scan in self.scans])
        return self.truth(stamps) @ (self.run.sensors[0].mount if self.run else np.eye(4))

    def write_uncompressed(self, bag: Path) -> Path:
        """As a new MCAP bag."""
        if self.run:
            return write_bag(self.run, bag)
        with (
            Reader(self._folder / "bag") as reader,
            Writer(bag, version=8, storage_plugin=StoragePlugin.MCAP) as writer,
        ):
            copies = {
                each.id: writer.add_connection(
                    each.topic, each.msgtype, msgdef=each.msgdef.data, rihs01=each.digest
                )
                for each in reader.connections
            }
            for connection, nanoseconds, data in reader.messages():
                writer.write(copies[connection.id], nanoseconds, data)
        return bag

    def default_setting(self) -> Setting:
        """KISS-ICP as it comes."""
        return Setting(KISS_ICP, DEFAULT_VOXEL, deskew=self.scans[0].times is not None)

    def peer(self, setting: Setting, cache: Path) -> PeerResult:
        """Run a peer, unless `cache` holds its poses for these very scans."""
        digest = abs(hash((len(self.scans), float(np.nansum(self.scans[-1].points)))))
        path = (
            cache / f"{self.name} {digest:x} {setting.peer} {version(setting.peer)} {setting}.npy"
        )
        if not path.exists():
            cache.mkdir(parents=True, exist_ok=True)
            odometry = setting.odometry()
            np.save(path, [odometry.add(*peer_input(s.points, s.times)) for s in self.scans])
        return PeerResult(setting, np.load(path), self.sensor_truth(setting))

    def best_setting(self, peer: str) -> Setting:
        """A peer at its best voxel size."""
        kiss, gicp = BEST_VOXELS[self.like or self.name]
        return (
            self.default_setting()._replace(voxel=kiss) if peer == KISS_ICP else Setting(peer, gicp)
        )

    def best(self, peer: str, cache: Path) -> PeerResult:
        """Its result at that size."""
        return self.peer(self.best_setting(peer), cache)


def named(name: str) -> Recording:
    """One of the recordings that the peers were tuned on. They take no wheels, so it has none."""
    return Recording(name, replace(SIMULATED[name](), wheels=None) if name in SIMULATED else None)


def read_scans(bag: Path) -> Iterator[Scan]:
    """A bag's usable scans, read as `mbga map` reads them."""
    with closing(open_recording(bag, [], Parameters())) as recording:
        yield from (scan for scan in recording.scans() if isinstance(scan, Scan))


def read_tum(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The stamps and poses of a trajectory file."""
    rows = np.loadtxt(path, ndmin=2)
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_quat(rows[:, 4:]).as_matrix(), rows[:, 1:4]
    return rows[:, 0], poses
