"""What is known of each sensor, and which of its scans can be trusted with the clock."""

import statistics
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from mbga_ros.errors import ScanError
from mbga_ros.mapping.thinning import Prepared
from mbga_ros.mapping.tracking import Fit
from mbga_ros.mapping.window import Mount

_USUAL_PERIOD = 0.1  # seconds, until a sensor has shown its own
_SILENT_PERIODS = 1.5
_LEAP_SECONDS, _LEAP_PERIODS = 30.0, 20  # a stamp this far ahead needs the next to bear it out
_FIT_MEMORY = 0.8


@dataclass(eq=False)
class Sensor:
    """One source of scans."""

    name: str
    newest: Prepared | None = None
    scans: int = 0
    stamps: deque[float] = field(default_factory=lambda: deque(maxlen=40))
    period: float = _USUAL_PERIOD
    usual_fit: Fit | None = None
    usual_miss: float = 0.0  # how far its points were from their predicted places
    calibration: Mount | None = None
    fused_at: np.ndarray | None = None  # its pose when a scan of it last went into the map
    fused_there: int = 0  # how many went in at that pose
    _leap: tuple[float, float] | None = None  # a doubted stamp, and the newest one then
    _other_frame: str | None = None

    def admit(self, scan: Prepared, latest: float | None) -> None:
        """Record a scan, or raise ScanError. `latest` is the newest stamp of any sensor."""
        self._check_frame(scan)
        if self.stamps and scan.stamp == self.stamps[-1]:
            raise ScanError("repeated stamp", f"{self.name} sent {scan.stamp:.6f} twice")
        if self.stamps and scan.stamp < self.stamps[-1]:
            raise ScanError(
                "stamp steps back",
                f"{self.name} sent {scan.stamp:.6f} after {self.stamps[-1]:.6f}; check its clock",
            )
        if latest is not None:
            self._check_leap(scan.stamp, latest)
        self.newest, self.scans = scan, self.scans + 1
        self.stamps.append(scan.stamp)
        if len(self.stamps) > 1:
            stamps = list(self.stamps)[-10:]
            self.period = statistics.median(b - a for a, b in zip(stamps, stamps[1:], strict=False))

    def is_live(self, stamp: float) -> bool:
        """Whether it sent a scan near this time."""
        return any(abs(own - stamp) <= _SILENT_PERIODS * self.period for own in self.stamps)

    def learn(self, fit: Fit, miss: float) -> None:
        """Remember how a tracked scan went."""
        usual = zip(self.usual_fit or fit, fit, strict=True)
        self.usual_fit = Fit(*(new + _FIT_MEMORY * (old - new) for old, new in usual))
        self.usual_miss = max(miss, _FIT_MEMORY * self.usual_miss)

    def _check_frame(self, scan: Prepared) -> None:
        """A new frame is believed when a second scan in a row has it."""
        other, self._other_frame = self._other_frame, None
        if self.newest is not None and scan.frame not in (self.newest.frame, other):
            self._other_frame = scan.frame
            raise ScanError(
                "frame changed",
                f"{self.name} went from frame {self.newest.frame!r} to {scan.frame!r}; "
                "give each sensor a topic of its own",
            )

    def _check_leap(self, stamp: float, latest: float) -> None:
        leap, self._leap = self._leap, None
        if stamp - latest <= max(_LEAP_SECONDS, _LEAP_PERIODS * self.period):
            return
        # A true gap leaves every sensor silent; one sensor on another clock does not.
        if leap is None or not 0 < stamp - leap[0] <= stamp - latest or leap[1] != latest:
            self._leap = stamp, latest
            raise ScanError(
                "stamp far in the future",
                f"{self.name} is {stamp - latest:.0f} s ahead of the last scan; check its clock",
            )
