"""What to tell the user about an alignment that cannot be trusted, and how to cure it."""

from collections.abc import Sequence

import numpy as np

from mbga_ros.core.ensemble import groups_of
from mbga_ros.core.fit import LEAST_GRIP
from mbga_ros.core.search import Trial

LEAST_OVERLAP = 0.02
_BETTER_START = "Give a closer starting pose or some matches, or leave it out"


def doubts(
    trial: Trial,
    overlap: np.ndarray,
    has_sheets: bool,
    touched_at_start: np.ndarray,
    names: Sequence[str],
    published: bool,
) -> tuple[list[str], bool]:
    """The warnings, and whether every set is joined to the others."""
    if has_sheets or trial.twins:
        groups = trial.groups("sound")
    else:
        groups = groups_of(len(names), [p for p in trial.contacts if overlap[list(p)].all()])
    touching = {body for pair in trial.links("plausible") for body in pair}
    warnings = []
    for group in groups[1:] if len(groups[0]) > 1 else groups:
        named = ", ".join(names[body] for body in group)
        if len(group) > 1:
            warnings.append(
                f"{named} fit each other but overlap none of the other sets, and are not aligned "
                "to them. Give closer starting poses, or add a set that overlaps both groups"
            )
        elif overlap[group[0]] < LEAST_OVERLAP:
            warnings.append(f"{named} overlaps no other set and is not aligned. {_BETTER_START}")
        elif published:
            warnings.append(
                f"{named} does not overlap any other set closely. The published potential only "
                "matches centres and axes: for partial overlap or noise, use the potential auto"
            )
        elif group[0] in touching:
            warnings.append(
                f"{named} overlaps the other sets poorly and may not be aligned. {_BETTER_START}"
            )
        else:
            warnings.append(f"{named} overlaps no other set and is not aligned. {_BETTER_START}")
    twinned = {body for pair in trial.twins for body in pair}
    for body in (body for group in groups if len(group) > 1 for body in group):
        grip = sum(contact.grip for pair, contact in trial.contacts.items() if body in pair)
        if has_sheets and grip < LEAST_GRIP / 2 and body not in twinned:
            warnings.append(
                f"{names[body]} can slide or turn on what it overlaps, as on a plane, a tube or a "
                "ball. Give matches, or more overlap with edges in it"
            )
        if not touched_at_start[body] and not published:
            warnings.append(
                f"{names[body]} overlapped no other set at the start, and was placed by its shape "
                "alone. Check it, or give a starting pose"
            )
    return warnings, len(groups) == 1
