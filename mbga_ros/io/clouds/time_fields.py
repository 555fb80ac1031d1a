"""Per-point time in any driver's convention, with its unit and origin told from the values."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

Columns = Callable[[str], np.ndarray | None]  # a cloud's field by its name in lower case

_NAMES = (
    "t",
    "time",
    "timestamp",
    "time_stamp",
    "offset_time",
    "time_offset",
    "stamps",
    "stamp",
    "timestamps",
    "times",
    "ts",
)
_SPLIT_NAMES = (("time_sec", "time_nsec"), ("timestampsec", "timestampnsec"), ("sec", "nsec"))
_UNITS = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_SHORTEST_SWEEP = 0.002  # seconds; also keeps a field that runs from 0 to 1 from passing as ms
_LONGEST_LAG = 0.5  # seconds between a header's stamp and its sweep, if both are on one clock
_SAMPLE = 256  # points that are looked at to tell the convention
_ROUGHEST = 0.1  # median step between neighbours, as a share of the sweep; noise gives 0.29


class UnusableTimes(Exception):
    """The time field is there but cannot be used; the text says why."""


class PointTimes(NamedTuple):
    """The times of one cloud, and how they were read."""

    seconds: np.ndarray  # (N,) float32, after the header stamp
    field: str
    unit: float
    origin: str  # "relative", "absolute" or "foreign": on another clock than the header

    def describe(self) -> str:
        """The convention, in words."""
        origin = {"foreign": "on another clock than the header"}.get(self.origin, self.origin)
        return f"field {self.field}, {_UNITS[self.unit]}, {origin}"


def time_columns(columns: Columns) -> list[tuple[str, np.ndarray]]:
    """Each field that may hold a time, by name, the likeliest first."""
    found = [(name, column) for name in _NAMES if (column := columns(name)) is not None]
    for whole, part in _SPLIT_NAMES:
        seconds, nanoseconds = columns(whole), columns(part)
        if seconds is not None and nanoseconds is not None:
            found.append((f"{whole} + {part}", seconds + 1e-9 * nanoseconds.astype(np.float64)))
    return found


def read_times(
    name: str,
    column: np.ndarray,
    points: np.ndarray,
    stamp: float,
    longest_sweep: float,
    known_unit: float | None,
) -> PointTimes | None:
    """Read one time field. None if the cloud has too few returns to tell. Raises UnusableTimes."""
    sample = _returns(points, _spread(len(points)))
    if len(sample) < _SAMPLE // 8:
        sample = _returns(points, np.arange(len(points)))
        sample = sample[:: len(sample) // _SAMPLE + 1]
    if len(sample) < 2:
        return None
    values = np.sort(column[sample].astype(np.float64))
    # A few wild values (NaN sorts last) must not decide the unit.
    trim = len(values) // 50
    low, high = float(values[trim]), float(values[-1 - trim])
    if low == high:
        raise UnusableTimes(f"its field {name} is constant")
    unit = _unit(high - low, longest_sweep, known_unit)
    if unit is None or (known_unit is None and not _is_orderly(column, points, sample, high - low)):
        raise UnusableTimes(f"its field {name} does not hold the times of one sweep")

    origin = _origin(low * unit, high * unit, stamp, is_wide=column.itemsize == 8)
    zero = {"relative": 0.0, "absolute": stamp / unit, "foreign": low}[origin]
    if zero:
        seconds = np.subtract(column, zero, dtype=np.float64).astype(np.float32)
    else:
        seconds = column.astype(np.float32)
    if unit != 1.0:
        seconds *= np.float32(unit)
    _replace_strays(seconds, (low - zero) * unit, (high - zero) * unit, longest_sweep)
    if origin == "foreign":
        seconds -= seconds.min()
    return PointTimes(seconds, name, unit, origin)


@lru_cache(maxsize=8)
def _spread(count: int) -> np.ndarray:
    """Indices at golden-ratio steps, which never fall in step with the rings of a sensor."""
    if count <= _SAMPLE:
        return np.arange(count)
    return (np.arange(_SAMPLE) * 0.6180339887498949 % 1.0 * count).astype(np.intp)


def _returns(points: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Those of `indices` that hit something; the time of the others is often left unset."""
    size = np.abs(points[indices]).sum(axis=1)
    return np.asarray(indices[(size > 0) & (size < np.inf)])


def _unit(span: float, longest_sweep: float, known_unit: float | None) -> float | None:
    # A partial sweep may be arbitrarily short, so a unit once found is kept while it fits.
    if known_unit is not None and span * known_unit <= longest_sweep:
        return known_unit
    return next((unit for unit in _UNITS if _SHORTEST_SWEEP <= span * unit <= longest_sweep), None)


def _is_orderly(column: np.ndarray, points: np.ndarray, sample: np.ndarray, span: float) -> bool:
    """Whether time runs smoothly along the points or around the sensor, as noise does not."""
    neighbours = np.minimum(sample + 1, len(column) - 1)
    along = column[neighbours].astype(np.float64) - column[sample]
    by_azimuth = sample[np.argsort(np.arctan2(points[sample, 1], points[sample, 0]))]
    around = np.diff(column[by_azimuth].astype(np.float64))
    steps = (np.nan_to_num(np.abs(step), nan=span) for step in (along, around))
    return any(np.median(step) <= _ROUGHEST * span for step in steps)


def _origin(first: float, last: float, stamp: float, is_wide: bool) -> str:
    from_zero = max(first, -last, 0.0)
    from_stamp = max(first - stamp, stamp - last, 0.0)
    if min(from_zero, from_stamp) > _LONGEST_LAG:
        return "foreign"
    # Both fit just after a simulated clock has started. Absolute times come in 64 bits.
    if abs(from_zero - from_stamp) < (last - first) / 4:
        return "absolute" if is_wide else "relative"
    return "absolute" if from_stamp < from_zero else "relative"


def _replace_strays(seconds: np.ndarray, first: float, last: float, longest_sweep: float) -> None:
    """Move times that cannot belong to the sweep to its middle."""
    earliest, latest = last - longest_sweep, first + longest_sweep
    if not (seconds.min() >= earliest and seconds.max() <= latest):
        seconds[~((seconds >= earliest) & (seconds <= latest))] = (first + last) / 2
