"""What to tell the user about an alignment that cannot be trusted, and how to cure it."""

from collections.abc import Collection, Sequence

import numpy as np

from mbga_ros.multiview.pair_fits import LEAST_STRENGTH
from mbga_ros.multiview.trials import Trial

_LEAST_OVERLAP = 0.02
_CURE = "Give a closer starting pose or some matches, or leave it out"

STILL_MOVING = "the poses were still moving at the end. Align again, starting from them"
NO_SURFACES = (
    "the sets show no surfaces and share no samples, so their fit is rough and cannot be checked. "
    "Check it yourself, or give matches"
)


def strays(overlap: np.ndarray, names: Sequence[str]) -> list[str]:
    """The sets that no other covers."""
    return [
        _alone(name) for name, share in zip(names, overlap, strict=True) if share < _LEAST_OVERLAP
    ]


def misfits(trial: Trial, overlap: np.ndarray, names: Sequence[str], published: bool) -> list[str]:
    """The sets whose planes are not joined to those of the largest group."""
    groups = trial.groups("sound")
    touching = {body for pair in trial.links("plausible") for body in pair}
    warnings = []
    for first, *others in groups[1:] if len(groups[0]) > 1 else groups:
        name = names[first]
        if others:
            warnings.append(
                f"{', '.join(names[body] for body in (first, *others))} fit each other but overlap "
                "none of the other sets, and are not aligned to them. Give closer starting poses, "
                "or add a set that overlaps both groups"
            )
        elif published and overlap[first] >= _LEAST_OVERLAP:
            warnings.append(
                f"{name} overlaps no other set closely, since the published potential matches "
                "mostly centres and axes. For partial overlap or noise, use the potential auto"
            )
        elif first in touching:
            warnings.append(f"{name} overlaps the others poorly and may not be aligned. {_CURE}")
        else:
            warnings.append(_alone(name))
    return warnings


def guesses(trial: Trial, near_at_start: Collection[int], names: Sequence[str]) -> list[str]:
    """The sets that fit, but might have fitted as well elsewhere."""
    twinned = {body for pair in trial.twins for body in pair}
    warnings = []
    for body in sorted({body for pair in trial.links("sound") for body in pair} - twinned):
        strength = sum(fit.strength for pair, fit in trial.fits.items() if body in pair)
        if strength < LEAST_STRENGTH / 2:
            warnings.append(
                f"{names[body]} can slide or turn on what it overlaps, as on a plane, a tube or a "
                "ball. Give matches, or more overlap with edges in it"
            )
        elif body not in near_at_start:
            warnings.append(
                f"{names[body]} overlapped no other set at the start, and was placed by its shape "
                "alone. Check it, or give a starting pose"
            )
    return warnings


def _alone(name: str) -> str:
    return f"{name} overlaps no other set and is not aligned. {_CURE}"
