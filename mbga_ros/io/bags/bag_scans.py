"""A bag as a stream of scans, each with its mount and its wheel odometry."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from mbga_ros.core.loading import unlogged
from mbga_ros.errors import MbgaError, ScanError
from mbga_ros.io.bags.bag import CLOUD_TYPES, Bag
from mbga_ros.io.bags.gnss_topic import gnss_topic
from mbga_ros.io.bags.imu_topic import imu_topic
from mbga_ros.io.bags.seeking import SECOND, Timeline
from mbga_ros.io.bags.storage.blocks import ALL_TIME, RawMessage
from mbga_ros.io.bags.topics import absolute, scan_topics, tf_topics
from mbga_ros.io.bags.wheel_topic import wheel_topic
from mbga_ros.io.clouds.messages import ScanDecoder, header_stamp
from mbga_ros.io.messages.fix_messages import FixClock, FixMessage, fix_message
from mbga_ros.io.messages.imu_messages import ImuDecoder, ImuMessage, imu_samples
from mbga_ros.io.messages.odometry_messages import odometry_sample, tf_links
from mbga_ros.io.scan_source import Recording, Skipped
from mbga_ros.mapping.on_earth import GnssFix
from mbga_ros.parameters import Parameters
from mbga_ros.preprocess.tf.frames import FrameResolver, Mount
from mbga_ros.preprocess.tf.odometry_topic import OdometryTopic
from mbga_ros.preprocess.tf.transforms import TransformBuffer
from mbga_ros.records import ImuSample, Scan

# A scan is held back while the bag is read on, in nanoseconds on the recorder's clock:
_HOLD = 1_000_000_000  # for wheels and joints to pass its sweep, and slower sensors to catch up
_FIRST_HOLD = 5_000_000_000  # for a mount that is only repeated slowly on /tf
_HELD_BYTES = 128 << 20  # but never more than this, whatever that clock does
_IMU_LEAD = 400_000_000  # the IMU is handed on this far past a scan, since its stamps may be late
_MARGIN = 2_000_000_000  # read before and after a span, for the wheels, the IMU and other sensors
_HELD_SAMPLES = 1 << 16
_STATIC_MESSAGES = 200  # read beforehand; each publisher sends one, or repeats the same
_PREVIEW = 20  # zero stamps after which a sensor counts as unstamped
_LARGEST_LAG = 1.0  # seconds between sensors that is put right; more is a bad stamp


class _Held(NamedTuple):
    received: int
    size: int
    scan: Scan


class BagScans(Recording):
    """The scans on some topics of a bag."""

    def __init__(
        self,
        source: Path | Bag,
        asked: Sequence[str],
        parameters: Parameters,
        saved: Mapping[str, Mount],
    ) -> None:
        self._bag = source if isinstance(source, Bag) else Bag(source)
        self._is_borrowed = self._bag is source
        try:
            sensors = scan_topics(self._bag, asked, parameters.topics)
            wheels = wheel_topic(self._bag, sensors[0], parameters)
            imu = imu_topic(self._bag, sensors[0], parameters)
            gnss = gnss_topic(self._bag, parameters)
        except MbgaError:
            self.close()
            raise
        clouds = tuple(name for name in sensors if self._bag.topics[name].type in CLOUD_TYPES)
        lasers = tuple(name for name in sensors if name not in clouds)
        self._transforms = TransformBuffer()
        self._odometry = OdometryTopic(wheels.topic) if wheels.topic else None
        topics: dict[str, Any] = {
            "odom_topic": wheels.topic or parameters.odom_topic,
            "imu_topic": imu.topic or parameters.imu_topic,
            "gnss_topic": gnss.topic or parameters.gnss_topic,
        }
        super().__init__(
            sensors,
            sum(self._bag.topics[name].count for name in sensors),
            replace(parameters, cloud_topics=clouds, scan_topics=lasers, **topics),
            FrameResolver(self._transforms, parameters, saved, sensors, self._odometry),
        )
        self._moving, self._static = tf_topics(self._bag, sensors[0])
        self._held: dict[str, deque[_Held]] = {name: deque() for name in sensors}
        self._held_bytes = 0
        self._first_frame = ""
        self._imu_topics = [imu.topic] if imu.topic else []
        self._imu: deque[tuple[int, ImuMessage]] = deque(maxlen=_HELD_SAMPLES)  # by reception
        self._imu_decoder = ImuDecoder()
        self._gnss_topics = [gnss.topic] if gnss.topic else []
        self._fixes: deque[FixMessage] = deque(maxlen=_HELD_SAMPLES)
        self._fix_clock = FixClock()
        self._released: _Held | None = None
        self._times = ALL_TIME  # on the recorder's clock, around `span`
        for warning in (*wheels.warnings, *imu.warnings, *gnss.warnings):
            self.warn(warning)
        if not asked and parameters.topics != Parameters().topics:
            for name in (name for name in parameters.topics if absolute(name) not in sensors):
                self.warn(f"The bag has no scans on {name}; mapping {', '.join(sensors)}.")
        if list(clouds + lasers) != sensors:
            self.warn(
                "params.yaml cannot put a LaserScan topic before a PointCloud2 topic. "
                "To repeat this run, give the same --topic options too."
            )

    def close(self) -> None:
        if not self._is_borrowed:
            self._bag.close()

    def scans(self) -> Iterator[Scan | Skipped]:
        self._look_ahead()
        takers = dict.fromkeys([*self._moving, *self._static], self._add_transforms)
        takers |= dict.fromkeys(self._imu_topics, self._add_imu)
        takers |= dict.fromkeys(self._gnss_topics, self._add_fix)
        if self._odometry:
            takers[self._odometry.name] = self._add_odometry
        (since, until), count = self._times, 0
        topics = [*self.sensors, *takers]
        for message in self._bag.messages(topics, True, since - _MARGIN, until + _MARGIN):
            if take := takers.get(message.topic):
                take(message)
                continue
            try:
                decoder = self._decoders[message.topic]
                scan = decoder.decode(self._bag.deserialize(message), message.received * 1e-9)
            except ScanError as error:
                if since <= message.received <= until:
                    count += 1
                    yield Skipped(message.topic, error)
                continue
            if not self.span[0] <= scan.stamp <= self.span[1]:
                continue
            count += 1
            self._held[message.topic].append(_Held(message.received, len(message.data), scan))
            self._held_bytes += len(message.data)
            yield from self._release(message.received)
        yield from self._release(None)
        self._tell_damage()
        if self._times != ALL_TIME:
            self.count = count

    def extent(self) -> tuple[float, float]:
        return self._timeline.first_stamp, (self._timeline.end - self._timeline.start) / SECOND

    def peek(self, seconds: float) -> Scan | None:
        name, since = self.sensors[0], self._timeline.start + round(seconds * SECOND)
        with suppress(ScanError), unlogged("mbga_ros.io"):
            for message in self._bag.messages([name], since=since):
                content = self._bag.deserialize(message)
                return ScanDecoder(name).decode(content, message.received / SECOND)
        return None

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self._bag, self.sensors[0])

    def _seek(self) -> bool:
        line, (low, high) = self._timeline, self.span
        since, until = line.around(low)[0], line.around(high)[1]
        share = (until - since) / max(line.end - line.start, 1)
        self._times, self.count = (since, until), round(self.count * min(share, 1))  # an estimate
        return line.has_scan(since, until, self.span)

    def take_imu(self) -> list[ImuSample]:
        waiting, held, due = self._imu, self._released, []
        while held and waiting:
            received, message = waiting[0]
            is_in_sweep = abs(message.stamp - held.scan.stamp) < _IMU_LEAD * 1e-9
            if received > held.received + _IMU_LEAD and not is_in_sweep:
                break
            due.append(waiting.popleft()[1])
        return imu_samples(due, self.frames)

    def take_fixes(self) -> list[GnssFix]:
        if not (self._fixes and (held := self._released)):
            return []
        lead = held.scan.stamp - held.received * 1e-9
        fixes = self._fix_clock.fixes(list(self._fixes), lead, self.frames)
        self._fixes.clear()
        for warning in self._fix_clock.warnings:
            self.warn(warning)
        return fixes

    def _look_ahead(self) -> None:
        """Read what a live node would have had from the start, wherever it was recorded."""
        self._tell_damage()
        # Backwards, so that a mount which is changed later starts with its first value.
        first = islice(self._bag.messages(self._static), _STATIC_MESSAGES)
        static = [message._replace(data=bytes(message.data)) for message in first]
        for message in reversed(static):
            self._add_transforms(message)
        if self._times != ALL_TIME:  # a mount may have been sent only once, before the span
            skipped = self._times[0] - _MARGIN - 1
            early = self._bag.messages(
                self._moving, until=min(self._timeline.start + _HOLD, skipped)
            )
            for message in chain(early, (each for each in static if each.received <= skipped)):
                self._add_transforms(message)
        for name, decoder in self._decoders.items():
            stamps = []
            for message in islice(self._bag.messages([name]), _PREVIEW):
                try:
                    content = self._bag.deserialize(message)
                except ScanError:
                    continue
                self._first_frame = self._first_frame or decoder.frame(content)
                stamps.append(header_stamp(content))
                if stamps[-1] != 0:
                    break
            if stamps:
                decoder.preview(stamps)

    def _tell_damage(self) -> None:
        for warning in self._bag.warnings:
            self.warn(warning)

    def _add_odometry(self, message: RawMessage) -> None:
        assert self._odometry
        try:
            self._odometry.add(odometry_sample(self._bag.as_cdr(message), message.received * 1e-9))
        except ScanError as error:
            self.warn(f"{message.topic}: skipped an {error}.")
        except MbgaError as error:
            self.warn(f"{message.topic}: {error}.")

    def _add_imu(self, message: RawMessage) -> None:
        try:
            decoded = self._imu_decoder.decode(self._bag.as_cdr(message), message.received * 1e-9)
            self._imu.append((message.received, decoded))
        except ScanError as error:
            self.warn(f"{message.topic}: skipped an {error}.")

    def _add_fix(self, message: RawMessage) -> None:
        try:
            self._fixes.append(fix_message(self._bag.as_cdr(message), message.received * 1e-9))
        except ScanError as error:
            self.warn(f"{message.topic}: skipped an {error}.")

    def _add_transforms(self, message: RawMessage) -> None:
        try:
            links = tf_links(self._bag.as_cdr(message))
        except ScanError as error:
            self.warn(f"{message.topic}: skipped an {error}.")
            return
        is_static = message.topic in self._static
        for parent, child, stamp, pose in links:
            if stamp == 0 and self._decoders[self.sensors[0]].is_unstamped:
                stamp = message.received * 1e-9
            try:
                self._transforms.add(parent, child, stamp, pose, is_static)
            except MbgaError as error:
                self.warn(f"{message.topic}: {error}.")

    def _release(self, now: int | None) -> Iterator[Scan | Skipped]:
        """The held scans whose time has come, or all; sensors take turns by their stamps."""
        while queues := [queue for queue in self._held.values() if queue]:
            due = min([queue[0] for queue in queues], key=attrgetter("received"))
            is_waiting = now is not None and now - due.received < self._hold()
            if is_waiting and self._held_bytes < _HELD_BYTES:
                return
            near = [q for q in queues if q[0].scan.stamp >= due.scan.stamp - _LARGEST_LAG]
            held = min(near, key=lambda queue: queue[0].scan.stamp).popleft()
            self._held_bytes, self._released = self._held_bytes - held.size, held
            self.frames.settle_base(self._first_frame or held.scan.frame)
            yield self.resolve(held.scan)

    def _hold(self) -> int:
        if not self._moving:
            return _HOLD if len(self.sensors) > 1 or self._odometry or self._imu_topics else 0
        is_settled = self.frames.base or self.frames.is_linked(self._first_frame)
        return _HOLD if is_settled else _FIRST_HOLD
