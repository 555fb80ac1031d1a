"""What a receiver's own messages give away, with no scans to compare them with."""

from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from mbga_ros.errors import ScanError
from mbga_ros.io.bags.bag import Bag
from mbga_ros.io.messages.fix_messages import fix_message
from mbga_ros.maps.georeference import Georeference

_MOST = 3000  # messages; minutes of them, and a large bag is not read through
_LATE = 0.5  # seconds
_PRECISE, _STILL = 0.5, 2.0  # metres: claimed with corrections; and deviations of a parked receiver
_STEEPEST, _ODD_HEIGHTS = 1.0, 10.0  # a climb for each metre travelled; and metres in all


def receiver_facts(bag: Bag, topic: str) -> dict[str, Any]:
    """`claim`, its median horizontal deviation or None, and `oddities`, as sentences."""
    messages = []
    for raw in islice(bag.messages([topic]), _MOST):
        with suppress(ScanError):
            messages.append(fix_message(bag.as_cdr(raw), raw.received * 1e-9))
    places = np.reshape([each.place for each in messages], (-1, 3))
    is_valid = (abs(places[:, :2]) <= (90, 360)).all(axis=1) & places[:, :2].any(axis=1)
    oddities = []
    if not (len(messages) and is_valid.all()):
        missing = f"{(~is_valid).sum():,} of {len(messages):,}" if is_valid.any() else "All"
        oddities.append(f"{missing} messages have no position. Check the view of the sky.")
    if not is_valid.any():
        return {"claim": None, "oddities": oddities}
    variances = np.array([each.variances[0] for each in messages])[is_valid]
    variances = variances[(variances > 0) & np.isfinite(variances)]
    claim = float(np.sqrt(np.median(variances))) if len(variances) else None
    if claim is None:
        oddities.append("It gives no covariance. Its noise is learnt from the scans anyway.")
    elif claim > _PRECISE:
        oddities.append("It seems to have no corrections, so the map will lie metres off.")
    delays = np.array([each.received - each.stamp for each in messages])
    if (lateness := delays - np.median(delays)).max() > _LATE:
        oddities.append(
            f"{(lateness > _LATE).sum():,} messages arrive up to {lateness.max():.1f} s later than "
            "the others, for their stamps. That does no harm if the stamps are right."
        )
    return {"claim": claim, "oddities": oddities + _of_path(places[is_valid], claim or _PRECISE)}


def _of_path(places: np.ndarray, claim: float) -> list[str]:
    heights, level = places[np.isfinite(places[:, 2]), 2], places.copy()
    level[:, 2] = 0
    points = Georeference(level[0, 0], level[0, 1], 0.0, np.eye(4)).to_map(level)
    extent, oddities = float(np.linalg.norm(np.ptp(points, axis=0))), []
    if extent < _STILL * claim:
        oddities.append(f"It stays within {extent:.1f} m, which shows no heading. Drive further.")
    if not len(heights):
        oddities.append("It gives no altitude, so the map's height will be unknown.")
    elif (rise := np.ptp(heights)) > _STEEPEST * extent + _ODD_HEIGHTS:
        oddities.append(
            f"Its altitude spans {rise:,.0f} m within {extent:,.0f} m of ground, so the map's "
            "height will be as unsure. Unless it flew, check the driver."
        )
    return oddities
