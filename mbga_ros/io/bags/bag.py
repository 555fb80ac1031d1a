"""One reader for every kind of bag: ROS 1 or 2, split, compressed, bare or cut off."""

import logging
import shutil
from collections.abc import Collection, Iterator
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import zstandard
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from mbga_ros.errors import MbgaError, ScanError
from mbga_ros.io.bags.bag_files import bag_files, listed_files
from mbga_ros.io.bags.storage import mcap, ros1, sqlite
from mbga_ros.io.bags.storage.blocks import (
    ALL_TIME,
    RawMessage,
    Storage,
    Topic,
    decompress,
    in_time_order,
)
from mbga_ros.io.clouds.livox import LIVOX_TYPES, livox_cloud
from mbga_ros.io.clouds.scan_bytes import scan_message
from mbga_ros.io.clouds.velodyne import VELODYNE_TYPE, velodyne_cloud
from mbga_ros.io.messages import cdr

CLOUD_TYPE = "sensor_msgs/msg/PointCloud2"
_AS_CLOUD = {**dict.fromkeys(LIVOX_TYPES, livox_cloud), VELODYNE_TYPE: velodyne_cloud}
CLOUD_TYPES = (CLOUD_TYPE, *_AS_CLOUD)  # each is read as a PointCloud2
LASER_TYPE = "sensor_msgs/msg/LaserScan"
IMU_TYPE = "sensor_msgs/msg/Imu"
ODOMETRY_TYPE = "nav_msgs/msg/Odometry"
FIX_TYPE = "sensor_msgs/msg/NavSatFix"
TF_TYPE = "tf2_msgs/msg/TFMessage"
_OLD_TF_TYPE = "tf/msg/tfMessage"  # the same bytes under ROS 1's first name for them
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_READERS = {mcap.MAGIC: mcap.McapFile, ros1.MAGIC: ros1.Ros1File, sqlite.MAGIC: sqlite.SqliteFile}

_log = logging.getLogger(__name__)


@cache
def _ros1_types() -> Typestore:
    store = get_typestore(Stores.ROS1_NOETIC)
    if TF_TYPE not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF_TYPE))
    return store


