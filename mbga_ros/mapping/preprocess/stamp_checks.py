"""Keeps out scans whose stamp or frame would derail the run. One bad message costs only itself."""

from mbga_ros.errors import ScanError
from mbga_ros.mapping.odometry.sensors import Sensor
from mbga_ros.mapping.preprocess.downsampling import DownsampledScan

# A stamp further ahead than both of these is believed only when a second scan bears it out.
_LEAP_SECONDS, _LEAP_PERIODS = 1.5, 5
_SECOND_SCAN_SECONDS = 10.0  # the same, while a sensor's period is unknown


class StampCheck:
    """Judges each scan against those before it."""

    def __init__(self) -> None:
        self._latest: float | None = None  # the newest stamp admitted
        self._doubted: dict[str, float] = {}  # by sensor, since the last scan that was admitted
        self._unusable: dict[str, float] = {}
        self._other_frames: dict[str, str] = {}

    def note_unusable(self, sensor: str, stamp: float) -> None:
        """An empty scan still shows that time went by."""
        self._unusable[sensor] = stamp

    def check(self, scan: DownsampledScan, sensor: Sensor, earliest: float) -> None:
        """Raise ScanError unless the scan can be used. Poses before `earliest` are final."""
        self._check_frame(scan, sensor)
        if sensor.pace.stamps and scan.stamp == sensor.pace.stamps[-1]:
            raise ScanError("repeated stamp", f"{sensor.name} sent {scan.stamp:.6f} twice")
        if sensor.pace.stamps and scan.stamp < sensor.pace.stamps[-1]:
            raise ScanError(
                "stamp steps back",
                f"{sensor.name} sent {scan.stamp:.6f} after {sensor.pace.stamps[-1]:.6f}; "
                "check its clock",
            )
        if self._latest is not None and scan.middle < earliest - sensor.period:
            raise ScanError(
                "stamp too old",
                f"{sensor.name} is {self._latest - scan.stamp:.2f} s behind the newest scan; put "
                "all sensors on one clock, or raise window_size if it is only slow to arrive",
            )
        self._check_leap(scan, sensor)
        self._latest = scan.stamp if self._latest is None else max(self._latest, scan.stamp)
        self._doubted.clear()

    def _check_frame(self, scan: DownsampledScan, sensor: Sensor) -> None:
        """A new frame is believed when a second scan in a row has it."""
        other = self._other_frames.pop(sensor.name, None)
        if sensor.newest is not None and scan.frame not in (sensor.newest.frame, other):
            self._other_frames[sensor.name] = scan.frame
            raise ScanError(
                "frame changed",
                f"{sensor.name} went from frame {sensor.newest.frame!r} to {scan.frame!r}; "
                "give each sensor a topic of its own",
            )

    def _check_leap(self, scan: DownsampledScan, sensor: Sensor) -> None:
        """A true gap leaves every sensor silent; one sensor on another clock does not."""
        limit = max(_LEAP_SECONDS, _LEAP_PERIODS * sensor.period)
        limit = _SECOND_SCAN_SECONDS if sensor.scans == 1 else limit
        if self._latest is None or scan.stamp - self._latest <= limit:
            return
        if scan.wheels is not None:  # TF has reached this time too
            return
        ahead = scan.stamp - self._latest
        doubted, unusable = self._doubted.get(sensor.name), self._unusable.get(sensor.name)
        if unusable is not None and 0 < scan.stamp - unusable <= limit:
            return
        if doubted is not None and 0 < scan.stamp - doubted <= 2 * (doubted - self._latest):
            return
        self._doubted[sensor.name] = scan.stamp
        raise ScanError(
            "stamp far in the future",
            f"{sensor.name} is {ahead:.1f} s ahead of the last scan; check its clock",
        )
