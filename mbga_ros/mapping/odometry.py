"""The way of a scan: predict, straighten, track, align the window, deposit, and at last leave."""

import logging
from dataclasses import dataclass

import numpy as np

from mbga_ros.core.poses import inverse, twist_between
from mbga_ros.core.screened import feel
from mbga_ros.errors import ScanError
from mbga_ros.mapping import motion
from mbga_ros.mapping.field import Deposit, Field
from mbga_ros.mapping.joint import Alignment, align_window
from mbga_ros.mapping.layout import LEAF_VOXELS, LEVELS, Layout, lay_out
from mbga_ros.mapping.scale import Scale
from mbga_ros.mapping.sensors import Sensor
from mbga_ros.mapping.spline import change_between, coasted, Sweep
from mbga_ros.mapping.thinning import Prepared
from mbga_ros.mapping.tracking import Body, Fit, fit_of, search
from mbga_ros.mapping.window import Mount, Window

_PINNED = np.full(6, 1e-4)
_MOUNT_SIGMA = np.array([0.1] * 3 + [0.2] * 3)
_SPARE_KNOTS = 4
_RELAY = 0.25
_STILL = 0.002
_POOR = 0.8
_INFLATE = 1.0
_MISS = 4
_PARK = 0.5
_DEBUG = 0
_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Member:
    """A scan in the window."""

    sensor: Sensor
    layout: Layout
    deposit: Deposit | None
    placed: Sweep
    covariance: np.ndarray
    fit: float
    degenerate: bool
    lost: bool
    seconds: float = 0.0

    @property
    def scan(self) -> Prepared:
        return self.layout.scan


@dataclass(eq=False)
class Departure:
    member: Member
    pose: np.ndarray
    sweep: Sweep
    fused: bool