class Bag:
    """A bag's topics and messages. Raises MbgaError if nothing of it can be read."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._scratch: TemporaryDirectory[str] | None = None
        self._unread: list[str] = []
        try:
            self._files = self._open_files()
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise MbgaError(f"cannot read {self.path}: {error.strerror or error}") from None
            raise
        self.blocks = [block for file in self._files.values() for block in file.blocks]
        self.topics: dict[str, Topic] = {}
        for name in sorted({name for file in self._files.values() for name in file.topics}):
            topic = next(file.topics[name] for file in self._files.values() if name in file.topics)
            self.topics[name] = topic._replace(
                type=TF_TYPE if topic.type == _OLD_TF_TYPE else topic.type,
                encoding=topic.encoding or "cdr",  # some converters name none
                count=sum(file.counts[name] for file in self._files.values()),
            )

    def __enter__(self) -> "Bag":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Remove the unpacked copies of compressed files."""
        if self._scratch:
            self._scratch.cleanup()

    @property
    def warnings(self) -> list[str]:
        """What has been found missing or damaged so far."""
        found = list(self._unread)
        for name, file in self._files.items():
            if file.is_cut:
                found.append(
                    f"{name} is cut off (truncated), as by a power failure, and is read up to the "
                    "cut. If it is a copy, copy it again."
                )
            elif file.is_damaged:
                found.append(
                    f"{name} is damaged, and the messages in the damaged parts are left out. "
                    "If it is a copy, copy it again."
                )
        return found

    def messages(
        self,
        topics: Collection[str],
        is_read_through: bool = False,
        since: int = ALL_TIME[0],
        until: int = ALL_TIME[1],
    ) -> Iterator[RawMessage]:
        """The messages on these topics, in the order in which they were received.

        Blocks that lie outside `since` and `until`, on the recorder's clock, are not read.
        For a caller who wants them all, the next block is unpacked on another thread meanwhile.
        """
        return in_time_order(self.blocks, frozenset(topics), is_read_through, (since, until))

    def deserialize(self, message: RawMessage) -> Any:
        """A standard message, whose arrays are views of the raw bytes. Raises ScanError."""
        topic = self.topics[message.topic]
        try:
            if as_cloud := _AS_CLOUD.get(topic.type):
                data = message.data if topic.encoding == "ros1" else _unpacked(message.data)
                return as_cloud(data, topic.encoding)
            if topic.encoding == "ros1":
                return _ros1_types().deserialize_ros1(message.data, topic.type)
            if topic.type in (CLOUD_TYPE, LASER_TYPE):
                return scan_message(_unpacked(message.data), topic.type)
            return cdr.TYPES.deserialize_cdr(_unpacked(message.data), topic.type)
        except ScanError:
            raise
        except Exception:  # the generated parsers raise whatever the bytes lead them to
            raise _unreadable(topic) from None

    def as_cdr(self, message: RawMessage) -> bytes:
        """A standard message as ROS 2 sends it. Raises ScanError."""
        topic = self.topics[message.topic]
        try:
            if topic.type in _AS_CLOUD:
                return bytes(cdr.TYPES.serialize_cdr(self.deserialize(message), CLOUD_TYPE))
            if topic.encoding == "ros1":
                return bytes(cdr.TYPES.ros1_to_cdr(message.data, topic.type))
            return bytes(_unpacked(message.data))
        except Exception:
            raise _unreadable(topic) from None

    def _open_files(self) -> dict[str, Storage]:
        if not self.path.exists():
            raise MbgaError(f"{self.path} does not exist")
        if self.path.name == "metadata.yaml":
            self.path = self.path.parent
        paths = self._files_of_folder() if self.path.is_dir() else [self.path]
        files, problems = {}, []
        for path in paths:
            try:
                files[path.name] = self._open_file(path)
            except MbgaError as error:
                problems.append(str(error))
        if not files:
            raise MbgaError(problems[0])
        self._unread += [f"{problem}. It is left out." for problem in problems]
        return files

    def _files_of_folder(self) -> list[Path]:
        paths, listed = bag_files(self.path), listed_files(self.path)
        if not paths:
            lacking = f"; metadata.yaml lists {listed[0]}, so copy that too" if listed else ""
            raise MbgaError(f"{self.path} holds no .mcap, .db3 or .bag file{lacking}")
        by_name = {path.name.removesuffix(".zstd"): path for path in paths}
        names = [name.removesuffix(".zstd") for name in listed]
        if not any(name in by_name for name in names):
            return paths
        self._unread += [
            f"{name} is listed in metadata.yaml but missing, and is left out. Copy it there."
            for name in names
            if name not in by_name
        ]
        self._unread += [
            f"{name} is not listed in metadata.yaml, and is left out. To read it, remove that file."
            for name in by_name
            if name not in names
        ]
        return [path for name, path in by_name.items() if name in names]

    def _open_file(self, path: Path) -> Storage:
        start = _first_bytes(path)
        source, is_whole = self._unpack(path) if start.startswith(_ZSTD_MAGIC) else (path, True)
        start = _first_bytes(source)
        reader = next((r for magic, r in _READERS.items() if start.startswith(magic)), None)
        if reader is None:
            what = "not a bag (MCAP, SQLite or ROS 1)" if start else "empty"
            raise MbgaError(f"{path} is {what}; give a bag, or a folder of scan files")
        file = reader(source)
        file.is_cut |= not is_whole
        if not file.blocks and (file.is_cut or file.is_damaged):
            raise MbgaError(f"{path} is cut off or damaged before its first message; copy it again")
        return file

    def _unpack(self, path: Path) -> tuple[Path, bool]:
        """A temporary unpacked copy of a file, and whether it unpacked without error."""
        self._scratch = self._scratch or TemporaryDirectory(prefix="mbga-")
        copy = Path(self._scratch.name, path.name)
        _log.info("Unpacking %s.", path.name)
        try:
            with path.open("rb") as packed, copy.open("wb") as unpacked:
                reader = zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True)
                shutil.copyfileobj(reader, unpacked)
        except zstandard.ZstdError:
            return copy, False
        except OSError as error:
            reason = f"{error.strerror} while unpacking it; set TMPDIR to a folder with room"
            raise OSError(error.errno, reason) from None
        return copy, True


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise MbgaError(f"{path} is not a regular file; give a bag, or a folder of scan files")
    with path.open("rb") as file:
        return file.read(max(map(len, _READERS)))


def _unpacked(data: bytes | memoryview) -> bytes | memoryview:
    """rosbag2 may compress each message; CDR never starts like zstd."""
    if data[:4] != _ZSTD_MAGIC:
        return data
    size = zstandard.frame_content_size(data)
    return decompress("zstd", memoryview(data), size if size >= 0 else None)


def _unreadable(topic: Topic) -> ScanError:
    return ScanError("unreadable message", f"its bytes are not a {topic.type}; the bag is damaged")
