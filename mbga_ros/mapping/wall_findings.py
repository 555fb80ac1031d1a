"""What a map's surfaces say of its trajectory: where it is wrong, and by how much."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mbga_ros.maps.consistency import ONWARD, REVISIT, SINGLE, WINDOW, compared, sought_error
from mbga_ros.maps.keyframes import Keyframe
from mbga_ros.maps.lengths import SUBMAP
from mbga_ros.records import BAD, CHECK, GOOD, Finding, StretchError

EVIDENCE = 3.5  # deviations; benchmarks/verdicts.py tries others
_ERROR = 0.2, 4.0  # metres, or voxels if that is less: walls so far apart are doubled
_KINK = math.radians(2)  # it costs little nearby, but turns all that follows
_CONFLICT = 0.35  # doors, people and furniture stay below it
_HELD = 4.0  # surfels that fit, and face the least held direction
_RUINED = 0.3  # of the keyframes
_THICK, _BUSY = 0.12, 0.06  # medians that are worth a note
_BLURRED = 0.33  # a median of `thick` that no sensor's noise explains
_FINEST = 0.01  # metres
_STRETCH = 30  # keyframes, at most
_KINDS = {ONWARD: "kink", REVISIT: "doubled", SINGLE: "scatter"}
_TEXTS = {
    ONWARD: "The trajectory slips or turns wrongly {when}: the walls seen before and after differ "
    "by {size}. Unless a planar scanner saw the ground there, record that part more slowly.",
    REVISIT: "The walls seen {when} are off those seen at {then} by {size}. Unless large things "
    "moved, the map is doubled there. Close the loop with `mbga edit --join`, or record more "
    "overlap between the two visits.",
    SINGLE: "Single scans of {sensor} are off their neighbours by {size} {when}. Check the "
    "sensors' mounts and point times.",
}


class Walls:
    """The comparisons between a map's keyframes. `starts` has each run's first stamp, in order."""

    def __init__(
        self, keyframes: Sequence[Keyframe], voxel: float, planar: bool, starts: dict[int, float]
    ) -> None:
        keyframes = sorted(keyframes, key=lambda each: (each.run, each.stamp))
        self._voxel, self._rows = voxel, compared(keyframes, voxel, planar)
        self._runs = np.searchsorted(list(starts), [each.run for each in keyframes]) + 1
        self._seconds = np.array([max(k.stamp - starts.get(k.run, 0), 0.0) for k in keyframes])
        self._places = np.array([each.pose[:3, 3] for each in keyframes]).reshape(-1, 3)
        self._sensors = [each.sensor for each in keyframes]
        self._has_runs = len(starts) > 1
        self.weigh(EVIDENCE)

    def weigh(self, evidence: float) -> None:
        """Decide which comparisons show a fault, if a correction needs so much evidence."""
        rows, voxel = self._rows, self._voxel
        is_large = rows["error"] > min(_ERROR[0], _ERROR[1] * voxel)
        is_large |= (rows["turn"] > _KINK) & (rows["kind"] != REVISIT)
        self._is_off = is_large & (rows["evidence"] > evidence)
        self._is_held = (rows["held"] > _HELD) & ~self._is_off
        self._is_faulty = self._is_off | ((rows["conflict"] > _CONFLICT) & ~self._is_held)
        # A wrong pose spoils several comparisons in a row, and chance only one.
        for kind, least in ((REVISIT, 2), (SINGLE, 3)):
            own = self._is_faulty[rows["kind"] == kind]
            around = np.convolve(np.append(own, 0), np.ones(2 * least - 1))[least - 1 :][: len(own)]
            self._is_faulty[rows["kind"] == kind] = own & (around >= least)

    def tie(self, run: int, seconds: float) -> bool:
        """Whether walls that a run saw after a moment fit earlier ones, in every direction."""
        first = self._runs.searchsorted(run) + (self._seconds[self._runs == run] < seconds).sum()
        kinds, new, old = (self._rows[name] for name in ("kind", "new", "old"))
        spans = (kinds == REVISIT) & (old < first - WINDOW // 2) & (new >= first + WINDOW // 2)
        spans |= (kinds == ONWARD) & (new == first)
        return bool((self._is_held & spans & (self._runs[new] == run)).any())

    def hold(self, place: np.ndarray) -> bool:
        """Whether the walls around a place fit each other, and leave no direction free."""
        nearest = np.linalg.norm(self._places - place, axis=1).argsort()[:WINDOW]
        return bool((self._is_held & np.isin(self._rows["new"], nearest)).any())

    def findings(self) -> Iterator[Finding]:
        """Faults, the largest of each kind first; and notes on the sensor and the scene."""
        rows, faulty = self._rows, self._rows[self._is_faulty]
        if not rows["fitting"].any() and len(self._runs) > 1:
            text = "No two scans share a flat surface, so the map cannot be judged. Look at it."
            yield Finding(CHECK, "unjudged", text)
            return
        spoilt = np.unique((faulty["new"][:, None] + np.arange(2)).ravel())
        grade = BAD if len(spoilt) > max(_RUINED * len(self._runs), 2 * WINDOW) else CHECK
        for kind in (ONWARD, REVISIT, SINGLE):
            own = np.flatnonzero(self._is_faulty & (rows["kind"] == kind))
            groups = np.split(own, np.flatnonzero(np.diff(rows["new"][own]) > 2 * WINDOW) + 1)
            found = [self._fault(grade, group) for group in groups if len(group)]
            yield from sorted(found, key=lambda each: -(each.error or math.inf))
        if len(faulty) or not len(rows := rows[rows["kind"] == ONWARD]):
            return
        if (thick := np.median(rows["thick"])) > _BLURRED:
            text = (
                "The walls are blurred, as if each scan were bent, so the poses may be degrees "
                "off. Check the sensors' mounts and point times."
            )
            yield Finding(CHECK, "blur", text)
        elif thick > _THICK:
            text = (
                "The walls are thick, and no better pose would thin them. The sensor is noisy or "
                "bends its ranges, or the surfaces are rough."
            )
            yield Finding(GOOD, "noise", text)
        if (share := np.median(rows["conflict"])) > _BUSY:
            text = (
                f"About {share:.0%} of the surfaces came and went, as people, doors and glass do."
            )
            yield Finding(GOOD, "traffic", text)

    def stretches(self) -> Iterator[StretchError]:
        """Of about a submap's length each. A correction counts by the evidence for it."""
        rows, errors = self._rows, np.full(len(self._runs), np.nan)
        own = np.maximum(rows["error"] * (rows["evidence"] / EVIDENCE).clip(0, 1) ** 2, _FINEST)
        own[self._is_faulty & ~self._is_off] = sought_error(self._voxel)
        counts = self._is_faulty | (rows["fitting"] >= 1)
        np.fmax.at(errors, rows["new"][counts], own[counts])
        steps = np.linalg.norm(np.diff(self._places, axis=0, prepend=self._places[:1]), axis=1)
        shares = (steps / (SUBMAP * self._voxel)).clip(1 / _STRETCH, 1)
        for run in np.unique(self._runs).tolist():
            members = np.flatnonzero(self._runs == run)
            numbers = np.cumsum(np.append(0, shares[members[1:]])).astype(int)
            for part in np.split(members, np.flatnonzero(np.diff(numbers)) + 1):
                worst = part[np.nan_to_num(errors[part]).argmax()]
                start, end = self._seconds[[max(part[0] - 1, members[0]), part[-1]]].tolist()
                error = None if np.isnan(errors[worst]) else float(errors[worst])
                yield StretchError(run, start, end, self._places[worst], error)

    def _fault(self, grade: str, group: np.ndarray) -> Finding:
        """Of neighbouring comparisons. The clearest has the fault between its two sides."""
        rows, is_off = self._rows[group], self._is_off[group]
        best = rows[np.where(is_off, 1 + rows["evidence"], rows["conflict"]).argmax()]
        new, old, error = best["new"], best["old"], float(best["error"]) if is_off.any() else None
        size = "more than can be measured" if error is None else f"{error:.2f} m"
        if is_off.any() and best["turn"] > _KINK:
            size += f" and {math.degrees(best['turn']):.0f} degrees"
        start, end = self._seconds[[old, new] if best["kind"] == ONWARD else rows["new"][[0, -1]]]
        text = _TEXTS[best["kind"]].format(
            when=when(start, end),
            size=size,
            sensor=self._sensors[new],
            then=f"{self._seconds[old]:.0f} s" + f" of run {self._runs[old]}" * self._has_runs,
        )
        kind, run = _KINDS[best["kind"]], int(self._runs[new])
        return Finding(grade, kind, text, run, float(start), float(end), self._places[new], error)


def when(start: float, end: float) -> str:
    """Seconds into a run, in words."""
    first, last = f"{max(0.0, start):.0f}", f"{end:.0f}"
    return f"at {first} s" if first == last else f"between {first} and {last} s"
