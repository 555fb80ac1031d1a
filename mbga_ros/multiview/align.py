"""`align`: rigid poses that bring any number of point sets into one frame."""

import logging
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from mbga_ros.core.masses import density_masses, signature_masses
from mbga_ros.core.published import HUBER, gravitate
from mbga_ros.multiview import advice, validation
from mbga_ros.multiview.alignment import Alignment
from mbga_ros.multiview.descent import Descent, Matches, Path
from mbga_ros.multiview.ensemble import Ensemble
from mbga_ros.multiview.pair_fits import Judge
from mbga_ros.multiview.quality import correspondences_of, overlap_and_residual
from mbga_ros.multiview.scene import Scene, make_scene
from mbga_ros.multiview.trials import MultiStart, Trial

POTENTIALS = ("auto", "published", "screened")
MASS_KINDS = {"uniform": None, "density": density_masses, "shape": signature_masses}
_LARGEST = 1e9  # a theta or a weight beyond it changes nothing, but would overflow float32
_MANY_POINTS = 50_000  # beyond it, cells find a start that saves most of the iterations on points
_HUBER_RANGE = 1e-9, 1e9  # in radii, likewise

_log = logging.getLogger(__name__)


def align(
    point_sets: Sequence[ArrayLike],
    initial_poses: ArrayLike | None = None,
    masses: str | Sequence[ArrayLike | None] | None = None,
    matches: ArrayLike | None = None,
    potential: str = "auto",
    theta: float = 8.0,
    *,
    match_weight: float = 1000.0,
    huber: float | None = None,
    centre: bool = False,
    correspondences: bool = False,
    names: Sequence[str] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Alignment:
    """Align (N, 2) or (N, 3) point sets jointly, none being the reference. NaN rows are ignored.

    initial_poses: T_common_input for each set; the identity by default.
    masses: "uniform", "density", "shape", or an array of masses for each set.
    matches: rows of point indices, one for each set, whose points weigh `match_weight` times more.
    potential: "screened" has a short range, "published" an unlimited one, and "auto" tries both.
    theta: for "published", larger is more exact and slower. `huber` rounds it off near zero; it is
        a length, by default a thousandth of the sets' radius.
    centre: make the centroids coincide first.
    correspondences: also list each point's partner in another set.
    names: what messages call the sets.
    progress: called with the name of the stage, at least once an iteration.

    Raises MbgaError for input that cannot be used.
    """
    potential = validation.check_choice("potential", potential, POTENTIALS)
    theta = min(validation.check_positive("theta", theta), _LARGEST)
    match_weight = min(validation.check_positive("the match weight", match_weight), _LARGEST)
    huber = None if huber is None else validation.check_positive("the Huber threshold", huber)
    sets, names = validation.check_sets(point_sets, names)
    initial = validation.check_poses(initial_poses, sets[0].shape[1], names)
    kind = "uniform"
    if isinstance(masses, str):
        kind, masses = (
            validation.check_choice("masses, if not arrays,", masses, list(MASS_KINDS)),
            None,
        )
    given = validation.check_masses(masses, sets, names)
    rows = validation.check_matches(matches, given, names)

    # Our matrices are tiny, and BLAS's idle threads would spin on the cores that kernels need.
    with threadpool_limits(1, user_api="blas"):
        scene = make_scene(sets, given, initial)
        ensemble = _ensemble(scene, kind)
        judge = Judge(ensemble)
        start = _centred(scene) if centre else scene.start
        matched = _matches(scene, rows, match_weight)
        descent = Descent(ensemble, matched, progress or (lambda stage: None))
        if potential == "published":
            trial = _published(scene, descent, judge, start, theta, huber)
        else:
            trial = MultiStart(descent, judge, start, potential == "auto").run()
        poses, stages = trial.path
        overlap, residual = overlap_and_residual(ensemble, poses)
        pairs = correspondences_of(scene, ensemble, poses) if correspondences else None

    names, published = [names[i] for i in scene.inputs], potential == "published"
    can_judge = judge.has_planes or bool(trial.twins)
    apart = (
        advice.misfits(trial, overlap, names, published)
        if can_judge
        else advice.strays(overlap, names)
    )
    settled = stages[-1][1].converged
    warnings = apart + [advice.STILL_MOVING] * (not settled and not apart)
    if not published and not can_judge:
        warnings.append(advice.NO_SURFACES)
    elif not published and not matched:
        near = {
            body for pair in ensemble.neighbours(start, ensemble.level_of(0.5)) for body in pair
        }
        warnings += advice.guesses(trial, near, names)
    for warning in warnings:
        _log.warning("%s", warning)
    back = np.argsort(scene.inputs)
    return Alignment(
        poses=scene.input_poses(poses),
        converged=settled and (published or not apart),
        energies=np.concatenate([outcome.energies for _, outcome in stages]),
        stages=[name for name, outcome in stages for _ in outcome.energies],
        overlap=overlap[back],
        residual=residual[back] * scene.unit,
        warnings=warnings,
        correspondences=pairs,
    )


def _published(
    scene: Scene,
    descent: Descent,
    judge: Judge,
    start: np.ndarray,
    theta: float,
    huber: float | None,
) -> Trial:
    """The published algorithm on every point, a duplicate counting as often as it occurs."""
    masses = [
        mass * own.copies for mass, own in zip(descent.ensemble.masses, scene.sets, strict=True)
    ]
    if descent.matches:
        for mass, rows in zip(masses, descent.matches.rows, strict=True):
            mass[rows] *= descent.matches.weight
    huber = HUBER if huber is None else float(np.clip(huber / scene.unit, *_HUBER_RANGE))
    clouds = [own.points for own in scene.sets]
    path = Path(start)
    if sum(map(len, clouds)) > _MANY_POINTS and not descent.matches:
        path = descent.published(path)
    poses, outcome = gravitate(clouds, masses, path.poses, scene.dims, theta, huber, descent.tick)
    return Trial(path.then("published", poses, outcome), judge.fits(poses), [])


def _matches(scene: Scene, rows: np.ndarray, weight: float) -> Matches | None:
    places = [own.point_of_row[rows[:, i]] for own, i in zip(scene.sets, scene.inputs, strict=True)]
    kept = np.array(places)[:, np.min(places, axis=0) >= 0]
    points = [own.points[each] for own, each in zip(scene.sets, kept, strict=True)]
    return Matches(kept, np.array(points), weight) if kept.size else None


def _ensemble(scene: Scene, kind: str) -> Ensemble:
    """The sets' trees, with masses of about 1 a point."""
    clouds = [own.points for own in scene.sets]
    ensemble = Ensemble(clouds, [own.masses for own in scene.sets], scene.dims)
    if (weigh := MASS_KINDS[kind]) is None:
        return ensemble
    masses = [weigh(index) for index in ensemble.indexes]
    mean = np.concatenate(masses).mean()
    return Ensemble(clouds, [mass / mean for mass in masses], scene.dims, ensemble.leaf)


def _centred(scene: Scene) -> np.ndarray:
    poses = scene.start.copy()
    for pose, own in zip(poses, scene.sets, strict=True):
        pose[:3, 3] = -np.average(own.points, axis=0, weights=own.masses * own.copies)
    return poses
