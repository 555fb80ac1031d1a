"""What a run's path says: its gaps and losses, and motion that no robot or its wheels made."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mbga_ros.mapping.wall_findings import Walls, when
from mbga_ros.maps.earth import Earth
from mbga_ros.maps.gaps import longest_step
from mbga_ros.maps.keyframes import Keyframe
from mbga_ros.maps.saved import BEGINS_ANEW, DEGENERATE, LOST
from mbga_ros.records import BAD, CHECK, GOOD, Finding

_ACCELERATION, _SPIN_UP = 10.0, 20.0  # m/s^2 and rad/s^2 that no robot keeps up between two scans
_JITTER = 0.2, np.radians(15)  # metres and radians: a foot comes down, or a stamp is late
_WHEEL_SECONDS = 1.5  # over which wheels and scans are compared; long beside any latency
_WHEEL_SLIP = 0.3  # of the motion, beyond the jitter
_FAR_OFF = 0.5  # metres beyond that slip: so much is no matter of late stamps
_MOUNT_SHIFT, _MOUNT_TURN = 0.15, np.radians(4)  # by which a mount may seem to be off
_BLIND_SECONDS = 1.0  # for which the motion so far is a fair guess
_APART = 2.0  # seconds between two troubles that are named separately
_FAST_TURN = np.radians(60)  # a second: a sweep of 0.1 s is then bent by degrees
_SMEARED, _FEW = 1.5, 10  # times as thick as at rest, in keyframes of more than so many surfels
_OFTEN = 0.25  # of the keyframes; fewer smeared ones are held in place by their neighbours
_INSTANT = 1e-9  # seconds
_MUCH_LOST = 0.2  # of the scans
_GUIDES = "the motion so far", "the wheels", "the satellite fixes"  # where scans hold no pose


class Motion:
    """One run's rows of PATH, with walls and fixes that may bear them out. Runs count from 1."""

    def __init__(self, path: np.ndarray, run: int, walls: Walls, earth: Earth | None) -> None:
        self._path, self._run, self._walls = path, run, walls
        self._seconds = path["stamp"] - path["stamp"][0]
        self._on_wheels: np.ndarray = np.count_nonzero(path["wheels"], axis=(1, 2)) > 0
        self._on_fixes = _near_sure_fixes(path, earth)
        self._lost, self._anew = ((path["flags"] & bit) > 0 for bit in (LOST, BEGINS_ANEW))
        intervals = path["interval"]
        self._gaps = intervals > longest_step(float(np.median(intervals)))

    def findings(self, keyframes: Sequence[Keyframe]) -> Iterator[Finding]:
        """`keyframes` are the whole map's."""
        if len(self._path) > 1:
            yield from (*self._breaks(), *self._free(), *self._jumps(), *self._against_wheels())
            yield from self._smear(keyframes)

    def _finding(self, grade: str, kind: str, text: str, first: int, last: int) -> Finding:
        start, end = self._seconds[[first, last]].tolist()
        return Finding(grade, kind, text, self._run, start, end, self._path["pose"][last, :3, 3])

    def _episodes(self, rows: np.ndarray) -> list[np.ndarray]:
        is_apart = (np.diff(self._seconds[rows]) > _APART) & (np.diff(rows) > 1)
        return np.split(rows, np.flatnonzero(is_apart) + 1) if len(rows) else []

    def _breaks(self) -> Iterator[Finding]:
        """Gaps, losses and new pieces of map, each with how it was bridged; the longest first."""
        found = []
        for rows in self._episodes(np.flatnonzero(self._gaps | self._lost | self._anew)):
            if (self._lost | self._anew)[rows].any():
                found.append(self._loss(rows))
            else:
                found += [self._gap(row) for row in rows.tolist()]
        yield from sorted(found, key=lambda each: (each.start or 0) - (each.end or 0))

    def _gap(self, row: int) -> Finding:
        end, length = float(self._seconds[row]), float(self._path["interval"][row])
        before, place = self._path["pose"][row - 1 : row + 1, :3, 3]
        grade, how = GOOD, "The next scan was matched to the map"
        if length > _APART and self._on_fixes[row - 1] and self._on_fixes[row]:
            how = "Satellite fixes place both sides of it"
        elif self._on_wheels[row - 1] and self._on_wheels[row]:
            seen, _, rolled, _ = self._steps(np.array([row - 1, row]))
            if _excess(seen, rolled)[0] > _FAR_OFF:
                grade = CHECK
                how += (
                    f", {abs(seen - rolled)[0]:.1f} m from where the wheels put it. If the robot "
                    "was carried, check that this is the place, and not one like it"
                )
            else:
                how += ", and the wheels agree"
        elif length > _APART:
            # Of a robot that stood, the keyframes from before the gap may not have been kept.
            has_stood = math.dist(before, place) < _FAR_OFF and self._walls.hold(place)
            if not (has_stood or self._walls.tie(self._run, end)):
                grade, how = CHECK, f"{how}, but too few walls bear that out. Look at the map there"
        text = f"There is a gap of {length:.1f} s in the scans {when(end - length, end)}. {how}."
        return Finding(grade, "gap", text, self._run, max(end - length, 0.0), end, place)

    def _loss(self, rows: np.ndarray) -> Finding:
        lost, is_anew = rows[self._lost[rows]], self._anew[rows].any()
        first, last = rows[0] - self._gaps[rows[0]], min(rows[-1] + 1, len(self._path) - 1)
        last = last if self._lost[rows[-1]] else rows[-1]
        blind = np.diff(self._seconds, append=self._seconds[-1])[lost].sum()
        gap = self._path["interval"][rows[self._gaps[rows]]].sum()
        on_wheels, on_fixes = self._on_wheels[rows].all(), self._on_fixes[first : last + 1].all()
        is_tied = self._walls.tie(self._run, self._seconds[last])
        text = f"Tracking was lost {when(*self._seconds[[first, last]])}"
        text += f", with a gap of {gap:.1f} s in the scans" * bool(gap)
        text += f". The pose there follows {_GUIDES[2 if on_fixes else int(on_wheels)]}."
        if is_anew and not on_fixes:
            text += " A new piece of map begins after it"
            text += (
                ", whose walls fit the rest." if is_tied else ", which nothing ties to the rest."
            )
        elif not (is_anew or self._lost[last]):
            text += " The scans then matched the map again."
        is_brief = blind < _BLIND_SECONDS
        is_bridged = on_fixes or (is_brief and not is_anew) or (is_tied and (is_brief or on_wheels))
        grade = BAD if self._lost.mean() > _MUCH_LOST else GOOD if is_bridged else CHECK
        if grade != GOOD:
            text += f" Move more slowly there, or come back to a mapped place.{self._cure(rows)}"
        return self._finding(grade, "new piece" if is_anew else "loss", text, first, last)

    def _cure(self, rows: np.ndarray) -> str:
        if (self._on_wheels | self._on_fixes)[rows].all():
            return ""
        if self._on_wheels.any():
            return " The wheel odometry has a gap there: check its publisher."
        return " Add wheel odometry."

    def _free(self) -> Iterator[Finding]:
        """Stretches on which the scans did not hold the pose."""
        seconds = self._seconds
        free = ((self._path["flags"] & DEGENERATE) > 0) & ~self._lost & ~self._anew
        for guide, rests_on in enumerate(_GUIDES):
            flags = free & (np.maximum(self._on_wheels, 2 * self._on_fixes) == guide)
            blind = np.cumsum(flags * self._path["interval"])
            lately = blind - np.interp(seconds - 2 * _BLIND_SECONDS, seconds, blind)
            for rows in sorted(self._episodes(np.flatnonzero(flags)), key=len, reverse=True):
                text = (
                    f"The surroundings left a direction free {when(*seconds[rows[[0, -1]]])}, as a "
                    f"corridor does. Distances there rest on {rests_on}.{self._cure(rows)}"
                )
                may_drift = not guide and lately[rows].max() >= _BLIND_SECONDS
                yield self._finding(CHECK if may_drift else GOOD, "free", text, rows[0], rows[-1])

    def _turns(self) -> np.ndarray:
        rotations = self._path["pose"][:, :3, :3]
        traces = np.einsum("nij,nij->n", rotations[:-1], rotations[1:])
        return np.arccos(((traces - 1) / 2).clip(-1, 1))

    def _smear(self, keyframes: Sequence[Keyframe]) -> Iterator[Finding]:
        """A sweep that is not deskewed thickens its own walls while the sensor turns."""
        stamps = self._path["stamp"]
        speeds = self._turns() / np.diff(stamps).clip(_INSTANT)
        keyframes = [
            k for k in keyframes if k.run == self._path["run"][0] and len(k.surfels) > _FEW
        ]
        for sensor in sorted({each.sensor for each in keyframes}):
            own = [each for each in keyframes if each.sensor == sensor]
            rates = np.interp([each.stamp for each in own], stamps[:-1], speeds)
            fast, calm = rates > _FAST_TURN, rates < _FAST_TURN / 2
            if fast.sum() < 2 or not calm.any():
                continue
            thickness = np.array([np.sort(k.surfels[:, 6])[len(k.surfels) // 2] for k in own])
            if np.median(thickness[fast]) > _SMEARED * np.median(thickness[calm]) > 0:
                text = (
                    f"The scans of {sensor} are smeared in fast turns, so poses there may be "
                    "degrees off. Have its driver send per-point times, or turn more slowly."
                )
                yield Finding(CHECK if fast.mean() > _OFTEN else GOOD, "smear", text, self._run)

    def _jumps(self) -> Iterator[Finding]:
        """Steps too unlike the one before, whether the stamps or the scan period is believed."""
        seconds, poses = np.diff(self._seconds), self._path["pose"]
        moves = np.diff(poses[:, :3, 3], axis=0)
        turns = self._turns()[:, None]
        longer = np.maximum(np.maximum(seconds[1:], seconds[:-1]), np.median(seconds))
        ratios = (seconds[1:] / seconds[:-1].clip(_INSTANT))[:, None]
        is_jump = np.zeros(len(longer), bool)
        for change, jitter, most in zip(
            (moves, turns), _JITTER, (_ACCELERATION, _SPIN_UP), strict=True
        ):
            misses = np.linalg.norm(change[1:] - (change[:-1], change[:-1] * ratios), axis=2)
            is_jump |= misses.min(axis=0) > jitter + most * longer**2
        is_jump &= ~(self._lost[:-2] | self._lost[1:-1] | self._lost[2:])  # those are named
        for rows in self._episodes(np.flatnonzero(is_jump) + 1):
            text = f"The pose jumps as no robot can {when(*self._seconds[rows[[0, -1]]])}."
            yield self._unless_held("jump", text, "check the stamps", rows[0], rows[-1])

    def _unless_held(self, kind: str, text: str, cure: str, first: int, last: int) -> Finding:
        if self._walls.hold(self._path["pose"][last, :3, 3]):
            return self._finding(GOOD, kind, f"{text} The walls there fit; {cure}.", first, last)
        return self._finding(CHECK, kind, f"{text} Look at the map there, and {cure}.", first, last)

    def _steps(self, rows: np.ndarray) -> list[np.ndarray]:
        """From each row to the next, as complex numbers: the scans' shift and turn; the wheels'."""
        steps = []
        for poses in (self._path["pose"][rows, :3], self._path["wheels"][rows]):
            motions = poses[1:].copy()
            motions[:, :, 3] -= poses[:-1, :, 3]
            motions = poses[:-1, :, :3].transpose(0, 2, 1) @ motions
            planar = motions[:, 0] + 1j * motions[:, 1]
            steps += [planar[:, 3], np.exp(1j * np.angle(planar[:, 0]))]
        return steps

    def _against_wheels(self) -> Iterator[Finding]:
        rows = np.flatnonzero(self._on_wheels)
        rows = rows[np.unique(self._seconds[rows] // _WHEEL_SECONDS, return_index=True)[1]]
        if len(rows) < 2:
            return
        seen, seen_turn, rolled, turn = self._steps(rows)
        is_whole = np.diff(np.cumsum(self._gaps | self._lost | self._anew)[rows]) == 0
        for group in self._episodes(rows[1:][is_whole & (_excess(seen, rolled) > _FAR_OFF)]):
            first = rows[rows.searchsorted(group[0]) - 1]
            text = f"The scans and the wheels disagree {when(*self._seconds[[first, group[-1]]])}."
            yield self._unless_held("wheels", text, "see whether they slipped", first, group[-1])
        # Slips stay out of the mount's fit, unless they are the rule.
        agrees = is_whole & (_excess(seen, rolled) < _JITTER[0])
        agrees &= abs(np.angle(seen_turn / turn)) < _JITTER[1]
        is_moving = is_whole & (abs(rolled) > _JITTER[0])
        used = agrees if 2 * (agrees & is_moving).sum() >= is_moving.sum() else is_whole
        # A mount that is off by a turn c and a shift t gives seen = c rolled + (turn - 1) t. The
        # ridge keeps both at nothing until the robot has driven and turned enough to show them.
        design = np.vstack([np.c_[rolled, turn - 1][used], 0.5 * np.eye(2)])
        scale, shift = np.linalg.lstsq(design, np.r_[(seen - rolled)[used], 0, 0], rcond=None)[0]
        if abs(np.angle(1 + scale)) > _MOUNT_TURN or abs(shift) > _MOUNT_SHIFT:
            text = (
                f"By the wheels, the sensor's mount is off by {abs(shift):.2f} m and "
                f"{abs(np.angle(1 + scale, deg=True)):.0f} degrees, and so is each pose. Check TF."
            )
            yield Finding(CHECK, "mount", text, self._run)


def _near_sure_fixes(path: np.ndarray, earth: Earth | None) -> np.ndarray:
    """Whether each row is within seconds of a fix that is sure to the jitter, and no jump."""
    if earth is None:
        return np.zeros(len(path), bool)
    ties = earth.ties[(earth.ties["run"] == path["run"][0]) & (earth.ties["is_jump"] == 0)]
    stamps = ties["stamp"][np.hypot(ties["white"], ties["slow"])[:, 0] < _JITTER[0]]
    first, last = stamps.searchsorted([path["stamp"] - _APART, path["stamp"] + _APART])
    return np.asarray(first < last)


def _excess(seen: np.ndarray, rolled: np.ndarray) -> np.ndarray:
    """By how much two shifts differ, beyond what wheels may slip."""
    return abs(seen - rolled) - _WHEEL_SLIP * np.maximum(abs(seen), abs(rolled))
