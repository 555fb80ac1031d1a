"""A scanner's range correction as report.json and map.mbga's manifest have it, and back."""

from typing import Any

import numpy as np

from mbga_ros.preprocess.range_terms import POWERS, WAVES
from mbga_ros.records import RangeCorrection


def correction_entry(found: RangeCorrection) -> dict[str, Any]:
    return found._asdict() | {"coefficients": found.coefficients.tolist()}


def correction_from(entry: dict[str, Any]) -> RangeCorrection:
    """Raises LookupError, TypeError or ValueError."""
    coefficients = np.array(entry["coefficients"], float).reshape(POWERS, WAVES)
    reach, size, saving = (float(entry[key]) for key in RangeCorrection._fields[1:])
    if not (np.isfinite([*coefficients.flat, reach, size, saving]).all() and reach > 0):
        raise ValueError("a range correction is not finite, or has no reach")
    return RangeCorrection(coefficients, reach, size, saving)