class Odometry:
    def __init__(self, scale: Scale, window_size: int, sensors: dict[str, Sensor], calibrate: bool):
        self.scale, self.window_size, self.sensors, self.calibrate = (
            scale,
            window_size,
            sensors,
            calibrate,
        )
        self.members: list[Member] = []
        self.departed: list[Departure] = []
        self.window: Window = None
        self.field = self._new_field()
        self.latest: Prepared | None = None
        self.tracked_at = -np.inf
        self.rates_known = False

    def _new_field(self) -> Field:
        return Field(
            LEAF_VOXELS * self.scale.voxel, LEVELS, self.scale.dims, self.window_size + _SPARE_KNOTS
        )

    def add(self, scan: Prepared, sensor: Sensor) -> Member:
        if self.latest is None:
            self._begin(scan, np.eye(4), np.zeros(6), _PINNED)
        elif scan.stamp - self.latest.stamp > max(1.5, 4 * sensor.period):
            return self._bridge(scan, sensor)
        elif not self.rates_known and sensor.scans > 1:
            self._find_rates(scan, sensor)
        member = self._step(scan, sensor)
        if member.lost and scan.stamp - self.tracked_at > 2.0:
            member = self._start_anew(member)
        return member

    def _step(self, scan: Prepared, sensor: Sensor, wide: bool = False) -> Member:
        self._make_room(scan, sensor)
        self._predict(scan, sensor)
        window = self.window
        predicted = window.state()
        layout = lay_out(scan, window.sweep(scan), self.scale)
        body = Body(self.field.tree, layout, window.pose(scan.middle))
        jacobian = self._rigid_jacobian(scan, body.rest)
        gain = window.gain(jacobian)
        spring = np.linalg.inv(jacobian @ gain)

        def settle(pose: np.ndarray) -> tuple[Layout, Alignment]:
            window.restore(predicted)
            window.move(gain @ spring @ twist_between(body.rest, pose))
            laid = self._relaid(layout)
            return laid, align_window(window, self.field, laid, predicted.offset)

        doubt = max(_MISS * sensor.usual_miss, 4 * self.field.tree.leaf)
        if scan.sensor in window.mounts:
            doubt = max(doubt, 3 * np.sqrt(np.linalg.inv(spring)[:3, :3].trace()) * scan.radius)
        top = body.level_for(doubt)
        pose = body.descend(body.rest, top, 1, spring)
        laid, alignment = settle(pose)
        usual = sensor.usual_fit
        searched = False
        if (
            usual
            and (wide or alignment.fit.grip < _POOR * usual.grip)
            and self._deposits(sensor, scan)
        ):
            first = window.state()
            guesses = [body.rest, predicted.spline.poses[-2]]
            found = search(body, pose, guesses)
            searched = True
            if found is not None:
                other = settle(found)
                if other[1].fit.grip > 1.05 * alignment.fit.grip:
                    laid, alignment = other
                    searched = 2
                else:
                    window.restore(first)
        fit = alignment.fit
        lost = bool(usual) and (
            fit.grip < 0.5 * usual.grip
            and fit.agreement < 0.6 * usual.agreement
            or fit.grip < 0.15 * usual.grip
        )
        miss = change_between(layout.sweep, window.sweep(scan), scan.radius)[1]
        if _DEBUG:
            print(
                sensor.scans,
                scan.sensor,
                len(scan.points),
                len(laid.cells(0).mass),
                np.round(fit, 3),
                "top",
                top,
                "miss %.3f" % miss,
                "free",
                alignment.free.shape[1],
                "search",
                searched,
                "lost",
                lost,
            )
        deposit = None
        if lost:
            window.restore(predicted)
            window.accept(window.prior().hessian)
        else:
            window.accept(alignment.hessian)
            self.tracked_at = scan.stamp
            if usual is None:
                cells = laid.cells(0)
                own = fit_of(cells, feel(laid.tree, cells, 0.0))
                fit = Fit(*(0.6 * part for part in own)) if self._deposits(sensor, scan) else fit
            sensor.learn(fit, miss)
            if self._deposits(sensor, scan):
                deposit = self._deposit(laid)
        previous = (self.latest or scan).stamp
        covariance = _INFLATE * window.covariance(
            window.jacobian(scan.stamp) - window.jacobian(previous)
        )
        degenerate = alignment.free.size > 0 and usual is not None
        member = Member(
            sensor,
            laid,
            deposit,
            laid.sweep,
            covariance,
            fit.overlap,
            degenerate and not lost,
            lost,
        )
        self.members.append(member)
        if scan.sensor in window.mounts:
            sensor.calibration = window.calibrated(scan.sensor)
        if self.latest is None or scan.stamp > self.latest.stamp:
            self.latest = scan
        return member

    def _deposits(self, sensor: Sensor, scan: Prepared) -> bool:
        reference = next(iter(self.sensors.values()))
        return scan.sensor not in self.window.mounts or not reference.is_live(scan.stamp)

    def _deposit(self, layout: Layout) -> Deposit:
        return self.field.deposit(
            layout.tree, layout.scan.stamp, self.window.spline.times, self.window.first_knot
        )

    def _rigid_jacobian(self, scan: Prepared, pose: np.ndarray) -> np.ndarray:
        jacobian = self.window.jacobian(scan.middle)
        if scan.sensor in self.window.mounts:
            start = self.window.mount_start(scan.sensor)
            jacobian[:, start : start + 6] = self.window.mount_jacobian(
                scan.sensor, scan.middle, pose[:3, 3]
            )
        return jacobian

    def _relaid(self, layout: Layout) -> Layout:
        sweep = self.window.sweep(layout.scan)
        if (
            change_between(layout.sweep, sweep, layout.scan.radius)[1]
            > _RELAY * self.field.tree.leaf
        ):
            return lay_out(layout.scan, sweep, self.scale)
        return layout

    def _follow(self, member: Member) -> None:
        """Bring a member's mass to where the window now has it."""
        if member.deposit is None:
            return
        scan, sweep = member.scan, self.window.sweep(member.scan)
        if change_between(member.placed, sweep, scan.radius)[1] < _STILL * self.field.tree.leaf:
            return
        change, distance = change_between(member.layout.sweep, sweep, scan.radius)
        if distance > 2 * _RELAY * self.field.tree.leaf:
            self.field.withdraw(member.deposit)
            member.layout = lay_out(scan, sweep, self.scale)
            member.deposit = self._deposit(member.layout)
        else:
            self.field.move(member.deposit, change)
        member.placed = sweep

    def _predict(self, scan: Prepared, sensor: Sensor) -> None:
        window = self.window
        if (
            self.calibrate
            and sensor is not next(iter(self.sensors.values()))
            and scan.sensor not in window.mounts
        ):
            window.calibrate(
                scan.sensor, sensor.calibration or Mount(scan.mount, np.diag(_MOUNT_SIGMA**2))
            )
        first, last = scan.stamp + scan.span[0], scan.stamp + scan.span[1]
        end = window.spline.times[-1]
        if first - end > (last - first) / 2 > 0.01:
            window.extend(first, sensor.period)
            end = window.spline.times[-1]
        if last > end + 1e-3 * sensor.period:
            if len(self.sensors) > 1:
                last = max(last, end + min(0.1, max(s.period for s in self.sensors.values())))
            window.extend(last, sensor.period)
        before = self.latest
        if (
            before
            and before.wheels is not None
            and scan.wheels is not None
            and scan.stamp > before.stamp
        ):
            step = motion.wheel_motion(before.wheels, scan.wheels, self.scale.planar)
            window.follow_wheels(before.stamp, scan.stamp, step, sensor.period)
        for member in self.members:
            self._follow(member)

    def _make_room(self, scan: Prepared, sensor: Sensor) -> None:
        window = self.window
        if scan.stamp + scan.span[0] < window.spline.times[0] - sensor.period:
            raise ScanError("scan too late", "")
        while sum(member.sensor is sensor for member in self.members) >= self.window_size:
            self._release()
        most = self.window_size + _SPARE_KNOTS - 2
        while len(window.spline.times) > 2:
            needed = window.spline.times[1] - 0.05 * sensor.period
            crowded = len(window.spline.times) > most
            if not crowded and (
                len(self.sensors) > 1
                or any(m.scan.stamp + m.scan.span[0] < needed for m in self.members)
            ):
                break
            while any(m.scan.stamp + m.scan.span[0] < needed for m in self.members):
                self._release()
            window.retire_knot()

    def _release(self) -> None:
        member = min(self.members, key=lambda member: member.scan.stamp)
        self.members.remove(member)
        sensor, scan = member.sensor, member.scan
        departure = self.departure(member)
        pose = departure.pose
        if departure.fused:
            moved = self._moved(sensor, pose, scan.radius)
            sensor.fused_there = 1 if moved else sensor.fused_there + 1
            if moved:
                if sensor.fused_at is not None and member.deposit is not None:
                    gone = np.linalg.norm(pose[:3, 3] - sensor.fused_at[:3, 3])
                    self.field.travel(gone / scan.radius / len(self.sensors), pose[:3, 3])
                sensor.fused_at = pose
        if member.deposit is not None:
            if departure.fused:
                self._follow(member)
                self.field.anchor(member.deposit)
            else:
                self.field.withdraw(member.deposit)
        self.departed.append(departure)

    def _moved(self, sensor: Sensor, pose: np.ndarray, radius: float) -> bool:
        if sensor.fused_at is None:
            return True
        twist = twist_between(sensor.fused_at, pose)
        return bool(
            np.linalg.norm(twist[3:]) + np.linalg.norm(twist[:3]) * radius
            > _PARK * self.scale.voxel
        )

    def departure(self, member: Member) -> Departure:
        sensor, scan = member.sensor, member.scan
        pose = self.window.pose(scan.stamp)
        fused = not member.lost and (
            sensor.fused_there < 10 or self._moved(sensor, pose, scan.radius)
        )
        if fused and sensor.calibration and sensor.scans < 100:
            sigma = np.sqrt(sensor.calibration.covariance.diagonal()) * (
                [scan.radius] * 3 + [1] * 3
            )
            fused = bool(sigma[2:5].max() < self.scale.voxel / 10)
        return Departure(member, pose, self.window.sweep(scan), fused)

    def flush(self) -> None:
        while self.members:
            self._release()

    def _begin(
        self, scan: Prepared, pose: np.ndarray, rates: np.ndarray, sigma: np.ndarray
    ) -> None:
        self.window = Window(scan, pose, rates, sigma)
        self.latest = None

    def _find_rates(self, scan: Prepared, sensor: Sensor) -> None:
        self.rates_known = True
        members = self.members
        earlier = [m for m in members if m.sensor is sensor]
        if not earlier:
            return
        self._predict(scan, sensor)
        window = self.window
        body = Body(
            self.field.tree, lay_out(scan, window.sweep(scan), self.scale), window.pose(scan.middle)
        )
        loose = np.diag([scan.radius**2] * 3 + [1.0] * 3)
        pose = body.descend(body.rest, body.level_for(np.inf), 1, loose)
        found = search(body, pose, [body.rest])
        pose = pose if found is None else found
        cells = __import__("mbga_ros.core.cells").core.cells.posed(body.cells(0), pose)
        from mbga_ros.mapping.degeneracy import free_directions, without

        free = free_directions(
            cells,
            feel(self.field.tree, cells, 0.1 * self.field.tree.leaf),
            pose[:3, 3].copy(),
            scan.radius,
            self.scale.dims,
        )
        twist = twist_between(window.pose(earlier[-1].scan.middle), body.rest) + without(
            free, scan.radius
        ) @ twist_between(body.rest, pose)
        rates = twist / (scan.middle - earlier[-1].scan.middle)
        start = window.pose(members[0].scan.stamp)
        self.members, self.field = [], self._new_field()
        for other in self.sensors.values():
            other.usual_fit = other.calibration = None
        self._begin(members[0].scan, start, rates, _PINNED)
        for member in members:
            again = self._step(member.scan, member.sensor)
            again.seconds, again.covariance, again.lost = (
                member.seconds,
                member.covariance,
                member.lost,
            )

    def _bridge(self, scan: Prepared, sensor: Sensor) -> Member:
        before, window = self.latest, self.window
        seconds = scan.stamp - before.stamp
        last, rates = window.pose(before.stamp), window.spline.rates[-1]
        pose, onward = coasted(last, rates, min(seconds, 15.0))
        gone = np.linalg.norm(pose[:3, 3] - last[:3, 3])
        sigma = np.array([0.1, 0.1, 0.5] + [gone / 2 + 1.0] * 3)
        if before.wheels is not None and scan.wheels is not None:
            step = motion.wheel_motion(before.wheels, scan.wheels, self.scale.planar)
            pose = last @ step
            onward = (rates.reshape(2, 3) @ last[:3, :3] @ pose[:3, :3].T).ravel()
            onward[:3] = 0
            gone = np.linalg.norm(step[:3, 3])
            sigma = np.minimum(motion.wheel_sigma(step), 0.3)
            sigma[3:] = 0.1 * gone + 0.02
        self.flush()
        self._begin(scan, pose, onward, sigma)
        member = self._step(scan, sensor, wide=True)
        if member.lost:
            member = self._start_anew(member)
        if member.lost or member.degenerate:
            member.covariance = np.diag(sigma**2)
        else:
            member.covariance = self.window.covariance(self.window.jacobian(scan.stamp))
        return member

    def _start_anew(self, member: Member) -> Member:
        cells = member.layout.cells(0)
        own = fit_of(cells, feel(member.layout.tree, cells, 0.0))
        if own.overlap < 0.3 * member.sensor.usual_fit.overlap:
            return member
        self.members.remove(member)
        self.flush()
        self.field, self.rates_known = self._new_field(), False
        for sensor in self.sensors.values():
            sensor.usual_fit = None
        self._begin(
            member.scan, self.window.pose(member.scan.stamp), self.window.spline.rates[-1], _PINNED
        )
        again = self._step(member.scan, member.sensor)
        again.covariance, again.degenerate = member.covariance, True
        return again
