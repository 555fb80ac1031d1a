"""Which files make up a recording, and in what order."""

import re
from pathlib import Path

from mbga_ros.errors import MbgaError
from mbga_ros.io.config.yaml_files import read_yaml

_SUFFIXES = (".mcap", ".db3", ".bag", ".bag.active", ".mcap.zstd", ".db3.zstd")


def natural_order(path: Path) -> list[tuple[str, int]]:
    """A sort key under which scan_2 comes before scan_10."""
    parts = re.findall(r"(\D*)(\d*)", path.stem.lower())
    return [(text, int(digits or -1)) for text, digits in parts]


def visible_files(folder: Path) -> list[Path]:
    """A folder's files in natural order, less hidden ones such as macOS's ._ companions."""
    files = (p for p in sorted(folder.iterdir()) if not p.name.startswith(".") and p.is_file())
    return sorted(files, key=natural_order)


def bag_files(folder: Path) -> list[Path]:
    """The storage files in a folder; `ros2 bag play` leaves an unpacked twin of a packed one."""
    files = [p for p in visible_files(folder) if p.name.lower().endswith(_SUFFIXES)]
    # ROS 1's `rosbag reindex` and `compress` keep the original beside the result.
    twins = {p.name.removesuffix(".zstd") for p in files if p.suffix == ".zstd"}
    twins |= {f"{p.stem}.orig.bag" for p in files}
    return [p for p in files if p.name not in twins]


def listed_files(folder: Path) -> list[str]:
    """The names in metadata.yaml. It is only a hint: a crash leaves none, or half of one."""
    try:
        metadata = read_yaml(folder / "metadata.yaml")
        paths = metadata["rosbag2_bagfile_information"]["relative_file_paths"]
        return [Path(path).name for path in paths] if isinstance(paths, list) else []
    except (MbgaError, LookupError, TypeError):
        return []
