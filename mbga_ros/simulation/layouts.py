"""How each driver lays out a PointCloud2, and the odd forms that real recordings take."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbga_ros.simulation.run import EPOCH, Sweep

Field = tuple[str, str, int]  # name, numpy type, offset

_XYZ: tuple[Field, ...] = (("x", "f4", 0), ("y", "f4", 4), ("z", "f4", 8))
_XYZI = (*_XYZ, ("intensity", "f4", 12))
_XYZIR = (*_XYZI, ("ring", "u2", 16))


@dataclass(frozen=True)
class Layout:
    """The bytes of a cloud, and what its time field means."""

    fields: tuple[Field, ...]
    point_step: int
    time_field: str = ""
    ticks_a_second: float = 1.0
    absolute: bool = False
    stamp_at_end: bool = False
    organised: bool = False
    no_return: float | None = np.nan  # None leaves such beams out
    is_dense: bool = False
    big_endian: bool = False
    row_padding: int = 0
    zero_row_step: bool = False
    frame_prefix: str = ""

    def stamp(self, sweep: Sweep) -> float:
        """The header's stamp, in seconds from the start of the run."""
        return sweep.start + (float(sweep.sensor.delays[-1]) if self.stamp_at_end else 0.0)

    def pack(self, sweep: Sweep) -> np.ndarray:
        """The sweep as a (height, width) array of records."""
        names, types, offsets = zip(*self.fields, strict=True)
        formats = [(">" if self.big_endian else "<") + code for code in types]
        record: Any = {
            "names": names,
            "formats": formats,
            "offsets": offsets,
            "itemsize": self.point_step,
        }
        grid = np.zeros(sweep.ranges.shape, np.dtype(record))
        for name, values in self._values(sweep).items():
            if name in names:
                grid[name] = values
        # As raw bytes, since numpy would drop the padding or leave it unset in a copy.
        raw = grid.view(f"V{self.point_step}")
        if not self.organised:
            returned = np.isfinite(sweep.ranges.T) | (self.no_return is not None)
            raw = raw.T[returned][None]
        return raw

    def _values(self, sweep: Sweep) -> dict[str, np.ndarray]:
        points = sweep.points
        if self.no_return == 0.0:
            points = np.nan_to_num(points)
        times = sweep.start + sweep.sensor.delays
        ticks = (
            times + EPOCH if self.absolute else times - self.stamp(sweep)
        ) * self.ticks_a_second
        nanoseconds = np.round(times * 1e9).astype(np.int64)
        shade = sweep.intensity.astype(np.uint32)
        return {
            "x": points[..., 0],
            "y": points[..., 1],
            "z": points[..., 2],
            "intensity": sweep.intensity,
            "ring": np.arange(len(points))[:, None],
            "rgb": (shade << 16 | (255 - shade) << 8 | 128).view(np.float32),
            "time_sec": EPOCH + nanoseconds // 10**9,
            "time_nsec": nanoseconds % 10**9,
            self.time_field: ticks,
        }


_OUSTER = Layout(
    (*_XYZ, ("intensity", "f4", 16), ("t", "u4", 20), ("ring", "u2", 26)),
    48,
    "t",
    ticks_a_second=1e9,
    organised=True,
)
_VELODYNE = Layout((*_XYZIR, ("time", "f4", 18)), 22, "time", stamp_at_end=True)
_HESAI = Layout((*_XYZIR, ("timestamp", "f8", 18)), 26, "timestamp", absolute=True, no_return=None)

LAYOUTS = {
    "ouster": _OUSTER,
    "velodyne": _VELODYNE,
    "hesai": replace(_HESAI, is_dense=True),
    "robosense": replace(_HESAI, stamp_at_end=True, organised=True, no_return=np.nan),
    "livox": Layout(
        (*_XYZI, ("tag", "u1", 16), ("line", "u1", 17), ("timestamp", "f8", 18)),
        26,
        "timestamp",
        ticks_a_second=1e9,
        absolute=True,
        no_return=0.0,
        is_dense=True,
    ),
    "luminar": Layout(
        (*_XYZI, ("time_sec", "u4", 16), ("time_nsec", "u4", 20)), 32, stamp_at_end=True
    ),
    "untimed": Layout(_XYZI, 16, organised=True),
    "reordered": Layout(
        (
            ("offset_time", "u4", 1),
            ("z", "f8", 5),
            ("intensity", "u1", 13),
            ("x", "f8", 22),
            ("y", "f8", 14),
        ),
        35,
        "offset_time",
        ticks_a_second=1e9,
    ),
    "padded_rows": replace(_OUSTER, row_padding=24),
    "zero_row_step": replace(_OUSTER, zero_row_step=True),
    "big_endian": replace(_VELODYNE, big_endian=True),
    "wrong_is_dense": replace(_OUSTER, is_dense=True),
    "zeros": replace(_OUSTER, no_return=0.0),
    "colour": Layout((*_XYZ, ("rgb", "f4", 16), ("time", "f4", 20)), 32, "time", organised=True),
    "leading_slash": replace(_OUSTER, frame_prefix="/"),
}
